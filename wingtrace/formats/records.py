"""Provenance: a record of what made each result in a folder, and whether that still holds."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from wingtrace.core.checks import Check, check, report
from wingtrace.core.errors import InputError
from wingtrace.core.verdicts import Verdict, parse_check
from wingtrace.core.version import __version__

FORMAT_VERSION = 1
RECORDS = "provenance"
GROWING = "report.html"  # later stages add to it
TABLES = {"tracks.csv": "track", "pose.csv": "pose", "keypoints.csv": "pose"}  # and their stages
# Hashing a night of video would take as long as tracking it, so large files are sampled.
_WHOLE_BYTES, _SAMPLES, _SAMPLE_BYTES = 1 << 24, 64, 1 << 16
_FILES_READ = 16  # of a folder of images
_GLANCES, _GLANCE_BYTES = 8, 1 << 14  # at a video, which every command can afford
_MARKS, _MARK_BYTES, _MARK_DIGITS = 32, 128, 4  # evenly spaced in a table; and each one's size
_LINE_BYTES = 1 << 12  # more than any row of these tables
Record = dict[str, Any]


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


def _read_at(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(max(start, 0))
    return file.read(count + min(start, 0))


def glance_at_video(path: Path) -> str | None:
    """A quick fingerprint of a video, or of the middle file of a folder of images."""
    try:
        if path.is_dir():
            names = sorted(name for name in os.listdir(path) if name[0] != ".")  # noqa: PTH208
            suffix = Path(names[len(names) // 2]).suffix  # a note among the images is no change
            images = [name for name in names if name.endswith(suffix)]
            return f"{len(images)} files, {glance_at_video(path / images[len(images) // 2])}"
        size, digest = path.stat().st_size, hashlib.sha256()
        with path.open("rb") as file:
            for glance in range(_GLANCES):
                start = max(size - _GLANCE_BYTES, 0) * glance // (_GLANCES - 1)
                digest.update(_read_at(file, start, _GLANCE_BYTES))
    except (OSError, IndexError):
        return None
    return f"{size} bytes, {digest.hexdigest()[:32]}"


def relative_path(root: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, root)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def record_path(folder: Path, name: str) -> Path:
    return folder / RECORDS / f"{name}.json"


def read_record(folder: Path, name: str) -> Record | None:
    """`name` is the stage, followed by its file's name if that is not the usual one."""
    with suppress(OSError, ValueError, TypeError):
        record = dict(json.loads(record_path(folder, name).read_bytes()))
        kinds = {"stage": str, "outputs": dict, "summary": dict, "warnings": list}
        if all(isinstance(record.get(key), kind) for key, kind in kinds.items()):
            return record
    return None


def read_records(folder: Path) -> dict[str, Record]:
    names = sorted(path.stem for path in (folder / RECORDS).glob("*.json"))
    return {name: record for name in names if (record := read_record(folder, name))}


def is_of_project(record: Record | None) -> bool:
    """Whether a project made it, and so can make it again."""
    return "settings" in (record or {})


def extract_verdict(record: Record) -> Verdict:
    checks = []
    with suppress(KeyError, TypeError, ValueError):
        checks = list(map(parse_check, record["summary"]["checks"]))
    return Verdict(record["stage"], [str(text) for text in record["warnings"] if text], checks)


def fingerprint_output(path: Path) -> str | None:
    return ("present" if path.exists() else None) if path.name == GROWING else fingerprint(path)


def make_record(folder: Path, stage: str, facts: Record, outputs: Iterable[Path]) -> Record:
    """Add the state of the `outputs` to `facts`, which has at least a summary and warnings."""
    paths = {relative_path(folder, path): path for path in outputs}
    record: Record = {"format_version": FORMAT_VERSION, "wingtrace": __version__, "stage": stage}
    record |= facts | {"outputs": {name: fingerprint_output(path) for name, path in paths.items()}}
    if marks := {name: _mark_table(path) for name, path in paths.items() if name in TABLES}:
        record["marks"] = marks
    return dict(json.loads(format_record(record)))


def format_record(record: Record) -> str:
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"


def _place_marks(size: int) -> list[int]:
    """Closer together near the start, so that one lies in whatever is left of a table."""
    doubling = (2**power for power in range(_MARK_BYTES.bit_length(), size.bit_length()))
    return sorted({*doubling, *(size * mark // _MARKS for mark in range(1, _MARKS + 1))})


def _mark(file: BinaryIO, place: int) -> str:
    return f"{zlib.crc32(_read_at(file, place - _MARK_BYTES, _MARK_BYTES)):08x}"[:_MARK_DIGITS]


def _mark_table(path: Path) -> str:
    """Checksums of a few places. An edit shifts what follows it, and a cut does not."""
    with path.open("rb") as file:
        return "".join(_mark(file, place) for place in _place_marks(path.stat().st_size))


def _is_beginning(file: BinaryIO, size: int, written: int, marks: str) -> bool:
    """Whether a file that was `written` longer has only lost its end."""
    if not marks:  # an older record has only the size
        return True
    places = [place for place in _place_marks(written) if place <= size]
    seen = "".join(_mark(file, place) for place in places)
    return marks.startswith(seen) and _mark(file, size) != marks[-_MARK_DIGITS:]


def _examine_table(path: Path) -> tuple[Check | None, bool]:
    """The check that a folder's table fails if it lacks its end, and whether it ends in mid-row."""
    if not (stage := TABLES.get(path.name)) or not path.with_name("recording.json").exists():
        return None, False
    record = read_record(path.parent, stage) or {}
    with suppress(OSError, ValueError), path.open("rb") as file:
        size, header = path.stat().st_size, file.readline(_LINE_BYTES)
        last = _read_at(file, size - _LINE_BYTES, _LINE_BYTES).rpartition(b"\n")[2]
        is_open = not size or (bool(last) and b"\r" not in last)  # the last line has no end
        is_torn = is_open and (last.count(b",") < header.count(b",") or last == header)
        written = int(str(record.get("outputs", {}).get(path.name) or 0).split()[0])
        marks = str(record.get("marks", {}).get(path.name, ""))
        if is_torn and (b"," in header or last == header):
            cause = "is cut short, in the middle of a row."
            remedy = f"Copy it again, or run `wingtrace {stage}` again."
        elif size < written - 1 and _is_beginning(file, size, written, marks):
            is_torn, cause = False, f"lacks its last {1 - size / written:.1%}, as if cut short."
            cause = cause.replace("its last 0.0%", "its very end")
            remedy = f"Unless you deleted those rows, copy it again or run `wingtrace {stage}`."
        else:
            return None, False
        share = size / written if size < written else 0
        warning = f"{path} {cause} {remedy}"
        return check("table is whole", share, warning, least=1, unit="%", of=path.name), is_torn
    return None, False


def check_tables(folder: Path) -> list[Check]:
    """The checks of those of a folder's tables that are cut short."""
    return [found for name in TABLES if (found := _examine_table(folder / name)[0])]


def require_whole(path: Path) -> None:
    """Refuse a folder's table that ends in mid-row. One that ends early may be an edit."""
    found, is_torn = _examine_table(path)
    if found and is_torn:
        raise InputError(found.warning)
    report([found] if found else [])
