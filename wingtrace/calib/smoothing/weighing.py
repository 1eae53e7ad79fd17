"""How far each view is from a path, and how much it then counts."""

import numpy as np

from wingtrace.calib.projection import image_of, into_camera, rotate_back
from wingtrace.calib.triangulation.normal import EMPTY, with_equation
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel


@kernel
def least_misses_px(cameras: Floats, points: Floats, pixels: Floats, rows: Ints) -> Floats:
    """For each of the rows, the miss of its best view."""
    least = np.full(len(rows), np.inf)
    for view in range(len(cameras)):
        camera = cameras[view]
        for i, row in enumerate(rows):
            u, v, _, _ = image_of(
                camera, into_camera(camera, points[row, 0], points[row, 1], points[row, 2])
            )
            square = (pixels[view, row, 0] - u) ** 2 + (pixels[view, row, 1] - v) ** 2
            least[i] = np.sqrt(square) if square < least[i] ** 2 else least[i]
    return least


@kernel
def weigh_views(
    cameras: Floats, points: Floats, pixels: Floats, trust: Floats, certain: Mask, half_px: Floats
) -> tuple[Floats, Floats, Floats]:
    """Cauchy weights, which fall to half the trust at a miss of each row's `half_px`.

    Returns the (cameras, rows) weights, and with them each row's (3, 3) information and pull.
    """
    weights = np.zeros_like(trust)
    information, pull = np.empty((len(points), 3, 3)), np.empty((len(points), 3))
    for row in range(len(points)):
        normal, per_square = EMPTY, 1.0 / half_px[row] ** 2
        for view in range(len(cameras)):
            if not trust[view, row] > 0.0:
                continue
            camera = cameras[view]
            local = into_camera(camera, points[row, 0], points[row, 1], points[row, 2])
            if not local[2] > 0.0:
                continue
            u, v, u_gradient, v_gradient = image_of(camera, local)
            du, dv, weight = pixels[view, row, 0] - u, pixels[view, row, 1] - v, trust[view, row]
            if not certain[view, row]:
                weight /= 1.0 + (du * du + dv * dv) * per_square
            normal = with_equation(normal, rotate_back(camera, u_gradient), du, weight)
            normal = with_equation(normal, rotate_back(camera, v_gradient), dv, weight)
            weights[view, row] = weight
        xx, xy, xz, yy, yz, zz, pull[row, 0], pull[row, 1], pull[row, 2] = normal
        information[row, 0, 0], information[row, 0, 1], information[row, 0, 2] = xx, xy, xz
        information[row, 1, 0], information[row, 1, 1], information[row, 1, 2] = xy, yy, yz
        information[row, 2, 0], information[row, 2, 1], information[row, 2, 2] = xz, yz, zz
    return weights, information, pull
