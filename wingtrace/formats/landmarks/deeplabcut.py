"""The labels of DeepLabCut and Lightning Pose: CollectedData tables as CSV or h5, and projects."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats import deeplabcut
from wingtrace.formats.containers import Container, detect_container, open_hdf5
from wingtrace.formats.landmarks.rows import Picture, Row, apply_visibility, locate, parse_path
from wingtrace.formats.text.files import format_csv
from wingtrace.formats.text.table import Table, is_numeric, read_table

_COORDINATES = ("x", "y", "z", "likelihood", "visible")
_UNIQUE_PARTS = "single"  # the individual that owns the body parts of no animal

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
    first, columns, levels = deeplabcut.read_heading(table, _COORDINATES)
    index = list(zip(*map(table.words, range(first)), strict=True))
    return Sheet(table.path, levels, index, table.places, table.numbers(columns))


def read_sheet(path: Path) -> Sheet | None:
    """Read a table with DeepLabCut's header; None if the file is of another kind."""
    container = detect_container(path)
    if container is Container.TABLE:
        table = read_table(path)
        return _from_csv(table) if deeplabcut.is_deeplabcut(table) else None
    if container is not Container.HDF5:
        return None
    with open_hdf5(path) as file:
        if (group := deeplabcut.find_pandas_table(file)) is None:
            return None
        levels, index, values = deeplabcut.read_contents(group)
    return Sheet(path, levels, index, [f"row {row + 1}" for row in range(len(index))], values)


def _image_paths(sheet: Sheet) -> list[PurePosixPath]:
    for parts, place in zip(sheet.index, sheet.places, strict=True):
        if not all(parts):
            remedy = "Fill in the image's path, or delete the row."
            raise InputError("this row does not name its image in full.", remedy, sheet.path, place)
    return [parse_path("/".join(parts)) for parts in sheet.index]


def _find_animals(sheet: Sheet) -> dict[str, dict[str, dict[str, int]]]:
    """Find the column of each coordinate of each body part of each animal."""
    animals: dict[str, dict[str, dict[str, int]]] = {}
    with blaming(sheet.path):
        parts = deeplabcut.find_part_columns(sheet.levels)
    for (animal, part), columns in parts.items():
        if not part:
            raise InputError("a body part has no name.", "Fill in the row 'bodyparts'.", sheet.path)
        if "z" in columns:
            raise InputError("these points are in 3D.", "Give labels in pixels.", sheet.path)
        animals.setdefault(animal, {})[part] = columns
    return animals


def _get_coordinate(sheet: Sheet, parts: Mapping[str, Mapping[str, int]], name: str) -> Floats:
    """Return (rows, parts) values, NaN for a part that lacks this coordinate."""
    padded = np.column_stack([sheet.values, np.full(len(sheet.values), np.nan)])
    return padded[:, [columns.get(name, -1) for columns in parts.values()]]


def _get_visibility(sheet: Sheet, parts: Mapping[str, Mapping[str, int]]) -> Floats:
    flags = _get_coordinate(sheet, parts, "visible")
    if (wrong := ~(np.isin(flags, (0, 1, 2)) | np.isnan(flags))).any():
        row, part = np.argwhere(wrong)[0]
        raise InputError(
            f"'visible' is {flags[row, part]:g} for {list(parts)[part]} in {sheet.index[row][-1]}.",
            "Write 0 for not labelled, 1 for occluded and 2 for visible.",
            sheet.path,
            sheet.places[row],
        )
    return flags


def parse_sheet(sheet: Sheet) -> list[Row]:
    """Make a row for each individual in each image, without looking for the image's file."""
    animals = _find_animals(sheet)
    pictures = [Picture(Path(path), found=False) for path in _image_paths(sheet)]
    labels = {
        animal: apply_visibility(
            np.stack([_get_coordinate(sheet, parts, axis) for axis in "xy"], axis=-1),
            _get_visibility(sheet, parts),
        )
        for animal, parts in animals.items()
    }
    return [
        Row(sheet.path, place, picture, tuple(animals[animal]), points[row], hidden[row], animal)
        for row, (place, picture) in enumerate(zip(sheet.places, pictures, strict=True))
        for animal, (points, hidden) in labels.items()
    ]


def locate_labels(sheet: Sheet, images: Path | None) -> list[Row]:
    rows = parse_sheet(sheet)
    if "likelihood" in map(str.casefold, sheet.levels["coords"]):
        warn(
            f"{sheet.path} has likelihoods, so it holds a model's guesses. They are all taken as "
            "labels: correct them first."
        )
    found = locate(_image_paths(sheet), sheet.path, images)
    pictures = {Path(written): Picture(file) for written, file in found.items()}
    return [replace(row, picture=pictures.get(row.picture.path, row.picture)) for row in rows]


def drop_unique_parts(rows: list[Row], path: Path) -> list[Row]:
    """Drop the unique body parts, such as a feeder, which would pass for one more animal."""
    animals = [row for row in rows if row.individual != _UNIQUE_PARTS]
    if not any(row.is_labelled for row in animals):
        return rows
    unique = [row for row in rows if row.individual == _UNIQUE_PARTS and row.is_labelled]
    if unique:
        warn(
            f"{path}: the unique body parts ({listing(unique[0].landmarks)}) belong to no animal, "
            f'and are left out. `individual="{_UNIQUE_PARTS}"` reads them alone.'
        )
    return animals


def format_collected_data(
    landmarks: Sequence[str],
    image_paths: Sequence[PurePosixPath],
    points: Floats,
    scorer: str,
    confidence: Floats | None = None,
) -> str:
    """Write a CollectedData CSV, or with `confidence` a machinelabels CSV.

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
    return format_csv([*heading, *rows])


def _walk_files(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        kept = (name for name in folders if not _DERIVED_FOLDER.fullmatch(name))
        folders[:] = sorted(kept, key=natural_key)
        yield from (Path(parent, name) for name in sorted(names, key=natural_key))


def _require_sheet(path: Path) -> Sheet:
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
        {(row.picture.path.name, row.individual): row for row in parse_sheet(s) if row.is_labelled}
        for s in (first, second)
    )
    for key in ours | theirs:
        if not (key in ours and key in theirs and ours[key].agrees_with(theirs[key])):
            return key[0]
    return None


def _choose_copy(copies: Sequence[Path]) -> Sheet:
    """Of a CSV and its h5, read the CSV: it is the one that a person can have corrected."""
    sheet = _require_sheet(copies[0])
    for other in copies[1:]:
        try:
            image = _first_difference(sheet, _require_sheet(other))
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


def read_project(folder: Path, images: Path | None) -> list[Row]:
    """Read the rows of every CollectedData file below `folder`."""
    files, copies = list(_walk_files(folder)), dict[Path, list[Path]]()
    for file in files:
        if _LABEL_FILE.fullmatch(file.name):
            copies.setdefault(file.with_suffix(""), []).append(file)
    if not copies:
        is_suggested = any(file.name.startswith("machinelabels") for file in files)
        raise InputError(
            "there is no CollectedData file in this folder or below it.",
            "Its machinelabels are a model's guesses: correct and save them first."
            if is_suggested
            else "Label and save some frames, or name the file that holds the labels.",
            folder,
        )
    return [row for pair in copies.values() for row in locate_labels(_choose_copy(pair), images)]
