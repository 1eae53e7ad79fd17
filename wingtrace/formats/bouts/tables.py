"""Reading our own tables, as text or Parquet: a row for each bout, or for each onset."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from wingtrace.core.arrays import Ints
from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import warn
from wingtrace.formats.bouts import common
from wingtrace.formats.bouts.common import Request, Span
from wingtrace.formats.containers import guard_parquet, read_parquet
from wingtrace.formats.text.table import Table, normalize_name
from wingtrace.formats.text.worded import WordedTable

FORMAT_VERSION = 1
_IN_FRAMES = ("", "_frame", "_frames")
_IN_SECONDS = ("_s", "_sec", "_seconds", "_time", "_time_s")
_STARTS = [f"start{unit}" for unit in _IN_FRAMES + _IN_SECONDS]
_STOPS = [f"{word}{unit}" for unit in _IN_FRAMES + _IN_SECONDS for word in ("stop", "end")]
_ONSET_FRAMES = (*common.FRAME, "onset", "onset_frame", "start", "start_frame")
_ONSET_SECONDS = ("time", "time_s", "seconds", "onset_s", "start_s", "start_time")
_MAX_FRAME_STEP_S = 0.21  # rows further apart than at 5 fps are events, not frames


def is_header(cells: Sequence[str]) -> bool:
    """A 0/1 table may have a behaviour called 'stop', so one such name is not enough."""
    names = set(map(normalize_name, cells))
    return sum(not names.isdisjoint(kind) for kind in (common.BEHAVIOR, _STARTS, _STOPS)) > 1


def _require_column(table: Table, names: Sequence[str]) -> int:
    if (column := table.find(names)) is None:
        raise table.error(
            f"this table has no column '{names[0]}'.",
            "A table of bouts needs behavior, start and stop.",
        )
    return column


def _select_named_rows(table: Table, request: Request) -> tuple[Table, list[str]]:
    """Return the rows of one recording, and the behaviour of each."""
    table = table.without_blank_rows()
    table = request.select_rows(table, table.find(common.RECORDING))
    names = table.words(_require_column(table, common.BEHAVIOR))
    if names and names[-1].casefold() in common.TOTAL and names.count(names[-1]) == 1:
        raise table.error("this row is a total, not a bout.", "Delete it.", len(table) - 1)
    return table, names


def _build_bouts(
    table: Table, names: list[str], start: Ints, stop: Ints, fps: float | None
) -> Bouts:
    more: dict[str, Any] = {}
    if (score := table.find(["score"])) is not None:
        more["score"] = table.column(score)
    if any(subjects := table.words(table.find(["individual", "subject"]))):
        more["individual"] = pd.array([name or None for name in subjects], dtype="str")
    return Bouts.of(names, start, stop, common.read_track_column(table), fps=fps, **more)


def read_bout_table(table: Table, request: Request) -> Bouts:
    table, names = _select_named_rows(table, request)
    ends = [_require_column(table, _STARTS), _require_column(table, _STOPS)]
    titles = [normalize_name(table.header[column]) for column in ends]
    in_seconds = {title.endswith(_IN_SECONDS) for title in titles}
    if len(in_seconds) > 1:
        cause = f"'{titles[0]}' and '{titles[1]}' are in different units."
        raise table.error(cause, "Call them start and stop, or start_s and stop_s for seconds.")
    spans = map(Span, names, *table.numbers(ends).T.tolist(), table.places)
    fps = request.rate_for_seconds(None) if in_seconds.pop() else None
    start, stop = common.from_seconds(spans, fps) if fps else common.from_frames(spans)
    if not fps and titles[1].startswith("end"):
        warn(
            f"{table.path}: '{titles[1]}' is taken as the first frame after a bout. If so, call "
            "the column 'stop'; if it is the bout's last frame, also add 1."
        )
    return _build_bouts(table, names, start, stop, fps)


def read_column_names(path: Path) -> list[str]:
    """List a Parquet file's columns; none if the file is damaged."""
    try:
        return list(pyarrow.parquet.read_schema(path).names)
    except (OSError, pa.ArrowException):
        return []


def read_parquet_cells(path: Path) -> tuple[Table, dict[str, Any]]:
    """Read the cells as text, so that they meet the checks of a CSV, and our stored facts."""
    stored, facts = read_parquet(path, "bouts", FORMAT_VERSION)
    with guard_parquet(path):
        texts = [pc.cast(column, pa.large_string()).combine_chunks() for column in stored.columns]
        cells = pc.fill_null(pa.concat_arrays(texts), "")
    by_row = np.arange(len(cells)).reshape(len(texts), len(stored)).T.ravel()
    header = ["" if name == "__index_level_0__" else name for name in stored.column_names]
    rows = np.arange(len(stored)) + 1
    return WordedTable(path, [header], cells.take(by_row), len(texts), rows, False), facts


def add_facts(bouts: Bouts, facts: dict[str, Any], request: Request) -> Bouts:
    return replace(
        bouts,
        behaviors=tuple(dict.fromkeys([*facts.get("behaviors", ()), *bouts.behaviors])),
        frame_count=facts.get("frame_count", bouts.frame_count),
        fps=request.rate_for_frames(facts.get("fps")) or bouts.fps,
    )


def is_onset_header(cells: Sequence[str]) -> bool:
    names = set(map(normalize_name, cells))
    has_moments = not names.isdisjoint(_ONSET_FRAMES + _ONSET_SECONDS)
    return has_moments and not names.isdisjoint(common.BEHAVIOR) and names.isdisjoint(_STOPS)


def holds_onsets(table: Table) -> bool:
    """A table with a row for each frame has the same header, but its rows are evenly spaced."""
    if not is_onset_header(table.header):
        return False
    table = table.without_blank_rows()
    moments = table.column(table.find(_ONSET_FRAMES + _ONSET_SECONDS) or 0)
    steps = np.diff(np.unique(moments[np.isfinite(moments)]))
    longest = 1 if table.find(_ONSET_FRAMES) is not None else _MAX_FRAME_STEP_S
    return len(steps) < 10 or bool(np.median(steps) > longest)


def read_onsets(table: Table, request: Request) -> Bouts:
    """Read onsets as bouts of one frame."""
    table, names = _select_named_rows(table, request)
    moments = table.column(table.find(_ONSET_FRAMES + _ONSET_SECONDS) or 0).tolist()
    fps = None if table.find(_ONSET_FRAMES) is not None else request.rate_for_seconds(None)
    stops = [moment + (not fps) for moment in moments]
    spans = map(Span, names, moments, stops, table.places)
    start, stop = common.from_seconds(spans, fps) if fps else common.from_frames(spans)
    return _build_bouts(table, names, start, stop, fps)
