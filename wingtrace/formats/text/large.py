"""A short cut for large tables as programs write them: plain UTF-8, commas, and no surprises.

`read_table` keeps every cell as text, which takes many times the file's size. Whatever is doubtful
here gives None, and is left to that reader and its messages.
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
from wingtrace.formats.text.writing import unguarded

LARGE_BYTES = 20_000_000
_BLOCK_BYTES = 4_000_000


def first_rows(path: Path, count: int) -> list[list[str]]:
    """None at all, unless the file is large."""
    if path.stat().st_size < LARGE_BYTES:
        return []
    with path.open("rb") as file:
        start = file.read(_BLOCK_BYTES // 4)
    try:
        lines = [line.decode() for line in islice(start.splitlines(), count)]
        return [list(map(unguarded, row)) for row in csv.reader(lines)]
    except (UnicodeDecodeError, csv.Error):
        return []


def _most_rows(path: Path) -> int:
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
        return 1 + sum(max(block.count(b"\n"), block.count(b"\r")) + 1 for block in blocks)


def plain_columns(
    path: Path, skipped: int, width: int, worded: Collection[int] = ()
) -> list[np.ndarray | pd.Categorical] | None:
    """Below the `skipped` lines: numbers, and the `worded` columns in order of appearance."""
    names, most = [str(index) for index in range(width)], _most_rows(path)
    require_rows(most)
    words = pa.dictionary(pa.int32(), pa.string())
    types = {name: words if int(name) in worded else pa.float64() for name in names}
    columns = [np.empty(most, np.int32 if i in worded else np.float64) for i in range(width)]
    known: dict[int, dict[str, int]] = {index: {} for index in worded}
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
                        own = known[index]
                        codes = [own.setdefault(w, len(own)) for w in cells.dictionary.to_pylist()]
                        values = np.array(codes, np.int32)[cells.indices.to_numpy()]
                    elif np.isinf(values := cells.to_numpy(zero_copy_only=False)).any():
                        return None
                    column[done : done + len(batch)] = values
                done += len(batch)
    except (pa.ArrowException, ValueError):
        return None
    if any(word != word.strip() for own in known.values() for word in own):
        return None
    return [
        pd.Categorical.from_codes(column[:done], list(map(unguarded, known[index])))
        if index in known
        else column[:done]
        for index, column in enumerate(columns)
    ]
