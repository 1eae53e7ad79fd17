"""What lies around a blob: evidence is weighed against that, and never against the whole image."""

import math

import numpy as np

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import inlined, summing

SAMPLES = 32  # on two rings
_ANGLES = np.arange(SAMPLES) * 2 * np.pi / SAMPLES
_ACROSS, _DOWN = (
    ((1 + 0.7 * (np.arange(SAMPLES) % 2)) * wave(_ANGLES)).astype(np.float32)
    for wave in (np.cos, np.sin)
)
_ARM2 = float(np.sum(_ACROSS**2))
# Other animals may cover the rest of the ring. For Gaussian noise this rank lies at 1.25 sigma.
_SLENDER = 10.0  # the square of a diagonal over the area; a disc has 2.5
_RANK, _IN_SIGMAS = 25, 1.25


@inlined
def sample_ring(image: Image, x: float, y: float, rx: float, ry: float, ring: Singles) -> None:
    """Means of 2 x 2 pixels on the ellipse of these radii, and on a wider one."""
    right, bottom, single = image.shape[1] - 2, image.shape[0] - 2, np.float32
    for i in range(SAMPLES):
        u = np.uint64(max(min(int(x + rx * _ACROSS[i]), right), 0))
        v = np.uint64(max(min(int(y + ry * _DOWN[i]), bottom), 0))
        s, t = u + np.uint64(1), v + np.uint64(1)
        total = (
            single(image[v, u]) + single(image[v, s]) + single(image[t, u]) + single(image[t, s])
        )
        ring[i] = single(0.25) * total


@inlined
def _ranked(ring: Singles, rank: int) -> float:
    """Counting is quicker than sorting so few."""
    found = np.float32(-np.inf)
    for i in range(SAMPLES):
        below = np.int32(0)
        for j in range(SAMPLES):
            below = np.int32(below + (ring[j] < ring[i]))
        found = max(found, ring[i] if below <= rank else found)
    return found


@summing
def measure_scatter(ring: Singles) -> float:
    """The samples' standard deviation about 0, robustly. It overwrites them."""
    for i in range(SAMPLES):
        ring[i] = abs(ring[i])
    return _ranked(ring, _RANK) / _IN_SIGMAS


@summing
def fit_plane(ring: Singles, work: Singles) -> tuple[float, float, float, float]:
    """The level at the centre, its rise over each radius, and the samples' scatter about that."""
    level = _ranked(ring, SAMPLES // 2)
    for i in range(SAMPLES):
        work[i] = abs(ring[i] - level)
    reach = np.float32(2 * _ranked(work, SAMPLES // 2))
    total = across = down = np.float32(0)
    for i in range(SAMPLES):
        off = max(min(ring[i] - np.float32(level), reach), -reach)
        total, across, down = total + off, across + off * _ACROSS[i], down + off * _DOWN[i]
    level, across, down = level + total / SAMPLES, across / _ARM2, down / _ARM2
    for i in range(SAMPLES):
        work[i] = ring[i] - level - across * _ACROSS[i] - down * _DOWN[i]
    return level, across, down, measure_scatter(work)


@inlined
def radius_for(extent: float) -> float:
    """Of the ring around a box of this width or height."""
    return 0.6 * extent + 3 + math.sqrt(extent) / 2


Plane = tuple[float, float, float]  # its level at the pixel (0, 0), and its rise across and down


@inlined
def fit_surround(
    frame: Image, x: float, y: float, rx: float, ry: float, rings: Singles
) -> tuple[Plane, float]:
    """The plane through what a frame shows around a place, and a pixel's noise about it."""
    sample_ring(frame, x, y, rx, ry, rings[0])
    level, across, down, scatter = fit_plane(rings[0], rings[1])
    return (level - across * x / rx - down * y / ry, across / rx, down / ry), 2 * scatter


@inlined
def above(plane: Plane, grey: float, x: float, y: float) -> float:
    return grey - plane[0] - plane[1] * x - plane[2] * y


@inlined
def mean_at(image: Image, x: int, y: int) -> float:
    """The weighted mean of 3 x 3 pixels."""
    total = 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            u = max(min(x + across, image.shape[1] - 1), 0)
            v = max(min(y + down, image.shape[0] - 1), 0)
            total += (2 - abs(down)) * (2 - abs(across)) * image[np.uint64(v), np.uint64(u)]
    return total / 16


@inlined
def measure_leak(
    frame: Image,
    plane: Plane,
    sign: float,
    box: tuple[int, int, int, int],
    area: int,
    texture: float,
) -> float:
    """The greatest contrast just outside a box: a twig or a blade goes on there, a bird does not.

    What the surround's `texture` explains does not count, unless the blob is as slender as a blade.
    """
    gap, (height, width) = 2 + (box[2] + box[3]) // 16, frame.shape
    left, right = max(box[0] - gap, 0), min(box[0] + box[2] + gap, width) - 1
    top, bottom = max(box[1] - gap, 0), min(box[1] + box[3] + gap, height) - 1
    most = 0.0
    for x in range(left, right):
        for y in (top, bottom):
            most = max(most, sign * above(plane, 0.5 * frame[y, x] + 0.5 * frame[y, x + 1], x, y))
    for y in range(top, bottom):
        for x in (left, right):
            most = max(most, sign * above(plane, 0.5 * frame[y, x] + 0.5 * frame[y + 1, x], x, y))
    return most if box[2] ** 2 + box[3] ** 2 > _SLENDER * area else max(most - 1.5 * texture, 0.0)
