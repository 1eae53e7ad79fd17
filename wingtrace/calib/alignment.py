"""Giving a calibrated rig its origin and axes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import normal_equations
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, is_seen, norm, principal_spreads, unit
from wingtrace.core.checks import Check, check, record_checks
from wingtrace.core.errors import InputError, listing, require_positive
from wingtrace.core.units import Unit, metres_in

GRAVITY = 9.81  # m/s2
ALIGNMENT = "alignment points"  # the place of the errors that they cause
_MIN_THROW_FRAMES = 5  # a parabola needs three; the others show its error
_GRAVITY_TOLERANCE = 0.05  # allows for the drag on a ball
_MAX_WAND_ERROR = 1.2  # no tape measure is so far off
_MAX_SKEW_DEG, _MAX_TILT_DEG = 5.0, 2.0
_MAX_ROUGHNESS = 0.1  # of the ground's points, as a share of their width
_FLIP_ADVICE = 'If the clicks come from DLTdv 5-7 or Argus, give `origin="bottom-left"`.'

ReferenceKind = Literal["axes", "plumb", "plane", "throw"]


@dataclass(frozen=True, eq=False)
class Reference:
    """Clicks that define the world's origin and axes.

    Args:
        kind: What the rows are.
            "axes": the origin, then a point on +x, on +y and, if given, on +z. One row alone is
            an origin, two are a plumb line, and five or more a plane.
            "plumb": the origin, then a point straight above it.
            "plane": three or more points on level ground, which the cameras are above.
            "throw": a freely falling object, with a row for each frame.
        pixels: (cameras, rows, 2), NaN where unseen.
        fps: Frames per second of a throw.
    """

    kind: ReferenceKind
    pixels: Floats
    fps: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in (kinds := get_args(ReferenceKind)):
            raise InputError(f"`kind` is {self.kind!r}.", f"Choose among {listing(kinds)}.")


@dataclass(frozen=True, eq=False)
class WorldFrame:
    """A new world, in which the old point X is `rotation @ (X - origin)`."""

    description: str
    rotation: Floats
    origin: Floats
    figures: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def _camera_ups(rig: Rig) -> Floats:
    return np.array([-camera.rotation[1] for camera in rig.cameras])


def _rotation_with_up(up: Floats, rig: Rig) -> Floats:
    """The rotation that puts z along `up`, and x as near as it can to the first camera's right."""
    right, _, forward = rig.cameras[0].rotation
    up = unit(up)
    sideways = np.cross(up, right if abs(up @ right) < 0.9 else forward)
    return np.array([np.cross(unit(sideways), up), unit(sideways), up])


def _align_to_cameras(rig: Rig, middle: Floats) -> WorldFrame:
    up = _camera_ups(rig).mean(axis=0)
    rotation = _rotation_with_up(up if norm(up) > 0.1 else _camera_ups(rig)[0], rig)
    return WorldFrame("none: z is only roughly up, as the cameras stand", rotation, middle)


def _align_to_plumb_line(rig: Rig, points: Floats) -> WorldFrame:
    if len(points) != 2:
        raise InputError(
            f"a plumb line needs 2 points, not {len(points)}.",
            "Give the origin, then a point straight above it.",
        )
    return WorldFrame("plumb line", _rotation_with_up(points[1] - points[0], rig), points[0])


def _align_to_axes(points: Floats) -> WorldFrame:
    arms = points[1:] - points[0]
    directions = unit(arms)
    cosines = np.abs(directions @ directions.T)[np.triu_indices(len(arms), 1)]
    skew_deg = float(np.degrees(np.arcsin(min(cosines.max(), 1.0))))
    if skew_deg > 80:
        raise InputError(
            "two of the axis points lie on one line with the origin.",
            "Give the origin, then a point on +x, on +y and, if you have one, on +z.",
        )
    skewed = f"the clicked axes are {skew_deg:.0f} degrees from square. Check those clicks."
    warnings = record_checks(
        [check("skew of the axes", skew_deg, skewed, most=_MAX_SKEW_DEG, unit="degrees")]
    )
    if len(arms) == 3 and np.linalg.det(directions) < 0:
        directions[1] *= -1
        warnings.append(
            "the clicked axes are left-handed, so y points away from the +y point, and the world "
            f"may be mirrored. {_FLIP_ADVICE}"
        )
    # Without a third arm the first is kept exactly; else a longer arm gives a surer direction.
    weights = norm(arms) ** 2 if len(arms) == 3 else [np.inf, 1.0]
    rotation = Rotation.align_vectors(np.eye(3)[: len(arms)], directions, weights)[0].as_matrix()
    return WorldFrame("axes", rotation, points[0], {"axes_skew_deg": skew_deg}, tuple(warnings))


