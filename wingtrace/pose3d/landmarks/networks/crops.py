"""Cutting a network's input out of an image: plainly, or varied at random for training.

Images as a convolutional network takes them.

Which turns and flips of a training image the labels allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, spread_evenly
from wingtrace.core.landmarks import boxes_around
from wingtrace.core.tensors import device

_MOST_SHAPES, _LEAST_TURN_DEG = 300, 15.0
_MIRROR_SLACK = 2.0  # how much further from the labelled poses their mirror images may lie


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


def placed(network: nn.Module) -> None:
    """On the device, with channels last: convolutions on a CPU are faster so."""
    network.to(device(), memory_format=torch.channels_last)  # type: ignore[call-overload]


@dataclass(frozen=True)
class Exposure:
    """The grey level that becomes 0 at a network's input, and the step that becomes 1."""

    middle: float
    spread: float

    def batch(self, crops: Sequence[Image]) -> Tensor:
        """(crops, RGB, height, width) from grey or BGR crops."""
        rgb = [
            cv2.cvtColor(crop, cv2.COLOR_GRAY2RGB if crop.ndim == 2 else cv2.COLOR_BGR2RGB)
            for crop in crops
        ]
        images = torch.from_numpy(np.stack(rgb)).to(device()).permute(0, 3, 1, 2)
        return images.float().sub_(self.middle).div_(self.spread)


def _overlaps(first: Floats, second: Floats) -> tuple[np.ndarray, Floats]:
    """For every pair of shapes, centred on the landmarks that both have: their complex inner
    product, whose angle turns one onto the other, and the product of their norms."""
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


def _fullest(points: Floats) -> Floats:
    counts = is_seen(points).sum(axis=1)
    return points[spread_evenly(np.flatnonzero(counts >= np.median(counts)), _MOST_SHAPES)]


def turn_range_deg(points: Floats) -> float:
    """How far either way a training image may be turned: fully, if the animal faces every way."""
    shapes = _fullest(points)
    inner, norms = _overlaps(shapes, shapes)
    # Two headings drawn from a full circle lie over 90 degrees apart half of the time.
    apart_deg = np.degrees(np.abs(np.angle(inner[norms > 1e-3])))
    if not apart_deg.size:
        return _LEAST_TURN_DEG
    if np.mean(apart_deg > 90) > 0.05:
        return 180.0
    return max(_LEAST_TURN_DEG, float(np.quantile(apart_deg, 0.75)))


def can_mirror(points: Floats, partners: Ints, turns_freely: bool) -> bool:
    """Whether a mirrored image, with twins exchanged, shows a pose like those labelled.

    It does not if the animal always faces one side, or has twins that their names do not reveal.
    """
    shapes = _fullest(points)
    if len(shapes) < 4 or shapes.shape[1] < 3:
        return False

    def typical_gap(others: Floats) -> float:
        inner, norms = _overlaps(others, shapes)
        likeness = (np.abs(inner) if turns_freely else inner.real) / norms
        np.fill_diagonal(likeness, -1.0)
        # Not the very nearest, which is often the next frame of the video.
        close = np.quantile(likeness, 0.8, axis=1)
        return float(np.median(np.sqrt(np.maximum(1 - close, 0))))

    return typical_gap(shapes[:, partners] * [-1, 1]) <= _MIRROR_SLACK * typical_gap(shapes)
