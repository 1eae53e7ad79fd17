"""pose.csv, and keypoints.csv beside it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from wingtrace.body.model import KEYPOINTS, POSTURE_COLUMNS
from wingtrace.core.errors import InputError, listing
from wingtrace.core.track_table import in_order
from wingtrace.core.tracks import Tracks
from wingtrace.formats.text import large
from wingtrace.formats.text.table import read_table
from wingtrace.formats.text.writing import header_text, numbers_text
from wingtrace.formats.tracks import tracks_bytes

_PLACE = ("frame", "track", "x", "y", "z", "qx", "qy", "qz", "qw")
_REST = ("phase", *POSTURE_COLUMNS, "wingspan_m", "span_px", "views", "quality", "poor_fit")
_OPTIONAL = ["z", "time", "wingspan_m"]


def round_pose(
    table: pd.DataFrame, keypoints: Tracks, fps: float | None
) -> tuple[pd.DataFrame, Tracks]:
    """The columns and digits that are stored."""
    timed = table.assign(time=table["frame"] / (fps or 1))[[*_PLACE, *["time"] * bool(fps), *_REST]]
    rounded = timed.round(dict.fromkeys(_PLACE, 6) | {"time": 7} | dict.fromkeys(_REST, 4))
    points = keypoints.timed(fps).table.round({"x": 6, "y": 6, "z": 6, "time": 7, "confidence": 3})
    return rounded, Tracks(in_order(points))


def empty_pose(in_space: bool) -> tuple[pd.DataFrame, Tracks]:
    grid = np.empty((0, len(KEYPOINTS), 2 + in_space))
    table = pd.DataFrame(columns=[*_PLACE, *_REST], dtype=np.float64)
    keypoints = Tracks.from_array(grid, KEYPOINTS, confidence=grid[..., 0])
    return table.astype({"frame": np.int64, "track": np.int64}), keypoints


class PoseWriter:
    """Takes one track after another."""

    def __init__(
        self, pose: BinaryIO, keypoints: BinaryIO, fps: float | None, in_space: bool
    ) -> None:
        self._pose, self._keypoints, self._fps = pose, keypoints, fps
        table, points = round_pose(*empty_pose(in_space), fps)
        pose.write(header_text([list(table)]).encode())
        keypoints.write(tracks_bytes(points, Path()))

    def add(self, table: pd.DataFrame, keypoints: Tracks) -> None:
        table, keypoints = round_pose(table, keypoints, self._fps)
        self._pose.write(numbers_text(table.to_numpy(np.float64), missing="").encode())
        self._keypoints.write(tracks_bytes(keypoints, Path(), header=False, by_track=True))


def _read_large(path: Path) -> pd.DataFrame | None:
    """None unless the file is large and faultless."""
    names = next(iter(large.first_rows(path, 1)), [])
    if not {*_PLACE, *_REST} <= set(names) or not (
        columns := large.plain_columns(path, 1, len(names))
    ):
        return None
    rows = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    rows = rows[[*_PLACE, *["time"] * ("time" in names), *_REST]]
    is_whole = not rows.drop(columns=_OPTIONAL, errors="ignore").isna().any(axis=None)
    return rows.astype({"frame": np.int64, "track": np.int64}) if is_whole else None


def read_pose(path: Path) -> pd.DataFrame:
    if path.is_file() and (quick := _read_large(path)) is not None:
        return quick
    table = read_table(path).without_blank_rows()
    header = [name.casefold() for name in table.header]
    wanted = [*_PLACE, *["time"] * ("time" in header), *_REST]
    if missing := [name for name in wanted if name not in header]:
        raise InputError(
            f"there is no column {listing(missing)}.", "Run `wingtrace pose` again.", path
        )
    rows = pd.DataFrame(table.numbers([header.index(name) for name in wanted]), columns=wanted)
    if (holes := rows.drop(columns=_OPTIONAL, errors="ignore").isna().any(axis=1)).any():
        raise table.error(
            "a value is missing.", "Fill it in, or delete the row.", int(holes.argmax())
        )
    return rows.astype({"frame": np.int64, "track": np.int64})
