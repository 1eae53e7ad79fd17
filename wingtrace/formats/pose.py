"""pose.csv, and keypoints.csv beside it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from wingtrace.body.model import KEYPOINTS, POSTURE_COLUMNS
from wingtrace.core.errors import blaming, listing
from wingtrace.core.track_table import UNIT, get_unit, order_columns, with_unit
from wingtrace.core.tracks import Tracks, state_unit, wrap_table
from wingtrace.core.units import find_unit, parse_unit
from wingtrace.formats.text import large
from wingtrace.formats.text.files import format_csv, format_numbers
from wingtrace.formats.text.table import read_table
from wingtrace.formats.tracks import encode_tracks

_PLACE = ("frame", "track", "x", "y", "z", "qx", "qy", "qz", "qw")
_REST = ("phase", *POSTURE_COLUMNS, "wingspan_m", "span_px", "views", "quality", "poor_fit")
_OPTIONAL = ["z", "time", "wingspan_m"]
_WHOLE = {"frame": np.int64, "track": np.int64}


def round_pose(
    table: pd.DataFrame, keypoints: Tracks, fps: float | None
) -> tuple[pd.DataFrame, Tracks]:
    """Keep the columns and the digits that are stored."""
    timed = table.assign(time=table["frame"] / (fps or 1))[_stored_columns(bool(fps))]
    rounded = timed.round(dict.fromkeys(_PLACE, 6) | {"time": 7} | dict.fromkeys(_REST, 4))
    points = keypoints.timed(fps).table.round({"x": 6, "y": 6, "z": 6, "time": 7, "confidence": 3})
    return with_unit(rounded, get_unit(keypoints.table)), wrap_table(order_columns(points))


def empty_pose(in_space: bool) -> tuple[pd.DataFrame, Tracks]:
    grid = np.empty((0, len(KEYPOINTS), 2 + in_space))
    table = pd.DataFrame(columns=[*_PLACE, *_REST], dtype=np.float64)
    keypoints = Tracks.from_array(grid, KEYPOINTS, confidence=grid[..., 0])
    return table.astype(_WHOLE), keypoints


class PoseWriter:
    """Writes pose.csv and keypoints.csv, one track after another."""

    def __init__(
        self,
        pose: BinaryIO,
        keypoints: BinaryIO,
        fps: float | None,
        in_space: bool,
        unit: str | None = None,
    ) -> None:
        self._pose, self._keypoints, self._fps = pose, keypoints, fps
        table, points = round_pose(*empty_pose(in_space), fps)
        pose.write(format_csv([list(with_unit(table, unit))]).encode())
        keypoints.write(encode_tracks(state_unit(points, unit), Path()))

    def add(self, table: pd.DataFrame, keypoints: Tracks) -> None:
        table, keypoints = round_pose(table, keypoints, self._fps)
        text = format_numbers(with_unit(table, None).to_numpy(np.float64), missing="")
        if unit := get_unit(table):
            text = text.replace("\n", f",{unit}\n")
        self._pose.write(text.encode())
        self._keypoints.write(encode_tracks(keypoints, Path(), header=False, by_track=True))


def _stored_columns(has_time: bool) -> list[str]:
    return [*_PLACE, *["time"] * has_time, *_REST]


def _find_incomplete(rows: pd.DataFrame) -> pd.Series:
    return rows.drop(columns=_OPTIONAL, errors="ignore").isna().any(axis=1)


def _read_large(path: Path) -> pd.DataFrame | None:
    """Read a large, faultless file quickly; None for any other."""
    names = next(iter(large.read_first_rows(path, 1)), [])
    wanted = _stored_columns("time" in names)
    if not set(wanted) <= set(names):
        return None
    texts = [names.index(UNIT)] if UNIT in names else []
    if not (columns := large.read_columns(path, 1, len(names), texts)):
        return None
    stored = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    if _find_incomplete(rows := stored[wanted]).any():
        return None
    with blaming(path):
        return with_unit(rows.astype(_WHOLE), get_unit(stored))


def read_pose_unit(path: Path) -> str | None:
    """The unit that the file states, from its first row alone."""
    columns = zip(*large.read_first_rows(path, 2), strict=False)
    return next((find_unit(cells[-1]) for cells in columns if cells[0] == UNIT), None)


def read_pose(path: Path) -> pd.DataFrame:
    if path.is_file() and (quick := _read_large(path)) is not None:
        return quick
    table = read_table(path).without_blank_rows()
    header = [name.casefold() for name in table.header]
    wanted = _stored_columns("time" in header)
    if missing := [name for name in wanted if name not in header]:
        raise table.error(f"there is no column {listing(missing)}.", "Run `wingtrace pose` again.")
    rows = pd.DataFrame(table.numbers([header.index(name) for name in wanted]), columns=wanted)
    if (holes := _find_incomplete(rows)).any():
        raise table.error("a value is missing.", "Fill it in, or delete the row.", holes.argmax())
    words = table.texts(header.index(UNIT))[:1].to_pylist() if UNIT in header else []
    with blaming(path):
        return with_unit(rows.astype(_WHOLE), parse_unit(words[0], UNIT) if words else None)
