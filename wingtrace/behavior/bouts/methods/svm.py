"""The `window-svm` and `frame-svm` methods: a linear SVM that learns from its own mistakes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wingtrace.behavior.bouts.features.kinds import BOUT_KINDS
from wingtrace.behavior.bouts.features.recipes import Feature, Recipe
from wingtrace.behavior.bouts.features.signals import ORDERS
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, detected_classes, from_margins
from wingtrace.behavior.bouts.methods.linear import Scaling, margins_of, svm_weights, weight_sizes
from wingtrace.behavior.bouts.methods.samples import sampled
from wingtrace.behavior.bouts.methods.screening import telling_columns
from wingtrace.behavior.bouts.methods.windows import WindowScorer
from wingtrace.core.arrays import Floats, Mask, Singles, spread_evenly
from wingtrace.core.state import State

_COLUMNS, _ROWS = 24, 24_000
_AT_FIRST, _ADDED, _ROUNDS = 3000, 1000, 5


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
