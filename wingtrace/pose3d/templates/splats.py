"""The photometric error of a posed body, and its Gauss-Newton normal equations.

The body is a few dozen ellipsoids, which project to Gaussian splats. Sharp triangles would jump
from pixel to pixel, but a splat is drawn already blurred and changes smoothly with the pose.
"""

import math

import numpy as np

from wingtrace.body.model import ARM, GIRTH, HAND, LENGTH, POSTURE, SHADE, Body, place_wing
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import inlined, kernel
from wingtrace.pose3d.templates.flight import KNEE, Flight, Pictures

# An ellipsoid's columns: its centre, three axes whose outer products sum to its covariance, its
# shade, and how far out on a wing it is (-1 on the trunk).
_AXES, _SHADE, _OUT, _ELLIPSOID = 3, 12, 13, 14
# A splat's columns: centre, inverse covariance, height and shade.
X, Y, XX, XY, YY, HEIGHT, TONE, SPLAT = range(8)
# The terms that a picture depends on: a move in wingspans, a turn about the body's axes, the
# logarithm of its size, the posture, and three of appearance (see `compare_pictures`).
TURN, SIZE, FIRST_JOINT = 3, 6, 7
BLUR, WING_SHADE, FADING, _GAIN, _RESIDUAL = range(FIRST_JOINT + POSTURE, FIRST_JOINT + POSTURE + 5)
TERMS = _GAIN
_LANES = 24  # TERMS, the gain and the residual, padded to whole SIMD registers

_SUPPORT = 10.0  # (1 - q / 10)^3 has the covariance of the Gaussian exp(-q / 2), and ends
_STRIPS = 2  # ellipsoids across a wing; more are slower
_STEP = 1e-5  # of finite differences
_BLURRED_FLOOR = 0.75  # of a patch's threshold: resampling spreads what was kept over what was cut
ONE_LAYER = 2**-0.25  # the opacity c / (1 + c^4)^(1/4) at a cover c of 1

_Geometry = tuple[Floats, Floats, Floats, float]  # a Body's stations, shoulder, parts and thickness


@kernel
def _place_ellipsoids(geometry: _Geometry, posture: Floats, wing: Floats, rows: Floats) -> None:
    """Fill a row for each ellipsoid of the body. `wing` is scratch for `place_wing`."""
    stations, shoulder, parts, thickness = geometry
    length, girth = math.exp(posture[LENGTH]), math.exp(posture[GIRTH])
    rows[: len(parts)] = 0.0
    for i in range(len(parts)):
        rows[i, 0], rows[i, _AXES] = length * parts[i, 0], length * parts[i, 1] / 2
        rows[i, _AXES + 4] = girth * parts[i, 2] / 2
        rows[i, _AXES + 8] = girth * parts[i, 3] / 2
        rows[i, _SHADE], rows[i, _OUT] = parts[i, 4], -1.0
    done = len(parts)
    box = 12**-0.5  # the standard deviation of a box of width 1
    for side in (1.0, -1.0):
        place_wing(stations, shoulder, posture, side, wing)
        for i in range(len(stations) - 1):
            root = stations[i, ARM] + stations[i, HAND]
            for strip in range(_STRIPS):
                back = (strip + 0.5) / _STRIPS
                for axis in range(3):
                    inner = wing[i, 1, axis] - wing[i, 0, axis]
                    outer = wing[i + 1, 1, axis] - wing[i + 1, 0, axis]
                    near, far = wing[i, 0, axis] + back * inner, wing[i + 1, 0, axis] + back * outer
                    rows[done, axis] = (near + far) / 2
                    rows[done, _AXES + axis] = box * (far - near)
                    rows[done, _AXES + 3 + axis] = box * (inner + outer) / 2 / _STRIPS
                    rows[done, _AXES + 6 + axis] = box * thickness / _STRIPS * wing[i + 1, 2, axis]
                rows[done, _SHADE] = (stations[i, SHADE] + stations[i + 1, SHADE]) / 2
                rows[done, _OUT] = root + stations[i + 1, ARM] + stations[i + 1, HAND]
                done += 1


