"""Cutting a network's input out of an image, and the augmentations that the labels allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, sample_evenly
from wingtrace.core.landmarks import bounding_boxes
from wingtrace.core.tensors import device

_MAX_SHAPES = 300  # all pairs of them are compared
_MIN_TURN_DEG = 15.0  # even a steady animal may turn a little in another film
_MIRROR_SLACK = 2.0  # how many times further from the labelled poses their mirror images may lie


def image_centre(image: Image) -> Floats:
    return np.array(image.shape[1::-1], np.float64) / 2 - 0.5


@dataclass(frozen=True)
class Window:
    """A network sees `size` pixels, of which `scale` span one pixel of the image."""

    size: tuple[int, int]
    scale: float

    @property
    def reach(self) -> Floats:
        """Its width and height in the image."""
        return np.array(self.size, np.float64) / self.scale

    @property
    def middle(self) -> Floats:
        return np.array(self.size, np.float64) / 2 - 0.5

    def covers(self, image: Image) -> bool:
        return bool((self.reach >= image.shape[1::-1]).all())

    def centre_within(self, image: Image, centre: Floats) -> Floats:
        """Move `centre` so that the window leaves the image as little as it can."""
        middle = image_centre(image)
        play = np.maximum(middle + 0.5 - self.reach / 2, 0)
        within: Floats = np.clip(centre, middle - play, middle + play)
        return within


def _shrink(image: Image, scale: float) -> Image:
    """Scale down about the corner of the first pixel, without aliasing."""
    if scale >= 1:
        return image
    small: Image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return small


def _warp(small: Image, window: Window, linear: Floats, centre: Floats, fill: float) -> Image:
    """Warp so that an offset d from the image's `centre` lies `linear @ d` from the middle."""
    shrink = min(window.scale, 1.0)
    shift = window.middle - linear @ (centre + 0.5 - 0.5 / shrink)
    matrix = np.column_stack([linear / shrink, shift])
    crop: Image = cv2.warpAffine(small, matrix, window.size, borderValue=(fill,) * 3)
    return crop


def cut_window(image: Image, window: Window, centre: Floats, fill: float) -> Image:
    """Cut the window around a point of the image; `fill` is the grey beyond the image."""
    last = np.array(image.shape[1::-1]) - 1
    spare = window.reach / 2 + 2 / min(window.scale, 1.0)
    left, top = np.clip(centre - spare, 0, np.maximum(last - spare, 0)).astype(np.int64)
    right, bottom = np.ceil(np.maximum(centre, 0) + spare).astype(np.int64) + 1
    small = _shrink(image[top:bottom, left:right], window.scale)
    return _warp(small, window, window.scale * np.eye(2), centre - [left, top], fill)


def window_to_image(positions: Floats, window: Window, centres: Floats) -> Floats:
    """Convert (crops, ..., 2) positions in windows around (crops, 2) centres to image pixels."""
    offsets = (positions - window.middle) / window.scale
    pixels: Floats = offsets + centres.reshape(len(centres), *[1] * (positions.ndim - 2), 2)
    return pixels


@dataclass(frozen=True, eq=False)
class Augmentation:
    """The range of the random changes to a training crop, either way."""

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
        augmentation: Augmentation,
        fill: float,
        centres: Floats | None = None,
    ) -> None:
        self._small = [_shrink(image, window.scale) for image in images]
        self._sizes = np.array([image.shape[1::-1] for image in images])
        self._centres = np.mean(bounding_boxes(points), axis=0) if centres is None else centres
        self._points, self._window, self._augmentation, self._fill = (
            points,
            window,
            augmentation,
            fill,
        )

    def batch(self, rng: np.random.Generator, rows: Ints, count: int) -> tuple[list[Image], Floats]:
        """Draw crops of some of these rows, with the landmarks in their pixels."""
        drawn = [self._draw(rng, row) for row in rng.choice(rows, count)]
        return [crop for crop, _ in drawn], np.array([points for _, points in drawn])

    def _draw(self, rng: np.random.Generator, row: int) -> tuple[Image, Floats]:
        window, vary, points = self._window, self._augmentation, self._points[row]
        angle = np.radians(vary.turn_deg) * rng.uniform(-1, 1)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        zoom = vary.zoom ** rng.uniform(-1, 1) * vary.stretch ** rng.uniform(-1, 1, 2)
        linear = window.scale * turn * zoom
        if vary.partners is not None and rng.random() < 0.5:
            linear, points = linear * [-1, 1], points[vary.partners]
        centre = self._centres[row] + vary.shift * window.reach * rng.uniform(-1, 1, 2)
        if rng.random() < vary.elsewhere:
            centre = self._sizes[row] * rng.random(2)
        crop = _warp(self._small[row], window, linear, centre, self._fill)
        if rng.random() < vary.cover:
            _cover(rng, crop)
        if vary.light:
            crop = _relight(rng, crop, vary.light)
        return crop, (points - centre) @ linear.T + window.middle


