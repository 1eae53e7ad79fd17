"""Projection and its inverse, compiled.

Kernels take a camera as one packed row: rotation (9), translation (3), then the lens.
"""

import math

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.jit import in_chunks, inlined, kernel

TRANSLATION, FX, FY, CX, CY, TERMS, SKEW, FISHEYE = 9, 12, 13, 14, 15, 16, 21, 22
BLOCK = 256  # points undistorted together; the scratch rows stay in the first-level cache
_MAX_NEWTON_STEPS = 30
_TOLERANCE = 1e-12  # squared misfit of a ray, before a last Newton step squares it again

Five = tuple[float, float, float, float, float]
Three = tuple[float, float, float]


@inlined
def distortion_terms(camera: Floats) -> Five:
    return camera[TERMS], camera[TERMS + 1], camera[TERMS + 2], camera[TERMS + 3], camera[TERMS + 4]


@inlined
def distort_pinhole(terms: Five, x: float, y: float) -> Five:
    k1, k2, p1, p2, k3 = terms
    r2 = x * x + y * y
    gain = 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))
    slope = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))
    return (
        x * gain + 2.0 * p1 * x * y + p2 * (r2 + 2.0 * x * x),
        y * gain + 2.0 * p2 * x * y + p1 * (r2 + 2.0 * y * y),
        gain + slope * x * x + 2.0 * p1 * y + 6.0 * p2 * x,
        slope * x * y + 2.0 * p1 * x + 2.0 * p2 * y,
        gain + slope * y * y + 2.0 * p2 * x + 6.0 * p1 * y,
    )


@inlined
def _bend_angle(terms: Five, angle: float) -> tuple[float, float]:
    """A fisheye's image radius for a ray's angle from the axis, and its derivative."""
    k1, k2, k3, k4, _ = terms
    a2 = angle * angle
    return (
        angle * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))),
        1.0 + a2 * (3.0 * k1 + a2 * (5.0 * k2 + a2 * (7.0 * k3 + a2 * 9.0 * k4))),
    )


@kernel
def distort_fisheye(terms: Five, x: float, y: float) -> Five:
    r2 = x * x + y * y
    if r2 < 1e-16:
        return x, y, 1.0, 0.0, 1.0
    radius = math.sqrt(r2)
    bent, bend_rate = _bend_angle(terms, math.atan(radius))
    gain = bent / radius
    slope = (bend_rate / (1.0 + r2) - gain) / r2
    return x * gain, y * gain, gain + slope * x * x, slope * x * y, gain + slope * y * y


@inlined
def distort(camera: Floats, x: float, y: float) -> Five:
    """A ray's distorted x and y, then the symmetric derivative's xx, xy and yy."""
    if camera[FISHEYE]:
        return distort_fisheye(distortion_terms(camera), x, y)
    return distort_pinhole(distortion_terms(camera), x, y)


@inlined
def to_camera_frame(camera: Floats, x: float, y: float, z: float) -> Three:
    return (
        camera[0] * x + camera[1] * y + camera[2] * z + camera[9],
        camera[3] * x + camera[4] * y + camera[5] * z + camera[10],
        camera[6] * x + camera[7] * y + camera[8] * z + camera[11],
    )


@inlined
def rotate_back(camera: Floats, vector: Three) -> Three:
    """A direction in the camera's frame, in the world's."""
    x, y, z = vector
    return (
        camera[0] * x + camera[3] * y + camera[6] * z,
        camera[1] * x + camera[4] * y + camera[7] * z,
        camera[2] * x + camera[5] * y + camera[8] * z,
    )


@inlined
def project_local(camera: Floats, local: Three) -> tuple[float, float, Three, Three]:
    """The pixel (u, v) of a point in the camera's frame, and the gradients of u and v."""
    nearness = 1.0 / local[2]
    x, y = local[0] * nearness, local[1] * nearness
    xd, yd, xx, xy, yy = distort(camera, x, y)
    fx, fy, skew = camera[FX], camera[FY], camera[SKEW]
    ux, uy = (fx * xx + skew * xy) * nearness, (fx * xy + skew * yy) * nearness
    vx, vy = fy * xy * nearness, fy * yy * nearness
    return (
        fx * xd + skew * yd + camera[CX],
        fy * yd + camera[CY],
        (ux, uy, -ux * x - uy * y),
        (vx, vy, -vx * x - vy * y),
    )


