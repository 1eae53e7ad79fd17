"""The columns of a view that tell how its camera moved. Tables and older folders lack them."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from wingtrace.core.arrays import Floats
from wingtrace.core.shifts import Shifts
from wingtrace.formats import results

SHIFT_COLUMNS = ["shift_x", "shift_y"]


def shifts_in(view: pd.DataFrame) -> Floats:
    """(rows, 2) from where the calibrated camera would have seen each row to its x and y."""
    shifts: Floats = view.reindex(columns=SHIFT_COLUMNS).to_numpy(np.float64)
    return np.nan_to_num(shifts)


def calibrated_pixels(view: pd.DataFrame) -> Floats:
    """(rows, 2) where the camera would have seen each row, had it stood still."""
    pixels: Floats = view[["x", "y"]].to_numpy(np.float64) - shifts_in(view)
    return pixels


def _read_camera(folder: Path, source: results.Source) -> Shifts:
    # Tracks can be drawn without the views, and from views without these columns.
    with suppress(OSError, pa.ArrowException):
        path = results.view_path(folder, source.name)
        view = pd.read_parquet(path, columns=["frame", "x", "y", *SHIFT_COLUMNS])
        frames = source.timing.nearest_common(view["frame"].to_numpy())
        return Shifts.fit(frames, calibrated_pixels(view), shifts_in(view))
    return Shifts()


def read_shifts(folder: Path | None, cameras: int) -> list[Shifts]:
    """Each camera's, by common frame, for showing the 3D tracks of a folder of `track`.

    Without a folder there are none, nor for 2D tracks, which are in the frames' pixels already.
    """
    recording = results.read_recording(folder) if folder else None
    if not (folder and recording and recording.in_space):
        return [Shifts()] * cameras
    return [_read_camera(folder, source) for source in recording.sources]
