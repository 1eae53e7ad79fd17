"""Any table of results, as CSV or Parquet."""

import io
from pathlib import Path

import pandas as pd

from wingtrace.formats.text.formulas import guarded_table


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
