"""The points in space that the cameras' candidate peaks for one landmark could be."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, Ints, length_of

KEPT = 5
_LEAST_CONFIDENCE = 0.01  # a view that offers less is as good as blind
UNSEEN_COST = -float(np.log(_LEAST_CONFIDENCE))


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Each frame's cheapest few. Costs are negative log likelihoods; infinite for none."""

    points: Floats  # (frames, KEPT, 3)
    costs: Floats  # (frames, KEPT)
    picks: Ints  # (frames, KEPT, cameras): a candidate, or -1


def _pair_points(rig: Rig, pixels: Floats, usable: np.ndarray) -> tuple[Ints, Floats]:
    """Every usable candidate with every one of another camera: the frame, and the point."""
    frames, points = [], []
    for one, other in combinations(range(len(rig)), 2):
        frame, mine, theirs = np.nonzero(usable[one, :, :, None] & usable[other, :, None, :])
        pair = np.stack([pixels[one, frame, mine], pixels[other, frame, theirs]])
        frames.append(frame)
        points.append(triangulate_linear(rig.packed[[one, other]], pair).points)
    return np.concatenate(frames), np.concatenate(points)


def hypotheses(rig: Rig, pixels: Floats, confidence: Floats, noise_px: float) -> Hypotheses:
    """From (cameras, frames, candidates, 2) pixels and their confidence."""
    count = pixels.shape[1]
    frames, points = _pair_points(rig, pixels, confidence > _LEAST_CONFIDENCE)
    misses = length_of(rig.project(points)[:, :, None] - pixels[:, frames]) / noise_px
    # Heavy tails: a blurred wing tip is often several deviations off, and still the right peak.
    costs = 2.5 * np.log1p(misses**2 / 12) - np.log(np.maximum(confidence[:, frames], 1e-9))
    costs = np.nan_to_num(costs, nan=np.inf)
    least = costs.min(axis=2)
    picks = np.where(least < UNSEEN_COST, costs.argmin(axis=2), -1).T
    total = np.minimum(least, UNSEEN_COST).sum(axis=0)

    rows = np.flatnonzero((picks >= 0).sum(axis=1) >= 2)
    rows = rows[np.lexsort((total[rows], frames[rows]))]
    # With three cameras or more, several pairs lead to the same choice of peaks.
    distinct = np.unique(np.column_stack([frames[rows], picks[rows]]), axis=0, return_index=True)[1]
    rows = rows[np.sort(distinct)]
    ranks = np.arange(len(rows)) - np.searchsorted(frames[rows], frames[rows])
    rows, ranks = rows[ranks < KEPT], ranks[ranks < KEPT]
    found = Hypotheses(
        np.full((count, KEPT, 3), np.nan),
        np.full((count, KEPT), np.inf),
        np.full((count, KEPT, len(rig)), -1),
    )
    slots = (frames[rows], ranks)
    found.points[slots], found.costs[slots], found.picks[slots] = (
        points[rows],
        total[rows],
        picks[rows],
    )
    return found
