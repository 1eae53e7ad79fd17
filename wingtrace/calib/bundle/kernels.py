"""The adjuster's two hot loops: derivatives, and eliminating the points."""

import math

import numpy as np

from wingtrace.calib.bundle.parameters import ASPECT, CENTER, COUNT, DISTORTION, FOCAL
from wingtrace.calib.projection import (
    CX,
    CY,
    FISHEYE,
    FX,
    FY,
    SKEW,
    image_of,
    into_camera,
    rotate_back,
)
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel


@kernel
def _fill_distortion(camera: Floats, x: float, y: float, by_camera: Floats) -> None:
    r2 = x * x + y * y
    if camera[FISHEYE]:
        radius = max(math.sqrt(r2), 1e-12)
        angle = math.atan(radius)
        gain = angle / radius
        g1, g2, g3, g4 = gain * angle**2, gain * angle**4, gain * angle**6, gain * angle**8
        across, down = (x * g1, x * g2, x * g3, x * g4, 0.0), (y * g1, y * g2, y * g3, y * g4, 0.0)
    else:
        across = (x * r2, x * r2**2, 2.0 * x * y, r2 + 2.0 * x * x, x * r2**3)
        down = (y * r2, y * r2**2, r2 + 2.0 * y * y, 2.0 * x * y, y * r2**3)
    for term in range(5):
        by_camera[0, DISTORTION + term] = camera[FX] * across[term] + camera[SKEW] * down[term]
        by_camera[1, DISTORTION + term] = camera[FY] * down[term]


@kernel
def linearize(
    cameras: Floats, pivot_depth: Floats, view: Ints, points: Floats, derivatives: bool
) -> tuple[Floats, Floats, Floats]:
    """Project `points[i]` into camera `view[i]`; NaN behind it.

    Also gives the pixels' derivatives by the camera's step, (n, 2, COUNT), and by the point,
    (n, 2, 3); both are empty without `derivatives`. The timing's columns are left at zero.
    """
    pixels = np.empty((len(view), 2))
    wanted = len(view) if derivatives else 0
    by_camera, by_point = np.zeros((wanted, 2, COUNT)), np.zeros((wanted, 2, 3))
    for i in range(len(view)):
        camera = cameras[view[i]]
        x, y, z = into_camera(camera, points[i, 0], points[i, 1], points[i, 2])
        u, v, u_gradient, v_gradient = image_of(camera, (x, y, z))
        pixels[i, 0], pixels[i, 1] = (u, v) if z > 0.0 else (np.nan, np.nan)
        if not (derivatives and z > 0.0):
            continue
        beyond = z - pivot_depth[view[i]]
        for axis in range(2):
            a, b, c = gradient = v_gradient if axis else u_gradient
            row = by_camera[i, axis]
            row[0], row[1], row[2] = y * c - beyond * b, beyond * a - x * c, x * b - y * a
            row[3], row[4], row[5] = gradient
            row[CENTER + axis] = 1.0
            row = by_point[i, axis]
            row[0], row[1], row[2] = rotate_back(camera, gradient)
        down = v - camera[CY]
        by_camera[i, 0, FOCAL] = u - camera[CX] - camera[SKEW] * down / camera[FY]
        by_camera[i, 1, FOCAL] = by_camera[i, 1, ASPECT] = down
        _fill_distortion(camera, x / z, y / z, by_camera[i])
    return pixels, by_camera, by_point


@kernel
def accumulate(
    by_camera: Floats,
    by_point: Floats,
    misses: Floats,
    view: Ints,
    point: Ints,
    sums: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """Add weighted clicks to the cameras' and the rows' own normal equations."""
    camera_blocks, camera_pull, row_blocks, row_pull = sums
    width = by_camera.shape[2]
    for i in range(len(view)):
        row, first = point[i] // 2, 3 * (point[i] % 2)
        for axis in range(2):
            for a in range(width):
                camera_pull[view[i], a] += by_camera[i, axis, a] * misses[i, axis]
                for b in range(width):
                    camera_blocks[view[i], a, b] += by_camera[i, axis, a] * by_camera[i, axis, b]
            for a in range(3):
                row_pull[row, first + a] += by_point[i, axis, a] * misses[i, axis]
                for b in range(3):
                    row_blocks[row, first + a, first + b] += (
                        by_point[i, axis, a] * by_point[i, axis, b]
                    )


@kernel
def eliminate_rows(
    coupling: Floats, row_inverses: Floats, view: Ints, point: Ints, reduced: Floats
) -> None:
    """Subtract the Schur complement of every row from the cameras' matrix.

    `coupling` is (clicks, 3, width), in the order of `point`. Only cameras that share a row meet,
    which is what keeps the cost linear in the number of rows.
    """
    width = coupling.shape[2]
    through = np.empty((6, width))
    first = 0
    for i in range(len(view)):
        row = point[i] // 2
        if row != point[first] // 2:
            first = i
        inverse = row_inverses[row, :, 3 * (point[i] % 2) :]
        for k in range(6):
            for a in range(width):
                through[k, a] = (
                    inverse[k, 0] * coupling[i, 0, a]
                    + inverse[k, 1] * coupling[i, 1, a]
                    + inverse[k, 2] * coupling[i, 2, a]
                )
        for j in range(first, i + 1):
            k, share = 3 * (point[j] % 2), 0.5 if i == j else 1.0
            block = reduced[view[i], view[j]]
            for a in range(width):
                p, q, r = (
                    share * through[k, a],
                    share * through[k + 1, a],
                    share * through[k + 2, a],
                )
                for b in range(width):
                    block[a, b] -= (
                        p * coupling[j, 0, b] + q * coupling[j, 1, b] + r * coupling[j, 2, b]
                    )
