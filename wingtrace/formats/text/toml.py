"""A TOML file, however it was saved."""

import tomllib
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.formats.text.decoding import read_text


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    if guessed:
        warn(f"{path} is not UTF-8, and was read as Windows-1252.")
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}.", "Correct that place.", path) from None
