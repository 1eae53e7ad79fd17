"""A rig's covariance, and the error bars that it and pixel noise give to triangulated points."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.calib import noise
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, invert_information
from wingtrace.calib.bundle.parameters import ASPECT, CENTER, COUNT, DISTORTION, FOCAL, POSE, TIMING
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import invert_symmetric, normal_equations
from wingtrace.calib.triangulation.result import TriangulatedPoints, noise_per_point
from wingtrace.core.arrays import (
    Floats,
    Ints,
    Mask,
    finite_median,
    is_seen,
    norm,
    sample_evenly,
    unit,
)
from wingtrace.core.errors import InputError
from wingtrace.core.jit import in_chunks

_CHUNK_POINTS = 2048  # at a time, which bounds the memory of their derivatives
_PRIOR_POINTS = 10  # how many points the pooled noise counts for, against a keypoint's own
_DEFAULT_NOISE_PX = 1.0  # if the rig does not record the noise of its calibration's clicks
_GAUGE_POINTS = 300  # the sample of points that fixes the covariance's frame
_MAX_INFLATION = 30.0  # of a variance, by residuals that repeat from row to row


def in_view(rig: Rig, points: Floats) -> Mask:
    """(cameras, ...): whose image holds each point."""
    pixels = rig.project(points)
    sizes = np.array([camera.lens.size for camera in rig.cameras])
    inside = (pixels >= -0.5) & (pixels < sizes.reshape(-1, *[1] * (pixels.ndim - 2), 2))
    return inside[..., 0] & inside[..., 1]


def _information(rig: Rig, points: Floats, weights: Floats) -> Floats:
    return normal_equations(rig.packed, points, np.zeros((*weights.shape, 2)), weights)[0]


def unit_covariances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """The (n, 3, 3) covariances of points whose pixels have the variance 1 / weight."""
    return invert_symmetric(_information(rig, points, weights))


def sensitivity(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, cameras * TIMING): how points that keep their pixels move when the cameras do."""
    point, view = map(np.ascontiguousarray, np.nonzero((weights > 0).T))
    _, by_camera, by_point = parameters.linearize(
        rig.packed, np.zeros(len(rig)), view, points[point], True
    )
    gains = unit_covariances(rig, points, weights)[point] @ by_point.transpose(0, 2, 1)
    moves = np.zeros((len(points), 3, len(rig), TIMING))
    moves[point, :, view] = -weights[view, point, None, None] * gains @ by_camera[..., :TIMING]
    return moves.reshape(len(points), 3, -1)


