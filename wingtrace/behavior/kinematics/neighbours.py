"""Each animal's nearest neighbour."""

import numpy as np
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints, is_seen


def nearest_neighbours(frames: Ints, positions: Floats) -> tuple[Ints, Floats]:
    """The nearest other row of the same frame and its distance; -1 and NaN if there is none."""
    nearest, distances = np.full(len(frames), -1), np.full(len(frames), np.nan)
    rows = np.flatnonzero(is_seen(positions))
    if len(rows) < 2:
        return nearest, distances
    rows = rows[np.argsort(frames[rows], kind="stable")]
    # One tree serves all frames, when they are laid further apart than any two animals.
    beyond = float(np.ptp(positions[rows], axis=0).sum()) + 1
    points = np.column_stack([2 * beyond * frames[rows], positions[rows]])
    apart, found = KDTree(points, balanced_tree=False).query(points, 2, distance_upper_bound=beyond)
    # Of two animals at one place, either may be listed first.
    other = np.where(found[:, 0] == np.arange(len(rows)), found[:, 1], found[:, 0])
    has_one = np.isfinite(apart[:, 1])
    nearest[rows[has_one]], distances[rows[has_one]] = rows[other[has_one]], apart[has_one, 1]
    return nearest, distances
