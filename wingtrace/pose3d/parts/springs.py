"""Learning the tree, the pose clusters and their springs from labels with gaps."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.pose3d.parts.clusters import clusters_of

_MOST_POSES = 30
_PRIOR_ROWS = 3  # how many rows the variance over all clusters counts for in each one
_LEAST_DEVIATION, _STRETCH = 0.7, 0.05  # in grid steps; and of a spring's length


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
