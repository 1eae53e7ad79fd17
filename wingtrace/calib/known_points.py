"""Calibration from points whose place in the world is known, by the DLT."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from wingtrace.calib import dlt, geometry
from wingtrace.calib.bundle.adjust import (
    Adjustment,
    adjust,
    available_terms,
    reset_other_terms,
    supported_terms,
)
from wingtrace.calib.bundle.parameters import free_parameters
from wingtrace.calib.bundle.targets import Observations
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import (
    MIRRORED_WARNING,
    Rig,
    Size,
)
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.uncertainty import attach_covariance_root, covariance_root, geometry_covariance
from wingtrace.core.arrays import Floats, Mask, finite_rms, is_seen, norm, principal_spreads
from wingtrace.core.checks import Check, check, record_checks
from wingtrace.core.errors import InputError, listing

_MIN_POINTS = 6  # two equations each, for the DLT's 11 unknowns
_MIN_TO_SCREEN = 10  # with fewer, a wrong point cannot be told from a right one
_LINEAR_TERMS = ("focal", "aspect", "center")  # that the DLT has, and so are always fitted
_DRAWS = 200  # random samples for the least median of squares
_FLAT_RATIO = 0.01  # thickness over width, below which points count as one plane
_USUAL_CAUSE = "Check that the clicks and the known points are in the same order."


@dataclass(eq=False)
class KnownPointsFit:
    """The rig, each click's (cameras, points) residual, and which clicks were kept."""

    rig: Rig
    residuals_px: Floats
    kept: Mask
    warnings: Sequence[str]
    pixels: Floats  # (cameras, points, 2)


def _normalizer(points: Floats) -> Floats:
    """The similarity that centres points and gives each coordinate unit spread (Hartley)."""
    middle, dimensions = points.mean(axis=0), points.shape[1]
    scale = 1 / max(finite_rms(points - middle), 1e-12)
    transform = np.diag([*[scale] * dimensions, 1.0])
    transform[:-1, -1] = -scale * middle
    return transform


def _homogeneous(points: Floats) -> Floats:
    return np.column_stack([points, np.ones(len(points))])


def _linear_matrix(world: Floats, pixels: Floats) -> Floats:
    from_world, from_image = _normalizer(world), _normalizer(pixels)
    points, image = _homogeneous(world) @ from_world.T, _homogeneous(pixels) @ from_image.T
    rows = np.zeros((len(points), 2, 3, 4))
    rows[:, 0, 0] = rows[:, 1, 1] = points
    rows[:, :, 2] = -image[:, :2, None] * points[:, None]
    solution = np.linalg.svd(rows.reshape(-1, 12), full_matrices=False)[2][-1].reshape(3, 4)
    matrix: Floats = np.linalg.solve(from_image, solution @ from_world)
    return matrix if np.median(_homogeneous(world) @ matrix[2]) > 0 else -matrix


def _misses_px(matrix: Floats, world: Floats, pixels: Floats) -> Floats:
    images = _homogeneous(world) @ matrix.T
    return norm(images[:, :2] / np.maximum(images[:, 2:], 1e-30) - pixels)


def _is_flat(world: Floats) -> bool:
    spreads = principal_spreads(world)
    return bool(spreads[2] <= _FLAT_RATIO * spreads[0])


def _find_inliers(rng: np.random.Generator, world: Floats, pixels: Floats) -> Mask:
    """The points near the matrix of least median miss; generously, as it ignores distortion."""
    everything = np.ones(len(world), dtype=bool)
    if len(world) < _MIN_TO_SCREEN:
        return everything
    samples = (rng.choice(len(world), _MIN_POINTS, replace=False) for _ in range(_DRAWS))
    trials = [_linear_matrix(world[s], pixels[s]) for s in (*samples, everything)]
    # Six points fit any matrix, so only the median of the others counts.
    rank = (len(world) + _MIN_POINTS) // 2
    misses = min((_misses_px(m, world, pixels) for m in trials), key=lambda m: np.sort(m)[rank])
    inliers: Mask = misses <= max(6 * np.sort(misses)[rank], 2.0)
    return everything if _is_flat(world[inliers]) else inliers


