"""How unlike its pictures a posed body looks, and which way to change it: Gauss-Newton's terms."""

import math

import numpy as np

from wingtrace.body.model import POSTURE, Body
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.pose3d.templates.flight import KNEE, Flight, Pictures
from wingtrace.pose3d.templates.splats import (
    HEIGHT,
    LUMP,
    REACH2,
    SPLAT,
    TONE,
    XX,
    XY,
    YY,
    X,
    Y,
    lump_count,
    place_lumps,
    project_lumps,
)
from wingtrace.pose3d.templates.tips import Singles

# What a picture depends on: a move in wingspans, a turn about the body's axes, the logarithm of
# its size, the posture, and the look, which is two logarithms and a fading (see `project_lumps`).
MOVE, TURN, SIZE, STANCE = 0, 3, 6, 7
BLUR, WING_SHADE, FADING, _GAIN = range(STANCE + POSTURE, STANCE + POSTURE + 4)
TERMS = _GAIN
_LANES = 24  # TERMS, the gain and the miss, padded to whole SIMD registers
_MISS = _GAIN + 1
_NUDGE = 1e-5
_BLURRED_FLOOR = 0.75  # resampling spreads what was kept over what was cut
ONE_LAYER = 2**-0.25  # what a cover of 1 comes to, on the way to levelling off


@inlined
def _bounds(splats: Floats, i: int, side: int) -> tuple[int, int, int, int]:
    spread = REACH2 / (splats[i, XX] * splats[i, YY] - splats[i, XY] ** 2)
    across, down = math.sqrt(spread * splats[i, YY]), math.sqrt(spread * splats[i, XX])
    left, right = max(splats[i, X] - across, 0.0), min(splats[i, X] + across, side)
    top, bottom = max(splats[i, Y] - down, 0.0), min(splats[i, Y] + down, side)
    if not (left < right and top < bottom):
        return 0, 0, 0, 0
    return math.ceil(left), math.ceil(right), math.ceil(top), math.ceil(bottom)


@inlined
def _falloff(splats: Floats, i: int, dx: float, dy: float) -> float:
    square: float = splats[i, XX] * dx * dx + 2 * splats[i, XY] * dx * dy + splats[i, YY] * dy * dy
    return 1 - square / REACH2


@kernel
def _shade(splats: Floats, seen: Singles, floor: float, planes: Floats) -> float:
    """The squared miss. `planes` gets each cell's miss, and the derivatives of its grey value by
    its cover, summed shade and gain. What was fainter than `floor` is not in `seen`."""
    side = len(seen)
    planes[:] = 0.0
    for i in range(len(splats)):
        left, right, top, bottom = _bounds(splats, i, side)
        for y in range(top, bottom):
            for x in range(left, right):
                cover = (
                    splats[i, HEIGHT]
                    * max(_falloff(splats, i, x - splats[i, X], y - splats[i, Y]), 0.0) ** 3
                )
                planes[y, x, 1] += cover
                planes[y, x, 2] += cover * splats[i, TONE]
    ours = theirs = total = 0.0
    for y in range(side):
        for x in range(side):
            if not math.isnan(seen[y, x]):
                theirs += seen[y, x] ** 2
                cover = planes[y, x, 1]
                if cover:
                    # Parts that overlap hide each other: the cover levels off at 1.
                    hiding = 1 / math.sqrt(math.sqrt(1 + cover**4))
                    planes[y, x, 3], planes[y, x, 2] = planes[y, x, 2] * hiding, hiding
                    ours += planes[y, x, 3] ** 2
    gain = math.sqrt(theirs / (ours + 1e-9))
    for y in range(side):
        for x in range(side):
            if math.isnan(seen[y, x]):
                planes[y, x, 1] = planes[y, x, 2] = 0.0
            elif seen[y, x] or planes[y, x, 1]:
                cover, hiding, grey = planes[y, x, 1], planes[y, x, 2], gain * planes[y, x, 3]
                kept = grey**4 / (grey**4 + floor**4 + 1e-30)
                shown = grey * kept
                slope = kept * (5 - 4 * kept) * KNEE / (shown + KNEE) ** 2
                planes[y, x, 0] = miss = seen[y, x] / (seen[y, x] + KNEE) - shown / (shown + KNEE)
                planes[y, x, 1] = -slope * grey * cover**3 * hiding**4
                planes[y, x, 2], planes[y, x, 3] = slope * gain * hiding, slope * grey
                total += miss * miss
    return total


@kernel
def _normal(
    splats: Floats, changes: Singles, planes: Floats, rows: Singles, normal: Floats
) -> None:
    """`changes` is (splats, SPLAT, _LANES), each splat's derivatives; `rows` is zeroed scratch."""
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
                by_square = -3 / REACH2 * splats[i, HEIGHT] * effect
                by_x = single(-2 * by_square * (splats[i, XX] * dx + splats[i, XY] * dy))
                by_y = single(-2 * by_square * (splats[i, XY] * dx + splats[i, YY] * dy))
                by_xx, by_xy, by_yy = (
                    single(by_square * dx * dx),
                    single(2 * by_square * dx * dy),
                    single(by_square * dy * dy),
                )
                by_height, by_tone = (
                    single(effect * falloff),
                    single(planes[y, x, 2] * splats[i, HEIGHT] * falloff**3),
                )
                for k in range(rows.shape[2]):
                    rows[y, x, k] += (
                        by_x * changes[i, X, k]
                        + by_y * changes[i, Y, k]
                        + by_xx * changes[i, XX, k]
                        + by_xy * changes[i, XY, k]
                        + by_yy * changes[i, YY, k]
                        + by_height * changes[i, HEIGHT, k]
                        + by_tone * changes[i, TONE, k]
                    )
    used, count = rows.reshape(-1, _LANES), 0
    for cell in range(len(used)):
        y, x = divmod(cell, side)
        if planes[y, x, 2]:
            used[cell, _GAIN], used[cell, _MISS] = planes[y, x, 3], planes[y, x, 0]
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
        normal[a, TERMS] = sums[a, _MISS] - share * sums[_GAIN, _MISS]


