"""pose.csv, and keypoints.csv beside it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from wingtrace.body.model import KEYPOINTS, POSTURE_COLUMNS
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Label, Tracks
from wingtrace.formats.text import large
from wingtrace.formats.text.table import read_table
from wingtrace.formats.text.writing import header_text, numbers_text
from wingtrace.formats.tracks import tracks_bytes

_PLACE = ("frame", "track", "x", "y", "z", "qx", "qy", "qz", "qw")
_REST = ("phase", *POSTURE_COLUMNS, "wingspan_m", "span_px", "views", "quality", "poor_fit")


class PoseWriter:
    """Takes one track after another."""

    def __init__(
        self, pose: BinaryIO, keypoints: BinaryIO, fps: float | None, in_space: bool
    ) -> None:
        self._pose, self._keypoints, self._fps = pose, keypoints, fps
        self._columns = [*_PLACE, *["time"] * bool(fps), *_REST]
        pose.write(header_text([self._columns]).encode())
        grid = np.empty((0, len(KEYPOINTS), 2 + in_space))
        self._add_keypoints(
            Tracks.from_grid(list(map(Label, KEYPOINTS)), grid, None, {"confidence": grid[..., 0]}),
            True,
        )

    def _add_keypoints(self, keypoints: Tracks, header: bool = False) -> None:
        rounded = keypoints.timed(self._fps).table.round(
            {"x": 6, "y": 6, "z": 6, "time": 7, "confidence": 3}
        )
        self._keypoints.write(tracks_bytes(Tracks(rounded), Path("keypoints.csv"), header))

    def add(self, table: pd.DataFrame, keypoints: Tracks) -> None:
        timed = table.assign(time=table["frame"] / (self._fps or 1))[self._columns]
        rounded = timed.round(dict.fromkeys(_PLACE, 6) | {"time": 7} | dict.fromkeys(_REST, 4))
        self._pose.write(numbers_text(rounded.to_numpy(np.float64), missing="").encode())
        self._add_keypoints(keypoints)


def _read_large(path: Path) -> pd.DataFrame | None:
    """None unless the file is large and faultless."""
    names = next(iter(large.first_rows(path, 1)), [])
    if not {*_PLACE, *_REST} <= set(names) or not (
        columns := large.plain_columns(path, 1, len(names))
    ):
        return None
    rows = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)[[*_PLACE, *_REST]]
    is_whole = not rows.drop(columns=["z", "wingspan_m"]).isna().any(axis=None)
    return rows.astype({"frame": np.int64, "track": np.int64}) if is_whole else None


def read_pose(path: Path) -> pd.DataFrame:
    if path.is_file() and (quick := _read_large(path)) is not None:
        return quick
    table = read_table(path).without_blank_rows()
    header, wanted = [name.casefold() for name in table.header], [*_PLACE, *_REST]
    if missing := [name for name in wanted if name not in header]:
        raise InputError(
            f"there is no column {listing(missing)}.", "Run `wingtrace pose` again.", path
        )
    rows = pd.DataFrame(table.numbers([header.index(name) for name in wanted]), columns=wanted)
    if (holes := rows.drop(columns=["z", "wingspan_m"]).isna().any(axis=1)).any():
        raise table.error(
            "a value is missing.", "Fill it in, or delete the row.", int(holes.argmax())
        )
    return rows.astype({"frame": np.int64, "track": np.int64})
