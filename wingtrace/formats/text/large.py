"""A fast reader for large tables as programs write them: plain UTF-8, with commas.

`read_table` keeps every cell as text, which takes many times the file's size. Anything unusual
gives None here, and is left to that reader and its messages.
"""

import csv
from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from wingtrace.core.limits import require_rows
from wingtrace.formats.text.files import unescape_cell

LARGE_BYTES = 20_000_000  # below this, the memory of `read_table` does not matter
_BLOCK_BYTES = 4_000_000


def read_first_rows(path: Path, count: int) -> list[list[str]]:
    """Read the first `count` rows of a large file. A small file gives none."""
    if path.stat().st_size < LARGE_BYTES:
        return []
    with path.open("rb") as file:
        start = file.read(_BLOCK_BYTES // 4)
    try:
        lines = [line.decode() for line in islice(start.splitlines(), count)]
        return [list(map(unescape_cell, row)) for row in csv.reader(lines)]
    except (UnicodeDecodeError, csv.Error):
        return []


def _max_rows(path: Path) -> int:
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
        return 1 + sum(max(block.count(b"\n"), block.count(b"\r")) + 1 for block in blocks)


def read_columns(
    path: Path, skipped: int, width: int, text_columns: Collection[int] = ()
) -> list[np.ndarray | pd.Categorical] | None:
    """Read the columns below the `skipped` lines: numbers, or categories in `text_columns`."""
    names, capacity = [str(index) for index in range(width)], _max_rows(path)
    require_rows(capacity)
    words = pa.dictionary(pa.int32(), pa.string())
    types = {name: words if int(name) in text_columns else pa.float64() for name in names}
    columns = [np.empty(capacity, np.int32 if i in text_columns else float) for i in range(width)]
    known: dict[int, dict[str, int]] = {index: {} for index in text_columns}
    done = 0
    try:
        with pyarrow.csv.open_csv(
            path,
            pyarrow.csv.ReadOptions(
                column_names=names, skip_rows=skipped, block_size=_BLOCK_BYTES, use_threads=False
            ),
            convert_options=pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
        ) as batches:
            for batch in batches:
                for index, (cells, column) in enumerate(zip(batch.columns, columns, strict=True)):
                    if index in known:
                        seen, texts = known[index], cells.dictionary.to_pylist()
                        codes = [seen.setdefault(w, len(seen)) for w in texts]
                        values = np.array(codes, np.int32)[cells.indices.to_numpy()]
                    elif np.isinf(values := cells.to_numpy(zero_copy_only=False)).any():
                        return None
                    column[done : done + len(batch)] = values
                done += len(batch)
    except (pa.ArrowException, ValueError):
        return None
    if any(word != word.strip() for seen in known.values() for word in seen):
        return None
    return [
        pd.Categorical.from_codes(column[:done], list(map(unescape_cell, known[index])))
        if index in known
        else column[:done]
        for index, column in enumerate(columns)
    ]
