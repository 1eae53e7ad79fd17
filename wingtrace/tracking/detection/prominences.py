"""Blobs that stand out from all that surrounds them in a single frame, at any scale.

They need no background, so they show an animal that hovers, or that the camera follows.
"""

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.detection.background import ANIMAL, Change, sigma_at
from wingtrace.tracking.detection.blobs import CLEAR_STRENGTH, Box, Tray, add_blob, open_patch
from wingtrace.tracking.detection.pyramid import Pyramid, level_of
from wingtrace.tracking.detection.surround import (
    SAMPLES,
    Plane,
    above,
    fit_surround,
    mean_at,
    measure_leak,
)

_X, _Y, _LEVEL, _HEIGHT = range(4)  # a summit's columns; its height has a sign
_RING = 3  # pixels of its level from a summit to what it is compared with
_MOST_SUMMITS = 2_000
_REACH = 10  # pixels of its level that a blob may reach from its summit
_LEAST_PROMINENCE, _LEAST_AREA = 2.5, 3
_LEAST_RESTING = 7.0  # the prominence of what is part of the background
_OUTLINES = 0.12, 0.45  # shares of the peak; the higher cuts a blob loose from a faint twig


@inlined
def _height(own: int, a: int, b: int, c: int, d: int) -> int:
    """Twice a pixel's height over the means of four opposite pairs, if those agree; else 0.

    Pairs take out a slope. Along an edge or a line, one pair is as high as the pixel.
    """
    high, low = max(max(a, b), max(c, d)), min(min(a, b), min(c, d))
    up, down, spread = np.int32(2 * own - high), np.int32(low - 2 * own), np.int32(high - low)
    return np.int32(up if up > spread else np.int32(-down) if down > spread else np.int32(0))


@inlined
def _measure_row(image: Image, y: int, padded: Ints, heights: Ints) -> None:
    i, last, width = np.int32, len(image) - 1, image.shape[1]
    top, upper, own = image[max(y - _RING, 0)], image[max(y - 2, 0)], image[y]
    lower, bottom = image[min(y + 2, last)], image[min(y + _RING, last)]
    for x in range(width - 2 * _RING):
        heights[x + 3] = _height(
            i(own[x + 3]),
            i(i(top[x + 3]) + i(bottom[x + 3])),
            i(i(own[x]) + i(own[x + 6])),
            i(i(upper[x + 1]) + i(lower[x + 5])),
            i(i(upper[x + 5]) + i(lower[x + 1])),
        )
    for x in (1, 2, width - 3, width - 2):
        left, right = max(x - 2, 0), min(x + 2, width - 1)
        heights[x] = _height(
            i(own[x]),
            i(top[x]) + i(bottom[x]),
            i(own[max(x - _RING, 0)]) + i(own[min(x + _RING, width - 1)]),
            i(upper[left]) + i(lower[right]),
            i(upper[right]) + i(lower[left]),
        )


