"""DeepLabCut's and Lightning Pose's CollectedData tables, as CSV or h5.

All the labels of a DeepLabCut or Lightning Pose project, or of a part of it.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.containers import Container, container_of, opened_hdf5
from wingtrace.formats.deeplabcut import (
    columns_of_parts,
    is_deeplabcut,
    read_contents,
    read_heading,
    table_group,
)
from wingtrace.formats.landmarks.rows import Picture, Row, locate, with_visibility, written_path
from wingtrace.formats.text.cells import is_numeric
from wingtrace.formats.text.table import Table, read_table
from wingtrace.formats.text.writing import header_text

_COORDINATES = ("x", "y", "z", "likelihood", "visible")
_SCENERY = "single"  # the individual that owns the body parts of no animal

_LABEL_FILE = re.compile(r"(?i)CollectedData.*\.(csv|h5)")
# These hold copies of the labels as they were at some earlier training.
_DERIVED_FOLDER = re.compile(
    r"\..*|__MACOSX|training-datasets|(dlc-models|evaluation-results)(-pytorch)?|outputs|models"
)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table with DeepLabCut's header, whichever way it was stored."""

    path: Path
    levels: Mapping[str, Sequence[str]]
    index: Sequence[Sequence[str]]  # each row's image path, whole or in parts
    places: Sequence[str]
    values: Floats

    @property
    def counts_frames(self) -> bool:
        """Predictions have frame numbers where labels have images."""
        lasts = [parts[-1] for parts in self.index]
        return any(lasts) and all(map(is_numeric, lasts))


def _from_csv(table: Table) -> Sheet:
    table = table.without_blank_rows()
    first, columns, levels = read_heading(table, _COORDINATES)
    index = list(zip(*(table.texts(column).to_pylist() for column in range(first)), strict=True))
    places = [f"line {line}" for line in table.lines]
    return Sheet(table.path, levels, index, places, table.numbers(columns))


def read_sheet(path: Path) -> Sheet | None:
    """None if the file is of another kind."""
    container = container_of(path)
    if container is Container.TABLE:
        table = read_table(path)
        return _from_csv(table) if is_deeplabcut(table) else None
    if container is not Container.HDF5:
        return None
    with opened_hdf5(path) as file:
        if (group := table_group(file)) is None:
            return None
        levels, index, values = read_contents(group)
    return Sheet(path, levels, index, [f"row {row + 1}" for row in range(len(index))], values)


def _image_paths(sheet: Sheet) -> list[PurePosixPath]:
    for parts, place in zip(sheet.index, sheet.places, strict=True):
        if not all(parts):
            raise InputError(
                "this row does not name its image in full.",
                "Fill in the image's path, or delete the row.",
                sheet.path,
                place,
            )
    return [written_path("/".join(parts)) for parts in sheet.index]


def _animals(sheet: Sheet) -> dict[str, dict[str, dict[str, int]]]:
    """The column of each coordinate of each body part of each animal."""
    animals: dict[str, dict[str, dict[str, int]]] = {}
    with blaming(sheet.path):
        parts = columns_of_parts(sheet.levels)
    for (animal, part), columns in parts.items():
        if not part:
            raise InputError("a body part has no name.", "Fill in the row 'bodyparts'.", sheet.path)
        if "z" in columns:
            raise InputError("these points are in 3D.", "Give labels in pixels.", sheet.path)
        animals.setdefault(animal, {})[part] = columns
    return animals


def _coordinate(sheet: Sheet, parts: Mapping[str, Mapping[str, int]], name: str) -> Floats:
    """(rows, parts), NaN for a part that lacks this coordinate."""
    padded = np.column_stack([sheet.values, np.full(len(sheet.values), np.nan)])
    return padded[:, [columns.get(name, -1) for columns in parts.values()]]


def _flags(sheet: Sheet, parts: Mapping[str, Mapping[str, int]]) -> Floats:
    flags = _coordinate(sheet, parts, "visible")
    if (wrong := ~(np.isin(flags, (0, 1, 2)) | np.isnan(flags))).any():
        row, part = np.argwhere(wrong)[0]
        raise InputError(
            f"'visible' is {flags[row, part]:g} for {list(parts)[part]} in {sheet.index[row][-1]}.",
            "Write 0 for not labelled, 1 for occluded and 2 for visible.",
            sheet.path,
            sheet.places[row],
        )
    return flags


def sheet_labels(sheet: Sheet) -> list[Row]:
    """A row for each individual in each image, whose file has not been looked for."""
    animals = _animals(sheet)
    pictures = [Picture(Path(path), found=False) for path in _image_paths(sheet)]
    labels = {
        animal: with_visibility(
            np.stack([_coordinate(sheet, parts, axis) for axis in "xy"], axis=-1),
            _flags(sheet, parts),
        )
        for animal, parts in animals.items()
    }
    return [
        Row(sheet.path, place, picture, tuple(animals[animal]), points[row], hidden[row], animal)
        for row, (place, picture) in enumerate(zip(sheet.places, pictures, strict=True))
        for animal, (points, hidden) in labels.items()
    ]


def sheet_rows(sheet: Sheet, images: Path | None) -> list[Row]:
    rows = sheet_labels(sheet)
    if "likelihood" in map(str.casefold, sheet.levels["coords"]):
        warn(
            f"{sheet.path} has likelihoods, so it holds a model's guesses. They are all taken as "
            "labels: correct them first."
        )
    found = locate(_image_paths(sheet), sheet.path, images)
    pictures = {Path(written): Picture(file) for written, file in found.items()}
    return [replace(row, picture=pictures.get(row.picture.path, row.picture)) for row in rows]


def without_scenery(rows: list[Row], path: Path) -> list[Row]:
    """Unique body parts, such as a feeder, would pass for one more animal."""
    animals = [row for row in rows if row.individual != _SCENERY]
    if not any(row.is_labelled for row in animals):
        return rows
    scenery = [row for row in rows if row.individual == _SCENERY and row.is_labelled]
    if scenery:
        warn(
            f"{path}: the unique body parts ({listing(scenery[0].landmarks)}) belong to no animal, "
            f"and are left out. --individual {_SCENERY} reads them alone."
        )
    return animals


def collected_data(
    landmarks: Sequence[str],
    image_paths: Sequence[PurePosixPath],
    points: Floats,
    scorer: str,
    confidence: Floats | None = None,
) -> str:
    """The text of a CollectedData CSV, or with `confidence` of a machinelabels CSV.

    Each path is labeled-data/VIDEO/IMAGE. `points` is (images, landmarks, 2), NaN where there is
    no label, and `confidence` is (images, landmarks).
    """
    if any(len(path.parts) != 3 for path in image_paths):
        raise ValueError("each image's path must have three parts: labeled-data/VIDEO/IMAGE")
    if points.shape != (len(image_paths), len(landmarks), 2):
        raise ValueError(f"points of shape {points.shape} do not fit the images and landmarks")
    coordinates, values = ["x", "y"], points
    if confidence is not None:
        coordinates, values = ["x", "y", "likelihood"], np.dstack([points, confidence])
    heading = [
        ["scorer", "", "", *[scorer] * (len(landmarks) * len(coordinates))],
        ["bodyparts", "", "", *(name for name in landmarks for _ in coordinates)],
        ["coords", "", "", *coordinates * len(landmarks)],
    ]
    rows = [
        [*path.parts, *("" if np.isnan(value) else repr(value) for value in row.ravel().tolist())]
        for path, row in zip(image_paths, values, strict=True)
    ]
    return header_text([*heading, *rows])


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
