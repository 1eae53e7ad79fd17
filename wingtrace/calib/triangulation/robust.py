"""Least reprojection error over the largest set of views that agree."""

import math
from typing import NamedTuple

import numpy as np

from wingtrace.calib.projection import FX, Three, project_local, to_camera_frame, undistort
from wingtrace.calib.triangulation.normal import EMPTY, add_pixel, add_ray, solve
from wingtrace.calib.triangulation.result import Outputs, TriangulatedPoints
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.jit import in_chunks, kernel

_MAX_STEPS = 10  # of Gauss-Newton
_TOLERANCE_PX2 = 1e-6  # gain in squared error below which a Gauss-Newton step is the last
_MAX_PAIRS = 60  # of views that are tried for one point, which bounds the time in a large rig
_NOWHERE = (np.nan, np.nan, np.nan)

# Columns of the table that holds the views of one point.
_CAMERA, _U, _V, _RAY_X, _RAY_Y, _WEIGHT, _LIMIT, _MISS = range(8)


class _Sightings(NamedTuple):
    pixels: Floats
    rays: Floats
    weights: Floats
    limits_px: Floats


@kernel
def _fit(cameras: Floats, views: Floats, chosen: Mask, steps: int) -> Three:
    """The point of least error in the chosen views; also fills in every view's squared miss."""
    normal = EMPTY
    for i in range(len(views)):
        if chosen[i]:
            camera = cameras[int(views[i, _CAMERA])]
            weight = views[i, _WEIGHT] * camera[FX] ** 2
            normal = add_ray(normal, camera, views[i, _RAY_X], views[i, _RAY_Y], weight)
    point = solve(normal)
    for _ in range(steps):
        normal = EMPTY
        for i in range(len(views)):
            if chosen[i]:
                camera = cameras[int(views[i, _CAMERA])]
                normal = add_pixel(
                    normal, camera, point, views[i, _U], views[i, _V], views[i, _WEIGHT]
                )
        dx, dy, dz = solve(normal)
        point = (point[0] + dx, point[1] + dy, point[2] + dz)
        if not dx * normal[6] + dy * normal[7] + dz * normal[8] > _TOLERANCE_PX2:
            break
    for i in range(len(views)):
        camera = cameras[int(views[i, _CAMERA])]
        local = to_camera_frame(camera, *point)
        u, v, _u_gradient, _v_gradient = project_local(camera, local)
        miss = (u - views[i, _U]) ** 2 + (v - views[i, _V]) ** 2
        views[i, _MISS] = miss if local[2] > 0.0 else np.inf
    return point


@kernel
def _choose_within(views: Floats, chosen: Mask, slack: float) -> tuple[int, bool]:
    """Choose the views within their limits: how many they are, and whether the set changed."""
    count, changed = 0, False
    for i in range(len(views)):
        within = views[i, _MISS] <= (slack * views[i, _LIMIT]) ** 2
        changed |= within != chosen[i]
        chosen[i] = within
        count += within
    return count, changed


@kernel
def _cost(views: Floats, chosen: Mask) -> float:
    """The weighted squared misses. A view that is left out costs what one at its limit would."""
    cost = 0.0
    for i in range(len(views)):
        cost += views[i, _WEIGHT] * (views[i, _MISS] / views[i, _LIMIT] ** 2 if chosen[i] else 1.0)
    return cost


@kernel
def _search_pairs(cameras: Floats, views: Floats, trial: Mask, best: Mask, least: float) -> None:
    """Grow a set of views from each pair, and leave in `best` any that costs under `least`."""
    count, tried, best_size = len(views), 0, 0
    # Neighbours first, so that every view is tried before a large rig runs out of pairs.
    for apart in range(1, count):
        for first in range(count - apart):
            if tried >= _MAX_PAIRS or (best_size >= 3 and best[first] and best[first + apart]):
                continue
            tried += 1
            for i in range(count):
                trial[i] = i == first or i == first + apart
            _fit(cameras, views, trial, 1)
            cost, size = _cost(views, trial), 2
            # Two views place a point loosely, so at first the others get some slack.
            for slack in (2.0, 1.0, 1.0):
                if cost < least:
                    least, best_size = cost, size
                    for i in range(count):
                        best[i] = trial[i]
                size, changed = _choose_within(views, trial, slack)
                if size < 2:
                    break
                if changed:
                    _fit(cameras, views, trial, 2)
                    cost = _cost(views, trial)
                    for i in range(count):
                        if trial[i] and views[i, _MISS] > views[i, _LIMIT] ** 2:
                            cost = np.inf


@kernel
def _gather(seen: _Sightings, point: int, table: Floats) -> Floats:
    count = 0
    for view in range(len(table)):
        weight = seen.weights[view, point if seen.weights.shape[1] > 1 else 0]
        if weight > 0.0 and not math.isnan(seen.rays[view, point, 0]):
            row = table[count]
            row[_CAMERA], row[_WEIGHT], row[_LIMIT] = view, weight, seen.limits_px[view]
            row[_U], row[_V] = seen.pixels[view, point, 0], seen.pixels[view, point, 1]
            row[_RAY_X], row[_RAY_Y] = seen.rays[view, point, 0], seen.rays[view, point, 1]
            count += 1
    return table[:count]


@kernel
def _triangulate(cameras: Floats, seen: _Sightings, out: Outputs, start: int, stop: int) -> None:
    points, error_px, used = out
    table = np.empty((len(cameras), 8))
    chosen, trial = np.empty(len(cameras), np.bool_), np.empty(len(cameras), np.bool_)
    for index in range(start, stop):
        views = _gather(seen, index, table)
        chosen[:] = True
        point = _fit(cameras, views, chosen, _MAX_STEPS) if len(views) >= 2 else _NOWHERE
        if len(views) >= 3 and _choose_within(views, trial, 1.0)[0] < len(views):
            _search_pairs(cameras, views, trial, chosen, np.inf)
            point = _fit(cameras, views, chosen, _MAX_STEPS)
        squares, count = 0.0, 0
        for i in range(len(views)):
            if chosen[i]:
                squares, count = squares + views[i, _MISS], count + 1
        found = count >= 2 and math.isfinite(squares)
        points[index, 0], points[index, 1], points[index, 2] = point if found else _NOWHERE
        error_px[index] = math.sqrt(squares / count) if found else np.nan
        used[:, index] = False
        for i in range(len(views)):
            used[int(views[i, _CAMERA]), index] = found and chosen[i]


def triangulate_robust(
    cameras: Floats, pixels: Floats, limit_px: Floats | float, weights: Floats | None = None
) -> TriangulatedPoints:
    """Triangulate, dropping views that miss by more than `limit_px` (one value, or one a camera).

    `cameras` is packed, `pixels` (cameras, points, 2), and `weights` (cameras, points) or
    (cameras, 1). Where no two views agree, the least bad pair is returned with its error.
    """
    pixels = np.ascontiguousarray(pixels)
    seen = _Sightings(
        pixels,
        undistort(cameras, pixels),
        np.ones((len(cameras), 1)) if weights is None else np.ascontiguousarray(weights),
        np.full(len(cameras), limit_px, dtype=np.float64),
    )
    result = TriangulatedPoints.unfilled(*pixels.shape[:2])
    outputs = result.points, result.error_px, result.used
    in_chunks(lambda a, b: _triangulate(cameras, seen, outputs, a, b), pixels.shape[1], 4096)
    return result
