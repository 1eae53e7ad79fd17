"""Starts as the frames at which the boosted trees of `behavior` begin to see a behaviour."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts import detector as bouts
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.rows import Rows
from wingtrace.behavior.bouts.targets import Marks
from wingtrace.behavior.onsets.examples import Examples
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Floats
from wingtrace.core.state import State


def rises(chances: Floats, rows: Rows, span: int) -> Floats:
    """The mean chance over the next `span` frames, times that of absence over the last."""
    now = np.arange(len(rows))
    first, after = rows.limits(now)
    back, ahead = np.maximum(now - span, first), np.minimum(now + span, after)
    totals = np.pad(np.cumsum(chances, axis=1), [(0, 0), (1, 0)])
    coming = (totals[:, ahead] - totals[:, now]) / (ahead - now)
    absent = (now - back - totals[:, now] + totals[:, back]) / np.maximum(now - back, 1)
    scores: Floats = (coming * absent).clip(0, 1)
    return scores


@dataclass(frozen=True, eq=False)
class Rises:
    trees: bouts.Detector
    behaviors: int
    span: int

    @classmethod
    def fitted(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[Examples],
        settings: Settings,
        progress: Callable[[str], None],
    ) -> tuple["Rises", list[Floats]]:
        behaviors, span = len(examples[0].starts), max(settings.tolerance, 3)
        is_kept = np.any([own.states[:, own.scored].any(axis=1) for own in examples], axis=0)
        is_kept[:behaviors] = True
        marks = [Marks(own.states[is_kept], own.scored) for own in examples]
        # The rate only caps the time scale: here at 25 tolerances.
        trees, unseen = bouts.Detector.fitted(
            recordings, marks, 5.0 * span, bouts.Settings(post=[], seed=settings.seed), progress
        )
        return cls(trees, behaviors, span), [
            rises(found.chances[:behaviors], signals.rows, span)
            for found, signals in zip(unseen, recordings, strict=True)
        ]

    def scores(self, signals: Signals) -> Floats:
        return rises(self.trees.find(signals).chances[: self.behaviors], signals.rows, self.span)

    def state(self) -> State:
        trees = self.trees.state()
        facts = {"behaviors": self.behaviors, "span": self.span, "trees": trees.settings}
        return State(facts, trees.arrays)

    @classmethod
    def restored(cls, state: State, _: Settings) -> "Rises":
        trees = bouts.Detector.restored(State(state.settings["trees"], state.arrays))
        return cls(trees, state.settings["behaviors"], state.settings["span"])
