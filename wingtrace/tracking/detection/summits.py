"""Pixels of a pyramid's levels that are higher, or lower, than all that lies around them."""

import math

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.pyramid import Pyramid

X, Y, STRIDE, HEIGHT, GROUND, ROUGHNESS = range(6)  # a summit's columns; its height has a sign
RING = 3  # pixels of its level from a summit to what it is compared with
_PAIRS = (3, 0), (0, 3), (2, 2), (2, -2), (5, 2), (2, -5), (2, 5), (5, -2)
_FEW_PX = 24  # in a narrower level every pixel is tried, as the ring would leave too few
_LEAST_STEEPNESS = 3.5  # height over roughness


@lean
def _flag_row(image: Image, y: int, least: int, flags: NDArray[np.int8]) -> None:
    """Mark what is above or below the means of four opposite pairs, by more than those differ.

    Pairs take out a slope. Along an edge or a line, one pair is as high as the pixel.
    """
    i, last, inner = np.int32, len(image) - 1, flags[RING:]
    top, upper, own = image[max(y - RING, 0)], image[max(y - 2, 0)], image[y]
    lower, bottom = image[min(y + 2, last)], image[min(y + RING, last)]
    for x in range(len(own) - 2 * RING):
        a, b = i(i(top[x + 3]) + i(bottom[x + 3])), i(i(own[x]) + i(own[x + 6]))
        c, d = i(i(upper[x + 1]) + i(lower[x + 5])), i(i(upper[x + 5]) + i(lower[x + 1]))
        high, low, twice = max(max(a, b), max(c, d)), min(min(a, b), min(c, d)), i(2 * own[x + 3])
        bound = max(i(high - low), i(2 * least - 1))
        is_top = own[x + 3] >= max(max(own[x + 2], own[x + 4]), max(upper[x + 3], lower[x + 3]))
        is_pit = own[x + 3] <= min(min(own[x + 2], own[x + 4]), min(upper[x + 3], lower[x + 3]))
        inner[x] = np.int8((i(twice - high) > bound) & is_top) - np.int8(
            (i(low - twice) > bound) & is_pit
        )


@lean
def _is_extreme(image: Image, x: int, y: int, sign: int) -> bool:
    """Among its neighbours; of equal ones, only the first is."""
    is_extreme = True
    for near in range(9):
        other = image[np.uint64(y + near // 3 - 1), np.uint64(x + near % 3 - 1)]
        rise = sign * (np.int64(other) - np.int64(image[y, x]))
        is_extreme &= (rise < 0) | ((rise == 0) & (near >= 4))
    return is_extreme


@lean
def _describe(image: Image, x: int, y: int, summit: Singles) -> None:
    """From the means of more pairs. The one that strays most may hold another animal."""
    right, bottom, means = image.shape[1] - 1, len(image) - 1, summit[ROUGHNESS + 1 :]
    for pair in range(len(_PAIRS)):
        across, down = _PAIRS[pair]
        one = image[np.uint64(max(min(y + down, bottom), 0)), np.uint64(min(x + across, right))]
        other = image[np.uint64(max(min(y - down, bottom), 0)), np.uint64(max(x - across, 0))]
        means[pair] = (np.float32(one) + np.float32(other)) / np.float32(2)
    ground, total, most = (means[0] + means[1] + means[2] + means[3]) / np.float32(4), 0.0, 0.0
    for pair in range(len(_PAIRS)):
        total, most = total + abs(means[pair] - ground), max(most, abs(means[pair] - ground))
    summit[HEIGHT], summit[GROUND] = image[y, x] - ground, ground
    summit[ROUGHNESS] = (total - most) / (len(_PAIRS) - 1)


@lean
def _find_summits(
    pyramid: Pyramid, wanted: int, least: int, flags: NDArray[np.int8], summits: Singles
) -> int:
    words, count = flags.view(np.uint64), 0
    for k in range(1, len(pyramid.layout)):
        start, height, width = pyramid.layout[k]
        image, flags[:] = pyramid.pixels[start : start + height * width].reshape(height, width), 0
        for y in range(1, height - 1):
            _flag_row(image, y, least, flags)
            for x in range(1, width - 1 if width <= _FEW_PX else 0):
                flags[x] = 1 if image[y, x] > image[y, x - 1] else -1
            for word in range((width + 7) // 8):
                for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                    sign, summit = flags[x], summits[count]
                    if sign and sign != -wanted and _is_extreme(image, x, y, sign):
                        _describe(image, x, y, summit)
                        summit[X], summit[Y], summit[STRIDE] = x << k, y << k, 1 << k
                        needed = max(_LEAST_STEEPNESS * summit[ROUGHNESS], least - 1)
                        count += sign * summit[HEIGHT] > needed and count + 1 < len(summits)
    return count


def find_summits(pyramid: Pyramid, wanted: int, least: float) -> Singles:
    """Those of the `wanted` sign, or of both for 0, that are `least` high; the finest first."""
    summits = np.empty((64 + pyramid.frame.size // 128, ROUGHNESS + 1 + len(_PAIRS)), np.float32)
    flags = np.empty(pyramid.frame.shape[1] // 16 * 8 + 16, np.int8)
    return summits[: _find_summits(pyramid, wanted, math.ceil(least), flags, summits)]


@lean
def is_echo(summits: Singles, index: int) -> bool:
    """Whether a summit is only the blur of a smaller and higher one, which came before it."""
    x, y, stride = summits[index, X], summits[index, Y], summits[index, STRIDE]
    finer, stop = stride / 2, index
    while finer >= 2:  # each level's summits are in the order of their rows
        first, high = 0, stop
        while first < high:
            middle = (first + high) // 2
            own = summits[middle, STRIDE]
            is_before = own < finer or (own == finer and summits[middle, Y] < y - stride)
            first, high = (middle + 1, high) if is_before else (first, middle)
        for other in summits[first:stop]:
            if other[STRIDE] > finer or other[Y] > y + stride:
                break
            if abs(other[X] - x) <= stride and other[HEIGHT] / summits[index, HEIGHT] > 1.5:
                return True
        finer, stop = finer / 2, first
    return False
