"""The built-in detector, and the protocol and adapter for a detector of the user's own."""

from collections.abc import Iterable, Iterator
from itertools import tee
from threading import Lock
from typing import Any, NamedTuple, Protocol

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.core.arrays import Floats, Image, Singles
from wingtrace.core.errors import InputError
from wingtrace.core.track_table import pick_columns
from wingtrace.tracking.detection.background import measure_grey_step
from wingtrace.tracking.detection.blobs import (
    BLOB,
    CONTRAST,
    PEAK,
    ROLE,
    SIGN,
    SIZE,
    BlobBuffer,
    Blobs,
    X,
    Y,
    demote_satellites,
)
from wingtrace.tracking.detection.outlines import complete_parts, empty_parts
from wingtrace.tracking.detection.prominences import find_extrema, find_prominent_blobs
from wingtrace.tracking.detection.resampling import Pyramid
from wingtrace.tracking.detection.scene import Scene
from wingtrace.tracking.detection.stabilising import StabilisedFrame
from wingtrace.tracking.detection.subtraction import (
    ANIMAL,
    BRIGHT,
    DARK,
    LEVEL,
    NEXT,
    Change,
    find_changed_blobs,
)
from wingtrace.tracking.detection.top_view import Segmenter
from wingtrace.tracking.detections import CLEAR

_FLUTTER_TRIES = 8  # frames in a row in which a flutter may fail to give an animal

_RADII_PX = 8, 16, 32, 64, 128, 256  # tried in turn around a point, until the animal fits
_NEAR_PX = 2  # a point lies this close to its animal, and a box this close to its outline
_FAINTEST_SHARE = 0.06  # of an animal's contrast; the wings of a warm bat have little more

_REMEDY = "For each frame, yield rows of x and y, or of x, y, width and height; [] for no animal."


def _to_frame_pixels(parts: Floats, change: Change) -> Floats:
    """Move parts from the background's pixels to the frame's."""
    places, moved = (parts[:, 0] + 1j * parts[:, 1] - change.shift) / change.turn, parts.copy()
    moved[:, 0], moved[:, 1] = places.real, places.imag
    return moved


