"""The bodies within one blob.

A body is warmer or thicker than its wings. Cubing the contrast and blurring it by a share of the
blob's size lets both count, so the summits of that surface stay put while the wings beat.
"""

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import lean

MOST_BODIES = 64
_BLUR = 0.09  # times the root of the area
_CROWN = 0.5  # the part of a summit above this share of its height gives its centre
_DIP = 0.8  # a summit counts if every way to a higher one falls below this share of it
_LOWEST = 0.002


@lean
def _stride(done: int) -> int:
    return 1 << (done // 2)


@lean
def blurring(area: int) -> tuple[int, int]:
    """How many passes of blur a blob gets, and the empty margin that they need."""
    passes, variance = 1, 0.5
    while variance + 0.25 * _stride(passes) ** 2 < _BLUR**2 * area:
        variance += 0.5 * _stride(passes) ** 2
        passes += 1
    return passes, _stride(passes - 1) + 1


@lean
def _blur_along(source: Singles, target: Singles, step: int) -> None:
    count = len(source) - 2 * step
    before, own, after, blurred = source[:count], source[step:], source[2 * step :], target[step:]
    for i in range(count):
        blurred[i] = np.float32(0.25) * (before[i] + after[i]) + np.float32(0.5) * own[i]
    target[:step] = 0
    target[step + count :] = 0


@lean
def _crown(
    surface: Singles, width: int, summit: int, share: float, marks: Singles, queue: Ints
) -> tuple[float, float]:
    """The centre of what lies above `share` of the summit; NaN if that has a higher point."""
    top, level = surface[summit], share * surface[summit]
    queue[0], marks[summit], count, done = summit, -1, 1, 0
    total = x = y = 0.0
    while done < count:
        here = queue[done]
        if surface[here] > top or (surface[here] == top and here < summit):
            total = np.nan
            break
        weight, done = surface[here] - level, done + 1
        total, x, y = total + weight, x + weight * (here % width), y + weight * (here // width)
        for there in (here - 1, here + 1, here - width, here + width):
            if 0 <= there < len(surface) and marks[there] >= 0 and surface[there] > level:
                queue[count], marks[there], count = there, -1, count + 1
    for i in range(count):
        marks[queue[i]] = 0
    return x / total, y / total


@lean
def find_bodies(
    contrast: Singles, width: int, passes: int, work: Singles, queue: Ints, bodies: Floats
) -> int:
    """Fill `bodies` with x, y, height (0 to 1), whether it stands apart, and the summit's index.

    `contrast` is a flattened patch that peaks at 1. Returns how many bodies it has.
    """
    size = len(contrast)
    surface, marks = work[:size], work[size : 2 * size]
    for i in range(size):
        surface[i] = contrast[i] * contrast[i] * contrast[i]
    for done in range(passes):
        _blur_along(surface, marks, _stride(done))
        _blur_along(marks, surface, _stride(done) * width)
    inner = size - 2 * width - 2
    own, left, right = surface[width + 1 :], surface[width:], surface[width + 2 :]
    up, down, is_summit = surface[1:], surface[2 * width + 1 :], marks[width + 1 :]
    for i in range(inner):
        is_summit[i] = (own[i] > max(left[i], up[i])) & (own[i] >= max(right[i], down[i]))
    count, highest = 0, 0.0
    summits = queue[size:]
    for i in range(inner):
        if is_summit[i]:
            summits[count], count, highest = i + width + 1, count + 1, max(highest, own[i])
    found = 0
    for summit in summits[:count]:
        if surface[summit] < _LOWEST * highest or found == MOST_BODIES:
            continue
        x, y = _crown(surface, width, summit, _CROWN, marks, queue)
        apart = not np.isnan(x)
        if not apart:
            x, y = _crown(surface, width, summit, _DIP, marks, queue)
        if not np.isnan(x):
            bodies[found, 0], bodies[found, 1] = x, y
            bodies[found, 2], bodies[found, 3] = (surface[summit] / highest) ** (1 / 3), apart
            bodies[found, 4] = summit
            found += 1
    return found
