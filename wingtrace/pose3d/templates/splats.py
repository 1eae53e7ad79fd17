"""A body as a few dozen soft lumps, whose picture changes smoothly with its pose.

Sharp triangles jump from pixel to pixel, and blurring them costs more than drawing. A lump is drawn
already blurred, and has exact derivatives.
"""

import math

from wingtrace.body.model import ARM, GIRTH, HAND, LENGTH, SHADE, place_wing
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import inlined, kernel

# A lump in space: its centre, three axes whose outer products sum to its covariance, its shade, and
# how far out on a wing it is (-1 on the trunk).
_AXES, _SHADE, _OUT, LUMP = 3, 12, 13, 14
# A lump in a picture: centre, inverse covariance, height and shade.
X, Y, XX, XY, YY, HEIGHT, TONE, SPLAT = range(8)
REACH2 = 10.0  # (1 - q / 10)^3 has the covariance of the Gaussian exp(-q / 2), and ends
_STRIPS = 2  # lumps across a wing


def lump_count(stations: Floats, parts: Floats) -> int:
    return len(parts) + 2 * _STRIPS * (len(stations) - 1)


@kernel
def place_lumps(
    stations: Floats,
    shoulder: Floats,
    parts: Floats,
    thickness: float,
    posture: Floats,
    wing: Floats,
    lumps: Floats,
) -> None:
    """`wing` is scratch for `place_wing`."""
    length, girth = math.exp(posture[LENGTH]), math.exp(posture[GIRTH])
    lumps[: len(parts)] = 0.0
    for i in range(len(parts)):
        lumps[i, 0], lumps[i, _AXES] = length * parts[i, 0], length * parts[i, 1] / 2
        lumps[i, _AXES + 4], lumps[i, _AXES + 8] = girth * parts[i, 2] / 2, girth * parts[i, 3] / 2
        lumps[i, _SHADE], lumps[i, _OUT] = parts[i, 4], -1.0
    done, box = len(parts), 12**-0.5
    for side in (1.0, -1.0):
        place_wing(stations, shoulder, posture, side, wing)
        for i in range(len(stations) - 1):
            for strip in range(_STRIPS):
                back = (strip + 0.5) / _STRIPS
                for axis in range(3):
                    inner, outer = (
                        wing[i, 1, axis] - wing[i, 0, axis],
                        wing[i + 1, 1, axis] - wing[i + 1, 0, axis],
                    )
                    near, far = wing[i, 0, axis] + back * inner, wing[i + 1, 0, axis] + back * outer
                    lumps[done, axis], lumps[done, _AXES + axis] = (
                        (near + far) / 2,
                        box * (far - near),
                    )
                    lumps[done, _AXES + 3 + axis] = box * (inner + outer) / 2 / _STRIPS
                    lumps[done, _AXES + 6 + axis] = box * thickness / _STRIPS * wing[i + 1, 2, axis]
                lumps[done, _SHADE] = (stations[i, SHADE] + stations[i + 1, SHADE]) / 2
                lumps[done, _OUT] = (
                    stations[i, ARM]
                    + stations[i, HAND]
                    + stations[i + 1, ARM]
                    + stations[i + 1, HAND]
                )
                done += 1


@inlined
def _seen(view: Floats, lumps: Floats, i: int, first: int) -> tuple[float, float]:
    x, y, z = lumps[i, first], lumps[i, first + 1], lumps[i, first + 2]
    return view[0, 0] * x + view[0, 1] * y + view[0, 2] * z, view[1, 0] * x + view[1, 1] * y + view[
        1, 2
    ] * z


@kernel
def project_lumps(
    lumps: Floats, view: Floats, blur2: float, wing_shade: float, fading: float, splats: Floats
) -> None:
    """`view` is (2, 4), from the body to the picture's cells.

    The wings' shades are scaled by `wing_shade`, and by 1 + `fading` more from middle to tip.
    """
    for i in range(len(lumps)):
        x, y = _seen(view, lumps, i, 0)
        xx = xy = yy = 0.0
        for axis in range(3):
            u, v = _seen(view, lumps, i, _AXES + 3 * axis)
            xx, xy, yy = xx + u * u, xy + u * v, yy + v * v
        sharp, xx, yy = xx * yy - xy * xy, xx + blur2, yy + blur2
        inverse = 1 / (xx * yy - xy * xy)
        splats[i, X], splats[i, Y] = x + view[0, 3], y + view[1, 3]
        splats[i, XX], splats[i, XY], splats[i, YY] = yy * inverse, -xy * inverse, xx * inverse
        # A box's area is 12 times the root of its covariance's determinant; an ellipse's, 12.6.
        splats[i, HEIGHT] = 12.2 * 4 / (math.pi * REACH2) * math.sqrt(max(sharp, 0.0) * inverse)
        out = lumps[i, _OUT]
        splats[i, TONE] = lumps[i, _SHADE] * (
            1.0 if out < 0 else wing_shade * (1 + fading * (2 * out - 1))
        )
