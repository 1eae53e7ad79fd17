"""Cells to numbers, with a decimal point or a decimal comma."""

import re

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
