"""From a video's frames to the small pictures that features are taken from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.errors import InputError

_WHOLE_PX, _CROP_PX = 160, 64  # a picture's longer side by default; larger ones are slower
_MIN_PX, _MAX_PX, _MAX_FOLLOW_PX = 24, 640, 8192  # what a user may ask for
_PATH_SIGMA_FRAMES = 2.0  # a crop that jitters would look like motion


def require_sizes(follow_px: int, longest: int | None) -> None:
    if follow_px and not 8 <= follow_px <= _MAX_FOLLOW_PX:
        remedy = "Give the side of a square that holds the animal, in pixels."
        raise InputError(f"`follow` is {follow_px}.", remedy)
    if longest is not None and not _MIN_PX <= longest <= _MAX_PX:
        raise InputError(f"`picture_size` is {longest}.", f"Give {_MIN_PX} to {_MAX_PX} pixels.")


def steady_path(path: Floats, fallback: Floats) -> Floats:
    """Fill the gaps of a (frames, 2) path, and smooth its jitter."""
    every, known = np.arange(len(path)), np.flatnonzero(np.isfinite(path[:, 0]))
    if not len(known):
        return np.tile(fallback, (len(path), 1))
    filled = np.column_stack([np.interp(every, known, axis[known]) for axis in path.T])
    # Mirrored through its ends, a path keeps its speed there.
    longer = np.pad(filled, [(8, 8), (0, 0)], "reflect", reflect_type="odd")
    smooth: Floats = gaussian_filter1d(median_filter(longer, (5, 1)), _PATH_SIGMA_FRAMES, axis=0)
    return smooth[8:-8]


@dataclass(frozen=True)
class Framing:
    """The whole frame, or a square of `follow_px` around an animal, as a picture of `size`."""

    size: tuple[int, int]
    follow_px: int = 0

    @classmethod
    def of(cls, frame: tuple[int, int], follow_px: int, longest: int | None = None) -> Self:
        if follow_px:
            return cls((longest or _CROP_PX,) * 2, follow_px)
        scale = min((longest or _WHOLE_PX) / max(frame), 1)
        width, height = (max(round(side * scale), _MIN_PX) for side in frame)
        return cls((width, height))

    def cut(self, frame: Image, centre: Floats | None = None) -> Image:
        """Crop and resize a frame. Beyond its edge, the last pixels are repeated."""
        if centre is not None:
            rows, columns = (
                np.clip(np.arange(self.follow_px) + round(at - self.follow_px / 2), 0, side - 1)
                for at, side in zip(centre[::-1].tolist(), frame.shape, strict=True)
            )
            frame = frame[rows[0] : rows[-1] + 1].take(columns, axis=1)[rows - rows[0]]
        interpolation = cv2.INTER_AREA if frame.shape[1] >= self.size[0] else cv2.INTER_LINEAR
        picture: Image = cv2.resize(frame, self.size, interpolation=interpolation)
        return picture


@dataclass(frozen=True)
class Levels:
    """The grey levels that become 0 and 255. One video has one pair, so that nothing flickers."""

    low: float
    high: float

    @classmethod
    def of(cls, frames: Iterable[Image]) -> Self:
        """Take the frames' range without stray pixels, with some room on either side."""
        ends = np.array([cv2.minMaxLoc(cv2.medianBlur(frame, 3))[:2] for frame in frames])
        low, high = float(ends.min()), float(ends.max())
        room = max(high - low, 8.0) / 16
        return cls(low - room, max(high, low + 8) + room)

    def applied(self, picture: Image) -> Image:
        gain = 255 / (self.high - self.low)
        grey: Image = cv2.addWeighted(picture, gain, picture, 0, -gain * self.low, dtype=cv2.CV_8U)
        return grey
