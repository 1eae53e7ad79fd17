"""What `track` is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wingtrace.api.track.inputs import RigFile
from wingtrace.core.choices import LONGEST_GAP, Shade
from wingtrace.core.errors import InputError
from wingtrace.tracking.detection.detector import Detector
from wingtrace.tracking.tracker import margin_for


@dataclass(frozen=True)
class Job:
    """`start` and `stop` are the user's, and `stretch` is one part of that; in common frames."""

    inputs: Sequence[Path]
    folder: Path
    rig: RigFile | None = None
    fps: float | None = None
    cameras: Sequence[str] = ()
    offsets: Sequence[float] = ()
    rotate: Sequence[int] = (0,)
    animals: Shade | None = None
    top_view: bool = False
    max_gap: int = LONGEST_GAP
    rates: Sequence[float] = ()
    stretch: range | None = None
    start: int = 0
    stop: int | None = None
    regions: Sequence[Path] = ()
    background: Sequence[Path] = ()
    sensitivity: float = 1.0
    detector: Detector | None = None  # in place of the built-in one

    def frames(self, length: int, is_filmed: bool = True) -> range | None:
        """The common frames to track, of a recording that has `length`; None for all of them.

        A part has a lead into the one before, by which its animals are known again. A table
        ends with its last detection, so only a video can tell that `stop` is too late.
        """
        if self.stretch:
            lead = margin_for(self.max_gap)
            return range(max(self.stretch.start - lead, self.start), self.stretch.stop)
        if not self.start and self.stop is None:
            return None
        stop = length if self.stop is None else self.stop
        reach = f"the {'videos' if is_filmed else 'tables'} have frames 0 to {length - 1}."
        if not 0 <= self.start < length:
            raise InputError(f"--start is {self.start}, but {reach}", "Give one of those frames.")
        if stop <= self.start:
            raise InputError(
                f"there are no frames from --start {self.start} to --stop {stop}.",
                "Give a later stop: it is the first frame that is left out.",
            )
        if is_filmed and stop > length:
            raise InputError(f"--stop is {stop}, but {reach}", "Leave it out to track to the end.")
        return range(self.start, stop)
