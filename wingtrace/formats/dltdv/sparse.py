"""DLTdv's and Argus's sparse tables: one `row, column, value` line for each number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError
from wingtrace.core.limits import MOST_COLUMNS
from wingtrace.core.tracks import Label, Tracks
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.writing import numbers_text

ARGUS_TITLE = ("row", "column", "entry")
Sparse = Any  # a scipy sparse array


def is_sparse(table: Table) -> bool:
    names = tuple(name.casefold() for name in table.header)
    if table.width != 3 or any(name == "x" or name.endswith(("_x", "res")) for name in names):
        return False
    indices = table.without_blank_rows().numbers([0, 1])
    return bool(len(indices) and ((indices >= 0) & (indices == np.round(indices))).all())


def read_sparse(table: Table) -> Sparse:
    """The line of sizes, which people delete, is known by not fitting the order of the rest."""
    table = table.without_blank_rows()
    rows, columns = table.whole_numbers(0, "row"), table.whole_numbers(1, "column")
    values, entries = table.numbers([2])[:, 0], len(table) - 1
    shape = (int(rows.max()), int(columns.max()))
    if shape[1] > MOST_COLUMNS:
        cause = f"this is column {shape[1]:,}, and at most {MOST_COLUMNS:,} can be read."
        raise table.error(cause, "Correct the number.", int(columns.argmax()))
    encloses = (rows[0], columns[0]) == shape and values[0] % 1 == 0
    first = int(encloses and (values[0] == entries or columns[0] > columns[1:].min(initial=2**62)))
    if first and values[0] > entries:
        raise table.error(
            f"this line announces {values[0]:.0f} entries, but {entries} follow.",
            "The file may be cut short. If you removed entries, delete this line too.",
            0,
        )
    rows, columns, values = rows[first:] - 1, columns[first:] - 1, values[first:]
    if (wrong := (rows < 0) | (columns < 0)).any():
        raise table.error(
            "a row or column is 0.", "Count them from 1.", first + int(wrong.argmax())
        )
    order = np.lexsort((rows, columns))
    if len(again := order[1:][(np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)]):
        raise table.error("this entry appears twice.", "Keep one.", first + int(again.min()))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)


def tracks_from_sparse(matrix: Sparse, labels: Sequence[Label], dimensions: int) -> Tracks:
    """Without building the full table. Zero is missing, but for a 3D point on an axis plane."""
    entries = matrix.tocoo()
    present = np.nan_to_num(entries.data) != 0
    series, axis = np.divmod(entries.col[present].astype(np.int64), dimensions)
    count = max(len(labels), 1)
    keys, where = np.unique(
        entries.row[present].astype(np.int64) * count + series, return_inverse=True
    )
    positions = np.full((len(keys), dimensions), np.nan if dimensions == 2 else 0.0)
    positions[where, axis] = entries.data[present]
    if len(halves := keys[np.isnan(positions).any(axis=1)]):
        row, first = divmod(int(halves[0]), count)
        raise InputError(
            f"row {row + 1} has only one of columns {2 * first + 1} and {2 * first + 2}.",
            "Give both x and y of a click, or neither.",
        )
    return Tracks.from_entries(labels, keys % count, keys // count, positions, matrix.shape[0])


def sparse_text(
    title: str, shape: tuple[int, int], frames: Ints, series: Ints, values: Floats
) -> str:
    """`values` is (entries, coordinates), and `shape` counts frames and series."""
    width = values.shape[1]
    columns = (series[:, None] * width + np.arange(width)).ravel()
    lines = np.column_stack([np.repeat(frames, width) + 1, columns + 1, values.ravel()])
    lines = lines[np.nan_to_num(lines[:, 2]) != 0]
    sizes = f"{shape[0]}\t{shape[1] * width}\t{len(lines)}"
    return f"{title}\n{sizes}\n" + numbers_text(lines[np.lexsort(lines.T[:2])], delimiter="\t")
