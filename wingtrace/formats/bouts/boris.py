"""One BORIS observation, whether it came from an export or from the project.

BORIS's exports, from before version 8 and since: a row for each bout, or for each event.

A .boris project: JSON with the ethogram, and each observation's events.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.spans import (
    MOST_FRAMES,
    Request,
    Span,
    from_seconds,
    is_same_rate,
    nearest_frames,
    refuse,
)
from wingtrace.formats.text.table import Table

NO_SUBJECT = "No focal subject"
PICTURES = (
    "this observation is of a folder of pictures, whose times are not a video's.",
    "Give a table of behavior, start and stop, with the pictures counted from 0.",
)
_FIX_PAIRS = "Mend the unpaired event in BORIS, then save or export again."

_STATUS = ("status", "behavior_type")

_SAVE_AGAIN = "Open it in BORIS and save it again, or export the aggregated events."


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


def is_header(cells: Sequence[str]) -> bool:
    names = set(map(columns.plain, cells))
    is_aggregated = {"start_s", "stop_s"} <= names and names & {"observation_id", "behavior_type"}
    is_tabular = {"time", "subject"} <= names and names & set(_STATUS)
    return "behavior" in names and bool(is_aggregated or is_tabular)


def lacks_header(table: Table) -> bool:
    return table.width > 8 and not {"STATE", "POINT"}.isdisjoint(table.header)


def _column(table: Table, *names: str) -> int | None:
    """The last of a name: the user's independent variables come first, and may be called alike."""
    header = [columns.plain(name) for name in table.header]
    found = (i for name in names for i in reversed(range(table.width)) if header[i] == name)
    return next(found, None)


def _words(table: Table, *names: str) -> list[str]:
    return columns.words(table, _column(table, *names))


def _fact(table: Table, *names: str) -> str:
    """Something about the whole observation: in every row, or in old files above the header."""
    above = (row[1] for row in table.heading[:-1] if row[1:] and columns.plain(row[0]) in names)
    header = [columns.plain(name) for name in table.header]
    own = (table.cells[header.index(n)].as_py() for n in names if n in header and len(table))
    return str(next(own, next(above, "")))


def _seconds(table: Table, name: str) -> list[float]:
    """Old versions may write hh:mm:ss."""
    if (column := _column(table, name)) is None:
        raise table.error(f"there is no column '{name}'.", "Export the events again.")
    cells, hours = columns.words(table, column), np.zeros(len(table))
    for row, cell in enumerate(cells):
        if match := re.fullmatch(r"([0-9]{1,4}):([0-9]{2}):([0-9]{2}([.,][0-9]*)?)", cell):
            cells[row], hours[row] = match[3], 3600 * int(match[1]) + 60 * int(match[2])
    alone = replace(table, cells=pa.array(cells, pa.large_string()), width=1, semicolons=True)
    try:
        return list((columns.numbers(alone, 0) + hours).tolist())
    except InputError as error:
        error.place = error.place.replace("column 1", f"column {column + 1}")
        raise


def _videos(table: Table) -> list[Video]:
    rates = _fact(table, "fps", "fps_frame_s").split("|")[0].split(";")
    if source := re.match(r"(?i)player #1:([^|]*)", _fact(table, "source")):
        names = source[1].split(";")
        lengths = _fact(table, "media_duration_s").split("|")[0].split(";")
    else:
        files = _words(table, "media_file", "media_file_path", "media_file_name")
        names = list(dict.fromkeys(files))
        rate_of = dict(zip(files, _words(table, "fps", "fps_frame_s"), strict=True))
        rates = [rate_of[name] for name in names]
        is_one_video = len(names) == 1 and positive(rates[0])
        lengths = [_fact(table, "media_duration_s", "total_length")] if is_one_video else []
    lengths, rates = (x if len(x) == len(names) else [""] * len(names) for x in (lengths, rates))
    return list(map(Video, names, map(positive, lengths), map(positive, rates)))


def _aggregated(table: Table) -> list[Span]:
    starts, stops = _seconds(table, "start_s"), _seconds(table, "stop_s")
    kinds = [kind.upper() for kind in _words(table, "behavior_type")]
    stops = [a if kind == "POINT" else b for a, b, kind in zip(starts, stops, kinds, strict=True)]
    names, subjects = _words(table, "behavior"), _words(table, "subject")
    return list(map(Span, names, starts, stops, columns.places(table), subjects))


