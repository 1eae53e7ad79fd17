"""The `window-svm` and `frame-svm` methods: a linear SVM that learns from its own mistakes.

Linear detectors: standardised features, and a linear SVM on them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from wingtrace.behavior.bouts.features.recipes import BOUT_KINDS, Feature, Recipe
from wingtrace.behavior.bouts.features.signals import ORDERS
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, detected_classes, from_margins
from wingtrace.behavior.bouts.methods.screening import WindowScorer, sampled, telling_columns
from wingtrace.core.arrays import Floats, Mask, Singles, spread_evenly
from wingtrace.core.state import State

_FURTHEST = 4.0  # deviations: a tracking error must not outweigh everything else

_COLUMNS, _ROWS = 24, 24_000
_AT_FIRST, _ADDED, _ROUNDS = 3000, 1000, 5


@dataclass(frozen=True, eq=False)
class Scaling:
    middle: Singles
    spread: Singles

    @classmethod
    def of(cls, matrix: Singles) -> "Scaling":
        sample = np.sort(matrix[spread_evenly(np.arange(len(matrix)), 2000)], axis=0)  # NaN last
        last = np.maximum(np.isfinite(sample).sum(axis=0) - 1, 0)
        places = np.rint(np.outer([0.05, 0.5, 0.95], last)).astype(np.int64)
        low, middle, high = np.nan_to_num(np.take_along_axis(sample, places, axis=0))
        return cls(middle, np.where(high > low, (high - low) / 3.3, 1).astype(np.float32))

    def __call__(self, matrix: Singles) -> Singles:
        """In place. A missing value becomes the usual one."""
        matrix -= self.middle
        matrix /= self.spread
        matrix[np.isnan(matrix)] = 0
        return np.clip(matrix, -_FURTHEST, _FURTHEST, out=matrix)

    def arrays(self) -> dict[str, Singles]:
        return {"middle": self.middle, "spread": self.spread}

    @classmethod
    def restored(cls, state: State) -> "Scaling":
        return cls(state.arrays["middle"], state.arrays["spread"])


def svm_weights(matrix: Singles, is_positive: Mask, seed: int, balanced: bool = False) -> Floats:
    """One for each feature, and then the bias."""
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


def margins_of(matrix: Singles, weights: Floats) -> Singles:
    """(rows, detectors), from (detectors, features + 1) weights."""
    own = weights.astype(np.float32)
    return matrix @ own[:, :-1].T + own[:, -1]


def weight_sizes(weights: Floats) -> Floats:
    """Of each feature. Squared, since the many small weights of a useless signal would add up."""
    sizes: Floats = (weights[:, :-1] ** 2).sum(axis=0)
    return sizes


def mined_weights(matrix: Singles, is_positive: Mask, seed: int) -> Floats:
    """From a few rows and then the misjudged ones, for as long as the F1 on all rows rises."""
    is_used = np.zeros(len(matrix), bool)
    for side in (is_positive, ~is_positive):
        is_used[spread_evenly(np.flatnonzero(side), _AT_FIRST // 2)] = True
    best, most = np.zeros(matrix.shape[1] + 1), -1.0
    for _ in range(_ROUNDS):
        weights = svm_weights(matrix[is_used], is_positive[is_used], seed)
        found = margins_of(matrix, weights[None])[:, 0] > 0
        f1 = 2 * (found & is_positive).sum() / max(found.sum() + is_positive.sum(), 1)
        if f1 <= most:
            break
        best, most = weights, f1
        is_used[spread_evenly(np.flatnonzero((found != is_positive) & ~is_used), _ADDED)] = True
    return best


@dataclass(eq=False)
class WindowSvm(WindowScorer):
    scaling: Scaling
    weights: Floats

    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe:
        windows = task.windows_or(1)
        columns = telling_columns(lessons, task, max(_COLUMNS // len(windows), 1))
        features = [Feature(*c, kind, w) for c in columns for kind in BOUT_KINDS for w in windows]
        return Recipe.of(features, [lesson.signals for lesson in lessons])

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self:
        matrix, classes = sampled(lessons, task, recipe, _ROWS)
        scaling = Scaling.of(matrix)
        matrix = np.ascontiguousarray(scaling(matrix))
        weights = [
            mined_weights(matrix, classes == kind, task.seed) for kind in detected_classes(task)
        ]
        stride = task.stride if recipe.features[0].window > 1 else 1
        return cls(recipe, stride, task.classes, scaling, np.array(weights))

    def judged(self, matrix: Singles) -> Singles:
        return from_margins(margins_of(self.scaling(matrix), self.weights))

    def importance(self) -> Floats:
        return weight_sizes(self.weights)

    def state(self) -> State:
        return State(self.layout(), {"weights": self.weights, **self.scaling.arrays()})

    @classmethod
    def restored(cls, state: State) -> Self:
        own = state.settings
        return cls(
            Recipe.restored(own["recipe"]),
            own["stride"],
            own["classes"],
            Scaling.restored(state),
            state.arrays["weights"],
        )


class FrameSvm(WindowSvm):
    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe:
        signals = lessons[0].signals.values
        return Recipe(
            [Feature(name, order, "mean", 1) for name in signals for order in range(ORDERS)], {}
        )
