"""Tracks arranged for drawing: each animal's keypoints in a frame, its centre and its bones."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from wingtrace.core.arrays import Floats, Ints, is_seen, norm, sample_evenly
from wingtrace.core.tracks import Tracks

Projection = Callable[[Floats], Floats]

_BONE_SAMPLES = 300  # rows from which bones are guessed; the cost grows with keypoints squared


class Skeleton(NamedTuple):
    track: int
    trail: Floats  # ends at the animal's centre
    keypoints: Floats


def _guess_bones(points: Floats) -> list[tuple[int, int]]:
    """Find the tree of the shortest and steadiest distances in (rows, keypoints, axes) points."""
    if not len(sample := points[sample_evenly(np.arange(len(points)), _BONE_SAMPLES)]):
        return []
    distances = np.ma.masked_invalid(norm(sample[:, :, None] - sample[:, None]))
    costs = (distances.mean(axis=0) + 2 * distances.std(axis=0)).filled(0)
    first, second = minimum_spanning_tree(costs).nonzero()
    return list(zip(first.tolist(), second.tolist(), strict=True))


class Skeletons:
    """One row for each animal in each frame, sorted by frame. Without `bones` they are guessed."""

    def __init__(self, tracks: Tracks, bones: Sequence[tuple[int, int]] = ()) -> None:
        numbers, names = tracks.table["track"].to_numpy(), tracks.keypoints
        count = int(numbers.max(initial=0)) + 1
        keys, self._rows = np.unique(tracks.frames * count + numbers, return_inverse=True)
        self.frames: Ints = keys // count
        self.tracks: Ints = keys % count
        self.keypoints = np.full((len(keys), len(names), len(tracks.axes)), np.nan)
        self.keypoints[self._rows, tracks.codes("keypoint")] = tracks.positions
        seen = is_seen(self.keypoints)
        self.centers: Floats = np.nansum(self.keypoints, axis=1) / seen.sum(axis=1, keepdims=True)
        if "center" in names:
            center = names.index("center")
            self.centers[seen[:, center]] = self.keypoints[seen[:, center], center]
        self.bones = list(bones) or _guess_bones(self.keypoints)
        self.individuals = tracks.individuals

    def average(self, values: Floats) -> Floats:
        """Average a column of the tracks over each row's keypoints."""
        is_known = np.isfinite(values)
        sums = np.bincount(self._rows, np.where(is_known, values, 0), len(self.frames))
        counts = np.bincount(self._rows, is_known, len(self.frames))
        return sums / np.where(counts > 0, counts, np.nan)

    def project(self, frame: int, trail: int, projection: Projection) -> Iterator[Skeleton]:
        """Yield the animals of one frame, with their last `trail` frames."""
        first, now, stop = np.searchsorted(self.frames, [frame - trail, frame, frame + 1])
        order = first + np.argsort(self.tracks[first:stop], kind="stable")
        trails, owners = projection(self.centers[order]), self.tracks[order]
        keypoints = projection(self.keypoints[now:stop])
        for track, points in zip(self.tracks[now:stop], keypoints, strict=True):
            rows = slice(*np.searchsorted(owners, [track, track + 1]))
            yield Skeleton(int(track), trails[rows], points)
