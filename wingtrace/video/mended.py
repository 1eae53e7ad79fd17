"""A video as its camera filmed it: without repeated frames, and with gaps where it skipped some."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.video.backend import Backend
from wingtrace.video.timing import Cadence, Clock, count_true_frames


@dataclass(frozen=True)
class Slips:
    """How a file's frames differ from its camera's, though no timestamp tells."""

    cadence: Cadence | None = None  # of a conversion to a higher frame rate
    stalls: tuple[int, ...] = ()  # ticks that repeat a frame in place of one that was lost
    skips: Sequence[
        tuple[int, int]
    ] = ()  # before which true frame how many were lost, or gained if < 0

    def __bool__(self) -> bool:
        return bool(self.cadence or self.stalls or self.skips)

    @property
    def step(self) -> float:
        """How many of the camera's frames pass in one of the file's."""
        return self.cadence[0] if self.cadence else 1.0


class MendedFrames(Backend):
    """Its frames are the frames `kept` of those that are `stored`."""

    def __init__(self, stored: Backend, slips: Slips) -> None:
        super().__init__(stored.path)
        self.stored: Backend = stored.stored if isinstance(stored, MendedFrames) else stored
        self.slips, stored = slips, self.stored
        self.shape, self.dtype, self.levels = stored.shape, stored.dtype, stored.levels
        self.mirrored, self.rotation = stored.mirrored, stored.rotation
        self.decoder_rotation, self.warnings = stored.decoder_rotation, stored.warnings
        clock = stored.clock
        ticks = count_true_frames(clock.ticks, slips.cadence or (1.0, 0.0))
        self._is_kept = (np.diff(ticks, prepend=-1) > 0) & ~np.isin(clock.ticks, slips.stalls)
        for frame, lost in slips.skips:
            self._is_kept &= (ticks < frame) | (ticks >= frame - lost)
        self.kept, ticks = np.flatnonzero(self._is_kept), ticks[self._is_kept]
        ticks = ticks + sum(lost * (ticks >= frame) for frame, lost in slips.skips)
        self.count, fps = len(ticks), clock.fps and clock.fps * slips.step
        self.clock = Clock(ticks, fps, ticks / fps if fps else None, clock.problem)

    def find_stored(self, index: int) -> int:
        """Which frame shows this stored one. One beyond the end stays beyond it."""
        is_inside = index < self.stored.count
        return max(int(self.kept.searchsorted(index, "right")) - 1, 0) if is_inside else index

    def frame(self, index: int, color: bool) -> Image:
        return self.stored.frame(int(self.kept[index]), color)

    def frames(self, start: int, stop: int, color: bool) -> Iterator[Image]:
        first, end = int(self.kept[start]), int(self.kept[stop - 1]) + 1
        return compress(self.stored.frames(first, end, color), self._is_kept[first:end])

    @property
    def cheap_frames(self) -> int:
        return min(self.stored.cheap_frames, self.count)

    def key_frame_for(self, index: int) -> int:
        key = self.stored.key_frame_for(int(self.kept[min(index, self.count - 1)]))
        return int(self.kept.searchsorted(key))

    def spread(self, count: int) -> list[Image]:
        is_cheap = self.cheap_frames == self.count
        return super().spread(count) if is_cheap else self.stored.spread(min(count, self.count))

    def close(self) -> None:
        self.stored.close()
