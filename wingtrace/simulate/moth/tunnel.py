"""What stands still behind the moth: the lit wind tunnel and the artificial flower."""

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats
from wingtrace.simulate.moth.anatomy import FLOWER_M
from wingtrace.simulate.moth.markings import mottle

_FRONT_M, _SIDE_M, _FLOOR_M = 0.3, 0.15, -0.15
_FRACTION_BITS = 4


def _fixed_point(camera: Camera, points: Floats) -> list[NDArray[np.int32]]:
    return [np.round(camera.project(points) * 2**_FRACTION_BITS).astype(np.int32)]


def _draw_rod(grey: Floats, camera: Camera, ends: ArrayLike, width_px: int, shade: float) -> None:
    start, stop = np.asarray(ends, dtype=float)
    line = _fixed_point(camera, np.linspace(start, stop, 12))
    cv2.polylines(grey, line, False, shade, width_px, shift=_FRACTION_BITS)


def _draw_walls(grey: Floats, camera: Camera, rng: np.random.Generator) -> None:
    x, y, z = _FRONT_M, _SIDE_M, _FLOOR_M
    for at in np.arange(-y, y, 0.02):  # the screen that the air comes through
        _draw_rod(grey, camera, [[x, at, z], [x, at, -z]], 1, 0.8)
        _draw_rod(grey, camera, [[x, -y, at], [x, y, at]], 1, 0.8)
    for side in (-y, y):
        _draw_rod(grey, camera, [[x, side, z], [x, side, -z]], 18, 0.45)
        _draw_rod(grey, camera, [[-0.15, side, z], [x, side, z]], 18, 0.45)
    _draw_rod(grey, camera, [[x, -y, z], [x, y, z]], 18, 0.45)
    _draw_rod(grey, camera, [[-0.05, -y, z], [-0.05, y, z]], 6, 0.6)
    for _ in range(30):  # shed scales and smears
        start = rng.uniform(0, camera.lens.size)
        ends = np.array([start, start + rng.normal(0, 7, 2)], dtype=np.int32)
        cv2.polylines(grey, [ends], False, rng.uniform(0.45, 0.85), int(rng.integers(2, 9)))


def _draw_flower(grey: Floats, camera: Camera) -> None:
    nectary = FLOWER_M + np.array([0.02, 0.0, -0.012])
    _draw_rod(grey, camera, [nectary, [nectary[0], 0.0, _FLOOR_M]], 11, 0.4)
    _draw_rod(grey, camera, [FLOWER_M, nectary], 24, 0.55)
    turn = np.linspace(0, 2 * np.pi, 61)
    rim = np.column_stack([0.4 * np.sin(turn), np.cos(turn), 0.92 * np.sin(turn)])
    rim *= 0.014 + 0.005 * np.abs(np.cos(2.5 * turn))[:, None]
    for step in range(len(turn) - 1):
        wedge = FLOWER_M + np.vstack([np.zeros(3), rim[step : step + 2] - [0.004, 0, 0]])
        shade = 0.68 + 0.3 * abs(np.cos(2.5 * turn[step])) + 0.1 * np.sin(turn[step])
        cv2.fillPoly(grey, _fixed_point(camera, wedge), shade, shift=_FRACTION_BITS)
    cv2.fillPoly(grey, _fixed_point(camera, FLOWER_M + 0.17 * rim), 0.3, shift=_FRACTION_BITS)


def backdrop(rng: np.random.Generator, camera: Camera) -> Floats:
    """The empty scene in grey levels. The farther from the moth, the less it is in focus."""
    width, height = size = camera.lens.size
    grey = np.ones((height, width))
    _draw_walls(grey, camera, rng)
    grey = cv2.GaussianBlur(grey, (0, 0), 2.5)
    _draw_flower(grey, camera)
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    lamp_x, lamp_y = rng.uniform(-0.4, 0.4, 2)
    light = 205 - 30 * ((x - lamp_x) ** 2 + (y - lamp_y) ** 2) + 8 * mottle(rng, size, (160, 160))
    lit: Floats = cv2.GaussianBlur(grey, (0, 0), 1.2) * (light + mottle(rng, size, (5, 5)))
    return lit
