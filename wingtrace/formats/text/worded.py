"""Reading text tables whose cells may be mostly words, so that the header is found by its names."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.errors import InputError, refusing
from wingtrace.formats.text.files import read_text, unescape_cell, unescape_cells, warn_of_encoding
from wingtrace.formats.text.table import SPACES, Table, is_numeric, is_units

_Line = tuple[int, list[str]]  # its line in the file, and its cells
IsHeader = Callable[[Sequence[str]], bool]
_DELIMITERS = ("\t", ";", "|", ",")
_ERROR_CELL = re.compile(r"#([A-Z/0]+[!?]|N/A|NV)")  # a spreadsheet's
_HEADING_LINES = 200  # lines in which the header is sought


class WordedTable(Table):
    @property
    def header(self) -> list[str]:
        """The last row of `heading`, however few names it has."""
        return self.heading[-1]


def _split_rows(text: str, delimiter: str) -> Iterator[_Line]:
    """Split the text into rows. A quoted cell may span lines."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _trim(cells: Sequence[str]) -> list[str]:
    """Strip the cells, and drop the empty ones at the end."""
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _is_comment(cells: Sequence[str], width: int = 0) -> bool:
    """A name may begin with '#' too, so in a full row only '# ' begins a comment."""
    if not cells or not cells[0].startswith(("#", "sep=")) or _ERROR_CELL.fullmatch(cells[0]):
        return False
    is_full = len(cells) >= width > 0 and (width == 1 or any(cells[1:]))
    return not is_full or cells[0].startswith("# ")


def _guess_delimiter(head: str) -> str:
    """Choose the delimiter that cuts most lines into the same number of cells."""

    def regularity(delimiter: str) -> float:
        rows = [row for _, row in _split_rows(head, delimiter) if row and not _is_comment(row)]
        if not rows or (delimiter == SPACES and not is_numeric(rows[-1][0])):
            return 0  # names hold spaces
        width, count = Counter(map(len, rows)).most_common(1)[0]
        return count * (width > 1) * (0.5 if delimiter == SPACES else 1)

    return max((*_DELIMITERS, SPACES), key=regularity)


def _first_full_row(top: Sequence[_Line]) -> int:
    """Titles above a table fill fewer cells than its header, where only the first may be empty."""
    rows = {index: cells for index, (_, cells) in enumerate(top) if any(cells)}
    rows = {index: _trim(cells) for index, cells in rows.items() if not _is_comment(cells)}
    if 2 * sum(len(top[index][1]) == 1 for index in rows) > len(rows):
        return min(rows)  # a single column
    widths = Counter(map(len, rows.values()))
    usual = max(widths, key=lambda width: widths[width], default=0)
    full = (i for i, cells in rows.items() if len(cells) >= max(usual, min(max(widths), 2)))
    first = next(full, 0)
    is_short = len(rows.get(first - 1, ())) == usual - 1 > 1  # R does not name its row numbers
    return first - (is_short and is_numeric(rows[first][0]))


def _find_header(head: str, is_header: IsHeader) -> tuple[str, int]:
    """Return the delimiter, and the number of rows above the header."""
    for delimiter in (*_DELIMITERS, SPACES):
        for index, (_, cells) in enumerate(_split_rows(head, delimiter)):
            if is_header(cells) and not (delimiter == SPACES and _is_comment(cells)):
                return delimiter, index
    delimiter = _guess_delimiter(head)
    return delimiter, _first_full_row(list(_split_rows(head, delimiter)))


def _parse_table(path: Path, text: str, is_header: IsHeader) -> Table:
    delimiter, above = _find_header("".join(islice(io.StringIO(text), _HEADING_LINES)), is_header)
    rows = _split_rows(text, delimiter)
    heading = [_trim(cells) for _, cells in islice(rows, above + 1)]
    header, width = heading[-1], len(heading[-1])
    if not width:
        raise InputError("there is no table here.", "Give a header, then the rows.", path)
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows:
        # In a single column, an empty line is an empty cell.
        if _is_comment(row, width) or (width > 1 and len(row) < 2 and not "".join(row).strip()):
            continue
        if not lines and len(_trim(row)) > 1 and is_units(_trim(row)):
            continue
        if not lines and header[0] and len(_trim(row)) == width + 1 and row[0] == "1":
            header.insert(0, "")  # R's row numbers
            width += 1
        if len(row) > width and len(_trim(row)) > width:
            raise InputError(
                f"this row has {len(_trim(row))} cells where the header has {width}.",
                "Look for a stray delimiter or a column without a name. Numbers with decimal "
                "commas need semicolons between them.",
                path,
                f"line {line}",
            )
        cells += row if len(row) == width else [*row, *[""] * width][:width]
        lines.append(line)
    trimmed = unescape_cells(pc.utf8_trim_whitespace(pa.array(cells, pa.large_string())))
    heading = [list(map(unescape_cell, row)) for row in heading]
    return WordedTable(path, heading, trimmed, width, np.array(lines, np.int64), delimiter == ";")


def parse_worded_table(path: Path, text: str, is_header: IsHeader) -> Table:
    """The header is the first row that `is_header` accepts, or else the first full one.

    The caller judges whether such a first row is a header at all.
    """
    if not re.search(r"(?m)^(?!#|sep=).*\w", text):
        raise InputError("the file is empty.", "Check that it was saved or copied whole.", path)
    remedy = "Look for a quotation mark that is not closed."
    with refusing((csv.Error,), "this is not a table ({}).", remedy, path):
        return _parse_table(path, text, is_header)


def read_table_with(path: Path, name: str) -> Table:
    """Read one of our own tables, whose header has a column called `name`."""
    text, guessed = read_text(path)
    if guessed and not text.isascii():
        warn_of_encoding(path)
    table = parse_worded_table(
        path, text, lambda cells: name in (c.strip().casefold() for c in cells) and len(cells) > 1
    )
    return table.without_blank_rows().without_counters()
