"""What the readers of bouts share: column names, the user's request, and conversion to frames."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.text.table import Table

# The names that columns go by, as `normalize_name` spells them.
FRAME = ("frame", "frames", "frame_number", "frame_index", "frame_idx", "frame_id", "frame_no")
BEHAVIOR = ("behavior", "behaviors", "behavior_name", "label", "labels", "class", "annotation")
TRACK = ("track", "track_id")
RECORDING = ("observation", "observation_id", "recording", "video", "file")
TOTAL = ("total", "sum")  # what a spreadsheet calls its last row
MAX_FRAMES = 10**9  # over a year at 30 a second: anything more is a date or a slip


def read_track_column(table: Table) -> Ints:
    if (column := table.find(TRACK)) is None:
        return np.full(len(table), EVERY_TRACK)
    values = np.nan_to_num(table.column(column), nan=EVERY_TRACK)
    if (wrong := (values % 1 != 0) | (values < EVERY_TRACK) | (values >= 2**40)).any():
        row = int(wrong.argmax())
        remedy = "Give a whole number, 0 or more, or leave it empty for every track."
        raise table.error(f"the track is {values[row]:g}.", remedy, row)
    return values.astype(np.int64)


class Span(NamedTuple):
    """A bout in the file's own units. `place` says where it is in the file."""

    behavior: str
    start: float
    stop: float
    place: str
    subject: str = ""


def refuse(wrong: Mask, places: Sequence[str], cause: str, remedy: str, *values: Floats) -> None:
    """Raise at the first wrong row; its `values` fill the braces in `cause`."""
    if wrong.any():
        row = int(wrong.argmax())
        shown = (f"{column[row]:.12g}" for column in values)
        raise InputError(cause.format(*shown), remedy, place=places[row])


def nearest_frames(seconds: ArrayLike, fps: float) -> Ints:
    """Frame n is at n / fps. Halves go up, whichever way the product's last bit falls."""
    frames = np.floor(np.asarray(seconds, np.float64) * fps + 0.5 + 1e-6)
    return frames.astype(np.int64)


def _check_spans(spans: Iterable[Span], per_unit: float) -> tuple[Floats, Floats, list[str]]:
    spans = list(spans)
    places = [span.place for span in spans]
    start, stop = np.array([span[1:3] for span in spans], np.float64).reshape(-1, 2).T
    is_nameless = np.array([not span.behavior for span in spans], bool)
    refuse(is_nameless, places, "this bout has no behaviour.", "Name it, or delete the row.")
    for what, values in (("start", start), ("stop", stop)):
        refuse(np.isnan(values), places, f"the {what} is missing.", "Give it, or delete the bout.")
        remedy = "Count from the beginning of the video."
        refuse(values < 0, places, f"the {what} is {{}}, before the video.", remedy, values)
        cause = f"the {what} is {{}}, beyond the end of any video."
        refuse(values > MAX_FRAMES / per_unit, places, cause, remedy, values)
    cause = "this bout stops at {}, before it starts at {}."
    refuse(stop < start, places, cause, "Correct one of the two.", stop, start)
    return start, stop, places


def from_seconds(spans: Iterable[Span], fps: float) -> tuple[Ints, Ints]:
    """Convert to start and stop frames. Anything shorter than a frame lasts one frame."""
    start, stop, _ = _check_spans(spans, fps)
    first = nearest_frames(start, fps)
    return first, np.maximum(nearest_frames(stop, fps), first + 1)


def _check_whole_frames(spans: Iterable[Span]) -> tuple[Floats, Floats, list[str]]:
    start, stop, places = _check_spans(spans, 1)
    remedy = "Give frame numbers. Seconds go in a table whose columns are start_s and stop_s."
    for values in (start, stop):
        refuse(values % 1 != 0, places, "{} is not a whole frame.", remedy, values)
    return start, stop, places


def from_frames(spans: Iterable[Span]) -> tuple[Ints, Ints]:
    """Return the starts and stops of spans that count from 0 and leave out their stop."""
    start, stop, places = _check_whole_frames(spans)
    remedy = "The stop is the first frame after the bout: one frame at 7 is start 7, stop 8."
    refuse(stop == start, places, "this bout starts and stops at {}.", remedy, start)
    return start.astype(np.int64), stop.astype(np.int64)


def from_inclusive_frames(spans: Iterable[Span]) -> tuple[Ints, Ints]:
    """Convert spans that count from 1 and include their last frame to starts and stops."""
    start, stop, places = _check_whole_frames(spans)
    remedy = "This format counts frames from 1. If the file counts from 0, add 1 to every frame."
    refuse(start == 0, places, "this bout starts at frame 0.", remedy)
    return start.astype(np.int64) - 1, stop.astype(np.int64)


def is_same_rate(one: float, other: float) -> bool:
    """29.97 is 30000/1001, but not 30."""
    return math.isclose(one, other, rel_tol=2e-4)


def _choose_name(wanted: str, names: list[str], what: str) -> str:
    alike = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if wanted not in names and len(alike) != 1:
        has = f"It has {listing(map(repr, names), 30)}" if names else "It has none"
        raise InputError(f"there is no {what} '{wanted}'.", f"{has}. Check `{what}`.")
    return wanted if wanted in names else alike[0]


@dataclass
class Request:
    """What the user says about a file of labels: its frame rate, and which part to read.

    `used` collects the choices that a reader looked at, so that none is dropped silently.
    """

    fps: float | None = None
    observation: str | None = None
    channel: str | None = None
    instants: bool = False  # whether single frames may stand for labels
    used: tuple[str, ...] = ()

    def rate_for_seconds(self, stated: float | None) -> float:
        if rate := self.fps or stated:
            return rate
        raise InputError(
            "these labels are in seconds, and the file does not tell one frame rate.",
            "Give the video's with `fps`.",
        )

    def rate_for_frames(self, stated: float | None) -> float | None:
        if self.fps and stated and not is_same_rate(self.fps, stated):
            raise InputError(
                f"these labels count frames at {stated:g} a second, not at {self.fps:g}.",
                "Check `fps`, and that the labels were made on the video that was tracked.",
            )
        return stated

    def one_observation(self, names: Iterable[str]) -> str:
        self.used += ("observation",)
        known = list(dict.fromkeys(names))
        if self.observation is not None:
            return _choose_name(self.observation, known, "observation")
        if len(known) > 1:
            raise InputError(
                f"there are {len(known)} observations: {listing(map(repr, known), 30)}.",
                "Choose one with `observation`.",
            )
        return known[0] if known else ""

    def select_rows(self, table: Table, column: int | None) -> Table:
        """Keep one observation's rows, if there is a `column` that names the observations."""
        if column is None:
            return table
        names = table.words(column)
        chosen = self.one_observation(names)
        return table.select(np.array([name == chosen for name in names], bool))

    def channels(self, names: Iterable[str]) -> list[str]:
        """Return all the channels, or the one that was asked for."""
        self.used += ("channel",)
        known = list(dict.fromkeys(names))
        return known if self.channel is None else [_choose_name(self.channel, known, "channel")]

    @property
    def unused(self) -> list[str]:
        given = {"observation": self.observation, "channel": self.channel}
        return [name for name in given if given[name] is not None and name not in self.used]
