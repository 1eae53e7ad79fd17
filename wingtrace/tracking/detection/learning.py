"""Each pixel's mean and noise without an animal, from frames in which the animals move."""

from collections.abc import Sequence

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Points, Singles
from wingtrace.core.jit import lean

_TILE, _STRETCH = 32, 64
_EDGE = 6.0  # standard deviations from one pixel to the next
_SLIP_PX = 0.15  # the error allowed where a roll is taken as shifts of stretches of a row


@lean
def sample_row(
    image: Image, y: int, turn: complex, shift: complex, row: Singles, is_rough: bool
) -> tuple[int, int]:
    """Set `row[x]` to the image at `turn * (x + iy) + shift`. Returns from where to where that
    lies inside it. A rough sample takes the nearest pixels."""
    single, (height, width), begin, end = np.float32, image.shape, 0, 0
    is_rough |= turn == 1 and shift == 0
    slip_px = 0.5 if is_rough else _SLIP_PX
    length = (
        int(min(2 * slip_px / (abs(turn.real - 1) + abs(turn.imag) + 1e-9), width))
        // _STRETCH
        * _STRETCH
        + _STRETCH
    )
    for start in range(0, width, length):
        middle = (start + min(start + length, width) - 1) / 2
        there = turn * complex(middle, y) + shift - middle + (0.5 + 0.5j) * is_rough
        left, top = int(np.floor(there.real)), int(np.floor(there.imag))
        first, stop = max(start, -left), min(start + length, width, width - left - (not is_rough))
        if first >= stop or not 0 <= top < height - (not is_rough):
            continue
        begin, end = first if not end else begin, stop
        upper, target = image[top, first + left :], row[first:stop]
        if is_rough:
            for x in range(len(target)):
                target[x] = upper[x]
            continue
        u, v, lower = (
            single(there.real - left),
            single(there.imag - top),
            image[top + 1, first + left :],
        )
        a, b, c, d = (
            (single(1) - u) * (single(1) - v),
            u * (single(1) - v),
            (single(1) - u) * v,
            u * v,
        )
        for x in range(len(target)):
            target[x] = (
                a * single(upper[x])
                + b * single(upper[x + 1])
                + c * single(lower[x])
                + d * single(lower[x + 1])
            )
    return begin, end


@lean
def _sort_rows(rows: Singles) -> None:
    """Exchanging whole rows sorts all columns at once (Batcher's merge exchange)."""
    count, top = len(rows), 1
    while 2 * top < count:
        top *= 2
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            for i in range(count - d):
                if i & p == r:
                    lower, upper = rows[i], rows[i + d]
                    for x in range(len(lower)):
                        a, b = lower[x], upper[x]
                        lower[x], upper[x] = (a if a < b else b), (b if a < b else a)
            d, q, r = q - p, q // 2, p
        p //= 2


