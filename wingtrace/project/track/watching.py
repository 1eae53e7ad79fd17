"""One video, decoded and searched for animals in a thread of its own."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, cast

from wingtrace.core.arrays import Image
from wingtrace.core.choices import Shade
from wingtrace.core.errors import InputError, listing
from wingtrace.tracking.detection.background import BRIGHT, DARK
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detection.detector import Detector
from wingtrace.tracking.detection.search import Search
from wingtrace.video.prefetch import prefetched
from wingtrace.video.source import Video

_AHEAD = 330  # frames' blobs, so that decoding goes on while a window is being matched
_POLARITIES = {None: None, Shade.BRIGHT: BRIGHT, Shade.DARK: DARK}


class Watcher:
    """Of the whole video, or only of the camera's `own` frames."""

    def __init__(self, video: Video, offset: int, search: Search, own: range | None = None) -> None:
        self.video, self._offset, self.search = video, offset, search
        ends = (own.start, own.stop) if own else (0, video.ticks[-1] + 1)
        self._first, self._stop = video.ticks.searchsorted(ends).tolist()
        self.detector = Detector(
            _POLARITIES[search.animals], self._elsewhere, search.top_view, video.cheap_frames
        )
        self.first_frame: Image | None = None
        self.frames_read = self._first  # with those that were passed over
        self._failure: InputError | None = None

    def _elsewhere(self, count: int) -> list[Image]:
        try:
            return self.video.spread(count)
        except InputError:  # streaming will meet the same fault, and tell of it
            return []

    def _frames(self) -> Iterator[Image]:
        try:
            for frame in self.video.frames(self._first, self._stop):
                self.first_frame = frame if self.first_frame is None else self.first_frame
                self.frames_read += 1
                # One kind of array, whatever the reader, so that the kernels compile once.
                frozen = frame.view()
                frozen.flags.writeable = False
                yield frozen
        except InputError as error:
            if not self.frames_read:
                raise
            self._failure = error

    def watch(self) -> "closing[Any]":
        """An iterator of each frame's common number and blobs, to be closed after use."""
        frames = (int(tick) - self._offset for tick in self.video.ticks[self._first :])
        found: Iterator[tuple[int, Blobs]] = zip(
            frames, self.detector.detect(self._frames()), strict=False
        )
        return closing(cast(Any, prefetched(found, _AHEAD)))

    @property
    def length(self) -> int:
        """In common frames, with those that were dropped."""
        return (
            int(self.video.ticks[self.frames_read - 1]) + 1 - self._offset
            if self.frames_read
            else 0
        )

    @property
    def shade(self) -> Shade:
        return Shade.DARK if self.detector.polarity == DARK else Shade.BRIGHT

    @property
    def jumps(self) -> list[int]:
        return [self._first + frame for frame in self.detector.jumps]

    def doubts(self) -> Iterator[str]:
        yield from self.video.warnings
        path, jumps = self.video.path, self.jumps
        if self._failure:
            yield f"{self._failure}\nOnly the {self.frames_read} frames before it are tracked."
        if len(jumps) > 2 + (self.frames_read - self._first) / 300:
            yield (
                f"the background of {path} changes abruptly {len(jumps)} times (frames "
                f"{listing(jumps, 5)}). Tracking needs a fixed camera and steady light."
            )
        if frame := self.detector.doubtful_until:
            yield (
                f"the animals in {path} were taken to be {self.shade} only from frame "
                f"{self._first + frame} on. Give --animals to settle it from the start."
            )
