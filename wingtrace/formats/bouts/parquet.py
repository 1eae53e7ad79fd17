"""Labels in a Parquet file, which also keeps what a CSV has no place for."""

import io
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.worded import WordedTable

FORMAT_VERSION = 1
_METADATA_KEY = b"wingtrace"


def parquet_bytes(bouts: Bouts, table: pd.DataFrame) -> bytes:
    facts = {
        "format_version": FORMAT_VERSION,
        "behaviors": bouts.behaviors,
        "frame_count": None if bouts.frame_count is None else int(bouts.frame_count),
        "fps": None if bouts.fps is None else float(bouts.fps),
    }
    stored, data = pa.Table.from_pandas(table, preserve_index=False), io.BytesIO()
    stored = stored.replace_schema_metadata({_METADATA_KEY: json.dumps(facts)})
    pyarrow.parquet.write_table(stored, data)
    return data.getvalue()


def column_names(path: Path) -> list[str]:
    """Empty if the file is damaged."""
    try:
        return list(pyarrow.parquet.read_schema(path).names)
    except (OSError, pa.ArrowException):
        return []


def read_parquet(path: Path) -> tuple[Table, dict[str, Any]]:
    """The cells as text, so that they meet the checks of a CSV, and what we stored beside them."""
    try:
        stored = pyarrow.parquet.read_table(path)
        facts = json.loads((stored.schema.metadata or {}).get(_METADATA_KEY, b"{}"))
        texts = [pc.cast(column, pa.large_string()).combine_chunks() for column in stored.columns]
        cells = pc.fill_null(pa.concat_arrays(texts), "")
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = f"this Parquet file cannot be read ({error})."
        raise InputError(cause, "It may be cut short. Copy or write it again.", path) from error
    if facts.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("a newer wingtrace wrote these bouts.", "Update wingtrace.", path)
    by_row = np.arange(len(cells)).reshape(len(texts), len(stored)).T.ravel()
    header = ["" if name == "__index_level_0__" else name for name in stored.column_names]
    rows = np.arange(len(stored)) + 1
    return WordedTable(path, [header], cells.take(by_row), len(texts), rows, False), facts


def with_facts(bouts: Bouts, facts: dict[str, Any], request: Request) -> Bouts:
    return replace(
        bouts,
        behaviors=tuple(dict.fromkeys([*facts.get("behaviors", ()), *bouts.behaviors])),
        frame_count=facts.get("frame_count", bouts.frame_count),
        fps=request.rate_for_frames(facts.get("fps")) or bouts.fps,
    )
