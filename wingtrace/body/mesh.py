"""A body as triangles, and the rasteriser that draws them. A pixel is covered if its centre is."""

import math

import numpy as np

from wingtrace.body.model import GIRTH, LENGTH, SHADE, Body
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import inlined, kernel

_AROUND, _RINGS = 8, 6  # vertices around and along each ellipsoid of the trunk
TRUNK, LEFT_WING, RIGHT_WING = range(3)

Point = tuple[float, float]


def _tube(first: int, rings: int, around: int) -> Ints:
    """Return the faces between consecutive rings of vertices."""
    here = first + np.arange((rings - 1) * around)
    beside = here - (here - first) % around + (here - first + 1) % around
    faces = [[here, beside, beside + around], [here, beside + around, here + around]]
    return np.transpose(faces, (0, 2, 1)).reshape(-1, 3)


class Mesh:
    """A body's faces, and each vertex's shade and member (TRUNK, LEFT_WING or RIGHT_WING)."""

    def __init__(self, body: Body) -> None:
        self.body = body
        along, turn = np.meshgrid(
            np.linspace(0, np.pi, _RINGS), np.arange(_AROUND) * 2 * np.pi / _AROUND, indexing="ij"
        )
        # A polygon inside a circle is smaller than it, by about this much.
        rings = 1.07 * np.sin(along) * [np.cos(turn), np.sin(turn)]
        ball = np.stack([np.cos(along), *rings], axis=-1).reshape(-1, 3)
        self._trunk = np.concatenate([ball * part[1:4] + [part[0], 0, 0] for part in body.parts])
        trunk, stations = len(self._trunk), len(body.stations)
        tubes = [_tube(first, _RINGS, _AROUND)[:, ::-1] for first in range(0, trunk, len(ball))]
        root = np.array([[0, 2, 1], [0, 3, 2]]) + trunk
        ends = np.concatenate([root, root[:, ::-1] + 4 * (stations - 1)])
        left = np.concatenate([_tube(trunk, stations, 4), ends])
        self.faces = np.concatenate([*tubes, left, left[:, ::-1] + 4 * stations])
        wing_shades = np.repeat(body.stations[:, SHADE], 4)
        self.shades = np.concatenate([np.repeat(body.parts[:, 4], len(ball)), *[wing_shades] * 2])
        self.members = np.repeat([TRUNK, LEFT_WING, RIGHT_WING], [trunk, *[4 * stations] * 2])

    def vertices(self, postures: Floats) -> Floats:
        """Return (n, vertices, 3) in the body's frame. A wing's section is a flat diamond."""
        leading, trailing, normal = np.moveaxis(self.body.wings(postures), 3, 0)
        spar, bulge = 0.7 * leading + 0.3 * trailing, normal * self.body.thickness / 2
        wings = np.stack([leading, spar - bulge, trailing, spar + bulge], axis=3)
        trunk = self._trunk * np.exp(postures[:, None, [LENGTH, GIRTH, GIRTH]])
        return np.hstack([trunk, wings.reshape(len(postures), 8 * len(self.body.stations), 3)])


@inlined
def _sort_corners(vertices: Floats, faces: Ints, face: int) -> tuple[int, int, int]:
    a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
    a, b = (b, a) if vertices[b, 1] < vertices[a, 1] else (a, b)
    b, c = (c, b) if vertices[c, 1] < vertices[b, 1] else (b, c)
    a, b = (b, a) if vertices[b, 1] < vertices[a, 1] else (a, b)
    return a, b, c


@inlined
def _pixel_range(low: float, high: float, count: int) -> tuple[int, int]:
    """The range of the whole numbers from `low` up to `high`, within 0 to `count`."""
    return math.ceil(min(max(low, 0.0), count)), math.ceil(min(max(high, 0.0), count))


@inlined
def _covered_columns(a: Point, b: Point, c: Point, y: int, width: int) -> tuple[int, int]:
    """The columns that a triangle, sorted from the top, covers in row y."""
    upper, lower = (a, b) if y < b[1] else (b, c)
    one = a[0] + (y - a[1]) * (c[0] - a[0]) / (c[1] - a[1])
    other = upper[0] + (y - upper[1]) * (lower[0] - upper[0]) / (lower[1] - upper[1])
    return _pixel_range(min(one, other), max(one, other), width)


@inlined
def _at(vertices: Floats, index: int) -> Point:
    return vertices[index, 0], vertices[index, 1]


@kernel
def draw_triangles(
    shades: Floats, depths: Floats, vertices: Floats, values: Floats, faces: Ints
) -> None:
    """Paint (n, 3) vertices, as x, y and depth, wherever they are nearer than `depths`.

    `shades` gets the vertices' `values`, interpolated. Both sides of a triangle show.
    """
    height, width = shades.shape
    for face in range(len(faces)):
        i, j, k = _sort_corners(vertices, faces, face)
        a, b, c = _at(vertices, i), _at(vertices, j), _at(vertices, k)
        ux, uy, vx, vy = b[0] - a[0], b[1] - a[1], c[0] - a[0], c[1] - a[1]
        area, (top, bottom) = ux * vy - uy * vx, _pixel_range(a[1], c[1], height)
        for y in range(top, bottom if abs(area) > 1e-12 else top):
            left, right = _covered_columns(a, b, c, y, width)
            for x in range(left, right):
                to_b = ((x - a[0]) * vy - (y - a[1]) * vx) / area
                to_c = ((y - a[1]) * ux - (x - a[0]) * uy) / area
                to_a = 1 - to_b - to_c
                depth = to_a * vertices[i, 2] + to_b * vertices[j, 2] + to_c * vertices[k, 2]
                if depth < depths[y, x]:
                    depths[y, x] = depth
                    shades[y, x] = to_a * values[i] + to_b * values[j] + to_c * values[k]


@kernel
def draw_silhouette(vertices: Floats, faces: Ints, size: tuple[int, int]) -> Mask:
    """Draw a closed mesh as a mask of `size`. The faces turned one way cover all of it."""
    width, height = size
    covered = np.zeros((height, width), np.bool_)
    for face in range(len(faces)):
        i, j, k = faces[face, 0], faces[face, 1], faces[face, 2]
        a, b, c = _at(vertices, i), _at(vertices, j), _at(vertices, k)
        if not (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]):
            continue
        i, j, k = _sort_corners(vertices, faces, face)
        a, b, c = _at(vertices, i), _at(vertices, j), _at(vertices, k)
        top, bottom = _pixel_range(a[1], c[1], height)
        for y in range(top, bottom):
            left, right = _covered_columns(a, b, c, y, width)
            for x in range(left, right):
                covered[y, x] = True
    return covered
