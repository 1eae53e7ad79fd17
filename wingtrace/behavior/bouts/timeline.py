"""The timeline that features, labels and scores share: a row for each frame of each track.

What the labels say of each row, and whether their behaviours exclude each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wingtrace.behavior.kinematics.smoothing import run_bounds
from wingtrace.core.arrays import Floats, Ints, Mask, ranges
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts

_FRAME_BITS = 36

MASKED = -1
_SLOPPY = 0.005  # the share of frames that gaps may take among bouts that are meant to touch
_RARELY = 0.05  # the share of a behaviour's frames that may overlap another's by accident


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


@dataclass(frozen=True, eq=False)
class Marks:
    on: Mask  # (behaviors, rows)
    scored: Mask  # (rows,)


def _spans(bouts: Bouts) -> tuple[Ints, Ints, Ints]:
    """Each track, and from its first bout to its last."""
    spans = bouts.table.groupby("track").agg(start=("start", "min"), stop=("stop", "max"))
    return spans.index.to_numpy(np.int64), *spans.to_numpy(np.int64).T


def label_every_frame(labels: Sequence[Bouts], behaviors: Sequence[str]) -> bool:
    """Whether one bout follows another without a gap, so that a frame without one is unscored."""
    spanned = covered = joints = 0
    for bouts in labels:
        own = bouts.only([*behaviors, UNSCORED])
        tracks, starts, stops = _spans(own)
        spanned, joints = spanned + int((stops - starts).sum()), joints + len(own) - len(tracks)
        covered += frames_covered(own)
    return len(behaviors) > 1 and joints >= 3 and spanned - covered <= _SLOPPY * spanned


def marks_of(bouts: Bouts, behaviors: Sequence[str], rows: Rows, gapless: bool) -> Marks:
    """Animals without any label are unscored, as are frames beyond the labels' own count."""
    on, labelled = rows.marked(bouts, behaviors), bouts.column("track")
    scored = ~rows.marked(bouts, [UNSCORED])[0]
    if bouts.frame_count is not None:
        scored &= rows.frames < bouts.frame_count
    if len(labelled) and EVERY_TRACK not in labelled:
        scored &= np.isin(rows.tracks, labelled)
    return Marks(on, scored & on.any(axis=0) if gapless else scored)


def exclude_each_other(marks: Sequence[Marks]) -> bool:
    on = np.concatenate([own.on[:, own.scored] for own in marks], axis=1)
    shared = (on & (on.sum(axis=0) > 1)).sum(axis=1)
    return bool((shared <= _RARELY * on.sum(axis=1)).all())


def classes_of(marks: Marks, group: Sequence[int]) -> Ints:
    """Each row's place in a `group` of behaviours that exclude each other; none comes last."""
    on = marks.on[list(group)]
    count = on.sum(axis=0)
    classes = np.where(count == 0, len(group), on.argmax(axis=0))
    return np.where(marks.scored & (count <= 1), classes, MASKED)
