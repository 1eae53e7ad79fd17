"""Picking, from the thousands of possible features, those that tell the classes apart."""

from collections import Counter
from collections.abc import Iterable, Sequence

import lightgbm
import numpy as np

from wingtrace.behavior.bouts.features.recipes import Feature, Recipe
from wingtrace.behavior.bouts.features.signals import ORDERS, Column
from wingtrace.behavior.bouts.methods.interface import Lesson, Task
from wingtrace.behavior.bouts.methods.samples import sampled
from wingtrace.core.arrays import Ints, Singles

_ROWS = 12_000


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
