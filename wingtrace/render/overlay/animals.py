"""Tracks arranged for drawing: each animal's keypoints in a frame, its trail, and its bones.

What each animal is doing in a frame, in words.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, length_of, spread_evenly
from wingtrace.core.bouts import Bouts
from wingtrace.core.tracks import Tracks
from wingtrace.render.drawing import Colour

Projection = Callable[[Floats], Floats]

_FONT, _SIZE, _MARGIN_PX = cv2.FONT_HERSHEY_SIMPLEX, 0.5, 2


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


class Behaviors:
    def __init__(self, bouts: Bouts) -> None:
        self._names = bouts.table["behavior"].to_numpy()
        self._tracks, self._starts, self._stops = map(bouts.column, ("track", "start", "stop"))

    def at(self, frame: int) -> dict[int, str]:
        """For each track that has a bout then, EVERY_TRACK included."""
        now = (self._starts <= frame) & (frame < self._stops)
        names, tracks = self._names[now], self._tracks[now]
        return {track: ", ".join(dict.fromkeys(names[tracks == track])) for track in set(tracks)}


def tag(canvas: Image, words: str, point: Floats, colour: Colour) -> None:
    """Text on a dark plate, which reads on any footage, moved from `point` so that it fits."""
    (width, rise), drop = cv2.getTextSize(words, _FONT, _SIZE, 1)
    size = np.array([width, rise + drop]) + 2 * _MARGIN_PX
    room = np.array(canvas.shape[1::-1]) - size
    left, top = np.maximum(np.minimum(np.rint(point - [0, rise]), room), 0).astype(int).tolist()
    canvas[top : top + size[1], left : left + size[0]] //= 4
    corner = (left + _MARGIN_PX, top + _MARGIN_PX + rise)
    cv2.putText(canvas, words, corner, _FONT, _SIZE, colour, 1, cv2.LINE_AA)