def _refine_camera(
    camera: Camera, world: Floats, pixels: Floats, expected: Lens, terms: Sequence[str]
) -> Adjustment:
    """Minimise the reprojection error. The noise that scales the loss is measured each round."""
    rig, free = Rig((camera,)), free_parameters([expected], terms)
    points = np.stack([world, np.full_like(world, np.nan)], axis=1)
    clicks = np.stack([pixels, np.full_like(pixels, np.nan)], axis=1)[None]
    absorbed = np.sqrt(2 * len(world) / max(2 * len(world) - 11, 1))
    for _ in range(3):
        misses = np.nan_to_num(rig.residuals_px(world, pixels[None]), nan=1e3)
        noise_px = max(absorbed * float(np.median(misses)) / 1.18, 1e-4)  # Rayleigh's median
        observed = Observations(
            clicks, np.full(misses.shape, noise_px), np.full(len(world), np.nan)
        )
        fit = adjust(rig, points, observed, free, [expected], hold_points=True)
        rig = fit.rig
    return fit


def _calibrate_camera(
    rng: np.random.Generator,
    name: str,
    world: Floats,
    pixels: Floats,
    lens: Lens | None,
    size: tuple[int, int] | None,
    lens_terms: Sequence[str] | None,
) -> tuple[Camera, Mask, Floats]:
    """The camera, which clicks it kept, and its covariance."""
    if len(world) < _MIN_POINTS or _is_flat(world):
        flat = f"the known points that {name} sees lie in one plane."
        few = f"{name} sees {len(world)} known points."
        raise InputError(
            few if len(world) < _MIN_POINTS else flat,
            f"Each camera needs {_MIN_POINTS} or more, spread in all three dimensions.",
        )
    ideal = pixels
    if lens:
        ideal = replace(lens, distortion=(), fisheye=False).pixels_from_rays(
            lens.rays_from_pixels(pixels)
        )
        ideal = np.where(is_seen(ideal)[:, None], ideal, pixels)
    kept = _find_inliers(rng, world, ideal)
    matrix = _linear_matrix(world[kept], ideal[kept])
    camera = dlt.camera_from_matrix(name, matrix, lens.size if lens else size)
    if lens:
        expected = lens if camera.mirrored == (lens.focal_px[1] < 0) else lens.negated_y()
    else:
        width, height = np.ceil(np.maximum(camera.lens.size, pixels.max(axis=0) + 1)).tolist()
        expected = replace(camera.lens, size=size or (int(width), int(height)), skew=0.0)
    required = () if lens else _LINEAR_TERMS
    terms = available_terms([expected]) if lens_terms is None else (*required, *lens_terms)
    fit = _refine_camera(replace(camera, lens=expected), world[kept], pixels[kept], expected, terms)
    if lens_terms is None:
        terms = supported_terms(fit, [expected], required)
    camera = reset_other_terms(fit.rig, [expected], terms).cameras[0]
    camera = _refine_camera(camera, world, pixels, expected, terms).rig.cameras[0]
    misses = np.nan_to_num(norm(camera.project(world) - pixels), nan=np.inf)
    if not np.median(misses) < 0.03 * finite_rms(pixels - pixels.mean(axis=0)):
        raise InputError(
            f"no camera fits the clicks of {name}: the best misses by {np.median(misses):.0f} px.",
            _USUAL_CAUSE,
        )
    kept = (misses <= max(6 * np.median(misses), 2.0)) | (len(world) < _MIN_TO_SCREEN)
    last = _refine_camera(camera, world[kept], pixels[kept], expected, terms)
    return last.rig.cameras[0], kept, geometry_covariance(fit, last.free)


