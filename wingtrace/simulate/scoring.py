"""How well tracks agree with the truth."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from wingtrace.core.arrays import Ints, finite_median
from wingtrace.core.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Score:
    """IDF1 (Ristani and others, 2016) pairs each track with one animal for the whole recording,
    and is the F1 of the rows in which those are close. `rows` and `true_rows` are those rows."""

    idf1: float
    median_error: float
    rows: Ints
    true_rows: Ints


def score(found: Tracks, truth: Tracks, reach: float) -> Score:
    """For tracks of one keypoint. Rows count as close within `reach`."""
    trees = [KDTree(np.column_stack([t.positions, 2 * reach * t.frames])) for t in (found, truth)]
    close = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    ours, theirs = (
        np.unique(tracks.table["track"].to_numpy()[close[side]], return_inverse=True)[1]
        for tracks, side in ((found, "i"), (truth, "j"))
    )
    shared = np.zeros((ours.max(initial=0) + 1, theirs.max(initial=0) + 1))
    np.add.at(shared, (ours, theirs), 1)
    is_paired = np.zeros(shared.shape, dtype=bool)
    is_paired[linear_sum_assignment(shared, maximize=True)] = True
    right = close[is_paired[ours, theirs]]
    idf1 = 2 * len(right) / max(len(found) + len(truth), 1)
    return Score(idf1, finite_median(right["v"]), right["i"], right["j"])
