"""The grid on which features and scores lie, and the peaks of a score on it.

Turned and scaled cut-outs of an image.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.errors import InputError

STEP = 3  # pixels of a view between grid nodes; node (0, 0) lies on pixel (0, 0)
CELLS = 7  # along a patch's side; a cell is two steps wide
PATCH = 2 * STEP * CELLS


def vertex(before: Floats, at: Floats, after: Floats) -> Floats:
    """Where a parabola through three values peaks, within half a step of the middle one."""
    bend = np.maximum(2 * at - before - after, 1e-9)
    shift: Floats = np.clip((after - before) / (2 * bend), -0.5, 0.5)
    return shift


def between_nodes(scores: Singles, nodes: Ints) -> Floats:
    """The peaks at (n, 2) nodes, as x and y, to a fraction of a step."""
    padded = np.pad(scores, 1, mode="reflect").astype(np.float64)
    x, y = nodes.T + 1
    across = vertex(padded[y, x - 1], padded[y, x], padded[y, x + 1])
    down = vertex(padded[y - 1, x], padded[y, x], padded[y + 1, x])
    return nodes.astype(np.float64) + np.column_stack([across, down])


def highest_node(scores: Singles) -> Ints:
    return np.array(divmod(int(scores.argmax()), scores.shape[1])[::-1])


def peaks_beside(scores: Singles, first: Ints, most: int, apart: float) -> Ints:
    """The node `first`, then the highest local maxima that are `apart` from all before them."""
    y, x = np.nonzero(scores >= cv2.dilate(scores, np.ones((3, 3), np.uint8)))
    others = np.column_stack([x, y])[np.argsort(-scores[y, x], kind="stable")]
    chosen = [first]
    while len(chosen) < most:
        others = others[np.hypot(*(others - chosen[-1]).T) > apart]
        if not len(others):
            break
        chosen.append(others[0])
    return np.array(chosen)


def grey_of(image: Image) -> Image:
    is_picture = image.ndim == 2 or (image.ndim == 3 and image.shape[2] == 3)
    if image.dtype != np.uint8 or not is_picture or not image.size:
        raise InputError(
            f"An image has the shape {image.shape} and samples of type {image.dtype}.",
            "Give 8-bit grey or BGR images.",
        )
    grey: Image = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return grey


def turn(angle: float) -> Floats:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.array([[cosine, -sine], [sine, cosine]])


@dataclass(frozen=True, eq=False)
class View:
    """A rectangle of pixels laid over an image."""

    origin: Floats  # where its first pixel lies in the image
    angle: float
    pixel_px: float  # the width of one of its pixels in the image
    size: tuple[int, int]  # width and height

    @classmethod
    def around(cls, centre: Floats, angle: float, pixel_px: float, reach: int) -> "View":
        """A square whose pixel (reach, reach) lies on `centre`."""
        origin = centre - turn(angle) @ np.full(2, reach * pixel_px)
        return cls(origin, angle, pixel_px, (2 * reach + 1, 2 * reach + 1))

    def to_image(self, points: Floats) -> Floats:
        return self.origin + self.pixel_px * points @ turn(self.angle).T

    def from_image(self, points: Floats) -> Floats:
        return (points - self.origin) @ turn(self.angle) / self.pixel_px

    def cut(self, grey: Image) -> Image:
        """What it shows; the image's border goes on for ever."""
        origin, axes = self.origin, self.pixel_px * turn(self.angle)
        if self.pixel_px > 1.25:  # average first, or fine texture would alias
            corners = self.to_image(np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]]) * self.size)
            limit, margin = np.array(grey.shape[::-1]), 2 * self.pixel_px
            low = np.clip(corners.min(axis=0) - margin, 0, limit - 1).astype(int)
            high = np.clip(corners.max(axis=0) + margin, low + 1, limit).astype(int)
            size = np.ceil((high - low) / self.pixel_px).astype(int)
            region = grey[low[1] : high[1], low[0] : high[0]]
            grey = cv2.resize(region, size.tolist(), interpolation=cv2.INTER_AREA)
            factors = size / (high - low)
            origin, axes = (origin - low + 0.5) * factors - 0.5, axes * factors[:, None]
        shown: Image = cv2.warpAffine(
            grey,
            np.column_stack([axes, origin]),
            self.size,
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )
        return shown
