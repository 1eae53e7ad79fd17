"""DeepLabCut's h5 files: pandas tables, read without PyTables and without running pickled code."""

import io
import pickle
from typing import Any, NoReturn

import h5py
import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Tracks
from wingtrace.formats.deeplabcut import frames_from_images, tracks_from_levels

_LEVELS = ("scorer", "individuals", "bodyparts", "coords")
_Names = list[tuple[str, ...]]
_Contents = tuple[_Names, _Names, Floats]  # of the columns, of the rows, and the values


class _PlainData(pickle.Unpickler):
    """pandas pickles the column names. They are lists of text, so no class may be loaded."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise InputError(
            f"the column names hold an object ({module}.{name}), which is not safe to load.",
            "Use DeepLabCut's CSV of the same video.",
        )


def _unpickled(value: Any) -> Any:
    return _PlainData(io.BytesIO(bytes(value)), encoding="utf-8").load()


def table_group(file: h5py.File) -> h5py.Group | None:
    return next((group for group in file.values() if "pandas_type" in group.attrs), None)


def _texts(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def _index(group: h5py.Group, name: str) -> _Names:
    if name in group:
        return [(text,) for text in _texts(group[name][()])]
    levels = [
        np.array(_texts(group[f"{name}_level{level}"][()]))[group[f"{name}_label{level}"][()]]
        for level in range(int(group.attrs[f"{name}_nlevels"]))
    ]
    return list(zip(*(level.tolist() for level in levels), strict=True))


def _from_fixed(group: h5py.Group) -> _Contents:
    blocks = range(int(group.attrs["nblocks"]))
    names = [name for block in blocks for name in _index(group, f"block{block}_items")]
    values = np.hstack([group[f"block{block}_values"][()] for block in blocks])
    return names, _index(group, "axis1"), values


def _from_table(table: h5py.Dataset) -> _Contents:
    blocks = [field for field in table.dtype.names if field.startswith("values_block")]
    names = [name for block in blocks for name in _unpickled(table.attrs[f"{block}_kind"])]
    rows = table[()]
    index: _Names = [(text,) for text in _texts(rows["index"].tolist())]
    return names, index, np.hstack([rows[block] for block in blocks])


def read_contents(group: h5py.Group) -> tuple[dict[str, list[str]], _Names, Floats]:
    """Each header level's word for every column, each row's index, and the values."""
    try:
        names, index, values = (
            _from_table(group["table"]) if "table" in group else _from_fixed(group)
        )
        depth = len(names[0]) if isinstance(names[0], tuple) else 0
    except (KeyError, IndexError, TypeError, EOFError, pickle.UnpicklingError):
        depth = 0
    if depth not in (3, 4):
        raise InputError(
            "this pandas table does not have DeepLabCut's columns.",
            "Give a file of predictions or labels, or its CSV.",
        )
    if values.dtype.kind not in "fiu":
        raise InputError(
            "this pandas table holds pickled objects, not plain numbers.",
            "Use DeepLabCut's CSV of the same name.",
        )
    titles = [level for level in _LEVELS if depth == 4 or level != "individuals"]
    levels = {title: [str(name[level]) for name in names] for level, title in enumerate(titles)}
    return levels, index, values.astype(np.float64)


def read_deeplabcut_h5(group: h5py.Group) -> Tracks:
    levels, index, values = read_contents(group)
    frames = frames_from_images([row[-1] for row in index])
    if len(np.unique(frames)) < len(frames):
        raise InputError("a frame appears twice.", "Give the file of one video.")
    return tracks_from_levels(levels, frames, values)
