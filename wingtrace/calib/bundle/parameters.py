"""The numbers of a camera that an adjustment may change, and the derivatives by them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.projection import (
    CX,
    CY,
    FISHEYE,
    FX,
    FY,
    SKEW,
    TERMS,
    TRANSLATION,
    project_local,
    rotate_back,
    to_camera_frame,
)
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.errors import InputError, listing
from wingtrace.core.jit import kernel

# A camera's step: turn (3), shift (3), relative focal length, aspect, centre (2), distortion (5);
# then its timing, in its own frames: offset, drift, and readout across and down.
POSE, FOCAL, ASPECT, CENTER, DISTORTION, TIMING, COUNT = 6, 6, 7, 8, 10, 15, 19
OFFSET, DRIFT, SIDEWAYS, READOUT = range(TIMING, COUNT)
PACKED = FISHEYE + 1  # in an adjustment, the timing's step follows a packed camera

_SHARED_TERMS = {"focal": (6,), "aspect": (7,), "center": (8, 9), "k1": (10,), "k2": (11,)}
_PINHOLE_TERMS = _SHARED_TERMS | {"k3": (14,), "tangential": (12, 13)}
_FISHEYE_TERMS = _SHARED_TERMS | {"k3": (12,), "k4": (13,)}
LENS_TERMS = tuple(_PINHOLE_TERMS | _FISHEYE_TERMS)


def require_known_terms(terms: Sequence[str]) -> None:
    if unknown := [repr(term) for term in terms if term not in LENS_TERMS]:
        raise InputError(
            f"there is no lens term {listing(unknown)}.", f"Choose among {listing(LENS_TERMS)}."
        )


def require_focal(terms: Sequence[str]) -> None:
    """Refuse to hold the focal length of a lens that is not known."""
    if "focal" not in terms:
        cause = "without `lenses` the focal length must be fitted."
        raise InputError(cause, "Add focal to `lens_terms`.")


def free_parameters(lenses: Sequence[Lens], terms: Sequence[str]) -> Mask:
    """(cameras, COUNT): every pose, and the named terms of each lens that has them."""
    require_known_terms(terms)
    free = np.zeros((len(lenses), COUNT), dtype=bool)
    free[:, :POSE] = True
    for row, lens in zip(free, lenses, strict=True):
        columns = _FISHEYE_TERMS if lens.fisheye else _PINHOLE_TERMS
        row[[column for term in terms for column in columns.get(term, ())]] = True
    return free


def free_but_first_pose(lenses: Sequence[Lens], terms: Sequence[str]) -> Mask:
    """Every pose but the first, which fixes the world, and the named lens terms."""
    free = free_parameters(lenses, terms)
    free[0, :POSE] = False
    return free


def lens_parameters(packed: Floats) -> Floats:
    """(cameras, COUNT) values, in the units of a step; the pose's columns are zero."""
    values = np.zeros((len(packed), COUNT))
    values[:, FOCAL] = np.log(packed[:, FX])
    values[:, ASPECT] = np.log(np.abs(packed[:, FY]) / packed[:, FX])
    values[:, CENTER:TIMING] = packed[:, CX : TERMS + 5]
    values[:, TIMING : TIMING + packed.shape[1] - PACKED] = packed[:, PACKED:]
    return values


def departures(packed: Floats, origin: Floats) -> Floats:
    """The (cameras, TIMING) step about their own centres that turns `origin` into `packed`."""
    now, before = (rows[:, :TRANSLATION].reshape(-1, 3, 3) for rows in (packed, origin))
    steps = lens_parameters(packed) - lens_parameters(origin)
    turns = now @ before.transpose(0, 2, 1)
    steps[:, :3] = Rotation.from_matrix(turns).as_rotvec()
    turned = np.einsum("cij,cj->ci", turns, origin[:, TRANSLATION:FX])
    steps[:, 3:POSE] = packed[:, TRANSLATION:FX] - turned
    return steps[:, :TIMING]


