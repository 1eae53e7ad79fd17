"""What a detector of onsets is to learn: the user's settings, and the labelled starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from wingtrace.behavior.bouts.timeline import Rows, label_rows, labels_are_gapless
from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import InputError, require_positive, require_seed

_MAX_TOLERANCE_FRAMES = 10_000
_GAP_FRAMES = 1 << 20  # between one track or recording and the next; more than any tolerance


def require_tolerance(frames: int) -> None:
    if not 1 <= frames <= _MAX_TOLERANCE_FRAMES:
        raise InputError(f"`tolerance` is {frames}.", f"Give 1 to {_MAX_TOLERANCE_FRAMES} frames.")


def require_threshold(score: float | None) -> None:
    if score is not None and not 0 < score < 1:
        raise InputError(f"`threshold` is {score:g}.", "Give one between 0 and 1.")


@dataclass(frozen=True)
class OnsetSettings:
    """How to train. None leaves a choice to the method or the data. Models store these names."""

    method: OnsetMethod = OnsetMethod.BLEND
    loss: Loss | None = None
    tolerance: int = 10
    hidden: int | None = None
    steps: int | None = None
    threshold: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_tolerance(self.tolerance)
        require_positive(self.steps, "`steps`")
        if self.hidden is not None and not 2 <= self.hidden <= 2048:
            raise InputError(f"`hidden` is {self.hidden}.", "Give 2 to 2048 units.")
        require_threshold(self.threshold)
        if self.method is OnsetMethod.TREES and (self.loss or self.hidden or self.steps):
            raise InputError("trees have no `loss`, `hidden` or `steps`.", "Leave them out.")
        require_seed(self.seed)

    @property
    def is_recurrent(self) -> bool:
        return self.method in (OnsetMethod.LSTM, OnsetMethod.FORWARD_LSTM)

    @property
    def chosen_loss(self) -> Loss:
        return self.loss or (Loss.WASSERSTEIN if self.is_recurrent else Loss.ENTROPY)

    @property
    def units(self) -> int:
        return self.hidden or (256 if self.is_recurrent else 48)

    @property
    def stride(self) -> int:
        """Frames in a cell. Five cells or more span the tolerance."""
        return max(self.tolerance // 5, 1)


def row_positions(rows: Rows) -> Ints:
    """Number the rows so that they differ as one track's frames do, with gaps between tracks."""
    steps = np.where(np.diff(rows.tracks) == 0, np.diff(rows.frames), _GAP_FRAMES)
    return np.append(0, np.cumsum(steps))


def join_positions(recordings: Sequence[Rows]) -> Ints:
    each = list(map(row_positions, recordings))
    begins = np.cumsum([0, *(places[-1] + _GAP_FRAMES for places in each)])
    return np.concatenate([places + begin for places, begin in zip(each, begins, strict=False)])


@dataclass(frozen=True, eq=False)
class OnsetLabels:
    """One recording's starts, and the behaviours under way, of which the wanted come first."""

    starts: Mask  # (wanted behaviors, rows)
    states: Mask  # (labelled behaviors, rows)
    scored: Mask  # (rows,)


def _extend_instants(starts: Mask, rows: Rows, longest: int) -> Mask:
    """Mark the frames from each start to the next of any kind, but no more than `longest`."""
    every = np.arange(len(rows))
    last = np.maximum.accumulate(np.where(starts.any(axis=0), every, -1))
    states: Mask = starts[:, last] & (last >= rows.limits(every)[0]) & (every - last < longest)
    return states


@dataclass(frozen=True)
class LabelScheme:
    """How the labels are to be understood. `instants` are labelled by single frames, not bouts."""

    wanted: Sequence[str]
    others: Sequence[str]
    instants: Sequence[str]
    gapless: bool

    @classmethod
    def of(cls, labels: Sequence[Bouts], wanted: Sequence[str]) -> Self:
        table = pd.concat([bouts.table for bouts in labels])
        longest = (table["stop"] - table["start"]).groupby(table["behavior"].to_numpy()).max()
        others = [name for name in longest.index if name not in (*wanted, UNSCORED)]
        instants = list(longest.index[longest == 1])
        gapless = not instants and labels_are_gapless(labels, [*wanted, *others])
        return cls(wanted, others, instants, gapless)

    def examples(self, bouts: Bouts, rows: Rows, tolerance: int) -> OnsetLabels:
        """Label each row. A bout that is under way when tracking or scoring begins has no start."""
        every = [*self.wanted, *self.others]
        marks = label_rows(bouts, every, rows, self.gapless)
        is_instant, starts = np.isin(every, self.instants), np.zeros_like(marks.on)
        for kind, name in enumerate(every):
            tracks, firsts, _ = bouts.only([name]).stretches()
            starts[kind] = rows.within(tracks, firsts, firsts + 1) & marks.scored
        is_entry = np.append(True, ~marks.scored[:-1])
        is_entry[rows.bounds[:-1]] = True
        starts[~is_instant] &= ~is_entry
        marks.on[is_instant] = _extend_instants(starts[is_instant], rows, max(2 * tolerance, 6))
        return OnsetLabels(starts[: len(self.wanted)], marks.on, marks.scored)