def _align_to_plane(rig: Rig, points: Floats) -> WorldFrame:
    spreads = principal_spreads(points) if len(points) >= 3 else np.zeros(3)
    if spreads[1] <= 0.02 * spreads[0]:
        raise InputError(
            f"the {len(points)} points that two cameras see do not span a plane.",
            "Give three or more points of the ground that are not in one line.",
        )
    middle = points.mean(axis=0)
    normal = np.linalg.svd(points - middle, full_matrices=False)[2][2]
    normal *= np.copysign(1.0, normal @ (rig.positions.mean(axis=0) - middle))
    rough = f"the plane's points lie {spreads[2]:.3g} m off it, so its tilt is unsure."
    share = spreads[2] / spreads[1]
    roughness = check("roughness of the ground", share, rough, most=_MAX_ROUGHNESS, unit="%")
    return WorldFrame(
        f"plane through {len(points)} points",
        _rotation_with_up(normal, rig),
        middle,
        {"plane_rms_m": float(spreads[2])},
        tuple(record_checks([roughness])),
    )


def _fit_acceleration(time: Floats, points: Floats, information: Floats) -> tuple[Floats, float]:
    """The acceleration of a robustly fitted parabola, and the largest error of its components.

    Misses are measured in pixels, so that the noisy depth does not spoil the other directions.
    """
    time = time - time.mean()
    basis = np.column_stack([np.ones_like(time), time, time**2 / 2])
    weights = np.ones_like(time)
    for _ in range(20):
        weighted = information * weights[:, None, None]
        matrix = np.einsum("na,nb,nij->aibj", basis, basis, weighted).reshape(9, 9)
        pull = np.einsum("na,nij,nj->ai", basis, weighted, points).ravel()
        terms = np.linalg.solve(matrix, pull).reshape(3, 3)
        misses = points - basis @ terms
        squares = np.einsum("ni,nij,nj->n", misses, information, misses)
        variance = max(float(np.median(squares)) / 2.37, 1e-6)  # the median of chi-square(3)
        weights = 1 / (1 + squares / (9 * variance))
    spread = np.linalg.eigvalsh(np.linalg.inv(matrix)[6:, 6:])[-1] * variance
    return terms[2], float(np.sqrt(spread))


def _explain_gravity(gravity: float, fps: float) -> str:
    """A fall grows with the lengths, and with the square of the frame rate."""
    ratio = gravity / GRAVITY
    found = f"the thrown object falls at {gravity:.2f} m/s2, not {GRAVITY}"
    rate = f"{fps / ratio**0.5:.4g} frames a second would fit, not {fps:g}"
    for smaller in (Unit.CM, Unit.MM):
        if abs(ratio * metres_in(smaller) - 1) < 2 * _GRAVITY_TOLERANCE:
            return (
                f"{found}, so the wand's length is probably in {smaller.plural}: give "
                f'`unit="{smaller}"`. If it is in metres, {rate}.'
            )
        if abs(ratio / metres_in(smaller) - 1) < 2 * _GRAVITY_TOLERANCE:
            return (
                f"{found}, so the wand's length is probably in metres and `unit` says "
                f"{smaller.plural}. If not, {rate}."
            )
    flight = "Check too that the rows are one unbroken free flight."
    if 1 / _MAX_WAND_ERROR < ratio < _MAX_WAND_ERROR:
        return (
            f"{found}. Either the wand's length is {1 / ratio:.0%} of what was given, or {rate}. "
            f"Check `length_m` and `fps`, and throw something dense. {flight}"
        )
    return (
        f"{found}, so the frame rate is probably wrong: {rate}. Give the rate of filming as "
        f"`fps`, here and when tracking. {flight}"
    )


