"""Lines to cells: finding the delimiter, and the line where the data begins."""

import csv
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.formats.text.numbers import is_numeric

SPACES = " "
_QUOTED = re.compile(r'"[^"]*"')
_HEADER_WORDS = ("scorer", "individuals", "bodyparts", "coords")


def find_delimiter(lines: Sequence[str]) -> str:
    """The first of tab, semicolon, bar and comma that most lines with numbers hold; else spaces."""
    numeric = [_QUOTED.sub("", line).strip(" ") for line in lines if re.search("[0-9]", line)]
    sample = numeric[-50:] or lines
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line.strip("\t") for line in sample) > len(sample):
            break
    else:
        return SPACES
    # Aligned by eye with tabs and spaces, or spaces between numbers with decimal commas.
    spaced = r"^[-+0-9.,eE \t]*[0-9] +[-+]?[0-9][-+0-9.,eE \t]*$"
    if delimiter in "\t," and all(re.match(spaced, line) for line in sample[-2:]):
        return (
            delimiter
            if re.search(r"[0-9] [0-9]{3}[.,]", sample[-1]) and delimiter == "\t"
            else SPACES
        )
    return delimiter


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
    return 2 * sum(map(is_numeric, filled)) > len(filled)


def first_data_row(rows: Sequence[Sequence[str]]) -> int:
    """Where the data begins; `len(rows)` if there is none."""
    for index, cells in enumerate(rows):
        names = {cell.casefold() for cell in cells}
        if {"frame", "x", "y"} <= names or names >= {"coords", "x", "y"}:
            return index + 1
    start = next((index for index, cells in enumerate(rows) if is_data(cells)), len(rows))
    # A title that is only a date or a number: a real header follows it.
    for index in range(start + 1, min(start + 4, len(rows))):
        filled = [cell for cell in rows[index] if cell]
        lone = all(sum(map(bool, cells)) <= 1 for cells in rows[start:index])
        if lone and len(filled) > 1 and not any(map(is_numeric, filled)):
            return index + first_data_row(rows[index:])
    # Empty rows under the header are frames in which nothing was seen.
    while start > 0 and not any(rows[start - 1]):
        start -= 1
    return start