@kernel
def _find_summits(pyramid: Pyramid, wanted: int, least: float) -> Floats:
    """The finest level's come first. Each is the highest of its neighbours."""
    summits, count = np.empty((_MOST_SUMMITS, 4)), 0
    heights = np.zeros(pyramid.layout[1, 2] + 8, np.int32)
    flags = np.zeros(len(heights) // 8 * 8, np.uint8)
    words, bound = flags.view(np.uint64), np.int32(2 * least)
    for k in range(1, len(pyramid.layout)):
        image = level_of(pyramid.pixels, pyramid.layout, k)
        heights[:], flags[:], width = 0, 0, image.shape[1]
        for y in range(1, len(image) - 1 if width > 2 * _RING else 0):
            _measure_row(image, y, heights, heights)
            for x in range(width):
                flags[x] = np.int32(abs(heights[x])) >= bound
            for word in range((width + 7) // 8):
                for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                    sign = 1 if heights[x] > 0 else -1
                    is_top = flags[x] and sign != -wanted and count < len(summits)
                    for near in range(9 if is_top else 0):
                        rise = sign * (
                            np.int64(image[y + near // 3 - 1, x + near % 3 - 1])
                            - np.int64(image[y, x])
                        )
                        is_top &= rise < 0 or (rise == 0 and near >= 4)
                    if is_top:
                        summits[count, _X], summits[count, _Y] = x << k, y << k
                        summits[count, _LEVEL], summits[count, _HEIGHT] = k, heights[x] / 2
                        count += 1
    return summits[:count]


@inlined
def _is_echo(summits: Floats, index: int) -> bool:
    """Whether a summit is only the blur of a smaller and higher one."""
    stride, is_echo = 1 << int(summits[index, _LEVEL]), False
    for other in range(index if stride > 2 else 0):
        is_echo |= (
            (abs(summits[other, _X] - summits[index, _X]) <= stride)
            & (abs(summits[other, _Y] - summits[index, _Y]) <= stride)
            & (summits[other, _HEIGHT] / summits[index, _HEIGHT] > 1.5)
        )
    return is_echo


@inlined
def _climb(image: Image, x: int, y: int, reach: int, sign: int) -> tuple[int, int]:
    best, at = -np.inf, (x, y)
    for v in range(max(y - reach, 0), min(y + reach + 1, len(image))):
        for u in range(max(x - reach, 0), min(x + reach + 1, image.shape[1])):
            if sign * np.float32(image[v, u]) > best:
                best, at = sign * np.float32(image[v, u]), (u, v)
    return at


@kernel
def _fill(
    image: Image,
    plane: Plane,
    sign: int,
    x: int,
    y: int,
    reach: int,
    least: float,
    queue: Ints,
    seen: Image,
) -> int:
    """Put the connected pixels above `least` in `queue`, as x and y. Returns how many there are,
    or 0 if they go on beyond `reach`."""
    seen[: 2 * reach + 1, : 2 * reach + 1] = 0
    queue[0], queue[1], seen[reach, reach], count, done = x, y, 1, 1, 0
    while done < count:
        here, done = (queue[2 * done], queue[2 * done + 1]), done + 1
        if max(abs(here[0] - x), abs(here[1] - y)) == reach:
            return 0
        for v in range(max(here[1] - 1, 0), min(here[1] + 2, len(image))):
            for u in range(max(here[0] - 1, 0), min(here[0] + 2, image.shape[1])):
                row, column = np.uint64(v - y + reach), np.uint64(u - x + reach)
                if not seen[row, column]:
                    seen[row, column] = 1
                    contrast = above(plane, image[np.uint64(v), np.uint64(u)], u, v)
                    if (sign * contrast if sign else abs(contrast)) > least:
                        queue[2 * count], queue[2 * count + 1], count = u, v, count + 1
    return count


@inlined
def _bound(queue: Ints, count: int, scale: int, shape: tuple[int, int]) -> Box:
    left, top, right, bottom = queue[0], queue[1], 0, 0
    for i in range(count):
        left, right = min(left, queue[2 * i]), max(right, queue[2 * i])
        top, bottom = min(top, queue[2 * i + 1]), max(bottom, queue[2 * i + 1])
    left, top = max(left * scale - scale // 2, 0), max(top * scale - scale // 2, 0)
    right, bottom = right * scale + (scale + 1) // 2, bottom * scale + (scale + 1) // 2
    return left, top, min(right, shape[1]) - left, min(bottom, shape[0]) - top


@inlined
def _paint(
    frame: Image, plane: Plane, sign: int, count: int, scale: int, box: Box, margin: int, tray: Tray
) -> None:
    """Put the contrast of the filled pixels, each `scale` wide in the frame, in the open patch."""
    left, top, across, down = box
    for i in range(count):
        x, y = tray.queue[2 * i] * scale - scale // 2, tray.queue[2 * i + 1] * scale - scale // 2
        ground = np.float32(-above(plane, 0.0, x, y))
        for v in range(max(y, top), min(y + scale, top + down)):
            start = (v - top + margin) * (across + 2 * margin) + margin - left
            for u in range(max(x, left), min(x + scale, left + across)):
                contrast = np.float32(sign) * (frame[np.uint64(v), np.uint64(u)] - ground)
                tray.work[np.uint64(start + u)] = max(contrast, np.float32(0))


@inlined
def _is_taken(tray: Tray, x: float, y: float) -> bool:
    for i in range(tray.counts[1]):
        left, top, across, down = (
            tray.boxes[i, 0],
            tray.boxes[i, 1],
            tray.boxes[i, 2],
            tray.boxes[i, 3],
        )
        if left <= x < left + across and top <= y < top + down:
            return True
    return False


@inlined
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


@inlined
def _is_lone_pixel(frame: Image, plane: Plane, sign: int, x: int, y: int) -> bool:
    """No lens is so sharp; this is a fault of the sensor."""
    beside = 0.0
    for u, v in ((x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)):
        if 0 <= u < frame.shape[1] and 0 <= v < len(frame):
            beside += sign * above(plane, frame[v, u], u, v)
    return beside < 0.6 * sign * above(plane, frame[y, x], x, y)


@kernel
def _add_prominence(
    pyramid: Pyramid,
    change: Change,
    summit: Floats,
    step: float,
    gain: float,
    rings: Singles,
    seen: Image,
    tray: Tray,
) -> None:
    frame, k, sign = pyramid.frame, int(summit[_LEVEL]), 1 if summit[_HEIGHT] > 0 else -1
    fine = max(k - 2, 0)  # a large blob's outline is traced at a coarser level
    scale, stride = 1 << fine, 1 << k
    image = level_of(pyramid.pixels, pyramid.layout, fine) if fine else frame
    x, y, reach = int(summit[_X]) >> fine, int(summit[_Y]) >> fine, stride >> fine
    x, y = _climb(image, x, y, reach // 2, sign)
    px, py, radius = x * scale, y * scale, (_RING + 0.5) * stride
    plane, texture = fit_surround(frame, px, py, radius, radius, rings)
    level = sign * above(plane, mean_at(frame, px, py), px, py)
    noise = max(texture, step / 2)
    if gain * level < _LEAST_PROMINENCE * noise:
        return
    # Where the background is right, it gives the better outline.
    changed, sigma = sign * mean_at(change.contrast, px, py), sigma_at(change, px, py)
    is_shown = changed > 0.9 * level - 0.5 * noise and sigma < max(1.5 * noise, 0.05 * level)
    if is_shown and (
        k < 3 or _is_bare(frame, change, plane, px, py, stride, 3 * noise + 0.1 * level)
    ):
        return
    is_scenery = sigma < level and abs(changed) < 0.3 * level
    if is_scenery and gain * level < _LEAST_RESTING * noise:
        return
    count, coarse = 0, (plane[0], plane[1] * scale, plane[2] * scale)
    peak = sign * above(plane, image[y, x], px, py)
    if k < 3 and _is_lone_pixel(frame, plane, sign, x, y):
        return
    for share in _OUTLINES:
        least = max(share * min(peak, 2 * level), min(2.5 * noise, 0.5 * peak))
        # A large animal may be both lighter and darker than the sky.
        side = 0 if fine > 1 and share == _OUTLINES[0] else sign
        count = _fill(image, coarse, side, x, y, _REACH * reach, least, tray.queue, seen)
        if count:
            break
    box, area = _bound(tray.queue, count, scale, frame.shape), count * scale**2
    margin = open_patch(tray, box, area) if area >= _LEAST_AREA else 0
    if not margin:
        return
    _paint(frame, plane, sign, count, scale, box, margin, tray)
    leak = measure_leak(frame, plane, sign, box, area, texture) / level
    looks = float(sign), min(changed / level, 1.0) / max(sigma, noise), 1 / noise, leak
    if add_blob(tray, box, margin, area, looks, noise / gain, frame.shape) >= CLEAR_STRENGTH:
        for v in range(max(box[1] - 1, 0), min(box[1] + box[3] + 1, len(frame))):
            marks = change.marks[v, max(box[0] - 1, 0) : box[0] + box[2] + 1]
            for u in range(len(marks)):
                marks[u] = ANIMAL if marks[u] else 0


@kernel
def find_prominences(
    pyramid: Pyramid, change: Change, wanted: int, step: float, gain: float, tray: Tray
) -> None:
    """Add the blobs that the change does not show whole, and take their pixels out of its marks.

    The arguments are those of `find_changes`.
    """
    summits = _find_summits(pyramid, wanted, max(2 * step / gain, step))
    rings, seen = (
        np.empty((2, SAMPLES), np.float32),
        np.empty((8 * _REACH + 1, 8 * _REACH + 1), np.uint8),
    )
    for index in range(len(summits) - 1, -1, -1):
        if not (
            _is_taken(tray, summits[index, _X], summits[index, _Y]) or _is_echo(summits, index)
        ):
            _add_prominence(pyramid, change, summits[index], step, gain, rings, seen, tray)
