"""Our own tracks, as CSV or Parquet."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from wingtrace.core.errors import InputError
from wingtrace.core.limits import require_rows
from wingtrace.core.track_table import (
    COLUMNS,
    MEASURES,
    NAMES,
    Blame,
    check_table,
    in_order,
    plain_name,
)
from wingtrace.core.tracks import Tracks
from wingtrace.formats.text import large
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.writing import guarded_table, header_text, unguarded

_METADATA_KEY = b"wingtrace"
FORMAT_VERSION = 1


def is_tracks(table: Table) -> bool:
    return {"x", "y"} <= {name.casefold() for name in table.header}


def _checked(table: pd.DataFrame, blame: Blame, facts: dict[str, Any]) -> Tracks:
    return Tracks(*check_table(table, blame, facts))


def read_tracks_csv(table: Table) -> Tracks:
    """Only x and y are required. Columns that we do not know are kept."""
    table = table.without_counters()
    names = [plain_name(name) for name in table.header]
    table = table.without_blank_rows() if "frame" in names else table.as_frames()
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise table.error(f"two columns are called {repeated[0]}.", "Remove or rename one.")
    # Together, so that one column's numbers settle the decimal mark for all.
    numeric = [index for index, name in enumerate(names) if name in ("frame", *MEASURES)]
    columns = dict(zip((names[index] for index in numeric), table.numbers(numeric).T, strict=True))
    for index, name in enumerate(names):
        if name and name not in columns:
            try:
                numbers = None if name in NAMES else table.numbers([index])[:, 0]
            except InputError:
                numbers = None
            columns[name] = table.texts(index).to_pandas() if numbers is None else numbers
    return _checked(pd.DataFrame(columns), table.error, {})


def read_large_tracks_csv(path: Path) -> Tracks | None:
    """None unless the file is large, faultless, and has none but our own columns."""
    names = next(iter(large.first_rows(path, 1)), [])
    if not {"frame", "x", "y"} <= set(names) <= set(COLUMNS) or len(set(names)) < len(names):
        return None
    worded = [index for index, name in enumerate(names) if name in NAMES]
    if not (columns := large.plain_columns(path, 1, len(names), worded)):
        return None
    table = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    try:
        return _checked(table, lambda cause, remedy, _: InputError(cause, remedy), {})
    except InputError:
        return None


def read_tracks_parquet(path: Path) -> Tracks:
    try:
        require_rows(pyarrow.parquet.read_metadata(path).num_rows)
        stored = pyarrow.parquet.read_table(path)
        table = stored.to_pandas().rename(columns=lambda name: plain_name(str(name)))
        table = table.astype({name: np.float64 for name in MEASURES if name in table})
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = f"this Parquet file cannot be read ({error})."
        raise InputError(cause, "It may be cut short. Copy or write it again.", path) from error
    facts = json.loads((stored.schema.metadata or {}).get(_METADATA_KEY, b"{}"))
    if facts.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("a newer wingtrace wrote these tracks.", "Update wingtrace.", path)
    if not {"x", "y"} <= set(table):
        raise InputError(
            "there are no columns x and y.", "Give frame, track, keypoint, x, y.", path
        )
    return _checked(
        table.reset_index(drop=table.index.name not in COLUMNS),
        lambda cause, remedy, row: InputError(cause, remedy, path, f"row {row + 1}"),
        facts,
    )


def _as_arrow(table: pd.DataFrame, by_track: bool) -> pa.Table:
    table = table.sort_values(
        [*(["track", "frame"] if by_track else ["frame", "track"]), "keypoint"], kind="stable"
    )
    columns = {}
    for name in in_order(table):
        column = pa.array(table[name], from_pandas=True)
        columns[name] = column.cast(pa.string()) if name in NAMES else column
    if "views" in columns:
        columns["views"] = pc.cast(columns["views"], pa.int64(), safe=False)
    return pa.table(columns).combine_chunks()  # an empty chunk makes Arrow's CSV writer emit zeros


def tracks_bytes(tracks: Tracks, path: Path, header: bool = True, by_track: bool = False) -> bytes:
    """What to write to `path`: Parquet if its name says so, else CSV, whose header is optional."""
    is_parquet = path.suffix.casefold() in (".parquet", ".pq")
    table, data = (
        _as_arrow(tracks.table if is_parquet else guarded_table(tracks.table), by_track),
        io.BytesIO(),
    )
    if is_parquet:
        facts = {
            "format_version": FORMAT_VERSION,
            "frame_count": tracks.length,
            "keypoint": tracks.keypoints,
            "camera": tracks.cameras,
        }
        pyarrow.parquet.write_table(
            table.replace_schema_metadata({_METADATA_KEY: json.dumps(facts)}), data
        )
        return data.getvalue()
    texts = (column for column in table.columns if column.type in (pa.string(), pa.large_string()))
    quoted = any(
        pc.any(pc.match_substring_regex(pc.unique(text), '[,"]')).as_py() for text in texts
    )
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quoted else "none"
    )
    data.write(header_text([list(map(unguarded, table.column_names))]).encode() * header)
    pyarrow.csv.write_csv(table, data, options)
    return data.getvalue()
