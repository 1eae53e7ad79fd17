"""What the columns of a per-frame table say: 0 or 1 for a behaviour each, or behaviours' names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.errors import InputError
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.bouts.timeline import COUNTER, FRAME, TIME
from wingtrace.formats.text.numbers import MISSING, is_numeric
from wingtrace.formats.text.table import Table

_NOT_LABELS = (*FRAME, *TIME, *COUNTER, *columns.TRACK, *columns.RECORDING)
_REMARKS = re.compile("(note|comment|remark)s?|score|confidence|probability|rater|annotator")
_SUBJECT = ("individual", "subject", "animal")
_NO_BEHAVIOR = "background"  # DeepEthogram's first column
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SHAPES = "docs/bouts.md lists the files that can be read; the simplest has behavior,start,stop."


@dataclass(frozen=True)
class Marks:
    """One column: each row's index into `names`, or -1."""

    names: list[str]
    codes: Ints


def _distinct(table: Table, column: int) -> tuple[list[str], Ints]:
    encoded = pc.dictionary_encode(table.texts(column))
    return encoded.dictionary.to_pylist(), np.asarray(encoded.indices).astype(np.int64)


def _is_number(cell: str) -> bool:
    return is_numeric(cell) and cell.casefold() not in MISSING


def _holds_names(table: Table, column: int) -> bool:
    """A stray word among numbers is a slip, not a behaviour."""
    distinct = _distinct(table, column)[0]
    cells = [cell for cell in distinct if cell.casefold() not in _TRUTHS]
    has_truths = len(cells) < len(distinct)
    has_words = any(not is_numeric(cell) for cell in cells)
    if has_words and not {"0", "1", "0.0", "1.0"} & set(cells):
        return True
    return not has_truths and not any(map(_is_number, cells))


def with_header(table: Table) -> Table:
    """A table of names may come without a header, and its first row must not be lost as one."""
    header = table.header
    if any(columns.plain(name) in (*_NOT_LABELS, *columns.BEHAVIOR) for name in header):
        return table
    if header == ["0"] and _holds_names(table, 0):  # pandas' name for a lone column
        return table
    if table.width == 2 and _is_number(header[0]) and not _is_number(header[1]):
        names = ["", "behavior"]
    elif table.width == 1 and not _is_number(header[0]) and header[0] in _distinct(table, 0)[0]:
        names = ["behavior"]
    elif any(map(_is_number, header)) or (table.width == 1 and _holds_names(table, 0)):
        raise table.error(
            f"the first row, '{','.join(header)[:60]}', is not clearly a header.",
            "Put 'behavior' above a column of names, or a behaviour's name above each 0/1 column. "
            + _SHAPES,
        )
    else:
        return table
    cells = pa.concat_arrays([pa.array(header, pa.large_string()), table.cells])
    return replace(
        table, heading=[names], cells=cells, lines=np.r_[len(table.heading), table.lines]
    )


def _candidates(table: Table) -> list[int]:
    titles = map(columns.plain, table.header)
    found = [
        column
        for column, title in enumerate(titles)
        if title not in (*_NOT_LABELS, *_SUBJECT) and not _REMARKS.fullmatch(title)
    ]
    subject = columns.find(table, _SUBJECT)
    is_of_several = subject is not None and len(_distinct(table, subject)[0]) > 1
    if is_of_several and columns.find(table, columns.TRACK) is None:
        cause = "these rows are of several animals."
        raise table.error(cause, "Add a column 'track' with the number of each one's track.")
    if not found or not len(table):
        raise table.error("there are no labels in this table.", _SHAPES)
    if twice := [n for n, count in Counter(table.header[i] for i in found).items() if count > 1]:
        raise table.error(f"two columns are called '{twice[0]}'.", "Rename or delete one.")
    return found


def _named(table: Table, named: Sequence[int], request: Request) -> list[Marks]:
    """Solomon Coder has a column for each category, and two categories may share a name."""
    found = {table.header[column]: _distinct(table, column) for column in named}
    found = {title: found[title] for title in request.channels(found)}
    counts = Counter(cell for cells, _ in found.values() for cell in cells)
    return [
        Marks([f"{title}: {cell}" if cell and counts[cell] > 1 else cell for cell in cells], codes)
        for title, (cells, codes) in found.items()
    ]


def _flag(cell: str) -> float | None:
    """1, 0, NaN where unscored, or None for anything else."""
    word = cell.casefold()
    if word in MISSING or word in _TRUTHS:
        return _TRUTHS.get(word, np.nan)
    try:
        return {1.0: 1.0, 0.0: 0.0, -1.0: np.nan}.get(
            float(word.replace(",", ".").replace("\u2212", "-"))
        )
    except ValueError:
        return None


def _flagged(table: Table, flagged: Sequence[int]) -> tuple[list[Marks], Mask]:
    found = {column: _distinct(table, column) for column in flagged}
    # People who type only the ones leave the zeros empty.
    has_zeros = any(_flag(cell) == 0 for cells, _ in found.values() for cell in cells)
    marks, unscored = [], np.zeros(len(table), bool)
    for column, (cells, codes) in found.items():
        name = table.header[column]
        flags = [_flag(cell) if cell or (has_zeros and any(cells)) else 0.0 for cell in cells]
        if None in flags:
            row = int(np.argmax(codes == flags.index(None)))
            raise InputError(
                f"'{name}' is '{cells[codes[row]]}', not 0, 1, or -1 for unscored.",
                "Numbered classes go in one column called 'behavior'. " + _SHAPES,
                table.path,
                f"line {table.lines[row]}, column {column + 1}",
            )
        values = np.array(flags, np.float64)[codes]
        if name.casefold() != _NO_BEHAVIOR:
            unscored |= np.isnan(values)
            marks.append(Marks([name], np.where(values == 1, 0, -1)))
    return marks, unscored


def _has_every_frame(table: Table) -> bool:
    """Whether a column of frames proves that the rows are not bouts."""
    if (column := columns.find(table, FRAME)) is None:
        return False
    steps = np.diff(np.unique(columns.numbers(table, column)))
    return bool((steps == 1).sum() > 0.8 * len(steps))


def read_marks(table: Table, request: Request) -> tuple[list[Marks], Mask]:
    """The columns of labels, and the rows in which some behaviour was not scored."""
    found = _candidates(table)
    titled = columns.find(table, columns.BEHAVIOR)
    named = [column for column in found if column == titled or _holds_names(table, column)]
    if titled is None and len(named) < len(found):
        return _flagged(table, found)
    if (numeric := [c for c in found if c not in named]) and not _has_every_frame(table):
        raise table.error(
            f"it is unclear what the numbers under '{table.header[numeric[0]]}' are.",
            "If each row is a bout, call the columns behavior, start and stop (start_s and stop_s "
            "for seconds). If each is a frame, delete that column.",
        )
    return _named(table, named, request), np.zeros(len(table), bool)
