"""How far the centre of an animal's image may be from the middle of its trunk.

Wings draw it aside alike in every view, so no residual shows that. But they draw it to and fro,
and the path's wobble over a wingbeat tells how much they count.
"""

import numpy as np

from wingtrace.calib.smoothing.band import ORDER, Band, bending_force
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.smoothing.strength import Groups
from wingtrace.core.arrays import Floats, is_seen

# An animal's size is the side of a square with the area of its image.
_LEAST_SIZES = 0.02  # the error on each axis for a body that does not wobble
_MAX_WOBBLE_SIZES = 0.2  # more than this is the animal's own motion
_ERROR_WOBBLES = 1.4  # the error over the wobble, since the wings' mean pull does not show
_WIDTH_STEP = 1.7
_WIDTHS_FRAMES = _WIDTH_STEP ** np.arange(7)  # for wingbeats of up to some 100 frames
_MAX_GROWTH = 1.5  # of the wobble in such a step, beyond which the path's own turns make it
_MEDIAN_SQUARE = 0.455  # of a standard normal


def _measure_wobble(timeline: Timeline, groups: Groups, points: Floats) -> Floats:
    """Each group's (groups, 3) scatter about its flight path. The `points` are in sizes.

    As a path is smoothed harder, the scatter grows until it holds the wingbeat, rests, and then
    grows with the path's own turns. The wobble is the scatter at that rest.
    """
    rows, ones, found = groups.sample, np.ones(len(points)), []
    information = np.tile(np.eye(3), (len(points), 1, 1))
    for width in _WIDTHS_FRAMES:
        stiffness = timeline.can_bend * width ** (2 * ORDER)
        steps = Band(information, stiffness, ones).solve(bending_force(points, stiffness))
        found.append(np.sqrt(np.median(steps[rows] ** 2, axis=1) / _MEDIAN_SQUARE))
    scatters = np.array(found)
    whole = np.sqrt(np.mean(scatters**2, axis=2))
    growth = np.maximum(whole[1:] / np.maximum(whole[:-1], 1e-12), _MAX_GROWTH)
    growth[whole[:-1] > _MAX_WOBBLE_SIZES] = np.inf
    rest = len(growth) - 1 - growth[::-1].argmin(axis=0)
    rest[np.isinf(growth.min(axis=0))] = 0
    wobble: Floats = np.minimum(scatters[rest, np.arange(groups.count)], _MAX_WOBBLE_SIZES)
    return wobble


def add_centering(timeline: Timeline, points: Floats, sigma: Floats, sizes: Floats) -> Floats:
    """Widen the (rows, 3) `sigma` of centres. `sizes` are in the points' unit, or NaN."""
    sigma, sized = sigma.copy(), (sizes > 0) & is_seen(points)
    rows = is_seen(points) & np.isin(timeline.series, timeline.series[sized])
    if rows.any():
        timeline, groups = timeline.rows(rows), Groups(timeline.rows(rows), sized[rows])
        usual = groups.median(sizes[rows][groups.sample])[:, None]
        wobble = _measure_wobble(timeline, groups, points[rows] / usual[groups.of_row])
        known = np.median(sigma[rows][groups.sample], axis=1) / usual  # and part of the wobble
        squares = np.maximum(wobble**2 - known**2, 0.0)
        # The mean pull need not lie along the wobble.
        squares = (squares + squares.mean(axis=1, keepdims=True)) / 2
        added = usual * np.maximum(_ERROR_WOBBLES * np.sqrt(squares), _LEAST_SIZES)
        sigma[rows] = np.hypot(sigma[rows], added[groups.of_row])
    return sigma
