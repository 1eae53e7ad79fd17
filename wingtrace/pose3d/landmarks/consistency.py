"""Choosing among each camera's peaks those that agree in space and move smoothly in time.

The points in space that the cameras' candidate peaks for one landmark could be.

The cheapest path through each frame's possible points, by the Viterbi algorithm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import noise_of
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, length_of
from wingtrace.core.jit import inlined, kernel
from wingtrace.core.landmarks import CANDIDATES, Peaks
from wingtrace.core.viterbi import viterbi

KEPT = 5
_LEAST_CONFIDENCE = 0.01  # a view that offers less is as good as blind
UNSEEN_COST = -float(np.log(_LEAST_CONFIDENCE))

_BLOCK_FRAMES = 256  # whose bends are in memory together
_UNKNOWN_BEND = 2.0  # the cost of three frames of which one has no point

_TWIN_SHARE = 0.2  # of a twin's confidence that counts for the landmark itself
_SAME, _SURE, _ATTEMPTS = 8.0, 0.5, 3  # peaks within so many deviations are one
_LEAST_NOISE_PX, _CHUNK = 0.5, 2048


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


@inlined
def bend_cost(before: Floats, now: Floats, after: Floats, usual: float) -> float:
    """Of an acceleration, given the `usual` one. A wing tip is fast, but its path is smooth."""
    squared = 0.0
    for axis in range(3):
        squared += (before[axis] - 2 * now[axis] + after[axis]) ** 2
    return 3 * math.log1p(squared / (4 * usual**2)) if squared == squared else _UNKNOWN_BEND


@kernel
def _score_bends(points: Floats, costs: Floats, usual: float, steps: Floats) -> None:
    """Fill in (frames - 2, now, after, before), where all three are possible."""
    for row, now, after, before in np.ndindex(steps.shape):
        if costs[row, before] + costs[row + 1, now] + costs[row + 2, after] < np.inf:
            bend = bend_cost(
                points[row, before], points[row + 1, now], points[row + 2, after], usual
            )
            steps[row, now, after, before] = -bend


def cheapest_path(points: Floats, costs: Floats, usual_bend: float) -> Ints:
    """A state for each frame, from (frames, states, 3) points, NaN allowed, and their costs."""
    frames, states = costs.shape
    if frames < 3:
        return np.asarray(costs.argmin(axis=1))

    # A bend spans three frames, so the decoder's state is a pair: one frame's, and the next one's.
    def block(start: int) -> tuple[Floats, Floats]:
        rows = slice(start, start + _BLOCK_FRAMES + 2)
        steps = np.zeros((len(costs[rows]) - 2, states, states, states))
        _score_bends(points[rows], costs[rows], usual_bend, steps)
        return np.tile(-costs[rows][2:], states), steps.reshape(len(steps), -1, states)

    sources = np.arange(states) * states + np.arange(states**2)[:, None] // states
    first = -(costs[0, :, None] + costs[1]).ravel()
    pairs = viterbi(first, map(block, range(0, frames - 2, _BLOCK_FRAMES)), sources)
    return np.append(pairs[0] // states, pairs % states)


@dataclass(frozen=True, eq=False)
class Choice:
    """Arrays start with (cameras, frames, landmarks). `picks` is -1 where a view is not used."""

    pixels: Floats
    confidence: Floats
    picks: Ints
    noise_px: float  # by which the cameras' own first choices typically disagree

    @property
    def is_second_choice(self) -> Mask:
        return (self.picks > 0) & (self.picks < CANDIDATES)

    @property
    def is_swapped(self) -> Mask:
        """Where the peak is the one that the method gave to the landmark's twin."""
        return self.picks >= CANDIDATES


def disagreement_px(rig: Rig, views: Sequence[Peaks], least_confidence: float) -> Floats:
    """(frames, landmarks) noise that the views' first choices imply; NaN unless two are sure."""
    sure = np.array(
        [np.where(v.confidence[..., :1] >= least_confidence, v.best, np.nan) for v in views]
    )
    found = triangulate_linear(rig.packed, sure.reshape(len(rig), -1, 2).astype(np.float64))
    return noise_of(found).reshape(sure.shape[1:3])


@dataclass(frozen=True, eq=False)
class _Offer:
    """(cameras, frames, candidates): a landmark's own, and then its twin's best."""

    pixels: Floats
    confidence: Floats
    weights: Floats


