"""A change of the whole frame's brightness or gain, measured on a few pixels."""

from functools import cache

import numpy as np

from wingtrace.core.arrays import Image, Ints, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.surround import ranked

OUTLIER = 4.0  # standard deviations
_PROBES = 256


@cache
def probes_for(shape: tuple[int, ...]) -> Ints:
    """The rows and the columns of pixels all over a frame."""
    pixels = np.sort(np.random.default_rng(0).integers(0, shape[0] * shape[1], _PROBES))
    return np.array(np.divmod(pixels, shape[1]))


@lean
def _fit_exposure(
    levels: Singles, offs: Singles, noise: Singles, misses: Singles
) -> tuple[float, float, float, float]:
    single, count, lowest = np.float32, len(offs), offs[0]
    for off in offs:
        lowest = min(lowest, off)
    for i in range(count):
        misses[i] = offs[i] - lowest
    slope, offset, typical = 0.0, lowest + ranked(misses, count // 2, 12), 0.0
    for fitting in (True, True, False):
        for i in range(count):
            misses[i] = abs(offs[i] - single(offset) - single(slope) * levels[i]) / noise[i]
        typical = 1.4826 * ranked(misses, count // 2, 6)
        if not fitting:
            break
        w = x = y = xx = xy = 0.0
        for i in range(count):
            weight = np.float64((misses[i] <= 3 * max(typical, 1.0)) / (noise[i] * noise[i]))
            w, x, y = w + weight, x + weight * levels[i], y + weight * offs[i]
            xx, xy = xx + weight * levels[i] * levels[i], xy + weight * levels[i] * offs[i]
        evidence, spread = xy - x * y / w, max(xx - x * x / w, 1e-9)
        is_real = evidence**2 > 25 * max(typical, 1.0) ** 2 * spread
        slope = evidence / spread if is_real and abs(evidence) < 0.5 * spread else 0.0
        offset = (y - slope * x) / w
        if slope == 0.0 and typical < 1.2:
            break
    outliers = 0
    for i in range(count):
        outliers += misses[i] > OUTLIER
    return 1 + slope, offset, typical, outliers / count


@lean
def measure_exposure(
    frame: Image,
    mean: Singles,
    sigma: Singles,
    turn: complex,
    shift: complex,
    tiles: Singles,
    tile: int,
    probes: Ints,
    work: Singles,
) -> tuple[float, float, float, float]:
    """Gain and offset, the remaining noise over that expected, and the share of outliers.

    The frame's pixel z lies at `turn * z + shift` in `mean`. `tiles` hold the added light and
    the least noise, every `tile` pixels.
    """
    count, (height, width) = 0, frame.shape
    for i in range(probes.shape[1]):
        y, x = probes[0, i], probes[1, i]
        there = turn * complex(x, y) + shift
        if 0 <= there.real < width - 1 and 0 <= there.imag < height - 1:
            left, top = int(there.real), int(there.imag)
            u, v = there.real - left, there.imag - top
            level = (1 - v) * ((1 - u) * mean[top, left] + u * mean[top, left + 1])
            level += v * ((1 - u) * mean[top + 1, left] + u * mean[top + 1, left + 1])
            row, column = int(y / tile + 0.5), int(x / tile + 0.5)
            work[0, count], work[1, count] = level, frame[y, x] - level - tiles[0, row, column]
            work[2, count], count = max(sigma[top, left], tiles[1, row, column]), count + 1
    if not count:
        return 1.0, 0.0, np.inf, 1.0
    return _fit_exposure(work[0, :count], work[1, :count], work[2, :count], work[3, :count])
