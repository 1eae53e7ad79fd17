"""Bytes to text, however the file was saved.

A TOML file, however it was saved.
"""

import codecs
import gzip
import tomllib
import zlib
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import require_file

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAVE_AS = "Save it as 'CSV UTF-8'."


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.3 * min(len(data), 400) and min(even, odd) < 0.1 * max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path) -> tuple[str, bool]:
    """The text with plain newlines, and whether its code page had to be guessed."""
    require_file(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"it cannot be unzipped ({error}).", "Copy it again.", path) from error
    if data.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive, not text.", _SAVE_AS, path)
    encoding, guessed = _encoding(data), False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            cause = f"the text is not valid {encoding}; it may be cut short."
            raise InputError(cause, _SAVE_AS, path, f"byte {error.start}") from error
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(
            "this is not a text file, or it is damaged.",
            "docs/formats.md lists the files that can be read.",
            path,
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    if guessed:
        warn(f"{path} is not UTF-8, and was read as Windows-1252.")
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}.", "Correct that place.", path) from None
