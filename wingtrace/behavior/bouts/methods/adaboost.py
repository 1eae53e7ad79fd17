"""The `adaboost` method: trees of depth 2 on weak features, each grown on new sampled frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.features.recipes import WEAK_KINDS, FeatureSet
from wingtrace.behavior.bouts.methods.base import (
    Task,
    TrainingSequence,
    WindowScorer,
    combine_margins,
    detected_classes,
    sample_features,
    sample_rows,
    select_columns,
)
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.state import ModelState

_TREES, _ROWS_PER_TREE = 250, 1000  # T and S of Burgos-Artizzu et al. 2012
_COLUMNS = 19  # as many signals as that paper has
_FEATURE_POOL, _TRAINING_ROWS = 800, 24_000  # limit the memory and the time
_BINS = 16  # quantiles of each feature, between which a tree may split
Bins = NDArray[np.uint8]


@kernel
def _count(bins: Bins, rows: Ints, is_positive: Mask, counts: Ints) -> None:
    for row in rows:
        side = counts[int(is_positive[row])]
        for feature in range(bins.shape[1]):
            side[feature, bins[row, feature]] += 1


def _best_split(bins: Bins, rows: Ints, is_positive: Mask) -> tuple[int, int]:
    """Return the feature and the last lower bin that leave the least Gini impurity."""
    counts = np.zeros((2, bins.shape[1], _BINS), np.int32)
    _count(bins, rows, is_positive, counts)  # type: ignore[arg-type]
    lower = counts.cumsum(axis=2, dtype=np.float32)
    sides = lower[..., :-1], lower[..., -1:] - lower[..., :-1]
    impurity = sum(side[0] * side[1] / (side[0] + side[1] + 1e-6) for side in sides)
    feature, last = divmod(int(np.argmin(impurity)), _BINS - 1)
    return feature, last


def _leaves(matrix: Singles, features: Ints, thresholds: Singles) -> Ints:
    """Find each row's leaf. The nodes are the root, its lower and its upper child; NaN is low."""
    root, lower, upper = (matrix[:, f] > t for f, t in zip(features, thresholds, strict=True))
    leaves: Ints = np.where(root, 2 + upper, lower)
    return leaves


def _boost(
    matrix: Singles, bins: Bins, edges: Singles, is_positive: Mask, rng: np.random.Generator
) -> tuple[Ints, Singles, Floats]:
    """Return each tree's three features and thresholds, and the votes of its four leaves."""
    features, thresholds = np.zeros((_TREES, 3), np.int64), np.zeros((_TREES, 3), np.float32)
    votes = np.zeros((_TREES, 4))
    signs = np.where(is_positive, 1.0, -1.0)
    weights = np.full(len(matrix), 1 / len(matrix))
    for tree in range(_TREES):
        rows = np.searchsorted(np.cumsum(weights)[:-1], np.sort(rng.random(_ROWS_PER_TREE)))
        root = _best_split(bins, rows, is_positive)
        is_upper = bins[rows, root[0]] > root[1]
        children = [_best_split(bins, rows[side], is_positive) for side in (~is_upper, is_upper)]
        nodes = [root, *children]
        features[tree], thresholds[tree] = [f for f, _ in nodes], [edges[b, f] for f, b in nodes]
        leaves = _leaves(matrix, features[tree], thresholds[tree])
        answers = np.where(np.bincount(leaves, weights * signs, 4) > 0, 1.0, -1.0)
        error = np.clip(weights[answers[leaves] != signs].sum(), 1e-4, 0.5)
        votes[tree] = answers * np.log((1 - error) / error) / 2
        weights *= np.exp(-signs * votes[tree, leaves])
        weights /= weights.sum()
    return features, thresholds, votes


@dataclass(eq=False)
class AdaBoost(WindowScorer):
    """A boosted detector for each class. The arrays' first axes are (detectors, trees)."""

    features: Ints
    thresholds: Singles
    votes: Floats

    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet:
        columns = select_columns(sequences, task, _COLUMNS)
        pool = sample_features(
            columns, WEAK_KINDS, task.choose_windows(1, 8), _FEATURE_POOL, task.seed
        )
        return FeatureSet(pool, {})

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self:
        matrix, classes = sample_rows(sequences, task, feature_set, _TRAINING_ROWS)
        sample = np.nan_to_num(matrix[sample_evenly(np.arange(len(matrix)), 1000)], nan=-np.inf)
        edges = np.quantile(sample, np.arange(1, _BINS) / _BINS, axis=0, method="lower")
        bins = np.zeros(matrix.shape, np.uint8, order="F")
        for edge in edges:
            bins += matrix > edge
        bins = np.ascontiguousarray(bins)
        rng = np.random.default_rng(task.seed)
        each = [_boost(matrix, bins, edges, classes == k, rng) for k in detected_classes(task)]
        features, thresholds, votes = map(np.array, zip(*each, strict=True))
        return cls(feature_set, task.stride, task.classes, features, thresholds, votes)

    def score_features(self, matrix: Singles) -> Singles:
        margins = np.zeros((len(matrix), len(self.votes)))
        for detector, tree in np.ndindex(*self.votes.shape[:2]):
            leaves = _leaves(matrix, self.features[detector, tree], self.thresholds[detector, tree])
            margins[:, detector] += self.votes[detector, tree, leaves]
        return combine_margins(2 * margins)

    def importance(self) -> Floats:
        sizes = np.repeat(np.abs(self.votes[..., 0]).ravel(), 3)
        totals = np.bincount(self.features.ravel(), sizes, len(self.feature_set.features))
        return totals.astype(np.float64)

    def state(self) -> ModelState:
        return self._state_with(
            features=self.features, thresholds=self.thresholds, votes=self.votes
        )

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        arrays = (state.arrays[key] for key in ("features", "thresholds", "votes"))
        return cls(*cls._base_fields(state), *arrays)
