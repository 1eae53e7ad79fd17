"""BORIS's projects (.boris, which is JSON) and its exports, from before version 8 and since.

An export is aggregated, with a row for each bout, or tabular, with a row for each event.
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
from wingtrace.core.errors import InputError, listing, refusing, warn
from wingtrace.formats.bouts import common
from wingtrace.formats.bouts.common import Request, Span
from wingtrace.formats.text.table import Table, normalize_name

NO_SUBJECT = "No focal subject"
_OF_PICTURES = (
    "this observation is of a folder of pictures, whose times are not a video's.",
    "Give a table of behavior, start and stop, with the pictures counted from 0.",
)
_FIX_PAIRS = "Mend the unpaired event in BORIS, then save or export again."
_STATUS = ("status", "behavior_type")
_SAVE_AGAIN = "Open it in BORIS and save it again, or export the aggregated events."


class _Event(NamedTuple):
    """`status` is START, STOP, POINT, or STATE for whichever of the first two is due."""

    time: float
    subject: str
    behavior: str
    modifiers: str
    status: str
    place: str


class _Media(NamedTuple):
    name: str
    seconds: float | None
    fps: float | None


@dataclass(frozen=True)
class _Observation:
    """`videos` are those of the first player, which plays them one after another."""

    spans: Sequence[Span]
    videos: Sequence[_Media]
    offset_s: float = 0.0  # what BORIS added to the player's time
    behaviors: Sequence[str] = ()


def _parse_positive(value: object) -> float | None:
    """Parse a number; None for BORIS's NA, and for the 0 that is a sound file's frame rate."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if 0 < number < common.MAX_FRAMES else None


def _pair_events(events: Iterable[_Event]) -> list[Span]:
    """A state ends at the next event with its subject, behaviour and modifiers."""
    spans: list[Span] = []
    begun: dict[tuple[str, str, str], _Event] = {}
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


def _cut_to_video(spans: Sequence[Span], videos: Sequence[_Media], index: int) -> list[Span]:
    """Keep the bouts of one video, in its own time."""
    lengths = [video.seconds for video in videos[: index + 1] if video.seconds]
    if len(lengths) <= index:
        raise InputError(
            "this file does not tell how long each video is.",
            "Give the .boris project, or leave out `channel`.",
        )
    begin, length = round(sum(lengths[:-1]), 6), lengths[-1]
    moved = [span._replace(start=span.start - begin, stop=span.stop - begin) for span in spans]
    return [
        span._replace(start=max(span.start, 0), stop=min(span.stop, length))
        for span in moved
        if span.start < length and (span.stop > 0 or span.start >= 0)
    ]


def _stated_rate(videos: Sequence[_Media], request: Request, path: Path) -> float | None:
    rates = {video.fps for video in videos}
    stated = rates.pop() if len(rates) == 1 else None
    if stated and request.fps and not common.is_same_rate(stated, request.fps):
        warn(
            f"{path} was scored on a video of {stated:g} frames a second, and its seconds are "
            f"turned into frames at {request.fps:g}. If that video plays in slow motion, first "
            "convert the labels without `fps`."
        )
    return stated


def _build_bouts(observation: _Observation, request: Request, path: Path) -> Bouts:
    offset, videos = observation.offset_s, observation.videos
    spans = [
        span._replace(start=round(span.start - offset, 9), stop=round(span.stop - offset, 9))
        for span in observation.spans
    ]
    names = [PureWindowsPath(video.name).name for video in videos]
    if len(videos) > 1 and request.channel is not None:
        index = names.index(request.channels(names)[0])
        common.from_seconds(spans, 1)  # a bad bout must not vanish in the cut
        spans, videos = _cut_to_video(spans, videos, index), [videos[index]]
    elif len(videos) > 1:
        warn(
            f"{path} was scored on {listing(names)}, one after another, and frames count on "
            "through them all. To read one video's bouts, name it with `channel`."
        )
    fps = request.rate_for_seconds(_stated_rate(videos, request, path))
    start, stop = common.from_seconds(spans, fps)
    subjects = ["" if s.subject.casefold() == NO_SUBJECT.casefold() else s.subject for s in spans]
    more: dict[str, Any] = {}
    if any(subjects):
        more["individual"] = pd.array([name or None for name in subjects], dtype="str")
    lengths = [video.seconds for video in videos if video.seconds]
    frame_count = None
    if videos and len(lengths) == len(videos):
        frame_count = int(stop.max(initial=int(common.nearest_frames(sum(lengths), fps))))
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
    names = set(map(normalize_name, cells))
    is_aggregated = {"start_s", "stop_s"} <= names and names & {"observation_id", "behavior_type"}
    is_tabular = {"time", "subject"} <= names and names & set(_STATUS)
    return "behavior" in names and bool(is_aggregated or is_tabular)


