"""The timeline that signals, labels and scores share: a row for each frame of each track."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from wingtrace.behavior.kinematics.paths import run_bounds
from wingtrace.core.arrays import Floats, Ints, Mask, expand_ranges
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts

MASKED = -1  # the class of a row that is not learnt from
_FRAME_BITS = 36  # of the integer that holds a track and a frame
_MAX_GAP_SHARE = 0.005  # of the frames, that gaps may take among bouts that are meant to touch
_MAX_OVERLAP_SHARE = 0.05  # of a behaviour's frames, that may overlap another's by accident


def _keys(tracks: Ints, frames: Ints) -> Ints:
    return (tracks << _FRAME_BITS) + frames


def _within(keys: Ints, starts: Ints, stops: Ints) -> Mask:
    begun, ended = (np.searchsorted(np.sort(edges), keys, "right") for edges in (starts, stops))
    return begun > ended


def _merge_intervals(
    tracks: Ints, starts: Ints, stops: Ints, longest_gap: int
) -> tuple[Ints, Ints]:
    first, last = np.sort(_keys(tracks, starts)), np.sort(_keys(tracks, stops))
    begins = np.append(True, first[1:] > last[:-1] + longest_gap)[: len(first)]
    return first[begins], last[np.roll(begins, -1)]


def find_runs(is_on: Mask, bounds: Ints) -> tuple[Ints, Ints]:
    """Return the starts and stops of the intervals that are on. None crosses one of `bounds`."""
    is_edge = np.diff(is_on, prepend=False, append=False)
    is_edge[bounds] = True
    edges = np.flatnonzero(is_edge)
    kept = is_on[edges[:-1]]
    return edges[:-1][kept], edges[1:][kept]


@dataclass(frozen=True, eq=False)
class Rows:
    """A timeline, sorted by track and then frame. A run is one track's consecutive frames."""

    tracks: Ints
    frames: Ints

    @classmethod
    def covering(cls, tracks: Ints, starts: Ints, stops: Ints, longest_gap: int = 0) -> Self:
        """Make the rows of these intervals, and of the short gaps between them."""
        keys = expand_ranges(*_merge_intervals(tracks, starts, stops, longest_gap))[1]
        row_tracks = (keys + (1 << _FRAME_BITS - 1)) >> _FRAME_BITS
        return cls(row_tracks, keys - (row_tracks << _FRAME_BITS))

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
    def _sorted_keys(self) -> Ints:
        return _keys(self.tracks, self.frames)

    def limits(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return the first row of each row's run, and the row after the run's last."""
        run = np.searchsorted(self.bounds, rows, "right")
        return self.bounds[run - 1], self.bounds[run]

    def find(self, tracks: Ints, frames: Ints) -> tuple[Ints, Mask]:
        """Return the row of each track and frame, and whether there is one."""
        keys = _keys(tracks, frames)
        rows = np.minimum(np.searchsorted(self._sorted_keys, keys), len(self) - 1)
        return rows, self._sorted_keys[rows] == keys

    def within(self, tracks: Ints, starts: Ints, stops: Ints) -> Mask:
        """Mark the rows in these intervals. One of `EVERY_TRACK` holds for all tracks."""
        shared = tracks == EVERY_TRACK
        first, last = _keys(tracks, starts)[~shared], _keys(tracks, stops)[~shared]
        of_track = _within(self._sorted_keys, first, last)
        return of_track | _within(self.frames, starts[shared], stops[shared])

    def marked(self, bouts: Bouts, behaviors: Sequence[str]) -> Mask:
        """Turn bouts into a (behaviors, rows) mask."""
        marks = [self.within(*bouts.only([name]).stretches()) for name in behaviors]
        return np.array(marks, bool).reshape(len(behaviors), len(self))

    def bouts(self, marks: Mask, chances: Floats, behaviors: Sequence[str]) -> Bouts:
        """Turn (behaviors, rows) arrays into bouts, each scored by its mean probability."""
        names, edges, scores = [], [], []
        for name, is_on, probabilities in zip(behaviors, marks, chances, strict=True):
            starts, stops = find_runs(is_on, self.bounds)
            sums = np.append(0, np.cumsum(probabilities, dtype=np.float64))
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
class FrameLabels:
    on: Mask  # (behaviors, rows)
    scored: Mask  # (rows,)


def labels_are_gapless(labels: Sequence[Bouts], behaviors: Sequence[str]) -> bool:
    """Tell whether bouts follow each other without gaps, so that a gap is unscored."""
    spanned = covered = joints = 0
    for bouts in labels:
        chosen = bouts.only([*behaviors, UNSCORED])
        by_track = chosen.table.groupby("track")
        spanned += int((by_track["stop"].max() - by_track["start"].min()).sum())
        joints += len(chosen) - by_track.ngroups
        begins, ends = _merge_intervals(*chosen.stretches(), longest_gap=0)
        covered += int((ends - begins).sum())
    return len(behaviors) > 1 and joints >= 3 and spanned - covered <= _MAX_GAP_SHARE * spanned


def label_rows(bouts: Bouts, behaviors: Sequence[str], rows: Rows, gapless: bool) -> FrameLabels:
    """Label each row. Animals without any label are unscored, as are frames beyond the labels."""
    on = rows.marked(bouts, behaviors)
    labelled = bouts.column("track")
    scored = ~rows.marked(bouts, [UNSCORED])[0]
    if bouts.frame_count is not None:
        scored &= rows.frames < bouts.frame_count
    if len(labelled) and EVERY_TRACK not in labelled:
        scored &= np.isin(rows.tracks, labelled)
    return FrameLabels(on, scored & on.any(axis=0) if gapless else scored)


def are_exclusive(marks: Sequence[FrameLabels]) -> bool:
    on = np.concatenate([labels.on[:, labels.scored] for labels in marks], axis=1)
    shared = (on & (on.sum(axis=0) > 1)).sum(axis=1)
    return bool((shared <= _MAX_OVERLAP_SHARE * on.sum(axis=1)).all())


def assign_classes(marks: FrameLabels, group: Sequence[int]) -> Ints:
    """Give each row its index in a `group` of exclusive behaviours; "none" comes last."""
    on = marks.on[list(group)]
    count = on.sum(axis=0)
    classes = np.where(count == 0, len(group), on.argmax(axis=0))
    return np.where(marks.scored & (count <= 1), classes, MASKED)
