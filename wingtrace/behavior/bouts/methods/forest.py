"""LightGBM's trees as arrays, evaluated for many rows at once, which is several times faster.

Each node that sends a row right strikes the leaves of its left side off the row's bit mask. The
first leaf that remains is the row's (Lucchese et al. 2015), so no step depends on the one before.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.jit import kernel

MOST_LEAVES = 32
_BLOCK, _ALL = 512, 0xFFFFFFFF
_DE_BRUIJN = 0x077CB531  # times a lone bit, its top five bits name that bit
Bits = NDArray[np.uint32]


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
