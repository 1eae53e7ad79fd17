"""The `trees` method: gradient-boosted trees on the best bout and weak features of four windows.

LightGBM's trees as arrays, evaluated for many rows at once, which is several times faster.

Each node that sends a row right strikes the leaves of its left side off the row's bit mask. The
first leaf that remains is the row's (Lucchese et al. 2015), so no step depends on the one before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.features.recipes import BOUT_KINDS, NEARBY_KINDS, WEAK_KINDS, Recipe
from wingtrace.behavior.bouts.methods import screening
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, from_margins, normalised
from wingtrace.behavior.bouts.methods.screening import WindowScorer, sampled
from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.jit import kernel
from wingtrace.core.state import State

MOST_LEAVES = 32
_BLOCK, _ALL = 512, 0xFFFFFFFF
_DE_BRUIJN = 0x077CB531  # times a lone bit, its top five bits name that bit
Bits = NDArray[np.uint32]

_WINDOWS_IN_BOUTS = (0.2, 0.7, 2.5, 10)
_COLUMNS, _FEATURES, _ROWS = 30, 300, 50_000


@kernel
def _strike(values: Singles, threshold: float, missing_right: bool, kept: int, masks: Bits) -> None:
    if missing_right:
        for row in range(len(values)):
            masks[row] &= np.uint32(_ALL) if values[row] <= threshold else kept
    else:
        for row in range(len(values)):
            masks[row] &= kept if values[row] > threshold else np.uint32(_ALL)


@kernel
def _add_trees(
    columns: Singles,
    bounds: Ints,
    features: Ints,
    thresholds: Singles,
    missing_right: Mask,
    kept: Bits,
    leaves: Singles,
    sums: Singles,
) -> None:
    masks = np.empty(_BLOCK, np.uint32)
    for start in range(0, columns.shape[1], _BLOCK):
        stop = min(start + _BLOCK, columns.shape[1])
        for tree in range(len(leaves)):
            masks[:] = _ALL
            for node in range(bounds[tree], bounds[tree + 1]):
                values = columns[features[node]][start:stop]
                _strike(values, thresholds[node], missing_right[node], kept[node], masks)
            own, worth = sums[tree % len(sums)][start:stop], leaves[tree]
            for row in range(len(own)):
                first = np.int64(masks[row]) & -np.int64(masks[row])
                own[row] += worth[np.uint64(((first * _DE_BRUIJN) & _ALL) >> 27)]


def _flatten(node: Mapping[str, Any], nodes: list[tuple[Any, ...]], leaves: list[float]) -> None:
    if "leaf_value" in node:
        leaves.append(node["leaf_value"])
        return
    first = len(leaves)
    _flatten(node["left_child"], nodes, leaves)
    # A feature that was never missing in training takes a missing value for 0.
    was_missing, threshold = node["missing_type"] == "NaN", node["threshold"]
    goes_right = not node["default_left"] if was_missing else threshold < 0
    kept = _ALL - ((1 << len(leaves)) - (1 << first))
    nodes.append((node["split_feature"], threshold, goes_right, kept))
    _flatten(node["right_child"], nodes, leaves)


def _rounded_down(thresholds: Floats) -> Singles:
    largest = float(np.finfo(np.float32).max)
    near = np.clip(thresholds, -largest / 2, largest / 2).astype(np.float32)
    return np.where(near > thresholds, np.nextafter(near, np.float32(-np.inf)), near)


@dataclass(frozen=True, eq=False)
class Forest:
    """Tree t has the nodes `bounds[t]` to `bounds[t + 1]`. The trees take turns at the outputs."""

    bounds: Ints
    features: Ints
    thresholds: Singles
    missing_right: Mask
    kept: Bits
    leaves: Singles  # (trees, MOST_LEAVES), in de Bruijn's order

    @classmethod
    def of(cls, dump: Mapping[str, Any]) -> "Forest":
        """From `Booster.dump_model()`."""
        nodes, bounds = list[tuple[Any, ...]](), [0]
        worth = np.zeros((len(dump["tree_info"]), MOST_LEAVES), np.float32)
        places = (_DE_BRUIJN << np.arange(MOST_LEAVES) & _ALL) >> 27
        for own, tree in zip(worth, dump["tree_info"], strict=True):
            leaves: list[float] = []
            _flatten(tree["tree_structure"], nodes, leaves)
            own[places[: len(leaves)]] = leaves
            bounds.append(len(nodes))
        features, thresholds, goes_right, kept = np.reshape(nodes, (-1, 4)).T
        return cls(
            np.array(bounds),
            features.astype(np.int64),
            _rounded_down(thresholds),
            goes_right.astype(bool),
            kept.astype(np.uint32),
            worth,
        )

    def sums(self, matrix: Singles, outputs: int) -> Singles:
        """(rows, outputs)"""
        if self.features.max(initial=0) >= matrix.shape[1]:
            raise ValueError("the trees use more features than there are")
        sums = np.zeros((outputs, len(matrix)), np.float32)
        nodes = self.features, self.thresholds, self.missing_right, self.kept
        _add_trees(np.ascontiguousarray(matrix.T), self.bounds, *nodes, self.leaves, sums)
        return sums.T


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
