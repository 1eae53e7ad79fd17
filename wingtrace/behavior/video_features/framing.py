"""From a video's frames to the small pictures that features are taken from."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.errors import InputError

WHOLE_PX, CROP_PX = 160, 64  # a picture's longer side, unless another is asked for
LEAST_PX, _MOST_PX, _MOST_FOLLOWED_PX = 24, 640, 8192
_STEADYING = 2.0  # frames


def require_sizes(follow_px: int, longest: int | None) -> None:
    if follow_px and not 8 <= follow_px <= _MOST_FOLLOWED_PX:
        remedy = "Give the side of a square that holds the animal, in pixels."
        raise InputError(f"--follow is {follow_px}.", remedy)
    if longest is not None and not LEAST_PX <= longest <= _MOST_PX:
        raise InputError(f"--picture-size is {longest}.", f"Give {LEAST_PX} to {_MOST_PX} pixels.")


def steadied(path: Floats, fallback: Floats) -> Floats:
    """(frames, 2) places with the gaps filled and the jitter smoothed."""
    every, known = np.arange(len(path)), np.flatnonzero(np.isfinite(path[:, 0]))
    if not len(known):
        return np.tile(fallback, (len(path), 1))
    filled = np.column_stack([np.interp(every, known, own[known]) for own in path.T])
    # Mirrored through its ends, a path keeps its speed there.
    longer = np.pad(filled, [(8, 8), (0, 0)], "reflect", reflect_type="odd")
    smooth: Floats = gaussian_filter1d(median_filter(longer, (5, 1)), _STEADYING, axis=0)
    return smooth[8:-8]


@dataclass(frozen=True)
class Framing:
    """The whole frame, or a square of `follow_px` around an animal, as a picture of `size`."""

    size: tuple[int, int]
    follow_px: int = 0

    @classmethod
    def of(cls, frame: tuple[int, int], follow_px: int, longest: int | None = None) -> "Framing":
        if follow_px:
            return cls((longest or CROP_PX,) * 2, follow_px)
        scale = min((longest or WHOLE_PX) / max(frame), 1)
        width, height = (max(round(side * scale), LEAST_PX) for side in frame)
        return cls((width, height))

    def cut(self, frame: Image, centre: Floats | None = None) -> Image:
        """Beyond the frame's edge, its last pixels are repeated."""
        if centre is not None:
            rows, columns = (
                np.clip(np.arange(self.follow_px) + round(at - self.follow_px / 2), 0, side - 1)
                for at, side in zip(centre[::-1].tolist(), frame.shape, strict=True)
            )
            frame = frame[rows[0] : rows[-1] + 1].take(columns, axis=1)[rows - rows[0]]
        is_shrunk = frame.shape[1] >= self.size[0]
        picture: Image = cv2.resize(
            frame, self.size, interpolation=cv2.INTER_AREA if is_shrunk else cv2.INTER_LINEAR
        )
        return picture


@dataclass(frozen=True)
class Levels:
    """The grey levels that become 0 and 255. One video has one pair, so that nothing flickers."""

    low: float
    high: float

    @classmethod
    def of(cls, frames: Iterable[Image]) -> "Levels":
        """Stray pixels aside, the samples' range, with some room on either side."""
        ends = np.array([cv2.minMaxLoc(cv2.medianBlur(frame, 3))[:2] for frame in frames])
        low, high = float(ends.min()), float(ends.max())
        room = max(high - low, 8.0) / 16
        return cls(low - room, max(high, low + 8) + room)

    def applied(self, picture: Image) -> Image:
        gain = 255 / (self.high - self.low)
        levelled: Image = cv2.addWeighted(
            picture, gain, picture, 0, -gain * self.low, dtype=cv2.CV_8U
        )
        return levelled
