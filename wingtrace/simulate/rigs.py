"""Rigs of cameras, synchronised or not, and what they see of still and moving points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, default_names
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, norm, unit

Motion = Callable[[Floats], Floats]  # (..., points) seconds to (..., points, 3) positions


def camera_looking_at(name: str, lens: Lens, position: Floats, target: Floats) -> Camera:
    """An upright camera in a world whose z is up."""
    forward = unit(target - position)
    right = unit(np.cross(forward, [0.0, 0.0, 1.0]))
    rotation = np.array([right, np.cross(forward, right), forward])
    return Camera(name, lens, rotation, -rotation @ position)


def arc_rig(
    rng: np.random.Generator,
    cameras: int = 3,
    *,
    range_m: float = 6.0,
    arc_deg: float = 70.0,
    view_deg: float = 50.0,
    k1: float = -0.1,
    size: tuple[int, int] = (1280, 1024),
    fisheye: bool = False,
) -> Rig:
    """Cameras spread over an arc around the world's origin, each a little different.

    `view_deg` is the horizontal angle of view before distortion.
    """
    half_view = np.radians(view_deg) / 2
    focal_px = size[0] / 2 / (half_view if fisheye else np.tan(half_view))
    placed = []
    bearings = np.radians(np.linspace(-0.5, 0.5, cameras) * arc_deg)
    for name, bearing in zip(default_names(cameras), bearings, strict=True):
        lens = Lens.centered(size, focal_px * rng.uniform(0.93, 1.07), fisheye)
        cx, cy = lens.center_px + rng.normal(0, 0.005 * size[0], 2)
        barrel = k1 * rng.uniform(0.8, 1.2)
        lens = replace(lens, center_px=(cx, cy), distortion=(barrel, 0.8 * barrel**2))
        direction = np.array([np.sin(bearing), -np.cos(bearing), rng.uniform(-0.25, 0.25)])
        target = rng.normal(0, 0.05 * half_view * range_m, 3)
        position = direction * range_m * rng.uniform(0.85, 1.15)
        placed.append(camera_looking_at(name, lens, position, target))
    return Rig(tuple(placed))


def field_rig(
    rng: np.random.Generator,
    cameras: int = 3,
    *,
    spacing_m: float = 1.5,
    range_m: float = 9.0,
    size: tuple[int, int] = (1024, 1024),
    view_deg: float = 40.0,
) -> Rig:
    """Cameras on tripods in a row along x, looking up at the world's origin."""
    focal_px, placed = size[0] / 2 / np.tan(np.radians(view_deg) / 2), []
    for index, name in enumerate(default_names(cameras)):
        lens = replace(Lens.centered(size, focal_px * rng.uniform(0.98, 1.02)), distortion=(-0.08,))
        along = (index - (cameras - 1) / 2) * spacing_m
        position = np.array([along, -0.92 * range_m, -0.39 * range_m]) + rng.normal(0, 0.1, 3)
        placed.append(camera_looking_at(name, lens, position, rng.normal(0, 0.1, 3)))
    return Rig(tuple(placed))


def corridor_rig(rng: np.random.Generator, cameras: int, spacing_m: float = 2.0) -> Rig:
    """Cameras along the x axis, 4 m from it, each sharing its view with its neighbours only."""
    placed = []
    for index, name in enumerate(default_names(cameras)):
        lens = Lens.centered((1280, 1024), 1400 * rng.uniform(0.95, 1.05))
        target = np.array([index * spacing_m, 0.0, 0.0])
        position = target + np.array([rng.normal(0, 0.1), -4.0, 1.0 if index % 2 else -1.0])
        placed.append(camera_looking_at(name, replace(lens, distortion=(-0.1,)), position, target))
    return Rig(tuple(placed))


