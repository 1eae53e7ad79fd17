"""Learning to find starts from labelled signals, and finding them in others."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Protocol, Self

import numpy as np

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.onsets.examples import Examples, end_to_end
from wingtrace.behavior.onsets.matching import FAINT, best_threshold, peaks
from wingtrace.behavior.onsets.rises import Rises
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.extras import needing_extra
from wingtrace.core.state import State

_USUAL_THRESHOLD = 0.3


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
