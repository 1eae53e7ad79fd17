"""Reading a table of numbers as Excel, Windows, MATLAB, R or a person saved it.

The delimiter, the decimal mark and the line where the data begins are found from the content.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.text.files import read_text, unescape_cell, unescape_cells, warn_of_encoding

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none")
_NUMBER = re.compile(
    r"(?i)[-+\u2212]?(inf|([0-9]{1,3}([.,'\u2019 \u00a0\u202f][0-9]{3})+|[0-9]+|(?=[.,][0-9]))"
    r"([.,][0-9]*)?(e[-+\u2212]?[0-9]+)?)"
)
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_SPACED = "^[-+]?[0-9]{1,3}(['\u2019 \u00a0\u202f][0-9]{3})+([.,][0-9]*)?$"
_ONE_WAY = "Save every number with the same decimal mark and no thousands separator."
SPACES = " "  # as a delimiter, this stands for any run of white space
_QUOTED = re.compile(r'"[^"]*"')
_UNIT = re.compile(r"(?i)[\[(]?(-+|px|pixels?|[cm]?m|m?s|frames?|%)?[\])]?")
_HEADER_WORDS = ("scorer", "individuals", "bodyparts", "coords")
_HEADING_LINES = 60  # lines in which titles and headers are sought
_INDEX_NAMES = ("", "unnamed: 0")


@dataclass(eq=False)
class _CellError(Exception):
    """The cell at `index` is not a number."""

    index: int
    cause: str
    remedy: str


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, or a word for a missing one."""
    return cell.casefold() in MISSING or bool(_NUMBER.fullmatch(cell))


def _match(cells: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, pattern), False))


def _thousands_pattern(separator: str, mark: str) -> str:
    return f"^[-+]?[1-9][0-9]{{0,2}}([{separator}][0-9]{{3}})+{mark}$"


def _refuse(cells: pa.Array, wrong: Mask, cause: str, remedy: str) -> None:
    if wrong.any():
        index = int(wrong.argmax())
        raise _CellError(index, f"'{cells[index].as_py()}' {cause}.", remedy)


def _remove(cells: pa.Array, where: Mask, pattern: str) -> pa.Array:
    return pc.if_else(where, pc.replace_substring_regex(cells, pattern, ""), cells)


def _normalize_decimal_marks(cells: pa.Array, semicolons: bool) -> pa.Array:
    """Turn decimal commas into points. Some cell must prove the mark, as 1,234 does not."""
    comma, point = _match(cells, "[0-9],|,[0-9]"), _match(cells, r"[0-9]\.|\.[0-9]")
    if not comma.any():
        return cells
    comma_groups = _match(cells, _thousands_pattern(",", r"(\.[0-9]*)?"))
    point_groups = _match(cells, _thousands_pattern(".", "(,[0-9]*)?"))
    if not (comma_groups | point_groups).any():
        return pc.replace_substring(cells, ",", ".")
    if (comma_groups & point).any():
        _refuse(cells, comma & ~comma_groups, "has a decimal comma, unlike others", _ONE_WAY)
        return _remove(cells, comma_groups, ",")
    if not (point_groups & comma).any():
        if point.any():
            rarer, mark = (point, "point") if point.sum() < comma.sum() else (comma, "comma")
            _refuse(cells, rarer, f"has a {mark}, unlike the other numbers", _ONE_WAY)
        if not semicolons and comma_groups[comma].all():
            _refuse(cells, comma, "could hold a decimal comma or a thousands separator", _ONE_WAY)
    _refuse(cells, point & ~point_groups, "has a decimal point, unlike others", _ONE_WAY)
    return pc.replace_substring(_remove(cells, point_groups, r"\."), ",", ".")


def _parse_numbers(cells: pa.Array, semicolons: bool) -> Floats:
    """Parse cells, with NaN for missing ones. Raises _CellError at the first non-number."""
    try:
        values = pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64())
    except pa.ArrowInvalid:
        text = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)), None, cells)
        text = pc.replace_substring(text, "\u2212", "-")
        text = _remove(text, _match(text, _SPACED), "[^-+0-9.,]")
        text = _normalize_decimal_marks(text, semicolons)
        wrong = np.asarray(text.is_valid()) & ~_match(text, _PLAIN)
        _refuse(cells, wrong, "is not a number", "Correct it, or write NaN if it is missing.")
        values = pc.cast(text, pa.float64())
    numbers: Floats = values.to_numpy(zero_copy_only=False, writable=True)
    _refuse(cells, np.isinf(numbers), "is not a finite number", "Write NaN if it is missing.")
    return numbers


