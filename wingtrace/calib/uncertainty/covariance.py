"""From an adjustment's information to the covariance that a rig keeps."""

from dataclasses import replace

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, inverse_of
from wingtrace.calib.bundle.parameters import ASPECT, CENTER, COUNT, DISTORTION, FOCAL, POSE, TIMING
from wingtrace.calib.rig import Rig
from wingtrace.calib.uncertainty.points import sensitivity
from wingtrace.core.arrays import Floats, Mask, is_seen, spread_evenly
from wingtrace.core.errors import InputError

_FRAME_POINTS = 300
_MOST_REPEATS = 30.0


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
