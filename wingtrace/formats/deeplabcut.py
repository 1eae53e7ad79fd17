"""DeepLabCut's tables of one animal or several, as CSV or h5.

The h5 files are pandas tables, which are read without PyTables and without running pickled code.
"""

import io
import pickle
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import h5py
import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Label, Tracks
from wingtrace.formats.text import large
from wingtrace.formats.text.files import format_csv, format_numbers
from wingtrace.formats.text.table import Table

_COORDINATES = ("x", "y", "z", "likelihood")
_LEVELS = ("scorer", "individuals", "bodyparts", "coords")

_Names = list[tuple[str, ...]]
_Contents = tuple[_Names, _Names, Floats]  # of the columns, of the rows, and the values


def is_deeplabcut(table: Table) -> bool:
    titles = ("bodyparts", "coords")
    return any(row[0].casefold() in titles or "coords" in row[1:] for row in table.heading)


def _parse_frame_numbers(names: Sequence[str]) -> Ints:
    """Take frame numbers from the ends of the rows' names, such as 42 or img0042.png."""
    found = [re.search(r"([0-9]+)(\.[A-Za-z]+)?$", name) for name in names]
    if not all(found):
        raise InputError(
            f"the row '{names[found.index(None)]}' has no frame number.",
            "The first column must hold frame numbers, or image names that end in them.",
        )
    return np.array([int(match[1]) for match in found if match], dtype=np.int64)


def find_part_columns(levels: Mapping[str, Sequence[str]]) -> dict[tuple[str, str], dict[str, int]]:
    """Find each coordinate's column, for each animal and body part. A lone animal is ''."""
    if not (levels.get("bodyparts") and levels.get("coords")):
        raise InputError(
            "a DeepLabCut table needs the header rows 'bodyparts' and 'coords'.",
            "Use the file as DeepLabCut wrote it.",
        )
    animals = levels.get("individuals") or [""] * len(levels["coords"])
    found: dict[tuple[str, str], dict[str, int]] = {}
    named = zip(animals, levels["bodyparts"], levels["coords"], strict=True)
    for column, (animal, part, coordinate) in enumerate(named):
        if found.setdefault((animal, part), {}).setdefault(coordinate.casefold(), column) != column:
            raise InputError(
                f"{part} has two columns of {coordinate}.", "Give every body part its own name."
            )
    axes = "xyz" if any("z" in columns for columns in found.values()) else "xy"
    for (_, part), columns in found.items():
        if not set(axes) <= set(columns):
            raise InputError(
                f"'{part}' lacks a coordinate.", f"Each body part needs {', '.join(axes)}."
            )
    return found


def _build_tracks(levels: Mapping[str, Sequence[str]], frames: Ints, values: Floats) -> Tracks:
    """`levels` names each column of the (frames, columns) values in three or four ways."""
    found = find_part_columns(levels)
    axes = "xyz" if any("z" in columns for columns in found.values()) else "xy"
    animals = dict.fromkeys(animal for animal, _ in found)
    numbers = {name: number for number, name in enumerate(animals)}
    labels = [Label(part, numbers[animal], individual=animal or None) for animal, part in found]
    padded = np.column_stack([values, np.full(len(values), np.nan)])
    positions = padded[:, [[columns[axis] for axis in axes] for columns in found.values()]]
    rated = [columns.get("likelihood", -1) for columns in found.values()]
    extras = {"confidence": padded[:, rated]} if max(rated) >= 0 else None
    return Tracks.from_grid(labels, positions, frames, extras)


def read_heading(
    table: Table, known: Sequence[str] = _COORDINATES
) -> tuple[int, list[int], dict[str, list[str]]]:
    """Return the width of the index, the columns of `known` coordinates, and their levels."""
    rows = {row[0].casefold(): [*row, *[""] * table.width][: table.width] for row in table.heading}
    coordinates = rows.get("coords", [""])
    first = next((index for index, name in enumerate(coordinates) if index and name), 1)
    columns = [i for i, name in enumerate(coordinates) if name.casefold() in known]
    return first, columns, {name: [row[column] for column in columns] for name, row in rows.items()}


def read_deeplabcut_csv(table: Table) -> Tracks:
    table = table.without_blank_rows()
    first, columns, levels = read_heading(table)
    images = table.words(first - 1)
    if images and re.search(r"[0-9]\.[A-Za-z]+$", images[0]):
        frames = _parse_frame_numbers(images)
    else:
        frames = table.whole_numbers(first - 1, "frame")
    table.require_distinct_frames(frames)
    return _build_tracks(levels, frames, table.numbers(columns))


