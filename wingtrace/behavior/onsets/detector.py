"""Learning to find starts from labelled signals, and finding them in others.

Starts as the frames at which the boosted trees of `behavior` begin to see a behaviour.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Protocol, Self

import numpy as np

from wingtrace.behavior.bouts import detector as bouts
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Marks, Rows
from wingtrace.behavior.onsets.examples import Examples, end_to_end
from wingtrace.behavior.onsets.matching import FAINT, best_threshold, peaks
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import needing_extra
from wingtrace.core.state import State

_USUAL_THRESHOLD = 0.3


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


class Scorer(Protocol):
    @classmethod
    def fitted(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[Examples],
        settings: Settings,
        progress: Callable[[str], None],
    ) -> tuple[Self, list[Floats]]:
        """And each recording's scores when they were not learnt from; NaN where there are none."""

    @classmethod
    def restored(cls, state: State, settings: Settings) -> Self: ...

    def state(self) -> State: ...

    def scores(self, signals: Signals) -> Floats:
        """(behaviors, rows), from 0 to 1."""


def scorers_of(method: OnsetMethod) -> list[type[Scorer]]:
    if method is OnsetMethod.TREES:
        return [Rises]
    with needing_extra("nn", str(method), "--method trees"):
        from wingtrace.behavior.onsets.ensemble import Ensemble
    return [Ensemble, Rises] if method is OnsetMethod.BLEND else [Ensemble]


def blended(scores: Sequence[Floats]) -> Floats:
    mean: Floats = np.prod(scores, axis=0) ** (1 / len(scores))
    return mean


def thresholds_for(
    recordings: Sequence[Signals],
    examples: Sequence[Examples],
    unseen: Sequence[Floats],
    tolerance: int,
) -> list[float]:
    scores, starts = np.hstack(unseen), np.hstack([own.starts for own in examples])
    is_judged = np.isfinite(scores[0]) & np.concatenate([own.scored for own in examples])
    places, thresholds = end_to_end([own.rows for own in recordings])[is_judged], []
    for own, true in zip(scores[:, is_judged], starts[:, is_judged], strict=True):
        found = peaks(own, places, FAINT, tolerance)
        best = best_threshold(places[true], places[found], own[found], tolerance)
        thresholds.append(_USUAL_THRESHOLD if best is None else max(best, FAINT))
    return thresholds


@dataclass(frozen=True, eq=False)
class Detector:
    settings: Settings
    scorers: Sequence[Scorer]
    thresholds: Sequence[float]

    @classmethod
    def fitted(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[Examples],
        settings: Settings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple["Detector", list[Floats]]:
        """And the held-out scores, on which the thresholds were chosen."""
        parts = [
            kind.fitted(recordings, examples, settings, progress)
            for kind in scorers_of(settings.method)
        ]
        unseen = list(map(blended, zip(*(scores for _, scores in parts), strict=True)))
        thresholds = thresholds_for(recordings, examples, unseen, settings.tolerance)
        if settings.threshold:
            thresholds = [settings.threshold] * len(thresholds)
        return cls(settings, [scorer for scorer, _ in parts], thresholds), unseen

    def scores(self, signals: Signals) -> Floats:
        return blended([scorer.scores(signals) for scorer in self.scorers])

    def state(self) -> State:
        states = [scorer.state() for scorer in self.scorers]
        units = None if self.settings.method is OnsetMethod.TREES else self.settings.units
        facts = {
            "settings": asdict(self.settings) | {"hidden": units},
            "thresholds": self.thresholds,
            "scorers": [state.settings for state in states],
        }
        return State(facts, State.arrays_of(states))

    @classmethod
    def restored(cls, state: State) -> "Detector":
        chosen = state.settings["settings"]
        loss = chosen["loss"] and Loss(chosen["loss"])
        settings = Settings(**chosen | {"method": OnsetMethod(chosen["method"]), "loss": loss})
        scorers = [
            kind.restored(part, settings)
            for kind, part in zip(scorers_of(settings.method), state.parts("scorers"), strict=True)
        ]
        return cls(settings, scorers, state.settings["thresholds"])
