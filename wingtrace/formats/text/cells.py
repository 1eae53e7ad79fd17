"""Lines to cells: finding the delimiter, and the line where the data begins.

Cells to numbers, with a decimal point or a decimal comma.
"""

import csv
import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats, Mask

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none")
_NUMBER = re.compile(
    r"(?i)[-+\u2212]?(inf|([0-9]{1,3}([.,'\u2019 \u00a0\u202f][0-9]{3})+|[0-9]+|(?=[.,][0-9]))"
    r"([.,][0-9]*)?(e[-+\u2212]?[0-9]+)?)"
)
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_SPACED = "^[-+]?[0-9]{1,3}(['\u2019 \u00a0\u202f][0-9]{3})+([.,][0-9]*)?$"
_ONE_WAY = "Save every number with the same decimal mark and no thousands separator."

SPACES = " "
_QUOTED = re.compile(r'"[^"]*"')
_UNIT = re.compile(r"(?i)[\[(]?(-+|px|pixels?|[cm]?m|m?s|frames?|%)?[\])]?")
_HEADER_WORDS = ("scorer", "individuals", "bodyparts", "coords")


class CellError(Exception):
    """The cell at `index` is not a number."""

    def __init__(self, index: int, cause: str, remedy: str) -> None:
        self.index, self.cause, self.remedy = index, cause, remedy


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, or a word for a missing one."""
    return cell.casefold() in MISSING or bool(_NUMBER.fullmatch(cell))


def _matching(cells: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, pattern), False))


def _grouped(separator: str, mark: str) -> str:
    return f"^[-+]?[1-9][0-9]{{0,2}}([{separator}][0-9]{{3}})+{mark}$"


def _refuse(cells: pa.Array, wrong: Mask, cause: str, remedy: str) -> None:
    if wrong.any():
        index = int(wrong.argmax())
        raise CellError(index, f"'{cells[index].as_py()}' {cause}.", remedy)


def _without(cells: pa.Array, where: Mask, pattern: str) -> pa.Array:
    return pc.if_else(where, pc.replace_substring_regex(cells, pattern, ""), cells)


def _with_decimal_points(cells: pa.Array, semicolons: bool) -> pa.Array:
    """The mark is the one that some cell proves; 1,234 alone could be either."""
    comma, point = _matching(cells, "[0-9],|,[0-9]"), _matching(cells, r"[0-9]\.|\.[0-9]")
    if not comma.any():
        return cells
    comma_groups = _matching(cells, _grouped(",", r"(\.[0-9]*)?"))
    point_groups = _matching(cells, _grouped(".", "(,[0-9]*)?"))
    if not (comma_groups | point_groups).any():
        return pc.replace_substring(cells, ",", ".")
    if (comma_groups & point).any():
        _refuse(cells, comma & ~comma_groups, "has a decimal comma, unlike others", _ONE_WAY)
        return _without(cells, comma_groups, ",")
    if not (point_groups & comma).any():
        if point.any():
            rarer, mark = (point, "point") if point.sum() < comma.sum() else (comma, "comma")
            _refuse(cells, rarer, f"has a {mark}, unlike the other numbers", _ONE_WAY)
        if not semicolons and comma_groups[comma].all():
            _refuse(cells, comma, "could hold a decimal comma or a thousands separator", _ONE_WAY)
    _refuse(cells, point & ~point_groups, "has a decimal point, unlike others", _ONE_WAY)
    return pc.replace_substring(_without(cells, point_groups, r"\."), ",", ".")


def parse_numbers(cells: pa.Array, semicolons: bool) -> Floats:
    """NaN where missing. Raises CellError at the first cell that is neither."""
    try:
        values = pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64())
    except pa.ArrowInvalid:
        text = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)), None, cells)
        text = pc.replace_substring(text, "\u2212", "-")
        text = _without(text, _matching(text, _SPACED), "[^-+0-9.,]")
        text = _with_decimal_points(text, semicolons)
        wrong = np.asarray(text.is_valid()) & ~_matching(text, _PLAIN)
        _refuse(cells, wrong, "is not a number", "Correct it, or write NaN if it is missing.")
        values = pc.cast(text, pa.float64())
    numbers: Floats = values.to_numpy(zero_copy_only=False, writable=True)
    _refuse(cells, np.isinf(numbers), "is not a finite number", "Write NaN if it is missing.")
    return numbers


def find_delimiter(lines: Sequence[str]) -> str:
    """The one that cuts the lines into the largest share of numbers; the earlier one in a tie."""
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


def split_lines(lines: pa.Array, delimiter: str) -> pa.Array:
    """A list of untrimmed cells for each line. A quoted cell cannot span lines."""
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


def is_data(cells: Sequence[str]) -> bool:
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


def first_data_row(rows: Sequence[Sequence[str]]) -> int:
    """Where the data begins; `len(rows)` if there is none."""
    for index, cells in enumerate(rows):
        names = {cell.casefold() for cell in cells}
        if {"x", "y"} <= names and names & {"frame", "keypoint", "coords"}:
            # Units may follow; TrackMate first repeats the names in short.
            return index + 1 + sum(1 for _ in takewhile(_is_subheading, rows[index + 1 :]))
    start = next((index for index, cells in enumerate(rows) if is_data(cells)), len(rows))
    # A title that is only a date or a number: a real header follows it.
    for index in range(start + 1, min(start + 4, len(rows))):
        filled = [cell for cell in rows[index] if cell]
        lone = all(sum(map(bool, cells)) <= 1 for cells in rows[start:index])
        if lone and len(filled) > 1 and not any(map(is_numeric, filled)):
            return index + first_data_row(rows[index:])
    # Empty rows are frames in which nothing was seen, unless they only set off a title.
    above = max((index for index in range(start) if any(rows[index])), default=-1)
    is_title = above >= 0 and 2 * sum(map(bool, rows[above])) <= len(rows[above])
    return start if is_title else above + 1
