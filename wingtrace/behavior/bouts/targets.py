"""What the labels say of each row, and whether their behaviours exclude each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.rows import Rows, frames_covered
from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts

MASKED = -1
_SLOPPY = 0.005  # the share of frames that gaps may take among bouts that are meant to touch
_RARELY = 0.05  # the share of a behaviour's frames that may overlap another's by accident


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
