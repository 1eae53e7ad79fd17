"""BORIS's exports, from before version 8 and since: a row for each bout, or for each event."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.boris_events import (
    PICTURES,
    Event,
    Observation,
    Video,
    observed_bouts,
    paired,
    positive,
)
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.bouts.spans import Span, refuse
from wingtrace.formats.text.table import Table

_STATUS = ("status", "behavior_type")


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
