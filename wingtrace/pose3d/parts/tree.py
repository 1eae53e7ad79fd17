"""Exact inference in a tree of springs (Felzenszwalb and Huttenlocher 2005)."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import kernel
from wingtrace.pose3d.parts.grids import highest_node


@kernel
def _transform_rows(scores: Singles, offset: float, stiffness: float, turned: Singles) -> None:
    """The upper envelope of each row's parabolas, written as a column of `turned`."""
    count = scores.shape[1]
    tops, starts, heights = np.empty(count, np.int64), np.empty(count + 1), np.empty(count)
    for row in range(scores.shape[0]):
        for node in range(count):
            heights[node] = node * node - scores[row, node] / stiffness
        last, tops[0], starts[0] = 0, 0, -np.inf
        for node in range(1, count):
            while heights[node] - heights[tops[last]] <= 2 * (node - tops[last]) * starts[last]:
                last -= 1
            starts[last + 1] = (heights[node] - heights[tops[last]]) / (2 * (node - tops[last]))
            last += 1
            tops[last] = node
        starts[last + 1], last = np.inf, 0
        for node in range(count):
            while starts[last + 1] < node + offset:
                last += 1
            stretch = tops[last] - node - offset
            turned[node, row] = scores[row, tops[last]] - stiffness * stretch * stretch


def distance_transform(scores: Singles, offset: Floats, stiffness: Floats) -> Singles:
    """At each node p, the most of `scores[q] - stiffness . (q - p - offset)**2` over nodes q.

    The scores are finite; `offset` and `stiffness` are x and y.
    """
    turned, result = np.empty(scores.shape[::-1], np.float32), np.empty(scores.shape, np.float32)
    _transform_rows(np.ascontiguousarray(scores), offset[0], stiffness[0], turned)
    _transform_rows(turned, offset[1], stiffness[1], result)
    return result


@dataclass(frozen=True, eq=False)
class Structure:
    """One pictorial structure, in grid steps."""

    edges: Ints  # (edges, 2): parent and child, parents first; landmark 0 is the root
    offsets: Floats  # (edges, 2): from the parent to the child, at rest
    stiffness: Floats  # (edges, 2)

    def solved(self, evidence: Singles) -> "Solution":
        """For (landmarks, rows, columns) appearance terms."""
        subtrees, messages = evidence.copy(), np.empty_like(evidence)
        for edge in reversed(range(len(self.edges))):
            parent, child = self.edges[edge]
            messages[child] = distance_transform(
                subtrees[child], self.offsets[edge], self.stiffness[edge]
            )
            subtrees[parent] += messages[child]
        return Solution(self, subtrees, messages, float(subtrees[0].max()))


@dataclass(frozen=True, eq=False)
class Solution:
    structure: Structure
    subtrees: Singles  # the best score of each landmark's subtree, with the landmark at each node
    messages: Singles  # the same, with its parent at each node
    score: float

    def nodes(self) -> Ints:
        """The best configuration: (landmarks, 2)."""
        tree, (count, rows, columns) = self.structure, self.subtrees.shape
        nodes = np.tile(highest_node(self.subtrees[0]), (count, 1))
        for edge, (parent, child) in enumerate(tree.edges):
            (x, y), (across, down) = nodes[parent] + tree.offsets[edge], tree.stiffness[edge]
            strain = across * (np.arange(columns) - x) ** 2
            strain = strain + down * (np.arange(rows)[:, None] - y) ** 2
            nodes[child] = highest_node(self.subtrees[child] - strain)
        return nodes

    def max_marginals(self) -> Singles:
        """The best score of all configurations that have a landmark at a node."""
        tree, marginals = self.structure, self.subtrees.copy()
        for edge, (parent, child) in enumerate(tree.edges):
            rest = marginals[parent] - self.messages[child]
            marginals[child] += distance_transform(rest, -tree.offsets[edge], tree.stiffness[edge])
        return marginals
