"""From an adjustment's information to the covariance that a rig keeps.

Error bars of triangulated points, from pixel noise and from the calibration.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.calib.bundle import kernels, parameters
from wingtrace.calib.bundle.adjust import Adjustment, inverse_of
from wingtrace.calib.bundle.parameters import ASPECT, CENTER, COUNT, DISTORTION, FOCAL, POSE, TIMING
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import covariance_from, normal_equations
from wingtrace.calib.triangulation.result import Triangulation, noise_per_point
from wingtrace.core.arrays import (
    Floats,
    Ints,
    Mask,
    finite_median,
    is_seen,
    length_of,
    spread_evenly,
    unit,
)
from wingtrace.core.errors import InputError
from wingtrace.core.jit import in_chunks

_CHUNK = 2048
_POOLED = 10  # points' worth of belief in the noise of all kinds, or of the calibration's clicks
_USUAL_PX = 1.0

_FRAME_POINTS = 300
_MOST_REPEATS = 30.0


def in_view(rig: Rig, points: Floats) -> Mask:
    """(cameras, ...): whose image holds each point."""
    pixels = rig.project(points)
    sizes = np.array([camera.lens.size for camera in rig.cameras])
    inside = (pixels >= -0.5) & (pixels < sizes.reshape(-1, *[1] * (pixels.ndim - 2), 2))
    return inside[..., 0] & inside[..., 1]


def unit_covariances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, 3), for pixels of variance 1 / weight."""
    return covariance_from(
        normal_equations(rig.packed, points, np.zeros((*weights.shape, 2)), weights)[0]
    )


def sensitivity(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, cameras * TIMING): how points that keep their pixels move when the cameras do."""
    point, view = map(np.ascontiguousarray, np.nonzero((weights > 0).T))
    _, by_camera, by_point = kernels.linearize(
        rig.packed, np.zeros(len(rig)), view, points[point], True
    )
    gains = unit_covariances(rig, points, weights)[point] @ by_point.transpose(0, 2, 1)
    moves = np.zeros((len(points), 3, len(rig), TIMING))
    moves[point, :, view] = -weights[view, point, None, None] * gains @ by_camera[..., :TIMING]
    return moves.reshape(len(points), 3, -1)


def modes_at(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, modes): each point's error for one standard deviation of each of the rig's modes."""
    if (doubt := rig.doubt) is None:
        return np.zeros((len(points), 3, 0))
    moves = sensitivity(rig, points, weights).reshape(-1, len(doubt))
    return (moves @ doubt).reshape(len(points), 3, -1)


def calibration_variances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3); 0 if the rig does not know its covariance."""
    variances = np.zeros_like(points)

    def work(start: int, stop: int) -> None:
        modes = modes_at(rig, points[start:stop], weights[:, start:stop])
        variances[start:stop] = np.einsum("nim,nim->ni", modes, modes)

    if rig.doubt is not None and len(points):
        in_chunks(work, len(points), _CHUNK)
    return variances


def noises_px(rig: Rig, result: Triangulation, pixels: Floats, kinds: Ints | None) -> Floats:
    """Each row's: that of its kind, or more if its own views disagree too much for that."""
    misses = np.where(result.used, length_of(rig.project(result.points) - pixels), 0.0)
    squares, views = (misses**2).sum(axis=0), np.maximum(result.views, 1)
    each = pd.Series(np.where(views > 1, noise_per_point(np.sqrt(squares / views), views), np.nan))

    def pooled(own: Floats, count: Floats, prior: Floats | float) -> Floats:
        trust = np.where(count < 5 * _POOLED, count / (count + _POOLED), 1.0)
        noise: Floats = np.sqrt(trust * np.nan_to_num(own) ** 2 + (1 - trust) * prior**2)
        return noise

    prior = rig.metadata.get("fit", {}).get("noise_px", _USUAL_PX)
    noise = pooled(np.array(finite_median(each.to_numpy())), np.array(each.count()), prior)
    if kinds is not None:
        own, count = each.groupby(kinds).transform("median"), each.groupby(kinds).transform("count")
        noise = pooled(own.to_numpy(), count.to_numpy(), noise)
    freedom = np.maximum(2 * views - 3, 1)
    # The least noise with which such a residual comes once in a hundred points.
    noises: Floats = np.maximum(noise, np.sqrt(squares / (freedom + 3.3 * np.sqrt(freedom) + 2.3)))
    return noises


def with_sigma(
    rig: Rig, result: Triangulation, pixels: Floats, weights: Floats | None, kinds: Ints | None
) -> Triangulation:
    """If the result has a `sigma` already, that is its pixel noise's."""
    shares = result.used.astype(np.float64)
    if weights is not None and result.used.any():
        shares = np.where(result.used, weights / np.median(weights[result.used]), 0.0)
    if result.sigma is None:
        of_pixels = np.einsum("nii->ni", unit_covariances(rig, result.points, shares))
        of_pixels = of_pixels * noises_px(rig, result, pixels, kinds)[:, None] ** 2
    else:
        of_pixels = result.sigma**2
        # A point that smoothing carries has the calibration error of its neighbours in time.
        carried = np.flatnonzero((result.views < 2) & is_seen(result.points))
        seeing = in_view(rig, result.points[carried])
        shares[:, carried] = seeing | (seeing.sum(axis=0) < 2)
    of_rig = np.nan_to_num(calibration_variances(rig, result.points, shares))
    return replace(result, sigma=np.sqrt(of_pixels + of_rig))


