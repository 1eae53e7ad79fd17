"""Choosing among each camera's peaks those that agree in space and move smoothly in time.

Each pair of peaks from two cameras proposes a point, and the Viterbi algorithm finds the cheapest
path through those. Costs are negative log likelihoods.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import estimate_noise_px
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, norm
from wingtrace.core.jit import inlined, kernel
from wingtrace.core.landmarks import CANDIDATES, Peaks
from wingtrace.core.viterbi import viterbi

_KEPT = 5  # points in each frame; the time grows with the cube of this
_MIN_CONFIDENCE = 0.01  # a view that offers less counts as blind
_UNSEEN_COST = -float(np.log(_MIN_CONFIDENCE))
_GAP_COST = 2.0  # in place of an acceleration's, if one of three frames has no point
_TWIN_SHARE = 0.2  # of a mirror twin's confidence that counts for the landmark itself
_SAME_PEAK_SIGMAS = 8.0  # twins' peaks within so many deviations of the noise are one
_CONFIDENT = 0.5  # more likely right than wrong
_ATTEMPTS = 3  # to part twins, before the weaker goes without
_MIN_NOISE_PX = 0.5  # so that exact peaks are not held to impossible agreement
_BLOCK_FRAMES, _CHUNK_FRAMES = 256, 2048  # in memory at once: for Viterbi, and for proposals


def _triangulate_pairs(rig: Rig, pixels: Floats, usable: np.ndarray) -> tuple[Ints, Floats]:
    """Triangulate every usable pair of candidates. Return each one's frame and point."""
    frames, points = [], []
    for one, other in combinations(range(len(rig)), 2):
        frame, first, second = np.nonzero(usable[one, :, :, None] & usable[other, :, None, :])
        pair = np.stack([pixels[one, frame, first], pixels[other, frame, second]])
        frames.append(frame)
        points.append(triangulate_linear(rig.packed[[one, other]], pair).points)
    return np.concatenate(frames), np.concatenate(points)


def _propose_points(
    rig: Rig, pixels: Floats, confidence: Floats, noise_px: float
) -> tuple[Floats, Floats, Ints]:
    """Find each frame's cheapest points, from (cameras, frames, candidates, 2) pixels.

    Returns (frames, states, 3) points, their costs, and each camera's candidate or -1. The last
    state is that the landmark is not found.
    """
    frames, points = _triangulate_pairs(rig, pixels, confidence > _MIN_CONFIDENCE)
    misses = norm(rig.project(points)[:, :, None] - pixels[:, frames]) / noise_px
    # Heavy tails: a blurred wing tip is often several deviations off, and still the right peak.
    costs = 2.5 * np.log1p(misses**2 / 12) - np.log(np.maximum(confidence[:, frames], 1e-9))
    costs = np.nan_to_num(costs, nan=np.inf)
    least = costs.min(axis=2)
    picks = np.where(least < _UNSEEN_COST, costs.argmin(axis=2), -1).T
    total = np.minimum(least, _UNSEEN_COST).sum(axis=0)

    rows = np.flatnonzero((picks >= 0).sum(axis=1) >= 2)
    rows = rows[np.lexsort((total[rows], frames[rows]))]
    # With three cameras or more, several pairs lead to the same choice of peaks.
    distinct = np.unique(np.column_stack([frames[rows], picks[rows]]), axis=0, return_index=True)[1]
    rows = rows[np.sort(distinct)]
    ranks = np.arange(len(rows)) - np.searchsorted(frames[rows], frames[rows])
    rows, ranks = rows[ranks < _KEPT], ranks[ranks < _KEPT]
    table = np.full((pixels.shape[1], _KEPT + 1), -1)  # -1 takes the filler that is appended below
    table[frames[rows], ranks] = rows
    state_costs = np.append(total, np.inf)[table]
    state_costs[:, _KEPT] = len(rig) * _UNSEEN_COST
    no_point, no_picks = np.full(3, np.nan), np.full(len(rig), -1)
    return np.vstack([points, no_point])[table], state_costs, np.vstack([picks, no_picks])[table]


