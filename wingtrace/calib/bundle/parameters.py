"""The numbers of a camera that an adjustment may change."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.projection import CX, CY, FISHEYE, FX, FY, TERMS, TRANSLATION
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.errors import InputError, listing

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


def free_parameters(lenses: Sequence[Lens], terms: Sequence[str]) -> Mask:
    """(cameras, COUNT): every pose, and the named terms of each lens that has them."""
    require_known_terms(terms)
    free = np.zeros((len(lenses), COUNT), dtype=bool)
    free[:, :POSE] = True
    for row, lens in zip(free, lenses, strict=True):
        columns = _FISHEYE_TERMS if lens.fisheye else _PINHOLE_TERMS
        row[[column for term in terms for column in columns.get(term, ())]] = True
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
    now, before = (own[:, :TRANSLATION].reshape(-1, 3, 3) for own in (packed, origin))
    steps, turns = (
        lens_parameters(packed) - lens_parameters(origin),
        now @ before.transpose(0, 2, 1),
    )
    steps[:, :3] = Rotation.from_matrix(turns).as_rotvec()
    steps[:, 3:POSE] = packed[:, TRANSLATION:FX] - np.einsum(
        "cij,cj->ci", turns, origin[:, TRANSLATION:FX]
    )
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


def stepped(packed: Floats, step: Floats, pivot_depth: Floats) -> Floats:
    """Packed cameras after a (cameras, COUNT) step.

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


def retimed(timing: Timing, step: Floats, middle: float, span: float) -> Timing:
    """The offset is that at the common frame `middle`, and the drift is over `span` of them."""
    offset, drift, across, down = step.tolist()
    readout = timing.readout[0] + across, timing.readout[1] + down
    return Timing(
        timing.offset + offset - drift * middle / span, timing.rate + drift / span, readout
    )


def timing_step(timing: Timing, origin: Timing, middle: float, span: float) -> Floats:
    """The one by which `retimed` turns `origin` into `timing`."""
    clock = timing.own(middle) - origin.own(middle), (timing.rate - origin.rate) * span
    return np.append(clock, np.subtract(timing.readout, origin.readout))


def unpacked(camera: Camera, row: Floats) -> Camera:
    """`camera` with the numbers of a packed row."""
    lens = replace(
        camera.lens,
        focal_px=(float(row[FX]), float(row[FY])),
        center_px=(float(row[CX]), float(row[CY])),
        distortion=tuple(row[TERMS : TERMS + 5]),
    )
    rotation, translation = row[:TRANSLATION].reshape(3, 3), row[TRANSLATION:FX]
    return Camera(camera.name, lens, rotation, translation, timing=camera.timing)