def _find_delimiter(lines: Sequence[str]) -> str:
    """Find the delimiter that cuts the lines into the largest share of numbers."""
    sample = [_QUOTED.sub("0", line) for line in lines[-20:]]
    # Titles and headers come first, and may hold any of them.
    sample = [
        line for line in sample[len(sample) // 2 :] if re.search("(?i)[0-9]|nan", line)
    ] or sample

    def share_of_numbers(delimiter: str) -> float:
        rows = [line.split(delimiter if delimiter != SPACES else None) for line in sample]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row if cell.strip()]
        reach = sum(len(row) > 1 for row in rows) / len(rows)
        return reach * (1e-3 + sum(map(is_numeric, cells))) / max(len(cells), 1)

    return max(("\t", ";", "|", ",", SPACES), key=share_of_numbers)


def _split_lines(lines: pa.Array, delimiter: str) -> pa.Array:
    """Split each line into a list of untrimmed cells. A quoted cell cannot span lines."""
    if pc.any(pc.match_substring(lines, '"')).as_py():
        texts = lines.to_pylist()
        if delimiter == SPACES:
            texts = [text.replace("\t", " ").strip() for text in texts]
        rows = [
            next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) for text in texts
        ]
        return pa.array(rows, pa.large_list(pa.large_string()))
    if delimiter == SPACES:
        return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    return pc.split_pattern(lines, delimiter)


def _is_data(cells: Sequence[str]) -> bool:
    """A row of data is mostly numbers. A header or a title is mostly words."""
    filled = [cell for cell in cells if cell]
    if not filled or cells[0].casefold() in _HEADER_WORDS:
        return False
    return 2 * sum(map(is_numeric, filled)) + is_numeric(filled[0]) > len(filled)


def is_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    is_mostly = 2 * sum(cell[0] + cell[-1] == "()" for cell in filled) > len(filled)
    return bool(filled) and (is_mostly or all(map(_UNIT.fullmatch, filled)))


def _is_subheading(cells: Sequence[str]) -> bool:
    return is_units(cells) or {"x", "y"} <= {cell.casefold() for cell in cells}


def _find_first_data_row(rows: Sequence[Sequence[str]]) -> int:
    """Find the row where the data begins; `len(rows)` if there is none."""
    for index, cells in enumerate(rows):
        names = {cell.casefold() for cell in cells}
        if {"x", "y"} <= names and names & {"frame", "keypoint", "coords"}:
            # Units may follow; TrackMate first repeats the names in short.
            return index + 1 + sum(1 for _ in takewhile(_is_subheading, rows[index + 1 :]))
    start = next((index for index, cells in enumerate(rows) if _is_data(cells)), len(rows))
    # A title that is only a date or a number: a real header follows it.
    for index in range(start + 1, min(start + 4, len(rows))):
        filled = [cell for cell in rows[index] if cell]
        lone = all(sum(map(bool, cells)) <= 1 for cells in rows[start:index])
        if lone and len(filled) > 1 and not any(map(is_numeric, filled)):
            return index + _find_first_data_row(rows[index:])
    # Empty rows are frames in which nothing was seen, unless they only set off a title.
    above = max((index for index in range(start) if any(rows[index])), default=-1)
    is_title = above >= 0 and 2 * sum(map(bool, rows[above])) <= len(rows[above])
    return start if is_title else above + 1


