"""The 3 x 3 normal equations that every triangulation kernel builds and solves."""

import numpy as np

from wingtrace.calib.projection import Three, project_local, rotate_back, to_camera_frame
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import in_chunks, inlined, kernel

# The symmetric matrix's xx, xy, xz, yy, yz, zz, then the right-hand side.
Normal = tuple[float, float, float, float, float, float, float, float, float]
EMPTY: Normal = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_PARALLEL = 1e-13  # determinant over trace cubed, below which the rays fix no depth
_SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@inlined
def add_equation(normal: Normal, row: Three, value: float, weight: float) -> Normal:
    """Add the equation `row . X = value`."""
    a, b, c = row
    wa, wb, wc = weight * a, weight * b, weight * c
    return (
        normal[0] + wa * a,
        normal[1] + wa * b,
        normal[2] + wa * c,
        normal[3] + wb * b,
        normal[4] + wb * c,
        normal[5] + wc * c,
        normal[6] + wa * value,
        normal[7] + wb * value,
        normal[8] + wc * value,
    )


@inlined
def add_ray(normal: Normal, camera: Floats, x: float, y: float, weight: float) -> Normal:
    """Add the two equations that put X on the camera's ray (x, y)."""
    across = (camera[0] - x * camera[6], camera[1] - x * camera[7], camera[2] - x * camera[8])
    down = (camera[3] - y * camera[6], camera[4] - y * camera[7], camera[5] - y * camera[8])
    normal = add_equation(normal, across, x * camera[11] - camera[9], weight)
    return add_equation(normal, down, y * camera[11] - camera[10], weight)


@inlined
def add_pixel(
    normal: Normal, camera: Floats, point: Three, seen_u: float, seen_v: float, weight: float
) -> Normal:
    """Add the two equations for a step from `point` onto the pixel that was seen."""
    u, v, u_gradient, v_gradient = project_local(camera, to_camera_frame(camera, *point))
    normal = add_equation(normal, rotate_back(camera, u_gradient), seen_u - u, weight)
    return add_equation(normal, rotate_back(camera, v_gradient), seen_v - v, weight)


@inlined
def solve(normal: Normal) -> Three:
    """The solution, or NaN if the equations leave a direction open."""
    xx, xy, xz, yy, yz, zz, p, q, r = normal
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    determinant, trace = xx * a + xy * b + xz * c, xx + yy + zz
    scale = 1.0 / determinant if determinant > _PARALLEL * trace * trace * trace else np.nan
    return (
        (a * p + b * q + c * r) * scale,
        (b * p + d * q + e * r) * scale,
        (c * p + e * q + f * r) * scale,
    )


@kernel
def _fill(
    cameras: Floats,
    points: Floats,
    pixels: Floats,
    weights: Floats,
    normals: Floats,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        normal, point = EMPTY, (points[i, 0], points[i, 1], points[i, 2])
        for view in range(len(cameras)):
            if weights[view, i] > 0.0:
                u, v = pixels[view, i, 0], pixels[view, i, 1]
                normal = add_pixel(normal, cameras[view], point, u, v, weights[view, i])
        for column in range(9):
            normals[i, column] = normal[column]


def normal_equations(
    cameras: Floats, points: Floats, pixels: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Each point's Gauss-Newton system: (points, 3, 3) information and (points, 3) pull.

    `pixels` is (cameras, points, 2) and `weights` (cameras, points), zero for views to ignore.
    """
    points, pixels, weights = map(np.ascontiguousarray, (points, pixels, weights))
    normals = np.empty((len(points), 9))
    in_chunks(lambda a, b: _fill(cameras, points, pixels, weights, normals, a, b), len(points))
    return normals[:, _SQUARE], normals[:, 6:]


def invert_symmetric(information: Floats) -> Floats:
    """Invert (..., 3, 3) symmetric matrices; NaN, not an exception, for singular ones."""
    rows = [information[..., row, :] for row in range(3)]
    adjugate = np.stack([np.cross(rows[i - 2], rows[i - 1]) for i in range(3)], axis=-2)
    determinant = np.einsum("...i,...i->...", rows[0], adjugate[..., 0, :])
    solvable = determinant > _PARALLEL * np.trace(information, axis1=-2, axis2=-1) ** 3
    covariance: Floats = adjugate / np.where(solvable, determinant, np.nan)[..., None, None]
    return covariance
