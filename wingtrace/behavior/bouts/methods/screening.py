"""Picking, from the thousands of possible features, those that tell the classes apart.

The training frames that fit in memory, and their features.

What the methods share that judge each frame by the features of windows around it.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import lightgbm
import numpy as np

from wingtrace.behavior.bouts.features.recipes import Feature, Recipe
from wingtrace.behavior.bouts.features.signals import ORDERS, Column, Signals
from wingtrace.behavior.bouts.methods.interface import Lesson, Task
from wingtrace.core.arrays import Ints, Singles, spread_evenly
from wingtrace.core.jit import in_chunks

_ROWS = 12_000

_CELLS = 4_000_000  # of the features that one core has in memory at once


def sampled(
    lessons: Sequence[Lesson], task: Task, recipe: Recipe, most: int
) -> tuple[Singles, Ints]:
    """About `most` rows, and their classes.

    A class gets rows by the square root of its share, so that a rare one is not swamped.
    """
    classes = np.concatenate([lesson.classes for lesson in lessons])
    each = [np.flatnonzero(classes == kind) for kind in range(task.classes)]
    roots = np.sqrt([len(rows) for rows in each])
    # Neighbouring frames say much the same, but few labels are better used whole.
    most = min(most, max(sum(map(len, each)) // task.stride, 5000))
    quotas = np.ceil(most * roots / roots.sum()).astype(np.int64).tolist()
    rows = np.sort(np.concatenate(list(map(spread_evenly, each, quotas))))
    bounds = np.cumsum([0, *(len(lesson.classes) for lesson in lessons)])
    matrix = np.empty((len(rows), len(recipe.features)), np.float32, order="F")
    cuts = np.searchsorted(rows, bounds)
    for lesson, first, start, stop in zip(lessons, bounds, cuts, cuts[1:], strict=False):
        matrix[start:stop] = recipe.matrix(lesson.signals, rows[start:stop] - first)
    return matrix, classes[rows]


def boosted(
    matrix: Singles, classes: Ints, task: Task, rounds: int, **settings: float
) -> lightgbm.Booster:
    goal = (
        {"objective": "multiclass", "num_class": task.classes}
        if task.classes > 2
        else {"objective": "binary"}
    )
    repeatable = {"seed": task.seed, "deterministic": True, "force_col_wise": True, "verbose": -1}
    terms = goal | repeatable | {"bin_construct_sample_cnt": 5000, "lambda_l2": 10.0} | settings
    return lightgbm.train(terms, lightgbm.Dataset(matrix, classes), rounds)


def gains(lessons: Sequence[Lesson], task: Task, features: Iterable[Feature]) -> Counter[Feature]:
    """What each adds to quick boosted trees that each see only a few, so that many get a turn."""
    recipe = Recipe.of(features, [lesson.signals for lesson in lessons])
    matrix, classes = sampled(lessons, task, recipe, _ROWS)
    share = min(150 / len(recipe.features), 1.0)
    trees = boosted(
        matrix,
        classes,
        task,
        300 // max(task.classes, 3),
        max_bin=31,
        num_leaves=12,
        feature_fraction=share,
        learning_rate=0.1,
        min_data_in_leaf=min(60, len(classes) // 50 + 1),
    )
    return Counter(
        dict(zip(recipe.features, trees.feature_importance("gain").tolist(), strict=True))
    )


def plain_features(lessons: Sequence[Lesson], windows: Sequence[int]) -> list[Feature]:
    """Means and deviations of every signal; fewer of its derivatives."""
    return [
        Feature(signal, order, kind, window)
        for signal in lessons[0].signals.values
        for order in range(ORDERS)
        for kind in (("mean", "deviation") if order < 2 else ("deviation",))
        for window in (
            windows if order == 0 else windows[:2] if kind == "mean" else windows[1:3] or windows
        )
    ]


def best_columns(found: Counter[Feature], count: int) -> list[Column]:
    totals: Counter[Column] = Counter()
    for feature, gain in found.items():
        totals[feature.column] += gain
    return [column for column, _ in totals.most_common(count)]


def telling_columns(lessons: Sequence[Lesson], task: Task, count: int) -> list[Column]:
    """For the methods that give every column all of their features."""
    return best_columns(gains(lessons, task, plain_features(lessons, task.windows_or(1))), count)


def some_of(
    columns: Sequence[Column], kinds: Iterable[str], windows: Sequence[int], most: int, seed: int
) -> list[Feature]:
    every = [
        Feature(*column, kind, window) for kind in kinds for column in columns for window in windows
    ]
    return [
        every[index]
        for index in sorted(np.random.default_rng(seed).permutation(len(every))[:most].tolist())
    ]


@dataclass(eq=False)
class WindowScorer(ABC):
    recipe: Recipe
    stride: int
    classes: int

    @abstractmethod
    def judged(self, matrix: Singles) -> Singles:
        """(rows, classes) log probabilities."""

    def scores(self, signals: Signals) -> Singles:
        bounds, every = signals.rows.bounds, np.arange(len(signals))
        is_judged = signals.rows.frames % self.stride == 0
        is_judged[bounds[:-1]] = is_judged[bounds[1:] - 1] = True
        rows = np.flatnonzero(is_judged)
        judged = np.empty((len(rows), self.classes), np.float32)

        def work(start: int, stop: int) -> None:
            judged[start:stop] = self.judged(self.recipe.matrix(signals, rows[start:stop]))

        in_chunks(work, len(rows), max(_CELLS // len(self.recipe.features), 1000))
        if len(rows) == len(every):
            return judged
        return np.column_stack([np.interp(every, rows, own).astype(np.float32) for own in judged.T])

    def layout(self) -> dict[str, object]:
        return {"recipe": self.recipe.stored(), "stride": self.stride, "classes": self.classes}
