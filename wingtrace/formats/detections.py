"""One row for each animal in each frame, under the column names that other trackers use."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.core.errors import warn
from wingtrace.core.names import natural_key
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.formats.text.table import Table

# In order of preference: TrackMate has both a spot's id and its track's.
_NAMES = {
    "frame": ("frame", "frame_number", "frame_index", "frame_idx"),
    "x": ("x", "position_x", "col", "col_index", "column", "centroid_x", "centroid_1"),
    "y": ("y", "position_y", "row", "row_index", "centroid_y", "centroid_0"),
    "track": ("track", "track_id", "particle", "trajectory", "identity", "individual", "id"),
    "camera": ("camera", "camera_id", "cam", "cid"),
    "confidence": ("confidence", "likelihood"),
    "z": ("z",),
    "keypoint": ("keypoint", "bodypart", "node"),
}
_IN_PIXELS = re.compile(r"[ _]*[ _(\[](px|pixels?)[)\]]?$")


def _counts_frames(table: Table, column: int) -> bool:
    """btrack and napari call the frame `t`, but others mean seconds or milliseconds by it."""
    values = pd.to_numeric(table.texts(column).to_pandas(), errors="coerce").dropna()
    return bool((values % 1 == 0).all() and 1 in np.diff(np.unique(values)))


def _find_columns(table: Table) -> dict[str, int]:
    names = (_IN_PIXELS.sub("", name.casefold()) for name in table.header)
    header = ["_".join(name.replace("-", " ").split()) for name in names]
    found = {
        ours: next((header.index(name) for name in theirs if name in header), None)
        for ours, theirs in _NAMES.items()
    }
    if found["frame"] is None and "t" in header and _counts_frames(table, header.index("t")):
        found["frame"] = header.index("t")
    return {name: index for name, index in found.items() if index is not None}


def is_detections(table: Table) -> bool:
    columns = _find_columns(table)
    return {"frame", "x", "y"} <= set(columns) and "keypoint" not in columns


def _parse_track_numbers(table: Table, column: int) -> pd.Series:
    """Number the tracks, with NaN for rows that their tracker left out of every track."""
    texts = table.texts(column).to_pandas()
    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    is_missing = texts.str.casefold().isin(["", "nan", "na", "none", "null"]) | (numbers < 0)
    if ((numbers % 1 == 0) | is_missing).all():
        return numbers.mask(is_missing)
    names = sorted(set(texts[~is_missing]), key=natural_key)
    return texts.map({name: number for number, name in enumerate(names)})


def _is_linked(rows: pd.DataFrame, path: Path) -> bool:
    if "track" not in rows:
        return False
    keys = [name for name in ("track", "camera") if name in rows]
    if not rows.duplicated(keys).any():
        return False  # these number the detections
    if rows["track"].isna().mean() > 0.5 or rows.dropna().duplicated([*keys, "frame"]).any():
        warn(f"{path}: its ids are missing or repeat within a frame, so its rows are linked anew.")
        return False
    if lost := rows["track"].isna().sum():
        warn(f"{path}: {lost} rows belong to no track, and are left out.")
    return True


def read_detections(table: Table) -> tuple[Tracks, bool]:
    """Return the points, and whether they are linked; if not, each row is its own track."""
    table, columns = table.without_blank_rows(), _find_columns(table)
    measures = [name for name in ("x", "y", "z", "confidence") if name in columns]
    rows = pd.DataFrame(table.numbers([columns[name] for name in measures]), columns=measures)
    rows["frame"] = table.whole_numbers(columns["frame"], "frame")
    if (halves := rows["x"].isna() != rows["y"].isna()).any():
        raise table.error("a coordinate is missing.", "Fill in both, or none.", halves.argmax())
    if "z" in rows and rows["z"].nunique() <= 1:  # TrackMate writes zeros
        rows = rows.drop(columns="z")
    if "camera" in columns:
        names = table.texts(columns["camera"]).to_pandas()
        if (names == "").any():
            raise table.error("the camera has no name.", "Fill it in.", (names == "").argmax())
        names = names.groupby(names.str.normalize("NFKC").str.casefold()).transform("first")
        names = "cam" + names if names.str.isdecimal().all() and "0" not in set(names) else names
        rows["camera"] = pd.Categorical(names, sorted(set(names), key=natural_key))
    if "track" in columns:
        rows["track"] = _parse_track_numbers(table, columns["track"])
    rows = rows.dropna(subset="x")
    is_linked = _is_linked(rows.drop(columns="confidence", errors="ignore"), table.path)
    rows = rows.dropna(subset="track") if is_linked else rows.assign(track=np.arange(len(rows)))
    rows = rows.astype({"track": np.int64}).assign(keypoint=pd.Categorical(["center"] * len(rows)))
    return wrap_table(rows.reset_index(drop=True)), is_linked
