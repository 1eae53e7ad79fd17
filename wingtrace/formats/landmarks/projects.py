"""All the labels of a DeepLabCut or Lightning Pose project, or of a part of it."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.landmarks.deeplabcut import Sheet, read_sheet, sheet_labels, sheet_rows
from wingtrace.formats.landmarks.rows import Row

_LABEL_FILE = re.compile(r"(?i)CollectedData.*\.(csv|h5)")
# These hold copies of the labels as they were at some earlier training.
_DERIVED_FOLDER = re.compile(
    r"\..*|__MACOSX|training-datasets|(dlc-models|evaluation-results)(-pytorch)?|outputs|models"
)


def _files_below(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        kept = (name for name in folders if not _DERIVED_FOLDER.fullmatch(name))
        folders[:] = sorted(kept, key=natural_key)
        yield from (Path(parent, name) for name in sorted(names, key=natural_key))


def _sheet(path: Path) -> Sheet:
    with blaming(path):
        sheet = read_sheet(path)
    if sheet is None or sheet.counts_frames:
        raise InputError(
            "this is not a table of labelled images, with the rows 'bodyparts' and 'coords'.",
            "Restore it, or move it out of the folder.",
            path,
        )
    return sheet


def _first_difference(first: Sheet, second: Sheet) -> str | None:
    ours, theirs = (
        {(row.picture.path.name, row.individual): row for row in sheet_labels(s) if row.is_labelled}
        for s in (first, second)
    )
    for key in ours | theirs:
        if not (key in ours and key in theirs and ours[key].agrees_with(theirs[key])):
            return key[0]
    return None


def _one_of_twins(twins: Sequence[Path]) -> Sheet:
    """The CSV, which comes first: it is the one that a person can have corrected."""
    sheet = _sheet(twins[0])
    for other in twins[1:]:
        try:
            image = _first_difference(sheet, _sheet(other))
        except InputError as error:
            if error.file == sheet.path:
                raise
            warn(f"{other} cannot be compared with its CSV, which is used: {error.cause}")
            continue
        if image:
            warn(
                f"{sheet.path} and {other.name} differ, first at {image}. The CSV is used, whereas "
                "DeepLabCut trains from the h5; name that file to use it instead."
            )
    return sheet


def project_rows(folder: Path, images: Path | None) -> list[Row]:
    """The rows of every CollectedData file below `folder`."""
    files, twins = list(_files_below(folder)), dict[Path, list[Path]]()
    for file in files:
        if _LABEL_FILE.fullmatch(file.name):
            twins.setdefault(file.with_suffix(""), []).append(file)
    if not twins:
        is_suggested = any(file.name.startswith("machinelabels") for file in files)
        raise InputError(
            "there is no CollectedData file in this folder or below it.",
            "Its machinelabels are a model's guesses: correct and save them first."
            if is_suggested
            else "Label and save some frames, or name the file that holds the labels.",
            folder,
        )
    return [row for pair in twins.values() for row in sheet_rows(_one_of_twins(pair), images)]
