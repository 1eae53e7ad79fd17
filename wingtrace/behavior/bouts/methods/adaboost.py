"""The `adaboost` method: trees of depth 2 on weak features, each grown on new sampled frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.features.recipes import WEAK_KINDS, Recipe
from wingtrace.behavior.bouts.methods import screening
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, detected_classes, from_margins
from wingtrace.behavior.bouts.methods.screening import WindowScorer, sampled
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, spread_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.state import State

_TREES, _SAMPLE = 250, 1000  # the paper's T and S
_COLUMNS, _POOL, _ROWS, _BINS = 19, 800, 24_000, 16
Bins = NDArray[np.uint8]


@kernel
def _count(bins: Bins, rows: Ints, is_positive: Mask, counts: Ints) -> None:
    for row in rows:
        side = counts[int(is_positive[row])]
        for feature in range(bins.shape[1]):
            side[feature, bins[row, feature]] += 1


def _best_split(bins: Bins, rows: Ints, is_positive: Mask) -> tuple[int, int]:
    """The feature, and the last bin of the lower side, that leave the least Gini impurity."""
    counts = np.zeros((2, bins.shape[1], _BINS), np.int32)
    _count(bins, rows, is_positive, counts)  # type: ignore[arg-type]
    lower = counts.cumsum(axis=2, dtype=np.float32)
    sides = lower[..., :-1], lower[..., -1:] - lower[..., :-1]
    impurity = sum(side[0] * side[1] / (side[0] + side[1] + 1e-6) for side in sides)
    feature, last = divmod(int(np.argmin(impurity)), _BINS - 1)
    return feature, last


def _leaves(matrix: Singles, features: Ints, thresholds: Singles) -> Ints:
    """Of a tree whose nodes are its root, then the lower and the upper child. Missing is low."""
    root, lower, upper = (matrix[:, f] > t for f, t in zip(features, thresholds, strict=True))
    leaves: Ints = np.where(root, 2 + upper, lower)
    return leaves


def _boosted(
    matrix: Singles, bins: Bins, edges: Singles, is_positive: Mask, rng: np.random.Generator
) -> tuple[Ints, Singles, Floats]:
    """Each tree's three features and thresholds, and the vote of its four leaves."""
    features, thresholds = np.zeros((_TREES, 3), np.int64), np.zeros((_TREES, 3), np.float32)
    votes, signs = np.zeros((_TREES, 4)), np.where(is_positive, 1.0, -1.0)
    weights = np.full(len(matrix), 1 / len(matrix))
    for tree in range(_TREES):
        rows = np.searchsorted(np.cumsum(weights)[:-1], np.sort(rng.random(_SAMPLE)))
        root = _best_split(bins, rows, is_positive)
        is_upper = bins[rows, root[0]] > root[1]
        nodes = [
            root,
            *(_best_split(bins, rows[side], is_positive) for side in (~is_upper, is_upper)),
        ]
        features[tree], thresholds[tree] = [f for f, _ in nodes], [edges[b, f] for f, b in nodes]
        leaves = _leaves(matrix, features[tree], thresholds[tree])
        says = np.where(np.bincount(leaves, weights * signs, 4) > 0, 1.0, -1.0)
        error = np.clip(weights[says[leaves] != signs].sum(), 1e-4, 0.5)
        votes[tree] = says * np.log((1 - error) / error) / 2
        weights *= np.exp(-signs * votes[tree, leaves])
        weights /= weights.sum()
    return features, thresholds, votes


@dataclass(eq=False)
class AdaBoost(WindowScorer):
    """Arrays start with (detectors, trees)."""

    features: Ints
    thresholds: Singles
    votes: Floats

    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe:
        columns = screening.telling_columns(lessons, task, _COLUMNS)
        pool = screening.some_of(columns, WEAK_KINDS, task.windows_or(1, 8), _POOL, task.seed)
        return Recipe(pool, {})

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self:
        matrix, classes = sampled(lessons, task, recipe, _ROWS)
        sample = np.nan_to_num(matrix[spread_evenly(np.arange(len(matrix)), 1000)], nan=-np.inf)
        edges = np.quantile(sample, np.arange(1, _BINS) / _BINS, axis=0, method="lower")
        bins = np.zeros(matrix.shape, np.uint8, order="F")
        for edge in edges:
            bins += matrix > edge
        bins, rng = np.ascontiguousarray(bins), np.random.default_rng(task.seed)
        each = [
            _boosted(matrix, bins, edges, classes == kind, rng) for kind in detected_classes(task)
        ]
        features, thresholds, votes = map(np.array, zip(*each, strict=True))
        return cls(recipe, task.stride, task.classes, features, thresholds, votes)

    def judged(self, matrix: Singles) -> Singles:
        margins = np.zeros((len(matrix), len(self.votes)))
        for detector, tree in np.ndindex(*self.votes.shape[:2]):
            leaves = _leaves(matrix, self.features[detector, tree], self.thresholds[detector, tree])
            margins[:, detector] += self.votes[detector, tree, leaves]
        return from_margins(2 * margins)

    def importance(self) -> Floats:
        sizes = np.repeat(np.abs(self.votes[..., 0]).ravel(), 3)
        return np.bincount(self.features.ravel(), sizes, len(self.recipe.features)).astype(
            np.float64
        )

    def state(self) -> State:
        return State(
            self.layout(),
            {"features": self.features, "thresholds": self.thresholds, "votes": self.votes},
        )

    @classmethod
    def restored(cls, state: State) -> Self:
        own, arrays = state.settings, state.arrays
        return cls(
            Recipe.restored(own["recipe"]),
            own["stride"],
            own["classes"],
            arrays["features"],
            arrays["thresholds"],
            arrays["votes"],
        )
