"""DLT camera matrices to cameras, and back.

A matrix does not say which way its camera faces: P and -P draw the same image, one of a
right-handed world and one of its mirror image. Only a point known to be in view decides.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.dltdv import triangulate_dltdv
from wingtrace.core.arrays import Floats, is_seen, length_of, spread_evenly, unit
from wingtrace.core.errors import InputError

_CONVERGING_DEG = 25.0  # axes at least this far from parallel meet in the cameras' common view


def matrices_from_coefficients(coefficients: Floats) -> Floats:
    """(cameras, 11) to (cameras, 3, 4)."""
    return np.column_stack([coefficients, np.ones(len(coefficients))]).reshape(-1, 3, 4)


def coefficients_from_matrix(name: str, matrix: Floats) -> Floats:
    if abs(matrix[2, 3]) < 1e-7 * length_of(matrix[2, :3]):
        raise InputError(
            f"DLT coefficients cannot express an origin that lies in {name}'s own plane.",
            "Use a rig whose origin is in front of the cameras.",
        )
    coefficients: Floats = (matrix / matrix[2, 3]).ravel()[:11]
    return coefficients


def require_camera(name: str, matrix: Floats) -> None:
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:, :3]) < 3:
        raise InputError(
            f"the coefficients of {name} do not describe a camera.",
            "Each camera needs 11 numbers from a calibration in three dimensions.",
        )


def camera_from_matrix(name: str, matrix: Floats, size: tuple[int, int] | None) -> Camera:
    """Split a matrix whose last row is positive in front of the camera.

    Without `size`, the principal point is taken to be the middle of the image.
    """
    require_camera(name, matrix)
    intrinsics, rotation = scipy.linalg.rq(matrix[:, :3])
    signs = np.sign(np.diag(intrinsics))
    signs[1] *= np.sign(np.linalg.det(signs[:, None] * rotation))
    intrinsics, rotation = intrinsics * signs, signs[:, None] * rotation
    translation = np.linalg.solve(intrinsics, matrix[:, 3])
    (fx, skew, cx), (_, fy, cy), _ = (intrinsics / intrinsics[2, 2]).tolist()
    size = size or (max(round(2 * cx), 1), max(round(2 * cy), 1))
    return Camera(name, Lens(size, (fx, fy), (cx, cy), skew=skew), rotation, translation)


def facing_forward(matrices: Floats) -> Floats:
    """The matrices, each with the sign that likeliest puts the scene in front of it."""
    axes = unit(matrices[:, 2, :3])
    if np.abs(axes @ axes.T).min() < np.cos(np.radians(_CONVERGING_DEG)):
        positions = -np.linalg.solve(matrices[:, :, :3], matrices[:, :, 3:])
        across = np.eye(3) - axes[:, :, None] * axes[:, None, :]
        meeting = np.linalg.solve(across.sum(axis=0), (across @ positions).sum(axis=0))[:, 0]
        signs = matrices[:, 2, :3] @ meeting + matrices[:, 2, 3]
    else:
        # The origin is usually in view. Where the cameras disagree on that, the farthest decide.
        handedness = np.sign(np.linalg.det(matrices[:, :, :3]))
        origin_depths = matrices[:, 2, 3] / length_of(matrices[:, 2, :3])
        signs = handedness * np.copysign(1.0, handedness @ origin_depths)
    return matrices * np.copysign(1.0, signs)[:, None, None]


def facing_points(rig: Rig, pixels: Floats) -> Rig:
    """A rig made from DLT coefficients, with its guess of facing put right by what it saw."""
    sample = pixels[:, spread_evenly(np.flatnonzero(is_seen(pixels).sum(axis=0) >= 2), 500)]
    result = triangulate_dltdv(rig, sample)
    cameras = list(rig.cameras)
    for index, (camera, used) in enumerate(zip(rig.cameras, result.used, strict=True)):
        depths = result.points[used] @ camera.rotation[2] + camera.translation[2]
        if len(depths) and np.mean(depths < 0) > 0.95:
            cameras[index] = camera.facing_back()
    return replace(rig, cameras=tuple(cameras))


def with_undistortion(camera: Camera, model: Lens) -> tuple[Camera, float]:
    """A camera whose matrix expects pixels undistorted by `model`, as one lens on raw pixels.

    The matrix has its own focal length and centre, so the distortion is fitted again about those.
    Also returns how far, in pixels, the two differ over nine tenths of the image.
    """
    raw = replace(model, size=camera.lens.size).grid()
    ideal = replace(model, distortion=()).pixels_from_rays(model.rays_from_pixels(raw))
    raw, ideal = raw[is_seen(ideal)], ideal[is_seen(ideal)]
    rays = camera.lens.rays_from_pixels(ideal)
    effects = [
        (replace(camera.lens, distortion=tuple(term)).pixels_from_rays(rays) - ideal).ravel()
        for term in np.eye(5)
    ]
    terms = np.linalg.lstsq(np.transpose(effects), (raw - ideal).ravel())[0]
    lens = replace(camera.lens, distortion=tuple(terms))
    misfit_px = np.quantile(length_of(lens.pixels_from_rays(rays) - raw), 0.9) if len(raw) else 0
    return replace(camera, lens=lens, dltdv_lens=model), float(misfit_px)


def skew_px(lens: Lens) -> float:
    """The most that a tool which ignores skew, as OpenCV does, misplaces a pixel."""
    return abs(lens.skew / lens.focal_px[1]) * lens.size[1] / 2
