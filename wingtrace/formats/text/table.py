"""A text table, as Excel, Windows, MATLAB, R or a person saved it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.text import cells as splitting
from wingtrace.formats.text.cells import MISSING, CellError, parse_numbers
from wingtrace.formats.text.decoding import read_text
from wingtrace.formats.text.writing import unguarded, unguarded_cells

_LOOK_AHEAD = 60  # lines in which titles and headers are sought
_INDEX_NAMES = ("", "unnamed: 0")


@dataclass(frozen=True, eq=False)
class Table:
    """`heading` holds the rows of words above the data; `cells` is the data, row after row."""

    path: Path
    heading: list[list[str]]
    cells: pa.Array
    width: int
    lines: Ints  # each data row's line in the file, from 1
    semicolons: bool

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def header(self) -> list[str]:
        """The columns' names; empty if the file has none."""
        last = self.heading[-1] if self.heading else []
        is_title = sum(map(bool, last)) < max(self.width - 1, min(self.width, 2))
        return [] if is_title else [*last, *[""] * self.width][: self.width]

    @property
    def blank_rows(self) -> Mask:
        empty: Mask = np.asarray(pc.equal(self.cells, "")).reshape(-1, self.width)
        blank: Mask = np.all(empty, axis=1)
        return blank

    def error(self, cause: str, remedy: str, row: int | None = None) -> InputError:
        return InputError(
            cause, remedy, self.path, "" if row is None else f"line {self.lines[row]}"
        )

    def _picked(self, rows: Ints, columns: Sequence[int]) -> pa.Array:
        return self.cells.take((rows[:, None] * self.width + np.array(columns, np.int64)).ravel())

    def texts(self, column: int) -> pa.Array:
        return self._picked(np.arange(len(self)), [column])

    def numbers(self, columns: Sequence[int] | None = None) -> Floats:
        """(rows, columns), NaN where a value is missing."""
        cells = self.cells if columns is None else self._picked(np.arange(len(self)), columns)
        columns = range(self.width) if columns is None else columns
        try:
            return parse_numbers(cells, self.semicolons).reshape(len(self), len(columns))
        except CellError as error:
            row, column = divmod(error.index, len(columns))
            place = f"line {self.lines[row]}, column {columns[column] + 1}"
            raise InputError(error.cause, error.remedy, self.path, place) from None

    def whole_numbers(self, column: int, what: str) -> Ints:
        values = self.numbers([column])[:, 0]
        if (wrong := ~((values == np.round(values)) & (values >= 0) & (values < 2**40))).any():
            row = int(wrong.argmax())
            cause = f"the {what} is '{self.texts(column)[row].as_py()}'."
            raise self.error(cause, "Give a whole number, 0 or more, in every row.", row)
        return values.astype(np.int64)

    def without_blank_rows(self) -> "Table":
        rows = np.flatnonzero(~self.blank_rows)
        if len(rows) == len(self):
            return self
        return replace(self, cells=self._picked(rows, range(self.width)), lines=self.lines[rows])

    def as_frames(self) -> "Table":
        """For a table whose rows count the frames, where one row too many shifts all the rest.

        A row of empty cells is a frame without data, unless the file writes NaN for those.
        """
        blank = self.blank_rows
        if not blank.any():
            return self
        if not self._spells_missing():
            inside = blank & (np.cumsum(~blank) < np.sum(~blank))
            if (
                inside.any()
                and pc.sum(pc.equal(self.cells, "")).as_py() == blank.sum() * self.width
            ):
                warn(
                    f"{self.path}: the empty line {self.lines[inside.argmax()]} counts as a frame."
                )
            return self
        if (inside := blank[: np.flatnonzero(~blank)[-1]]).any():
            raise self.error(
                "this row is empty while others say NaN, so it may be a frame or just a spacer.",
                "Delete the row, or fill it with NaN if it is a frame in which nothing was seen.",
                int(inside.argmax()),
            )
        return self.without_blank_rows()

    def _spells_missing(self) -> bool:
        return bool(pc.any(pc.is_in(pc.utf8_lower(self.cells), pa.array(MISSING[1:]))).as_py())

    def without_counters(self) -> "Table":
        """Without the row and column numbers that pandas and R add to a bare table."""
        table = self
        first_row = [cell.split(".")[0] for cell in self.cells[: self.width].to_pylist()]
        counting = [str(number) for number in range(self.width + 1)]
        patterns = counting[:-1], counting[1:], ["", *counting[:-2]]
        if not self.header and self.width > 2 and first_row in patterns:
            table = replace(
                self, heading=[first_row], cells=self.cells[self.width :], lines=self.lines[1:]
            )
        if table.header and table.header[0].casefold() in _INDEX_NAMES and table.width > 1:
            cells = table._picked(np.arange(len(table)), range(1, table.width))
            return replace(table, heading=[table.header[1:]], cells=cells, width=table.width - 1)
        return table


