"""The methods that score whole bouts (Eyjolfsdottir 2014).

`structured-svm` learns weights under which the true segmentation scores best. `semi-structured-svm`
is a plain SVM on bouts, which is decoded in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wingtrace.behavior.bouts.features.recipes import FeatureSet
from wingtrace.behavior.bouts.methods.base import Task, TrainingSequence, log_softmax
from wingtrace.behavior.bouts.methods.segments import (
    MAX_BOUT_CELLS,
    BoutScorer,
    Segment,
    best_segmentation,
    cell_frames,
    max_marginals,
    sample_segments,
)
from wingtrace.behavior.bouts.methods.svm import compute_margins, fit_svm
from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.state import ModelState

_PASSES = 25  # over the training segments
_PENALTY = 0.001  # on the squared weights, for each feature
_STRUCTURE_SCALE = 4.0  # of the bias, transition and duration features, beside the others
_FIRST_NEGATIVES = 3  # random bouts in each segment, before any are mined
_MINING_ROUNDS = 5  # of adding the wrong bouts that score highest
_NO_TRANSITIONS = np.zeros((2, 2))


def duration_costs(bouts: Ints, classes: int) -> Floats:
    """Return (lengths, classes) costs: 0 for usual lengths, growing exponentially beyond."""
    lengths, costs = np.arange(1, MAX_BOUT_CELLS + 1), np.zeros((MAX_BOUT_CELLS, classes))
    for kind in np.unique(bouts[:, 2]):
        low, high = np.quantile(bouts[bouts[:, 2] == kind, 1], [0.05, 0.95])
        costs[:, kind] = np.expm1(np.maximum(np.maximum(low - lengths, lengths - high), 0) / high)
    return np.minimum(costs, 3.0)


def bout_losses(classes: Ints, count: int) -> Floats:
    """Return (cells, lengths, count): what finding each bout adds to the loss.

    That is the share of it that is wrong, and the shares of the true bouts that it hides.
    """
    bout = np.cumsum(np.diff(classes, prepend=-2) != 0) - 1
    is_wrong = classes[:, None] != np.arange(count)
    starts, lengths = np.arange(len(classes))[:, None], np.arange(1, MAX_BOUT_CELLS + 1)
    stops = np.minimum(starts + lengths, len(classes))

    def summed(values: Floats) -> Floats:
        totals = np.vstack([np.zeros(count), np.cumsum(values, axis=0)])
        sums: Floats = totals[stops] - totals[starts]
        return sums

    hidden = summed(is_wrong / np.bincount(bout)[bout, None])
    return summed(1.0 * is_wrong) / lengths[:, None] + hidden


class _WeightLayout:
    """All weights as one vector. A class's row: features, bias, duration, then each next class."""

    def __init__(self, features: int, costs: Floats) -> None:
        self.features, self.costs = features, costs
        self.shape = (costs.shape[1], features + 2 + costs.shape[1])

    def parts(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """Split weights into the linear detectors, what each length adds, and transitions."""
        rows = vector.reshape(self.shape).copy()
        rows[:, self.features :] *= _STRUCTURE_SCALE
        duration = self.features + 1
        return rows[:, :duration], -self.costs * rows[:, duration], rows[:, duration + 1 :].copy()

    def joint_features(self, segment: Segment, bouts: Ints) -> Floats:
        """Return the vector whose product with the weights is this segmentation's score."""
        kinds = np.eye(self.shape[0])[bouts[:, 2]]
        following = np.vstack([kinds[1:], np.zeros(self.shape[0])])
        costs = self.costs[bouts[:, 1] - 1, bouts[:, 2]]
        structure = np.column_stack([np.ones(len(bouts)), -costs, following])
        counts: Floats = kinds.T @ np.hstack(
            [segment.bout_features(bouts), _STRUCTURE_SCALE * structure]
        )
        return counts.ravel()


def _solve(segments: Sequence[Segment], layout: _WeightLayout, seed: int) -> Floats:
    """Run block-coordinate Frank-Wolfe on the dual. A step takes one segment's worst violation."""
    losses = [bout_losses(segment.classes, layout.shape[0]) for segment in segments]
    truths = [layout.joint_features(segment, segment.true_bouts()) for segment in segments]
    shares, share_losses = np.zeros((len(segments), len(truths[0]))), np.zeros(len(segments))
    vector, mean = np.zeros((2, len(truths[0])))
    scale = 1 / (_PENALTY * layout.features * len(segments))
    rng = np.random.default_rng(seed)
    passes = [rng.permutation(len(segments)) for _ in range(max(_PASSES, 400 // len(segments)))]
    for step, index in enumerate(np.concatenate(passes)):
        segment = segments[index]
        detectors, by_length, transitions = layout.parts(vector)
        gains = compute_margins(segment.matrix, detectors).reshape(losses[index].shape) + by_length
        worst = best_segmentation(gains + losses[index], transitions)
        corner = scale * (truths[index] - layout.joint_features(segment, worst))
        loss = scale * losses[index][worst[:, 0], worst[:, 1] - 1, worst[:, 2]].sum()
        away = shares[index] - corner
        move = np.clip((away @ vector + loss - share_losses[index]) / max(away @ away, 1e-30), 0, 1)
        vector -= move * away
        shares[index] -= move * away
        share_losses[index] += move * (loss - share_losses[index])
        mean += 2 / (step + 2) * (vector - mean)
    return np.asarray(mean)


@dataclass(eq=False)
class StructuredSvm(BoutScorer):
    by_length: Floats
    transitions: Floats

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self:
        segments, scaler = sample_segments(sequences, task, feature_set)
        costs = duration_costs(
            np.vstack([segment.true_bouts() for segment in segments]), task.classes
        )
        layout = _WeightLayout(len(feature_set.features), costs)
        detectors, by_length, transitions = layout.parts(_solve(segments, layout, task.seed))
        return cls(feature_set, cell_frames(task), scaler, detectors, by_length, transitions)

    def decode(self, margins: Floats) -> Singles:
        return log_softmax(3 * max_marginals(margins + self.by_length, self.transitions))

    def state(self) -> ModelState:
        settings = {"recipe": self.feature_set.to_dict(), "cell": self.cell}
        structure = {"by_length": self.by_length, "transitions": self.transitions}
        return ModelState(settings, {"weights": self.weights, **structure, **self.scaler.arrays()})

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        return cls(*cls._base_fields(state), state.arrays["by_length"], state.arrays["transitions"])


def _add_background(margins: Floats) -> Floats:
    """Return (cells, lengths, 2): the behaviour's margins, and 0 for its absence."""
    return np.stack([margins, np.zeros_like(margins)], axis=-1)


def _are_false(bouts: Ints, true: Ints, cells: int) -> Mask:
    """Tell whether each bout shares less than half of its union with every true one."""
    starts, stops = bouts[:, :1], bouts[:, :1] + bouts[:, 1:2]
    first, after = true[:, 0], true[:, 0] + true[:, 1]
    shared = np.minimum(stops, after) - np.maximum(starts, first)
    union = np.maximum(stops, after) - np.minimum(starts, first)
    is_false: Mask = (2 * shared < union).all(axis=1) & (stops[:, 0] <= cells)
    return is_false


def _fit_detector(segments: Sequence[Segment], kind: int, seed: int) -> Floats:
    """Fit one class's SVM, adding the false bouts that it finds to its negatives."""
    rng = np.random.default_rng(seed)
    truths = [bouts[bouts[:, 2] == kind] for bouts in map(Segment.true_bouts, segments)]
    positives = np.vstack(list(map(Segment.bout_features, segments, truths)))
    size = _FIRST_NEGATIVES, 2
    tried = [rng.integers([0, 1], [len(s.classes), MAX_BOUT_CELLS + 1], size) for s in segments]
    negatives: list[Singles] = []
    known = [set[tuple[int, int]]() for _ in segments]
    for round_ in range(_MINING_ROUNDS):
        before = len(negatives)
        for segment, true, bouts, seen in zip(segments, truths, tried, known, strict=True):
            false = bouts[_are_false(bouts, true, len(segment.classes)), :2].tolist()
            if new := sorted({(start, length) for start, length in false} - seen):
                seen.update(new)
                negatives.append(segment.bout_features(np.array(new)))
        if round_ and len(negatives) == before:
            break
        matrix = np.vstack([positives, *negatives])
        weights = fit_svm(matrix, np.arange(len(matrix)) < len(positives), seed, balanced=True)
        for index, segment in enumerate(segments):
            margins = compute_margins(segment.matrix, weights[None]).reshape(-1, MAX_BOUT_CELLS)
            bouts = best_segmentation(_add_background(margins.astype(np.float64)), _NO_TRANSITIONS)
            tried[index] = bouts[bouts[:, 2] == 0]
    return weights


@dataclass(eq=False)
class SemiStructuredSvm(BoutScorer):
    has_none: bool

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self:
        segments, scaler = sample_segments(sequences, task, feature_set)
        weights = [
            _fit_detector(segments, kind, task.seed) for kind in range(task.classes - task.has_none)
        ]
        return cls(feature_set, cell_frames(task), scaler, np.array(weights), task.has_none)

    def decode(self, margins: Floats) -> Singles:
        """Decode each behaviour alone. Where several claim a cell, the greatest lead has it."""
        each = np.moveaxis(margins, 2, 0)
        totals = (max_marginals(_add_background(m), _NO_TRANSITIONS) for m in each)
        leads = [t[:, 0] - t[:, 1] for t in totals] + [np.zeros(len(margins))] * self.has_none
        return log_softmax(2 * np.column_stack(leads))

    def state(self) -> ModelState:
        recipe = self.feature_set.to_dict()
        settings = {"recipe": recipe, "cell": self.cell, "has_none": self.has_none}
        return ModelState(settings, {"weights": self.weights, **self.scaler.arrays()})

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        return cls(*cls._base_fields(state), state.settings["has_none"])
