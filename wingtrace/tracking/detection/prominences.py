"""Blobs that stand out from their surround in a single frame: the extrema of its pyramid.

They need no background, so they show an animal that hovers, or that the camera follows.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import CLEAR_SIGMAS, BlobBuffer, add_blob, open_patch
from wingtrace.tracking.detection.outlines import (
    bounding_box,
    flood_fill,
    is_taken,
    mark_as_animal,
    paint_patch,
)
from wingtrace.tracking.detection.resampling import Pyramid
from wingtrace.tracking.detection.subtraction import Change, sigma_at
from wingtrace.tracking.detection.surround import (
    Plane,
    above_plane,
    fit_surround,
    local_mean,
    measure_wide_noise,
)

X, Y, STRIDE, HEIGHT, GROUND, ROUGHNESS = range(6)  # an extremum's columns; its height has a sign
_RING = 3  # pixels of its level from an extremum to the pairs of opposite points around it
_PAIRS = (3, 0), (0, 3), (2, 2), (2, -2), (5, 2), (2, -5), (2, 5), (5, -2)
_NARROW_PX = 24  # in a narrower level every pixel is tried, as the ring would leave too few
_MIN_STEEPNESS = 3.5  # height over roughness
_REACH = 10  # pixels of its level that a blob may reach from its extremum
_MIN_PROMINENCE_SIGMAS, _MIN_AREA_PX = 2.5, 3  # lower limits admit more texture
_MIN_RESTING_SIGMAS = 7.0  # the prominence that is asked of what is in the background too
_OUTLINE_SHARES = 0.12, 0.45  # of the peak; the higher cuts a blob loose from a faint twig


@lean
def _flag_row(image: Image, y: int, least: int, flags: NDArray[np.int8]) -> None:
    """Mark what is above or below the means of four opposite pairs, by more than those differ.

    Pairs take out a slope. Along an edge or a line, one pair is as high as the pixel.
    """
    i, last, inner = np.int32, len(image) - 1, flags[_RING:]
    top, upper, center = image[max(y - _RING, 0)], image[max(y - 2, 0)], image[y]
    lower, bottom = image[min(y + 2, last)], image[min(y + _RING, last)]
    for x in range(len(center) - 2 * _RING):
        a, b = i(i(top[x + 3]) + i(bottom[x + 3])), i(i(center[x]) + i(center[x + 6]))
        c, d = i(i(upper[x + 1]) + i(lower[x + 5])), i(i(upper[x + 5]) + i(lower[x + 1]))
        high, low, twice = (
            max(max(a, b), max(c, d)),
            min(min(a, b), min(c, d)),
            i(2 * center[x + 3]),
        )
        bounding_box = max(i(high - low), i(2 * least - 1))
        is_top = center[x + 3] >= max(
            max(center[x + 2], center[x + 4]), max(upper[x + 3], lower[x + 3])
        )
        is_pit = center[x + 3] <= min(
            min(center[x + 2], center[x + 4]), min(upper[x + 3], lower[x + 3])
        )
        is_above, is_below = i(twice - high) > bounding_box, i(low - twice) > bounding_box
        inner[x] = np.int8(is_above & is_top) - np.int8(is_below & is_pit)


@lean
def _is_extreme(image: Image, x: int, y: int, sign: int) -> bool:
    """Whether a pixel is the highest or lowest of its 3 x 3. Of equal ones, only the first is."""
    is_extreme = True
    for near in range(9):
        other = image[np.uint64(y + near // 3 - 1), np.uint64(x + near % 3 - 1)]
        rise = sign * (np.int64(other) - np.int64(image[y, x]))
        is_extreme &= (rise < 0) | ((rise == 0) & (near >= 4))
    return is_extreme


@lean
def _measure_extremum(image: Image, x: int, y: int, extremum: Singles) -> None:
    """Set HEIGHT, GROUND and ROUGHNESS. The worst pair is ignored, as it may hold an animal."""
    right, bottom, means = image.shape[1] - 1, len(image) - 1, extremum[ROUGHNESS + 1 :]
    for pair in range(len(_PAIRS)):
        across, down = _PAIRS[pair]
        one = image[np.uint64(max(min(y + down, bottom), 0)), np.uint64(min(x + across, right))]
        other = image[np.uint64(max(min(y - down, bottom), 0)), np.uint64(max(x - across, 0))]
        means[pair] = (np.float32(one) + np.float32(other)) / np.float32(2)
    ground, total, most = (means[0] + means[1] + means[2] + means[3]) / np.float32(4), 0.0, 0.0
    for pair in range(len(_PAIRS)):
        total, most = total + abs(means[pair] - ground), max(most, abs(means[pair] - ground))
    extremum[HEIGHT], extremum[GROUND] = image[y, x] - ground, ground
    extremum[ROUGHNESS] = (total - most) / (len(_PAIRS) - 1)


@lean
def _scan_levels(
    pyramid: Pyramid, wanted: int, least: int, flags: NDArray[np.int8], extrema: Singles
) -> int:
    words, count = flags.view(np.uint64), 0
    for k in range(1, len(pyramid.layout)):
        start, height, width = pyramid.layout[k]
        image, flags[:] = pyramid.pixels[start : start + height * width].reshape(height, width), 0
        for y in range(1, height - 1):
            _flag_row(image, y, least, flags)
            for x in range(1, width - 1 if width <= _NARROW_PX else 0):
                flags[x] = 1 if image[y, x] > image[y, x - 1] else -1
            for word in range((width + 7) // 8):
                for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                    sign, extremum = flags[x], extrema[count]
                    if sign and sign != -wanted and _is_extreme(image, x, y, sign):
                        _measure_extremum(image, x, y, extremum)
                        extremum[X], extremum[Y], extremum[STRIDE] = x << k, y << k, 1 << k
                        needed = max(_MIN_STEEPNESS * extremum[ROUGHNESS], least - 1)
                        count += sign * extremum[HEIGHT] > needed and count + 1 < len(extrema)
    return count


def find_extrema(pyramid: Pyramid, wanted: int, least: float) -> Singles:
    """The extrema of the `wanted` sign (0 for both) that are `least` high, the finest first."""
    extrema = np.empty((64 + pyramid.frame.size // 128, ROUGHNESS + 1 + len(_PAIRS)), np.float32)
    flags = np.empty(pyramid.frame.shape[1] // 16 * 8 + 16, np.int8)
    return extrema[: _scan_levels(pyramid, wanted, math.ceil(least), flags, extrema)]


@lean
def _is_echo(extrema: Singles, index: int) -> bool:
    """Whether an extremum is only the blur of a higher one in a finer level."""
    x, y, stride = extrema[index, X], extrema[index, Y], extrema[index, STRIDE]
    finer, stop = stride / 2, index
    while finer >= 2:  # each level's extrema are in the order of their rows
        first, high = 0, stop
        while first < high:
            middle = (first + high) // 2
            middle_stride = extrema[middle, STRIDE]
            is_before = middle_stride < finer or (
                middle_stride == finer and extrema[middle, Y] < y - stride
            )
            first, high = (middle + 1, high) if is_before else (first, middle)
        for other in extrema[first:stop]:
            if other[STRIDE] > finer or other[Y] > y + stride:
                break
            if abs(other[X] - x) <= stride and other[HEIGHT] / extrema[index, HEIGHT] > 1.5:
                return True
        finer, stop = finer / 2, first
    return False


@lean
def _find_local_peak(image: Image, x: int, y: int, reach: int, sign: int) -> tuple[int, int]:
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
            ground = above_plane(plane, frame[v, u] - change.contrast[v, u], u, v)
            if abs(ground) + 2 * sigma_at(change, u, v) > tolerance:
                return False
    return True


@lean
def _is_lone_pixel(frame: Image, plane: Plane, sign: int, x: int, y: int) -> bool:
    """Whether a peak is sharper than any lens could make it, and so a fault of the sensor."""
    beside = 0.0
    for u, v in ((x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)):
        if 0 <= u < frame.shape[1] and 0 <= v < len(frame):
            beside += sign * above_plane(plane, frame[v, u], u, v)
    return beside < 0.6 * sign * above_plane(plane, frame[y, x], x, y)


@lean
def _has_panned(change: Change) -> bool:
    """Whether the camera has panned, so that the background may hold traces of animals."""
    return abs(change.shift.real) + abs(change.shift.imag) > 4


@lean
def _is_known(frame: Image, change: Change, extremum: Singles, x: int, y: int, step: float) -> bool:
    """A quick test for an extremum that is scenery, or that the subtraction shows whole."""
    sign, sigma = np.sign(extremum[HEIGHT]), sigma_at(change, x, y)
    level = sign * (local_mean(frame, x, y) - extremum[GROUND])
    changed = sign * local_mean(change.contrast, x, y)
    if sigma < level and abs(changed) < 0.3 * level:
        return bool(level < 2 * _MIN_RESTING_SIGMAS * max(extremum[ROUGHNESS], step / 5))
    is_reliable = extremum[STRIDE] < 8 and not _has_panned(change)
    return bool(is_reliable and changed > 0.9 * level and sigma < 0.1 * level)


@lean
def _add_prominence(
    frame: Image,
    image: Image,
    change: Change,
    extremum: Singles,
    step: float,
    gain: float,
    buffer: BlobBuffer,
) -> None:
    """Add one extremum's blob. It is traced in `image`, a coarser level for a large blob."""
    stride, sign, rings = int(extremum[STRIDE]), 1 if extremum[HEIGHT] > 0 else -1, buffer.rings
    scale = max(stride // 4, 1)
    x, y, reach = int(extremum[X]) // scale, int(extremum[Y]) // scale, stride // scale
    x, y = _find_local_peak(image, x, y, reach // 2, sign)
    px, py, radius = x * scale, y * scale, (_RING + 0.5) * stride
    if _is_known(frame, change, extremum, px, py, step) or is_taken(buffer, 0, 0, px, py):
        return
    plane, texture = fit_surround(frame, float(px), float(py), radius, radius, rings)
    level = sign * above_plane(plane, local_mean(frame, px, py), px, py)
    noise = max(texture, step / 2)
    if gain * level < _MIN_PROMINENCE_SIGMAS * noise:
        return
    # Where the background is right, it gives the better outline.
    changed, sigma = sign * local_mean(change.contrast, px, py), sigma_at(change, px, py)
    is_shown = changed > 0.9 * level - 0.5 * noise and sigma < max(1.5 * noise, 0.05 * level)
    is_reliable = stride < 8 and not (_has_panned(change) and level > _MIN_RESTING_SIGMAS * noise)
    tolerance = 3 * noise + (0.03 if stride < 8 else 0.1) * level
    if is_shown and (is_reliable or _is_bare(frame, change, plane, px, py, stride, tolerance)):
        return
    is_scenery = sigma < level and abs(changed) < 0.3 * level
    if is_scenery and gain * level < _MIN_RESTING_SIGMAS * noise:
        return
    far = max(measure_wide_noise(frame, float(px), float(py), radius, rings), noise)
    if is_scenery and gain * level < _MIN_RESTING_SIGMAS * math.sqrt(far * noise):
        return
    count, coarse = 0, (plane[0], plane[1] * scale, plane[2] * scale)
    peak = sign * above_plane(plane, image[y, x], px, py)
    if stride < 8 and _is_lone_pixel(frame, plane, sign, x, y):
        return
    for share in _OUTLINE_SHARES:
        least = max(share * min(peak, 2 * level), min(2.5 * noise, 0.5 * peak))
        # A large animal may be both lighter and darker than the sky.
        side = 0 if scale > 2 and share == _OUTLINE_SHARES[0] else sign
        count = flood_fill(image, coarse, side, x, y, _REACH * reach, least, buffer)
        if count:
            break
    box, area = bounding_box(buffer.queue, count, scale, frame.shape), count * scale**2
    margin = open_patch(buffer, box, area) if area >= _MIN_AREA_PX else 0
    if not margin:
        return
    paint_patch(frame, plane, sign, least / 2, count, scale, box, margin, buffer)
    leak = 0.0 if share == _OUTLINE_SHARES[0] else share
    features = float(sign), min(changed / level, 1.0) / max(sigma, noise), 1 / noise, 1 / far, leak
    if add_blob(buffer, box, margin, area, features, noise / gain, frame.shape) >= CLEAR_SIGMAS:
        mark_as_animal(change, box)


@lean
def find_prominent_blobs(
    pyramid: Pyramid, change: Change, extrema: Singles, step: float, gain: float, buffer: BlobBuffer
) -> None:
    """Add the blobs that the change does not show whole, and take their pixels out of its marks.

    `step` is the distance between grey levels, and `gain` multiplies all evidence.
    """
    frame, pixels, layout = pyramid
    for index in range(len(extrema) - 1, -1, -1):  # a whole before its parts
        extremum, image = extrema[index], frame
        x, y, height = int(extremum[X]), int(extremum[Y]), abs(extremum[HEIGHT])
        is_dull = height < _MIN_RESTING_SIGMAS * extremum[ROUGHNESS]
        if is_dull and 4 * abs(change.contrast[y, x]) + sigma_at(change, x, y) < height:
            continue  # most are plainly texture
        if extremum[STRIDE] > 4:
            start, down, across = layout[round(math.log2(extremum[STRIDE])) - 2]
            image = pixels[start : start + down * across].reshape(down, across)
        if not _is_echo(extrema, index):
            _add_prominence(frame, image, change, extremum, step, gain, buffer)