@inlined
def _acceleration_cost(before: Floats, now: Floats, after: Floats, usual: float) -> float:
    """Price an acceleration against the `usual` one. A wing tip is fast, but moves smoothly."""
    squared = 0.0
    for axis in range(3):
        squared += (before[axis] - 2 * now[axis] + after[axis]) ** 2
    return 3 * math.log1p(squared / (4 * usual**2)) if squared == squared else _GAP_COST


@kernel
def _score_accelerations(points: Floats, costs: Floats, usual: float, steps: Floats) -> None:
    """Fill in (frames - 2, now, after, before), where all three are possible."""
    for row, now, after, before in np.ndindex(steps.shape):
        if costs[row, before] + costs[row + 1, now] + costs[row + 2, after] < np.inf:
            a, b, c = points[row, before], points[row + 1, now], points[row + 2, after]
            steps[row, now, after, before] = -_acceleration_cost(a, b, c, usual)


def cheapest_path(points: Floats, costs: Floats, usual_acceleration: float) -> Ints:
    """Choose a state for each frame, from (frames, states, 3) points or NaN, and their costs."""
    frames, states = costs.shape
    if frames < 3:
        return np.asarray(costs.argmin(axis=1))

    # An acceleration spans three frames, so the decoder's state is a pair of consecutive states.
    def block(start: int) -> tuple[Floats, Floats]:
        rows = slice(start, start + _BLOCK_FRAMES + 2)
        steps = np.zeros((len(costs[rows]) - 2, states, states, states))
        _score_accelerations(points[rows], costs[rows], usual_acceleration, steps)
        return np.tile(-costs[rows][2:], states), steps.reshape(len(steps), -1, states)

    sources = np.arange(states) * states + np.arange(states**2)[:, None] // states
    first = -(costs[0, :, None] + costs[1]).ravel()
    pairs = viterbi(first, map(block, range(0, frames - 2, _BLOCK_FRAMES)), sources)
    return np.append(pairs[0] // states, pairs % states)


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen peaks. Arrays start with (cameras, frames, landmarks)."""

    pixels: Floats
    confidence: Floats
    picks: Ints  # the index of the candidate; -1 where a view is not used
    noise_px: float  # by which the cameras' first choices typically disagree

    @property
    def is_second_choice(self) -> Mask:
        return (self.picks > 0) & (self.picks < CANDIDATES)

    @property
    def is_swapped(self) -> Mask:
        """Where the peak is the one that the method gave to the landmark's twin."""
        return self.picks >= CANDIDATES


def measure_disagreement_px(rig: Rig, views: Sequence[Peaks], least_confidence: float) -> Floats:
    """Measure the (frames, landmarks) noise of first choices. NaN unless two are confident."""
    is_confident = np.array([view.confidence[..., :1] >= least_confidence for view in views])
    best = np.where(is_confident, [view.best for view in views], np.nan)
    found = triangulate_linear(rig.packed, best.reshape(len(rig), -1, 2).astype(np.float64))
    return estimate_noise_px(found).reshape(best.shape[1:3])


@dataclass(frozen=True, eq=False)
class _Candidates:
    """A landmark's candidates and then its twin's best, as (cameras, frames, candidates)."""

    pixels: Floats
    confidence: Floats
    weights: Floats


def _gather_candidates(views: Sequence[Peaks], landmark: int, twin: int) -> _Candidates:
    def gather(arrays: list[Floats]) -> Floats:
        return np.array([np.hstack([a[:, landmark], a[:, twin, :1]]) for a in arrays], np.float64)

    confidence = gather([view.confidence for view in views])
    shares = np.append(np.ones(CANDIDATES), _TWIN_SHARE * (twin != landmark))
    return _Candidates(gather([view.positions for view in views]), confidence, confidence * shares)


def _take_picks(values: Floats, picks: Ints) -> Floats:
    picked: Floats = values[*np.indices(picks.shape), picks]
    picked[picks < 0] = np.nan
    return picked


def _usual_acceleration(points: Floats, rig: Rig, noise_px: float) -> float:
    """Return an acceleration that most are below, and no less than noise alone would cause."""
    accelerations = norm(np.diff(points, 2, axis=0))
    if not np.isfinite(accelerations).any():
        return np.inf
    camera = rig.cameras[0]
    pixel_m = finite_median(norm(points - camera.position)) / camera.lens.focal_px[0]
    return max(float(np.nanquantile(accelerations, 0.7)), 3 * noise_px * abs(pixel_m))


def _choose_peaks(rig: Rig, side: _Candidates, noise_px: float) -> Ints:
    """Return the (cameras, frames) picks along the cheapest path."""
    chunks = (slice(at, at + _CHUNK_FRAMES) for at in range(0, side.pixels.shape[1], _CHUNK_FRAMES))
    parts = (_propose_points(rig, side.pixels[:, c], side.weights[:, c], noise_px) for c in chunks)
    points, costs, picks = map(np.concatenate, zip(*parts, strict=True))
    path = cheapest_path(points, costs, _usual_acceleration(points[:, 0], rig, noise_px))
    chosen: Ints = picks[np.arange(len(path)), path].T
    return chosen


def _choose_for_twins(rig: Rig, sides: Sequence[_Candidates], noise_px: float) -> list[Ints]:
    """Choose peaks for twins, so that a hidden wing tip does not settle on the other wing's."""
    picks = [_choose_peaks(rig, side, noise_px) for side in sides]
    same_px = _SAME_PEAK_SIGMAS * noise_px
    for attempts_left in range(_ATTEMPTS * (len(sides) - 1))[::-1]:
        pixels = [_take_picks(side.pixels, picks[i]) for i, side in enumerate(sides)]
        weights = [_take_picks(side.weights, picks[i]) for i, side in enumerate(sides)]
        is_shared = (norm(pixels[0] - pixels[1]) < same_px).sum(axis=0) >= 2
        weaker = np.argmin(np.nansum(weights, axis=1), axis=0)
        for index, side in enumerate(sides):
            yields = is_shared & (weaker == index) & (np.fmin.reduce(weights[index]) < _CONFIDENT)
            is_taken = norm(side.pixels - pixels[1 - index][:, :, None]) < same_px
            side.weights[is_taken & yields[:, None] & (side.weights < _CONFIDENT)] = 0
            if yields.any() and attempts_left:
                picks[index] = _choose_peaks(rig, side, noise_px)
            else:
                picks[index][:, yields] = -1
    return picks


def choose_consistent_peaks(rig: Rig, views: Sequence[Peaks], partners: Ints) -> Choice:
    """Choose peaks in views of the same frames. `partners` is each landmark's mirror twin."""
    noise_px = finite_median(measure_disagreement_px(rig, views, _CONFIDENT))
    if np.isnan(noise_px):
        noise_px = finite_median(measure_disagreement_px(rig, views, 0.0))
    assumed_px = float(np.fmax(noise_px, _MIN_NOISE_PX))
    shape = (len(views), *views[0].confidence.shape[:2])
    choice = Choice(np.empty((*shape, 2)), np.empty(shape), np.empty(shape, np.int64), noise_px)
    for group in sorted({tuple(sorted(set(pair))) for pair in enumerate(partners.tolist())}):
        sides = [_gather_candidates(views, landmark, partners[landmark]) for landmark in group]
        chosen = _choose_for_twins(rig, sides, assumed_px)
        for landmark, side, picks in zip(group, sides, chosen, strict=True):
            choice.picks[..., landmark] = picks
            choice.pixels[:, :, landmark] = _take_picks(side.pixels, picks)
            choice.confidence[..., landmark] = _take_picks(side.confidence, picks)
    return choice
