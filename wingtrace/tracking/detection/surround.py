"""Local contrast and noise, from a ring of samples around a blob instead of the whole image."""

import math

import numpy as np

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import lean

RING_SAMPLES = 32  # on two rings
_ANGLES = np.arange(RING_SAMPLES) * 2 * np.pi / RING_SAMPLES
_ACROSS, _DOWN = (
    ((1 + 0.7 * (np.arange(RING_SAMPLES) % 2)) * wave(_ANGLES)).astype(np.float32)
    for wave in (np.cos, np.sin)
)
# Other animals may cover the rest of the ring. For Gaussian noise this rank lies at 1.25 sigma.
_RANK, _IN_SIGMAS = 25, 1.25
_ROUNDS = 8  # of the robust plane fit
_WIDE_PX = 24.0  # the least radius of a wide surround


@lean
def sample_ring(image: Image, x: float, y: float, rx: float, ry: float, rings: Singles) -> None:
    """Sample means of 2 x 2 pixels on an ellipse of these radii and on a wider one.

    They go to `rings[0]`, and their x and y from the centre to `rings[2]` and `rings[3]`.
    """
    single, ring, across, down = np.float32, rings[0], rings[2], rings[3]
    right, bottom, one = single(image.shape[1] - 2), single(len(image) - 2), np.uint32(1)
    for i in range(RING_SAMPLES):
        across[i] = np.floor(max(min(single(x) + single(rx) * _ACROSS[i], right), single(0)))
        down[i] = np.floor(max(min(single(y) + single(ry) * _DOWN[i], bottom), single(0)))
    for i in range(RING_SAMPLES):
        u, v = np.uint32(across[i]), np.uint32(down[i])
        upper = single(image[v, u]) + single(image[v, u + one])
        ring[i] = single(0.25) * (
            upper + single(image[v + one, u]) + single(image[v + one, u + one])
        )
    for i in range(RING_SAMPLES):
        across[i], down[i] = across[i] + single(0.5 - x), down[i] + single(0.5 - y)


@lean
def select_rank(values: Singles, rank: int, digits: int) -> float:
    """The order statistic `rank` of values that are not negative, to `digits` binary digits.

    Such floats are ordered as their bits, and counting those is quicker than sorting.
    """
    bits, found = values.view(np.int32), np.int32(0)
    for place in range(30, 22 - digits, -1):
        trial, below = np.int32(found | (1 << place)), np.int32(0)
        for i in range(len(bits)):
            below = np.int32(below + (bits[i] < trial))
        found = trial if below <= rank else found
    return np.float64(np.int32(found | (1 << (22 - digits))).view(np.float32))


@lean
def measure_scatter(ring: Singles, least: float, most: float) -> float:
    """A robust sigma of the samples about 0, clipped to the bounds. It overwrites them."""
    low, high, below, within = np.float32(least * _IN_SIGMAS), np.float32(most * _IN_SIGMAS), 0, 0
    for i in range(RING_SAMPLES):
        ring[i] = abs(ring[i])
        below, within = below + (ring[i] < low), within + (ring[i] < high)
    if below > _RANK:
        return least
    return most if within <= _RANK else select_rank(ring, _RANK, 4) / _IN_SIGMAS


Plane = tuple[float, float, float]  # its level at the pixel (0, 0), and its rise across and down


@lean
def fit_surround(
    frame: Image, x: float, y: float, rx: float, ry: float, rings: Singles
) -> tuple[Plane, float]:
    """Fit a plane to the ring around a place. Returns it, and a pixel's noise about it.

    Each round clips the residuals of the last, as Huber's estimator does. They end in `rings[1]`.
    """
    sample_ring(frame, x, y, rx, ry, rings)
    single, ring, misses, us, vs = np.float32, rings[0], rings[1], rings[2], rings[3]
    level, across, down, reach = ring[0], single(0), single(0), single(np.inf)
    mean_u = mean_v = wide = high = single(1e-6)
    for i in range(RING_SAMPLES):
        mean_u, mean_v = (
            mean_u + us[i] * single(1 / RING_SAMPLES),
            mean_v + vs[i] * single(1 / RING_SAMPLES),
        )
    for i in range(RING_SAMPLES):
        us[i], vs[i] = us[i] - mean_u, vs[i] - mean_v
        wide, high = wide + us[i] * us[i], high + vs[i] * vs[i]
    wide, high = single(1) / wide, single(1) / high
    for _ in range(_ROUNDS):
        total = size = dx = dy = single(0)
        for i in range(RING_SAMPLES):
            misses[i] = ring[i] - level - across * us[i] - down * vs[i]
            off = misses[i] if misses[i] < reach else reach
            off = off if off > -reach else -reach
            total, size, dx, dy = total + off, size + abs(off), dx + off * us[i], dy + off * vs[i]
        level, reach = level + total * single(1 / RING_SAMPLES), size * single(1.3 / RING_SAMPLES)
        across, down = across + dx * wide, down + dy * high
    origin = level - across * (x + mean_u) - down * (y + mean_v)
    plane = float(origin), np.float64(across), np.float64(down)
    return plane, 2 * measure_scatter(misses, 0.0, np.inf)


@lean
def measure_wide_noise(frame: Image, x: float, y: float, radius: float, rings: Singles) -> float:
    """A pixel's noise about the plane through a far wider surround."""
    wide = max(2 * radius, _WIDE_PX)
    return fit_surround(frame, x, y, wide, wide, rings)[1]


@lean
def above_plane(plane: Plane, grey: float, x: float, y: float) -> float:
    return grey - plane[0] - plane[1] * x - plane[2] * y


@lean
def local_mean(image: Image, x: int, y: int) -> float:
    """The weighted mean of 3 x 3 pixels."""
    index, single, total = np.uint64, np.float32, np.float32(0)
    left, right = index(max(x - 1, 0)), index(min(x + 1, image.shape[1] - 1))
    for row in (index(max(y - 1, 0)), index(y), index(y), index(min(y + 1, len(image) - 1))):
        total += (
            single(image[row, left])
            + single(image[row, right])
            + single(2) * single(image[row, index(x)])
        )
    return np.float64(total) / 16


@lean
def ring_radius(extent: float) -> float:
    """The radius of the ring around a box of this width or height."""
    return 0.6 * extent + 3 + math.sqrt(extent) / 2
