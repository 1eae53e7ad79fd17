"""A table of a user's own features, with a row for each frame, or for each frame of each track."""

from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError, listing, refusing, warn
from wingtrace.core.files import require_file
from wingtrace.formats.text.table import Table, is_numeric, read_table

_NOT_FEATURES = ("", "frame", "track", "time")


def _holds_only_words(table: Table, column: int) -> bool:
    filled = [cell for cell in table.texts(column)[:1000].to_pylist() if cell]
    return bool(filled) and not any(map(is_numeric, filled))


def is_array(path: Path) -> bool:
    return path.suffix.casefold() == ".npy"


def read_feature_array(path: Path) -> Floats:
    """Map a .npy file of (frames, features) into memory, without loading it."""
    require_file(path)
    remedy = "Save an array of numbers with a row for each frame, by numpy.save."
    with refusing((ValueError, EOFError), "this is no whole array of numbers ({}).", remedy, path):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise InputError("this is not one array of numbers.", remedy, path)
    if not values.size or values.squeeze().ndim not in (1, 2):
        raise InputError(f"this array has the shape {values.shape}.", remedy, path)
    return values.reshape(len(values.squeeze()), -1)


def read_frame_features(path: Path) -> tuple[list[str], Ints, Ints, Floats]:
    """Return the features' names, each row's track and frame, and the (rows, names) values."""
    if is_array(path):
        count, width = (values := read_feature_array(path)).shape
        names = [f"column {number}" for number in range(width)]
        return names, np.full(count, EVERY_TRACK), np.arange(count), values
    table = read_table(path).without_blank_rows()
    header = [name.casefold() for name in table.header]
    if "frame" not in header:
        raise table.error(
            "this table has no column 'frame'.",
            "Give it a header: frame, then track if there are several animals, then the features.",
        )
    columns = [column for column, name in enumerate(header) if name not in _NOT_FEATURES]
    if worded := [column for column in columns if _holds_only_words(table, column)]:
        titles = listing(table.header[column] for column in worded)
        warn(f"{path}: {titles} holds no numbers, and is left out.")
        columns = [column for column in columns if column not in worded]
    names = [table.header[column] for column in columns]
    if not names or not len(table):
        raise InputError("this table has no features.", "Add a column of numbers for each.", path)
    if len(set(header) - {""}) < len(list(filter(None, header))):
        raise InputError("two columns have the same name.", "Give each its own.", path)
    frames = table.whole_numbers(header.index("frame"), "frame")
    tracks = np.full(len(frames), EVERY_TRACK)
    if "track" in header:
        tracks = table.whole_numbers(header.index("track"), "track")
    order = np.lexsort((frames, tracks))
    if (is_repeated := (np.diff(frames[order]) == 0) & (np.diff(tracks[order]) == 0)).any():
        row = int(order[is_repeated.argmax() + 1])
        remedy = "Give one row for each frame, or add a column 'track'."
        raise table.error(f"frame {frames[row]} is listed twice.", remedy, row)
    return names, tracks, frames, table.numbers(columns)
