"""The direct linear transformation (DLT): its matrices as cameras, and DLTdv's triangulation.

A matrix does not say which way its camera faces: P and -P draw the same image, one of a
right-handed world and one of its mirror image. Only a point known to be in view decides.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import invert_symmetric
from wingtrace.calib.triangulation.result import TriangulatedPoints
from wingtrace.core.arrays import Floats, is_seen, norm, sample_evenly, unit
from wingtrace.core.errors import InputError
from wingtrace.core.jit import in_chunks

_CONVERGING_DEG = 25.0  # axes at least this far from parallel meet in the cameras' common view
_UNDISTORTION_STEPS = 3  # DLTdv stops here, converged or not


def matrices_from_coefficients(coefficients: Floats) -> Floats:
    """(cameras, 11) to (cameras, 3, 4)."""
    return np.column_stack([coefficients, np.ones(len(coefficients))]).reshape(-1, 3, 4)


def coefficients_from_matrix(name: str, matrix: Floats) -> Floats:
    if abs(matrix[2, 3]) < 1e-7 * norm(matrix[2, :3]):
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


def orient_forward(matrices: Floats) -> Floats:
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
        origin_depths = matrices[:, 2, 3] / norm(matrices[:, 2, :3])
        signs = handedness * np.copysign(1.0, handedness @ origin_depths)
    return matrices * np.copysign(1.0, signs)[:, None, None]


def orient_to_points(rig: Rig, pixels: Floats) -> Rig:
    """Turn round each camera from DLT coefficients that has the pixels' points behind it."""
    sample = pixels[:, sample_evenly(np.flatnonzero(is_seen(pixels).sum(axis=0) >= 2), 500)]
    result = triangulate_dltdv(rig, sample)
    cameras = list(rig.cameras)
    for index, (camera, used) in enumerate(zip(rig.cameras, result.used, strict=True)):
        depths = result.points[used] @ camera.rotation[2] + camera.translation[2]
        if len(depths) and np.mean(depths < 0) > 0.95:
            cameras[index] = camera.facing_back()
    return replace(rig, cameras=tuple(cameras))


def absorb_undistortion(camera: Camera, model: Lens) -> tuple[Camera, float]:
    """Give raw pixels' lens to a camera whose matrix expects pixels undistorted by `model`.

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
    misfit_px = np.quantile(norm(lens.pixels_from_rays(rays) - raw), 0.9) if len(raw) else 0
    return replace(camera, lens=lens, dltdv_lens=model), float(misfit_px)


def skew_px(lens: Lens) -> float:
    """The most that a tool which ignores skew, as OpenCV does, misplaces a pixel."""
    return abs(lens.skew / lens.focal_px[1]) * lens.size[1] / 2


def _undistort_as_dltdv(camera: Camera, pixels: Floats) -> Floats:
    lens = camera.dltdv_lens or camera.lens
    if not any(lens.distortion):
        return pixels
    lens = lens.unmirrored()
    focal_px, (k1, k2, p1, p2, k3) = np.mean(lens.focal_px), lens.distortion
    x, y = seen_x, seen_y = ((pixels - lens.center_px) / focal_px).T
    for _ in range(_UNDISTORTION_STEPS):
        r2 = x * x + y * y
        gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        x, y = (
            (seen_x - 2 * p1 * x * y - p2 * (r2 + 2 * x * x)) / gain,
            (seen_y - 2 * p2 * x * y - p1 * (r2 + 2 * y * y)) / gain,
        )
    undistorted: Floats = np.column_stack([x, y]) * focal_px + lens.center_px
    return undistorted


def _dltdv_matrix(camera: Camera) -> Floats:
    """Scaled to end in 1, as coefficients are; that sets each view's weight."""
    matrix = camera.image_from_world
    if camera.lens.fisheye or abs(matrix[2, 3]) < 1e-7 * norm(matrix[2, :3]):
        why = "is a fisheye" if camera.lens.fisheye else "has the world's origin in its own plane"
        raise InputError(
            f"{camera.name} {why}, which DLTdv cannot handle.", 'Use `method="robust"` or linear.'
        )
    scaled: Floats = matrix / matrix[2, 3]
    return scaled


def triangulate_dltdv(rig: Rig, pixels: Floats) -> TriangulatedPoints:
    """Triangulate (cameras, points, 2) pixels as DLTdv 6-8 does, to the last digit."""
    matrices = np.array([_dltdv_matrix(camera) for camera in rig.cameras])
    result = TriangulatedPoints.unfilled(*pixels.shape[:2])

    def solve(start: int, stop: int) -> None:
        ideal = np.array(list(map(_undistort_as_dltdv, rig.cameras, pixels[:, start:stop])))
        seen = is_seen(ideal)
        rows = matrices[:, None, :2] - ideal[..., None] * matrices[:, None, 2:]
        rows[~seen] = 0.0
        normal = np.einsum("cnai,cnaj->nij", rows, rows, optimize=True)
        points = -np.einsum("nij,nj->ni", invert_symmetric(normal[:, :3, :3]), normal[:, :3, 3])
        images = points @ matrices[:, :, :3].transpose(0, 2, 1) + matrices[:, None, :, 3]
        with np.errstate(divide="ignore", invalid="ignore"):
            misses = np.where(seen[..., None], images[..., :2] / images[..., 2:] - ideal, 0.0)
        freedom = np.maximum(2 * seen.sum(axis=0) - 3, 1)
        result.points[start:stop], result.used[:, start:stop] = points, seen
        result.error_px[start:stop] = np.sqrt((misses**2).sum(axis=(0, 2)) / freedom)

    in_chunks(solve, pixels.shape[1])
    result.discard((result.views < 2) | ~is_seen(result.points))
    return result
