"""What the models of landmarks, behaviour, onsets and clips share."""

from pathlib import Path

from wingtrace.core.errors import InputError
from wingtrace.formats.results import REPORT


def report_path(given: Path) -> Path:
    """Where an evaluation goes: the .html file that is named, or into the folder."""
    if given.suffix == ".html":
        return given
    if given.is_file():
        raise InputError("this is a file.", "Name a folder for the report, or a .html file.", given)
    return given / REPORT
