"""How hard to smooth each keypoint.

The views' disagreement measures the noise without any assumption about the motion. Given that,
Stein's unbiased risk estimate finds the strength with the least expected error, so whatever all
cameras see, however fast, is kept.
"""

import numpy as np

from wingtrace.calib.smoothing.band import Band, bending_force
from wingtrace.calib.smoothing.paths import Timeline, median_by
from wingtrace.calib.triangulation.noise import noise_per_point
from wingtrace.core.arrays import Floats, Ints, Mask

# A strength is a width w in frames: motion with a period of 2 pi w frames is halved.
_LEAST_WIDTH, _MOST_WIDTH = 0.25, 32.0
_NOISE_LAG = 5
_LEAST_NOISE_PX = 1e-3
_BLOCK, _BLOCKS = 200, 8  # the strength of a long path is chosen on this many stretches of it


def noise_by_group(
    timeline: Timeline, groups: Ints, misses: Floats, used: Mask, count: int
) -> tuple[Floats, Floats]:
    """Each group's whole noise, and the part that changes within a few frames.

    `misses` is (cameras, rows, 2), zero where not `used`. The slow rest is mostly calibration
    error, which smoothing cannot remove and which must not make it stronger.
    """
    views = used.sum(axis=0)

    def typical(squares: Floats, valid: Mask) -> Floats:
        per_point = noise_per_point(np.sqrt(squares / np.maximum(views, 1)), views)
        return median_by(groups, np.where(valid & (views >= 2), per_point, np.nan), count)

    later = np.minimum(np.arange(len(groups)) + _NOISE_LAG, len(groups) - 1)
    comparable = (used == used[:, later]).all(axis=0) & (timeline.runs == timeline.runs[later])
    comparable[-_NOISE_LAG:] = False
    whole = np.fmax(typical((misses**2).sum(axis=(0, 2)), views >= 2), _LEAST_NOISE_PX)
    quick = typical(((misses - misses[:, later]) ** 2).sum(axis=(0, 2)) / 2, comparable)
    return whole, np.fmax(np.fmin(quick, whole), _LEAST_NOISE_PX)


def _sample(groups: Ints) -> Mask:
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    place = np.empty_like(order)
    place[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    chosen: Mask = place // _BLOCK % np.ceil(sizes / (_BLOCK * _BLOCKS))[groups] == 0
    return chosen


def best_widths(
    timeline: Timeline,
    groups: Ints,
    points: Floats,
    information: Floats,
    pull: Floats,
    typical_information: Floats,
    noise_px: Floats,
) -> Floats:
    """The width of least risk for each group. All groups try their own width in the same solve."""
    chosen = _sample(groups)
    can_bend, count = timeline.rows(chosen).can_bend, len(noise_px)
    groups, points = groups[chosen], points[chosen]
    information, pull = information[chosen], pull[chosen]

    def risk(log_widths: Floats) -> Floats:
        stiffness = (typical_information * np.exp(6 * log_widths))[groups] * can_bend
        band = Band(information, stiffness, typical_information[groups])
        step = band.solve(pull + bending_force(points, stiffness))
        misfit = np.einsum("ni,ni->n", step, np.einsum("nij,nj->ni", information, step) - 2 * pull)
        freedom = np.einsum("nij,nij->n", band.covariances(), information)
        risks = np.bincount(groups, misfit / noise_px[groups] ** 2 + 2 * freedom, count)
        return risks.astype(np.float64)

    coarse = np.linspace(np.log(_LEAST_WIDTH), np.log(_MOST_WIDTH), 6)
    risks = np.array([risk(np.full(count, width)) for width in coarse])
    best, least, reach = coarse[risks.argmin(axis=0)], risks.min(axis=0), coarse[1] - coarse[0]
    for _ in range(2):
        reach, middle = reach / 2.5, best
        for trial in (middle - reach, middle + reach):
            risks = risk(np.clip(trial, coarse[0], coarse[-1]))
            best, least = np.where(risks < least, trial, best), np.minimum(risks, least)
    widths: Floats = np.exp(np.clip(best, coarse[0], coarse[-1]))
    return widths
