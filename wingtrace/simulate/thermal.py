"""A flock as a thermal camera records it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.body.mesh import draw_triangles
from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.jit import kernel
from wingtrace.simulate import anatomy
from wingtrace.simulate.flocks import Flock
from wingtrace.simulate.weather import (
    Scenery,
    Weather,
    exposure_levels,
    image_motion,
    is_dark,
    move_pixels,
)

_SUBPIXELS = 3  # samples along a pixel, against aliasing
_NEAREST_M = 0.7  # nearer bats are not drawn
_BODY_GREY = 190.0
_MIXED_BODY_GREYS = (250.0, 0.0)  # bright and dark, on either side of every background
_HAZE_M = 40.0  # the air leaves 1/e of an animal's contrast at this range


@dataclass(frozen=True)
class Sensor:
    """A thermal camera's flaws. Grey levels are on an 8-bit scale, whatever `bits` is.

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
def _lay_over(
    glow: Singles, sky: Singles, shades: Floats, left: int, top: int, clear: float, body: float
) -> None:
    for y in range(shades.shape[0] // _SUBPIXELS):
        for x in range(shades.shape[1] // _SUBPIXELS):
            covered = total = 0.0
            for row in range(y * _SUBPIXELS, (y + 1) * _SUBPIXELS):
                for column in range(x * _SUBPIXELS, (x + 1) * _SUBPIXELS):
                    covered += shades[row, column] > 0
                    total += shades[row, column]
            glow[top + y, left + x] *= 1 - covered / _SUBPIXELS**2
            glow[top + y, left + x] += clear * total * (body - sky[top + y, left + x])


def _paint(glow: Singles, sky: Singles, bats: Floats, greys: Floats) -> None:
    """Lay (n, vertices, 3) bats of (n,) greys over each other, as their contrast with the sky."""
    corners = np.maximum(bats[..., :2].min(axis=1).astype(np.int64) - 1, 0)
    ends = np.minimum(bats[..., :2].max(axis=1).astype(np.int64) + 2, glow.shape[::-1])
    fine, sizes = bats.copy(), (ends - corners) * _SUBPIXELS
    fine[..., :2] = (bats[..., :2] - corners[:, None] + 0.5) * _SUBPIXELS - 0.5
    for bat, body, (left, top), (across, down) in zip(fine, greys, corners, sizes, strict=True):
        if across > 0 and down > 0:
            shades, depths = np.zeros((down, across)), np.full((down, across), np.inf)
            draw_triangles(shades, depths, bat, anatomy.WARMTH, anatomy.FACES)
            clear = math.exp(-bat[0, 2] / _HAZE_M) / _SUBPIXELS**2
            _lay_over(glow, sky, shades, left, top, clear, body)


def _sky(width: int, height: int) -> Singles:
    """Draw a sky that is cold overhead, and warmer toward the horizon and the lens's rim."""
    y, x = np.mgrid[0 : 1 : height * 1j, -1 : 1 : width * 1j]
    sky: Singles = (10 + 95 * y**2 + 35 * y**12 + 18 * x**4).astype(np.float32)
    return sky


def _fixed_pattern(rng: np.random.Generator, width: int, height: int) -> Singles:
    return (rng.normal(0, 0.6, width) + rng.normal(0, 0.8, (height, width))).astype(np.float32)


def _project_bats(flock: Flock, camera: Camera, frame: int) -> tuple[Floats, Ints]:
    """Return (bats, vertices, 3) pixels and depths, the farthest bat first, and their tracks."""
    rows = flock.rows_at(frame)
    surfaces = flock.surfaces(rows)
    local = surfaces @ camera.rotation.T + camera.translation
    # A polynomial lens would fold bats far off its axis back into the image.
    half_view = np.hypot(*camera.lens.size) / 2 / camera.lens.focal_px[0]
    depth, aside = local[:, 0, 2], np.hypot(local[:, 0, 0], local[:, 0, 1])
    near = np.flatnonzero((depth > _NEAREST_M) & (aside < 1.2 * half_view * depth + 0.3))
    near = near[np.argsort(-depth[near])]
    bats = np.concatenate([camera.project(surfaces[near]), local[near, :, 2:]], axis=-1)
    return bats, flock.tracks[rows][near]


def _digitise(grey: Singles, sensor: Sensor) -> Image:
    scale = 2.0 ** (sensor.bits - 8)
    gain, offset = (-scale, 255 * scale) if sensor.dark else (scale, 0.0)
    depth = cv2.CV_8U if sensor.bits == 8 else cv2.CV_16U
    image: Image = cv2.addWeighted(grey, gain, grey, 0, offset, dtype=depth)
    return image


def _burn_clock(image: Image, time_s: float, bits: int) -> Image:
    """A copy of the image with the time in white digits in its top left corner."""
    minutes, hundredths = divmod(int(100 * time_s), 6000)
    text = f"{21 + minutes // 60:02}:{minutes % 60:02}:{hundredths / 100:05.2f}"
    digits = np.zeros(image.shape, np.uint8)
    cv2.putText(digits, text, (8, 22), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 255, 2)
    stamped = image.copy()
    stamped[digits > 127] = 2**bits - 1
    return stamped


def _body_greys(flock: Flock, weather: Weather | None) -> Floats:
    """Return the grey level of each track's warmest part."""
    count = int(flock.tracks.max(initial=-1)) + 1
    if weather is None or not weather.dark_share:
        return np.full(count, _BODY_GREY)
    bright, dark = _MIXED_BODY_GREYS
    return np.where(is_dark(weather, count), dark, bright)


def film(
    rng: np.random.Generator,
    flock: Flock,
    camera: Camera,
    sensor: Sensor | None = None,
    weather: Weather | None = None,
) -> Iterator[Image]:
    """Yield the camera's (height, width) frames.

    `rng` draws the sensor's noise and faults. `weather` adds scenery and camera motion from a seed
    of its own; `image_motion` gives that motion. Without it, the sky is clear and the camera still.
    """
    sensor, (width, height) = sensor or Sensor(), camera.lens.size
    sky, greys = _sky(width, height), _body_greys(flock, weather)
    pattern, offset = _fixed_pattern(rng, width, height), 0.0
    empty = sky + pattern
    if weather:
        scenery = Scenery(weather, camera, sky, sensor.blur_px)
        motion = image_motion(weather, camera, flock.frame_count)
        exposure = exposure_levels(weather, camera, flock.frame_count)
    # Any stretch of this is a fresh frame of noise, at a fraction of the cost of drawing one.
    noise = sensor.noise * rng.standard_normal(4 * width * height, dtype=np.float32)
    hot, dead, blinking = np.array_split(rng.choice(width * height, sensor.bad_pixels), 3)
    glow, scene, image = np.empty_like(sky), np.empty_like(sky), None
    grey = scene.ravel()
    for frame in range(flock.frame_count):
        if frame in sensor.shutter_frames:
            pattern, offset = _fixed_pattern(rng, width, height), rng.uniform(6, 20)
            empty = sky + pattern + offset
        is_frozen = any(0 <= frame - at < sensor.frozen_frames for at in sensor.shutter_frames)
        if image is None or not is_frozen:
            bats, tracks = _project_bats(flock, camera, frame)
            if weather:
                bats[..., :2] = move_pixels(motion[frame], bats[..., :2])
                sky = scenery.render(motion[frame], frame, flock.fps)
                # Compression that bands the sky has smoothed the fixed pattern away.
                empty = (sky if weather.banding else sky + pattern) + offset
            glow[:] = 0
            _paint(glow, sky, bats, greys[tracks])
            cv2.GaussianBlur(glow, (0, 0), sensor.blur_px, scene)
            grey += empty.ravel()
            if weather and weather.exposure_steps:
                grey *= float(exposure[frame, 0])
                grey += float(exposure[frame, 1])
            grey += noise[rng.integers(3 * grey.size) :][: grey.size]
            grey[hot], grey[dead] = 255, 0
            grey[blinking] += 60 * (rng.random(len(blinking)) < 0.3)
            image = _digitise(grey, sensor).reshape(height, width)
        if weather and weather.clock:
            yield _burn_clock(image, frame / flock.fps, sensor.bits)
        else:
            yield image
