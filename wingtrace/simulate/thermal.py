"""A flock as a thermal camera records it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Image
from wingtrace.core.jit import kernel
from wingtrace.render.raster import draw_triangles
from wingtrace.simulate import anatomy
from wingtrace.simulate.flocks import Flock

Plane = NDArray[np.float32]

_SUBPIXELS = 3
_NEAREST_M = 0.7
_BODY_GREY = 190.0
_HAZE_M = 40.0  # the air leaves 1/e of an animal's contrast at this range


@dataclass(frozen=True)
class Sensor:
    """Grey levels are on an 8-bit scale, whatever `bits` is.

    At each of `shutter_frames` the picture freezes for a moment, then returns with another offset
    and another fixed pattern.
    """

    noise: float = 0.8
    blur_px: float = 0.8
    bad_pixels: int = 30  # a third each are hot, dead and blinking
    dark: bool = False
    bits: int = 8
    shutter_frames: tuple[int, ...] = ()
    frozen_frames: int = 4


@kernel
def _lay_over(glow: Plane, sky: Plane, shades: Floats, left: int, top: int, clear: float) -> None:
    for y in range(shades.shape[0] // _SUBPIXELS):
        for x in range(shades.shape[1] // _SUBPIXELS):
            covered = total = 0.0
            for row in range(y * _SUBPIXELS, (y + 1) * _SUBPIXELS):
                for column in range(x * _SUBPIXELS, (x + 1) * _SUBPIXELS):
                    covered += shades[row, column] > 0
                    total += shades[row, column]
            glow[top + y, left + x] *= 1 - covered / _SUBPIXELS**2
            glow[top + y, left + x] += clear * total * (_BODY_GREY - sky[top + y, left + x])


def _paint(glow: Plane, sky: Plane, bats: Floats) -> None:
    """Lay (n, vertices, 3) bats over each other in turn, as their contrast with the sky."""
    corners = np.maximum(bats[..., :2].min(axis=1).astype(np.int64) - 1, 0)
    ends = np.minimum(bats[..., :2].max(axis=1).astype(np.int64) + 2, glow.shape[::-1])
    fine, sizes = bats.copy(), (ends - corners) * _SUBPIXELS
    fine[..., :2] = (bats[..., :2] - corners[:, None] + 0.5) * _SUBPIXELS - 0.5
    for bat, (left, top), (across, down) in zip(fine, corners, sizes, strict=True):
        if across > 0 and down > 0:
            shades, depths = np.zeros((down, across)), np.full((down, across), np.inf)
            draw_triangles(shades, depths, bat, anatomy.WARMTH, anatomy.FACES)
            _lay_over(glow, sky, shades, left, top, math.exp(-bat[0, 2] / _HAZE_M) / _SUBPIXELS**2)


def _sky(width: int, height: int) -> Plane:
    """Cold overhead, and warmer toward the horizon and the lens's rim."""
    y, x = np.mgrid[0 : 1 : height * 1j, -1 : 1 : width * 1j]
    sky: Plane = (10 + 95 * y**2 + 35 * y**12 + 18 * x**4).astype(np.float32)
    return sky


def _fixed_pattern(rng: np.random.Generator, width: int, height: int) -> Plane:
    return (rng.normal(0, 0.6, width) + rng.normal(0, 0.8, (height, width))).astype(np.float32)


def _in_image(flock: Flock, camera: Camera, frame: int) -> Floats:
    """(bats, vertices, 3) pixels and depths, the farthest bat first."""
    surfaces = flock.surfaces(flock.rows_at(frame))
    local = surfaces @ camera.rotation.T + camera.translation
    # A polynomial lens would fold bats far off its axis back into the image.
    half_view = np.hypot(*camera.lens.size) / 2 / camera.lens.focal_px[0]
    depth, aside = local[:, 0, 2], np.hypot(local[:, 0, 0], local[:, 0, 1])
    near = np.flatnonzero((depth > _NEAREST_M) & (aside < 1.2 * half_view * depth + 0.3))
    near = near[np.argsort(-depth[near])]
    return np.concatenate([camera.project(surfaces[near]), local[near, :, 2:]], axis=-1)


def _digitised(grey: Plane, sensor: Sensor) -> Image:
    scale = 2.0 ** (sensor.bits - 8)
    gain, offset = (-scale, 255 * scale) if sensor.dark else (scale, 0.0)
    depth = cv2.CV_8U if sensor.bits == 8 else cv2.CV_16U
    image: Image = cv2.addWeighted(grey, gain, grey, 0, offset, dtype=depth)
    return image


def film(
    rng: np.random.Generator, flock: Flock, camera: Camera, sensor: Sensor | None = None
) -> Iterator[Image]:
    """The camera's frames, one by one."""
    sensor, (width, height) = sensor or Sensor(), camera.lens.size
    sky = _sky(width, height)
    empty = sky + _fixed_pattern(rng, width, height)
    # Any stretch of this is a fresh frame of noise, at a fraction of the cost of drawing one.
    noise = sensor.noise * rng.standard_normal(4 * width * height, dtype=np.float32)
    hot, dead, blinking = np.array_split(rng.choice(width * height, sensor.bad_pixels), 3)
    glow, scene, image = np.empty_like(sky), np.empty_like(sky), None
    grey = scene.ravel()
    for frame in range(flock.frame_count):
        if frame in sensor.shutter_frames:
            empty = sky + _fixed_pattern(rng, width, height) + rng.uniform(6, 20)
        if image is None or not any(
            0 <= frame - start < sensor.frozen_frames for start in sensor.shutter_frames
        ):
            glow[:] = 0
            _paint(glow, sky, _in_image(flock, camera, frame))
            cv2.GaussianBlur(glow, (0, 0), sensor.blur_px, scene)
            grey += empty.ravel()
            grey += noise[rng.integers(3 * grey.size) :][: grey.size]
            grey[hot], grey[dead] = 255, 0
            grey[blinking] += 60 * (rng.random(len(blinking)) < 0.3)
            image = _digitised(grey, sensor)
        yield image.reshape(height, width)
