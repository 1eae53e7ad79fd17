"""Finding the columns of a table of labels, however their names were typed."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.formats.text.table import Table

BEHAVIOR = ("behavior", "behaviors", "behavior_name", "label", "labels", "class", "annotation")
TRACK = ("track", "track_id")
RECORDING = ("observation", "observation_id", "recording", "video", "file")
TOTAL = ("total", "sum")  # what a spreadsheet calls its last row


def plain(name: str) -> str:
    """'Start (s)' is start_s, and 'Behaviour' is behavior."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold().replace("behaviour", "behavior")))


def find(table: Table, names: Sequence[str]) -> int | None:
    """The column with the first of `names` that there is."""
    header = [plain(name) for name in table.header]
    name = next((name for name in names if name in header), None)
    if name is not None and header.count(name) > 1:
        raise table.error(f"two columns are called '{name}'.", "Rename or delete one.")
    return None if name is None else header.index(name)


def words(table: Table, column: int | None) -> list[str]:
    """Empty ones if there is no such column."""
    return [""] * len(table) if column is None else list(table.texts(column).to_pylist())


def numbers(table: Table, column: int) -> Floats:
    return table.numbers([column])[:, 0]


def places(table: Table) -> list[str]:
    return [f"line {line}" for line in table.lines]


def rows_with(table: Table, column: int | None, word: str) -> Table:
    rows = np.flatnonzero([cell == word for cell in words(table, column)])
    cells = (rows[:, None] * table.width + np.arange(table.width)).ravel()
    return replace(table, cells=table.cells.take(cells), lines=table.lines[rows])


def tracks(table: Table) -> Ints:
    if (column := find(table, TRACK)) is None:
        return np.full(len(table), EVERY_TRACK)
    values = np.nan_to_num(numbers(table, column), nan=EVERY_TRACK)
    if (wrong := (values % 1 != 0) | (values < EVERY_TRACK) | (values >= 2**40)).any():
        row = int(wrong.argmax())
        remedy = "Give a whole number, 0 or more, or leave it empty for every track."
        raise table.error(f"the track is {values[row]:g}.", remedy, row)
    return values.astype(np.int64)
