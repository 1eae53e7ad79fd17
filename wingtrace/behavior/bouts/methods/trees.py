"""The `trees` method: gradient-boosted trees on the best bout and weak features of four windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wingtrace.behavior.bouts.features.kinds import BOUT_KINDS, NEARBY_KINDS, WEAK_KINDS
from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.methods import screening
from wingtrace.behavior.bouts.methods.forest import Forest
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, from_margins, normalised
from wingtrace.behavior.bouts.methods.samples import sampled
from wingtrace.behavior.bouts.methods.windows import WindowScorer
from wingtrace.core.arrays import Floats, Singles
from wingtrace.core.state import State

_WINDOWS_IN_BOUTS = (0.2, 0.7, 2.5, 10)
_COLUMNS, _FEATURES, _ROWS = 30, 300, 50_000


@dataclass(eq=False)
class Trees(WindowScorer):
    forest: Forest
    gains: Floats

    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe:
        windows = task.windows_or(*_WINDOWS_IN_BOUTS)
        plain = screening.gains(lessons, task, screening.plain_features(lessons, windows))
        columns = screening.best_columns(plain, _COLUMNS)
        offered = [
            *(feature for feature, _ in plain.most_common(_FEATURES)),
            *screening.some_of(columns, BOUT_KINDS, windows, 1200, task.seed),
            *screening.some_of(columns, NEARBY_KINDS, windows[:2], 360, task.seed),
            *screening.some_of(columns, WEAK_KINDS, windows, 300, task.seed),
        ]
        best = screening.gains(lessons, task, offered).most_common(_FEATURES)
        return Recipe.of((feature for feature, _ in best), [lesson.signals for lesson in lessons])

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self:
        matrix, classes = sampled(lessons, task, recipe, _ROWS)
        booster = screening.boosted(
            matrix,
            classes,
            task,
            rounds=120,
            learning_rate=0.08,
            num_leaves=24,
            max_bin=31,
            feature_fraction=0.15,
            extra_trees=True,
            min_data_in_leaf=min(100, len(classes) // 100 + 1),
        )
        gains = booster.feature_importance("gain").astype(np.float64)
        return cls(recipe, task.stride, task.classes, Forest.of(booster.dump_model()), gains)

    def judged(self, matrix: Singles) -> Singles:
        if self.classes == 2:
            return from_margins(-self.forest.sums(matrix, 1))
        return normalised(self.forest.sums(matrix, self.classes))

    def importance(self) -> Floats:
        return self.gains

    def state(self) -> State:
        trees = {f"forest.{name}": array for name, array in vars(self.forest).items()}
        return State(self.layout(), trees | {"gains": self.gains})

    @classmethod
    def restored(cls, state: State) -> Self:
        own, forest = state.settings, Forest(**state.arrays_under("forest"))
        recipe = Recipe.restored(own["recipe"])
        return cls(recipe, own["stride"], own["classes"], forest, state.arrays["gains"])
