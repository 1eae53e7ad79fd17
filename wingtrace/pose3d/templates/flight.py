"""One animal's path, and its pictures in every camera: all that a pose is fitted to.

An animal's patches, all resampled to one size relative to its wingspan.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, length_of, unit
from wingtrace.core.jit import kernel
from wingtrace.core.patches import Patches
from wingtrace.pose3d.templates.tips import Singles

# Grey values v are compared as v / (v + KNEE), so that a dim wing's outline counts like a body's.
KNEE = 0.5
_EXTENT = 1.45  # wingspans across a picture


@dataclass(frozen=True, eq=False)
class Sight:
    """Near the animal, picture i shows the point `position + d` at `origins[i] + axes[i] @ d`.

    Taken at the animal itself, `axes` hold its viewing ray and the lens's distortion there.
    """

    origins: Floats  # (pictures, 2)
    axes: Floats  # (pictures, 2, 3)
    nearing: Floats  # (pictures, 3): how fast the picture shrinks as the animal moves

    @property
    def px_per_m(self) -> Floats:
        return np.sqrt(length_of(np.cross(self.axes[:, 0], self.axes[:, 1])))

    @property
    def view_from_world(self) -> Floats:
        """Rotations into a frame whose x and y are the picture's, and whose z is the ray."""
        ray = unit(np.cross(self.axes[:, 0], self.axes[:, 1]))
        across = unit(self.axes[:, 0])
        return np.stack([across, np.cross(ray, across), ray], axis=1)


@dataclass(frozen=True, eq=False)
class Flight:
    """Row r is the frame `first + r`. Picture i is `patches[i]`, of row `rows[i]`; rows rise.

    With a lone camera the rig is a nominal one, and depth follows from the animal's size alone.
    """

    rig: Rig
    up: Floats
    first: int
    positions: Floats  # (rows, 3)
    rows: Ints
    cameras: Ints
    centers: Floats  # (pictures, 2), where the body was detected
    patches: Patches
    shifts: Floats | float = 0.0  # (pictures, 2), from the rig's pixels to those of a shaken frame

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def is_lone(self) -> bool:
        return len(self.rig) == 1

    def sight(self, positions: Floats) -> Sight:
        points, index = positions[self.rows], np.arange(len(self.rows))
        rays = points - self.rig.positions[self.cameras]
        steps = 1e-5 * length_of(rays)[:, None, None]
        shifted = points[:, None] + steps * np.vstack([np.zeros(3), np.eye(3)])
        pixels = self.rig.project(shifted)[self.cameras, index]
        axes = np.swapaxes((pixels[:, 1:] - pixels[:, :1]) / steps, 1, 2).copy()
        nearing = rays / np.sum(rays**2, axis=1, keepdims=True)
        return Sight(pixels[:, 0] + self.shifts, axes, nearing)

    @cached_property
    def reaches_px(self) -> Floats:
        """How far each silhouette extends from its body."""
        inside = (np.argwhere(self.patches.silhouette(i))[:, ::-1] for i in range(len(self.rows)))
        corners = self.patches.boxes[:, :2] - self.centers
        return np.array(
            [length_of(p + c).max(initial=0) for p, c in zip(inside, corners, strict=True)]
        )

    @cached_property
    def floors(self) -> Floats:
        """The faintest contrast that each patch could hold, relative to its greatest."""
        pixels, starts = self.patches.pixels, self.patches.offsets[:-1]
        least = np.minimum.reduceat(np.where(pixels, pixels, 255), starts)
        floors: Floats = least / np.maximum(np.maximum.reduceat(pixels, starts), least)
        return np.where(floors < 0.8, floors, 0.0)  # a flat patch is sharp, not cut

    def with_path(self, positions: Floats) -> "Flight":
        return replace(self, positions=positions)


def velocities(positions: Floats, frames: float) -> Floats:
    """Per frame, averaged over about `frames` either way."""
    smooth: Floats = gaussian_filter1d(np.gradient(positions, axis=0), frames, axis=0)
    return smooth


def level_along(headings: Floats, up: Floats) -> Floats:
    """(n, 3, 3) world from body: along the headings, with the back as far up as it can be."""
    forward = unit(headings + 1e-12 * np.roll(up, 1))
    left = unit(np.cross(up, forward) + 1e-9 * np.cross(np.roll(up, 1) + 0.1, forward))
    return np.stack([forward, left, np.cross(forward, left)], axis=-1)


def up_of(rig: Rig) -> Floats:
    """The world's z if the cameras stand as though it were up, or else their own up."""
    own = np.mean(
        [camera.rotation[1] * (1 if camera.mirrored else -1) for camera in rig.cameras], axis=0
    )
    alignment = str(rig.metadata.get("fit", {}).get("alignment", "none"))
    is_aligned = not alignment.startswith(("none", "origin"))
    is_level = abs(np.mean([camera.rotation[0, 2] for camera in rig.cameras])) < 0.3
    if is_aligned or (own[2] > 0.15 and is_level) or length_of(own) < 0.3:
        return np.array([0.0, 0.0, 1.0])
    return unit(own)


def running_quantile(rows: Ints, values: Floats, count: int, reach: int, share: float) -> Floats:
    """At each of `count` rows, among the values of the nearest rows: `reach` of them either way."""
    width = min(2 * reach + 1, len(values))
    windows = np.quantile(np.lib.stride_tricks.sliding_window_view(values, width), share, axis=1)
    middles = np.convolve(rows, np.ones(width) / width, "valid")
    return np.interp(np.arange(count), middles, windows)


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
