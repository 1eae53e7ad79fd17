"""The `trees` method: gradient-boosted trees on the best features of four windows.

The trees are evaluated as in QuickScorer (Lucchese et al. 2015), several times faster than by
LightGBM. Each node that sends a row right clears the leaves of its left side from the row's bit
mask, and the first leaf that remains is the row's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.features.recipes import (
    BOUT_KINDS,
    NEARBY_KINDS,
    WEAK_KINDS,
    FeatureSet,
)
from wingtrace.behavior.bouts.methods.base import (
    Task,
    TrainingSequence,
    WindowScorer,
    best_columns,
    combine_margins,
    feature_gains,
    log_softmax,
    plain_features,
    sample_features,
    sample_rows,
    train_lightgbm,
)
from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.jit import kernel
from wingtrace.core.state import ModelState

MAX_LEAVES = 32  # the bits of a mask
_ALL_LEAVES = 0xFFFFFFFF
_BLOCK_ROWS = 512  # whose masks stay in the processor's cache
_DE_BRUIJN = 0x077CB531  # times a lone bit, its top five bits name that bit
Bits = NDArray[np.uint32]

_WINDOWS_IN_BOUTS = (0.2, 0.7, 2.5, 10)  # from a bout's edge to its surroundings
_COLUMNS, _FEATURES, _TRAINING_ROWS = 30, 300, 50_000  # limit the memory and the time


@kernel
def _clear_leaves(
    values: Singles, threshold: float, missing_right: bool, kept: int, masks: Bits
) -> None:
    if missing_right:
        for row in range(len(values)):
            masks[row] &= np.uint32(_ALL_LEAVES) if values[row] <= threshold else kept
    else:
        for row in range(len(values)):
            masks[row] &= kept if values[row] > threshold else np.uint32(_ALL_LEAVES)


@kernel
def _add_trees(columns: Singles, forest: tuple[Any, ...], sums: Singles) -> None:
    bounds, features, thresholds, missing_right, kept, leaves = forest
    masks = np.empty(_BLOCK_ROWS, np.uint32)
    for start in range(0, columns.shape[1], _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, columns.shape[1])
        for tree in range(len(leaves)):
            masks[:] = _ALL_LEAVES
            for node in range(bounds[tree], bounds[tree + 1]):
                values = columns[features[node]][start:stop]
                _clear_leaves(values, thresholds[node], missing_right[node], kept[node], masks)
            totals, leaf_values = sums[tree % len(sums)][start:stop], leaves[tree]
            for row in range(len(totals)):
                first = np.int64(masks[row]) & -np.int64(masks[row])
                totals[row] += leaf_values[np.uint64(((first * _DE_BRUIJN) & _ALL_LEAVES) >> 27)]


def _flatten(node: Mapping[str, Any], nodes: list[tuple[Any, ...]], leaves: list[float]) -> None:
    if "leaf_value" in node:
        leaves.append(node["leaf_value"])
        return
    first = len(leaves)
    _flatten(node["left_child"], nodes, leaves)
    # A feature that was never missing in training takes a missing value for 0.
    was_missing, threshold = node["missing_type"] == "NaN", node["threshold"]
    goes_right = not node["default_left"] if was_missing else threshold < 0
    kept = _ALL_LEAVES - ((1 << len(leaves)) - (1 << first))
    nodes.append((node["split_feature"], threshold, goes_right, kept))
    _flatten(node["right_child"], nodes, leaves)


def _round_down(thresholds: Floats) -> Singles:
    largest = float(np.finfo(np.float32).max)
    near = np.clip(thresholds, -largest / 2, largest / 2).astype(np.float32)
    return np.where(near > thresholds, np.nextafter(near, np.float32(-np.inf)), near)


class Forest(NamedTuple):
    """Trees as arrays, stored under these names. The trees take turns at the outputs."""

    bounds: Ints  # tree t has the nodes `bounds[t]` to `bounds[t + 1]`
    features: Ints
    thresholds: Singles
    missing_right: Mask
    kept: Bits
    leaves: Singles  # (trees, MOST_LEAVES), in de Bruijn's order

    @classmethod
    def from_lightgbm(cls, dump: Mapping[str, Any]) -> Self:
        nodes, bounds = list[tuple[Any, ...]](), [0]
        leaf_values = np.zeros((len(dump["tree_info"]), MAX_LEAVES), np.float32)
        places = (_DE_BRUIJN << np.arange(MAX_LEAVES) & _ALL_LEAVES) >> 27
        for values, tree in zip(leaf_values, dump["tree_info"], strict=True):
            leaves: list[float] = []
            _flatten(tree["tree_structure"], nodes, leaves)
            values[places[: len(leaves)]] = leaves
            bounds.append(len(nodes))
        features, thresholds, goes_right, kept = np.reshape(nodes, (-1, 4)).T
        return cls(
            np.array(bounds),
            features.astype(np.int64),
            _round_down(thresholds),
            goes_right.astype(bool),
            kept.astype(np.uint32),
            leaf_values,
        )

    def sums(self, matrix: Singles, outputs: int) -> Singles:
        """Add up the leaves of (rows, features) into (rows, outputs)."""
        if self.features.max(initial=0) >= matrix.shape[1]:
            raise ValueError("the trees use more features than there are")
        sums = np.zeros((outputs, len(matrix)), np.float32)
        _add_trees(np.ascontiguousarray(matrix.T), tuple(self), sums)
        return sums.T


@dataclass(eq=False)
class Trees(WindowScorer):
    forest: Forest
    gains: Floats

    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet:
        windows = task.choose_windows(*_WINDOWS_IN_BOUTS)
        plain = feature_gains(sequences, task, plain_features(sequences, windows))
        columns = best_columns(plain, _COLUMNS)
        offered = [
            *(feature for feature, _ in plain.most_common(_FEATURES)),
            *sample_features(columns, BOUT_KINDS, windows, 1200, task.seed),
            *sample_features(columns, NEARBY_KINDS, windows[:2], 360, task.seed),
            *sample_features(columns, WEAK_KINDS, windows, 300, task.seed),
        ]
        best = feature_gains(sequences, task, offered).most_common(_FEATURES)
        return FeatureSet.fit(
            (feature for feature, _ in best), [sequence.signals for sequence in sequences]
        )

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self:
        matrix, classes = sample_rows(sequences, task, feature_set, _TRAINING_ROWS)
        booster = train_lightgbm(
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
        return cls(
            feature_set,
            task.stride,
            task.classes,
            Forest.from_lightgbm(booster.dump_model()),
            gains,
        )

    def score_features(self, matrix: Singles) -> Singles:
        if self.classes == 2:
            return combine_margins(-self.forest.sums(matrix, 1))
        return log_softmax(self.forest.sums(matrix, self.classes))

    def importance(self) -> Floats:
        return self.gains

    def state(self) -> ModelState:
        trees = {f"forest.{name}": array for name, array in self.forest._asdict().items()}
        return self._state_with(**trees, gains=self.gains)

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        forest = Forest(**state.arrays_under("forest"))
        return cls(*cls._base_fields(state), forest, state.arrays["gains"])
