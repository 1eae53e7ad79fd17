"""An animal's patches, all resampled to one size relative to its wingspan."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.tips import Singles

# Grey values v are compared as v / (v + KNEE), so that a dim wing's outline counts like a body's.
KNEE = 0.5
_EXTENT = 1.45  # wingspans across a picture


@dataclass(frozen=True, eq=False)
class Pictures:
    """Cell (j, i) of a picture lies at the pixel `corner + step * (i, j)`; NaN is off the frame."""

    values: Singles  # (pictures, side, side), peaking at 1
    corners: Floats
    steps_px: Floats
    softening: float  # the blur that resampling added, in cells
    powers: Floats  # the squared miss of a model that shows nothing


@kernel
def _weights(first: float, step: float, sigma: float, count: int, weights: Floats) -> None:
    for cell in range(len(weights)):
        for pixel in range(count):
            off = (first + step * cell - pixel) / sigma
            weights[cell, pixel] = math.exp(-off * off / 2) if abs(off) < 3.5 else 0.0


@kernel
def _resample(
    pixels: NDArray[np.uint8],
    offsets: Ints,
    boxes: Ints,
    corners: Floats,
    steps: Floats,
    softening: float,
    values: Singles,
) -> None:
    side = values.shape[1]
    for index, (left, top, width, height) in enumerate(boxes):
        across, down, rows = (
            np.zeros((side, width)),
            np.zeros((side, height)),
            np.zeros((side, width)),
        )
        _weights(corners[index, 0] - left, steps[index], softening * steps[index], width, across)
        _weights(corners[index, 1] - top, steps[index], softening * steps[index], height, down)
        for j in range(side):
            for y in range(height):
                for x in range(width if down[j, y] else 0):
                    rows[j, x] += down[j, y] * pixels[offsets[index] + y * width + x]
        for i in range(side):
            for x in range(width):
                for j in range(side if across[i, x] else 0):
                    values[index, j, i] += across[i, x] * rows[j, x]


def pictures_of(
    flight: Flight, spans_px: Floats, cells_per_span: float, softening: float
) -> Pictures:
    side, patches = round(_EXTENT * cells_per_span), flight.patches
    steps = np.maximum(spans_px / cells_per_span, 0.5 / softening)
    corners = flight.centers - steps[:, None] * (side - 1) / 2
    values = np.zeros((len(steps), side, side), np.float32)
    _resample(
        np.array(patches.pixels), patches.offsets, patches.boxes, corners, steps, softening, values
    )
    values /= np.maximum(values.max(axis=(1, 2), keepdims=True), 1e-6)
    places = corners[:, :, None] + steps[:, None, None] * np.arange(side)
    sizes = np.array([camera.lens.size for camera in flight.rig.cameras])[flight.cameras, :, None]
    outside = (places < steps[:, None, None]) | (places > sizes - 1 - steps[:, None, None])
    values[outside[:, 0, None, :] | outside[:, 1, :, None]] = np.nan
    powers = np.nansum((values / (values + KNEE)) ** 2, axis=(1, 2), dtype=np.float64)
    return Pictures(values, corners, steps, softening, np.maximum(powers, 0.1))
