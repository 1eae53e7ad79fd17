"""How hard to smooth each keypoint.

The views' disagreement measures the noise without any assumption about the motion. Given that,
Stein's unbiased risk estimate finds the strength with the least expected error, so whatever all
cameras see, however fast, is kept.
"""

import numpy as np

from wingtrace.calib.smoothing.band import ORDER, Band, bending_force
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.triangulation.result import noise_per_point
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel

_MIN_GROUP_ROWS = 50  # a shorter path joins the same keypoint of other tracks
_SAMPLE_ROWS = 401  # of each group, for its medians
# The risk is judged on a few stretches of a long path, which bounds the time.
_STRETCH_ROWS = 200
_STRETCHES = 5  # of each series, on which the strength is chosen; more are only slower

# A strength is a width w in frames: motion with a period of 2 pi w frames is halved.
_COARSE_WIDTHS = (0.45, 1.4, 4.5, 14.0)
_REFINEMENTS = (1.55, 1.2)  # factors by which the best coarse width is then varied
_NOISE_LAG_FRAMES = 5  # residuals that change within this time are noise that smoothing removes
_MIN_NOISE_PX = 1e-3  # keeps exact pixels from getting an infinite weight


class Groups:
    """Rows that share a noise level and a strength. Each group has an `anchored` row."""

    def __init__(self, timeline: Timeline, anchored: Mask) -> None:
        series, first = timeline.series - timeline.series[0], timeline.series[0]
        anchors = np.bincount(series, anchored)
        present = np.flatnonzero(anchors)
        keys = np.where(
            anchors[present] >= _MIN_GROUP_ROWS, present, -1 - timeline.keypoints[first + present]
        )
        names, numbers = np.unique(keys, return_inverse=True)
        self.count = len(names)
        self.of_row: Ints = numbers[np.searchsorted(present, series)]  # each row's group
        self._order = np.argsort(self.of_row, kind="stable")
        anchored_rows = self._order[anchored[self._order]]
        sizes = np.bincount(self.of_row[anchored_rows])
        places = np.arange(0.5, _SAMPLE_ROWS) / _SAMPLE_ROWS
        picks = (np.cumsum(sizes) - sizes)[:, None] + (sizes[:, None] * places).astype(np.int64)
        self.sample: Ints = anchored_rows[picks]  # (groups, n) anchored rows, evenly spread

    def median(self, sampled: Floats) -> Floats:
        """The median of the numbers in values at the `sample` rows; NaN if there are none."""
        ordered = np.sort(sampled, axis=1)
        middle: Floats = ordered[np.arange(self.count), np.sum(~np.isnan(ordered), axis=1) // 2]
        return middle

    def stretches(self) -> Mask:
        """All rows of a small group, and stretches spread over the whole of a large one."""
        sizes, place = np.bincount(self.of_row), np.empty_like(self._order)
        place[self._order] = np.arange(len(place)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        every = 1 + (sizes - 1) // (_STRETCH_ROWS * _STRETCHES)
        chosen: Mask = place // _STRETCH_ROWS % every[self.of_row] == 0
        return chosen


def measure_noise(groups: Groups, runs: Ints, misses: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Each group's whole noise, and the part that changes within a few frames.

    `misses` is (cameras, rows, 2), zero where not `used`. The slow rest is mostly calibration
    error, which smoothing cannot remove and which must not make it stronger.
    """
    rows = groups.sample
    later = np.minimum(rows + _NOISE_LAG_FRAMES, len(runs) - 1)
    now, used_now = np.take(misses, rows, axis=1), np.take(used, rows, axis=1)
    views, change = used_now.sum(axis=0), now - np.take(misses, later, axis=1)
    comparable = np.all(used_now == np.take(used, later, axis=1), axis=0)
    comparable &= (runs[rows] == runs[later]) & (later > rows)
    per_square = noise_per_point(views**-0.5, views)
    whole = groups.median(per_square * np.sqrt(np.einsum("cgni,cgni->gn", now, now)))
    quick = per_square * np.sqrt(np.einsum("cgni,cgni->gn", change, change) / 2)
    least = np.fmin(groups.median(np.where(comparable, quick, np.nan)), whole)
    return np.fmax(whole, _MIN_NOISE_PX), np.fmax(least, _MIN_NOISE_PX)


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


def choose_widths(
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
