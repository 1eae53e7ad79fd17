"""The `window-svm` and `frame-svm` methods: linear SVMs with hard-example mining."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from wingtrace.behavior.bouts.features.recipes import BOUT_KINDS, Feature, FeatureSet
from wingtrace.behavior.bouts.features.signals import ORDERS
from wingtrace.behavior.bouts.methods.base import (
    Task,
    TrainingSequence,
    WindowScorer,
    combine_margins,
    detected_classes,
    sample_rows,
    select_columns,
)
from wingtrace.core.arrays import Floats, Mask, Singles, sample_evenly
from wingtrace.core.state import ModelState

_CLIP_SIGMAS = 4.0  # a tracking error must not outweigh everything else
_COLUMNS, _TRAINING_ROWS = 24, 24_000  # limit the memory and the time
_FIRST_ROWS, _ADDED_ROWS, _MINING_ROUNDS = 3000, 1000, 5  # limit the size of each SVM's problem


@dataclass(frozen=True, eq=False)
class Scaler:
    middle: Singles
    spread: Singles

    @classmethod
    def fit(cls, matrix: Singles) -> Self:
        sample = np.sort(matrix[sample_evenly(np.arange(len(matrix)), 2000)], axis=0)  # NaN last
        last = np.maximum(np.isfinite(sample).sum(axis=0) - 1, 0)
        places = np.rint(np.outer([0.05, 0.5, 0.95], last)).astype(np.int64)
        low, middle, high = np.nan_to_num(np.take_along_axis(sample, places, axis=0))
        return cls(middle, np.where(high > low, (high - low) / 3.3, 1).astype(np.float32))

    def __call__(self, matrix: Singles) -> Singles:
        """Standardise features in place. A missing value becomes the median."""
        matrix -= self.middle
        matrix /= self.spread
        matrix[np.isnan(matrix)] = 0
        return np.clip(matrix, -_CLIP_SIGMAS, _CLIP_SIGMAS, out=matrix)

    def arrays(self) -> dict[str, Singles]:
        return {"middle": self.middle, "spread": self.spread}

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        return cls(state.arrays["middle"], state.arrays["spread"])


def fit_svm(matrix: Singles, is_positive: Mask, seed: int, balanced: bool = False) -> Floats:
    """Return a weight for each feature, and then the bias."""
    if is_positive.all() or not is_positive.any():
        return np.append(np.zeros(matrix.shape[1]), 2.0 if is_positive.any() else -2.0)
    svm = LinearSVC(
        C=2 / matrix.shape[1],
        class_weight="balanced" if balanced else None,
        loss="hinge",
        tol=0.1,
        max_iter=60,
        intercept_scaling=10,
        random_state=seed,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # more passes change nothing of note
        svm.fit(matrix, is_positive)
    return np.append(svm.coef_[0], svm.intercept_)


def compute_margins(matrix: Singles, weights: Floats) -> Singles:
    """Return (rows, detectors) margins from (detectors, features + 1) weights."""
    singles = weights.astype(np.float32)
    return matrix @ singles[:, :-1].T + singles[:, -1]


def weight_sizes(weights: Floats) -> Floats:
    """Return each feature's importance: squared, lest many small weights add up."""
    sizes: Floats = (weights[:, :-1] ** 2).sum(axis=0)
    return sizes


def fit_svm_with_mining(matrix: Singles, is_positive: Mask, seed: int) -> Floats:
    """Fit to a few rows, then add the misjudged ones while the F1 on all rows rises."""
    is_used = np.zeros(len(matrix), bool)
    for side in (is_positive, ~is_positive):
        is_used[sample_evenly(np.flatnonzero(side), _FIRST_ROWS // 2)] = True
    best, most = np.zeros(matrix.shape[1] + 1), -1.0
    for _ in range(_MINING_ROUNDS):
        weights = fit_svm(matrix[is_used], is_positive[is_used], seed)
        found = compute_margins(matrix, weights[None])[:, 0] > 0
        f1 = 2 * (found & is_positive).sum() / max(found.sum() + is_positive.sum(), 1)
        if f1 <= most:
            break
        best, most = weights, f1
        is_used[sample_evenly(np.flatnonzero((found != is_positive) & ~is_used), _ADDED_ROWS)] = (
            True
        )
    return best


@dataclass(eq=False)
class WindowSvm(WindowScorer):
    scaler: Scaler
    weights: Floats

    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet:
        windows = task.choose_windows(1)
        columns = select_columns(sequences, task, max(_COLUMNS // len(windows), 1))
        features = [Feature(*c, kind, w) for c in columns for kind in BOUT_KINDS for w in windows]
        return FeatureSet.fit(features, [sequence.signals for sequence in sequences])

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self:
        matrix, classes = sample_rows(sequences, task, feature_set, _TRAINING_ROWS)
        scaler = Scaler.fit(matrix)
        matrix = np.ascontiguousarray(scaler(matrix))
        weights = [
            fit_svm_with_mining(matrix, classes == kind, task.seed)
            for kind in detected_classes(task)
        ]
        stride = task.stride if feature_set.features[0].window > 1 else 1
        return cls(feature_set, stride, task.classes, scaler, np.array(weights))

    def score_features(self, matrix: Singles) -> Singles:
        return combine_margins(compute_margins(self.scaler(matrix), self.weights))

    def importance(self) -> Floats:
        return weight_sizes(self.weights)

    def state(self) -> ModelState:
        return self._state_with(weights=self.weights, **self.scaler.arrays())

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        return cls(*cls._base_fields(state), Scaler.from_state(state), state.arrays["weights"])


class FrameSvm(WindowSvm):
    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet:
        signals = sequences[0].signals.values
        features = [Feature(name, order, "mean", 1) for name in signals for order in range(ORDERS)]
        return FeatureSet(features, {})