def _tabular(table: Table) -> list[Span]:
    times, places = _seconds(table, "time"), columns.places(table)
    refuse(np.isnan(times), places, "the time is missing.", "Give it, or delete the event.")
    statuses = [status.upper() for status in _words(table, "behavior_type", "status")]
    is_odd = np.array([status not in ("START", "STOP", "POINT") for status in statuses], bool)
    refuse(is_odd, places, "this event is not a START, a STOP or a POINT.", "Export it again.")
    sets = [
        columns.words(table, column)
        for column, name in enumerate(table.header)
        if name.casefold().startswith("modifier")
    ]
    modifiers = ["|".join(cells[row] for cells in sets) for row in range(len(table))]
    subjects, names = _words(table, "subject"), _words(table, "behavior")
    return paired(map(Event, times, subjects, names, modifiers, statuses, places))


def _offset_s(table: Table) -> float:
    cell = _fact(table, "time_offset_s").replace(",", ".").replace("\u2212", "-") or "0"
    if not re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?", cell):
        raise table.error(f"the time offset is '{cell}'.", "Give it in seconds.")
    return float(cell)


def read_boris_export(table: Table, request: Request) -> Bouts:
    table, column = table.without_blank_rows(), _column(table, "observation_id")
    if column is None:
        request.one_observation(filter(None, [_fact(table, "observation_id")]))
    elif len(table):
        chosen = request.one_observation(columns.words(table, column))
        table = columns.rows_with(table, column, chosen)
    if not len(table):
        return Bouts.of([], [], [])
    if "images" in _fact(table, "observation_type").casefold():
        raise table.error(*PICTURES)
    spans = _tabular(table) if _column(table, "start_s") is None else _aggregated(table)
    return observed_bouts(Observation(spans, _videos(table), _offset_s(table)), request, table.path)


def is_json(head: str) -> bool:
    return head.lstrip().startswith("{")


def _boris_project_videos(stored: dict[str, Any]) -> list[Video]:
    facts = stored.get("media_info", {})
    lengths, rates = facts.get("length", {}), facts.get("fps", {})
    names = (stored.get("file") or {}).get("1", [])
    return [Video(name, positive(lengths.get(name)), positive(rates.get(name))) for name in names]


def _events(stored: dict[str, Any], is_state: dict[str, bool], name: str) -> Iterator[Event]:
    for number, (time, subject, code, modifiers, *_) in enumerate(stored["events"], 1):
        place = f"observation '{name}', event {number}"
        if code not in is_state:
            cause = f"'{code}' is not in the ethogram, so it may be a state or a point."
            raise InputError(cause, "Add it to the ethogram in BORIS.", place=place)
        if not math.isfinite(float(time)):
            raise InputError("the time is missing.", "Give it, or delete the event.", place=place)
        status = "STATE" if is_state[code] else "POINT"
        yield Event(float(time), subject.strip(), code.strip(), str(modifiers), status, place)


def _outside_interval(stored: dict[str, Any], videos: list[Video], offset: float) -> list[Span]:
    """An observation may be limited to part of its video; a limit of 0 is none."""
    begin, end = map(float, stored.get("observation time interval") or (0, 0))
    length = sum(video.seconds or 0 for video in videos)
    outside, place = [(0, begin), (end or length, length)], "the observation's time interval"
    return [Span(UNSCORED, a + offset, b + offset, place) for a, b in outside if b > a]


def _observation(project: dict[str, Any], request: Request) -> Observation:
    if not project["observations"]:
        raise InputError("this project has no observations.", "Score a video in BORIS first.")
    name = request.one_observation(project["observations"])
    stored = project["observations"][name]
    if stored.get("type") == "IMAGES":
        raise InputError(*PICTURES)
    if float(stored.get("media_info", {}).get("offset", {}).get("1", 0)):
        raise InputError(
            f"the first player of '{name}' has an offset, so its times may not be the video's.",
            "Give a table of behavior, start_s and stop_s in the video's own time.",
        )
    ethogram = project["behaviors_conf"].values()
    is_state = {entry["code"]: "state" in entry["type"].casefold() for entry in ethogram}
    videos, offset = _boris_project_videos(stored), float(stored.get("time offset", 0))
    spans = paired(_events(stored, is_state, name)) + _outside_interval(stored, videos, offset)
    return Observation(spans, videos, offset, [code.strip() for code in is_state])


def read_boris_project(text: str, request: Request, path: Path) -> Bouts:
    try:
        observation = _observation(json.loads(text), request)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg})."
        raise InputError(cause, _SAVE_AGAIN, place=f"line {error.lineno}") from None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"this is not a BORIS project, or it is damaged ({error!r})."
        raise InputError(cause, _SAVE_AGAIN) from error
    return observed_bouts(observation, request, path)