def _warnings(rig: Rig, world: Floats, seen: Mask, kept: Mask, residuals_px: Floats) -> list[str]:
    warnings: list[Check | str] = [MIRRORED_WARNING] if rig.mirrored else []
    for camera, sees, keeps, misses in zip(rig.cameras, seen, kept, residuals_px, strict=True):
        if camera.mirrored and not rig.mirrored:
            warnings.append(f"{camera.name} sees a mirror image of what the others see.")
        if rejected := list(np.flatnonzero(sees & ~keeps) + 1):
            warnings.append(f"{camera.name} disagrees on point {listing(rejected)}; left out.")
        name, count, miss_px = camera.name, keeps.sum(), finite_rms(misses[keeps])
        few = f"{name} rests on {count} points, so a small residual proves little. Use 15 or more."
        missing = f"{name} misses by {miss_px:.1f} px. {_USUAL_CAUSE}"
        flat = f"the points that {name} sees lie nearly in one plane."
        (widest, _, thinnest), most_px = (
            principal_spreads(world[keeps]),
            0.003 * max(camera.lens.size),
        )
        warnings += [
            check("known points", count, few, least=_MIN_TO_SCREEN, of=name),
            check("reprojection error", miss_px, missing, most=most_px, unit="px", of=name),
            check("depth of the points", thinnest / widest, flat, least=0.08, unit="%", of=name),
        ]
    angle_deg = geometry.typical_ray_angle_deg(rig, world, kept)
    narrow, least = geometry.narrow_angle_warning(angle_deg), geometry.MIN_RAY_ANGLE_DEG
    warnings.append(check("angle between views", angle_deg, narrow, least=least, unit="degrees"))
    return record_checks(warnings)


def fit_known_points(
    clicks: Floats,
    known: Floats,
    names: Sequence[str],
    lenses: Sequence[Lens] | None,
    sizes: Sequence[Size] | None,
    lens_terms: Sequence[str] | None,
    seed: int,
) -> KnownPointsFit:
    """Fit each camera to (cameras, points, 2) clicks on (points, 3) known positions."""
    if clicks.shape[2:] != (2,) or known.shape != (clicks.shape[1], 3):
        raise InputError(
            f"the clicks have shape {clicks.shape} and the known points {known.shape}.",
            "Give (cameras, points, 2) and (points, 3), with the points in the same order.",
        )
    rng, seen = np.random.default_rng(seed), is_seen(clicks) & is_seen(known)
    cameras, roots, kept = [], [], np.zeros_like(seen)
    for index, sees in enumerate(seen):
        lens, size = lenses[index] if lenses else None, sizes[index] if sizes else None
        camera, kept[index, sees], covariance = _calibrate_camera(
            rng, names[index], known[sees], clicks[index, sees], lens, size, lens_terms
        )
        cameras.append(camera)
        roots.append(covariance_root(covariance))
    rig = attach_covariance_root(Rig(tuple(cameras)), block_diag(*roots))
    residuals_px = rig.residuals_px(known, clicks)
    warnings = _warnings(rig, known, seen, kept, residuals_px)
    rebuilt = triangulate_linear(rig.packed, np.where(kept[..., None], clicks, np.nan)).points
    fit: dict[str, Any] = {
        "method": "dlt",
        "error_px": finite_rms(residuals_px[kept]),
        "point_error_m": finite_rms(norm(rebuilt - known)),
        "warnings": warnings,
        "cameras": [
            {
                "name": camera.name,
                "focal_px": camera.lens.focal_px[0],
                "clicks": int(keeps.sum()),
                "rejected_clicks": int((sees & ~keeps).sum()),
                "error_px": finite_rms(misses[keeps]),
            }
            for camera, sees, keeps, misses in zip(cameras, seen, kept, residuals_px, strict=True)
        ],
    }
    return KnownPointsFit(
        replace(rig, metadata={"fit": fit}), residuals_px, kept, tuple(warnings), clicks
    )
