"""What a detector of the user's own must offer, and how its finds get their patches."""

from collections.abc import Iterable, Iterator
from itertools import tee
from typing import Protocol

import cv2
import numpy as np
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Floats, Image, Singles
from wingtrace.core.errors import InputError
from wingtrace.core.patches import OUTLINE
from wingtrace.tracking.detection.blobs import BLOB, CONTRAST, PEAK, ROLE, SIGN, SIZE, Blobs
from wingtrace.tracking.detection.scene import Scene
from wingtrace.tracking.detections import CLEAR

_RADII_PX = 8, 16, 32, 64, 128, 256  # tried in turn around a point, until the animal fits
_REMEDY = "For each frame, yield rows of x and y, or of x, y, width and height."


class Detector(Protocol):
    """Finds animals in one camera's frames. Give one to `track` in place of the built-in one."""

    def detect(self, frames: Iterator[Image]) -> Iterable[ArrayLike | Blobs]:
        """For each grey frame in turn, a row for each animal: x and y, or x, y, width and height.

        x and y are the centre, in pixels. This is called once for each camera, each in a thread
        of its own, and may read ahead.
        """


def _checked(found: ArrayLike, index: int, shape: tuple[int, ...]) -> Floats:
    place = f"the detector's frame {index}"
    try:
        rows = np.asarray(found, np.float64)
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


def _contrast_in(
    frame: Image, changed: Singles, middle: tuple[slice, slice]
) -> tuple[Singles, int]:
    """Against the background if that lacks the animal, else against the box's rim; and its sign."""
    shown = frame - np.float32(np.median(np.r_[frame[0], frame[-1], frame[:, 0], frame[:, -1]]))
    is_plain = np.std(frame - changed) < 0.5 * np.std(shown)
    is_changed = is_plain or np.abs(changed[middle]).max() > 0.5 * np.abs(shown[middle]).max()
    contrast = changed if is_changed else shown
    sign = 1 if contrast[middle].max() > -contrast[middle].min() else -1
    return np.maximum(sign * contrast, 0), sign


def _cut_out(frame: Image, changed: Singles, row: Floats) -> tuple[int, int, Singles, int]:
    """The left and top of one animal's patch, its contrast, and the sign of that."""
    is_box, corner = len(row) == 4, np.array(frame.shape[::-1])
    centre = np.clip(row[:2].round().astype(np.int64), 0, corner - 1)
    for radius in [np.ceil(row[2:] / 2 + 1).astype(np.int64)] if is_box else _RADII_PX:
        (left, top), (right, bottom) = np.maximum(centre - radius, 0), centre + radius + 1
        x, y, reach = *(centre - (left, top)), int(np.max(radius)) if is_box else 2
        middle = np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        place = np.s_[top:bottom, left:right]
        contrast, sign = _contrast_in(frame[place], changed[place], middle)
        labels = cv2.connectedComponents(np.uint8(contrast > OUTLINE * contrast[middle].max()))[1]
        is_own = (labels > 0) & np.isin(labels, labels[middle])
        if not (is_own[[0, -1]].any() or is_own[:, [0, -1]].any()):
            break
    inset, down, width, height = (
        cv2.boundingRect(np.uint8(is_own)) if is_own.any() else (x, y, 1, 1)
    )
    patch = (contrast * is_own)[down : down + height, inset : inset + width]
    return left + inset, top + down, patch, sign


def outline_finds(detector: Detector, scene: Scene, frames: Iterable[Image]) -> Iterator[Blobs]:
    """Each frame's blobs, at the places that `detector` gives."""
    ours, theirs = tee(frames)
    finds = iter(detector.detect(theirs))
    for index, (now, change) in enumerate(scene.compare(ours)):
        if (found := next(finds, None)) is None:
            raise InputError(f"the detector gave nothing for frame {index}.", _REMEDY)
        if isinstance(found, Blobs):
            yield found
            continue
        rows = _checked(found, index, now.pyramid.frame.shape)
        spots, boxes = np.full((len(rows), BLOB + 1), np.nan), np.empty((len(rows), PEAK + 1))
        patches = [np.empty(0, np.uint8)]
        for number, (row, spot, box) in enumerate(zip(rows, spots, boxes, strict=True)):
            left, top, patch, sign = _cut_out(now.pyramid.frame, change.contrast, row)
            peak, size = max(float(patch.max()), 1e-3), max(np.count_nonzero(patch), 1) ** 0.5
            box[:] = left, top, *patch.shape[::-1], peak
            spot[:2], spot[[SIZE, CONTRAST, ROLE, SIGN, BLOB]] = (
                row[:2],
                (size, peak, CLEAR, sign, number),
            )
            patches.append(np.rint(patch * (255 / peak)).astype(np.uint8).ravel())
        yield Blobs(spots, boxes, np.concatenate(patches), now.aim, now.shot)
