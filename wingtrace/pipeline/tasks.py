"""A project's unit of work, and whether its record shows it to be done."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.core.version import __version__
from wingtrace.formats.records import (
    FORMAT_VERSION,
    GROWING,
    Record,
    fingerprint,
    fingerprint_output,
    is_of_project,
    read_record,
    record_path,
)

Settings = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One stage for one folder. Paths in `settings` and `inputs` start at the project's `root`.

    `extra` is what a part needs to know, which follows from the rest.
    """

    stage: str
    root: Path
    folder: Path
    settings: Settings
    inputs: dict[str, str | None]
    extra: dict[str, Any] = field(default_factory=dict)
    version: str = __version__

    @property
    def identity(self) -> Record:
        facts = {"format_version": FORMAT_VERSION, "wingtrace": self.version, "stage": self.stage}
        return facts | {"settings": self.settings, "inputs": self.inputs}


def read_valid_record(task: Task) -> Record | None:
    """The record, if the task has been done just so and its results are as they were."""
    record = read_record(task.folder, task.stage)
    if not record or any(record.get(key) != value for key, value in task.identity.items()):
        return None
    outputs = record["outputs"].items()
    return (
        record
        if all(fingerprint_output(task.folder / name) == state for name, state in outputs)
        else None
    )


def discard(folder: Path, stage: str) -> None:
    """Remove what a project's stage made, so that nothing outlives what it was made from."""
    if not (record := read_record(folder, stage)) or not is_of_project(record):
        return
    try:
        for name, state in record["outputs"].items():
            path = folder / name
            if folder not in path.resolve().parents or (path.name == GROWING and stage != "track"):
                continue
            if path.is_file() and fingerprint_output(path) != state:
                kept = folder / "edited" / f"{path.stem}-{str(fingerprint(path))[-8:]}{path.suffix}"
                kept.parent.mkdir(exist_ok=True)
                path.replace(kept)
                warn(f"{path} was changed after {stage} wrote it, and is kept as {kept}.")
            path.unlink(missing_ok=True)
        record_path(folder, stage).unlink()
    except OSError as error:
        cause = f"an old result cannot be removed ({error.strerror})."
        raise InputError(cause, "Close any program that has it open.", error.filename) from error
