"""Triangles to pixels. A pixel is covered if its centre is."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import inlined, kernel

Point = tuple[float, float]


@inlined
def _from_the_top(vertices: Floats, faces: Ints, face: int) -> tuple[int, int, int]:
    a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
    a, b = (b, a) if vertices[b, 1] < vertices[a, 1] else (a, b)
    b, c = (c, b) if vertices[c, 1] < vertices[b, 1] else (b, c)
    a, b = (b, a) if vertices[b, 1] < vertices[a, 1] else (a, b)
    return a, b, c


@inlined
def _between(low: float, high: float, count: int) -> tuple[int, int]:
    """The range of the whole numbers from `low` up to `high`, within 0 to `count`."""
    return math.ceil(min(max(low, 0.0), count)), math.ceil(min(max(high, 0.0), count))


@inlined
def _across(a: Point, b: Point, c: Point, y: int, width: int) -> tuple[int, int]:
    """The columns that a triangle, sorted from the top, covers in row y."""
    upper, lower = (a, b) if y < b[1] else (b, c)
    one = a[0] + (y - a[1]) * (c[0] - a[0]) / (c[1] - a[1])
    other = upper[0] + (y - upper[1]) * (lower[0] - upper[0]) / (lower[1] - upper[1])
    return _between(min(one, other), max(one, other), width)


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
        i, j, k = _from_the_top(vertices, faces, face)
        a, b, c = _at(vertices, i), _at(vertices, j), _at(vertices, k)
        ux, uy, vx, vy = b[0] - a[0], b[1] - a[1], c[0] - a[0], c[1] - a[1]
        area, (top, bottom) = ux * vy - uy * vx, _between(a[1], c[1], height)
        for y in range(top, bottom if abs(area) > 1e-12 else top):
            left, right = _across(a, b, c, y, width)
            for x in range(left, right):
                toward_b = ((x - a[0]) * vy - (y - a[1]) * vx) / area
                toward_c = ((y - a[1]) * ux - (x - a[0]) * uy) / area
                own = 1 - toward_b - toward_c
                depth = own * vertices[i, 2] + toward_b * vertices[j, 2] + toward_c * vertices[k, 2]
                if depth < depths[y, x]:
                    depths[y, x] = depth
                    shades[y, x] = own * values[i] + toward_b * values[j] + toward_c * values[k]


@kernel
def silhouette(vertices: Floats, faces: Ints, size: tuple[int, int]) -> Mask:
    """An image of `size`, true on a closed mesh. The faces turned one way cover all of it."""
    width, height = size
    covered = np.zeros((height, width), np.bool_)
    for face in range(len(faces)):
        a, b, c = (
            _at(vertices, faces[face, 0]),
            _at(vertices, faces[face, 1]),
            _at(vertices, faces[face, 2]),
        )
        if not (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]):
            continue
        i, j, k = _from_the_top(vertices, faces, face)
        a, b, c = _at(vertices, i), _at(vertices, j), _at(vertices, k)
        top, bottom = _between(a[1], c[1], height)
        for y in range(top, bottom):
            left, right = _across(a, b, c, y, width)
            for x in range(left, right):
                covered[y, x] = True
    return covered
