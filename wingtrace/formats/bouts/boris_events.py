"""One BORIS observation, whether it came from an export or from the project."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import pandas as pd

from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.formats.bouts.request import Request, is_same_rate
from wingtrace.formats.bouts.spans import MOST_FRAMES, Span, from_seconds, nearest_frames

NO_SUBJECT = "No focal subject"
PICTURES = (
    "this observation is of a folder of pictures, whose times are not a video's.",
    "Give a table of behavior, start and stop, with the pictures counted from 0.",
)
_FIX_PAIRS = "Mend the unpaired event in BORIS, then save or export again."


class Event(NamedTuple):
    """`status` is START, STOP, POINT, or STATE for whichever of the first two is due."""

    time: float
    subject: str
    behavior: str
    modifiers: str
    status: str
    place: str


class Video(NamedTuple):
    name: str
    seconds: float | None
    fps: float | None


@dataclass(frozen=True)
class Observation:
    """`videos` are those of the first player, which plays them one after another."""

    spans: Sequence[Span]
    videos: Sequence[Video]
    offset_s: float = 0.0  # what BORIS added to the player's time
    behaviors: Sequence[str] = ()


def positive(value: object) -> float | None:
    """None for BORIS's NA, and for the 0 that stands for a sound file's frame rate."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if 0 < number < MOST_FRAMES else None


def paired(events: Iterable[Event]) -> list[Span]:
    """A state ends at the next event with its subject, behaviour and modifiers."""
    spans: list[Span] = []
    begun: dict[tuple[str, str, str], Event] = {}
    for event in sorted(events, key=lambda event: event.time):
        key = (event.subject, event.behavior, event.modifiers)
        first = event if event.status == "POINT" else begun.pop(key, None)
        if first is None and event.status == "STOP":
            cause = f"'{event.behavior}' stops at {event.time:g} s without having started."
            raise InputError(cause, _FIX_PAIRS, place=event.place)
        if first is None:
            begun[key] = event
        elif event.status == "START":
            cause = f"'{event.behavior}' starts again at {event.time:g} s without having stopped."
            raise InputError(cause, _FIX_PAIRS, place=event.place)
        else:
            spans.append(Span(event.behavior, first.time, event.time, first.place, event.subject))
    if left := next(iter(begun.values()), None):
        cause = f"'{left.behavior}' starts at {left.time:g} s and never stops."
        raise InputError(cause, _FIX_PAIRS, place=left.place)
    return spans


def _within(spans: Sequence[Span], videos: Sequence[Video], index: int) -> list[Span]:
    """The bouts of one video, in its own time."""
    lengths = [video.seconds for video in videos[: index + 1] if video.seconds]
    if len(lengths) <= index:
        raise InputError(
            "this file does not tell how long each video is.",
            "Give the .boris project, or leave out --channel.",
        )
    begin, length = round(sum(lengths[:-1]), 6), lengths[-1]
    moved = [span._replace(start=span.start - begin, stop=span.stop - begin) for span in spans]
    return [
        span._replace(start=max(span.start, 0), stop=min(span.stop, length))
        for span in moved
        if span.start < length and (span.stop > 0 or span.start >= 0)
    ]


def _stated_rate(videos: Sequence[Video], request: Request, path: Path) -> float | None:
    rates = {video.fps for video in videos}
    stated = rates.pop() if len(rates) == 1 else None
    if stated and request.fps and not is_same_rate(stated, request.fps):
        warn(
            f"{path} was scored on a video of {stated:g} frames a second, and its seconds are "
            f"turned into frames at {request.fps:g}. If that video plays in slow motion, first "
            "`wingtrace convert` the labels without --fps."
        )
    return stated


def observed_bouts(observation: Observation, request: Request, path: Path) -> Bouts:
    offset, videos = observation.offset_s, observation.videos
    spans = [
        span._replace(start=round(span.start - offset, 9), stop=round(span.stop - offset, 9))
        for span in observation.spans
    ]
    names = [PureWindowsPath(video.name).name for video in videos]
    if len(videos) > 1 and request.channel is not None:
        index = names.index(request.channels(names)[0])
        from_seconds(spans, 1)  # a bad bout must not vanish in the cut
        spans, videos = _within(spans, videos, index), [videos[index]]
    elif len(videos) > 1:
        warn(
            f"{path} was scored on {listing(names)}, one after another, and frames count on "
            "through them all. To read one video's bouts, name it with --channel."
        )
    fps = request.rate_for_seconds(_stated_rate(videos, request, path))
    start, stop = from_seconds(spans, fps)
    subjects = ["" if s.subject.casefold() == NO_SUBJECT.casefold() else s.subject for s in spans]
    more: dict[str, Any] = {}
    if any(subjects):
        more["individual"] = pd.array([name or None for name in subjects], dtype="str")
    lengths = [video.seconds for video in videos if video.seconds]
    frame_count = None
    if videos and len(lengths) == len(videos):
        frame_count = int(stop.max(initial=int(nearest_frames(sum(lengths), fps))))
    return Bouts.of(
        [span.behavior for span in spans],
        start,
        stop,
        [int(name) if re.fullmatch("[0-9]{1,12}", name) else EVERY_TRACK for name in subjects],
        behaviors=observation.behaviors,
        frame_count=frame_count,
        fps=fps,
        **more,
    )
