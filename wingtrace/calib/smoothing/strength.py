"""How hard to smooth each keypoint.

The views' disagreement measures the noise without any assumption about the motion. Given that,
Stein's unbiased risk estimate finds the strength with the least expected error, so whatever all
cameras see, however fast, is kept.
"""

import numpy as np

from wingtrace.calib.smoothing.band import ORDER, Band, bending_force
from wingtrace.calib.smoothing.groups import Groups
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.triangulation.noise import noise_per_point
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel

# A strength is a width w in frames: motion with a period of 2 pi w frames is halved.
_COARSE_WIDTHS = (0.45, 1.4, 4.5, 14.0)
_REFINEMENTS = (1.55, 1.2)
_NOISE_LAG = 5
_LEAST_NOISE_PX = 1e-3


def measure_noise(groups: Groups, runs: Ints, misses: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Each group's whole noise, and the part that changes within a few frames.

    `misses` is (cameras, rows, 2), zero where not `used`. The slow rest is mostly calibration
    error, which smoothing cannot remove and which must not make it stronger.
    """
    rows = groups.sample
    later = np.minimum(rows + _NOISE_LAG, len(runs) - 1)
    now, used_now = np.take(misses, rows, axis=1), np.take(used, rows, axis=1)
    views, change = used_now.sum(axis=0), now - np.take(misses, later, axis=1)
    comparable = np.all(used_now == np.take(used, later, axis=1), axis=0)
    comparable &= (runs[rows] == runs[later]) & (later > rows)
    per_square = noise_per_point(views**-0.5, views)
    whole = groups.median(per_square * np.sqrt(np.einsum("cgni,cgni->gn", now, now)))
    quick = per_square * np.sqrt(np.einsum("cgni,cgni->gn", change, change) / 2)
    least = np.fmin(groups.median(np.where(comparable, quick, np.nan)), whole)
    return np.fmax(whole, _LEAST_NOISE_PX), np.fmax(least, _LEAST_NOISE_PX)


@kernel
def _risks(
    step: Floats,
    covariances: Floats,
    information: Floats,
    pull: Floats,
    group: Ints,
    noise_px: Floats,
) -> Floats:
    """Each group's misfit after the step, plus twice its degrees of freedom."""
    risks = np.zeros(len(noise_px))
    for row in range(len(group)):
        misfit = freedom = 0.0
        for a in range(3):
            misfit -= 2.0 * step[row, a] * pull[row, a]
            for b in range(3):
                misfit += step[row, a] * information[row, a, b] * step[row, b]
                freedom += covariances[row, a, b] * information[row, a, b]
        risks[group[row]] += misfit / noise_px[group[row]] ** 2 + 2.0 * freedom
    return risks


def best_widths(
    timeline: Timeline,
    groups: Groups,
    points: Floats,
    information: Floats,
    pull: Floats,
    typical_information: Floats,
    noise_px: Floats,
) -> Floats:
    """The width of least risk for each group. All groups try their own width in the same solve."""
    chosen, count = groups.stretches(), groups.count
    can_bend, group = timeline.rows(chosen).can_bend, groups.of_row[chosen]
    points, information, pull = (
        np.compress(chosen, a, axis=0) for a in (points, information, pull)
    )
    typical = typical_information[group]

    def risk(log_widths: Floats) -> Floats:
        stiffness = (typical_information * np.exp(2 * ORDER * log_widths))[group] * can_bend
        band = Band(information, stiffness, typical)
        step = band.solve(pull + bending_force(points, stiffness))
        return _risks(step, band.covariances(), information, pull, group, noise_px)

    best, least = np.zeros(count), np.full(count, np.inf)

    def improves(log_widths: Floats) -> bool:
        risks = risk(log_widths)
        better = risks < least
        best[better], least[better] = log_widths[better], risks[better]
        return bool(better.any())

    # The risk falls gently and then rises steeply, so the climb can stop at the first rise.
    for width in _COARSE_WIDTHS:
        if not improves(np.full(count, np.log(width))):
            break
    for factor in _REFINEMENTS:
        middle = best.copy()
        improves(middle - np.log(factor))
        improves(middle + np.log(factor))
    return np.exp(best)
