"""One video, decoded and searched for animals in a thread of its own."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any, cast

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, listing
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detection.detector import Detector, outline_finds
from wingtrace.tracking.detection.scene import Elsewhere, Scene
from wingtrace.tracking.detection.search import Search
from wingtrace.tracking.detection.spotter import Spotter
from wingtrace.tracking.detection.travel import OPENING_FRAMES
from wingtrace.video.prefetch import prefetched
from wingtrace.video.source import Video

_AHEAD = 330  # frames' blobs, so that decoding goes on while a window is being matched


class Watcher:
    """Of the whole video, or only of the camera's `own` frames.

    A camera that `is_calibrated` is taken to have been so as it stood when the video began.
    """

    def __init__(
        self,
        video: Video,
        offset: int,
        search: Search,
        own: range | None = None,
        detector: Detector | None = None,
        is_calibrated: bool = False,
    ) -> None:
        self.video, self._offset, self.search, self._detector = video, offset, search, detector
        ends = (own.start, own.stop) if own else (0, video.ticks[-1] + 1)
        self.first, self._stop = video.ticks.searchsorted(ends).tolist()
        opening = video.frames(0, min(self.first, OPENING_FRAMES) * is_calibrated)
        self.scene = Scene(search, Elsewhere(self._elsewhere, video.cheap_frames, opening))
        self.spotter = Spotter(self.scene)
        self.first_frame: Image | None = None
        self.frames_read = self.first  # with those that were passed over
        self.ignored = 0  # spots outside the watched pixels
        self._failure: InputError | None = None

    def _elsewhere(self, count: int) -> list[Image]:
        try:
            return self.video.spread(count)
        except InputError:  # streaming will meet the same fault, and tell of it
            return []

    def _frames(self) -> Iterator[Image]:
        try:
            for frame in self.video.frames(self.first, self._stop):
                self.first_frame = frame if self.first_frame is None else self.first_frame
                self.frames_read += 1
                yield frame
        except InputError as error:
            if not self.frames_read:
                raise
            self._failure = error

    def _detect(self) -> Iterator[Blobs]:
        frames, watched = self._frames(), self.search.watched
        found = (
            outline_finds(self._detector, self.scene, frames)
            if self._detector
            else self.spotter.detect(frames)
        )
        opening = list(islice(found, OPENING_FRAMES))  # only then is the camera's rest known
        for blobs in chain(opening, found):
            kept = blobs if watched is None else blobs.within(watched)
            self.ignored += len(blobs.spots) - len(kept.spots)
            yield replace(kept, aim=blobs.aim.since(self.scene.travel.rest))

    def watch(self) -> "closing[Any]":
        """An iterator of each frame's common number and blobs, to be closed after use."""
        frames = (int(tick) - self._offset for tick in self.video.ticks[self.first :])
        found: Iterator[tuple[int, Blobs]] = zip(frames, self._detect(), strict=False)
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
    def jumps(self) -> list[int]:
        return [self.first + frame for frame in self.scene.jumps]

    def doubts(self) -> Iterator[str]:
        yield from self.video.warnings
        path, jumps = self.video.path, self.jumps
        if self._failure:
            yield f"{self._failure}\nOnly the {self.frames_read} frames before it are tracked."
        if len(jumps) > 2 + (self.frames_read - self.first) / 300:
            yield (
                f"the background of {path} changes abruptly {len(jumps)} times (frames "
                f"{listing(jumps, 5)}). Tracking needs a fixed camera and steady light."
            )