def length_sigmas(rig: Rig, ends: Floats, used: Mask, noise_px: float) -> tuple[Floats, Floats]:
    """Of the distances between (n, 2, 3) ends: from pixel noise, and from the calibration."""
    points, weights = ends.reshape(-1, 3), used.reshape(len(rig), -1).astype(np.float64)
    along = unit(ends[:, 1] - ends[:, 0])
    both = unit_covariances(rig, points, weights).reshape(-1, 2, 3, 3).sum(axis=1)
    modes = modes_at(rig, points, weights)
    of_rig = length_of(np.einsum("ni,nim->nm", along, modes[1::2] - modes[::2]))
    return noise_px * np.sqrt(np.einsum("ni,nij,nj->n", along, both, along)), of_rig


def root_of(covariance: Floats) -> Floats:
    """With as few columns as its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    kept = values > 1e-13 * values.max()
    root: Floats = scale[:, None] * (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]
    return root


def with_doubt(rig: Rig, root: Floats) -> Rig:
    pairs = zip(rig.cameras, np.split(root, len(rig)), strict=True)
    return replace(rig, cameras=tuple(replace(camera, doubt=own) for camera, own in pairs))


def _held_spreads(rig: Rig) -> Floats:
    """(cameras, COUNT): how far a lens term may be off if the data gave no reason to fit it."""
    spreads = np.full((len(rig), COUNT), np.inf)
    for row, lens in zip(spreads, (camera.lens for camera in rig.cameras), strict=True):
        row[FOCAL], row[ASPECT], row[CENTER:DISTORTION] = 0.03, 2e-4, 0.006 * max(lens.size)
        of_fisheye, of_pinhole = (0.02, 0.01, 0.002, 5e-4, 1.0), (0.03, 0.03, 1e-4, 1e-4, 0.01)
        row[DISTORTION:TIMING] = of_fisheye if lens.fisheye else of_pinhole
    return spreads


def covariance_of(fit: Adjustment, fitted: Mask) -> Floats:
    """Of the geometry, about the cameras' centres, when only the `fitted` of its terms were used.

    The rest still count as unknown, within what such lenses are like.
    """
    weights = np.where(fitted, 0.0, 1 / _held_spreads(fit.rig))[fit.free]
    about = parameters.about_centres(fit.pivot_depth)[:, fit.free.ravel()]
    covariance: Floats = about @ inverse_of(fit.information + np.diag(weights**2)) @ about.T
    return covariance


def repeats_in(misses: Floats) -> float:
    """How many consecutive rows of (cameras, rows, ...) residuals are worth one of their own."""
    is_paired = np.isfinite(misses[:, 1:] + misses[:, :-1])
    later, earlier = np.sign(misses[:, 1:][is_paired]), np.sign(misses[:, :-1][is_paired])
    if (count := len(later)) < 50:
        return 1.0
    # From the signs, which wrong clicks cannot sway, less what chance would give.
    correlation = np.sin(np.pi / 2 * max((later * earlier).mean() - 4 / np.sqrt(count), 0.0))
    return float(min((1 + correlation) / max(1 - correlation, 1e-9), _MOST_REPEATS))


def _rigid_steps(rig: Rig) -> Floats:
    """(cameras * TIMING, 6): the steps that move all points as one, by a turn and by a shift."""
    steps = np.zeros((len(rig), TIMING, 6))
    for own, camera in zip(steps, rig.cameras, strict=True):
        own[:3, :3] = own[3:POSE, 3:] = -camera.rotation
        own[3:POSE, :3] = np.cross(camera.rotation.T, camera.translation).T
    return steps.reshape(-1, 6)


def tied_to_points(rig: Rig, covariance: Floats, points: Floats, used: Mask) -> Rig:
    """The rig with its covariance in the frame that best fits these (n, 3) points.

    An adjustment holds one camera, and would blame everything else for that one's errors.
    """
    rows = spread_evenly(np.flatnonzero(is_seen(points) & (used.sum(axis=0) >= 2)), _FRAME_POINTS)
    moves = sensitivity(rig, points[rows], used[:, rows].astype(np.float64)).reshape(
        3 * len(rows), -1
    )
    moves, rigid = moves[np.isfinite(moves).all(axis=1)], _rigid_steps(rig)
    without = np.eye(len(rigid)) - rigid @ np.linalg.lstsq(moves @ rigid, moves, rcond=None)[0]
    return with_doubt(rig, without @ root_of(covariance))


def plausible_rigs(rig: Rig, count: int = 100, *, seed: int = 0) -> list[Rig]:
    """Rigs that its calibration leaves possible, drawn from its covariance.

    Measure anything with each of them: the spread is the calibration's part of its error.
    """
    if (doubt := rig.doubt) is None:
        raise InputError("this rig has no covariance.", "Calibrate it with wingtrace.")
    rigs, step = [], np.zeros((len(rig), COUNT))
    for draw in np.random.default_rng(seed).normal(size=(count, doubt.shape[1])):
        step[:, :TIMING] = (doubt @ draw).reshape(len(rig), TIMING)
        packed = parameters.stepped(rig.packed, step, np.zeros(len(rig)))
        rigs.append(replace(rig, cameras=tuple(map(parameters.unpacked, rig.cameras, packed))))
    return rigs