def about_centres(pivot_depth: Floats) -> Floats:
    """The matrix from small steps about the pivots to their geometry about the cameras' centres."""
    blocks = np.tile(np.eye(TIMING, COUNT), (len(pivot_depth), 1, 1))
    blocks[:, 3, 1], blocks[:, 4, 0] = -pivot_depth, pivot_depth
    matrix: Floats = block_diag(*blocks)
    return matrix


def prior_weights(lenses: Sequence[Lens]) -> Floats:
    """(cameras, COUNT) inverse spreads of real lenses about a first guess.

    They are too weak to bias a term that the data fixes, and keep the others from running away.
    """
    rows = []
    for lens in lenses:
        off_center = 0.03 * max(lens.size)
        distortion = (
            (0.1, 0.05, 0.02, 0.01, 1.0) if lens.fisheye else (0.3, 0.15, 0.005, 0.005, 0.1)
        )
        of_lens = 0.7, 0.05, off_center, off_center, *distortion
        rows.append([*[np.inf] * POSE, *of_lens, 100.0, 10.0, 1.0, 1.0])
    weights: Floats = 1 / np.array(rows)
    return weights


def apply_step(packed: Floats, step: Floats, pivot_depth: Floats) -> Floats:
    """Move packed cameras by a (cameras, COUNT) step.

    A camera turns about the point on its axis at `pivot_depth`, where its targets are, and the
    focal length changes linearly. Both straighten the valleys that a long lens makes in the cost.
    """
    turn = Rotation.from_rotvec(step[:, :3]).as_matrix()
    pivot = np.outer(pivot_depth, [0.0, 0.0, 1.0])
    moved = packed.copy()
    moved[:, :TRANSLATION] = (turn @ packed[:, :TRANSLATION].reshape(-1, 3, 3)).reshape(-1, 9)
    from_pivot = packed[:, TRANSLATION:FX] - pivot
    moved[:, TRANSLATION:FX] = np.einsum("cij,cj->ci", turn, from_pivot) + pivot + step[:, 3:POSE]
    moved[:, FX : FY + 1] *= np.maximum(1 + step[:, FOCAL, None], 0.1)
    moved[:, FY] *= np.maximum(1 + step[:, ASPECT], 0.1)
    moved[:, CX : TERMS + 5] += step[:, CENTER:TIMING]
    moved[:, PACKED:] += step[:, TIMING : TIMING + packed.shape[1] - PACKED]
    return moved


def apply_timing_step(timing: Timing, step: Floats, middle: float, span: float) -> Timing:
    """Move a timing. The step's offset is at the common frame `middle`, its drift over `span`."""
    offset, drift, across, down = step.tolist()
    readout = timing.readout[0] + across, timing.readout[1] + down
    return Timing(
        timing.offset + offset - drift * middle / span, timing.rate + drift / span, readout
    )


def timing_step(timing: Timing, origin: Timing, middle: float, span: float) -> Floats:
    """The step by which `apply_timing_step` turns `origin` into `timing`."""
    clock = (
        timing.to_camera_frames(middle) - origin.to_camera_frames(middle),
        (timing.rate - origin.rate) * span,
    )
    return np.append(clock, np.subtract(timing.readout, origin.readout))


def unpack_camera(camera: Camera, row: Floats) -> Camera:
    """Give `camera` the numbers of a packed row."""
    lens = replace(
        camera.lens,
        focal_px=(float(row[FX]), float(row[FY])),
        center_px=(float(row[CX]), float(row[CY])),
        distortion=tuple(row[TERMS : TERMS + 5]),
    )
    rotation, translation = row[:TRANSLATION].reshape(3, 3), row[TRANSLATION:FX]
    return Camera(camera.name, lens, rotation, translation, timing=camera.timing)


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
        x, y, z = to_camera_frame(camera, points[i, 0], points[i, 1], points[i, 2])
        u, v, u_gradient, v_gradient = project_local(camera, (x, y, z))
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