def _cover(rng: np.random.Generator, crop: Image) -> None:
    """Copy one patch over another, so that a hidden landmark is learnt from its context."""
    sides = np.array(crop.shape[:2])
    height, width = (sides * rng.uniform(0.08, 0.25, 2)).astype(np.int64)
    (top, left), (y, x) = rng.integers(0, sides - [height, width], (2, 2))
    crop[top : top + height, left : left + width] = crop[y : y + height, x : x + width].copy()


def _relight(rng: np.random.Generator, crop: Image, amount: float) -> Image:
    gamma, gain, lift = amount * rng.uniform(-1, 1, 3)
    levels = (np.arange(256) / 255) ** (1.5**gamma) * 1.3**gain + 0.05 * lift
    lit: Image = cv2.LUT(crop, np.clip(255 * levels + 0.5, 0, 255).astype(np.uint8))
    if rng.random() < 0.2 * amount:
        lit = cv2.GaussianBlur(lit, (0, 0), rng.uniform(0.4, 1.2))
    return lit


def move_to_device(network: nn.Module) -> None:
    """Move it to the device, with channels last, for faster convolutions on a CPU."""
    network.to(device(), memory_format=torch.channels_last)  # type: ignore[call-overload]


@dataclass(frozen=True)
class Normalisation:
    """The grey level that becomes 0 at a network's input, and the step that becomes 1."""

    middle: float
    spread: float

    def batch(self, crops: Sequence[Image]) -> Tensor:
        """Stack grey or BGR crops as a normalised (crops, RGB, height, width) tensor."""
        rgb = [
            cv2.cvtColor(crop, cv2.COLOR_GRAY2RGB if crop.ndim == 2 else cv2.COLOR_BGR2RGB)
            for crop in crops
        ]
        images = torch.from_numpy(np.stack(rgb)).to(device()).permute(0, 3, 1, 2)
        return images.float().sub_(self.middle).div_(self.spread)


def _correlate_shapes(first: Floats, second: Floats) -> tuple[np.ndarray, Floats]:
    """Compare every pair of shapes, centred on the landmarks that both have.

    Returns their complex inner product, whose angle aligns them, and the product of their norms.
    """
    (a, has_a), (b, has_b) = (
        (np.nan_to_num(shapes[..., 0] + 1j * shapes[..., 1]), is_seen(shapes).astype(np.float64))
        for shapes in (first, second)
    )
    shared = np.maximum(has_a @ has_b.T, 1)
    sum_a, sum_b = a @ has_b.T, has_a @ b.T
    inner = a @ b.conj().T - sum_a * sum_b.conj() / shared
    power_a = np.abs(a) ** 2 @ has_b.T - np.abs(sum_a) ** 2 / shared
    power_b = has_a @ (np.abs(b) ** 2).T - np.abs(sum_b) ** 2 / shared
    return inner, np.sqrt(np.maximum(power_a * power_b, 1e-9))


def _fullest_shapes(points: Floats) -> Floats:
    counts = is_seen(points).sum(axis=1)
    return points[sample_evenly(np.flatnonzero(counts >= np.median(counts)), _MAX_SHAPES)]


def turn_range_deg(points: Floats) -> float:
    """Say how far either way to turn a training image: fully, if the animal faces every way."""
    shapes = _fullest_shapes(points)
    inner, norms = _correlate_shapes(shapes, shapes)
    # Two headings drawn from a full circle lie over 90 degrees apart half of the time.
    apart_deg = np.degrees(np.abs(np.angle(inner[norms > 1e-3])))
    if not apart_deg.size:
        return _MIN_TURN_DEG
    if np.mean(apart_deg > 90) > 0.05:
        return 180.0
    return max(_MIN_TURN_DEG, float(np.quantile(apart_deg, 0.75)))


def can_mirror(points: Floats, partners: Ints, turns_freely: bool) -> bool:
    """Whether a mirrored image, with twins exchanged, shows a pose like those labelled.

    It does not if the animal always faces one side, or has twins that their names do not reveal.
    """
    shapes = _fullest_shapes(points)
    if len(shapes) < 4 or shapes.shape[1] < 3:
        return False

    def typical_gap(others: Floats) -> float:
        inner, norms = _correlate_shapes(others, shapes)
        likeness = (np.abs(inner) if turns_freely else inner.real) / norms
        np.fill_diagonal(likeness, -1.0)
        # Not the very nearest, which is often the next frame of the video.
        close = np.quantile(likeness, 0.8, axis=1)
        return float(np.median(np.sqrt(np.maximum(1 - close, 0))))

    return typical_gap(shapes[:, partners] * [-1, 1]) <= _MIRROR_SLACK * typical_gap(shapes)
