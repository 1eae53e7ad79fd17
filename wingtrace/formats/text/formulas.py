"""Names that a spreadsheet would take for formulas get a ' in front, which reading takes off."""

import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = re.compile(r"'*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+](inf|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)")
_GUARDED = r"^'('*[-=+@])"


def guarded(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def guarded_table(table: pd.DataFrame) -> pd.DataFrame:
    """Its header, and every column of words."""
    changed = table.copy(deep=False)
    for place, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            words = {own: guarded(own) for own in column.unique() if isinstance(own, str)}
            if any(own != safe for own, safe in words.items()):
                if isinstance(column.dtype, pd.CategoricalDtype):  # which keeps their order
                    changed.isetitem(place, column.cat.rename_categories(guarded))
                else:
                    changed.isetitem(place, column.replace(words))
    return changed.rename(columns=lambda name: guarded(name) if isinstance(name, str) else name)


def unguarded(cell: str) -> str:
    return re.sub(_GUARDED, r"\1", cell)


def unguarded_cells(cells: pa.Array) -> pa.Array:
    has_any = pc.any(pc.starts_with(cells, "'")).as_py()
    return pc.replace_substring_regex(cells, _GUARDED, r"\1") if has_any else cells
