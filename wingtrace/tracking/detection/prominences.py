"""Blobs that stand out from all that surrounds them in a single frame, at any scale.

They need no background, so they show an animal that hovers, or that the camera follows.

Pixels of a pyramid's levels that are higher, or lower, than all that lies around them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import (
    CLEAR_STRENGTH,
    Tray,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.difference import Change, sigma_at
from wingtrace.tracking.detection.outlines import bound, claim, fill, is_taken, paint
from wingtrace.tracking.detection.pyramid import Pyramid
from wingtrace.tracking.detection.surround import (
    Plane,
    above,
    fit_surround,
    mean_at,
    measure_wide,
)

X, Y, STRIDE, HEIGHT, GROUND, ROUGHNESS = range(6)  # a summit's columns; its height has a sign
RING = 3  # pixels of its level from a summit to what it is compared with
_PAIRS = (3, 0), (0, 3), (2, 2), (2, -2), (5, 2), (2, -5), (2, 5), (5, -2)
_FEW_PX = 24  # in a narrower level every pixel is tried, as the ring would leave too few
_LEAST_STEEPNESS = 3.5  # height over roughness

_REACH = 10  # pixels of its level that a blob may reach from its summit
_LEAST_PROMINENCE, _LEAST_AREA = 2.5, 3
_LEAST_RESTING = 7.0  # the prominence of what is part of the background
_OUTLINES = 0.12, 0.45  # shares of the peak; the higher cuts a blob loose from a faint twig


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


@lean
def _climb(image: Image, x: int, y: int, reach: int, sign: int) -> tuple[int, int]:
    best, at = -np.inf, (x, y)
    for v in range(max(y - reach, 0), min(y + reach + 1, len(image))):
        for u in range(max(x - reach, 0), min(x + reach + 1, image.shape[1])):
            if sign * float(image[v, u]) > best:
                best, at = sign * float(image[v, u]), (u, v)
    return at


@lean
def _is_bare(
    frame: Image, change: Change, plane: Plane, x: int, y: int, stride: int, tolerance: float
) -> bool:
    """Whether the background is plain all around a place, and so holds no part of an animal."""
    for down in range(-2, 3):
        for across in range(-2, 3):
            u = max(min(x + across * stride, frame.shape[1] - 1), 0)
            v = max(min(y + down * stride, frame.shape[0] - 1), 0)
            ground = above(plane, frame[v, u] - change.contrast[v, u], u, v)
            if abs(ground) + 2 * sigma_at(change, u, v) > tolerance:
                return False
    return True


@lean
def _is_lone_pixel(frame: Image, plane: Plane, sign: int, x: int, y: int) -> bool:
    """No lens is so sharp; this is a fault of the sensor."""
    beside = 0.0
    for u, v in ((x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)):
        if 0 <= u < frame.shape[1] and 0 <= v < len(frame):
            beside += sign * above(plane, frame[v, u], u, v)
    return beside < 0.6 * sign * above(plane, frame[y, x], x, y)


@lean
def _has_turned(change: Change) -> bool:
    """During a pan the background is learnt from few frames, and keeps traces of the animals."""
    return abs(change.shift.real) + abs(change.shift.imag) > 4


@lean
def _is_known(frame: Image, change: Change, summit: Singles, x: int, y: int, step: float) -> bool:
    """Whether it is plain at once that a summit is scenery, or that the change shows it whole."""
    sign, sigma = np.sign(summit[HEIGHT]), sigma_at(change, x, y)
    level, changed = (
        sign * (mean_at(frame, x, y) - summit[GROUND]),
        sign * mean_at(change.contrast, x, y),
    )
    if sigma < level and abs(changed) < 0.3 * level:
        return bool(level < 2 * _LEAST_RESTING * max(summit[ROUGHNESS], step / 5))
    is_sure = summit[STRIDE] < 8 and not _has_turned(change)
    return bool(is_sure and changed > 0.9 * level and sigma < 0.1 * level)


@lean
def _add_prominence(
    frame: Image,
    image: Image,
    change: Change,
    summit: Singles,
    step: float,
    gain: float,
    tray: Tray,
) -> None:
    """Its outline is traced in `image`, which for a large blob is a coarser level."""
    stride, sign, rings = int(summit[STRIDE]), 1 if summit[HEIGHT] > 0 else -1, tray.rings
    scale = max(stride // 4, 1)
    x, y, reach = int(summit[X]) // scale, int(summit[Y]) // scale, stride // scale
    x, y = _climb(image, x, y, reach // 2, sign)
    px, py, radius = x * scale, y * scale, (RING + 0.5) * stride
    if _is_known(frame, change, summit, px, py, step) or is_taken(tray, 0, 0, px, py):
        return
    plane, texture = fit_surround(frame, float(px), float(py), radius, radius, rings)
    level = sign * above(plane, mean_at(frame, px, py), px, py)
    noise = max(texture, step / 2)
    if gain * level < _LEAST_PROMINENCE * noise:
        return
    # Where the background is right, it gives the better outline.
    changed, sigma = sign * mean_at(change.contrast, px, py), sigma_at(change, px, py)
    is_shown = changed > 0.9 * level - 0.5 * noise and sigma < max(1.5 * noise, 0.05 * level)
    is_sure = stride < 8 and not (_has_turned(change) and level > _LEAST_RESTING * noise)
    tolerance = 3 * noise + (0.03 if stride < 8 else 0.1) * level
    if is_shown and (is_sure or _is_bare(frame, change, plane, px, py, stride, tolerance)):
        return
    is_scenery = sigma < level and abs(changed) < 0.3 * level
    if is_scenery and gain * level < _LEAST_RESTING * noise:
        return
    far = max(measure_wide(frame, float(px), float(py), radius, rings), noise)
    if is_scenery and gain * level < _LEAST_RESTING * math.sqrt(far * noise):
        return
    count, coarse = 0, (plane[0], plane[1] * scale, plane[2] * scale)
    peak = sign * above(plane, image[y, x], px, py)
    if stride < 8 and _is_lone_pixel(frame, plane, sign, x, y):
        return
    for share in _OUTLINES:
        least = max(share * min(peak, 2 * level), min(2.5 * noise, 0.5 * peak))
        # A large animal may be both lighter and darker than the sky.
        side = 0 if scale > 2 and share == _OUTLINES[0] else sign
        count = fill(image, coarse, side, x, y, _REACH * reach, least, tray)
        if count:
            break
    box, area = bound(tray.queue, count, scale, frame.shape), count * scale**2
    margin = open_patch(tray, box, area) if area >= _LEAST_AREA else 0
    if not margin:
        return
    paint(frame, plane, sign, least / 2, count, scale, box, margin, tray)
    leak = 0.0 if share == _OUTLINES[0] else share
    looks = float(sign), min(changed / level, 1.0) / max(sigma, noise), 1 / noise, 1 / far, leak
    if add_blob(tray, box, margin, area, looks, noise / gain, frame.shape) >= CLEAR_STRENGTH:
        claim(change, box)


@lean
def find_prominences(
    pyramid: Pyramid, change: Change, summits: Singles, step: float, gain: float, tray: Tray
) -> None:
    """Add the blobs that the change does not show whole, and take their pixels out of its marks.

    `step` is the distance between grey levels, and `gain` multiplies all evidence.
    """
    frame, pixels, layout = pyramid
    for index in range(len(summits) - 1, -1, -1):  # a whole before its parts
        summit, image = summits[index], frame
        x, y, height = int(summit[X]), int(summit[Y]), abs(summit[HEIGHT])
        is_dull = height < _LEAST_RESTING * summit[ROUGHNESS]
        if is_dull and 4 * abs(change.contrast[y, x]) + sigma_at(change, x, y) < height:
            continue  # most are plainly texture
        if summit[STRIDE] > 4:
            start, down, across = layout[round(math.log2(summit[STRIDE])) - 2]
            image = pixels[start : start + down * across].reshape(down, across)
        if not is_echo(summits, index):
            _add_prominence(frame, image, change, summit, step, gain, tray)
