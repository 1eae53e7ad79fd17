"""How much contrast an animal needs in each part of a camera's view."""

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Singles
from wingtrace.tracking.detection.blobs import CLEAR_STRENGTH
from wingtrace.tracking.detection.difference import Change

_ACROSS, _SAMPLES = 40, 5  # tiles along the longer side, and pixels along a tile's
_EVERY = 64  # frames


class Sight:
    def __init__(self, sensitivity: float) -> None:
        self._factor, self._count = CLEAR_STRENGTH / sensitivity, 0
        self._total = np.zeros((1, 1), np.float32)

    def add(self, frame: Image, change: Change, index: int) -> None:
        if index % _EVERY != _EVERY // 2 and index:
            return
        tiles = [max(round(_ACROSS * side / max(frame.shape)), 1) for side in frame.shape[::-1]]

        def sample(image: Image) -> Image:
            size = [_SAMPLES * count for count in tiles]
            return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_NEAREST), np.float32)

        if change.sigma.size:
            # An animal covers too little of a tile, too seldom, to count.
            scatter = 1.5 * cv2.medianBlur(np.abs(sample(change.contrast)), _SAMPLES)
            noise = np.maximum(sample(change.sigma), scatter)
        else:  # without a background, the scenery itself is what hides an animal
            grey = sample(frame)
            noise = np.maximum(2 * np.abs(grey - cv2.blur(grey, (3, 3))), 0.5)
        self._total = self._total + cv2.resize(noise, tiles, interpolation=cv2.INTER_AREA)
        self._count += 1

    @property
    def least_contrast(self) -> Singles:
        """In grey levels, on a grid of tiles; on average over the frames so far."""
        return self._total * np.float32(self._factor / max(self._count, 1))
