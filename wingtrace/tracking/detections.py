"""Where one camera saw animals, before it is known which is which.

Tables of points or keypoints as detections.

Linked detections, as their camera would have seen them at the common frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from wingtrace.calib.camera import Camera
from wingtrace.calib.timing.resampling import Paths, keys_of
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks

# A CLEAR detection may start a track, and a FAINT one continue it. An ATTACHED one touches a
# brighter animal and may be its wing, so it only carries a track past that animal.
CLEAR, FAINT, ATTACHED = range(3)
# The columns of `looks`. SIGN is 1 for bright and -1 for dark. CHANGE is the contrast with the
# background and PROMINENCE that with the surround, each over its local noise. SOLITUDE is
# PROMINENCE over a wide surround, and negated at the frame's border. LEAK is the share of the
# contrast that goes on beyond the blob.
SIGN, CHANGE, PROMINENCE, SOLITUDE, LEAK = range(5)

_SURE = 0.5
_MOST_ANCHORS = 4

_MOST_A_ROW = 128  # common frames that one detection can be the nearest to


@dataclass(frozen=True, eq=False)
class Detections:
    """A row for each animal in each frame, sorted by frame. Sizes and contrasts are 1 if unknown.

    `serials` number the rows through the whole recording. `tracks` are this camera's own, with -1
    for none; they are None until the rows are linked. Places are those that a still camera would
    have seen; adding `shifts` gives those in the frames.
    """

    serials: Ints
    frames: Ints
    centers: Floats  # (rows, 2)
    sizes_px: Floats
    contrasts: Floats
    roles: Ints
    tracks: Ints | None = None
    keypoints: Floats | None = None  # (rows, keypoints, 2)
    confidence: Floats | None = None  # (rows, keypoints)
    looks: Floats | None = None  # (rows, 5); None if another detector vouches for the rows
    shifts: Floats | None = None  # (rows, 2)
    shots: Ints | None = None  # how many cuts came before
    rejects: Ints | None = None  # like `tracks`, for those that were judged to be no animal's
    scores: Floats | None = None  # of each row's track, of either kind
    reasons: NDArray[np.object_] | None = None  # what speaks most against it

    @classmethod
    def of_points(cls, frames: Ints, centers: Floats, **known: Any) -> "Detections":
        ones, roles = np.ones(len(frames)), np.full(len(frames), CLEAR)
        return cls(np.arange(len(frames)), frames, centers, ones, ones, roles, **known)

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def points(self) -> Floats:
        """(rows, keypoints, 2); an animal without keypoints has just its centre."""
        return self.centers[:, None] if self.keypoints is None else self.keypoints

    def rows(self, chosen: Mask | Ints | slice) -> "Detections":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        picked: dict[str, Any] = {k: v if v is None else v[chosen] for k, v in values.items()}
        return Detections(**picked)

    def as_shown(self) -> "Detections":
        """At their places in the frames."""
        if self.shifts is None:
            return self
        keypoints = None if self.keypoints is None else self.keypoints + self.shifts[:, None]
        return replace(self, centers=self.centers + self.shifts, keypoints=keypoints, shifts=None)

    def between(self, start: int, stop: int) -> "Detections":
        return self.rows(slice(*np.searchsorted(self.frames, [start, stop])))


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


def at_common_frames(camera: Camera, found: Detections) -> tuple[Detections, Ints]:
    """And for each of the old rows the new one that stands for it, or -1."""
    assert found.tracks is not None
    if not camera.timing:
        return found, np.arange(len(found))
    owners, rows = found.tracks, np.lexsort((found.frames, found.tracks))
    rows = rows[owners[rows] >= 0]

    def paths_of(pixels: Floats) -> Paths:
        seen = rows[is_seen(pixels[rows])]
        return Paths(camera, owners[seen], found.frames[seen], pixels[seen])

    tracks, frames = (centres := paths_of(found.centers)).instants()
    order = np.argsort(frames, kind="stable")
    tracks, frames = tracks[order], frames[order]
    moved = centres.at(tracks, frames)
    kept = moved.source >= 0
    tracks, frames, pixels, source = (
        tracks[kept],
        frames[kept],
        moved.pixels[kept],
        moved.source[kept],
    )
    new = found.rows(rows[source])
    keypoints = new.keypoints
    if found.keypoints is not None:
        each = [paths_of(own).at(tracks, frames).pixels for own in found.keypoints.swapaxes(0, 1)]
        keypoints = np.stack(each, axis=1)
    serials = new.serials * _MOST_A_ROW + frames % _MOST_A_ROW
    wanted = keys_of(owners, camera.timing.nearest_common(found.frames))
    standing = pd.Index(keys_of(tracks, frames)).get_indexer(wanted)
    # A row at a track's end may have no instant of its own, but its animal is known.
    for step in (1, -1):
        nearby = pd.Index(keys_of(tracks, frames)).get_indexer(wanted + step)
        standing = np.where(standing < 0, nearby, standing)
    return replace(
        new, serials=serials, frames=frames, centers=pixels, keypoints=keypoints
    ), standing
