"""Provenance: a record of what made each result, and whether that still holds."""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import write_together
from wingtrace.core.version import __version__

FORMAT_VERSION = 1
RECORDS = "provenance"
# Hashing a night of video would take as long as tracking it, so large files are sampled.
_WHOLE_BYTES, _SAMPLES, _SAMPLE_BYTES = 1 << 24, 64, 1 << 16
_FILES_READ = 16  # of a folder of images
_GROWING = "report.html"  # later stages add to it
Record = dict[str, Any]
Settings = dict[str, Any]


def fingerprint(path: Path) -> str | None:
    """Hash a file or folder by its content, so that a project can move."""
    digest = hashlib.sha256()
    try:
        if path.is_dir():
            files = sorted(
                file for file in path.iterdir() if file.is_file() and file.name[0] != "."
            )
            listed = [(file.name, file.stat().st_size) for file in files]
            read = [fingerprint(file) for file in files[:: len(files) // _FILES_READ + 1]]
            digest.update(json.dumps([listed, read]).encode())
            return f"{len(files)} files, {digest.hexdigest()[:32]}"
        size = path.stat().st_size
        with path.open("rb") as stream:
            if size <= _WHOLE_BYTES:
                digest.update(stream.read())
            for sample in range(_SAMPLES if size > _WHOLE_BYTES else 0):
                stream.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
                digest.update(stream.read(_SAMPLE_BYTES))
    except OSError:
        return None
    return f"{size} bytes, {digest.hexdigest()[:32]}"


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


def relative_path(root: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, root)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _record_path(folder: Path, stage: str) -> Path:
    return folder / RECORDS / f"{stage}.json"


def read_record(folder: Path, stage: str) -> Record | None:
    with suppress(OSError, ValueError, TypeError):
        record = dict(json.loads(_record_path(folder, stage).read_bytes()))
        if isinstance(record.get("outputs"), dict) and {"summary", "warnings"} <= set(record):
            return record
    return None


def _fingerprint_output(path: Path) -> str | None:
    return ("present" if path.exists() else None) if path.name == _GROWING else fingerprint(path)


def write_record(
    task: Task, summary: dict[str, Any], warnings: list[str], outputs: Iterable[Path]
) -> Record:
    """Written after the results, so that a result without a record is made again."""
    made = {relative_path(task.folder, path): _fingerprint_output(path) for path in outputs}
    record = task.identity | {"outputs": made, "summary": summary, "warnings": warnings}
    text = json.dumps(record, indent=2, ensure_ascii=False)
    write_together({_record_path(task.folder, task.stage): f"{text}\n"})
    return dict(json.loads(text))


def read_valid_record(task: Task) -> Record | None:
    """The record, if the task has been done just so and its results are as they were."""
    record = read_record(task.folder, task.stage)
    if not record or any(record.get(key) != value for key, value in task.identity.items()):
        return None
    outputs = record["outputs"].items()
    return (
        record
        if all(_fingerprint_output(task.folder / name) == state for name, state in outputs)
        else None
    )


def discard(folder: Path, stage: str) -> None:
    """Remove a stage's results, so that none outlives what it was made from."""
    if not (record := read_record(folder, stage)):
        return
    try:
        for name, state in record["outputs"].items():
            path = folder / name
            if folder not in path.resolve().parents or (path.name == _GROWING and stage != "track"):
                continue
            if path.is_file() and _fingerprint_output(path) != state:
                kept = folder / "edited" / f"{path.stem}-{str(fingerprint(path))[-8:]}{path.suffix}"
                kept.parent.mkdir(exist_ok=True)
                path.replace(kept)
                warn(f"{path} was changed after {stage} wrote it, and is kept as {kept}.")
            path.unlink(missing_ok=True)
        _record_path(folder, stage).unlink()
    except OSError as error:
        cause = f"an old result cannot be removed ({error.strerror})."
        raise InputError(cause, "Close any program that has it open.", error.filename) from error
