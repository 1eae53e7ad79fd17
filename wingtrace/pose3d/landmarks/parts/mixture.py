"""A mixture of pictorial structures: trees of springs that share their appearance detectors.

Poses and appearances are clustered by affinity propagation. Inference in a tree is exact, by the
generalised distance transform (Felzenszwalb and Huttenlocher 2005).
"""

import warnings
from dataclasses import dataclass
from heapq import nlargest
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from sklearn.cluster import affinity_propagation
from sklearn.exceptions import ConvergenceWarning

from wingtrace.core.arrays import Floats, Ints, Mask, Singles, is_seen, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.pose3d.landmarks.parts.alignment import Examples
from wingtrace.pose3d.landmarks.parts.features import (
    LENGTH,
    Whitening,
    describe_with_jitter,
    highest_node,
    list_nodes,
    score_windows,
)

_MAX_CLUSTERED = 400  # time grows with their square; the rest join the nearest exemplar
_MAX_POSES, _MAX_APPEARANCES = 30, 30  # clusters; each adds to a search's time
_PRIOR_ROWS = 3  # how many rows the variance over all clusters counts for in each one
_GENERAL_ROWS = 2  # how many rows the mean of all patches counts for in each appearance cluster
# A spring's least deviation, so that it reaches new poses: in grid steps, and of its length.
_MIN_DEVIATION, _STRETCH = 0.7, 0.05
_EVIDENCE_WEIGHT = 1.5  # of a deviation of detector score, against the springs' log density
_RIVALS = 3  # components whose max-marginals offer candidates


def cluster_by_affinity(similarity: Floats, most: int) -> list[Ints]:
    """Cluster by an (n, n) similarity. Return the members of each of at most `most` clusters."""
    sample = sample_evenly(np.arange(len(similarity)), _MAX_CLUSTERED)
    exemplars = sample[_find_exemplars(similarity[np.ix_(sample, sample)], most)]
    nearest = similarity[:, exemplars].argmax(axis=1)
    return [np.flatnonzero(nearest == cluster) for cluster in np.unique(nearest)]


def _find_exemplars(similarity: Floats, most: int) -> Ints:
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
        return _pick_greedily(similarity, np.asarray(exemplars), most)
    return _pick_greedily(
        similarity, np.arange(len(similarity)), min(most, int(len(similarity) ** 0.5))
    )


def _pick_greedily(similarity: Floats, candidates: Ints, count: int) -> Ints:
    """Greedily pick the candidates that most raise the summed similarity to the nearest one."""
    covered, chosen = np.full(len(similarity), similarity.min()), []
    for _ in range(count):
        gains = np.maximum(similarity[:, candidates], covered[:, None]).sum(axis=0)
        chosen.append(candidates[gains.argmax()])
        covered = np.maximum(covered, similarity[:, chosen[-1]])
    return np.unique(chosen)


def _nanmean(values: Floats, otherwise: Floats) -> Floats:
    """Average over the first axis, ignoring NaN."""
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), otherwise)


def learn_tree(poses: Floats) -> Ints:
    """Find the (parent, child) edges that join the landmarks whose offsets vary least."""
    offsets = poses[:, :, None] - poses[:, None]
    means, counts = _nanmean(offsets, np.zeros(1)), is_seen(offsets).sum(axis=0)
    scatter = np.nansum((offsets - means) ** 2, axis=(0, 3))
    # A pair that is seldom labelled together only seems steady.
    prior = scatter.sum() / counts.sum()
    costs = (scatter + prior) / np.maximum(counts - 1, 1e-3) + _STRETCH**2 * (means**2).sum(axis=-1)
    order, parents = breadth_first_order(minimum_spanning_tree(np.triu(costs + 1, 1)), 0, False)
    return np.column_stack([parents[order[1:]], order[1:]]).astype(np.int64)


def cluster_poses(poses: Floats) -> list[Ints]:
    """Cluster centred poses. The last of several clusters holds all rows."""
    filled = np.where(np.isfinite(poses), poses, np.nanmean(poses, axis=0)).reshape(len(poses), -1)
    squares = (filled**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * filled @ filled.T, 0))
    clusters = cluster_by_affinity(np.exp(-distances / (np.median(distances) + 1e-6)), _MAX_POSES)
    return [*clusters, np.arange(len(poses))] if len(clusters) > 1 else clusters


def learn_springs(poses: Floats, edges: Ints, clusters: list[Ints]) -> tuple[Floats, Floats]:
    """Estimate the (clusters, edges, 2) mean and variance of each edge's offset."""
    offsets = poses[:, edges[:, 1]] - poses[:, edges[:, 0]]
    shape = np.nanmean(poses, axis=0)
    overall = _nanmean(offsets, shape[edges[:, 1]] - shape[edges[:, 0]])
    means = np.array([_nanmean(offsets[rows], overall) for rows in clusters])
    counts = np.array([np.isfinite(offsets[rows]).sum(axis=0) for rows in clusters])
    residuals = (offsets[rows] - mean for rows, mean in zip(clusters, means, strict=True))
    scatter = np.array([np.nansum(residual**2, axis=0) for residual in residuals])
    freedom, narrow = np.maximum(counts - 1, 0), slice(max(len(clusters) - 1, 1))
    pooled = scatter[narrow].sum(axis=0) / np.maximum(freedom[narrow].sum(axis=0), 1)
    variances = (scatter + _PRIOR_ROWS * pooled) / (freedom + _PRIOR_ROWS)
    variances *= 1 + 1 / np.maximum(counts, 1)  # the mean is an estimate too
    lengths = (means**2).sum(axis=-1, keepdims=True)
    return means, variances + _MIN_DEVIATION**2 + _STRETCH**2 * lengths