def _offer(views: Sequence[Peaks], landmark: int, twin: int) -> _Offer:
    pixels = np.array(
        [np.hstack([v.positions[:, landmark], v.positions[:, twin, :1]]) for v in views], np.float64
    )
    rated = np.array(
        [np.hstack([v.confidence[:, landmark], v.confidence[:, twin, :1]]) for v in views],
        np.float64,
    )
    return _Offer(
        pixels, rated, rated * np.append(np.ones(CANDIDATES), _TWIN_SHARE * (twin != landmark))
    )


def _picked(values: Floats, picks: Ints) -> Floats:
    picked: Floats = values[*np.indices(picks.shape), picks]
    picked[picks < 0] = np.nan
    return picked


def _usual_bend(points: Floats, rig: Rig, noise_px: float) -> float:
    """Most accelerations are below it, and it is no less than what noise alone would cause."""
    bends = length_of(np.diff(points, 2, axis=0))
    if not np.isfinite(bends).any():
        return np.inf
    camera = rig.cameras[0]
    pixel_m = finite_median(length_of(points - camera.position)) / camera.lens.focal_px[0]
    return max(float(np.nanquantile(bends, 0.7)), 3 * noise_px * abs(pixel_m))


def _picks(rig: Rig, pixels: Floats, weights: Floats, noise_px: float) -> Ints:
    """(cameras, frames)"""
    parts = [
        hypotheses(rig, pixels[:, at : at + _CHUNK], weights[:, at : at + _CHUNK], noise_px)
        for at in range(0, pixels.shape[1], _CHUNK)
    ]

    def with_none(name: str, value: float) -> np.ndarray:
        """One more state in every frame: that the landmark is not found."""
        own = np.concatenate([getattr(part, name) for part in parts])
        return np.concatenate([own, np.full_like(own[:, :1], value)], axis=1)

    points, costs = with_none("points", np.nan), with_none("costs", len(rig) * UNSEEN_COST)
    path = cheapest_path(points, costs, _usual_bend(points[:, 0], rig, noise_px))
    picks: Ints = with_none("picks", -1)[np.arange(len(path)), path].T
    return picks


def _shared_out(rig: Rig, offers: Sequence[_Offer], noise_px: float) -> list[Ints]:
    """A hidden wing tip must not settle on the other wing's, unless the method is sure of both."""
    picks = [_picks(rig, offer.pixels, offer.weights, noise_px) for offer in offers]
    for attempts_left in range(_ATTEMPTS * (len(offers) - 1))[::-1]:
        pixels = [_picked(offer.pixels, own) for offer, own in zip(offers, picks, strict=True)]
        weights = [_picked(offer.weights, own) for offer, own in zip(offers, picks, strict=True)]
        is_shared = (length_of(pixels[0] - pixels[1]) < _SAME * noise_px).sum(axis=0) >= 2
        weaker = np.argmin(np.nansum(weights, axis=1), axis=0)
        for side, offer in enumerate(offers):
            yields = is_shared & (weaker == side) & (np.fmin.reduce(weights[side]) < _SURE)
            is_taken = length_of(offer.pixels - pixels[1 - side][:, :, None]) < _SAME * noise_px
            offer.weights[is_taken & yields[:, None] & (offer.weights < _SURE)] = 0
            if yields.any() and attempts_left:
                picks[side] = _picks(rig, offer.pixels, offer.weights, noise_px)
            else:
                picks[side][:, yields] = -1
    return picks


def consistent_choice(rig: Rig, views: Sequence[Peaks], partners: Ints) -> Choice:
    """`views` hold the same consecutive frames; `partners` is each landmark's mirror twin."""
    noise_px = finite_median(disagreement_px(rig, views, 0.5))
    if np.isnan(noise_px):
        noise_px = finite_median(disagreement_px(rig, views, 0.0))
    assumed_px = float(np.fmax(noise_px, _LEAST_NOISE_PX))
    shape = (len(views), *views[0].confidence.shape[:2])
    choice = Choice(np.empty((*shape, 2)), np.empty(shape), np.empty(shape, np.int64), noise_px)
    for group in sorted({tuple(sorted({own, twin})) for own, twin in enumerate(partners.tolist())}):
        offers = [_offer(views, landmark, partners[landmark]) for landmark in group]
        for landmark, offer, picks in zip(
            group, offers, _shared_out(rig, offers, assumed_px), strict=True
        ):
            choice.picks[..., landmark] = picks
            choice.pixels[:, :, landmark] = _picked(offer.pixels, picks)
            choice.confidence[..., landmark] = _picked(offer.confidence, picks)
    return choice
