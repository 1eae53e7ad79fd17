"""The training frames that fit in memory, and their features."""

from collections.abc import Sequence

import numpy as np

from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.methods.interface import Lesson, Task
from wingtrace.core.arrays import Ints, Singles, spread_evenly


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
