"""A folder of labelled clips."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wingtrace.behavior.clips.classifier import AUTOMATIC, NO_CLASS
from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.subjects import read_subjects
from wingtrace.video.images import IMAGE_SUFFIXES

_NOT_VIDEOS = {
    *(".csv", ".tsv", ".txt", ".md", ".json", ".xml", ".toml", ".yaml", ".xlsx", ".pdf", ".html"),
    *(".h5", ".mat", ".npy", ".npz", ".parquet", ".db", ".ini", ".cih", ".cihx", ".chd", ".log"),
}


def _listed(folder: Path) -> list[Path]:
    entries = (own for own in folder.iterdir() if not own.name.startswith((".", "__", "~")))
    return sorted(entries, key=lambda own: (natural_key(own.name), own.name))


def clips_in(folder: Path) -> list[Path]:
    """Its videos and folders of images, without notes, tables and single pictures."""
    left_out = _NOT_VIDEOS | IMAGE_SUFFIXES - {".tif", ".tiff"}
    return [own for own in _listed(folder) if own.is_dir() or own.suffix.lower() not in left_out]


@dataclass(frozen=True, eq=False)
class Labelled:
    paths: Sequence[Path]
    behaviors: Sequence[str]
    classes: Ints
    subjects: Sequence[str]  # empty if they are not known

    def require_examples(self) -> None:
        counts = Counter(self.classes.tolist())
        if len(self.behaviors) < 2:
            cause = f"there is just one class, {self.behaviors[0]}."
            raise InputError(cause, "Add a folder of clips for each of the others.")
        if lone := [name for kind, name in enumerate(self.behaviors) if counts[kind] < 2]:
            raise InputError(
                f"there is only one clip of {listing(lone)}, too few to learn and to test.",
                "Add more, ten or so if you can, or move its folder away.",
            )

    def still_class(self, name: str | None) -> int:
        if name is None:
            return AUTOMATIC
        if name not in self.behaviors and name.casefold() != "none":
            remedy = f"Give one of {listing(self.behaviors, 40)}, or none."
            raise InputError(f"--still is '{name}', which is no class.", remedy)
        return self.behaviors.index(name) if name in self.behaviors else NO_CLASS


@dataclass(frozen=True)
class Collection:
    """A folder for each class. `subject` is a pattern in the clips' names; `subjects` a table."""

    folder: Path
    subject: str | None = None
    subjects: Path | None = None

    def _subjects_of(self, paths: Sequence[Path]) -> list[str]:
        if self.subject and self.subjects:
            raise InputError("the subjects are given twice.", "Give --subject or --subjects.")
        if self.subjects:
            return read_subjects(self.subjects, paths)
        if not self.subject:
            return []
        try:
            found = [re.search(self.subject, path.stem) for path in paths]
        except re.error as error:
            remedy = "Give a regular expression, such as '^[^_]+' for all before the first _."
            raise InputError(f"--subject is no pattern ({error}).", remedy) from error
        if missing := [path.name for path, own in zip(paths, found, strict=True) if not own]:
            remedy = "Correct the pattern, or give a table with --subjects."
            raise InputError(f"--subject finds nothing in {listing(missing, 5)}.", remedy)
        return [own.group(own.lastindex or 0) for own in found if own]

    def read(self) -> Labelled:
        remedy = "Give a folder that holds a folder of videos for each class."
        if not self.folder.is_dir():
            raise InputError("this is not a folder.", remedy, self.folder)
        clips = {own.name: clips_in(own) for own in _listed(self.folder) if own.is_dir()}
        if empty := [name for name, paths in clips.items() if not paths]:
            warn(f"there is no clip in the folder {listing(empty)}, which is left out.")
        if not (clips := {name: paths for name, paths in clips.items() if paths}):
            raise InputError("there are no folders of clips here.", remedy, self.folder)
        paths = [path for own in clips.values() for path in own]
        classes = np.repeat(np.arange(len(clips)), list(map(len, clips.values())))
        return Labelled(paths, list(clips), classes, self._subjects_of(paths))
