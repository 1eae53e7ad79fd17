"""One camera's frames, cached for a page that steps both ways, and encoded for it."""

from collections import OrderedDict
from threading import Lock

import cv2
import numpy as np

from wingtrace.calib.rig import Size
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Image
from wingtrace.render.drawing import display_range
from wingtrace.video.reader import Video

_NEAR = 8  # frames; a request this close to an earlier one counts as stepping
_JPEG_QUALITY = 88  # of 100, while playing: sharpness against the time to send


class CameraFrames:
    """A camera's frames. Without a `video` there are none, but it still has a size and a clock."""

    def __init__(
        self, name: str, size: Size, timing: Timing, video: Video | None, budget_bytes: int
    ) -> None:
        self.name, self.size, self.timing, self.video = name, size, timing, video
        self._lock, self._last = Lock(), -2 * _NEAR
        self._cache: OrderedDict[int, Image] = OrderedDict()
        first = video.frame(0, color=True) if video else np.zeros((1, 1), np.uint8)
        self._is_coloured = first.ndim == 3 and np.ptp(first[::4, ::4], axis=2).max() > 3
        frame_bytes = size[0] * size[1] * first.itemsize * (3 if self._is_coloured else 1)
        self._capacity = max(budget_bytes // frame_bytes, 2 * _NEAR)
        # The values that show as black and white at first, and how far the page may move them.
        self.levels, self.bounds = (0.0, 255.0), (0.0, 255.0)
        if first.dtype != np.uint8:
            self.levels = low, high = display_range(first)
            brightest = min(max(3 * high - 2 * low, first.max()), 65535.0)
            self.bounds = max(2 * low - high, 0.0), brightest

    def camera_frame(self, common: int) -> int:
        """The camera's frame that is nearest to a common one."""
        return int(np.floor(self.timing.to_camera_frames(float(common)) + 0.5))

    def find_index(self, frame: int) -> int | None:
        """Where the video has the camera's frame; None if it was dropped, or is out of range."""
        if not self.video:
            return None
        index = int(np.searchsorted(self.video.ticks, frame))
        return index if index < len(self.video) and self.video.ticks[index] == frame else None

    def image(self, index: int) -> Image:
        assert self.video
        with self._lock:
            if index not in self._cache:
                for each in range(self._first_to_decode(index), index + 1):
                    self._cache[each], self._last = self.video.frame(each, self._is_coloured), each
                    self._cache.move_to_end(each)
                while len(self._cache) > self._capacity:
                    self._cache.popitem(last=False)
            self._cache.move_to_end(index)
            return self._cache[index]

    def _first_to_decode(self, index: int) -> int:
        """A decoder passes earlier frames anyway, so those that will be asked for are kept."""
        if not self.video or self.video.cheap_frames == len(self.video):
            return index
        if self._last < index <= self._last + _NEAR:
            return self._last + 1
        if any(later in self._cache for later in range(index + 1, index + _NEAR)):
            return max(index + 1 - (self._capacity - _NEAR), self.video.key_frame_for(index))
        return index


def encode_frame(image: Image, levels: tuple[float, float], shrink: int, exact: bool) -> bytes:
    """With `levels` as black and white: a PNG if it must be `exact`, else a quick JPEG."""
    if shrink > 1:
        size = [max(round(side / shrink), 1) for side in image.shape[1::-1]]
        while image.shape[1] >= 2 * size[0]:  # OpenCV halves much faster than it averages otherwise
            halved = [max(side // 2, 1) for side in image.shape[1::-1]]
            image = cv2.resize(image, halved, interpolation=cv2.INTER_LINEAR)
        image = cv2.resize(image, size)
    if image.dtype != np.uint8 or levels != (0, 255):
        gain = 255 / max(levels[1] - levels[0], 1e-3)
        image = cv2.addWeighted(image, gain, image, 0, -gain * levels[0], dtype=cv2.CV_8U)
    if exact:
        return bytes(cv2.imencode(".png", image)[1])
    return bytes(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1])