@lean
def _measure_pixels(
    frames: Image,
    turns: Points,
    shifts: Points,
    offsets: Floats,
    step: float,
    mean: Singles,
    variance: Singles,
    work: Singles,
) -> None:
    """Set the mean and variance, without the frames in which an animal covers a pixel."""
    single, (count, height, width), rows = np.float32, frames.shape, work[4:]
    reach, weights, sums, squares = work[0], work[1], work[2], work[3]
    low, middle, high = rows[count // 6], rows[count // 2], rows[count - 1 - count // 6]
    for y in range(height):
        for i in range(count):
            row, offset = rows[i], single(offsets[i])
            if turns[i] != 1 or shifts[i] != 0:  # what this frame does not show is as in the middle
                sample_row(frames[count // 2], y, 1 + 0j, 0j, row, True)
            sample_row(frames[i], y, turns[i], shifts[i], row, False)
            for x in range(width):
                row[x] -= offset
        _sort_rows(rows)
        for x in range(width):
            # Animals widen one side only.
            below, above = middle[x] - low[x], high[x] - middle[x]
            reach[x] = single(4) * min(below, above) + single(2.1 * step)
            reach[x] += min(max(below, above), single(3 * step))
            weights[x] = sums[x] = squares[x] = 0
        for row in rows:
            for x in range(width):
                off = row[x] - middle[x]
                weight = single(abs(off) <= reach[x])
                weights[x] += weight
                sums[x] += weight * off
                squares[x] += weight * off * off
        means, variances = mean[y], variance[y]
        for x in range(width):
            off = sums[x] / weights[x]
            means[x] = middle[x] + off
            variances[x] = (squares[x] - off * sums[x]) / max(weights[x] - single(1), single(1))


@lean
def _widen(
    mean: Singles,
    variance: Singles,
    pooled: Singles,
    step: float,
    slip_px: float,
    slopes: Singles,
    edges: Ints,
) -> None:
    """Turn `pooled` into the least noise, and `variance` into the noise.

    An edge never quite rests. Each row's are counted in `edges`.
    """
    single, (height, width) = np.float32, mean.shape
    for y in range(height):
        above, below = mean[max(y - 1, 0), 1:], mean[min(y + 1, height - 1), 1:]
        left, own, right, inner = mean[y], mean[y, 1:], mean[y, 2:], slopes[1:]
        for x in range(width - 2):
            across = max(abs(left[x] - own[x]), abs(right[x] - own[x]))
            down = max(abs(above[x] - own[x]), abs(below[x] - own[x]))
            inner[x] = across * across + down * down
        least, sigma, count = pooled[y], variance[y], np.int32(0)
        for x in range(width):
            usual = max(least[x], single(step * step / 4))
            count = np.int32(count + (slopes[x] > single(_EDGE**2) * usual))
            least[x] = np.sqrt(max(usual, single(slip_px**2) * slopes[x]))
            sigma[x] = max(np.sqrt(single(0.6) * max(sigma[x], single(0))), least[x])
        edges[y] = count


def _pool(variance: Singles, factor: float) -> Singles:
    """The variance that is usual around each pixel, which is far surer than its own."""
    height, width = variance.shape
    across, down = max(width // _TILE, 1), max(height // _TILE, 1)
    sample = cv2.resize(variance, (5 * across, 5 * down), interpolation=cv2.INTER_NEAREST)
    # Medians, within the tiles and among them, pass over a slow animal's traces.
    tiles = cv2.medianBlur(sample, 5)[2::5, 2::5] * np.float32(factor)
    tiles = np.minimum(tiles, 2 * cv2.medianBlur(tiles, 5))
    pooled: Singles = cv2.resize(tiles, (width, height), interpolation=cv2.INTER_LINEAR)
    return pooled


def grey_step(frame: Image) -> float:
    """The distance between grey levels: more than 1 where few bits were stretched over many."""
    if frame.dtype == np.uint8:
        return 1.0
    steps = np.diff(np.unique(frame.ravel()[:: max(frame.size // 20_000, 1)]))
    return float(steps.min()) if len(steps) > 8 else 1.0


def learn_pixels(
    frames: Sequence[Image], turns: Points, shifts: Points, probes: Ints, slip_px: float
) -> tuple[Singles, Singles, Singles, Ints]:
    """The mean, the noise, the least that the noise may become, and the edges in each row.

    The pixel z of these lies at `turns[i] * z + shifts[i]` in frame i, give or take `slip_px`.
    """
    height, width = frames[0].shape
    there = turns[:, None] * (probes[1] + 1j * probes[0]) + shifts[:, None]
    rows = np.clip(there.imag.round(), 0, height - 1).astype(np.int64)
    columns = np.clip(there.real.round(), 0, width - 1).astype(np.int64)
    seen = np.array([own[y, x] for own, y, x in zip(frames, rows, columns, strict=True)], float)
    middle, count = len(frames) // 2, len(frames)
    offsets = np.sort(seen - seen[middle], axis=1)[:, seen.shape[1] // 2]
    ordered, step = np.sort(seen - offsets[:, None], axis=0), grey_step(frames[0])
    # A sensor with many bits has many grey levels of noise.
    usual = np.sort(ordered[count - 1 - count // 6] - ordered[count // 6])[seen.shape[1] // 2] / 2
    mean, sigma = np.empty((2, height, width), np.float32)
    work = np.zeros((count + 4, width), np.float32)
    _measure_pixels(
        np.array(frames), turns, shifts, offsets, max(step, 0.6 * usual), mean, sigma, work
    )
    least = _pool(sigma, 1 + 2 / count)  # the mean is unsure too
    edges = np.empty(height, np.int64)
    _widen(mean, sigma, least, step, slip_px, np.zeros(width, np.float32), edges)
    return mean, sigma, least, edges
