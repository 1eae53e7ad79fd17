"""Where a cropped video lay in the camera's full image, which may change with every frame."""

from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.tracks import Tracks
from wingtrace.formats.containers import Container, detect_container, read_matlab
from wingtrace.formats.text.table import read_table

_LAYOUT = "Give x and y of the crop's top left corner: one row, or a row for each frame."


def _read_corners(path: Path) -> tuple[Ints, Floats]:
    if detect_container(path) is Container.MATLAB:
        arrays = [value for value in read_matlab(path).values() if isinstance(value, np.ndarray)]
        pairs = [a for a in arrays if a.shape[-1:] == (2,) and a.dtype.kind in "fiu"]
        if len(pairs) != 1:
            raise InputError(f"this file has {len(pairs)} arrays of two columns, not one.", _LAYOUT)
        corners = pairs[0].reshape(-1, 2).astype(np.float64) - 1  # MATLAB counts from 1
        return np.arange(len(corners)), corners
    table = read_table(path).without_counters()
    names = [name.casefold() for name in table.header]
    if {"frame", "x", "y"} <= set(names):
        table = table.without_blank_rows()
        frames = table.whole_numbers(names.index("frame"), "frame")
        return frames, table.numbers([names.index("x"), names.index("y")])
    if table.width != 2 or "frame" in names:
        raise InputError("the columns are neither x, y nor frame, x, y.", _LAYOUT)
    table = table.as_frames()
    return np.arange(len(table)), table.numbers([1, 0] if names == ["y", "x"] else None)


def undo_crop(tracks: Tracks, path: Path) -> Tracks:
    """Move one camera's pixels from the crop that `path` describes into the full image."""
    with blaming(path):
        frames, corners = _read_corners(path)
        by_frame = np.full((max(tracks.length, int(frames.max(initial=0)) + 1), 2), np.nan)
        by_frame[frames if len(corners) != 1 else slice(None)] = corners
        if len(unknown := tracks.frames[~is_seen(by_frame[tracks.frames])]):
            raise InputError(
                f"there is no crop for frame {unknown.min()}; the file has {len(corners)} rows and "
                f"the points have {tracks.length} frames.",
                "Give the crop file of this very video.",
            )
    return tracks.moved_to(tracks.positions + by_frame[tracks.frames])
