"""What each video format provides, so that `Video` can treat them all alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, listing
from wingtrace.video.pixels import choose_levels, quantize, to_grey
from wingtrace.video.timing import Clock, Seconds, clock_from_times

COPY_AGAIN = "Copy it again from the camera or the original disk."
_LEVEL_SAMPLES = 16  # frames that set the range of a float video; more would slow opening
_MAX_DAMAGE_LISTED = 1000  # frames; the warning is rebuilt for each


class DamagedFrameError(Exception):
    """One frame cannot be decoded; the others may be fine."""


class Backend(ABC):
    """The frames of one video, as stored. A subclass sets the attributes when it opens the file."""

    count: int
    shape: tuple[int, ...]  # height and width
    dtype: np.dtype[np.generic]
    clock: Clock
    mirrored = False  # the file asks to be mirrored left to right ...
    rotation = 0  # ... and then turned clockwise by this many degrees
    decoder_rotation = 0  # what the image library has already applied
    levels: tuple[float, float] | None = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._damaged: set[int] = set()
        self._damage_warning: int | None = None

    @abstractmethod
    def frame(self, index: int, color: bool) -> Image: ...

    def frames(self, start: int, stop: int, color: bool) -> Iterator[Image]:
        return (self.frame(index, color) for index in range(start, stop))

    @property
    def cheap_frames(self) -> int:
        return self.count

    def key_frame_for(self, index: int) -> int:
        return index

    def spread(self, count: int) -> list[Image]:
        return [self.frame(index, False) for index in spread_indices(self.count, count)]

    def close(self) -> None:  # noqa: B027 (most formats keep nothing open)
        """Release whatever is held between reads."""

    def warn(self, sentence: str) -> None:
        if (message := f"{self.path} {sentence}") not in self.warnings:
            self.warnings.append(message)

    def warn_of_cut(self, expected: int | None) -> None:
        if expected and expected > self.count:
            self.warn(f"is cut short: {expected} frames were expected and {self.count} were found.")
        else:
            self.warn(f"is cut short: {self.count} whole frames were found.")

    def warn_of_damage(self, index: int) -> None:
        """Keep one warning up to date, however many frames turn out to be damaged."""
        if index in self._damaged:
            return
        self._damaged.add(index)
        if len(self._damaged) > _MAX_DAMAGE_LISTED:
            return
        more = " and others" if len(self._damaged) == _MAX_DAMAGE_LISTED else ""
        message = (
            f"{self.path} is damaged at frame {_format_runs(self._damaged)}{more}. Such frames are "
            "patched or repeat a neighbour; all frames keep their numbers."
        )
        if self._damage_warning is None:
            self._damage_warning = len(self.warnings)
            self.warnings.append(message)
        else:
            self.warnings[self._damage_warning] = message

    def unreadable(self, cause: str, remedy: str = COPY_AGAIN) -> InputError:
        return InputError(cause, remedy, self.path)

    def gone(self) -> InputError:
        return self.unreadable("it can no longer be read.", "Check that its disk is connected.")


class SeparateFrames(Backend):
    """A format in which each frame can be read without the others."""

    @abstractmethod
    def read(self, index: int) -> Image:
        """Read a frame, grey or BGR, of any number type. Raises DamagedFrameError."""

    def inspect(self, expected: int | None = None, cut: bool = False) -> None:
        """Finish opening: drop an unreadable end from `count`, and learn the size and depth."""
        expected = max(expected or 0, self.count)
        while self.count and self._try_read(self.count - 1) is None:
            self.count -= 1
        if self.count == 0:
            raise self.unreadable("there is not one whole frame in it.")
        if cut or self.count < expected:
            self.warn_of_cut(expected)
        first = self._nearest_readable(0)
        self.shape, self.dtype = first.shape[:2], first.dtype
        self._stored_dtype = first.dtype
        if first.dtype not in (np.uint8, np.uint16):
            self.dtype = np.dtype(np.uint16)
            if first.dtype == np.int16:
                self.levels = (-32768, 32767)
            else:
                samples = spread_indices(self.count, _LEVEL_SAMPLES)
                self.levels = choose_levels(map(self._nearest_readable, samples))

    def describe(self, index: int) -> str:
        return f"frame {index}"

    def frame(self, index: int, color: bool) -> Image:
        image = self._nearest_readable(index)
        if (image.shape[:2], image.dtype) != (self.shape, self._stored_dtype):
            raise InputError(
                f"this is {image.shape[1]} x {image.shape[0]} {image.dtype}, but "
                f"{self.describe(0)} is {self.shape[1]} x {self.shape[0]} {self._stored_dtype}.",
                "All frames of a video need the same size and depth; remove those that differ.",
                self.path,
                self.describe(index),
            )
        if self.levels:
            image, clipped = quantize(image, self.levels)
            if clipped:
                low, high = self.levels
                self.warn(f"has values outside {low:g} to {high:g}, which were clipped.")
        return image if color and image.dtype == np.uint8 else to_grey(image)

    def _try_read(self, index: int) -> Image | None:
        try:
            return self.read(index)
        except (DamagedFrameError, OSError):
            return None

    def _nearest_readable(self, index: int) -> Image:
        for candidate in chain(range(index, -1, -1), range(index + 1, self.count)):
            if (image := self._try_read(candidate)) is not None:
                if candidate != index:
                    self.warn_of_damage(index)
                return image
        raise self.gone()


def read_bytes(path: Path, offset: int, size: int) -> NDArray[np.uint8]:
    """Opens the file anew, so threads share nothing; a memory map would crash on a lost disk."""
    with path.open("rb") as file:
        if size < 0 or not 0 <= offset <= file.seek(0, 2) - size:
            raise DamagedFrameError
        file.seek(offset)
        return np.frombuffer(file.read(size), np.uint8)


def spread_indices(total: int, count: int) -> list[int]:
    """Pick up to `count` evenly spaced numbers from 0 to total - 1, both ends included."""
    return [round(value) for value in np.linspace(0, total - 1, min(count, total))]


def _format_runs(numbers: set[int]) -> str:
    starts = sorted(number for number in numbers if number - 1 not in numbers)
    ends = sorted(number for number in numbers if number + 1 not in numbers)
    return listing(a if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))


def stamped_clock(video: Backend, times: Seconds, resolution: float, stated_fps: float) -> Clock:
    """Make a clock from time stamps, since the stated rate may be only for playback."""
    clock = clock_from_times(times[: video.count], resolution, stated_fps)
    if stated_fps > 0 and clock.fps and abs(clock.fps / stated_fps - 1) > 0.01:
        video.warn(
            f"states {stated_fps:g} frames a second, but its timestamps give {clock.fps:.5g}, "
            "which is taken as the file's rate."
        )
    return clock
