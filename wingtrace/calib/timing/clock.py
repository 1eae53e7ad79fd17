"""When a camera takes each pixel of each frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError, require_positive

Frames = TypeVar("Frames", float, NDArray[Any])
_MAX_RATE_RATIO = 50.0  # of two cameras' frame rates; a larger one is taken for a mistake


@dataclass(frozen=True)
class Timing:
    """The middle of the camera's frame `offset + rate * f` shows the common frame f.

    `readout` is how many of its frames pass from the image's left edge to its right, and from
    its top to its bottom. The default, which is false, is a global shutter in step with the rest.
    """

    offset: float = 0.0
    rate: float = 1.0
    readout: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        is_sound = abs(self.offset) < 1e9 and all(abs(frames) < 10 for frames in self.readout)
        if not (is_sound and 1 / _MAX_RATE_RATIO <= self.rate <= _MAX_RATE_RATIO):
            raise InputError(
                f"no camera has the offset {self.offset:g}, {self.rate:g} times the common frame "
                f"rate, and the readout {self.readout}.",
                "Check the offsets and the frame rates.",
            )

    def __bool__(self) -> bool:
        return (self.offset, self.rate, *self.readout) != (0, 1, 0, 0)

    def to_camera_frames(self, common: Frames) -> Frames:
        frames: Frames = self.offset + self.rate * common
        return frames

    def to_common_frames(self, camera_frames: Frames) -> Frames:
        frames: Frames = (camera_frames - self.offset) / self.rate
        return frames

    def nearest_common(self, camera_frames: Ints) -> Ints:
        frames: Ints = np.floor(self.to_common_frames(1.0 * camera_frames) + 0.5).astype(np.int64)
        return frames

    def exposed(self, frames: Ints, pixels: Floats, size: tuple[int, int]) -> Floats:
        """The common time at which each of the (n, 2) pixels was taken."""
        times: Floats = self.to_common_frames(frames + from_middle(pixels, size) @ self.readout)
        return times

    def shifted(self, frames: float) -> "Timing":
        return replace(self, offset=self.offset + frames)

    def turned(self) -> "Timing":
        """The timing of the image after a clockwise quarter turn."""
        return replace(self, readout=(0.0 - self.readout[1], self.readout[0]))


def from_middle(pixels: Floats, size: tuple[int, int]) -> Floats:
    """Where pixels lie in the image, from -0.5 to 0.5."""
    shares: Floats = (pixels + 0.5) / size - 0.5
    return shares


def override_timings(
    count: int, offsets: Sequence[float], rates: Sequence[float], known: Sequence[Timing] = ()
) -> list[Timing]:
    """The `known` timings, with any offsets and frame rates that are given in their place."""
    for given, what in ((offsets, "offsets"), (rates, "frame rates")):
        if given and len(given) != count:
            raise InputError(
                f"there are {len(given)} {what} for {count} cameras.", "Give one for each."
            )
    timings = list(known) or [Timing()] * count
    for index, rate in enumerate(rates):
        require_positive(rate, "a frame rate")
        ratio = timings[0].rate * rate / rates[0]
        # A fitted rate knows the drift, which a file's own does not.
        if abs(ratio / timings[index].rate - 1) > (2e-3 if timings[index].rate != 1 else 5e-4):
            timings[index] = replace(timings[index], rate=ratio)
    for index, offset in enumerate(offsets):
        timings[index] = replace(timings[index], offset=float(offset))
    return timings
