"""Rigs of cameras that look at a volume, and what they see of it."""

from dataclasses import replace

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, default_names
from wingtrace.core.arrays import Floats, length_of, unit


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
    for name, bearing in zip(
        default_names(cameras), np.radians(np.linspace(-0.5, 0.5, cameras) * arc_deg), strict=True
    ):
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
    """(cameras, ..., 2) clicks on (..., 3) points; NaN outside the image or where missed.

    Half of the outliers are slips of 10 to 60 pixels, and half land anywhere in the image.
    """
    pixels = rig.project(points)
    for camera, clicks in zip(rig.cameras, pixels, strict=True):
        shape, size = clicks.shape[:-1], np.array(camera.lens.size)
        local = points @ camera.rotation.T + camera.translation
        # A polynomial lens can fold far-off rays back into the image; a real one does not.
        rays = camera.lens.rays_from_pixels(clicks)
        unfolded = length_of(rays - local[..., :2] / local[..., 2:]) < 1e-6
        visible = unfolded & ((clicks >= 0) & (clicks <= size - 1)).all(axis=-1)
        clicks += rng.normal(0, noise_px, clicks.shape)
        slipped = clicks + unit(rng.normal(size=clicks.shape)) * rng.uniform(10, 60, (*shape, 1))
        wrong = np.where(rng.random((*shape, 1)) < 0.5, slipped, rng.random(clicks.shape) * size)
        bad = rng.random(shape) < outliers
        clicks[bad] = np.clip(wrong, 0, size - 1)[bad]
        clicks[~visible | (rng.random(shape) < missing)] = np.nan
    return pixels