class BlobDetector:
    """The built-in detector, for one camera: background subtraction and local extrema."""

    def __init__(self, scene: Scene | None = None) -> None:
        self.scene = scene or Scene()
        self.swamped = 0  # frames in which too much changed for all of it to be looked at
        self._flutters, self._tries_left = empty_parts(), np.empty(0, np.int64)

    def _complete(
        self,
        pyramid: Pyramid,
        change: Change,
        parts: Floats,
        step: float,
        wholes: int,
        buffer: BlobBuffer,
    ) -> None:
        """Complete this frame's `parts`, and the scene's flutters until those keep failing."""
        if self._flutters is not self.scene.flutters:
            self._flutters, wanted = self.scene.flutters, self.scene.search.sign
            self._tries_left = _FLUTTER_TRIES * (self._flutters[:, LEVEL] * wanted >= 0)
        tried = self._tries_left.nonzero()[0]
        if len(tried):
            parts = np.concatenate([_to_frame_pixels(self._flutters[tried], change), parts])
        if len(parts):
            has_whole = complete_parts(pyramid, change, parts, step, wholes, buffer)[: len(tried)]
            self._tries_left[tried] = np.where(
                has_whole, _FLUTTER_TRIES, self._tries_left[tried] - 1
            )

    def detect(self, frames: Iterable[Image]) -> Iterator[Blobs]:
        """Yield each frame's blobs, in order."""
        search, buffer, parts = self.scene.search, None, empty_parts()
        wanted, gain = search.sign, float(search.sensitivity)
        segmenter = Segmenter() if search.top_view else None
        for now, change in self.scene.compare(frames):
            frame = now.pyramid.frame
            if buffer is None:
                buffer, step = BlobBuffer.for_frames(frame), measure_grey_step(frame)
                runs = np.empty((frame.size // 16 + 3 * change.marks.shape[1], NEXT + 1), np.int64)
            extrema = find_extrema(now.pyramid, wanted, max(2 / gain, 1) * step)
            find_prominent_blobs(now.pyramid, change, extrema, step, gain, buffer)
            if change.sigma.size:
                wholes = int(buffer.counts[1])
                count = find_changed_blobs(frame, change, wanted, step, gain, runs, parts, buffer)
                self.swamped += count < 0
                if search.background is None:
                    self._complete(
                        now.pyramid, change, parts[: max(count, 0)], step, wholes, buffer
                    )
            blobs = buffer.take(now.motion, now.shot)
            demote_satellites(blobs.spots)
            yield segmenter.segment(blobs, frame) if segmenter else blobs


class Detector(Protocol):
    """Finds animals in one camera's frames. Give one to `track` in place of the built-in one.

    Any object with a method `detect` will do. All the tracks of its detections are kept.
    """

    def detect(self, frames: Iterator[NDArray[Any]], /) -> Iterable[ArrayLike]:
        """Yield an array for each frame in turn, with a row for each animal.

        A row is x and y of the centre, or those and a box's width and height, in pixels.
        This is called once for each camera, each in a thread of its own, and may read ahead.

        Args:
            frames: The camera's grey frames, each (height, width), uint8 or uint16.
        """


class DetectorError(Exception):
    """Carries a detector's exception, as its cause, past code that would blame a file for it."""


class _Patch(NamedTuple):
    left: int
    top: int
    contrast: Singles  # 0 outside the animal
    sign: int

    def covers(self, x: float, y: float) -> bool:
        row, column = round(y) - self.top, round(x) - self.left
        height, width = self.contrast.shape
        return 0 <= row < height and 0 <= column < width and self.contrast[row, column] > 0

    @property
    def body(self) -> Floats:
        """The middle of its thickest part, which does not move with the wings."""
        blur_px = 0.15 * np.count_nonzero(self.contrast) ** 0.5
        smooth = cv2.GaussianBlur(self.contrast, (0, 0), blur_px, borderType=cv2.BORDER_CONSTANT)
        sums = cv2.moments(np.pad(np.maximum(smooth / smooth.max() - 0.6, 0), ((0, 0), (0, 2))))
        x, y = sums["m10"] / sums["m00"], sums["m01"] / sums["m00"]
        return np.array([self.left + x, self.top + y])


def _check_rows(found: ArrayLike, index: int, shape: tuple[int, ...]) -> Floats:
    place = f"the detector's result {index}"
    try:
        rows = np.asarray(pick_columns(found, ("x", "y", "width", "height"), "xy"), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("these are not rows of numbers.", _REMEDY, place=place) from error
    rows = rows if rows.size else np.empty((0, 2))
    if rows.ndim != 2 or rows.shape[1] not in (2, 4):
        raise InputError(f"the result has the shape {rows.shape}.", _REMEDY, place=place)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if (rows[:, 2:] <= 0).any() or (rows[:, :2] < -1).any() or (rows[:, :2] > shape[::-1]).any():
        cause = "a row lies outside the frame ({1}x{0}), or has no size.".format(*shape)
        raise InputError(cause, "Give x before y, in pixels of the whole frame.", place=place)
    return rows


def _measure_rim(window: Singles) -> tuple[float, float]:
    """The level and scatter along a window's edge, where a wing tip or a hot pixel may lie."""
    rim = np.sort(np.concatenate([window[0], window[-1], window[:, 0], window[:, -1]]))
    return float(rim[len(rim) // 2]), max(float(rim[-len(rim) // 6] - rim[len(rim) // 6]) / 2, 0.5)


def _measure_contrast(
    window: Singles, changed: Singles, middle: tuple[slice, slice]
) -> tuple[Singles, float]:
    """A window's contrast and noise: against the background, or the rim if that has the animal."""
    (level, texture), noise = _measure_rim(window), _measure_rim(changed)[1]
    shown = window - np.float32(level)
    in_frame, in_change, in_background = (
        np.abs(cv2.blur(image, (3, 3))[middle]).max() for image in (shown, changed, shown - changed)
    )
    is_changed = in_change > 3 * noise and in_background < 0.3 * in_frame + 4 * texture
    return (changed, noise) if is_changed else (shown, texture)


def _segment(frame: Image, changed: Singles, row: Floats, wanted: int) -> _Patch:
    """Segment the animal at a point or in a box. `wanted` is its sign, or 0 for any."""
    is_box, size = len(row) == 4, np.array(frame.shape[::-1])
    center = np.clip(row[:2].round().astype(np.int64), 0, size - 1)
    reach = np.minimum(row[2:] / 2, size).astype(np.int64) if is_box else _NEAR_PX
    patches = []
    for radius in [reach + 1 + _NEAR_PX] if is_box else _RADII_PX:
        start, stop = np.maximum(center - radius, 0), np.minimum(center + radius + 1, size)
        low, high = np.maximum(center - reach - start, 0), center + reach + 1 - start
        place = np.s_[start[1] : stop[1], start[0] : stop[0]]
        middle = np.s_[low[1] : high[1], low[0] : high[0]]
        contrast, noise = _measure_contrast(frame[place].astype(np.float32), changed[place], middle)
        smooth = cv2.blur(contrast, (3, 3))[middle]
        sign = wanted or (BRIGHT if smooth.max() > -smooth.min() else DARK)
        contrast, peak = contrast * np.float32(sign), float(np.max(sign * smooth))
        is_plain = contrast > max(_FAINTEST_SHARE * peak, min(2.5 * noise, 0.5 * peak), noise)
        labels = cv2.connectedComponents(is_plain.astype(np.uint8))[1]
        seeds = labels[middle][sign * smooth > max(0.3 * peak, noise)]
        is_animal = is_plain & np.isin(labels, seeds)
        if not is_animal.any():
            continue
        x, y, width, height = cv2.boundingRect(is_animal.astype(np.uint8))
        animal = (np.minimum(contrast, 2 * peak) * is_animal)[y : y + height, x : x + width]
        patches.append(_Patch(start[0] + x, start[1] + y, animal, sign))
        first, last = start + np.array([x, y]), start + np.array([x + width, y + height])
        if not np.any(((first == start) & (start > 0)) | ((last == stop) & (stop < size))):
            return patches[-1]
    # It runs on into the scenery, or nothing shows there.
    dot = _Patch(center[0], center[1], np.ones((1, 1), np.float32), BRIGHT)
    return patches[0] if patches else dot


def _make_blobs(rows: Floats, now: StabilisedFrame, change: Change, wanted: int) -> Blobs:
    """Make blobs of a detector's rows, and mark them so that the background omits them."""
    spots, patches = np.full((len(rows), BLOB + 1), np.nan), list[_Patch]()
    for row, spot in zip(rows, spots, strict=True):
        blob = next((i for i, patch in enumerate(patches) if patch.covers(*row[:2])), len(patches))
        if blob == len(patches):
            patches.append(_segment(now.pyramid.frame, change.contrast, row, wanted))
        left, top, contrast, sign = patches[blob]
        spot[[X, Y, ROLE, SIGN, BLOB]] = *row[:2], CLEAR, sign, blob
        if len(row) == 4 and contrast.size > 1:
            overlaps = (np.abs(rows[:, :2] - row[:2]) < (rows[:, 2:] + row[2:]) / 2).all(axis=1)
            spot[[X, Y]] = patches[blob].body if overlaps.sum() == 1 else row[:2]
        spot[[SIZE, CONTRAST]] = np.count_nonzero(contrast) ** 0.5, contrast.max()
        change.marks[top:, left:][: len(contrast), : contrast.shape[1]][contrast > 0] = ANIMAL
    boxes = [
        (patch.left, patch.top, *patch.contrast.shape[::-1], patch.contrast.max())
        for patch in patches
    ]
    pixels = [np.rint(patch.contrast.ravel() * (255 / patch.contrast.max())) for patch in patches]
    spots = spots[np.argsort(spots[:, BLOB], kind="stable")]
    greys = np.concatenate([[], *pixels]).astype(np.uint8)
    return Blobs(spots, np.array(boxes, float).reshape(-1, PEAK + 1), greys, now.motion, now.shot)


class _Branch(Iterator[Image]):
    """One side of a `tee`, which a detector may read in a thread of its own."""

    def __init__(self, frames: Iterator[Image], lock: Lock) -> None:
        self._frames, self._lock, self.count = frames, lock, 0

    def __next__(self) -> Image:
        with self._lock:
            frame = next(self._frames).copy()  # the detector may draw on it
            self.count += 1
            return frame


def _call_detector(detector: Detector, frames: Iterator[Image]) -> Iterator[ArrayLike]:
    try:
        if not isinstance(results := detector.detect(frames), Iterable):
            raise InputError(f"the detector's `detect` returned {type(results).__name__}.", _REMEDY)
        yield from results
    except Exception as error:
        raise DetectorError from error


def run_detector(detector: Detector, scene: Scene, frames: Iterable[Image]) -> Iterator[Blobs]:
    """Yield each frame's blobs, at the places that the user's `detector` gives."""
    lock, wanted = Lock(), scene.search.sign
    ours, theirs = (_Branch(branch, lock) for branch in tee(frames))
    finds, last = enumerate(_call_detector(detector, theirs)), list[Blobs]()
    for index, (now, change) in enumerate(scene.compare(ours)):
        yield from last  # a frame late, since nobody asks for more after the last one
        if not (found := next(finds, None)):
            raise InputError(f"the detector gave {index} results, for more frames.", _REMEDY)
        if theirs.count <= index:  # frames that it does not look at must not pile up
            next(theirs)
        last = [
            _make_blobs(_check_rows(found[1], index, now.pyramid.frame.shape), now, change, wanted)
        ]
    if next(finds, None):
        raise InputError(f"the detector gave more results than the {ours.count} frames.", _REMEDY)
    yield from last
