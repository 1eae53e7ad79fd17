"""What a pose is fitted to: one animal's path, its cameras, and its pictures in each of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size
from wingtrace.core.arrays import Floats, Ints, Singles, norm, unit
from wingtrace.core.jit import kernel
from wingtrace.core.patches import Patches

# Grey values v are compared as v / (v + KNEE), so that a dim wing's outline counts like a body's.
KNEE = 0.5  # of a picture's peak
_PICTURE_SPANS = 1.45  # wingspans across a picture: room for a span that was guessed short


def make_lone_rig(name: str, size: Size, view_deg: float) -> Rig:
    """Make a nominal rig for a video without one, from its horizontal angle of view."""
    lens = Lens.centered(size, size[0] / 2 / np.tan(np.radians(view_deg) / 2))
    return Rig((Camera(name, lens, np.eye(3), np.zeros(3)),))


def place_in_space(poses: pd.DataFrame, lens: Lens) -> pd.DataFrame:
    """Move poses from pixels to the distances at which a wingspan of 1 looks as large."""
    rays = lens.rays_from_pixels(poses[["x", "y"]].to_numpy())
    rays = np.column_stack([rays, np.ones(len(poses))])
    # Off the axis a thing looks larger by the fourth root of this.
    depths = lens.focal_px[0] * np.sum(rays**2, axis=1) ** 0.25 / poses["span_px"].to_numpy()
    return poses.assign(wingspan_m=1.0, **dict(zip("xyz", rays.T * depths, strict=True)))


@dataclass(frozen=True, eq=False)
class LocalCameras:
    """For each picture, the affine camera that approximates the real one near the animal.

    Picture i shows the point `position + d` at `origins[i] + axes[i] @ d`.
    """

    origins: Floats  # (pictures, 2)
    axes: Floats  # (pictures, 2, 3)
    shrink_rates: Floats  # (pictures, 3): how fast the picture shrinks as the animal moves

    @property
    def px_per_m(self) -> Floats:
        return np.sqrt(norm(np.cross(self.axes[:, 0], self.axes[:, 1])))

    @property
    def view_from_world(self) -> Floats:
        """Rotations into a frame whose x and y are the picture's, and whose z is the ray."""
        ray = unit(np.cross(self.axes[:, 0], self.axes[:, 1]))
        across = unit(self.axes[:, 0])
        return np.stack([across, np.cross(ray, across), ray], axis=1)


@dataclass(frozen=True, eq=False)
class Flight:
    """One animal's path and patches. A lone camera's depths follow from apparent size alone.

    Row r is the frame `first + r`. Picture i is `patches[i]`, of row `rows[i]`; rows rise.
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

    def local_cameras(self, positions: Floats) -> LocalCameras:
        """Linearise each picture's camera about the (rows, 3) positions."""
        points, index = positions[self.rows], np.arange(len(self.rows))
        rays = points - self.rig.positions[self.cameras]
        steps = 1e-5 * norm(rays)[:, None, None]
        shifted = points[:, None] + steps * np.vstack([np.zeros(3), np.eye(3)])
        pixels = self.rig.project(shifted)[self.cameras, index]
        axes = np.swapaxes((pixels[:, 1:] - pixels[:, :1]) / steps, 1, 2).copy()
        shrink_rates = rays / np.sum(rays**2, axis=1, keepdims=True)
        return LocalCameras(pixels[:, 0] + self.shifts, axes, shrink_rates)

    @cached_property
    def reaches_px(self) -> Floats:
        """How far each silhouette extends from its body."""
        corners = self.patches.boxes[:, :2] - self.centers
        inside = (
            np.argwhere(self.patches.silhouette(i))[:, ::-1] + c for i, c in enumerate(corners)
        )
        return np.array([norm(offsets).max(initial=0) for offsets in inside])

    @cached_property
    def floors(self) -> Floats:
        """The faintest contrast that each patch could hold, relative to its greatest."""
        pixels, starts = self.patches.pixels, self.patches.offsets[:-1]
        least = np.minimum.reduceat(np.where(pixels, pixels, 255), starts)
        floors: Floats = least / np.maximum(np.maximum.reduceat(pixels, starts), least)
        return np.where(floors < 0.8, floors, 0.0)  # a flat patch is sharp, not cut


def smooth_velocities(positions: Floats, frames: float) -> Floats:
    """Differentiate positions by frame, with a Gaussian whose sigma is `frames`."""
    smooth: Floats = gaussian_filter1d(np.gradient(positions, axis=0), frames, axis=0)
    return smooth


def level_orientations(headings: Floats, up: Floats) -> Floats:
    """Return (n, 3, 3) rotations, world from body, of level flight along the headings."""
    forward = unit(headings + 1e-12 * np.roll(up, 1))
    left = unit(np.cross(up, forward) + 1e-9 * np.cross(np.roll(up, 1) + 0.1, forward))
    return np.stack([forward, left, np.cross(forward, left)], axis=-1)


def guess_up(rig: Rig) -> Floats:
    """Guess which way is up: z if the rig is aligned or stands as if so, else the cameras' top."""
    tops = [camera.rotation[1] * (1 if camera.mirrored else -1) for camera in rig.cameras]
    top = np.mean(tops, axis=0)
    alignment = str(rig.metadata.get("fit", {}).get("alignment", "none"))
    is_aligned = not alignment.startswith(("none", "origin"))
    is_level = abs(np.mean([camera.rotation[0, 2] for camera in rig.cameras])) < 0.3
    if is_aligned or (top[2] > 0.15 and is_level) or norm(top) < 0.3:
        return np.array([0.0, 0.0, 1.0])
    return unit(top)


@dataclass(frozen=True, eq=False)
class Pictures:
    """A flight's patches, resampled to one size relative to the wingspan.

    Cell (j, i) lies at the pixel `corner + step * (i, j)`. It is NaN off the frame.
    """

    values: Singles  # (pictures, side, side), peaking at 1
    corners: Floats
    steps_px: Floats
    softening: float  # the blur that resampling added, in cells
    powers: Floats  # the squared error of a model that shows nothing


@kernel
def _gaussian_weights(first: float, step: float, sigma: float, count: int, weights: Floats) -> None:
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
        across = np.zeros((side, width))
        down = np.zeros((side, height))
        rows = np.zeros((side, width))
        _gaussian_weights(
            corners[index, 0] - left, steps[index], softening * steps[index], width, across
        )
        _gaussian_weights(
            corners[index, 1] - top, steps[index], softening * steps[index], height, down
        )
        for j in range(side):
            for y in range(height):
                for x in range(width if down[j, y] else 0):
                    rows[j, x] += down[j, y] * pixels[offsets[index] + y * width + x]
        for i in range(side):
            for x in range(width):
                for j in range(side if across[i, x] else 0):
                    values[index, j, i] += across[i, x] * rows[j, x]


def resample_pictures(
    flight: Flight, spans_px: Floats, cells_per_span: float, softening: float
) -> Pictures:
    side, patches = round(_PICTURE_SPANS * cells_per_span), flight.patches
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