def lacks_header(table: Table) -> bool:
    return table.width > 8 and not {"STATE", "POINT"}.isdisjoint(table.header)


def _find_column(table: Table, *names: str) -> int | None:
    """Find the last column of a name: the user's variables come first, and may be called alike."""
    header = [normalize_name(name) for name in table.header]
    found = (i for name in names for i in reversed(range(table.width)) if header[i] == name)
    return next(found, None)


def _read_words(table: Table, *names: str) -> list[str]:
    return table.words(_find_column(table, *names))


def _read_fact(table: Table, *names: str) -> str:
    """Read a fact of the whole observation: from a column, or in old files above the header."""
    above = (row[1] for row in table.heading[:-1] if row[1:] and normalize_name(row[0]) in names)
    header = [normalize_name(name) for name in table.header]
    inside = (table.cells[header.index(n)].as_py() for n in names if n in header and len(table))
    return str(next(inside, next(above, "")))


def _read_seconds(table: Table, name: str) -> list[float]:
    """Old versions may write hh:mm:ss."""
    if (column := _find_column(table, name)) is None:
        raise table.error(f"there is no column '{name}'.", "Export the events again.")
    cells, hours = table.words(column), np.zeros(len(table))
    for row, cell in enumerate(cells):
        if match := re.fullmatch(r"([0-9]{1,4}):([0-9]{2}):([0-9]{2}([.,][0-9]*)?)", cell):
            cells[row], hours[row] = match[3], 3600 * int(match[1]) + 60 * int(match[2])
    alone = replace(table, cells=pa.array(cells, pa.large_string()), width=1, semicolons=True)
    try:
        return list((alone.column(0) + hours).tolist())
    except InputError as error:
        error.place = error.place.replace("column 1", f"column {column + 1}")
        raise


def _read_media(table: Table) -> list[_Media]:
    rates = _read_fact(table, "fps", "fps_frame_s").split("|")[0].split(";")
    if source := re.match(r"(?i)player #1:([^|]*)", _read_fact(table, "source")):
        names = source[1].split(";")
        lengths = _read_fact(table, "media_duration_s").split("|")[0].split(";")
    else:
        files = _read_words(table, "media_file", "media_file_path", "media_file_name")
        names = list(dict.fromkeys(files))
        rate_of = dict(zip(files, _read_words(table, "fps", "fps_frame_s"), strict=True))
        rates = [rate_of[name] for name in names]
        is_one_video = len(names) == 1 and _parse_positive(rates[0])
        lengths = [_read_fact(table, "media_duration_s", "total_length")] if is_one_video else []
    lengths, rates = (x if len(x) == len(names) else [""] * len(names) for x in (lengths, rates))
    return list(map(_Media, names, map(_parse_positive, lengths), map(_parse_positive, rates)))


def _read_aggregated(table: Table) -> list[Span]:
    starts, stops = _read_seconds(table, "start_s"), _read_seconds(table, "stop_s")
    kinds = [kind.upper() for kind in _read_words(table, "behavior_type")]
    stops = [a if kind == "POINT" else b for a, b, kind in zip(starts, stops, kinds, strict=True)]
    names, subjects = _read_words(table, "behavior"), _read_words(table, "subject")
    return list(map(Span, names, starts, stops, table.places, subjects))


def _read_tabular(table: Table) -> list[Span]:
    times, places = _read_seconds(table, "time"), table.places
    common.refuse(np.isnan(times), places, "the time is missing.", "Give it, or delete the event.")
    statuses = [status.upper() for status in _read_words(table, "behavior_type", "status")]
    is_odd = np.array([status not in ("START", "STOP", "POINT") for status in statuses], bool)
    cause = "this event is not a START, a STOP or a POINT."
    common.refuse(is_odd, places, cause, "Export it again.")
    sets = [
        table.words(column)
        for column, name in enumerate(table.header)
        if name.casefold().startswith("modifier")
    ]
    modifiers = ["|".join(cells[row] for cells in sets) for row in range(len(table))]
    subjects, names = _read_words(table, "subject"), _read_words(table, "behavior")
    return _pair_events(map(_Event, times, subjects, names, modifiers, statuses, places))