def error_modes(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, modes): each point's error for one standard deviation of each of the rig's modes."""
    if (root := rig.doubt) is None:
        return np.zeros((len(points), 3, 0))
    moves = sensitivity(rig, points, weights).reshape(-1, len(root))
    return (moves @ root).reshape(len(points), 3, -1)


def calibration_variances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """The (n, 3) variances that the calibration adds; 0 if the rig has no covariance."""
    variances = np.zeros_like(points)

    def work(start: int, stop: int) -> None:
        modes = error_modes(rig, points[start:stop], weights[:, start:stop])
        variances[start:stop] = np.einsum("nim,nim->ni", modes, modes)

    if rig.doubt is not None and len(points):
        in_chunks(work, len(points), _CHUNK_POINTS)
    return variances


def _usual_noise(rig: Rig, squares: Floats, views: Ints, kinds: Ints | None) -> Floats:
    """The pixel noise of each row's kind, from the summed squares of the rows' residuals."""
    own_px = noise_per_point(np.sqrt(squares / np.maximum(views, 1)), views)
    each = pd.Series(np.where(views > 1, own_px, np.nan))

    def pooled(measured: Floats, count: Floats, prior: Floats | float) -> Floats:
        trust = np.where(count < 5 * _PRIOR_POINTS, count / (count + _PRIOR_POINTS), 1.0)
        noise_px: Floats = np.sqrt(trust * np.nan_to_num(measured) ** 2 + (1 - trust) * prior**2)
        return noise_px

    prior = rig.metadata.get("fit", {}).get("noise_px", _DEFAULT_NOISE_PX)
    usual = pooled(np.array(finite_median(each.to_numpy())), np.array(each.count()), prior)
    if kinds is None:
        return usual
    by_kind = each.groupby(kinds)
    measured, count = (by_kind.transform(what).to_numpy() for what in ("median", "count"))
    return pooled(measured, count, usual)


def _pixel_variances(
    rig: Rig, result: TriangulatedPoints, pixels: Floats, weights: Floats, kinds: Ints | None
) -> Floats:
    """The (n, 3) variances from what the views get wrong, for points that are not smoothed."""
    misses = np.where(result.used[..., None], rig.project(result.points) - pixels, 0.0)
    squares, views = np.einsum("cni,cni->n", misses, misses), result.views
    freedom = np.maximum(noise.degrees_of_freedom(views), 1)
    # The least noise with which such a residual comes once in a hundred points.
    least_px = np.sqrt(squares / (freedom + 3.3 * np.sqrt(freedom) + 2.3))
    noise_px = np.maximum(_usual_noise(rig, squares, views, kinds), least_px)
    groups = np.zeros(len(views), np.int64) if kinds is None else kinds
    share = noise.repeating_share(misses, groups)[groups, None]
    fresh, repeating = noise.unit_variances(_information(rig, result.points, weights), weights)
    variances: Floats = noise_px[:, None] ** 2 * (fresh + share * (repeating - fresh))
    return variances


def add_sigma(
    rig: Rig, result: TriangulatedPoints, pixels: Floats, weights: Floats | None, kinds: Ints | None
) -> TriangulatedPoints:
    """Add error bars. A `sigma` that the result has already is taken for its pixel noise's."""
    shares = result.used.astype(np.float64)
    if weights is not None and result.used.any():
        shares = np.where(result.used, weights / np.median(weights[result.used]), 0.0)
    if result.sigma is None:
        of_pixels = _pixel_variances(rig, result, pixels, shares, kinds)
    else:
        of_pixels = result.sigma**2
        # A point that smoothing carries has the calibration error of its neighbours in time.
        carried = np.flatnonzero((result.views < 2) & is_seen(result.points))
        seeing = in_view(rig, result.points[carried])
        shares[:, carried] = seeing | (seeing.sum(axis=0) < 2)
    of_rig = np.nan_to_num(calibration_variances(rig, result.points, shares))
    return replace(result, sigma=np.sqrt(of_pixels + of_rig))


def length_sigmas(rig: Rig, ends: Floats, used: Mask, noise_px: float) -> tuple[Floats, Floats]:
    """The errors of distances between (n, 2, 3) ends: from pixel noise, and from the rig."""
    points, weights = ends.reshape(-1, 3), used.reshape(len(rig), -1).astype(np.float64)
    along = unit(ends[:, 1] - ends[:, 0])
    both = unit_covariances(rig, points, weights).reshape(-1, 2, 3, 3).sum(axis=1)
    modes = error_modes(rig, points, weights)
    of_rig = norm(np.einsum("ni,nim->nm", along, modes[1::2] - modes[::2]))
    return noise_px * np.sqrt(np.einsum("ni,nij,nj->n", along, both, along)), of_rig


