"""Blobs that stand out from all that surrounds them in a single frame, at any scale.

They need no background, so they show an animal that hovers, or that the camera follows.
"""

import math

import numpy as np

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
from wingtrace.tracking.detection.summits import (
    GROUND,
    HEIGHT,
    RING,
    ROUGHNESS,
    STRIDE,
    X,
    Y,
    is_echo,
)
from wingtrace.tracking.detection.surround import (
    Plane,
    above,
    fit_surround,
    mean_at,
    measure_wide,
)

_REACH = 10  # pixels of its level that a blob may reach from its summit
_LEAST_PROMINENCE, _LEAST_AREA = 2.5, 3
_LEAST_RESTING = 7.0  # the prominence of what is part of the background
_OUTLINES = 0.12, 0.45  # shares of the peak; the higher cuts a blob loose from a faint twig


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