def _read_offset_s(table: Table) -> float:
    cell = _read_fact(table, "time_offset_s").replace(",", ".").replace("\u2212", "-") or "0"
    if not re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?", cell):
        raise table.error(f"the time offset is '{cell}'.", "Give it in seconds.")
    return float(cell)


def read_boris_export(table: Table, request: Request) -> Bouts:
    table, column = table.without_blank_rows(), _find_column(table, "observation_id")
    if column is None:
        request.one_observation(filter(None, [_read_fact(table, "observation_id")]))
    elif len(table):
        table = request.select_rows(table, column)
    if not len(table):
        return Bouts.of([], [], [])
    if "images" in _read_fact(table, "observation_type").casefold():
        raise table.error(*_OF_PICTURES)
    read = _read_tabular if _find_column(table, "start_s") is None else _read_aggregated
    observation = _Observation(read(table), _read_media(table), _read_offset_s(table))
    return _build_bouts(observation, request, table.path)


def is_json(head: str) -> bool:
    return head.lstrip().startswith("{")


def _read_project_media(stored: dict[str, Any]) -> list[_Media]:
    facts = stored.get("media_info", {})
    lengths, rates = facts.get("length", {}), facts.get("fps", {})
    names = (stored.get("file") or {}).get("1", [])
    return [
        _Media(name, _parse_positive(lengths.get(name)), _parse_positive(rates.get(name)))
        for name in names
    ]


def _read_events(stored: dict[str, Any], is_state: dict[str, bool], name: str) -> Iterator[_Event]:
    for number, (time, subject, code, modifiers, *_) in enumerate(stored["events"], 1):
        place = f"observation '{name}', event {number}"
        if code not in is_state:
            cause = f"'{code}' is not in the ethogram, so it may be a state or a point."
            raise InputError(cause, "Add it to the ethogram in BORIS.", place=place)
        if not math.isfinite(float(time)):
            raise InputError("the time is missing.", "Give it, or delete the event.", place=place)
        status = "STATE" if is_state[code] else "POINT"
        yield _Event(float(time), subject.strip(), code.strip(), str(modifiers), status, place)


def _outside_interval(stored: dict[str, Any], videos: list[_Media], offset: float) -> list[Span]:
    """An observation may be limited to part of its video; a limit of 0 is none."""
    begin, end = map(float, stored.get("observation time interval") or (0, 0))
    length = sum(video.seconds or 0 for video in videos)
    outside, place = [(0, begin), (end or length, length)], "the observation's time interval"
    return [Span(UNSCORED, a + offset, b + offset, place) for a, b in outside if b > a]


def _read_observation(project: dict[str, Any], request: Request) -> _Observation:
    if not project["observations"]:
        raise InputError("this project has no observations.", "Score a video in BORIS first.")
    name = request.one_observation(project["observations"])
    stored = project["observations"][name]
    if stored.get("type") == "IMAGES":
        raise InputError(*_OF_PICTURES)
    if float(stored.get("media_info", {}).get("offset", {}).get("1", 0)):
        raise InputError(
            f"the first player of '{name}' has an offset, so its times may not be the video's.",
            "Give a table of behavior, start_s and stop_s in the video's own time.",
        )
    ethogram = project["behaviors_conf"].values()
    is_state = {entry["code"]: "state" in entry["type"].casefold() for entry in ethogram}
    videos, offset = _read_project_media(stored), float(stored.get("time offset", 0))
    spans = _pair_events(_read_events(stored, is_state, name))
    spans += _outside_interval(stored, videos, offset)
    return _Observation(spans, videos, offset, [code.strip() for code in is_state])


def read_boris_project(text: str, request: Request, path: Path) -> Bouts:
    try:
        project = json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg})."
        raise InputError(cause, _SAVE_AGAIN, place=f"line {error.lineno}") from None
    cause = "this is not a BORIS project, or it is damaged ({!r})."
    with refusing((AttributeError, KeyError, TypeError, ValueError), cause, _SAVE_AGAIN):
        observation = _read_observation(project, request)
    return _build_bouts(observation, request, path)
