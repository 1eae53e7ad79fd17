"""Lines to cells: finding the delimiter, and the line where the data begins."""

import csv
import re
from collections.abc import Sequence
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.formats.text.numbers import is_numeric

SPACES = " "
_QUOTED = re.compile(r'"[^"]*"')
_UNIT = re.compile(r"(?i)[\[(]?(-+|px|pixels?|[cm]?m|m?s|frames?|%)?[\])]?")
_HEADER_WORDS = ("scorer", "individuals", "bodyparts", "coords")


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