@inlined
def _nudged(view: Floats, world: Floats, nearing: Floats, term: int, nudged: Floats) -> None:
    """`view` after a nudge of the pose's `term`. `world` takes a move in wingspans to the cells."""
    growth = -_NUDGE * nearing[term] if term < TURN else _NUDGE * (term == SIZE)
    for row in range(2):
        for column in range(3):
            nudged[row, column] = view[row, column] * (1 + growth)
        nudged[row, 3] = view[row, 3] + (_NUDGE * world[row, term] if term < TURN else 0.0)
        if TURN <= term < SIZE:
            one, other = (term + 1) % 3, (term + 2) % 3
            nudged[row, one] += _NUDGE * view[row, other]
            nudged[row, other] -= _NUDGE * view[row, one]


@kernel
def _compare(
    geometry: tuple[Floats, Floats, Floats, float],
    lumps: Floats,
    postures: Floats,
    look: Floats,
    rows: Ints,
    views: Floats,
    worlds: Floats,
    nearing: Floats,
    blurs: Floats,
    softening: float,
    values: Singles,
    floors: Floats,
    misses: Floats,
    normals: Floats,
) -> None:
    """`lumps` is scratch, for the posture and each nudge of it; `normals` may be empty."""
    (stations, shoulder, parts, thickness), side, count = geometry, values.shape[1], lumps.shape[1]
    wing, posture, view = np.empty((len(stations), 3, 3)), np.empty(POSTURE), np.empty((2, 4))
    splats, other, planes = (
        np.empty((count, SPLAT)),
        np.empty((count, SPLAT)),
        np.empty((side, side, 4)),
    )
    changes, scratch = (
        np.zeros((count, SPLAT, _LANES), np.float32),
        np.zeros((side, side, _LANES), np.float32),
    )
    shade, fading = math.exp(look[1]), look[2]
    for i, row in enumerate(rows):
        for nudge in range(len(lumps) if i == 0 or rows[i - 1] != row else 0):
            for k in range(POSTURE):
                posture[k] = postures[row, k] + _NUDGE * (k + 1 == nudge)
            place_lumps(stations, shoulder, parts, thickness, posture, wing, lumps[nudge])
        blur2 = (blurs[i] * math.exp(look[0])) ** 2
        project_lumps(lumps[0], views[i], blur2 + softening**2, shade, fading, splats)
        misses[i] = _shade(splats, values[i], floors[i], planes)
        if not len(normals):
            continue
        for term in range(TERMS):
            _nudged(views[i], worlds[i], nearing[i], term, view)
            own = lumps[term - STANCE + 1 if STANCE <= term < BLUR else 0]
            wider = blur2 * (1 + 2 * _NUDGE * (term == BLUR)) + softening**2
            brighter = shade * (1 + _NUDGE * (term == WING_SHADE))
            project_lumps(own, view, wider, brighter, fading + _NUDGE * (term == FADING), other)
            for splat in range(count):
                for k in range(SPLAT):
                    changes[splat, k, term] = (other[splat, k] - splats[splat, k]) * (1 / _NUDGE)
        _normal(splats, changes, planes, scratch, normals[i])


def compare(
    body: Body,
    flight: Flight,
    pictures: Pictures,
    positions: Floats,
    rotations: Floats,
    span_m: float,
    postures: Floats,
    look: Floats,
    derivatives: bool,
) -> tuple[Floats, Floats]:
    """Each picture's squared miss and, with `derivatives`, its (TERMS, TERMS + 1) normal equations.

    `look` holds the logarithms of the blur in pixels and of the wings' shade, and their fading.
    """
    sight, steps, count = flight.sight(positions), pictures.steps_px, len(flight.rows)
    worlds = sight.axes * (span_m / steps)[:, None, None]
    origins = (sight.origins - pictures.corners) / steps[:, None]
    views = np.concatenate([worlds @ rotations[flight.rows], origins[..., None]], axis=-1)
    misses, normals = np.empty(count), np.empty((count * derivatives, TERMS, TERMS + 1))
    _compare(
        (body.stations, body.shoulder, body.parts, body.thickness),
        np.empty((1 + POSTURE * derivatives, lump_count(body.stations, body.parts), LUMP)),
        postures,
        look,
        flight.rows,
        views,
        worlds,
        sight.nearing * span_m,
        1 / steps,
        pictures.softening,
        pictures.values,
        _BLURRED_FLOOR * flight.floors,
        misses,
        normals,
    )
    return misses, normals