@inlined
def _project_vector(view: Floats, ellipsoids: Floats, i: int, first: int) -> tuple[float, float]:
    x, y, z = ellipsoids[i, first], ellipsoids[i, first + 1], ellipsoids[i, first + 2]
    across = view[0, 0] * x + view[0, 1] * y + view[0, 2] * z
    return across, view[1, 0] * x + view[1, 1] * y + view[1, 2] * z


@kernel
def _project_splats(
    ellipsoids: Floats,
    view: Floats,
    blur_variance: float,
    wing_shade: float,
    fading: float,
    splats: Floats,
) -> None:
    """Fill `splats` through the (2, 4) `view`, from the body to the picture's cells.

    The wings' shades are scaled by `wing_shade`, and by 1 + `fading` more from middle to tip.
    """
    for i in range(len(ellipsoids)):
        x, y = _project_vector(view, ellipsoids, i, 0)
        xx = xy = yy = 0.0
        for axis in range(3):
            u, v = _project_vector(view, ellipsoids, i, _AXES + 3 * axis)
            xx, xy, yy = xx + u * u, xy + u * v, yy + v * v
        sharp, xx, yy = xx * yy - xy * xy, xx + blur_variance, yy + blur_variance
        inverse = 1 / (xx * yy - xy * xy)
        splats[i, X], splats[i, Y] = x + view[0, 3], y + view[1, 3]
        splats[i, XX], splats[i, XY], splats[i, YY] = yy * inverse, -xy * inverse, xx * inverse
        # A box's area is 12 times the root of its covariance's determinant; an ellipse's, 12.6.
        splats[i, HEIGHT] = 12.2 * 4 / (math.pi * _SUPPORT) * math.sqrt(max(sharp, 0.0) * inverse)
        out = ellipsoids[i, _OUT]
        scale = 1.0 if out < 0 else wing_shade * (1 + fading * (2 * out - 1))
        splats[i, TONE] = ellipsoids[i, _SHADE] * scale


@inlined
def _bounds(splats: Floats, i: int, side: int) -> tuple[int, int, int, int]:
    spread = _SUPPORT / (splats[i, XX] * splats[i, YY] - splats[i, XY] ** 2)
    across, down = math.sqrt(spread * splats[i, YY]), math.sqrt(spread * splats[i, XX])
    left, right = max(splats[i, X] - across, 0.0), min(splats[i, X] + across, side)
    top, bottom = max(splats[i, Y] - down, 0.0), min(splats[i, Y] + down, side)
    if not (left < right and top < bottom):
        return 0, 0, 0, 0
    return math.ceil(left), math.ceil(right), math.ceil(top), math.ceil(bottom)


@inlined
def _falloff(splats: Floats, i: int, dx: float, dy: float) -> float:
    square: float = splats[i, XX] * dx * dx + 2 * splats[i, XY] * dx * dy + splats[i, YY] * dy * dy
    return 1 - square / _SUPPORT


@kernel
def _draw_and_compare(splats: Floats, seen: Singles, floor: float, planes: Floats) -> float:
    """Draw the splats, and return their squared error against the picture `seen`.

    `planes` gets each cell's residual, and the derivatives of its grey value by its cover, summed
    shade and gain. What was fainter than `floor` is not in `seen`.
    """
    side = len(seen)
    planes[:] = 0.0
    for i in range(len(splats)):
        left, right, top, bottom = _bounds(splats, i, side)
        for y in range(top, bottom):
            for x in range(left, right):
                falloff = _falloff(splats, i, x - splats[i, X], y - splats[i, Y])
                cover = splats[i, HEIGHT] * max(falloff, 0.0) ** 3
                planes[y, x, 1] += cover
                planes[y, x, 2] += cover * splats[i, TONE]
    drawn_power = seen_power = total = 0.0
    for y in range(side):
        for x in range(side):
            if not math.isnan(seen[y, x]):
                seen_power += seen[y, x] ** 2
                cover = planes[y, x, 1]
                if cover:
                    # Parts that overlap hide each other: the cover levels off at 1.
                    hiding = 1 / math.sqrt(math.sqrt(1 + cover**4))
                    planes[y, x, 3], planes[y, x, 2] = planes[y, x, 2] * hiding, hiding
                    drawn_power += planes[y, x, 3] ** 2
    gain = math.sqrt(seen_power / (drawn_power + 1e-9))
    for y in range(side):
        for x in range(side):
            if math.isnan(seen[y, x]):
                planes[y, x, 1] = planes[y, x, 2] = 0.0
            elif seen[y, x] or planes[y, x, 1]:
                cover, hiding, grey = planes[y, x, 1], planes[y, x, 2], gain * planes[y, x, 3]
                kept = grey**4 / (grey**4 + floor**4 + 1e-30)
                shown = grey * kept
                slope = kept * (5 - 4 * kept) * KNEE / (shown + KNEE) ** 2
                residual = seen[y, x] / (seen[y, x] + KNEE) - shown / (shown + KNEE)
                planes[y, x, 0] = residual
                planes[y, x, 1] = -slope * grey * cover**3 * hiding**4
                planes[y, x, 2], planes[y, x, 3] = slope * gain * hiding, slope * grey
                total += residual * residual
    return total