def _check_throw(gravity: float, tilt_deg: float, fps: float) -> list[Check]:
    least, most = (round(GRAVITY * (1 + way * _GRAVITY_TOLERANCE), 2) for way in (-1, 1))
    falling = partial(_explain_gravity, gravity, fps)
    tilted = f"the throw fixes the vertical only to {tilt_deg:.0f} degrees. Use a longer flight."
    return [
        check("fall of the thrown object", gravity, falling, least=least, most=most, unit="m/s2"),
        check("error of the vertical", tilt_deg, tilted, most=_MAX_TILT_DEG, unit="degrees"),
    ]


def _align_to_gravity(
    rig: Rig, points: Floats, information: Floats, fps: float | None, middle: Floats
) -> WorldFrame:
    """The fitted magnitude checks the wand length and the frame rate, as neither was fitted."""
    if fps is None:
        raise InputError("a thrown object needs the frame rate.", "Give `fps`.")
    require_positive(fps, "the frame rate")
    frames = np.flatnonzero(is_seen(points))
    if len(frames) < _MIN_THROW_FRAMES:
        raise InputError(
            f"two cameras see the thrown object in {len(frames)} frames; "
            f"at least {_MIN_THROW_FRAMES} are needed.",
            "Digitise more of its flight.",
        )
    acceleration, error = _fit_acceleration(frames / fps, points[frames], information[frames])
    gravity = float(norm(acceleration))
    tilt_deg = float(np.degrees(np.arctan2(error, gravity)))
    warnings = record_checks(_check_throw(gravity, tilt_deg, fps))
    figures = {"gravity_m_s2": gravity, "vertical_error_deg": tilt_deg}
    rotation = _rotation_with_up(-acceleration, rig)
    return WorldFrame("thrown object", rotation, middle, figures, tuple(warnings))


def _align_to_reference(
    rig: Rig, reference: Reference, middle: Floats, limit_px: float
) -> WorldFrame:
    result = triangulate_robust(rig.packed, reference.pixels, limit_px)
    points = np.where((result.error_px <= 4 * limit_px)[:, None], result.points, np.nan)
    if reference.kind == "throw":
        weights = result.used.astype(np.float64)
        information, _ = normal_equations(rig.packed, points, reference.pixels, weights)
        return _align_to_gravity(rig, points, information, reference.fps, middle)
    clicked = is_seen(reference.pixels).any(axis=0)
    if reference.kind == "plane" or (reference.kind == "axes" and clicked.sum() > 4):
        return _align_to_plane(rig, points[is_seen(points)])
    if lost := list(np.flatnonzero(clicked & ~is_seen(points)) + 1):
        raise InputError(
            f"no two cameras agree on alignment point {listing(lost)}.",
            "Click each of these points in two cameras or more.",
        )
    points = points[clicked]
    if not len(points) or (norm(points[1:] - points[0]) < 1e-9).any():
        raise InputError("the alignment points are missing or coincide.", "Click distinct points.")
    if reference.kind == "plumb" or len(points) == 2:
        return _align_to_plumb_line(rig, points)
    if len(points) == 1:
        return WorldFrame(
            "origin only: z is roughly up", _align_to_cameras(rig, middle).rotation, points[0]
        )
    return _align_to_axes(points)


def find_frame(
    rig: Rig, reference: Reference | None, middle: Floats, limit_px: float
) -> WorldFrame:
    """The world that `reference` defines; `middle` is the origin if it gives none.

    `limit_px` is how far a click may miss before it counts as wrong.
    """
    if reference is None:
        return _align_to_cameras(rig, middle)
    try:
        frame = _align_to_reference(rig, reference, middle, limit_px)
    except InputError as error:
        error.place = ALIGNMENT
        raise
    if (_camera_ups(rig) @ frame.rotation[2]).max() > -0.5:
        return frame
    upside_down = (
        "every camera is upside down in the aligned world. Unless they were, or z was meant to "
        f"point down, the world is mirrored and left and right wings swap. {_FLIP_ADVICE}"
    )
    return replace(frame, warnings=(*frame.warnings, upside_down))