def normalize_name(name: str) -> str:
    """Turn 'Start (s)' into start_s, and 'Behaviour' into behavior."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold().replace("behaviour", "behavior")))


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

    @property
    def places(self) -> list[str]:
        return [f"line {line}" for line in self.lines]

    def error(self, cause: str, remedy: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"line {self.lines[row]}"
        return InputError(cause, remedy, self.path, place)

    def find(self, names: Sequence[str]) -> int | None:
        """Find the column with the first of `names` that there is, however it was typed."""
        header = [normalize_name(name) for name in self.header]
        name = next((name for name in names if name in header), None)
        if name is not None and header.count(name) > 1:
            raise self.error(f"two columns are called '{name}'.", "Rename or delete one.")
        return None if name is None else header.index(name)

    def _take(self, rows: Ints, columns: Sequence[int]) -> pa.Array:
        return self.cells.take((rows[:, None] * self.width + np.array(columns, np.int64)).ravel())

    def texts(self, column: int) -> pa.Array:
        return self._take(np.arange(len(self)), [column])

    def words(self, column: int | None) -> list[str]:
        """List a column's cells, which are all empty if there is no such column."""
        return [""] * len(self) if column is None else list(self.texts(column).to_pylist())

    def column(self, column: int) -> Floats:
        return self.numbers([column])[:, 0]

    def numbers(self, columns: Sequence[int] | None = None) -> Floats:
        """Parse (rows, columns) numbers, NaN where a value is missing."""
        cells = self.cells if columns is None else self._take(np.arange(len(self)), columns)
        columns = range(self.width) if columns is None else columns
        try:
            return _parse_numbers(cells, self.semicolons).reshape(len(self), len(columns))
        except _CellError as error:
            row, column = divmod(error.index, len(columns))
            place = f"line {self.lines[row]}, column {columns[column] + 1}"
            raise InputError(error.cause, error.remedy, self.path, place) from None

    def whole_numbers(self, column: int, what: str) -> Ints:
        values = self.column(column)
        if (wrong := ~((values == np.round(values)) & (values >= 0) & (values < 2**40))).any():
            row = int(wrong.argmax())
            cause = f"the {what} is '{self.texts(column)[row].as_py()}'."
            raise self.error(cause, "Give a whole number, 0 or more, in every row.", row)
        return values.astype(np.int64)

    def require_whole_positions(self, positions: Floats, columns: Sequence[Sequence[int]]) -> None:
        """Refuse an x without its y: the cells of such a row have usually slipped sideways."""
        missing = np.isnan(positions)
        if (partial := missing.any(axis=-1) & ~missing.all(axis=-1)).any():
            row, point = np.argwhere(partial)[0]
            numbers = " and ".join(str(column + 1) for column in columns[point])
            cause = f"columns {numbers} hold only part of a position."
            raise self.error(cause, "Fill in every coordinate, or none.", row)

    def require_distinct_frames(self, frames: Ints) -> None:
        order = np.argsort(frames, kind="stable")
        if len(repeats := order[1:][np.diff(frames[order]) == 0]):
            row = int(repeats.min())
            cause = f"frame {frames[row]} appears twice."
            raise self.error(cause, "Keep one row for each frame.", row)

    def select(self, is_kept: Mask) -> "Table":
        if len(rows := np.flatnonzero(is_kept)) == len(self):
            return self
        return replace(self, cells=self._take(rows, range(self.width)), lines=self.lines[rows])

    def without_blank_rows(self) -> "Table":
        return self.select(~self.blank_rows)

    def as_frames(self) -> "Table":
        """Check the empty rows of a table whose rows count the frames.

        One row too many shifts all the rest. A row of empty cells is a frame without data, unless
        the file writes NaN for those.
        """
        blank = self.blank_rows
        if not blank.any():
            return self
        if not self._spells_missing():
            inside = blank & (np.cumsum(~blank) < np.sum(~blank))
            empty_cells = pc.sum(pc.equal(self.cells, "")).as_py()
            if inside.any() and empty_cells == blank.sum() * self.width:
                line = self.lines[inside.argmax()]
                warn(f"{self.path}: the empty line {line} counts as a frame.")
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
        """Drop the row and column numbers that pandas and R add to a bare table."""
        table = self
        first_row = [cell.split(".")[0] for cell in self.cells[: self.width].to_pylist()]
        counting = [str(number) for number in range(self.width + 1)]
        patterns = counting[:-1], counting[1:], ["", *counting[:-2]]
        if not self.header and self.width > 2 and first_row in patterns:
            table = replace(
                self, heading=[first_row], cells=self.cells[self.width :], lines=self.lines[1:]
            )
        if table.header and table.header[0].casefold() in _INDEX_NAMES and table.width > 1:
            cells = table._take(np.arange(len(table)), range(1, table.width))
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


def _build_table(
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
    is_header = named > 1 and 2 * named >= min(usual, widest) and delimiter != SPACES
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
    heading = [list(map(unescape_cell, row)) for row in heading]
    table = Table(path, heading, unescape_cells(cells), width, lines, delimiter == ";")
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
    delimiter = _find_delimiter(lines[:_HEADING_LINES].to_pylist())
    rows = _split_lines(lines, delimiter)
    top = [[cell.strip() for cell in row] for row in rows[:_HEADING_LINES].to_pylist()]
    start = _find_first_data_row(top)
    heading = [row for row in top[:start] if any(row) and not is_units(row)]
    table = _build_table(path, heading, rows[start:], numbers[start:], delimiter)
    if guessed and not (
        "".join(table.header).isascii()
        and pc.all(pc.string_is_ascii(table.cells), min_count=0).as_py()
    ):
        warn_of_encoding(path)
    return table
