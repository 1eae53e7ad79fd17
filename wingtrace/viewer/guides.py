"""What clicks in some views say about the others."""

from typing import Any

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, is_seen, length_of, unit

_STEPS = 160


def _in_image(camera: Camera, directions: Floats, margin: float) -> Floats:
    """NaN well outside it, and where a strong distortion folds the far side back in."""
    pixels, local = camera.project(camera.position + directions), directions @ camera.rotation.T
    size = np.array(camera.lens.size)
    pixels[~(np.abs(pixels / size - 0.5) < 0.5 + margin).all(axis=1)] = np.nan
    back = camera.lens.rays_from_pixels(pixels) * local[:, 2:]
    pixels[~(length_of(back - local[:, :2]) < 1e-4 * length_of(local))] = np.nan
    return pixels


def epipolar_curve(source: Camera, pixel: Floats, camera: Camera) -> Floats:
    """(steps, 2): where `camera` sees the ray of the `source`'s pixel, from there to infinity."""
    near = unit(source.position - camera.position + 1e-12)
    far = unit(np.append(source.lens.rays_from_pixels(pixel), 1.0) @ source.rotation)

    def at(shares: Floats, margin: float) -> Floats:
        return _in_image(camera, unit(near + shares[:, None] * (far - near)), margin)

    rough = np.linspace(0, 1, 2000)
    if not len(seen := rough[is_seen(at(rough, 0.05))]):
        return np.zeros((0, 2))
    return at(np.linspace(seen[0], seen[-1], _STEPS), 0.1)


def guides(rig: Rig, pixels: Floats, current: int) -> dict[str, Any]:
    """For (cameras, points, 2) clicks. Only the `current` point gets curves."""
    points = triangulate_linear(rig.packed, pixels).points
    predicted, clicked = rig.project(points), np.flatnonzero(is_seen(pixels[:, current])).tolist()
    curves = [
        [
            epipolar_curve(rig.cameras[own], pixels[own, current], camera)
            for own in clicked
            if own != index
        ]
        for index, camera in enumerate(rig.cameras)
    ]
    return {"predicted": predicted, "residuals": length_of(predicted - pixels), "curves": curves}
