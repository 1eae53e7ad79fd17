"""What made each result, and whether that still holds."""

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
from wingtrace.pipeline.keys import Settings
from wingtrace.pipeline.project import RECORDS

FORMAT_VERSION = 1
_WHOLE_BYTES, _SAMPLES, _SAMPLE_BYTES, _FILES_READ = 1 << 24, 64, 1 << 16, 16
_GROWING = "report.html"  # later stages add to it
Record = dict[str, Any]


def fingerprint(path: Path) -> str | None:
    """By content, so that a project can move. Of large ones, only samples and sizes count."""
    digest = hashlib.sha256()
    try:
        if path.is_dir():
            files = sorted(own for own in path.iterdir() if own.is_file() and own.name[0] != ".")
            listed = [(own.name, own.stat().st_size) for own in files]
            read = [fingerprint(own) for own in files[:: len(files) // _FILES_READ + 1]]
            digest.update(json.dumps([listed, read]).encode())
            return f"{len(files)} files, {digest.hexdigest()[:32]}"
        size = path.stat().st_size
        with path.open("rb") as file:
            if size <= _WHOLE_BYTES:
                digest.update(file.read())
            for sample in range(_SAMPLES if size > _WHOLE_BYTES else 0):
                file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
                digest.update(file.read(_SAMPLE_BYTES))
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
    def making(self) -> Record:
        facts = {"format_version": FORMAT_VERSION, "wingtrace": self.version, "stage": self.stage}
        return facts | {"settings": self.settings, "inputs": self.inputs}


def seen_from(root: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, root)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _path_of(folder: Path, stage: str) -> Path:
    return folder / RECORDS / f"{stage}.json"


def read_record(folder: Path, stage: str) -> Record | None:
    with suppress(OSError, ValueError, TypeError):
        record = dict(json.loads(_path_of(folder, stage).read_bytes()))
        is_whole = isinstance(record.get("outputs"), dict) and {"summary", "warnings"} <= set(
            record
        )
        return record if is_whole else None
    return None


def _state_of(path: Path) -> str | None:
    return ("present" if path.exists() else None) if path.name == _GROWING else fingerprint(path)


def write_record(
    task: Task, summary: dict[str, Any], doubts: list[str], outputs: Iterable[Path]
) -> Record:
    """Last of all, so that a result without one is made again."""
    made = {seen_from(task.folder, path): _state_of(path) for path in outputs}
    record = task.making | {"outputs": made, "summary": summary, "warnings": doubts}
    text = json.dumps(record, indent=2, ensure_ascii=False)
    write_together({_path_of(task.folder, task.stage): f"{text}\n"})
    return dict(json.loads(text))


def still_holds(task: Task) -> Record | None:
    """The record, if the task has been done just so and its results are as they were."""
    record = read_record(task.folder, task.stage)
    if not record or any(record.get(key) != own for key, own in task.making.items()):
        return None
    outputs = record["outputs"].items()
    return record if all(_state_of(task.folder / name) == own for name, own in outputs) else None


def discard(folder: Path, stage: str) -> None:
    """Remove a stage's results, so that none outlives what it was made from."""
    if not (record := read_record(folder, stage)):
        return
    try:
        for name, state in record["outputs"].items():
            path = folder / name
            if folder not in path.resolve().parents or (path.name == _GROWING and stage != "track"):
                continue
            if path.is_file() and _state_of(path) != state:
                kept = folder / "edited" / f"{path.stem}-{str(fingerprint(path))[-8:]}{path.suffix}"
                kept.parent.mkdir(exist_ok=True)
                path.replace(kept)
                warn(f"{path} was changed after {stage} wrote it, and is kept as {kept}.")
            path.unlink(missing_ok=True)
        _path_of(folder, stage).unlink()
    except OSError as error:
        cause = f"an old result cannot be removed ({error.strerror})."
        raise InputError(cause, "Close any program that has it open.", error.filename) from error