@kernel
def _sum_normal_equations(
    splats: Floats, jacobian: Singles, planes: Floats, rows: Singles, normal: Floats
) -> None:
    """Fill `normal` from the splats' (splats, SPLAT, _LANES) Jacobian. `rows` is zero scratch."""
    side, single = len(planes), np.float32
    for i in range(len(splats)):
        left, right, top, bottom = _bounds(splats, i, side)
        for y in range(top, bottom):
            for x in range(left, right):
                dx, dy = x - splats[i, X], y - splats[i, Y]
                falloff = _falloff(splats, i, dx, dy)
                if falloff <= 0:
                    continue
                effect = (planes[y, x, 1] + planes[y, x, 2] * splats[i, TONE]) * falloff**2
                by_square = -3 / _SUPPORT * splats[i, HEIGHT] * effect
                by_x = single(-2 * by_square * (splats[i, XX] * dx + splats[i, XY] * dy))
                by_y = single(-2 * by_square * (splats[i, XY] * dx + splats[i, YY] * dy))
                by_xx = single(by_square * dx * dx)
                by_xy = single(2 * by_square * dx * dy)
                by_yy = single(by_square * dy * dy)
                by_height = single(effect * falloff)
                by_tone = single(planes[y, x, 2] * splats[i, HEIGHT] * falloff**3)
                for k in range(rows.shape[2]):
                    rows[y, x, k] += (
                        by_x * jacobian[i, X, k]
                        + by_y * jacobian[i, Y, k]
                        + by_xx * jacobian[i, XX, k]
                        + by_xy * jacobian[i, XY, k]
                        + by_yy * jacobian[i, YY, k]
                        + by_height * jacobian[i, HEIGHT, k]
                        + by_tone * jacobian[i, TONE, k]
                    )
    used, count = rows.reshape(-1, _LANES), 0
    for cell in range(len(used)):
        y, x = divmod(cell, side)
        if planes[y, x, 2]:
            used[cell, _GAIN], used[cell, _RESIDUAL] = planes[y, x, 3], planes[y, x, 0]
            for k in range(_LANES):
                used[count, k] = used[cell, k]
            count += 1
    sums = used[:count].T @ used[:count]
    rows[:] = 0
    # The gain is free in every picture, so it is eliminated here.
    for a in range(TERMS):
        share = sums[a, _GAIN] / (sums[_GAIN, _GAIN] + 1e-6)
        for b in range(TERMS):
            normal[a, b] = sums[a, b] - share * sums[_GAIN, b]
        normal[a, TERMS] = sums[a, _RESIDUAL] - share * sums[_GAIN, _RESIDUAL]


@inlined
def _step_view(
    view: Floats, world: Floats, shrink_rates: Floats, term: int, stepped: Floats
) -> None:
    """Write `view` after a step in the pose's `term`. `world` takes wingspans to cells."""
    growth = -_STEP * shrink_rates[term] if term < TURN else _STEP * (term == SIZE)
    for row in range(2):
        for column in range(3):
            stepped[row, column] = view[row, column] * (1 + growth)
        stepped[row, 3] = view[row, 3] + (_STEP * world[row, term] if term < TURN else 0.0)
        if TURN <= term < SIZE:
            one, other = (term + 1) % 3, (term + 2) % 3
            stepped[row, one] += _STEP * view[row, other]
            stepped[row, other] -= _STEP * view[row, one]


