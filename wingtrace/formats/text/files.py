"""Text files from and to bytes: reading any encoding, and writing CSV that is safe to open."""

import codecs
import csv
import gzip
import io
import re
import tomllib
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, refusing, warn
from wingtrace.core.files import require_file

_BYTE_ORDER_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .xls begin
_GZIP_ERRORS = (OSError, EOFError, zlib.error)
_SAVE_AS = "Save it as 'CSV UTF-8'."
PARQUET_SUFFIXES = (".parquet", ".pq")
_FORMULA = re.compile(r"'*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+](inf|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)")
_ESCAPED = r"^'('*[-=+@])"


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.3 * min(len(data), 400) and min(even, odd) < 0.1 * max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path) -> tuple[str, bool]:
    """Return the text with plain newlines, and whether its encoding had to be guessed."""
    require_file(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with refusing(_GZIP_ERRORS, "it cannot be unzipped ({}).", "Copy it again.", path):
            data = gzip.decompress(data)
    if data.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive, not text.", _SAVE_AS, path)
    encoding, guessed = _detect_encoding(data), False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            cause = f"the text is not valid {encoding}; it may be cut short."
            raise InputError(cause, _SAVE_AS, path, f"byte {error.start}") from error
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        remedy = "docs/formats.md lists the files that can be read."
        raise InputError("this is not a text file, or it is damaged.", remedy, path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def warn_of_encoding(path: Path) -> None:
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252. If names with accents look wrong, "
        "save it as UTF-8 (in Excel, 'CSV UTF-8')."
    )


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    if guessed:
        warn_of_encoding(path)
    with refusing((ValueError,), "this is not valid TOML: {}.", "Correct that place.", path):
        return tomllib.loads(text.replace("\u00a0", " "))


def escape_cell(cell: str) -> str:
    """Put ' before a text that a spreadsheet would run as a formula. Reading takes it off."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def escape_table(table: pd.DataFrame) -> pd.DataFrame:
    """Escape the formulas in a table's header and in its columns of text."""
    changed = table.copy(deep=False)
    for place, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            words = {word: escape_cell(word) for word in column.unique() if isinstance(word, str)}
            if any(word != escaped for word, escaped in words.items()):
                if isinstance(column.dtype, pd.CategoricalDtype):  # which keeps their order
                    changed.isetitem(place, column.cat.rename_categories(escape_cell))
                else:
                    changed.isetitem(place, column.replace(words))
    return changed.rename(columns=lambda name: escape_cell(name) if isinstance(name, str) else name)


def unescape_cell(cell: str) -> str:
    return re.sub(_ESCAPED, r"\1", cell)


def unescape_cells(cells: pa.Array) -> pa.Array:
    has_any = pc.any(pc.starts_with(cells, "'")).as_py()
    return pc.replace_substring_regex(cells, _ESCAPED, r"\1") if has_any else cells


def format_csv(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(escape_cell, row) for row in rows)
    return text.getvalue()


def format_numbers(values: Floats, missing: str = "NaN", delimiter: str = ",") -> str:
    """Write (rows, columns) numbers, with enough digits to read each back exactly."""
    flat = np.ascontiguousarray(values).ravel()
    cells = pc.fill_null(pc.cast(pa.array(flat, mask=np.isnan(flat)), pa.large_string()), missing)
    rows = pa.LargeListArray.from_arrays(np.arange(len(values) + 1) * values.shape[1], cells)
    lines = pc.binary_join(rows, pa.scalar(delimiter, pa.large_string()))
    return "".join(f"{line}\n" for line in lines.to_pylist())


def encode_table(table: pd.DataFrame, path: Path) -> bytes:
    """Encode a table as Parquet or TSV if the name of `path` says so, else as CSV."""
    suffix = path.suffix.casefold()
    if suffix in PARQUET_SUFFIXES:
        table.to_parquet(data := io.BytesIO(), index=False)
        return data.getvalue()
    delimiter = "\t" if suffix == ".tsv" else ","
    text: str = escape_table(table).to_csv(index=False, sep=delimiter, lineterminator="\n")
    return text.encode()
