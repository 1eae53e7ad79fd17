"""A table that says which animal is in each clip."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from wingtrace.core.errors import InputError, listing
from wingtrace.formats.bouts import columns
from wingtrace.formats.text.decoding import read_text
from wingtrace.formats.text.worded import parse_worded_table

_CLIP = ("clip", "clips", "video", "file", "filename", "file_name", "path", "name")
_SUBJECT = ("subject", "subjects", "animal", "individual", "person", "id")


def _is_header(cells: Sequence[str]) -> bool:
    names = set(map(columns.plain, cells))
    return not names.isdisjoint(_CLIP) and not names.isdisjoint(_SUBJECT)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").replace("\u00a0", " ").casefold()


def read_subjects(path: Path, clips: Sequence[Path]) -> list[str]:
    """Each clip's. A row names its clip with or without the folders and the extension."""
    table = parse_worded_table(path, read_text(path)[0], _is_header).without_blank_rows()
    if not _is_header(table.header):
        raise table.error("this is no table of subjects.", "Give it the columns clip and subject.")
    known: dict[str, str] = {}
    rows = zip(
        *(columns.words(table, columns.find(table, n)) for n in (_CLIP, _SUBJECT)), strict=True
    )
    for row, (clip, subject) in enumerate(rows):
        if known.setdefault("/".join(_plain(clip).split("/")[-2:]), subject) != subject:
            raise table.error(f"{clip} has two subjects.", "Put its class's folder before it.", row)

    def subject_of(clip: Path) -> str:
        names = (
            f"{clip.parent.name}/{clip.name}",
            f"{clip.parent.name}/{clip.stem}",
            clip.name,
            clip.stem,
        )
        return next((known[name] for name in map(_plain, names) if name in known), "")

    subjects = list(map(subject_of, clips))
    if missing := [clip.name for clip, own in zip(clips, subjects, strict=True) if not own]:
        raise InputError(
            f"there is no subject for {listing(missing, 5)}.", "Add a row for each.", path
        )
    return subjects
