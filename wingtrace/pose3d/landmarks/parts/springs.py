"""Learning the tree, the pose clusters and their springs from labels with gaps.

Clustering by affinity propagation.

Exact inference in a tree of springs (Felzenszwalb and Huttenlocher 2005).
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from sklearn.cluster import affinity_propagation
from sklearn.exceptions import ConvergenceWarning

from wingtrace.core.arrays import Floats, Ints, Singles, is_seen, spread_evenly
from wingtrace.core.jit import kernel
from wingtrace.pose3d.landmarks.parts.grids import highest_node

_MOST_ITEMS = 400  # its time grows with their square; the others join the nearest exemplar

_MOST_POSES = 30
_PRIOR_ROWS = 3  # how many rows the variance over all clusters counts for in each one
_LEAST_DEVIATION, _STRETCH = 0.7, 0.05  # in grid steps; and of a spring's length


def clusters_of(similarity: Floats, most: int) -> list[Ints]:
    """The members of each of at most `most` clusters, from an (n, n) similarity."""
    sample = spread_evenly(np.arange(len(similarity)), _MOST_ITEMS)
    exemplars = sample[_exemplars(similarity[np.ix_(sample, sample)], most)]
    nearest = similarity[:, exemplars].argmax(axis=1)
    return [np.flatnonzero(nearest == cluster) for cluster in np.unique(nearest)]


def _exemplars(similarity: Floats, most: int) -> Ints:
    between = similarity[~np.eye(len(similarity), dtype=bool)]
    if len(similarity) < 3 or np.ptp(between) < 1e-9:
        return np.zeros(1, np.int64)
    preference = float(np.median(between))
    for damping in (0.7, 0.9, 0.95):
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                exemplars, _ = affinity_propagation(
                    similarity, preference=preference, damping=damping, random_state=0
                )
            except ConvergenceWarning:
                continue
        if len(exemplars) <= most:
            return np.asarray(exemplars, np.int64)
        return _covering(similarity, np.asarray(exemplars), most)
    return _covering(similarity, np.arange(len(similarity)), min(most, int(len(similarity) ** 0.5)))


def _covering(similarity: Floats, candidates: Ints, count: int) -> Ints:
    """Greedily, the candidates that raise the summed similarity to the nearest one most."""
    covered, chosen = np.full(len(similarity), similarity.min()), []
    for _ in range(count):
        gains = np.maximum(similarity[:, candidates], covered[:, None]).sum(axis=0)
        chosen.append(candidates[gains.argmax()])
        covered = np.maximum(covered, similarity[:, chosen[-1]])
    return np.unique(chosen)


def _mean(values: Floats, otherwise: Floats) -> Floats:
    """Over the first axis, without the NaN."""
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), otherwise)


def tree_of(poses: Floats) -> Ints:
    """The (parent, child) edges that join the landmarks whose offsets vary least."""
    offsets = poses[:, :, None] - poses[:, None]
    means, counts = _mean(offsets, np.zeros(1)), is_seen(offsets).sum(axis=0)
    scatter = np.nansum((offsets - means) ** 2, axis=(0, 3))
    # A pair that is seldom labelled together only seems steady.
    doubt = scatter.sum() / counts.sum()
    costs = (scatter + doubt) / np.maximum(counts - 1, 1e-3) + _STRETCH**2 * (means**2).sum(axis=-1)
    order, parents = breadth_first_order(minimum_spanning_tree(np.triu(costs + 1, 1)), 0, False)
    return np.column_stack([parents[order[1:]], order[1:]]).astype(np.int64)


def pose_clusters(poses: Floats) -> list[Ints]:
    """Rows with similar poses, which are given about their centres; and last, all rows."""
    filled = np.where(np.isfinite(poses), poses, np.nanmean(poses, axis=0)).reshape(len(poses), -1)
    squares = (filled**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * filled @ filled.T, 0))
    clusters = clusters_of(np.exp(-distances / (np.median(distances) + 1e-6)), _MOST_POSES)
    return [*clusters, np.arange(len(poses))] if len(clusters) > 1 else clusters


def springs_of(poses: Floats, edges: Ints, clusters: list[Ints]) -> tuple[Floats, Floats]:
    """The mean and the variance of each edge's offset: (clusters, edges, 2)."""
    offsets = poses[:, edges[:, 1]] - poses[:, edges[:, 0]]
    shape = np.nanmean(poses, axis=0)
    overall = _mean(offsets, shape[edges[:, 1]] - shape[edges[:, 0]])
    means = np.array([_mean(offsets[rows], overall) for rows in clusters])
    counts = np.array([np.isfinite(offsets[rows]).sum(axis=0) for rows in clusters])
    scatter = np.array(
        [np.nansum((offsets[r] - m) ** 2, axis=0) for r, m in zip(clusters, means, strict=True)]
    )
    freedom, narrow = np.maximum(counts - 1, 0), slice(max(len(clusters) - 1, 1))
    pooled = scatter[narrow].sum(axis=0) / np.maximum(freedom[narrow].sum(axis=0), 1)
    variances = (scatter + _PRIOR_ROWS * pooled) / (freedom + _PRIOR_ROWS)
    variances *= 1 + 1 / np.maximum(counts, 1)  # the mean is an estimate too
    lengths = (means**2).sum(axis=-1, keepdims=True)
    return means, variances + _LEAST_DEVIATION**2 + _STRETCH**2 * lengths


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