def observe(
    rng: np.random.Generator,
    rig: Rig,
    points: Floats,
    noise_px: float = 0.5,
    missing: float = 0.0,
    outliers: float = 0.0,
) -> Floats:
    """Click on (..., 3) points. The (cameras, ..., 2) pixels are NaN if outside or missed.

    Half of the outliers are slips of 10 to 60 pixels, and half land anywhere in the image.
    """
    pixels = rig.project(points)
    for camera, clicks in zip(rig.cameras, pixels, strict=True):
        shape, size = clicks.shape[:-1], np.array(camera.lens.size)
        local = points @ camera.rotation.T + camera.translation
        # A polynomial lens can fold far-off rays back into the image; a real one does not.
        rays = camera.lens.rays_from_pixels(clicks)
        unfolded = norm(rays - local[..., :2] / local[..., 2:]) < 1e-6
        visible = unfolded & ((clicks >= 0) & (clicks <= size - 1)).all(axis=-1)
        clicks += rng.normal(0, noise_px, clicks.shape)
        slipped = clicks + unit(rng.normal(size=clicks.shape)) * rng.uniform(10, 60, (*shape, 1))
        wrong = np.where(rng.random((*shape, 1)) < 0.5, slipped, rng.random(clicks.shape) * size)
        bad = rng.random(shape) < outliers
        clicks[bad] = np.clip(wrong, 0, size - 1)[bad]
        clicks[~visible | (rng.random(shape) < missing)] = np.nan
    return pixels


def desynchronize(rng: np.random.Generator, rig: Rig, readout: float, drift: float = 0.0) -> Rig:
    """Put each camera but the first up to half a frame off, and `drift` too fast or slow."""
    clocks = rng.uniform(-1, 1, (2, len(rig))) * [[0.5], [drift]] * (np.arange(len(rig)) > 0)
    return rig.timed(Timing(offset, 1 + gain, (0.0, readout)) for offset, gain in clocks.T.tolist())


def random_motion(rng: np.random.Generator, points: int, rates_hz: tuple[float, float]) -> Motion:
    """Draw a smooth motion that stays within -1 and 1 on each axis."""
    rates = rng.uniform(*rates_hz, (2, points, 3))
    phases = rng.uniform(0, 2 * np.pi, (2, points, 3))

    def motion(seconds: Floats) -> Floats:
        one, other = (
            2 * np.pi * rates[tone] * seconds[..., None] + phases[tone] for tone in (0, 1)
        )
        places: Floats = 0.7 * np.sin(one) + 0.3 * np.sin(2.3 * other)
        return places

    return motion


def circling_motion(rng: np.random.Generator, animals: int, reach_m: float, speed: float) -> Motion:
    """Draw the motion of animals that wheel about the origin, at a mean `speed` in m/s."""
    slow = random_motion(rng, animals, (0.5, 1.0))
    probe = np.arange(0, 20, 0.01)[:, None] + np.zeros(animals)
    steps = np.linalg.norm(np.diff(slow(probe), axis=0), axis=2).mean(axis=0)
    paces = speed / (reach_m * steps / 0.01)
    return lambda seconds: reach_m * slow(paces * seconds)


def wand_motion(rng: np.random.Generator, reach_m: float, length_m: float) -> Motion:
    hand, wrist = random_motion(rng, 1, (0.1, 0.25)), random_motion(rng, 1, (0.1, 0.3))
    sides = np.array([[-0.5], [0.5]]) * length_m
    return lambda seconds: reach_m * hand(seconds) + sides * unit(wrist(seconds))


def positions_at_exposure(rig: Rig, motion: Motion, points: int, frames: int, fps: float) -> Floats:
    """Return (cameras, frames, points, 3): where each point is when a camera exposes its row."""
    numbers, places = np.arange(frames).repeat(points), []
    for camera in rig.cameras:
        times = camera.timing.to_common_frames(1.0 * numbers)
        for _ in range(6):  # the row depends on the time, and the time on the row
            place = motion(times.reshape(frames, points) / fps)
            pixels = np.nan_to_num(camera.project(place).reshape(-1, 2)).clip(0, camera.lens.size)
            times = camera.timing.exposed(numbers, pixels, camera.lens.size)
        places.append(place)
    return np.array(places)


def observe_moving(
    rng: np.random.Generator, rig: Rig, places: Floats, noise_px: float = 0.5, missing: float = 0.0
) -> Floats:
    """Click on what `positions_at_exposure` gives, as (cameras, frames, points, 2) pixels."""
    each = (observe(rng, rig.subset([c]), seen, noise_px, missing) for c, seen in enumerate(places))
    return np.concatenate(list(each))
