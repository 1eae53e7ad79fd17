"""Tracing a blob's outline in a single frame, against the plane through its surround."""

import numpy as np

from wingtrace.core.arrays import Image, Ints
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import HEIGHT, LEFT, MOST_REACH, TOP, WIDTH, Box, Tray
from wingtrace.tracking.detection.difference import ANIMAL, Change
from wingtrace.tracking.detection.surround import Plane, above


@lean
def fill(
    image: Image, plane: Plane, sign: int, x: int, y: int, reach: int, least: float, tray: Tray
) -> int:
    """Put the connected pixels more than `least` off the plane in the tray's queue, as x and y.

    A `sign` of 0 takes both sides. Returns how many there are, or 0 if they go on beyond `reach`.
    """
    queue, seen, reach = tray.queue, tray.seen, min(reach, MOST_REACH)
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


@lean
def bound(queue: Ints, count: int, scale: int, shape: tuple[int, int]) -> Box:
    """The box in the frame around filled pixels that are each `scale` wide."""
    left, top, right, bottom = queue[0], queue[1], 0, 0
    for i in range(count):
        left, right = min(left, queue[2 * i]), max(right, queue[2 * i])
        top, bottom = min(top, queue[2 * i + 1]), max(bottom, queue[2 * i + 1])
    left, top = max(left * scale - scale // 2, 0), max(top * scale - scale // 2, 0)
    right, bottom = right * scale + (scale + 1) // 2, bottom * scale + (scale + 1) // 2
    return left, top, min(right, shape[1]) - left, min(bottom, shape[0]) - top


@lean
def paint(
    frame: Image,
    plane: Plane,
    sign: int,
    least: float,
    count: int,
    scale: int,
    box: Box,
    margin: int,
    tray: Tray,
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
                tray.work[np.uint64(start + u)] = contrast if contrast > least else np.float32(0)


@lean
def is_taken(tray: Tray, first: int, stop: int, x: int, y: int) -> bool:
    """Whether a pixel belongs to a blob that has been found, those from `first` to `stop` aside."""
    start = 0
    for index in range(tray.counts[1]):
        box = tray.boxes[index]
        u, v, across, down = (
            x - int(box[LEFT]),
            y - int(box[TOP]),
            int(box[WIDTH]),
            int(box[HEIGHT]),
        )
        if (
            not first <= index < stop
            and 0 <= u < across
            and 0 <= v < down
            and tray.patches[start + v * across + u]
        ):
            return True
        start += across * down
    return False


@lean
def claim(change: Change, box: Box) -> None:
    """Mark all that changed in and just around a box as an animal that has been found."""
    for v in range(max(box[1] - 1, 0), min(box[1] + box[3] + 1, len(change.marks))):
        marks = change.marks[v, max(box[0] - 1, 0) : box[0] + box[2] + 1]
        for u in range(len(marks)):
            marks[u] = ANIMAL if marks[u] else 0
