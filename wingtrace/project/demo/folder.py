"""The demo's folder, which must not be one that holds a user's own files."""

from collections.abc import Iterable
from pathlib import Path

from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together

_NOTE = "SIMULATED.txt"


def claim(folder: Path, made: Iterable[Path]) -> None:
    if not (folder / _NOTE).exists() and (taken := [path for path in made if path.exists()]):
        raise InputError(
            "the demo would replace this file.", "Give it a folder of its own.", taken[0]
        )
    note = "`wingtrace demo` simulated these files, and replaces them when run.\n"
    write_together({folder / _NOTE: note})
