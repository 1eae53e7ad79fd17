"""Numbers to comma-separated text."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats
from wingtrace.formats.text.formulas import guarded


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