def covariance_root(covariance: Floats) -> Floats:
    """A square root of the matrix, with as few columns as its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    kept = values > 1e-13 * values.max()
    root: Floats = scale[:, None] * (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]
    return root


def attach_covariance_root(rig: Rig, root: Floats) -> Rig:
    pairs = zip(rig.cameras, np.split(root, len(rig)), strict=True)
    return replace(rig, cameras=tuple(replace(camera, doubt=rows) for camera, rows in pairs))


def _held_sigmas(rig: Rig) -> Floats:
    """(cameras, COUNT): how far a lens term may be off if the data gave no reason to fit it."""
    spreads = np.full((len(rig), COUNT), np.inf)
    for row, lens in zip(spreads, (camera.lens for camera in rig.cameras), strict=True):
        row[FOCAL], row[ASPECT], row[CENTER:DISTORTION] = 0.03, 2e-4, 0.006 * max(lens.size)
        of_fisheye, of_pinhole = (0.02, 0.01, 0.002, 5e-4, 1.0), (0.03, 0.03, 1e-4, 1e-4, 0.01)
        row[DISTORTION:TIMING] = of_fisheye if lens.fisheye else of_pinhole
    return spreads


def geometry_covariance(fit: Adjustment, fitted: Mask) -> Floats:
    """The geometry's covariance about the cameras' centres, if only `fitted` terms were used.

    The rest still count as unknown, within what such lenses are like.
    """
    weights = np.where(fitted, 0.0, 1 / _held_sigmas(fit.rig))[fit.free]
    about = parameters.about_centres(fit.pivot_depth)[:, fit.free.ravel()]
    covariance: Floats = about @ invert_information(fit.information + np.diag(weights**2)) @ about.T
    return covariance


def variance_inflation(misses: Floats) -> float:
    """How many consecutive rows of (cameras, rows, ...) residuals count as one independent row."""
    is_paired = np.isfinite(misses[:, 1:] + misses[:, :-1])
    later, earlier = np.sign(misses[:, 1:][is_paired]), np.sign(misses[:, :-1][is_paired])
    if (count := len(later)) < 50:
        return 1.0
    # From the signs, which wrong clicks cannot sway, less what chance would give.
    correlation = np.sin(np.pi / 2 * max((later * earlier).mean() - 4 / np.sqrt(count), 0.0))
    return float(min((1 + correlation) / max(1 - correlation, 1e-9), _MAX_INFLATION))


def _rigid_steps(rig: Rig) -> Floats:
    """(cameras * TIMING, 6): the steps that move all points as one, by a turn and by a shift."""
    steps = np.zeros((len(rig), TIMING, 6))
    for step, camera in zip(steps, rig.cameras, strict=True):
        step[:3, :3] = step[3:POSE, 3:] = -camera.rotation
        step[3:POSE, :3] = np.cross(camera.rotation.T, camera.translation).T
    return steps.reshape(-1, 6)


def fix_gauge(rig: Rig, covariance: Floats, points: Floats, used: Mask) -> Rig:
    """Give the rig its covariance, in the frame that best fits these (n, 3) points.

    An adjustment holds one camera, and would blame everything else for that one's errors.
    """
    rows = sample_evenly(np.flatnonzero(is_seen(points) & (used.sum(axis=0) >= 2)), _GAUGE_POINTS)
    moves = sensitivity(rig, points[rows], used[:, rows].astype(np.float64)).reshape(
        3 * len(rows), -1
    )
    moves, rigid = moves[np.isfinite(moves).all(axis=1)], _rigid_steps(rig)
    without = np.eye(len(rigid)) - rigid @ np.linalg.lstsq(moves @ rigid, moves, rcond=None)[0]
    return attach_covariance_root(rig, without @ covariance_root(covariance))


def plausible_rigs(rig: Rig, count: int = 100, *, seed: int = 0) -> list[Rig]:
    """Draw rigs that a calibration leaves possible, from its covariance.

    Measure anything with each of them: the spread is the calibration's part of its error.

        baselines = [np.linalg.norm(r.positions[1] - r.positions[0]) for r in plausible_rigs(rig)]

    Args:
        rig: A `Rig` that wingtrace has calibrated, or its `Calibration`.
        count: How many rigs to draw.
        seed: The seed of the random draws.
    """
    if not isinstance(rig := getattr(rig, "rig", rig), Rig):
        raise InputError("`rig` is no Rig.", "Give one; `read_rig` reads its file.")
    if (root := rig.doubt) is None:
        raise InputError("this rig has no covariance.", "Calibrate it with wingtrace.")
    rigs, step = [], np.zeros((len(rig), COUNT))
    for draw in np.random.default_rng(seed).normal(size=(count, root.shape[1])):
        step[:, :TIMING] = (root @ draw).reshape(len(rig), TIMING)
        packed = parameters.apply_step(rig.packed, step, np.zeros(len(rig)))
        rigs.append(replace(rig, cameras=tuple(map(parameters.unpack_camera, rig.cameras, packed))))
    return rigs
