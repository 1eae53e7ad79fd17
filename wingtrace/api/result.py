"""Summaries as JSON takes them.

Commands that a user can paste.

The report in a folder of results, to which each later command adds its part.
"""

import math
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError
from wingtrace.formats.results import REPORT
from wingtrace.render.page import with_part


def for_json(value: Any) -> Any:
    """With None for NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def command_line(*words: object) -> str:
    texts = ["wingtrace", *map(str, words)]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)


def report_with(folder: Path, key: str, part: str) -> dict[Path, str]:
    """The file to write; none if the folder has no report."""
    path = folder / REPORT
    return (
        {path: with_part(path.read_text("utf-8", "replace"), key, part)} if path.is_file() else {}
    )


def report_path(given: Path) -> Path:
    """Where an evaluation goes: the .html file that is named, or into the folder."""
    if given.suffix == ".html":
        return given
    if given.is_file():
        raise InputError("this is a file.", "Name a folder for the report, or a .html file.", given)
    return given / REPORT
