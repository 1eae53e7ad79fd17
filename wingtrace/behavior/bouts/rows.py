"""The timeline that features, labels and scores share: a row for each frame of each track."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wingtrace.behavior.kinematics.runs import run_bounds
from wingtrace.core.arrays import Floats, Ints, Mask, ranges
from wingtrace.core.bouts import EVERY_TRACK, Bouts

_FRAME_BITS = 36


def _keys(tracks: Ints, frames: Ints) -> Ints:
    return (tracks << _FRAME_BITS) + frames


def _within(keys: Ints, starts: Ints, stops: Ints) -> Mask:
    begun, ended = (np.searchsorted(np.sort(edges), keys, "right") for edges in (starts, stops))
    return begun > ended


def _merged(tracks: Ints, starts: Ints, stops: Ints, longest_gap: int) -> tuple[Ints, Ints]:
    first, last = np.sort(_keys(tracks, starts)), np.sort(_keys(tracks, stops))
    begins = np.append(True, first[1:] > last[:-1] + longest_gap)[: len(first)]
    return first[begins], last[np.roll(begins, -1)]


def frames_covered(bouts: Bouts) -> int:
    starts, stops = _merged(*bouts.stretches(), longest_gap=0)
    return int((stops - starts).sum())


def runs_of(is_on: Mask, bounds: Ints) -> tuple[Ints, Ints]:
    """The starts and stops of the stretches that are on, which never cross one of the `bounds`."""
    is_edge = np.diff(is_on, prepend=False, append=False)
    is_edge[bounds] = True
    edges = np.flatnonzero(is_edge)
    kept = is_on[edges[:-1]]
    return edges[:-1][kept], edges[1:][kept]


@dataclass(frozen=True, eq=False)
class Rows:
    """Sorted by track, then frame. A run is one track's consecutive frames."""

    tracks: Ints
    frames: Ints

    @classmethod
    def covering(cls, tracks: Ints, starts: Ints, stops: Ints, longest_gap: int = 0) -> "Rows":
        """Every frame of these stretches, and of the short gaps between them."""
        keys = ranges(*_merged(tracks, starts, stops, longest_gap))[1]
        own = (keys + (1 << _FRAME_BITS - 1)) >> _FRAME_BITS
        return cls(own, keys - (own << _FRAME_BITS))

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def is_lone(self) -> bool:
        """Whether there is just track 0, whose results then need no track."""
        return bool(self.tracks[0] == self.tracks[-1] == 0)

    @cached_property
    def bounds(self) -> Ints:
        return run_bounds(self.tracks, self.frames, 1)

    @cached_property
    def _own_keys(self) -> Ints:
        return _keys(self.tracks, self.frames)

    def limits(self, rows: Ints) -> tuple[Ints, Ints]:
        """The first row of each one's run, and the row after its last."""
        run = np.searchsorted(self.bounds, rows, "right")
        return self.bounds[run - 1], self.bounds[run]

    def find(self, tracks: Ints, frames: Ints) -> tuple[Ints, Mask]:
        """The row of each, and whether there is one."""
        keys = _keys(tracks, frames)
        rows = np.minimum(np.searchsorted(self._own_keys, keys), len(self) - 1)
        return rows, self._own_keys[rows] == keys

    def within(self, tracks: Ints, starts: Ints, stops: Ints) -> Mask:
        """Which rows lie in these stretches; one of `EVERY_TRACK` holds for all."""
        shared, own = tracks == EVERY_TRACK, tracks != EVERY_TRACK
        of_track = _within(self._own_keys, _keys(tracks, starts)[own], _keys(tracks, stops)[own])
        return of_track | _within(self.frames, starts[shared], stops[shared])

    def marked(self, bouts: Bouts, behaviors: Sequence[str]) -> Mask:
        """(behaviors, rows)"""
        each = (bouts.only([name]) for name in behaviors)
        marks = [self.within(*own.stretches()) for own in each]
        return np.array(marks, bool).reshape(len(behaviors), len(self))

    def bouts(self, marks: Mask, chances: Floats, behaviors: Sequence[str]) -> Bouts:
        """From (behaviors, rows) arrays. A bout's score is its mean chance."""
        names, edges, scores = [], [], []
        for name, is_on, own in zip(behaviors, marks, chances, strict=True):
            starts, stops = runs_of(is_on, self.bounds)
            sums = np.append(0, np.cumsum(own, dtype=np.float64))
            names += [name] * len(starts)
            edges.append([starts, stops])
            scores.append((sums[stops] - sums[starts]) / (stops - starts))
        first, after = np.concatenate(edges, axis=1)
        return Bouts.of(
            names,
            self.frames[first],
            self.frames[after - 1] + 1,
            self.tracks[first],
            behaviors=behaviors,
            score=np.concatenate(scores).round(4),
        )
