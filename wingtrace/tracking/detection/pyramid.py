"""A frame at half its size, a quarter, and so on."""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Ints
from wingtrace.core.jit import inlined

_SMALLEST_PX = 8


class Pyramid(NamedTuple):
    """Pixel (x, y) of level k lies at (x, y) * 2**k in the frame, which is level 0.

    The levels from 1 on lie one after another in `pixels`; `layout` has each one's start, height
    and width.
    """

    frame: Image
    pixels: Image
    layout: Ints

    def level(self, k: int) -> Image:
        start, height, width = self.layout[k].tolist()
        return self.pixels[start : start + height * width].reshape(height, width)


@cache
def _lay_out(height: int, width: int) -> tuple[Ints, list[tuple[slice, tuple[int, int]]]]:
    rows, start = [(0, height, width)], 0
    while len(rows) < 2 or min(height, width) >= 2 * _SMALLEST_PX:
        height, width = (height + 1) // 2, (width + 1) // 2
        rows.append((start, height, width))
        start += height * width
    return np.array(rows), [(slice(at, at + h * w), (h, w)) for at, h, w in rows[1:]]


def shrink(frame: Image) -> Pyramid:
    """Halve a frame again and again."""
    layout, places = _lay_out(*frame.shape)
    pixels, level = np.empty(places[-1][0].stop, frame.dtype), frame
    for place, shape in places:
        level = cv2.pyrDown(level, pixels[place].reshape(shape))
    # One kind of array, whatever the reader, so that the kernels compile once.
    frame = np.ascontiguousarray(frame).view()
    frame.flags.writeable = pixels.flags.writeable = False
    return Pyramid(frame, pixels, layout)


@inlined
def level_of(pixels: Image, layout: Ints, k: int) -> Image:
    start, height, width = layout[k, 0], layout[k, 1], layout[k, 2]
    return pixels[start : start + height * width].reshape(height, width)
