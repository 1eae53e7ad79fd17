"""The `trees` method: gradient-boosted trees on the best bout and weak features of four windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import lightgbm
import numpy as np

from wingtrace.behavior.bouts.features.kinds import BOUT_KINDS, NEARBY_KINDS, WEAK_KINDS
from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.methods import screening
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, from_margins, normalised
from wingtrace.behavior.bouts.methods.samples import sampled
from wingtrace.behavior.bouts.methods.windows import WindowScorer
from wingtrace.core.arrays import Floats, Singles
from wingtrace.core.state import State

_WINDOWS_IN_BOUTS = (0.2, 0.7, 2.5, 10)
_COLUMNS, _FEATURES, _ROWS = 30, 300, 50_000


@dataclass(eq=False)
class Trees(WindowScorer):
    booster: lightgbm.Booster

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
        return cls(recipe, task.stride, task.classes, booster)

    def judged(self, matrix: Singles) -> Singles:
        raw = np.asarray(self.booster.predict(matrix, raw_score=True, num_threads=1))
        return normalised(raw) if self.classes > 2 else from_margins(-raw[:, None])

    def importance(self) -> Floats:
        return self.booster.feature_importance("gain").astype(np.float64)

    def state(self) -> State:
        text = self.booster.model_to_string().encode()
        return State(self.layout(), {"lightgbm": np.frombuffer(text, np.uint8)})

    @classmethod
    def restored(cls, state: State) -> Self:
        own, text = state.settings, state.arrays["lightgbm"].tobytes().decode()
        return cls(
            Recipe.restored(own["recipe"]),
            own["stride"],
            own["classes"],
            lightgbm.Booster(model_str=text),
        )
