"""Bouts as a file gives them, checked once and turned into frames."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.errors import InputError

MOST_FRAMES = 10**9  # over a year at 30 a second: anything more is a date or a slip


class Span(NamedTuple):
    """In the file's own units. `place` is where to look for it."""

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


def _checked(spans: Iterable[Span], per_unit: float) -> tuple[Floats, Floats, list[str]]:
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
        refuse(values > MOST_FRAMES / per_unit, places, cause, remedy, values)
    cause = "this bout stops at {}, before it starts at {}."
    refuse(stop < start, places, cause, "Correct one of the two.", stop, start)
    return start, stop, places


def from_seconds(spans: Iterable[Span], fps: float) -> tuple[Ints, Ints]:
    """Starts and stops. An instant, or anything shorter than a frame, lasts one frame."""
    start, stop, _ = _checked(spans, fps)
    first = nearest_frames(start, fps)
    return first, np.maximum(nearest_frames(stop, fps), first + 1)


def _whole(spans: Iterable[Span]) -> tuple[Floats, Floats, list[str]]:
    start, stop, places = _checked(spans, 1)
    remedy = "Give frame numbers. Seconds go in a table whose columns are start_s and stop_s."
    for values in (start, stop):
        refuse(values % 1 != 0, places, "{} is not a whole frame.", remedy, values)
    return start, stop, places


def from_frames(spans: Iterable[Span]) -> tuple[Ints, Ints]:
    """Starts and stops of spans that count as we do."""
    start, stop, places = _whole(spans)
    remedy = "The stop is the first frame after the bout: one frame at 7 is start 7, stop 8."
    refuse(stop == start, places, "this bout starts and stops at {}.", remedy, start)
    return start.astype(np.int64), stop.astype(np.int64)


def from_inclusive_frames(spans: Iterable[Span]) -> tuple[Ints, Ints]:
    """Starts and stops of spans that count from 1 and include their last frame."""
    start, stop, places = _whole(spans)
    remedy = "This format counts frames from 1. If the file counts from 0, add 1 to every frame."
    refuse(start == 0, places, "this bout starts at frame 0.", remedy)
    return start.astype(np.int64) - 1, stop.astype(np.int64)
