"""Learning to find starts from labelled signals, and finding them in other recordings."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Protocol, Self

import numpy as np

from wingtrace.behavior.bouts import detector as bouts
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import FrameLabels, Rows
from wingtrace.behavior.onsets.matching import MIN_PEAK_SCORE, best_threshold, find_peaks
from wingtrace.behavior.onsets.task import OnsetLabels, OnsetSettings, join_positions
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import needing_extra
from wingtrace.core.state import ModelState

_DEFAULT_THRESHOLD = 0.3  # where no held-out start was found to choose one on


def rise_scores(chances: Floats, rows: Rows, span: int) -> Floats:
    """Multiply the mean probability over the next `span` frames by that of absence before."""
    now = np.arange(len(rows))
    first, after = rows.limits(now)
    back, ahead = np.maximum(now - span, first), np.minimum(now + span, after)
    totals = np.pad(np.cumsum(chances, axis=1), [(0, 0), (1, 0)])
    coming = (totals[:, ahead] - totals[:, now]) / (ahead - now)
    absent = (now - back - totals[:, now] + totals[:, back]) / np.maximum(now - back, 1)
    scores: Floats = (coming * absent).clip(0, 1)
    return scores


@dataclass(frozen=True, eq=False)
class RiseScorer:
    """Scores the frames at which a detector of bouts begins to see a behaviour."""

    trees: bouts.BoutDetector
    behaviors: int
    span: int

    @classmethod
    def fit(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[OnsetLabels],
        settings: OnsetSettings,
        progress: Callable[[str], None],
    ) -> tuple[Self, list[Floats]]:
        behaviors, span = len(examples[0].starts), max(settings.tolerance, 3)
        is_kept = np.any([e.states[:, e.scored].any(axis=1) for e in examples], axis=0)
        is_kept[:behaviors] = True
        marks = [FrameLabels(e.states[is_kept], e.scored) for e in examples]
        # The rate only caps the time scale: here at 25 tolerances.
        trees, held_out = bouts.BoutDetector.fit(
            recordings, marks, 5.0 * span, bouts.BoutSettings(post=[], seed=settings.seed), progress
        )
        pairs = zip(held_out, recordings, strict=True)
        scores = [rise_scores(found.chances[:behaviors], s.rows, span) for found, s in pairs]
        return cls(trees, behaviors, span), scores

    def scores(self, signals: Signals) -> Floats:
        chances = self.trees.find(signals).chances[: self.behaviors]
        return rise_scores(chances, signals.rows, self.span)

    def state(self) -> ModelState:
        trees = self.trees.state()
        facts = {"behaviors": self.behaviors, "span": self.span, "trees": trees.settings}
        return ModelState(facts, trees.arrays)

    @classmethod
    def from_state(cls, state: ModelState, _: OnsetSettings) -> Self:
        trees = bouts.BoutDetector.from_state(ModelState(state.settings["trees"], state.arrays))
        return cls(trees, state.settings["behaviors"], state.settings["span"])


class OnsetScorer(Protocol):
    @classmethod
    def fit(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[OnsetLabels],
        settings: OnsetSettings,
        progress: Callable[[str], None],
    ) -> tuple[Self, list[Floats]]:
        """Learn. Also return each recording's held-out scores, with NaN where there are none."""

    @classmethod
    def from_state(cls, state: ModelState, settings: OnsetSettings) -> Self: ...

    def state(self) -> ModelState: ...

    def scores(self, signals: Signals) -> Floats:
        """Return (behaviors, rows) scores from 0 to 1."""


def import_scorers(method: OnsetMethod) -> list[type[OnsetScorer]]:
    if method is OnsetMethod.TREES:
        return [RiseScorer]
    with needing_extra("nn", str(method), '`method="trees"`'):
        from wingtrace.behavior.onsets.ensemble import Ensemble
    return [Ensemble, RiseScorer] if method is OnsetMethod.BLEND else [Ensemble]


def blend_scores(scores: Sequence[Floats]) -> Floats:
    mean: Floats = np.prod(scores, axis=0) ** (1 / len(scores))
    return mean


def choose_thresholds(
    recordings: Sequence[Signals],
    examples: Sequence[OnsetLabels],
    held_out: Sequence[Floats],
    tolerance: int,
) -> list[float]:
    scores, starts = np.hstack(held_out), np.hstack([e.starts for e in examples])
    is_scored = np.isfinite(scores[0]) & np.concatenate([e.scored for e in examples])
    places = join_positions([signals.rows for signals in recordings])[is_scored]
    thresholds = []
    for series, true in zip(scores[:, is_scored], starts[:, is_scored], strict=True):
        found = find_peaks(series, places, MIN_PEAK_SCORE, tolerance)
        best = best_threshold(places[true], places[found], series[found], tolerance)
        thresholds.append(_DEFAULT_THRESHOLD if best is None else max(best, MIN_PEAK_SCORE))
    return thresholds


@dataclass(frozen=True, eq=False)
class OnsetDetector:
    settings: OnsetSettings
    scorers: Sequence[OnsetScorer]
    thresholds: Sequence[float]

    @classmethod
    def fit(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[OnsetLabels],
        settings: OnsetSettings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple[Self, list[Floats]]:
        """Learn a detector. Also return the held-out scores that its thresholds are from."""
        parts = [
            kind.fit(recordings, examples, settings, progress)
            for kind in import_scorers(settings.method)
        ]
        held_out = list(map(blend_scores, zip(*(scores for _, scores in parts), strict=True)))
        thresholds = choose_thresholds(recordings, examples, held_out, settings.tolerance)
        if settings.threshold:
            thresholds = [settings.threshold] * len(thresholds)
        return cls(settings, [scorer for scorer, _ in parts], thresholds), held_out

    def scores(self, signals: Signals) -> Floats:
        return blend_scores([scorer.scores(signals) for scorer in self.scorers])

    def state(self) -> ModelState:
        states = [scorer.state() for scorer in self.scorers]
        units = None if self.settings.method is OnsetMethod.TREES else self.settings.units
        facts = {
            "settings": asdict(self.settings) | {"hidden": units},
            "thresholds": self.thresholds,
            "scorers": [state.settings for state in states],
        }
        return ModelState(facts, ModelState.arrays_of(states))

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        chosen = state.settings["settings"]
        loss = chosen["loss"] and Loss(chosen["loss"])
        settings = OnsetSettings(**chosen | {"method": OnsetMethod(chosen["method"]), "loss": loss})
        scorers = [
            kind.from_state(part, settings)
            for kind, part in zip(
                import_scorers(settings.method), state.parts("scorers"), strict=True
            )
        ]
        return cls(settings, scorers, state.settings["thresholds"])
