"""Lit, textured triangles to pixels, and the points that they hide."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel

_AMBIENT, _LAMP = 135.0, 150.0  # the grey levels that each gives to a white surface
_TOWARD_LAMP = (-0.42, 0.28, 0.86)


@kernel
def lighting(points: Floats, faces: Ints, eye: Floats) -> Floats:
    """The light on each of (n, 3) points, on the side of the surface that `eye` sees."""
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
                own = 1 - to_b - to_c
                if min(own, to_b, to_c) < 0:
                    continue
                depth = own * a[2] + to_b * b[2] + to_c * c[2]
                if depth < depths[y, x]:
                    column = int(own * a[4] + to_b * b[4] + to_c * c[4] + 0.5)
                    row = int(own * a[5] + to_b * b[5] + to_c * c[5] + 0.5)
                    depths[y, x] = depth
                    grey[y, x] = coat[layer, row, column] * (own * a[3] + to_b * b[3] + to_c * c[3])


@kernel
def covered(points: Floats, vertices: Floats, faces: Ints) -> Mask:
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
