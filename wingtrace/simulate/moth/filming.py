"""The moth, its flower and the wind tunnel as a high-speed camera records them."""

import math

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Image, Ints, Mask
from wingtrace.core.jit import kernel
from wingtrace.simulate.moth.anatomy import FLOWER_M, Skin, coat, mottle

_AMBIENT, _LAMP = 135.0, 150.0  # the grey levels that each gives to a white surface
_TOWARD_LAMP = (-0.42, 0.28, 0.86)

EXPOSURE_S = 1 / 6000
_BLUR_PX, _MARGIN_PX = 0.7, 4
_READ_NOISE, _NOISE_PER_GREY = 2.0, 0.04  # as variances
_CLEARANCE_M = 0.003  # a landmark's own surroundings do not hide it
# Each sample is taken at its own moment of the exposure and its own place in the pixel, so that
# the same few drawings give both motion blur and smooth edges.
_SAMPLES = (np.array([[0, 1, 3], [1, 4, 1], [2, 0, 0], [3, 2, 2], [4, 3, 4]]) + 0.5) / 5

_FRONT_M, _SIDE_M, _FLOOR_M = 0.3, 0.15, -0.15  # the tunnel's walls
_FRACTION_BITS = 4  # of OpenCV's fixed-point pixels


@kernel
def compute_lighting(points: Floats, faces: Ints, eye: Floats) -> Floats:
    """Compute the light on each of (n, 3) points, on the side of the surface that `eye` sees."""
    normals, light = np.zeros(points.shape), np.zeros(len(points))
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for axis in range(3):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            area = (points[b, u] - points[a, u]) * (points[c, v] - points[a, v])
            area -= (points[b, v] - points[a, v]) * (points[c, u] - points[a, u])
            for corner in (a, b, c):
                normals[corner, axis] += area
    for point in range(len(points)):
        facing = lit = square = 0.0
        for axis in range(3):
            facing += normals[point, axis] * (eye[axis] - points[point, axis])
            lit += normals[point, axis] * _TOWARD_LAMP[axis]
            square += normals[point, axis] * normals[point, axis]
        cosine = (lit if facing > 0 else -lit) / math.sqrt(square + 1e-30)
        light[point] = _AMBIENT + _LAMP * (cosine if cosine > 0 else 0.3 * cosine)
    return light


@kernel
def paint(grey: Floats, depths: Floats, vertices: Floats, faces: Ints, coat: Floats) -> None:
    """Draw (n, 6) vertices, as x, y, depth, light and their column and row in `coat`.

    A triangle wears the coat's first layer where it appears anticlockwise, else the second.
    """
    height, width = grey.shape
    for face in range(len(faces)):
        a, b, c = vertices[faces[face, 0]], vertices[faces[face, 1]], vertices[faces[face, 2]]
        ux, uy, vx, vy = b[0] - a[0], b[1] - a[1], c[0] - a[0], c[1] - a[1]
        area = ux * vy - uy * vx
        if abs(area) < 1e-9:
            continue
        layer, ux, uy, vx, vy = int(area > 0), ux / area, uy / area, vx / area, vy / area
        left, top = math.ceil(min(a[0], b[0], c[0])), math.ceil(min(a[1], b[1], c[1]))
        right, bottom = math.ceil(max(a[0], b[0], c[0])), math.ceil(max(a[1], b[1], c[1]))
        for y in range(max(top, 0), min(bottom, height)):
            for x in range(max(left, 0), min(right, width)):
                to_b, to_c = (x - a[0]) * vy - (y - a[1]) * vx, (y - a[1]) * ux - (x - a[0]) * uy
                to_a = 1 - to_b - to_c
                if min(to_a, to_b, to_c) < 0:
                    continue
                depth = to_a * a[2] + to_b * b[2] + to_c * c[2]
                if depth < depths[y, x]:
                    column = int(to_a * a[4] + to_b * b[4] + to_c * c[4] + 0.5)
                    row = int(to_a * a[5] + to_b * b[5] + to_c * c[5] + 0.5)
                    depths[y, x] = depth
                    grey[y, x] = coat[layer, row, column] * (
                        to_a * a[3] + to_b * b[3] + to_c * c[3]
                    )


