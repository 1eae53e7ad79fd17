"""The wing-tip feature: where a silhouette's outline comes to a point, far from the body."""

import math

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Mask
from wingtrace.core.jit import inlined, kernel

Singles = NDArray[np.float32]
_BINS, _TURN = 48, 2 * math.pi
_LEAST_REACH = 0.215  # wingspans; the head and the tail are points too, but nearer
_SHOULDERS, _SHARPNESS = 5, 0.85  # so many bins away, the outline has drawn in to this share
_RADIAL_WEIGHT, _MISSING_TIP = 4.0, 0.9


@kernel
def find_tips(silhouette: Mask, x: float, y: float, span_px: float, tips: Singles) -> None:
    """Fill (2, 2) `tips` with the angle and the distance in wingspans, from the body at (x, y).

    The outline is unwrapped into its distance at each angle. Sharp peaks of that are candidates,
    and each suppresses its neighbours. A tip that is not found is NaN.
    """
    reaches, angles = np.zeros(_BINS), np.zeros(_BINS)
    height, width = silhouette.shape
    for row in range(height):
        for column in range(width):
            if not silhouette[row, column]:
                continue
            reach = math.sqrt((column - x) ** 2 + (row - y) ** 2) / span_px
            angle = math.atan2(row - y, column - x)
            place = int((angle / _TURN + 0.5) * _BINS) % _BINS
            if reach > reaches[place]:
                reaches[place], angles[place] = reach, angle
    tips[:] = np.nan
    for place in range(_BINS):
        reach, is_peak = reaches[place], True
        for step in range(1, 4):
            is_peak &= reach > reaches[place - step] and reach >= reaches[(place + step) % _BINS]
        beside = min(reaches[place - _SHOULDERS], reaches[(place + _SHOULDERS) % _BINS])
        if not (is_peak and reach > _LEAST_REACH and beside < _SHARPNESS * reach):
            continue
        if not reach < tips[0, 1]:
            tips[1, 0], tips[1, 1], tips[0, 0], tips[0, 1] = (
                tips[0, 0],
                tips[0, 1],
                angles[place],
                reach,
            )
        elif not reach < tips[1, 1]:
            tips[1, 0], tips[1, 1] = angles[place], reach


@inlined
def turn_between(one: float, other: float) -> float:
    turn = abs(one - other)
    return min(turn, _TURN - turn)


@inlined
def _apart(angle: float, reach: float, other_angle: float, other_reach: float) -> float:
    if math.isnan(reach) or math.isnan(other_reach):
        return 0.0 if math.isnan(reach) and math.isnan(other_reach) else _MISSING_TIP
    return turn_between(angle, other_angle) + _RADIAL_WEIGHT * abs(reach - other_reach)


@inlined
def tips_apart(seen: Singles, stored: Singles, view: int, key: int) -> float:
    """From the (2, 2) tips `seen` to `stored[view, key]`, paired whichever way is nearer."""
    a, r, b, s = seen[0, 0], seen[0, 1], seen[1, 0], seen[1, 1]
    c, t = stored[view, key, 0, 0], stored[view, key, 0, 1]
    d, u = stored[view, key, 1, 0], stored[view, key, 1, 1]
    return min(_apart(a, r, c, t) + _apart(b, s, d, u), _apart(a, r, d, u) + _apart(b, s, c, t))
