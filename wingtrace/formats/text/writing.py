"""Numbers to comma-separated text.

Names that a spreadsheet would take for formulas get a ' in front, which reading takes off.

Any table of results, as CSV or Parquet.
"""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats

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


def header_text(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(guarded, row) for row in rows)
    return text.getvalue()


def numbers_text(values: Floats, missing: str = "NaN", delimiter: str = ",") -> str:
    """(rows, columns) numbers, each with as many digits as it takes to read it back exactly."""
    flat = np.ascontiguousarray(values).ravel()
    cells = pc.fill_null(pc.cast(pa.array(flat, mask=np.isnan(flat)), pa.large_string()), missing)
    rows = pa.LargeListArray.from_arrays(np.arange(len(values) + 1) * values.shape[1], cells)
    lines = pc.binary_join(rows, pa.scalar(delimiter, pa.large_string()))
    return "".join(f"{line}\n" for line in lines.to_pylist())


def table_bytes(table: pd.DataFrame, path: Path) -> bytes:
    """What to write to `path`: Parquet or TSV if its name says so, else CSV."""
    suffix = path.suffix.casefold()
    if suffix in (".parquet", ".pq"):
        table.to_parquet(data := io.BytesIO(), index=False)
        return data.getvalue()
    delimiter = "\t" if suffix == ".tsv" else ","
    return str(
        guarded_table(table).to_csv(index=False, sep=delimiter, lineterminator="\n")
    ).encode()
