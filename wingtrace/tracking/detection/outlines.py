"""Tracing a blob's outline in a single frame, and completing animals of which only a part moves.

The body of one that hovers or creeps is learnt as background, and only its wings are a change. What
adjoins those in the frame and has their shade is the rest of it, provided that it ends somewhere.
"""

import math

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import (
    BLOB,
    CHANGE,
    CONTRAST,
    HEIGHT,
    LEFT,
    MAX_REACH_PX,
    SIZE,
    TOP,
    WIDTH,
    BlobBuffer,
    Box,
    X,
    Y,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.resampling import Pyramid
from wingtrace.tracking.detection.subtraction import ANIMAL, AREA, LEVEL, NOISE, SIDE, Change
from wingtrace.tracking.detection.surround import (
    Plane,
    above_plane,
    fit_surround,
    local_mean,
    measure_wide_noise,
    ring_radius,
)

_SHADE_TOLERANCE = 0.4  # of the part's contrast, by which the rest may be fainter
_REACH_SIDES = 4  # how far the whole may extend, in the part's longest sides
_FLUTTER_RATIO, _MAX_FLUTTERS = 10.0, 6  # times the usual noise; and the places that are tried
_LARGE_AREA_PX = 2000  # texture seldom keeps one shade over such an area
_MIN_GROWTH = 1.2  # the whole's area over the part's
_MIN_PROMINENCE_SIGMAS = 1.8  # of the whole, against the texture around it


@lean
def flood_fill(
    image: Image,
    plane: Plane,
    sign: int,
    x: int,
    y: int,
    reach: int,
    least: float,
    buffer: BlobBuffer,
) -> int:
    """Queue the x and y of the connected pixels that lie more than `least` off the plane.

    A `sign` of 0 takes both sides. Returns how many there are, or 0 if they go on beyond `reach`.
    """
    queue, seen, reach = buffer.queue, buffer.seen, min(reach, MAX_REACH_PX)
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
                    contrast = above_plane(plane, image[np.uint64(v), np.uint64(u)], u, v)
                    if (sign * contrast if sign else abs(contrast)) > least:
                        queue[2 * count], queue[2 * count + 1], count = u, v, count + 1
    return count


@lean
def bounding_box(queue: Ints, count: int, scale: int, shape: tuple[int, int]) -> Box:
    """The box in the frame around filled pixels that are each `scale` wide."""
    left, top, right, bottom = queue[0], queue[1], 0, 0
    for i in range(count):
        left, right = min(left, queue[2 * i]), max(right, queue[2 * i])
        top, bottom = min(top, queue[2 * i + 1]), max(bottom, queue[2 * i + 1])
    left, top = max(left * scale - scale // 2, 0), max(top * scale - scale // 2, 0)
    right, bottom = right * scale + (scale + 1) // 2, bottom * scale + (scale + 1) // 2
    return left, top, min(right, shape[1]) - left, min(bottom, shape[0]) - top


@lean
def paint_patch(
    frame: Image,
    plane: Plane,
    sign: int,
    least: float,
    count: int,
    scale: int,
    box: Box,
    margin: int,
    buffer: BlobBuffer,
) -> None:
    """Put the contrast of the filled pixels, each `scale` wide in the frame, in the open patch."""
    left, top, across, down = box
    for i in range(count):
        x, y = (
            buffer.queue[2 * i] * scale - scale // 2,
            buffer.queue[2 * i + 1] * scale - scale // 2,
        )
        ground = np.float32(-above_plane(plane, 0.0, x, y))
        for v in range(max(y, top), min(y + scale, top + down)):
            start = (v - top + margin) * (across + 2 * margin) + margin - left
            for u in range(max(x, left), min(x + scale, left + across)):
                contrast = np.float32(sign) * (frame[np.uint64(v), np.uint64(u)] - ground)
                buffer.work[np.uint64(start + u)] = contrast if contrast > least else np.float32(0)


@lean
def is_taken(buffer: BlobBuffer, first: int, stop: int, x: int, y: int) -> bool:
    """Whether a pixel belongs to a blob that has been found, those from `first` to `stop` aside."""
    start = 0
    for index in range(buffer.counts[1]):
        box = buffer.boxes[index]
        u, v = x - int(box[LEFT]), y - int(box[TOP])
        across, down = int(box[WIDTH]), int(box[HEIGHT])
        is_inside = 0 <= u < across and 0 <= v < down
        if is_inside and not first <= index < stop and buffer.patches[start + v * across + u]:
            return True
        start += across * down
    return False


@lean
def mark_as_animal(change: Change, box: Box) -> None:
    """Mark all that changed in and just around a box as an animal that has been found."""
    for v in range(max(box[1] - 1, 0), min(box[1] + box[3] + 1, len(change.marks))):
        marks = change.marks[v, max(box[0] - 1, 0) : box[0] + box[2] + 1]
        for u in range(len(marks)):
            marks[u] = ANIMAL if marks[u] else 0


def empty_parts(count: int = 32) -> Floats:
    return np.empty((count, AREA + 1))


def find_flutters(mean: Singles, sigma: Singles, least: Singles, noise: float) -> Floats:
    """Parts for small noisy places in a calm background, such as a hovering animal's wings."""
    mean, pairs = mean[:-1:2, :-1:2], np.maximum(sigma[:-1:2, :-1:2], sigma[1::2, 1::2])
    is_restless = pairs > _FLUTTER_RATIO * noise
    is_restless &= pairs > 2 * np.maximum(least[:-1:2, :-1:2], least[1::2, 1::2])  # no mere edge
    if not is_restless.any():
        return empty_parts(0)
    near = cv2.dilate(is_restless.view(np.uint8), np.ones((5, 5), np.uint8))
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(near)
    parts = []
    for label in 1 + np.argsort(-boxes[1:, cv2.CC_STAT_AREA], kind="stable")[:_MAX_FLUTTERS]:
        left, top, across, down, _ = boxes[label].tolist()
        x, y = max(left - across, 0), max(top - down, 0)
        around = np.s_[y : top + 2 * down, x : left + 2 * across]
        is_member = labels[around] == label
        count = np.count_nonzero(is_restless[around] & is_member)
        if count < 2 or np.count_nonzero(is_restless[around]) > 2.5 * count or is_member.all():
            continue
        stirring = np.sort(pairs[around][labels[around] == 0], axis=None)
        if not len(stirring) or stirring[len(stirring) * 9 // 10] > _FLUTTER_RATIO * noise / 3:
            continue  # a twig among others
        contrast = cv2.blur(mean[around], (2, 2)) - np.median(mean[around][~is_member])
        v, u = np.unravel_index(np.argmax(np.abs(contrast) * is_member), is_member.shape)
        calm = max(stirring[len(stirring) // 2], noise)
        parts.append((2 * (x + u), 2 * (y + v), contrast[v, u], calm, 2 * max(across, down), 1))
    return np.array(parts, np.float64).reshape(-1, AREA + 1)


@lean
def _complete_part(
    frame: Image,
    image: Image,
    scale: int,
    change: Change,
    part: Floats,
    step: float,
    first: int,
    changes: int,
    buffer: BlobBuffer,
) -> bool:
    """Grow one part into a whole animal. Returns whether it has one, found now or before."""
    x, y, sign = int(part[X]), int(part[Y]), 1 if part[LEVEL] > 0 else -1
    if not (0 <= x < frame.shape[1] and 0 <= y < len(frame)):
        return False
    for spot in buffer.spots[: buffer.counts[0]]:
        if spot[BLOB] < first and max(abs(spot[X] - x), abs(spot[Y] - y)) < 1.2 * spot[SIZE]:
            # It was found by its shape, and now has evidence of change too.
            spot[CHANGE] = max(spot[CHANGE], spot[CONTRAST] / part[NOISE])
            return True
    if is_taken(buffer, first, changes, x, y):
        return True
    shade, reach = local_mean(frame, x, y), int(_REACH_SIDES * part[SIDE] / scale) + 4
    flat = shade - _SHADE_TOLERANCE * part[LEVEL], 0.0, 0.0
    count = flood_fill(image, flat, sign, x // scale, y // scale, reach, 0.0, buffer)
    box, area = bounding_box(buffer.queue, count, scale, frame.shape), count * scale**2
    left, top, across, down = box
    room = min(left, top, frame.shape[1] - left - across, len(frame) - top - down)
    if area < _MIN_GROWTH * part[AREA] or room <= scale:
        return False
    u, v, rx, ry = left + across / 2, top + down / 2, ring_radius(across), ring_radius(down)
    plane, texture = fit_surround(frame, u, v, rx, ry, buffer.rings)
    near, earlier = max(texture, step / 2), buffer.counts[0]
    needed = _MIN_PROMINENCE_SIGMAS * (1 if area < _LARGE_AREA_PX else 0.7)
    margin = open_patch(buffer, box, area)
    if not margin or sign * above_plane(plane, shade, x, y) < needed * near:
        return False
    paint_patch(
        frame,
        plane,
        sign,
        _SHADE_TOLERANCE * abs(part[LEVEL]) / 2,
        count,
        scale,
        box,
        margin,
        buffer,
    )
    far = max(measure_wide_noise(frame, u, v, max(rx, ry), buffer.rings), near)
    features = float(sign), 1 / part[NOISE], 1 / near, 1 / far, 0.0
    if not add_blob(buffer, box, margin, area, features, part[NOISE], frame.shape):
        return False
    mark_as_animal(change, box)
    kept = 0
    for index in range(buffer.counts[0]):  # the whole takes the place of its parts
        spot = buffer.spots[index]
        is_inside = left <= spot[X] < left + across and top <= spot[Y] < top + down
        if index >= earlier or not is_inside:
            for column in range(BLOB + 1):
                buffer.spots[kept, column] = spot[column]
            kept += 1
    buffer.counts[0] = kept
    return True


def complete_parts(
    pyramid: Pyramid, change: Change, parts: Floats, step: float, first: int, buffer: BlobBuffer
) -> Mask:
    """Replace the spots of these parts with whole animals. Returns which parts had one.

    The buffer's blobs before `first` are whole already; the others come from the subtraction.
    """
    changes, has_whole = buffer.counts[1], np.empty(len(parts), np.bool_)
    for index in np.argsort(-parts[:, AREA], kind="stable"):
        part = parts[index]
        k = min(
            math.ceil(math.log2(_REACH_SIDES * part[SIDE] / MAX_REACH_PX)), len(pyramid.layout) - 1
        )
        image, scale = (pyramid.level(k), 1 << k) if k > 0 else (pyramid.frame, 1)
        has_whole[index] = _complete_part(
            pyramid.frame, image, scale, change, part, step, first, changes, buffer
        )
    return has_whole