def _check_row_lengths(table: Table, lengths: Ints, filled: Ints) -> None:
    """`filled` is each row's length without trailing empty cells, which Excel may leave off."""
    wrong = (filled > table.width) | ((lengths < table.width) & (filled > 0))
    if not wrong.any():
        return
    empty = np.asarray(pc.equal(table.cells, "")).reshape(-1, table.width)
    has_holes = (empty & (np.arange(table.width) < filled[:, None])).any()
    if has_holes and not table._spells_missing():
        wrong = filled > table.width
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(
            f"this row has {lengths[row]} cells where the table has {table.width}.",
            "Look for a cut-off file, a lost or stray delimiter, or a note among the data. Numbers "
            "with decimal commas need semicolons between them.",
            row,
        )


def _padded(
    path: Path, heading: list[list[str]], rows: pa.Array, lines: Ints, delimiter: str
) -> Table:
    lengths = np.asarray(pc.list_value_length(rows)).astype(np.int64)
    cells, starts = pc.utf8_trim_whitespace(rows.flatten()), np.cumsum(lengths) - lengths
    filled, occupied = np.zeros_like(lengths), np.flatnonzero(pc.not_equal(cells, ""))
    last = np.searchsorted(occupied, starts + lengths) - 1
    filled[last >= 0] = np.maximum(occupied[last[last >= 0]] + 1 - starts[last >= 0], 0)
    named = max((i + 1 for i, name in enumerate(heading[-1] if heading else []) if name), default=0)
    counts = np.bincount(lengths[filled > 0], minlength=1)
    usual = len(counts) - 1 - int(counts[::-1].argmax())
    widest = int(filled.max(initial=0))
    is_header = named > 1 and 2 * named >= min(usual, widest) and delimiter != splitting.SPACES
    if is_header and named + 1 == usual == widest and (lengths == usual).all() and heading[-1][0]:
        is_header = False  # R leaves out the name of its column of row numbers
        heading = [*heading[:-1], ["", *heading[-1]]]
    # A delimiter at the end of every line adds an empty column that nobody meant.
    width = max(named if is_header else usual - (widest == usual - 1), 1)
    if (lengths != width).any():
        columns = np.arange(width)
        index = pa.array(
            (starts[:, None] + columns).ravel(), mask=(columns >= lengths[:, None]).ravel()
        )
        cells = pc.fill_null(cells.take(index), "")
    heading = [list(map(unguarded, row)) for row in heading]
    table = Table(path, heading, unguarded_cells(cells), width, lines, delimiter == ";")
    _check_row_lengths(table, lengths, filled)
    return table


def read_table(path: Path) -> Table:
    """Read any delimited text. Lines that are blank, or comments after '#', are skipped."""
    text, guessed = read_text(path)
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    # A spreadsheet's #N/A or #REF! at the start of a line is a cell, not a comment.
    skipped = pc.and_not(
        pc.match_substring_regex(lines, r'(?i)^ *$|^ *"?(#|%|sep=.)'),
        pc.match_substring_regex(lines, r'^ *"?#([A-Z/0]+[!?]|(?i:n/a|nv)\b|#+"?[,;\t])'),
    )
    numbers, lines = np.flatnonzero(pc.invert(skipped)) + 1, lines.filter(pc.invert(skipped))
    if not re.search(r"\w", text) or not len(lines):
        raise InputError("the file is empty.", "Check that it was saved or copied whole.", path)
    delimiter = splitting.find_delimiter(lines[:_LOOK_AHEAD].to_pylist())
    rows = splitting.split_lines(lines, delimiter)
    top = [[cell.strip() for cell in row] for row in rows[:_LOOK_AHEAD].to_pylist()]
    start = splitting.first_data_row(top)
    heading = [row for row in top[:start] if any(row) and not splitting.is_units(row)]
    table = _padded(path, heading, rows[start:], numbers[start:], delimiter)
    if guessed and not (
        "".join(table.header).isascii()
        and pc.all(pc.string_is_ascii(table.cells), min_count=0).as_py()
    ):
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If names with accents look "
            "wrong, save it as 'CSV UTF-8'."
        )
    return table