@kernel
def _compare_all(
    geometry: _Geometry,
    ellipsoids: Floats,
    postures: Floats,
    appearance: Floats,
    rows: Ints,
    views: Floats,
    worlds: Floats,
    shrink_rates: Floats,
    blurs: Floats,
    softening: float,
    values: Singles,
    floors: Floats,
    errors: Floats,
    normals: Floats,
) -> None:
    """Fill `errors`, and `normals` unless it is empty. `ellipsoids` is scratch."""
    side, count = values.shape[1], ellipsoids.shape[1]
    wing, posture, view = np.empty((len(geometry[0]), 3, 3)), np.empty(POSTURE), np.empty((2, 4))
    splats = np.empty((count, SPLAT))
    moved = np.empty((count, SPLAT))
    planes = np.empty((side, side, 4))
    jacobian = np.zeros((count, SPLAT, _LANES), np.float32)
    scratch = np.zeros((side, side, _LANES), np.float32)
    shade, fading = math.exp(appearance[1]), appearance[2]
    for i, row in enumerate(rows):
        for step in range(len(ellipsoids) if i == 0 or rows[i - 1] != row else 0):
            for k in range(POSTURE):
                posture[k] = postures[row, k] + _STEP * (k + 1 == step)
            _place_ellipsoids(geometry, posture, wing, ellipsoids[step])
        variance = (blurs[i] * math.exp(appearance[0])) ** 2
        _project_splats(ellipsoids[0], views[i], variance + softening**2, shade, fading, splats)
        errors[i] = _draw_and_compare(splats, values[i], floors[i], planes)
        if not len(normals):
            continue
        for term in range(TERMS):
            _step_view(views[i], worlds[i], shrink_rates[i], term, view)
            shape = ellipsoids[term - FIRST_JOINT + 1 if FIRST_JOINT <= term < BLUR else 0]
            wider = variance * (1 + 2 * _STEP * (term == BLUR)) + softening**2
            brighter = shade * (1 + _STEP * (term == WING_SHADE))
            _project_splats(shape, view, wider, brighter, fading + _STEP * (term == FADING), moved)
            for splat in range(count):
                for k in range(SPLAT):
                    jacobian[splat, k, term] = (moved[splat, k] - splats[splat, k]) * (1 / _STEP)
        _sum_normal_equations(splats, jacobian, planes, scratch, normals[i])


def compare_pictures(
    body: Body,
    flight: Flight,
    pictures: Pictures,
    positions: Floats,
    rotations: Floats,
    span_m: float,
    postures: Floats,
    appearance: Floats,
    derivatives: bool,
) -> tuple[Floats, Floats]:
    """Return each picture's squared error, and its (TERMS, TERMS + 1) normal equations.

    Those are empty without `derivatives`. `appearance` holds the logarithms of the blur in pixels
    and of the wings' shade, and their fading.
    """
    local, steps, count = flight.local_cameras(positions), pictures.steps_px, len(flight.rows)
    worlds = local.axes * (span_m / steps)[:, None, None]
    origins = (local.origins - pictures.corners) / steps[:, None]
    views = np.concatenate([worlds @ rotations[flight.rows], origins[..., None]], axis=-1)
    errors, normals = np.empty(count), np.empty((count * derivatives, TERMS, TERMS + 1))
    ellipsoid_count = len(body.parts) + 2 * _STRIPS * (len(body.stations) - 1)
    _compare_all(
        (body.stations, body.shoulder, body.parts, body.thickness),
        np.empty((1 + POSTURE * derivatives, ellipsoid_count, _ELLIPSOID)),
        postures,
        appearance,
        flight.rows,
        views,
        worlds,
        local.shrink_rates * span_m,
        1 / steps,
        pictures.softening,
        pictures.values,
        _BLURRED_FLOOR * flight.floors,
        errors,
        normals,
    )
    return errors, normals
