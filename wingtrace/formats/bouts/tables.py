"""Our own table, with a row for each bout.

Labels in a Parquet file, which also keeps what a CSV has no place for.
"""

import io
import json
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
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.spans import Request, Span, from_frames, from_seconds
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.worded import WordedTable

_IN_FRAMES = ("", "_frame", "_frames")
_IN_SECONDS = ("_s", "_sec", "_seconds", "_time", "_time_s")
_STARTS = [f"start{unit}" for unit in _IN_FRAMES + _IN_SECONDS]
STOPS = [f"{word}{unit}" for unit in _IN_FRAMES + _IN_SECONDS for word in ("stop", "end")]

FORMAT_VERSION = 1
_METADATA_KEY = b"wingtrace"


def is_header(cells: Sequence[str]) -> bool:
    """A 0/1 table may have a behaviour called 'stop', so one such name is not enough."""
    names = set(map(columns.plain, cells))
    return sum(not names.isdisjoint(kind) for kind in (columns.BEHAVIOR, _STARTS, STOPS)) > 1


def _required(table: Table, names: Sequence[str]) -> int:
    if (column := columns.find(table, names)) is None:
        raise table.error(
            f"this table has no column '{names[0]}'.",
            "A table of bouts needs behavior, start and stop.",
        )
    return column


def named_rows(table: Table, request: Request) -> tuple[Table, list[str]]:
    """Those of one recording, and the behaviour of each."""
    table = table.without_blank_rows()
    if (recording := columns.find(table, columns.RECORDING)) is not None:
        chosen = request.one_observation(columns.words(table, recording))
        table = columns.rows_with(table, recording, chosen)
    names = columns.words(table, _required(table, columns.BEHAVIOR))
    if names and names[-1].casefold() in columns.TOTAL and names.count(names[-1]) == 1:
        raise table.error("this row is a total, not a bout.", "Delete it.", len(table) - 1)
    return table, names


def bouts_of(table: Table, names: list[str], start: Ints, stop: Ints, fps: float | None) -> Bouts:
    more: dict[str, Any] = {}
    if (score := columns.find(table, ["score"])) is not None:
        more["score"] = columns.numbers(table, score)
    if any(subjects := columns.words(table, columns.find(table, ["individual", "subject"]))):
        more["individual"] = pd.array([name or None for name in subjects], dtype="str")
    return Bouts.of(names, start, stop, columns.tracks(table), fps=fps, **more)


def read_own(table: Table, request: Request) -> Bouts:
    table, names = named_rows(table, request)
    ends = [_required(table, _STARTS), _required(table, STOPS)]
    titles = [columns.plain(table.header[column]) for column in ends]
    in_seconds = {title.endswith(_IN_SECONDS) for title in titles}
    if len(in_seconds) > 1:
        cause = f"'{titles[0]}' and '{titles[1]}' are in different units."
        raise table.error(cause, "Call them start and stop, or start_s and stop_s for seconds.")
    spans = map(Span, names, *table.numbers(ends).T.tolist(), columns.places(table))
    fps = request.rate_for_seconds(None) if in_seconds.pop() else None
    start, stop = from_seconds(spans, fps) if fps else from_frames(spans)
    if not fps and titles[1].startswith("end"):
        warn(
            f"{table.path}: '{titles[1]}' is taken as the first frame after a bout. If so, call "
            "the column 'stop'; if it is the bout's last frame, also add 1."
        )
    return bouts_of(table, names, start, stop, fps)


def parquet_bytes(bouts: Bouts, table: pd.DataFrame) -> bytes:
    facts = {
        "format_version": FORMAT_VERSION,
        "behaviors": bouts.behaviors,
        "frame_count": None if bouts.frame_count is None else int(bouts.frame_count),
        "fps": None if bouts.fps is None else float(bouts.fps),
    }
    stored, data = pa.Table.from_pandas(table, preserve_index=False), io.BytesIO()
    stored = stored.replace_schema_metadata({_METADATA_KEY: json.dumps(facts)})
    pyarrow.parquet.write_table(stored, data)
    return data.getvalue()


def column_names(path: Path) -> list[str]:
    """Empty if the file is damaged."""
    try:
        return list(pyarrow.parquet.read_schema(path).names)
    except (OSError, pa.ArrowException):
        return []


def read_parquet(path: Path) -> tuple[Table, dict[str, Any]]:
    """The cells as text, so that they meet the checks of a CSV, and what we stored beside them."""
    try:
        stored = pyarrow.parquet.read_table(path)
        facts = json.loads((stored.schema.metadata or {}).get(_METADATA_KEY, b"{}"))
        texts = [pc.cast(column, pa.large_string()).combine_chunks() for column in stored.columns]
        cells = pc.fill_null(pa.concat_arrays(texts), "")
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = f"this Parquet file cannot be read ({error})."
        raise InputError(cause, "It may be cut short. Copy or write it again.", path) from error
    if facts.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("a newer wingtrace wrote these bouts.", "Update wingtrace.", path)
    by_row = np.arange(len(cells)).reshape(len(texts), len(stored)).T.ravel()
    header = ["" if name == "__index_level_0__" else name for name in stored.column_names]
    rows = np.arange(len(stored)) + 1
    return WordedTable(path, [header], cells.take(by_row), len(texts), rows, False), facts


def with_facts(bouts: Bouts, facts: dict[str, Any], request: Request) -> Bouts:
    return replace(
        bouts,
        behaviors=tuple(dict.fromkeys([*facts.get("behaviors", ()), *bouts.behaviors])),
        frame_count=facts.get("frame_count", bouts.frame_count),
        fps=request.rate_for_frames(facts.get("fps")) or bouts.fps,
    )