@kernel
def find_covered(points: Floats, vertices: Floats, faces: Ints) -> Mask:
    """Which (n, k, 3) points lie behind a triangle of (n, vertices, 3). Both are x, y and depth."""
    hidden = np.zeros((points.shape[0], points.shape[1]), np.bool_)
    for n in range(len(points)):
        at = vertices[n]
        for face in range(len(faces)):
            a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
            ux, uy = at[b, 0] - at[a, 0], at[b, 1] - at[a, 1]
            vx, vy = at[c, 0] - at[a, 0], at[c, 1] - at[a, 1]
            per_area = 1 / (ux * vy - uy * vx)
            for k in range(points.shape[1]):
                x, y = points[n, k, 0] - at[a, 0], points[n, k, 1] - at[a, 1]
                to_b, to_c = (x * vy - y * vx) * per_area, (y * ux - x * uy) * per_area
                if to_b >= 0 and to_c >= 0 and to_b + to_c <= 1:
                    depth = (1 - to_b - to_c) * at[a, 2] + to_b * at[b, 2] + to_c * at[c, 2]
                    hidden[n, k] |= depth < points[n, k, 2]
    return hidden


def _project(camera: Camera, points: Floats) -> Floats:
    """Project (..., 3) points to x, y and depth."""
    depth = points @ camera.rotation[2] + camera.translation[2]
    return np.concatenate([camera.project(points), depth[..., None]], axis=-1)


def hidden(camera: Camera, skin: Skin, surfaces: Floats, points: Floats) -> Mask:
    """Which (n, k, 3) points the (n, vertices, 3) surfaces hide from the camera."""
    lifted = _project(camera, points) - np.array([0, 0, _CLEARANCE_M])
    return find_covered(lifted, _project(camera, surfaces), skin.broad_faces)


def render_exposure(camera: Camera, draw_backdrop: Floats, skin: Skin, surfaces: Floats) -> Floats:
    """Render grey levels without noise, from the `surfaces` as the shutter opens and closes."""
    opening, closing = ends = _project(camera, surfaces)
    low = np.maximum(ends.min(axis=(0, 1))[:2].astype(int) - _MARGIN_PX, 0)
    high = ends.max(axis=(0, 1))[:2].astype(int) + _MARGIN_PX + 1
    box = np.s_[low[1] : high[1], low[0] : high[0]]
    light = compute_lighting(surfaces.mean(axis=0), skin.faces, camera.position)
    vertices = np.column_stack([opening, light, skin.texels])
    total, sample, depths = np.zeros((3, *draw_backdrop[box].shape))
    for moment, *place in _SAMPLES:
        vertices[:, :3] = opening + moment * (closing - opening)
        vertices[:, :2] += np.array(place) - 0.5 - low
        sample[:], depths[:] = draw_backdrop[box], np.inf
        paint(sample, depths, vertices, skin.faces, coat())
        total += sample
    # The backdrop has its own blur already, so only the moth's contrast with it is blurred here.
    grey = draw_backdrop.copy()
    grey[box] += cv2.GaussianBlur(total / len(_SAMPLES) - draw_backdrop[box], (5, 5), _BLUR_PX)
    return grey


class SensorNoise:
    """Adds read noise and shot noise, and rounds to 8 bits."""

    def __init__(self, rng: np.random.Generator, size: tuple[int, int]) -> None:
        # Any stretch of this is a fresh frame of noise, at a fraction of the cost of drawing one.
        self._noise = rng.standard_normal(4 * size[0] * size[1], dtype=np.float32)

    def read(self, rng: np.random.Generator, grey: Floats) -> Image:
        signal = grey.astype(np.float32)
        noise = self._noise[rng.integers(3 * grey.size) :][: grey.size].reshape(grey.shape)
        spread = np.sqrt(_READ_NOISE + _NOISE_PER_GREY * signal)
        image: Image = cv2.add(signal, spread * noise, dtype=cv2.CV_8U)
        return image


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


def draw_backdrop(rng: np.random.Generator, camera: Camera) -> Floats:
    """Draw the empty scene in grey levels. The farther from the moth, the less it is in focus."""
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
