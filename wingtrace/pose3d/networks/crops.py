"""Cutting a network's input out of an image: plainly, or varied at random for training."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.landmarks import boxes_around


@dataclass(frozen=True)
class Window:
    """A network sees `size` pixels, of which `scale` span one pixel of the image."""

    size: tuple[int, int]
    scale: float

    @property
    def reach(self) -> Floats:
        """Its width and height in the image."""
        return np.array(self.size, np.float64) / self.scale

    def covers(self, image: Image) -> bool:
        return bool((self.reach >= image.shape[1::-1]).all())

    def centre_within(self, image: Image, centre: Floats) -> Floats:
        """Moved so that the window leaves the image as little as it can."""
        middle = (np.array(image.shape[1::-1]) - 1) / 2
        play = np.maximum(middle + 0.5 - self.reach / 2, 0)
        within: Floats = np.clip(centre, middle - play, middle + play)
        return within


def shrunk(image: Image, scale: float) -> Image:
    """Scaled about the corner of the first pixel, without aliasing."""
    if scale >= 1:
        return image
    small: Image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return small


def _warped(small: Image, window: Window, linear: Floats, centre: Floats, fill: float) -> Image:
    """`linear` maps offsets from the image's point `centre` to offsets from the window's middle."""
    shrink = min(window.scale, 1.0)
    shift = (np.array(window.size) - 1) / 2 - linear @ (centre + 0.5 - 0.5 / shrink)
    matrix = np.column_stack([linear / shrink, shift])
    crop: Image = cv2.warpAffine(small, matrix, window.size, borderValue=(fill,) * 3)
    return crop


def cut(image: Image, window: Window, centre: Floats, fill: float) -> Image:
    """The window around a point of the image; `fill` is the grey beyond the image."""
    last = np.array(image.shape[1::-1]) - 1
    spare = window.reach / 2 + 2 / min(window.scale, 1.0)
    left, top = np.clip(centre - spare, 0, np.maximum(last - spare, 0)).astype(np.int64)
    right, bottom = np.ceil(np.maximum(centre, 0) + spare).astype(np.int64) + 1
    small = shrunk(image[top:bottom, left:right], window.scale)
    return _warped(small, window, window.scale * np.eye(2), centre - [left, top], fill)


def in_image(positions: Floats, window: Window, centres: Floats) -> Floats:
    """(crops, ..., 2) positions in the windows around (crops, 2) centres, as the images' pixels."""
    offsets = (positions - (np.array(window.size) - 1) / 2) / window.scale
    placed: Floats = offsets + centres.reshape(len(centres), *[1] * (positions.ndim - 2), 2)
    return placed


@dataclass(frozen=True, eq=False)
class Variation:
    """How far training crops stray from the plain one, either way."""

    shift: float = 0.0  # as a share of the window
    turn_deg: float = 0.0
    zoom: float = 1.0
    stretch: float = 1.0
    partners: Ints | None = None  # given, half of the crops are mirrored
    light: float = 0.0  # from 0 to 1
    elsewhere: float = 0.0  # the share of crops that lie anywhere in the image
    cover: float = 0.0  # the share of crops with a patch pasted over them


class Crops:
    """Training crops of labelled images. `points` is (images, landmarks, 2)."""

    def __init__(
        self,
        images: Sequence[Image],
        points: Floats,
        window: Window,
        variation: Variation,
        fill: float,
        centres: Floats | None = None,
    ) -> None:
        self._small = [shrunk(image, window.scale) for image in images]
        self._sizes = np.array([image.shape[1::-1] for image in images])
        self._centres = np.mean(boxes_around(points), axis=0) if centres is None else centres
        self._points, self._window, self._variation, self._fill = points, window, variation, fill

    def batch(self, rng: np.random.Generator, rows: Ints, count: int) -> tuple[list[Image], Floats]:
        """Crops of some of these rows, and the landmarks in their pixels."""
        drawn = [self._drawn(rng, row) for row in rng.choice(rows, count)]
        return [crop for crop, _ in drawn], np.array([points for _, points in drawn])

    def _drawn(self, rng: np.random.Generator, row: int) -> tuple[Image, Floats]:
        window, vary, points = self._window, self._variation, self._points[row]
        angle = np.radians(vary.turn_deg) * rng.uniform(-1, 1)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        zoom = vary.zoom ** rng.uniform(-1, 1) * vary.stretch ** rng.uniform(-1, 1, 2)
        linear = window.scale * turn * zoom
        if vary.partners is not None and rng.random() < 0.5:
            linear, points = linear * [-1, 1], points[vary.partners]
        centre = self._centres[row] + vary.shift * window.reach * rng.uniform(-1, 1, 2)
        if rng.random() < vary.elsewhere:
            centre = self._sizes[row] * rng.random(2)
        crop = _warped(self._small[row], window, linear, centre, self._fill)
        if rng.random() < vary.cover:
            _cover(rng, crop)
        if vary.light:
            crop = _relit(rng, crop, vary.light)
        return crop, (points - centre) @ linear.T + (np.array(window.size) - 1) / 2


def _cover(rng: np.random.Generator, crop: Image) -> None:
    """Copy one patch over another, so that a landmark must at times be told from the rest."""
    sides = np.array(crop.shape[:2])
    height, width = (sides * rng.uniform(0.08, 0.25, 2)).astype(np.int64)
    (top, left), (y, x) = rng.integers(0, sides - [height, width], (2, 2))
    crop[top : top + height, left : left + width] = crop[y : y + height, x : x + width].copy()


def _relit(rng: np.random.Generator, crop: Image, amount: float) -> Image:
    gamma, gain, lift = amount * rng.uniform(-1, 1, 3)
    levels = (np.arange(256) / 255) ** (1.5**gamma) * 1.3**gain + 0.05 * lift
    lit: Image = cv2.LUT(crop, np.clip(255 * levels + 0.5, 0, 255).astype(np.uint8))
    if rng.random() < 0.2 * amount:
        lit = cv2.GaussianBlur(lit, (0, 0), rng.uniform(0.4, 1.2))
    return lit
