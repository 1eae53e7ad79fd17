"""One camera's lens from its own views of the board."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import POSE, free_parameters
from wingtrace.calib.bundle.targets import Boards
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, spread_evenly

_FOCALS = (0.3, 0.45, 0.7, 1.1, 1.8, 3.0, 6.0)  # times the image's longer side
_RAYLEIGH = 1.177  # the median miss, in standard deviations
_LIMIT, _LEAST_LIMIT_PX, _LEAST_NOISE_PX = 6.0, 1.0, 0.02


def poses_seen(lens: Lens, pixels: Floats, corners: Floats) -> Floats:
    """(rows, 2, 3) rotation vectors and places in the camera, from (rows, corners, 2) pixels."""
    poses = np.full((len(pixels), 2, 3), np.nan)
    for pose, rays in zip(poses, lens.rays_from_pixels(pixels), strict=True):
        if (seen := is_seen(rays)).sum() >= 4:
            try:
                is_found, turn, shift = cv2.solvePnP(
                    corners[seen], rays[seen], np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
                )
            except cv2.error:  # the corners lie on a line
                continue
            pose[:] = (turn.ravel(), shift.ravel()) if is_found else np.nan
    return poses


def misses_px(rig: Rig, poses: Floats, boards: Boards) -> Floats:
    """(cameras, rows, corners)"""
    points = np.where(is_seen(poses)[:, :1, None], boards.placed(np.nan_to_num(poses)), np.nan)
    return rig.residuals_px(points, boards.pixels)


@dataclass(frozen=True, eq=False)
class Fitted:
    """`boards` is without the corners that were rejected."""

    adjustment: Adjustment
    boards: Boards

    @property
    def misses_px(self) -> Floats:
        return misses_px(self.adjustment.rig, self.adjustment.points, self.boards)


def _screened(rig: Rig, poses: Floats, pixels: Floats, corners: Floats, rejects: bool) -> Boards:
    misses = misses_px(rig, poses, Boards(pixels, np.ones(len(rig)), corners))
    # One noise for all: a camera that counted for more would draw the boards to itself, and so
    # seem better still.
    noises = np.full(len(rig), np.fmax(finite_median(misses) / _RAYLEIGH, _LEAST_NOISE_PX))
    limits = np.maximum(_LIMIT * noises, _LEAST_LIMIT_PX)[:, None, None] if rejects else np.inf
    kept = misses <= limits
    kept &= kept.sum(axis=2, keepdims=True) >= np.maximum(
        is_seen(pixels).sum(axis=2, keepdims=True) / 2, 4
    )
    return Boards(np.where(kept[..., None], pixels, np.nan), noises, corners)


def fitted_boards(
    rig: Rig,
    poses: Floats,
    pixels: Floats,
    corners: Floats,
    free: Mask,
    expected: Sequence[Lens],
    rounds: int,
) -> Fitted:
    """The noise is measured, and wrong corners are left out, between the rounds."""
    for done in range(rounds):
        boards = _screened(rig, poses, pixels, corners, rejects=done > 1)
        fit = adjust(rig, poses, boards, free, expected, most_steps=25, tolerance=0.1)
        rig, poses = fit.rig, np.where(np.isnan(fit.points), poses, fit.points)
    return Fitted(fit, boards)


def alone(name: str, lens: Lens) -> Rig:
    return Rig((Camera(name, lens, np.eye(3), np.zeros(3)),))


def free_lens(lens: Lens, terms: Sequence[str]) -> Mask:
    free = free_parameters([lens], terms)
    free[:, :POSE] = False
    return free


def first_lens(size: tuple[int, int], fisheye: bool, pixels: Floats, corners: Floats) -> Lens:
    """The undistorted one that fits best, from (rows, corners, 2) pixels."""
    pixels = pixels[spread_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 15)]

    def misfit(lens: Lens) -> float:
        boards = Boards(pixels[None], np.ones(1), corners)
        misses = misses_px(alone("", lens), poses_seen(lens, pixels, corners), boards)[0]
        return float(np.log(np.nan_to_num(misses[is_seen(pixels)], nan=1e3) + 0.3).mean())

    return min((Lens.centered(size, own * max(size), fisheye) for own in _FOCALS), key=misfit)


def rough_lens(expected: Lens, terms: Sequence[str], pixels: Floats, corners: Floats) -> Lens:
    """Good enough to pose the boards with."""
    pixels, lens = pixels[spread_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 40)], expected
    free = free_lens(expected, [term for term in ("focal", "k1", "k2") if term in terms])
    for _ in range(2 if free.any() else 0):
        start = alone("", lens), poses_seen(lens, pixels, corners)
        fit = fitted_boards(*start, pixels[None], corners, free, [expected], 1)
        lens = fit.adjustment.rig.cameras[0].lens
    return lens