def read_large_deeplabcut_csv(path: Path) -> Tracks | None:
    """Read a large file that is just as DeepLabCut writes predictions; None for any other."""
    top = [row for row in large.read_first_rows(path, 4) if row and row[0] in _LEVELS]
    levels = {row[0]: row[1:] for row in top}
    if not top or top[-1][0] != "coords" or not set(levels["coords"]) <= set(_COORDINATES):
        return None
    if len({len(row) for row in top}) > 1 or any(c != c.strip() for row in top for c in row):
        return None
    if not (columns := large.read_columns(path, len(top), len(top[0]))):
        return None
    frames, values = np.asarray(columns[0]), np.column_stack(columns[1:])
    del columns
    if not np.array_equal(frames, np.arange(len(frames))):
        return None
    return _build_tracks(levels, frames.astype(np.int64), values)


def format_deeplabcut(tracks: Tracks) -> str:
    """Write one camera's pixels, or 3D points, as CSV. An unknown likelihood becomes 1."""
    labels, series = tracks.series()
    coordinates = [*tracks.axes, "likelihood"]
    confidence = tracks.table.get("confidence", np.ones(len(tracks)))
    grid = tracks.spread(series, len(labels), np.column_stack([tracks.positions, confidence]))
    levels = {
        "scorer": ["wingtrace"] * len(labels),
        "individuals": [label.individual or f"track{label.track}" for label in labels],
        "bodyparts": [label.keypoint for label in labels],
    }
    if not tracks.individuals and len(set(levels["individuals"])) <= 1:
        del levels["individuals"]
    header = [[level, *np.repeat(names, len(coordinates))] for level, names in levels.items()]
    header.append(["coords", *coordinates * len(labels)])
    values = np.column_stack([np.arange(len(grid)), grid.reshape(len(grid), len(header[0]) - 1)])
    return format_csv(header) + format_numbers(values.astype(np.float64), missing="")


class _PlainData(pickle.Unpickler):
    """pandas pickles the column names. They are lists of text, so no class may be loaded."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise InputError(
            f"the column names hold an object ({module}.{name}), which is not safe to load.",
            "Use DeepLabCut's CSV of the same video.",
        )


def _unpickle(value: Any) -> Any:
    return _PlainData(io.BytesIO(bytes(value)), encoding="utf-8").load()


def find_pandas_table(file: h5py.File) -> h5py.Group | None:
    return next((group for group in file.values() if "pandas_type" in group.attrs), None)


def _decode(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def _read_index(group: h5py.Group, name: str) -> _Names:
    if name in group:
        return [(text,) for text in _decode(group[name][()])]
    levels = [
        np.array(_decode(group[f"{name}_level{level}"][()]))[group[f"{name}_label{level}"][()]]
        for level in range(int(group.attrs[f"{name}_nlevels"]))
    ]
    return list(zip(*(level.tolist() for level in levels), strict=True))


def _read_fixed(group: h5py.Group) -> _Contents:
    blocks = range(int(group.attrs["nblocks"]))
    names = [name for block in blocks for name in _read_index(group, f"block{block}_items")]
    values = np.hstack([group[f"block{block}_values"][()] for block in blocks])
    return names, _read_index(group, "axis1"), values


def _read_table(table: h5py.Dataset) -> _Contents:
    blocks = [field for field in table.dtype.names if field.startswith("values_block")]
    names = [name for block in blocks for name in _unpickle(table.attrs[f"{block}_kind"])]
    rows = table[()]
    index: _Names = [(text,) for text in _decode(rows["index"].tolist())]
    return names, index, np.hstack([rows[block] for block in blocks])


def read_contents(group: h5py.Group) -> tuple[dict[str, list[str]], _Names, Floats]:
    """Return each header level's name for every column, each row's index, and the values."""
    try:
        names, index, values = (
            _read_table(group["table"]) if "table" in group else _read_fixed(group)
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
    frames = _parse_frame_numbers([row[-1] for row in index])
    if len(np.unique(frames)) < len(frames):
        raise InputError("a frame appears twice.", "Give the file of one video.")
    return _build_tracks(levels, frames, values)
