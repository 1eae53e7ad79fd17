"""Triangles to pixels. A pixel is covered if its centre is."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel


@kernel
def draw_triangles(
    shades: Floats, depths: Floats, vertices: Floats, values: Floats, faces: Ints
) -> None:
    """Paint (n, 3) vertices, as x, y and depth, wherever they are nearer than `depths`.

    `shades` gets the vertices' `values`, interpolated. Both sides of a triangle show.
    """
    height, width = shades.shape
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        if vertices[b, 1] < vertices[a, 1]:
            a, b = b, a
        if vertices[c, 1] < vertices[b, 1]:
            b, c = c, b
        if vertices[b, 1] < vertices[a, 1]:
            a, b = b, a
        ax, ay, by, cy = vertices[a, 0], vertices[a, 1], vertices[b, 1], vertices[c, 1]
        ux, uy, vx, vy = vertices[b, 0] - ax, by - ay, vertices[c, 0] - ax, cy - ay
        area = ux * vy - uy * vx
        if not abs(area) > 1e-12:
            continue
        uz, vz = vertices[b, 2] - vertices[a, 2], vertices[c, 2] - vertices[a, 2]
        us, vs = values[b] - values[a], values[c] - values[a]
        depth_x, depth_y = (uz * vy - vz * uy) / area, (vz * ux - uz * vx) / area
        shade_x, shade_y = (us * vy - vs * uy) / area, (vs * ux - us * vx) / area
        long_slope, upper_slope, lower_slope = vx / vy, ux / uy, (vx - ux) / (cy - by)
        for y in range(math.ceil(max(ay, 0.0)), math.ceil(min(cy, height))):
            down = y - ay
            one = ax + down * long_slope
            other = ax + (down * upper_slope if y < by else ux + (y - by) * lower_slope)
            first, last = max(min(one, other), 0.0), min(max(one, other), width)
            for x in range(math.ceil(first), math.ceil(last)):
                depth = vertices[a, 2] + (x - ax) * depth_x + down * depth_y
                if depth < depths[y, x]:
                    depths[y, x] = depth
                    shades[y, x] = values[a] + (x - ax) * shade_x + down * shade_y


def silhouette(vertices: Floats, faces: Ints, size: tuple[int, int]) -> Floats:
    """An image of `size`, 1 on the mesh and 0 elsewhere."""
    shades = np.zeros(size[::-1])
    draw_triangles(shades, np.full(size[::-1], np.inf), vertices, np.ones(len(vertices)), faces)
    return shades
