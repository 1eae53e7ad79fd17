"""Our own tracks, as CSV or Parquet."""

import io
import re
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wingtrace.core.errors import InputError
from wingtrace.core.track_table import (
    COLUMNS,
    MEASURES,
    NAMES,
    check_table,
    normalize_column_name,
    order_columns,
)
from wingtrace.core.tracks import Tracks, state_unit, wrap_table
from wingtrace.core.units import Unit, find_unit
from wingtrace.formats.containers import encode_parquet, guard_parquet, read_parquet
from wingtrace.formats.text import large
from wingtrace.formats.text.files import PARQUET_SUFFIXES, escape_table, format_csv, unescape_cell
from wingtrace.formats.text.table import Table, is_units

FORMAT_VERSION = 1
_AXIS = re.compile(r"(?i)([xyz])[ _,]*([\[(]?[cm]?m[\])]?)")


def is_tracks(table: Table) -> bool:
    return {"x", "y"} <= {name.casefold() for name in table.header}


def find_axis_unit(table: Table) -> tuple[Table, Unit] | None:
    """Find a unit that x, y and z state, as x_mm, as "x (mm)" or in a row below their names.

    Returns the table with their plain names too.
    """
    heading = table.heading
    if len(heading) > 1 and is_units(heading[-1]):
        pairs = list(zip_longest(*heading[-2:], fillvalue=""))
    else:
        pairs = [m.groups() if (m := _AXIS.fullmatch(n)) else (n, "") for n in table.header]
    axes = [(name.casefold(), find_unit(word.strip("[]()"))) for name, word in pairs]
    axes = [(name, unit) for name, unit in axes if name in ("x", "y", "z")]
    if not axes or not (unit := axes[0][1]) or sorted(axes, key=str) != [(a, unit) for a in "xyz"]:
        return None
    return replace(table, heading=[[name for name, _ in pairs]]), unit


def read_tracks_csv(table: Table) -> Tracks:
    """Read tracks, of which only x and y are required. Unknown columns are kept."""
    if stated := find_axis_unit(table):
        return state_unit(read_tracks_csv(stated[0]), stated[1])
    table = table.without_counters()
    names = [normalize_column_name(name) for name in table.header]
    table = table.without_blank_rows() if "frame" in names else table.as_frames()
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise table.error(f"two columns are called {repeated[0]}.", "Remove or rename one.")
    # Together, so that one column's numbers settle the decimal mark for all.
    numeric = [index for index, name in enumerate(names) if name in ("frame", *MEASURES)]
    columns = dict(zip((names[index] for index in numeric), table.numbers(numeric).T, strict=True))
    for index, name in enumerate(names):
        if name and name not in columns:
            try:
                numbers = None if name in NAMES else table.column(index)
            except InputError:
                numbers = None
            columns[name] = table.texts(index).to_pandas() if numbers is None else numbers
    return wrap_table(*check_table(pd.DataFrame(columns), table.error, {}))


def read_large_tracks_csv(path: Path) -> Tracks | None:
    """Read a large, faultless file with only our own columns; None for any other."""
    names = next(iter(large.read_first_rows(path, 1)), [])
    if not {"frame", "x", "y"} <= set(names) <= set(COLUMNS) or len(set(names)) < len(names):
        return None
    text_columns = [index for index, name in enumerate(names) if name in NAMES]
    if not (columns := large.read_columns(path, 1, len(names), text_columns)):
        return None
    table = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    with suppress(InputError):  # the slow reader tells the line
        return wrap_table(
            *check_table(table, lambda cause, remedy, _: InputError(cause, remedy), {})
        )
    return None


def read_tracks_parquet(path: Path) -> Tracks:
    def blame(cause: str, remedy: str, row: int) -> InputError:
        return InputError(cause, remedy, path, f"row {row + 1}")

    stored, facts = read_parquet(path, "tracks", FORMAT_VERSION)
    with guard_parquet(path):
        table = stored.to_pandas().rename(columns=lambda name: normalize_column_name(str(name)))
        table = table.astype({name: np.float64 for name in MEASURES if name in table})
    if not {"x", "y"} <= set(table):
        remedy = "Give frame, track, keypoint, x, y."
        raise InputError("there are no columns x and y.", remedy, path)
    table = table.reset_index(drop=table.index.name not in COLUMNS)
    return wrap_table(*check_table(table, blame, facts))


def _as_arrow(table: pd.DataFrame, by_track: bool) -> pa.Table:
    table = table.sort_values(
        [*(["track", "frame"] if by_track else ["frame", "track"]), "keypoint"], kind="stable"
    )
    columns = {}
    for name in order_columns(table):
        column = pa.array(table[name], from_pandas=True)
        columns[name] = column.cast(pa.string()) if name in NAMES else column
    if "views" in columns:
        columns["views"] = pc.cast(columns["views"], pa.int64(), safe=False)
    return pa.table(columns).combine_chunks()  # an empty chunk makes Arrow's CSV writer emit zeros


def encode_tracks(tracks: Tracks, path: Path, header: bool = True, by_track: bool = False) -> bytes:
    """Encode tracks as Parquet if the name of `path` says so, else as CSV."""
    is_parquet = path.suffix.casefold() in PARQUET_SUFFIXES
    table = _as_arrow(tracks.table if is_parquet else escape_table(tracks.table), by_track)
    if is_parquet:
        facts = {
            "format_version": FORMAT_VERSION,
            "frame_count": tracks.length,
            "keypoint": tracks.keypoints,
            "camera": tracks.cameras,
        }
        return encode_parquet(table, facts)
    texts = (column for column in table.columns if column.type in (pa.string(), pa.large_string()))
    quoted = any(
        pc.any(pc.match_substring_regex(pc.unique(text), '[,"]')).as_py() for text in texts
    )
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quoted else "none"
    )
    data = io.BytesIO()
    data.write(format_csv([list(map(unescape_cell, table.column_names))]).encode() * header)
    pyarrow.csv.write_csv(table, data, options)
    return data.getvalue()
