"""Fast resampling of frames: Gaussian pyramids, and rows under a small rotation and shift."""

from functools import cache
from typing import NamedTuple

import numpy as np

from wingtrace.core.arrays import Image, Ints, Singles
from wingtrace.core.jit import lean

_SMALLEST_PX = 4  # the shorter side of the coarsest level
_SEGMENT_PX = 64  # a rotated row is sampled as shifted segments, each a multiple of this long
_MAX_SAMPLING_ERROR_PX = 0.15  # of that approximation; a smaller one needs more segments


class Pyramid(NamedTuple):
    """A Gaussian pyramid. Pixel (x, y) of level k lies at (x, y) * 2**k in the frame, level 0.

    The levels from 1 on lie one after another in `pixels`. `layout` has each one's start, height
    and width.
    """

    frame: Image
    pixels: Image
    layout: Ints

    def level(self, k: int) -> Image:
        start, height, width = self.layout[k].tolist()
        return self.pixels[start : start + height * width].reshape(height, width)


@cache
def _lay_out(height: int, width: int) -> tuple[Ints, int]:
    rows, start = [(0, height, width)], 0
    while len(rows) < 2 or min(height, width) >= 2 * _SMALLEST_PX:
        height, width = (height + 1) // 2, (width + 1) // 2
        rows.append((start, height, width))
        start += height * width
    return np.array(rows), start


@lean
def _halve(image: Image, half: Image, work: Image) -> None:
    """Blur by the weights 1 4 6 4 1, and keep every second pixel: OpenCV's pyrDown, but quicker."""
    wide, last, width = work.dtype.type, len(image) - 1, image.shape[1]
    sums, even, odd = work[0], work[1], work[2]
    for y in range(len(half)):
        a, b, c = image[max(2 * y - 2, 0)], image[max(2 * y - 1, 0)], image[2 * y]
        d, e, row = image[min(2 * y + 1, last)], image[min(2 * y + 2, last)], half[y]
        for x in range(width):
            sums[x] = wide(a[x]) + wide(e[x]) + wide(4) * wide(b[x] + d[x]) + wide(6) * wide(c[x])
        sums[width] = sums[width - 1]
        for x in range(len(row)):
            even[x + 1], odd[x + 1] = sums[2 * x], sums[2 * x + 1]
        even[0], odd[0], even[len(row) + 1] = sums[0], sums[0], sums[width]
        for x in range(len(row)):
            total = even[x] + even[x + 2] + wide(4) * (odd[x] + odd[x + 1]) + wide(6) * even[x + 1]
            row[x] = wide(total + wide(128)) >> wide(8)


@lean
def _fill_levels(frame: Image, pixels: Image, written: Image, layout: Ints, work: Image) -> None:
    """`pixels` is a read-only view of `written`."""
    image = frame
    for start, height, width in layout[1:]:
        _halve(image, written[start : start + height * width].reshape(height, width), work)
        image = pixels[start : start + height * width].reshape(height, width)


def build_pyramid(frame: Image) -> Pyramid:
    """Halve a frame until it is a few pixels wide."""
    layout, size = _lay_out(*frame.shape)
    # One kind of array, whatever the reader, so that the kernels compile once.
    frame, written = np.ascontiguousarray(frame).view(), np.empty(size, frame.dtype)
    pixels = written.view()
    frame.flags.writeable = pixels.flags.writeable = False
    work = np.empty((3, frame.shape[1] + 4), np.uint16 if frame.itemsize == 1 else np.uint32)
    _fill_levels(frame, pixels, written, layout, work)
    return Pyramid(frame, pixels, layout)


@lean
def sample_row(
    image: Image, y: int, turn: complex, shift: complex, row: Singles, nearest: bool
) -> tuple[int, int]:
    """Set `row[x]` to the image at `turn * (x + iy) + shift`, bilinearly or by `nearest` pixel.

    Returns the start and stop of the part of the row that lies inside the image.
    """
    single, (height, width), begin, end = np.float32, image.shape, 0, 0
    nearest |= turn == 1 and shift == 0
    error_px = 0.5 if nearest else _MAX_SAMPLING_ERROR_PX
    length = int(min(2 * error_px / (abs(turn.real - 1) + abs(turn.imag) + 1e-9), width))
    length = length // _SEGMENT_PX * _SEGMENT_PX + _SEGMENT_PX
    for start in range(0, width, length):
        middle = (start + min(start + length, width) - 1) / 2
        there = turn * complex(middle, y) + shift - middle + (0.5 + 0.5j) * nearest
        left, top = int(np.floor(there.real)), int(np.floor(there.imag))
        first, stop = max(start, -left), min(start + length, width, width - left - (not nearest))
        if first >= stop or not 0 <= top < height - (not nearest):
            continue
        begin, end = first if not end else begin, stop
        upper, target = image[top, first + left :], row[first:stop]
        if nearest:
            for x in range(len(target)):
                target[x] = upper[x]
            continue
        lower = image[top + 1, first + left :]
        u, v = single(there.real - left), single(there.imag - top)
        a, b = (single(1) - u) * (single(1) - v), u * (single(1) - v)
        c, d = (single(1) - u) * v, u * v
        for x in range(len(target)):
            target[x] = (
                a * single(upper[x])
                + b * single(upper[x + 1])
                + c * single(lower[x])
                + d * single(lower[x + 1])
            )
    return begin, end
