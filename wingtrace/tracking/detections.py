"""One camera's detections: their type, making them from tables, and resampling them in time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from wingtrace.calib.camera import Camera
from wingtrace.calib.timing.resampling import PathInterpolator, series_frame_keys
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks

# A CLEAR detection may start a track, and a FAINT one continue it. An ATTACHED one touches a
# brighter animal and may be its wing, so it only carries a track past that animal.
CLEAR, FAINT, ATTACHED = range(3)
# The columns of `features`. SIGN is 1 for bright and -1 for dark. CHANGE is the contrast with the
# background and PROMINENCE that with the surround, each over its local noise. SOLITUDE is
# PROMINENCE over a wide surround, and negated at the frame's border. LEAK is the share of the
# contrast that goes on beyond the blob.
SIGN, CHANGE, PROMINENCE, SOLITUDE, LEAK = range(5)

_MIN_CONFIDENCE = 0.5  # a keypoint with less confidence does not count toward the centre
_MAX_ANCHORS = 4  # keypoints whose mean is the centre
_SERIALS_PER_ROW = 128  # common frames that one detection can be the nearest to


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
    features: Floats | None = None  # (rows, 5); None if another detector vouches for the rows
    shifts: Floats | None = None  # (rows, 2)
    shots: Ints | None = None  # how many cuts came before
    rejects: Ints | None = None  # like `tracks`, for those that were judged to be no animal's
    scores: Floats | None = None  # of each row's track, of either kind
    reasons: NDArray[np.object_] | None = None  # what speaks most against it

    @classmethod
    def from_points(cls, frames: Ints, centers: Floats, **known: Any) -> "Detections":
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

    def in_frame_pixels(self) -> "Detections":
        """The same rows at their pixels in the frames, with the camera's motion put back."""
        if self.shifts is None:
            return self
        keypoints = None if self.keypoints is None else self.keypoints + self.shifts[:, None]
        return replace(self, centers=self.centers + self.shifts, keypoints=keypoints, shifts=None)

    def between(self, start: int, stop: int) -> "Detections":
        return self.rows(slice(*np.searchsorted(self.frames, [start, stop])))


def _group_by_animal(
    view: Tracks, keypoints: Sequence[str]
) -> tuple[Ints, Ints, Floats, Floats | None]:
    """Each animal's track, frame, (keypoints, 2) pixels and confidences, by track and frame."""
    span = max(view.length, 1)
    keys, rows = np.unique(view.table["track"].to_numpy() * span + view.frames, return_inverse=True)
    columns = np.array([keypoints.index(name) for name in view.keypoints], np.int64)
    pixels, confidence = np.full((len(keys), len(keypoints), 2), np.nan), None
    pixels[rows, columns[view.codes("keypoint")]] = view.positions
    if "confidence" in view.table:
        confidence = np.full(pixels.shape[:2], np.nan)
        confidence[rows, columns[view.codes("keypoint")]] = view.table["confidence"]
    return keys // span, keys % span, pixels, confidence


def _compute_centers(tracks: Ints, anchors: Floats) -> Floats:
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


def tables_to_detections(
    views: Sequence[Tracks], is_linked: Sequence[bool]
) -> tuple[list[Detections], list[str]]:
    """Each camera's detections, and the keypoints' names.

    Animals are matched by the mean of a few keypoints that every camera sees well.
    """
    keypoints = list(dict.fromkeys(name for view in views for name in view.keypoints)) or ["center"]
    animals = [_group_by_animal(view, keypoints) for view in views]
    trusted = [pixels for _, _, pixels, _ in animals]
    for camera, (*_, rated) in enumerate(animals):
        if rated is not None and len(keypoints) > 1:
            trusted[camera] = np.where(
                (rated < _MIN_CONFIDENCE)[..., None], np.nan, trusted[camera]
            )
    seen = [is_seen(pixels).mean(axis=0) for pixels in trusted if len(pixels)]
    shares = np.min(seen or [np.ones(len(keypoints))], axis=0)
    if not shares.any():
        raise InputError(
            f"no keypoint of {listing(keypoints)} is seen by every camera with a confidence of "
            f"{_MIN_CONFIDENCE} or more.",
            "Give files that use the same names for the same keypoints.",
        )
    anchors = np.argsort(-shares, kind="stable")[:_MAX_ANCHORS]
    anchors = anchors[shares[anchors] >= 0.85 * shares.max()]
    found = []
    for (tracks, frames, pixels, rated), points, linked in zip(
        animals, trusted, is_linked, strict=True
    ):
        centers = _compute_centers(tracks, points[:, anchors])
        rows = np.flatnonzero(is_seen(centers))
        rows = rows[np.lexsort((centers[rows, 1], centers[rows, 0], frames[rows]))]
        view = Detections.from_points(frames, centers, keypoints=pixels, confidence=rated)
        view = replace(view, tracks=tracks if linked else None).rows(rows)
        found.append(replace(view, serials=np.arange(len(rows))))
    return found, keypoints


def at_common_frames(camera: Camera, found: Detections) -> tuple[Detections, Ints]:
    """Resample linked detections at the common frames. Also maps old rows to new ones, or -1."""
    assert found.tracks is not None
    if not camera.timing:
        return found, np.arange(len(found))
    owners, rows = found.tracks, np.lexsort((found.frames, found.tracks))
    rows = rows[owners[rows] >= 0]

    def make_paths(pixels: Floats) -> PathInterpolator:
        seen = rows[is_seen(pixels[rows])]
        return PathInterpolator(camera, owners[seen], found.frames[seen], pixels[seen])

    tracks, frames = (centres := make_paths(found.centers)).instants()
    order = np.argsort(frames, kind="stable")
    tracks, frames = tracks[order], frames[order]
    moved = centres.at(tracks, frames)
    kept = moved.source >= 0
    tracks, frames = tracks[kept], frames[kept]
    new = found.rows(rows[moved.source[kept]])
    keypoints = new.keypoints
    if found.keypoints is not None:
        each = [make_paths(one).at(tracks, frames).pixels for one in found.keypoints.swapaxes(0, 1)]
        keypoints = np.stack(each, axis=1)
    serials = new.serials * _SERIALS_PER_ROW + frames % _SERIALS_PER_ROW
    wanted = series_frame_keys(owners, camera.timing.nearest_common(found.frames))
    index, new_rows = pd.Index(series_frame_keys(tracks, frames)), np.full(len(found), -1)
    for step in (0, 1, -1):  # a row at a track's end may have no instant of its own
        new_rows = np.where(new_rows < 0, index.get_indexer(wanted + step), new_rows)
    centers = moved.pixels[kept]
    return replace(
        new, serials=serials, frames=frames, centers=centers, keypoints=keypoints
    ), new_rows
