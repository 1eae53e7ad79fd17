"""What the labels say about starts, in each row of a recording."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.behavior.bouts.timeline import Rows, label_every_frame, marks_of
from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.bouts import UNSCORED, Bouts

_APART = 1 << 20  # frames between one track or recording and the next; more than any tolerance


def places_of(rows: Rows) -> Ints:
    """Rising numbers that differ as the frames of one track do."""
    steps = np.where(np.diff(rows.tracks) == 0, np.diff(rows.frames), _APART)
    return np.append(0, np.cumsum(steps))


def end_to_end(recordings: Sequence[Rows]) -> Ints:
    each = list(map(places_of, recordings))
    begins = np.cumsum([0, *(own[-1] + _APART for own in each)])
    return np.concatenate([own + begin for own, begin in zip(each, begins, strict=False)])


@dataclass(frozen=True, eq=False)
class Examples:
    """`states` is what goes on in each row. The behaviours that are wanted come first in it."""

    starts: Mask  # (wanted behaviors, rows)
    states: Mask  # (labelled behaviors, rows)
    scored: Mask  # (rows,)


def _after(starts: Mask, rows: Rows, longest: int) -> Mask:
    """The frames from each start to the next of any kind, but no more than `longest`."""
    every = np.arange(len(rows))
    last = np.maximum.accumulate(np.where(starts.any(axis=0), every, -1))
    states: Mask = starts[:, last] & (last >= rows.limits(every)[0]) & (every - last < longest)
    return states


@dataclass(frozen=True)
class Labelling:
    """How the labels are to be understood. `instants` are labelled by single frames, not bouts."""

    wanted: Sequence[str]
    others: Sequence[str]
    instants: Sequence[str]
    gapless: bool

    @classmethod
    def of(cls, labels: Sequence[Bouts], wanted: Sequence[str]) -> "Labelling":
        table = pd.concat([own.table for own in labels])
        longest = (table["stop"] - table["start"]).groupby(table["behavior"].to_numpy()).max()
        others = [name for name in longest.index if name not in (*wanted, UNSCORED)]
        instants = list(longest.index[longest == 1])
        gapless = not instants and label_every_frame(labels, [*wanted, *others])
        return cls(wanted, others, instants, gapless)

    def examples(self, bouts: Bouts, rows: Rows, tolerance: int) -> Examples:
        """A bout that is under way when the track or the scoring begins shows no start."""
        every = [*self.wanted, *self.others]
        marks = marks_of(bouts, every, rows, self.gapless)
        is_instant, starts = np.isin(every, self.instants), np.zeros_like(marks.on)
        for kind, name in enumerate(every):
            tracks, firsts, _ = bouts.only([name]).stretches()
            starts[kind] = rows.within(tracks, firsts, firsts + 1) & marks.scored
        is_entry = np.append(True, ~marks.scored[:-1])
        is_entry[rows.bounds[:-1]] = True
        starts[~is_instant] &= ~is_entry
        marks.on[is_instant] = _after(starts[is_instant], rows, max(2 * tolerance, 6))
        return Examples(starts[: len(self.wanted)], marks.on, marks.scored)
