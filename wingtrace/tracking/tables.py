"""Tables of points or keypoints as detections."""

from collections.abc import Sequence

import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detections import Detections

_SURE = 0.5
_MOST_ANCHORS = 4


def _by_animal(view: Tracks, keypoints: Sequence[str]) -> tuple[Ints, Ints, Floats, Floats | None]:
    """Track, frame, (keypoints, 2) pixels and confidences, sorted by track and then frame."""
    span = max(view.length, 1)
    keys, rows = np.unique(view.table["track"].to_numpy() * span + view.frames, return_inverse=True)
    columns = np.array([keypoints.index(name) for name in view.keypoints], np.int64)
    pixels, confidence = np.full((len(keys), len(keypoints), 2), np.nan), None
    pixels[rows, columns[view.codes("keypoint")]] = view.positions
    if "confidence" in view.table:
        confidence = np.full(pixels.shape[:2], np.nan)
        confidence[rows, columns[view.codes("keypoint")]] = view.table["confidence"]
    return keys // span, keys % span, pixels, confidence


def _centers(tracks: Ints, anchors: Floats) -> Floats:
    """The anchors' mean. A missing one keeps the offset from it that it has in nearby rows."""
    seen, rows = is_seen(anchors), np.arange(len(tracks))
    whole = np.flatnonzero(seen.all(axis=1))
    offsets = np.zeros_like(anchors)
    if len(whole):
        after = np.minimum(np.searchsorted(whole, rows), len(whole) - 1)
        options = whole[np.array([np.maximum(after - 1, 0), after])]
        distances = np.where(tracks[options] == tracks, np.abs(options - rows), np.inf)
        model = anchors[options[distances.argmin(axis=0), rows]]
        known = np.isfinite(distances.min(axis=0))
        offsets[known] = (model - model.mean(axis=1, keepdims=True))[known]
    counts = seen.sum(axis=1, keepdims=True)
    centers: Floats = np.nansum(anchors - offsets, axis=1) / np.where(counts, counts, np.nan)
    return centers


def detections_of(
    views: Sequence[Tracks], is_linked: Sequence[bool]
) -> tuple[list[Detections], list[str]]:
    """Each camera's detections, and the keypoints' names.

    Animals are matched by the mean of a few keypoints that every camera sees well.
    """
    keypoints = list(dict.fromkeys(name for view in views for name in view.keypoints)) or ["center"]
    animals = [_by_animal(view, keypoints) for view in views]
    sure = [
        pixels
        if rated is None or len(keypoints) == 1
        else np.where((rated < _SURE)[..., None], np.nan, pixels)
        for _, _, pixels, rated in animals
    ]
    shares = np.min(
        [is_seen(p).mean(axis=0) for p in sure if len(p)] or [np.ones(len(keypoints))], axis=0
    )
    if not shares.any():
        raise InputError(
            f"no keypoint of {listing(keypoints)} is seen by every camera with a confidence of "
            f"{_SURE} or more.",
            "Give files that use the same names for the same keypoints.",
        )
    anchors = np.argsort(-shares, kind="stable")[:_MOST_ANCHORS]
    anchors = anchors[shares[anchors] >= 0.85 * shares.max()]
    found = []
    for (tracks, frames, pixels, rated), own, linked in zip(animals, sure, is_linked, strict=True):
        centers = _centers(tracks, own[:, anchors])
        rows = np.flatnonzero(is_seen(centers))
        rows = rows[np.lexsort((centers[rows, 1], centers[rows, 0], frames[rows]))]
        found.append(
            Detections.of_points(
                frames[rows],
                centers[rows],
                tracks=tracks[rows] if linked else None,
                keypoints=pixels[rows],
                confidence=None if rated is None else rated[rows],
            )
        )
    return found, keypoints
