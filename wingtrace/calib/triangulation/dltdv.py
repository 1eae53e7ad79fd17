"""DLTdv's arithmetic, for results that must match its own to the last digit."""

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import covariance_from
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.core.arrays import Floats, is_seen, length_of
from wingtrace.core.errors import InputError
from wingtrace.core.jit import in_chunks

_ROUNDS = 3  # DLTdv stops undistorting here, converged or not


def _undistorted(camera: Camera, pixels: Floats) -> Floats:
    lens = camera.dltdv_lens or camera.lens
    if not any(lens.distortion):
        return pixels
    lens = lens.unmirrored()
    focal_px, (k1, k2, p1, p2, k3) = np.mean(lens.focal_px), lens.distortion
    x, y = seen_x, seen_y = ((pixels - lens.center_px) / focal_px).T
    for _ in range(_ROUNDS):
        r2 = x * x + y * y
        gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        x, y = (
            (seen_x - 2 * p1 * x * y - p2 * (r2 + 2 * x * x)) / gain,
            (seen_y - 2 * p2 * x * y - p1 * (r2 + 2 * y * y)) / gain,
        )
    undistorted: Floats = np.column_stack([x, y]) * focal_px + lens.center_px
    return undistorted


def _matrix(camera: Camera) -> Floats:
    """Scaled to end in 1, as coefficients are; that sets each view's weight."""
    matrix = camera.image_from_world
    if camera.lens.fisheye or abs(matrix[2, 3]) < 1e-7 * length_of(matrix[2, :3]):
        why = "is a fisheye" if camera.lens.fisheye else "has the world's origin in its own plane"
        raise InputError(
            f"{camera.name} {why}, which DLTdv cannot handle.", "Use --method robust or linear."
        )
    scaled: Floats = matrix / matrix[2, 3]
    return scaled


def triangulate_dltdv(rig: Rig, pixels: Floats) -> Triangulation:
    """Unweighted least squares on (cameras, points, 2) pixels, with the residual of DLTdv 6-8."""
    matrices = np.array([_matrix(camera) for camera in rig.cameras])
    result = Triangulation.unfilled(*pixels.shape[:2])

    def solve(start: int, stop: int) -> None:
        ideal = np.array(list(map(_undistorted, rig.cameras, pixels[:, start:stop])))
        seen = is_seen(ideal)
        rows = matrices[:, None, :2] - ideal[..., None] * matrices[:, None, 2:]
        rows[~seen] = 0.0
        normal = np.einsum("cnai,cnaj->nij", rows, rows, optimize=True)
        points = -np.einsum("nij,nj->ni", covariance_from(normal[:, :3, :3]), normal[:, :3, 3])
        images = points @ matrices[:, :, :3].transpose(0, 2, 1) + matrices[:, None, :, 3]
        with np.errstate(divide="ignore", invalid="ignore"):
            misses = np.where(seen[..., None], images[..., :2] / images[..., 2:] - ideal, 0.0)
        freedom = np.maximum(2 * seen.sum(axis=0) - 3, 1)
        result.points[start:stop], result.used[:, start:stop] = points, seen
        result.error_px[start:stop] = np.sqrt((misses**2).sum(axis=(0, 2)) / freedom)

    in_chunks(solve, pixels.shape[1])
    result.discard((result.views < 2) | ~is_seen(result.points))
    return result
