"""A table that says which animal is in each clip."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from wingtrace.core.errors import listing
from wingtrace.formats.text.files import read_text
from wingtrace.formats.text.table import normalize_name
from wingtrace.formats.text.worded import parse_worded_table

_CLIP = ("clip", "clips", "video", "file", "filename", "file_name", "path", "name")
_SUBJECT = ("subject", "subjects", "animal", "individual", "person", "id")


def _is_header(cells: Sequence[str]) -> bool:
    names = set(map(normalize_name, cells))
    return not names.isdisjoint(_CLIP) and not names.isdisjoint(_SUBJECT)


def _normalize_path(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").replace("\u00a0", " ").casefold()


def read_subjects(path: Path, clips: Sequence[Path]) -> list[str]:
    """Return each clip's subject. A row may name its clip without the folders or extension."""
    table = parse_worded_table(path, read_text(path)[0], _is_header).without_blank_rows()
    if not _is_header(table.header):
        raise table.error("this is no table of subjects.", "Give it the columns clip and subject.")
    known: dict[str, str] = {}
    rows = zip(table.words(table.find(_CLIP)), table.words(table.find(_SUBJECT)), strict=True)
    for row, (clip, subject) in enumerate(rows):
        if known.setdefault("/".join(_normalize_path(clip).split("/")[-2:]), subject) != subject:
            raise table.error(f"{clip} has two subjects.", "Put its class's folder before it.", row)

    def find_subject(clip: Path) -> str:
        folders = (f"{clip.parent.name}/", "")
        names = [folder + name for folder in folders for name in (clip.name, clip.stem)]
        return next((known[name] for name in map(_normalize_path, names) if name in known), "")

    subjects = list(map(find_subject, clips))
    if missing := [clip.name for clip, name in zip(clips, subjects, strict=True) if not name]:
        raise table.error(f"there is no subject for {listing(missing, 5)}.", "Add a row for each.")
    return subjects