@kernel
def _invert_pinhole(terms: Five, work: Floats, x: Floats, y: Floats, count: int) -> None:
    goal_x, goal_y, misfit = work[0], work[1], work[2]
    for _ in range(_MAX_NEWTON_STEPS):
        unsettled = 0
        for i in range(count):
            xd, yd, xx, xy, yy = distort_pinhole(terms, x[i], y[i])
            dx, dy = goal_x[i] - xd, goal_y[i] - yd
            inverse = 1.0 / (xx * yy - xy * xy)
            x[i] += (yy * dx - xy * dy) * inverse
            y[i] += (xx * dy - xy * dx) * inverse
            # Past the fold of a strong barrel model, a root is not the ray that was seen.
            folded = (inverse <= 0.0) | (xx + yy <= 0.0)
            misfit[i] = 1.0 if folded else dx * dx + dy * dy
            unsettled += misfit[i] > _TOLERANCE
        if unsettled == 0:
            return
    for i in range(count):
        if misfit[i] > _TOLERANCE:
            x[i] = y[i] = np.nan


@kernel
def _invert_fisheye(terms: Five, x: Floats, y: Floats, count: int) -> None:
    for i in range(count):
        goal = max(math.hypot(x[i], y[i]), 1e-12)
        angle, gain = goal, np.nan
        for _ in range(_MAX_NEWTON_STEPS):
            bent, rate = _bend_angle(terms, angle)
            angle += (goal - bent) / rate
            if not (goal - bent) ** 2 > _TOLERANCE:
                if rate > 0.0 and 0.0 < angle < math.pi / 2:
                    gain = math.tan(angle) / goal
                break
        x[i] *= gain
        y[i] *= gain


@kernel
def undistort_block(camera: Floats, pixels: Floats, x: Floats, y: Floats, work: Floats) -> None:
    """Fill x and y with the rays of up to BLOCK pixels; `work` is (3, BLOCK) scratch."""
    flat, count = pixels.ravel(), len(pixels)
    cx, cy, skew = camera[CX], camera[CY], camera[SKEW]
    per_fx, per_fy = 1.0 / camera[FX], 1.0 / camera[FY]
    for i in range(count):
        down = (flat[2 * i + 1] - cy) * per_fy
        across = (flat[2 * i] - cx - skew * down) * per_fx
        x[i] = work[0, i] = across
        y[i] = work[1, i] = down
    if camera[FISHEYE]:
        _invert_fisheye(distortion_terms(camera), x, y, count)
    else:
        _invert_pinhole(distortion_terms(camera), work, x, y, count)


@kernel
def _undistort(cameras: Floats, pixels: Floats, rays: Floats, start: int, stop: int) -> None:
    x, y, work = np.empty(BLOCK), np.empty(BLOCK), np.empty((3, BLOCK))
    for view in range(len(cameras)):
        for first in range(start, stop, BLOCK):
            last = min(first + BLOCK, stop)
            undistort_block(cameras[view], pixels[view, first:last], x, y, work)
            for i in range(last - first):
                rays[view, first + i, 0] = x[i]
                rays[view, first + i, 1] = y[i]


def undistort(cameras: Floats, pixels: Floats) -> Floats:
    """(cameras, ..., 2) pixels to rays of the same shape."""
    flat = np.ascontiguousarray(pixels, dtype=np.float64).reshape(len(cameras), -1, 2)
    rays = np.empty_like(flat)
    in_chunks(lambda start, stop: _undistort(cameras, flat, rays, start, stop), flat.shape[1])
    return rays.reshape(pixels.shape)


@kernel
def _project(cameras: Floats, points: Floats, pixels: Floats, start: int, stop: int) -> None:
    for view in range(len(cameras)):
        camera = cameras[view]
        for i in range(start, stop):
            local = to_camera_frame(camera, points[i, 0], points[i, 1], points[i, 2])
            u, v, _, _ = project_local(camera, local)
            pixels[view, i, 0] = u if local[2] > 0.0 else np.nan
            pixels[view, i, 1] = v if local[2] > 0.0 else np.nan


def project(cameras: Floats, points: Floats) -> Floats:
    """(..., 3) world points to (cameras, ..., 2) pixels; NaN behind a camera."""
    if np.shape(points)[-1:] != (3,):
        raise InputError(f"`points` has the shape {np.shape(points)}.", "Give (..., 3).")
    flat = np.ascontiguousarray(points, dtype=np.float64).reshape(-1, 3)
    pixels = np.empty((len(cameras), len(flat), 2))
    in_chunks(lambda start, stop: _project(cameras, flat, pixels, start, stop), len(flat))
    return pixels.reshape(len(cameras), *np.shape(points)[:-1], 2)