@kernel
def _transform_rows(scores: Singles, offset: float, stiffness: float, turned: Singles) -> None:
    """Write the upper envelope of each row's parabolas as a column of `turned`."""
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


class SolvedTree:
    """One pictorial structure, solved for (landmarks, rows, columns) appearance terms.

    `edges` are (parent, child), parents first, and landmark 0 is the root. The springs' `offsets`
    and `stiffness` are (edges, 2), in grid steps.
    """

    def __init__(self, edges: Ints, offsets: Floats, stiffness: Floats, evidence: Singles) -> None:
        self.evidence = evidence
        self._springs = list(zip(edges, offsets, stiffness, strict=True))
        # The best score of each landmark's subtree, with itself at each node; and with its parent.
        self._subtrees, self._messages = evidence.copy(), np.empty_like(evidence)
        for (parent, child), offset, stiff in reversed(self._springs):
            self._messages[child] = distance_transform(self._subtrees[child], offset, stiff)
            self._subtrees[parent] += self._messages[child]
        self.score = float(self._subtrees[0].max())

    def nodes(self) -> Ints:
        """Return the best configuration, as (landmarks, 2)."""
        count, rows, columns = self._subtrees.shape
        nodes = np.tile(highest_node(self._subtrees[0]), (count, 1))
        for (parent, child), offset, (across, down) in self._springs:
            x, y = nodes[parent] + offset
            strain = across * (np.arange(columns) - x) ** 2
            strain = strain + down * (np.arange(rows)[:, None] - y) ** 2
            nodes[child] = highest_node(self._subtrees[child] - strain)
        return nodes

    def max_marginals(self) -> Singles:
        """Return the best score of all configurations that have each landmark at each node."""
        marginals = self._subtrees.copy()
        for (parent, child), offset, stiff in self._springs:
            rest = marginals[parent] - self._messages[child]
            marginals[child] += distance_transform(rest, -offset, stiff)
        return marginals


class Explanation(NamedTuple):
    """How one component explains a view. Unlike the tree's, this score compares components."""

    score: float
    tree: SolvedTree


def landmark_windows(examples: Examples) -> Singles:
    """Compute the (rows, landmarks, LENGTH) features; zero where there is no label."""
    rows, landmarks = np.nonzero(is_seen(examples.points))
    features = np.zeros((*examples.points.shape[:2], LENGTH), np.float32)
    greys = [examples.greys[row] for row in rows.tolist()]
    centres = examples.points[rows, landmarks]
    copies = 5 if len(rows) < 5000 else 1  # many labels are varied enough without jitter
    features[rows, landmarks] = describe_with_jitter(greys, centres, examples.contrast, copies)
    return features


@dataclass(frozen=True, eq=False)
class Mixture:
    edges: Ints
    offsets: Floats  # (components, edges, 2), in grid steps
    variances: Floats
    detectors: Singles  # one for each appearance cluster
    owners: Ints  # the landmark of each detector
    shared: Mask  # (components, detectors)

    @classmethod
    def fit(
        cls, poses: Floats, clusters: list[Ints], features: Singles, whitening: Whitening
    ) -> Self:
        """Fit to poses in grid steps, the rows of each pose cluster, and `landmark_windows`."""
        means, owners, shared = [], [], []
        for landmark in range(poses.shape[1]):
            rows = np.flatnonzero(is_seen(poses[:, landmark]))
            windows = features[rows, landmark]
            white = whitening.whiten(windows).astype(np.float64)
            white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-6
            appearances = cluster_by_affinity(white @ white.T, _MAX_APPEARANCES)
            if len(appearances) > 1:
                appearances.append(np.arange(len(rows)))
            for group in appearances:
                trust = len(group) / (len(group) + _GENERAL_ROWS)
                means.append(
                    trust * windows[group].mean(axis=0) + (1 - trust) * windows.mean(axis=0)
                )
                owners.append(landmark)
                is_general = len(group) == len(rows)
                shared.append([is_general or np.isin(rows[group], c).any() for c in clusters])
        edges = learn_tree(poses)
        detectors = whitening.detectors(np.array(means))
        springs = learn_springs(poses, edges, clusters)
        return cls(edges, *springs, detectors, np.array(owners), np.array(shared).T)

    def responses(self, windows: Singles) -> Singles:
        """Compute the (detectors, rows, columns) scores."""
        scores = score_windows(windows, list_nodes(windows), self.detectors)
        return scores.reshape(-1, *windows.shape[:2])

    def blank_score(self, landmark: int) -> float:
        """Score a featureless window. It is high for a tip that is mostly surrounded by sky."""
        return max(float(self.detectors[self.owners == landmark, -1].max()), 0.0)

    def explain(self, responses: Singles, votes: Singles) -> list[Explanation]:
        """Solve every component, and return the best few, best first."""
        found = (self._explain_with(c, responses, votes) for c in range(len(self.offsets)))
        return nlargest(_RIVALS, found, key=lambda explanation: explanation.score)

    def _explain_with(self, component: int, responses: Singles, votes: Singles) -> Explanation:
        evidence = votes.copy()
        for landmark, terms in enumerate(evidence):
            terms += responses[self.shared[component] & (self.owners == landmark)].max(axis=0)
        variances = self.variances[component]
        stiffness = 0.5 / (_EVIDENCE_WEIGHT * variances)
        tree = SolvedTree(self.edges, self.offsets[component], stiffness, evidence)
        normaliser = 0.5 * float(np.log(variances).sum()) / _EVIDENCE_WEIGHT
        return Explanation(tree.score - normaliser, tree)
