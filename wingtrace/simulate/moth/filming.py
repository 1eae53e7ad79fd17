"""The moth as a high-speed camera records it."""

import cv2
import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.simulate.moth.anatomy import Skin
from wingtrace.simulate.moth.markings import coat
from wingtrace.simulate.moth.painting import covered, lighting, paint

EXPOSURE_S = 1 / 6000
_BLUR_PX, _MARGIN_PX = 0.7, 4
_READ_NOISE, _NOISE_PER_GREY = 2.0, 0.04  # as variances
_CLEARANCE_M = 0.003  # a landmark's own surroundings do not hide it
# Each sample is taken at its own moment of the exposure and its own place in the pixel, so that
# the same few drawings give both motion blur and smooth edges.
_SAMPLES = (np.array([[0, 1, 3], [1, 4, 1], [2, 0, 0], [3, 2, 2], [4, 3, 4]]) + 0.5) / 5


def _in_image(camera: Camera, points: Floats) -> Floats:
    """(..., 3) as x, y and depth."""
    depth = points @ camera.rotation[2] + camera.translation[2]
    return np.concatenate([camera.project(points), depth[..., None]], axis=-1)


def hidden(camera: Camera, skin: Skin, surfaces: Floats, points: Floats) -> Mask:
    """Which (n, k, 3) points the (n, vertices, 3) surfaces hide from the camera."""
    lifted = _in_image(camera, points) - np.array([0, 0, _CLEARANCE_M])
    return covered(lifted, _in_image(camera, surfaces), skin.broad_faces)


def exposed(camera: Camera, backdrop: Floats, skin: Skin, surfaces: Floats) -> Floats:
    """Grey levels without noise. `surfaces` are the moth as the shutter opens and as it closes."""
    opening, closing = ends = _in_image(camera, surfaces)
    low = np.maximum(ends.min(axis=(0, 1))[:2].astype(int) - _MARGIN_PX, 0)
    high = ends.max(axis=(0, 1))[:2].astype(int) + _MARGIN_PX + 1
    box = np.s_[low[1] : high[1], low[0] : high[0]]
    light = lighting(surfaces.mean(axis=0), skin.faces, camera.position)
    vertices = np.column_stack([opening, light, skin.texels])
    total, sample, depths = np.zeros((3, *backdrop[box].shape))
    for moment, *place in _SAMPLES:
        vertices[:, :3] = opening + moment * (closing - opening)
        vertices[:, :2] += np.array(place) - 0.5 - low
        sample[:], depths[:] = backdrop[box], np.inf
        paint(sample, depths, vertices, skin.faces, coat())
        total += sample
    # The backdrop has its own blur already, so only the moth's contrast with it is blurred here.
    grey = backdrop.copy()
    grey[box] += cv2.GaussianBlur(total / len(_SAMPLES) - backdrop[box], (5, 5), _BLUR_PX)
    return grey


class Sensor:
    """Adds read noise and shot noise, and rounds to 8 bits."""

    def __init__(self, rng: np.random.Generator, size: tuple[int, int]) -> None:
        # Any stretch of this is a fresh frame of noise, at a fraction of the cost of drawing one.
        self._noise = rng.standard_normal(4 * size[0] * size[1], dtype=np.float32)

    def read(self, rng: np.random.Generator, grey: Floats) -> Image:
        signal = grey.astype(np.float32)
        noise = self._noise[rng.integers(3 * grey.size) :][: grey.size].reshape(grey.shape)
        spread = np.sqrt(_READ_NOISE + _NOISE_PER_GREY * signal)
        image: Image = cv2.add(signal, spread * noise, dtype=cv2.CV_8U)
        return image
