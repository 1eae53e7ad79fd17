"""Tracks arranged for drawing: each animal's keypoints in a frame, its trail, and its bones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from wingtrace.core.arrays import Floats, Ints, is_seen, length_of, spread_evenly
from wingtrace.core.tracks import Tracks

Projection = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Figure:
    track: int
    trail: Floats  # ends at the animal's centre
    keypoints: Floats


def _likely_bones(points: Floats) -> list[tuple[int, int]]:
    """The tree of the shortest and steadiest distances among (rows, keypoints, axes) points."""
    sample = points[spread_evenly(np.arange(len(points)), 300)]
    apart = np.ma.masked_invalid(length_of(sample[:, :, None] - sample[:, None]))
    costs = (
        (apart.mean(axis=0) + 2 * apart.std(axis=0)).filled(0) if len(sample) else np.zeros((1, 1))
    )
    first, second = minimum_spanning_tree(costs).nonzero()
    return list(zip(first.tolist(), second.tolist(), strict=True))


class Figures:
    """One row for each animal in each frame, sorted by frame. Without `bones` they are guessed."""

    def __init__(self, tracks: Tracks, bones: Sequence[tuple[int, int]] = ()) -> None:
        numbers, names = tracks.table["track"].to_numpy(), tracks.keypoints
        count = int(numbers.max(initial=0)) + 1
        keys, rows = np.unique(tracks.frames * count + numbers, return_inverse=True)
        self.frames: Ints = keys // count
        self.tracks: Ints = keys % count
        self.keypoints = np.full((len(keys), len(names), len(tracks.axes)), np.nan)
        self.keypoints[rows, tracks.codes("keypoint")] = tracks.positions
        seen = is_seen(self.keypoints)
        self.centers: Floats = np.nansum(self.keypoints, axis=1) / seen.sum(axis=1, keepdims=True)
        if "center" in names:
            own = names.index("center")
            self.centers[seen[:, own]] = self.keypoints[seen[:, own], own]
        self.bones = list(bones) or _likely_bones(self.keypoints)
        self.names, self._rows = tracks.individuals, rows

    def means_of(self, values: Floats) -> Floats:
        """Over each animal's keypoints, of a column of the tracks."""
        is_known, count = np.isfinite(values), len(self.frames)
        sums, counts = (
            np.bincount(self._rows, own, count) for own in (np.where(is_known, values, 0), is_known)
        )
        return sums / np.where(counts > 0, counts, np.nan)

    def at(self, frame: int, trail: int, project: Projection) -> Iterator[Figure]:
        first, now, stop = np.searchsorted(self.frames, [frame - trail, frame, frame + 1])
        order = first + np.argsort(self.tracks[first:stop], kind="stable")
        trails, owners = project(self.centers[order]), self.tracks[order]
        for track, points in zip(
            self.tracks[now:stop], project(self.keypoints[now:stop]), strict=True
        ):
            yield Figure(
                int(track), trails[slice(*np.searchsorted(owners, [track, track + 1]))], points
            )

    def path_of(self, track: int) -> tuple[Ints, Floats, Floats]:
        """Its frames, centres and keypoints."""
        rows = self.tracks == track
        return self.frames[rows], self.centers[rows], self.keypoints[rows]
