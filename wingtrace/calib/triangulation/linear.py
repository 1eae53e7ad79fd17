"""Linear least squares on every view, solved twice so that near and far cameras count alike.

The kernels work on blocks of points, one quantity per row, so that their loops use SIMD.
"""

import math

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.projection import BLOCK, FISHEYE, FX, FY, to_camera_frame, undistort_block
from wingtrace.calib.triangulation.normal import Normal, add_ray, solve
from wingtrace.calib.triangulation.result import Outputs, TriangulatedPoints
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import in_chunks, inlined, kernel

# Rows of one flat scratch array: fixed offsets show the compiler that they do not overlap.
_X, _Y, _Z, _SQUARES, _VIEWS = (row * BLOCK for row in range(9, 14))
_SCRATCH = 14 * BLOCK


@inlined
def _normal_at(sums: Floats, i: int) -> Normal:
    return (
        sums[i],
        sums[BLOCK + i],
        sums[2 * BLOCK + i],
        sums[3 * BLOCK + i],
        sums[4 * BLOCK + i],
        sums[5 * BLOCK + i],
        sums[6 * BLOCK + i],
        sums[7 * BLOCK + i],
        sums[8 * BLOCK + i],
    )


@kernel
def _add_view(camera: Floats, x: Floats, y: Floats, sums: Floats, by_depth: bool) -> None:
    for i in range(BLOCK):
        seen = x[i] == x[i]
        depth = to_camera_frame(camera, sums[_X + i], sums[_Y + i], sums[_Z + i])[2]
        weight = (camera[FX] / depth) ** 2 if by_depth else 1.0
        normal = add_ray(
            _normal_at(sums, i),
            camera,
            x[i] if seen else 0.0,
            y[i] if seen else 0.0,
            weight if seen else 0.0,
        )
        for row in range(9):
            sums[row * BLOCK + i] = normal[row]


@kernel
def _solve_block(sums: Floats) -> None:
    for i in range(BLOCK):
        sums[_X + i], sums[_Y + i], sums[_Z + i] = solve(_normal_at(sums, i))
        for row in range(9):
            sums[row * BLOCK + i] = 0.0


@inlined
def _add_misses(camera: Floats, pixels: Floats, x: Floats, sums: Floats, fisheye: bool) -> None:
    flat, terms = pixels.ravel(), projection.distortion_terms(camera)
    for i in range(len(pixels)):
        across, down, depth = to_camera_frame(camera, sums[_X + i], sums[_Y + i], sums[_Z + i])
        nearness = 1.0 / depth if depth > 0.0 else np.nan
        if fisheye:
            xd, yd = projection.distort_fisheye(terms, across * nearness, down * nearness)[:2]
        else:
            xd, yd = projection.distort_pinhole(terms, across * nearness, down * nearness)[:2]
        du = camera[FX] * xd + camera[projection.SKEW] * yd + camera[projection.CX] - flat[2 * i]
        dv = camera[FY] * yd + camera[projection.CY] - flat[2 * i + 1]
        seen = x[i] == x[i]
        sums[_SQUARES + i] += du * du + dv * dv if seen else 0.0
        sums[_VIEWS + i] += 1.0 if seen else 0.0


@kernel
def _triangulate(cameras: Floats, pixels: Floats, out: Outputs, start: int, stop: int) -> None:
    points, error_px, used = out
    views = len(cameras)
    x, y = np.zeros((views, BLOCK)), np.zeros((views, BLOCK))
    sums, work = np.zeros(_SCRATCH), np.empty((3, BLOCK))
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for view in range(views):
            undistort_block(cameras[view], pixels[view, first:last], x[view], y[view], work)
        for attempt in range(2):
            for view in range(views):
                _add_view(cameras[view], x[view], y[view], sums, attempt == 1)
            _solve_block(sums)
        for i in range(BLOCK):
            sums[_SQUARES + i] = sums[_VIEWS + i] = 0.0
        for view in range(views):
            # Two calls, so that the pinhole loop is compiled without the fisheye's branch.
            if cameras[view, FISHEYE]:
                _add_misses(cameras[view], pixels[view, first:last], x[view], sums, True)
            else:
                _add_misses(cameras[view], pixels[view, first:last], x[view], sums, False)
        for i in range(last - first):
            error = math.sqrt(sums[_SQUARES + i] / sums[_VIEWS + i])
            found = (error == error) & (sums[_VIEWS + i] >= 2.0)
            error_px[first + i] = error if found else np.nan
            for axis in range(3):
                points[first + i, axis] = sums[_X + axis * BLOCK + i] if found else np.nan
            for view in range(views):
                used[view, first + i] = found & (x[view, i] == x[view, i])


def triangulate_linear(cameras: Floats, pixels: Floats) -> TriangulatedPoints:
    """`cameras` is packed, `pixels` (cameras, points, 2). Points behind a camera are NaN."""
    pixels = np.ascontiguousarray(pixels)
    result = TriangulatedPoints.unfilled(*pixels.shape[:2])
    outputs = result.points, result.error_px, result.used
    in_chunks(lambda a, b: _triangulate(cameras, pixels, outputs, a, b), pixels.shape[1])
    return result
