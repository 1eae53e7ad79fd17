"""Our own tracks, as CSV or Parquet."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together
from wingtrace.core.limits import require_rows
from wingtrace.core.names import are_numbered, natural_key
from wingtrace.core.tracks import Tracks
from wingtrace.formats.text import large
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.writing import guarded_table, header_text, unguarded

_NAMES = ("keypoint", "camera", "individual")
_MEASURES = (
    "x",
    "y",
    "z",
    "time",
    "confidence",
    "views",
    "error_px",
    "sigma_x",
    "sigma_y",
    "sigma_z",
)
_ORDER = ("frame", "track", "keypoint", *_MEASURES, "camera", "individual")
_METADATA_KEY = b"wingtrace"
FORMAT_VERSION = 1

Blame = Callable[[str, str, int], InputError]  # cause, remedy, row


def is_tracks(table: Table) -> bool:
    return {"x", "y"} <= {name.casefold() for name in table.header}


def _categories(column: pd.Series, listed: list[str] | None) -> pd.Categorical:
    """In the order that the file lists, else by number, else as they first appear."""
    codes, values = pd.factorize(column)
    texts = values.astype("str").tolist()
    names = list(dict.fromkeys(filter(None, texts)))
    if are_numbered(names):
        names.sort(key=natural_key)
    places = {name: place for place, name in enumerate(dict.fromkeys([*(listed or []), *names]))}
    recoded = np.array([places[text] if text else -1 for text in texts] + [-1], np.int32)
    return pd.Categorical.from_codes(recoded[codes], pd.Index(list(places), dtype="str"))


def _ascends(table: pd.DataFrame, keys: list[str]) -> bool:
    """Then no row repeats another, which is far cheaper to see this way."""
    is_tied = np.ones(max(len(table) - 1, 0), bool)
    for name in keys:
        values = (table[name].cat.codes if name in _NAMES else table[name]).to_numpy()
        if (is_tied & (values[1:] < values[:-1])).any():
            return False
        is_tied &= values[1:] == values[:-1]
    return not is_tied.any()


def _checked(table: pd.DataFrame, blame: Blame, facts: dict[str, Any]) -> Tracks:
    def refuse(wrong: Any, cause: str, remedy: str) -> None:
        if wrong.any():
            raise blame(cause, remedy, int(np.argmax(wrong)))

    defaults = {"frame": np.arange(len(table)), "track": 0, "keypoint": "center"}
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    if "z" in table and len(table) and table["z"].isna().all() and table["x"].notna().any():
        table = table.drop(columns="z")
    if not pd.api.types.is_numeric_dtype(table["track"]):
        refuse(
            table["track"].isna() | (table["track"] == ""), "the track is missing.", "Fill it in."
        )
        names = _categories(table["track"], None)
        table = table.assign(track=names.codes, individual=names)
    for name in ("frame", "track"):
        values = table[name].to_numpy(dtype=np.float64, na_value=np.nan)
        wrong = ~((values == np.round(values)) & (values >= 0) & (values < 2**53))
        refuse(wrong, f"the {name} is not a whole number.", "Count from 0, in every row.")
        table[name] = values.astype(np.int64)
    for name in (name for name in _NAMES if name in table):
        table[name] = _categories(table[name], facts.get(name))
        if name != "individual":
            refuse(table[name].isna(), f"the {name} has no name.", "Fill it in.")
    keys = [name for name in ("frame", "track", "keypoint", "camera") if name in table]
    others = [name for name in keys if name != "frame"]
    if not any(_ascends(table, order) for order in (keys, [*others, "frame"])):
        refuse(
            table.duplicated(keys),
            f"an earlier row has the same {', '.join(keys)}.",
            "Keep one of them, or give each animal its own track.",
        )
    missing = table[[axis for axis in "xyz" if axis in table]].isna().to_numpy()
    unseen = missing.all(axis=1)
    refuse(missing.any(axis=1) & ~unseen, "a coordinate is missing.", "Fill in all, or none.")
    frames = max(facts.get("frame_count", 0), int(table["frame"].to_numpy().max(initial=-1)) + 1)
    return Tracks(
        _in_order(table[~unseen] if unseen.any() else table).reset_index(drop=True), frames
    )


def _plain_name(name: str) -> str:
    plain = name.strip().casefold().replace(" ", "_")
    return plain if plain in _ORDER else name


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    known = [name for name in _ORDER if name in table]
    return table[[*known, *(name for name in table if name not in known)]]


def read_tracks_csv(table: Table) -> Tracks:
    """Only x and y are required. Columns that we do not know are kept."""
    table = table.without_counters()
    names = [_plain_name(name) for name in table.header]
    table = table.without_blank_rows() if "frame" in names else table.as_frames()
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise table.error(f"two columns are called {repeated[0]}.", "Remove or rename one.")
    # Together, so that one column's numbers settle the decimal mark for all.
    numeric = [index for index, name in enumerate(names) if name in ("frame", *_MEASURES)]
    columns = dict(zip((names[index] for index in numeric), table.numbers(numeric).T, strict=True))
    for index, name in enumerate(names):
        if name and name not in columns:
            try:
                numbers = None if name in _NAMES else table.numbers([index])[:, 0]
            except InputError:
                numbers = None
            columns[name] = table.texts(index).to_pandas() if numbers is None else numbers
    return _checked(pd.DataFrame(columns), table.error, {})


def read_large_tracks_csv(path: Path) -> Tracks | None:
    """None unless the file is large, faultless, and has none but our own columns."""
    names = next(iter(large.first_rows(path, 1)), [])
    if not {"frame", "x", "y"} <= set(names) <= set(_ORDER) or len(set(names)) < len(names):
        return None
    worded = [index for index, name in enumerate(names) if name in _NAMES]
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
        table = stored.to_pandas().rename(columns=lambda name: _plain_name(str(name)))
        table = table.astype({name: np.float64 for name in _MEASURES if name in table})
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
        table.reset_index(drop=table.index.name not in _ORDER),
        lambda cause, remedy, row: InputError(cause, remedy, path, f"row {row + 1}"),
        facts,
    )


def _as_arrow(tracks: Tracks) -> pa.Table:
    table = tracks.table.sort_values(["frame", "track", "keypoint"], kind="stable")
    columns = {}
    for name in _in_order(table):
        column = pa.array(table[name], from_pandas=True)
        columns[name] = column.cast(pa.string()) if name in _NAMES else column
    if "views" in columns:
        columns["views"] = pc.cast(columns["views"], pa.int64(), safe=False)
    return pa.table(columns).combine_chunks()  # an empty chunk makes Arrow's CSV writer emit zeros


def tracks_bytes(tracks: Tracks, path: Path, header: bool = True) -> bytes:
    """What to write to `path`: Parquet if its name says so, else CSV, whose header is optional."""
    is_parquet = path.suffix.casefold() in (".parquet", ".pq")
    table, data = (
        _as_arrow(tracks if is_parquet else Tracks(guarded_table(tracks.table))),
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


def write_tracks(path: str | Path, tracks: Tracks) -> None:
    """Write tracks as CSV, or as Parquet if the name ends in .parquet."""
    write_together({Path(path): tracks_bytes(tracks, Path(path))})
