"""From the rows of any format to checked labels with their images."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Image, spread_evenly
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import Labelled
from wingtrace.formats.landmarks.pictures import load_pictures, name_pictures
from wingtrace.formats.landmarks.rows import Picture, Row

MOST_IMAGES = 2000
_SLACK_PX = 1.0  # beyond the image's edge, which is half a pixel from the outermost centres
_NOTABLE_SHARE = 0.2  # of images without a label


def _of_individual(rows: Sequence[Row], individual: str, path: Path) -> list[Row]:
    names = list(dict.fromkeys(row.individual for row in rows if row.individual))
    if individual not in names:
        remedy = f"Give --individual one of {listing(names)}." if names else ""
        raise InputError(
            f"no animal here is called '{individual}'.",
            remedy or "Leave out --individual: these labels do not name their animals.",
            path,
        )
    return [row for row in rows if row.individual == individual]


def _with_labels(rows: Sequence[Row], path: Path) -> list[Row]:
    if not (kept := [row for row in rows if row.is_labelled]):
        raise InputError(
            "not one landmark is labelled here.",
            "Label some frames and save them, or check that this is the right file.",
            path,
        )
    listed, labelled = (len({row.picture for row in some}) for some in (rows, kept))
    if listed - labelled >= _NOTABLE_SHARE * listed:
        warn(f"{path}: {listed - labelled} of {listed} images have no label, and are left out.")
    return kept


def _without_copies(rows: Sequence[Row]) -> list[Row]:
    """A project may hold the same labels in two files. Any other repeat is a mistake."""
    earlier: dict[tuple[Picture, str], list[Row]] = {}
    kept = []
    for row in rows:
        others = earlier.setdefault((row.picture, row.individual), [])
        twin = next((o for o in others if row.one_of_a_kind or row.agrees_with(o)), None)
        if twin is None:
            others.append(row)
            kept.append(row)
        elif twin.file == row.file:
            raise row.error(
                f"the same animal in {row.picture} is already labelled at {twin.place}.",
                "Keep one of the two.",
            )
        elif not row.agrees_with(twin):
            raise row.error(
                f"{row.picture} is labelled differently in {twin.file}, {twin.place}.",
                "Keep one of the two, or name one file instead of the folder.",
            )
    return kept


def _thinned(rows: list[Row], path: Path) -> list[Row]:
    # Video by video: in the rows' order, every second image could be of the same camera.
    pictures = sorted({row.picture for row in rows}, key=lambda p: (p.source, p.frame or 0))
    if len(pictures) <= MOST_IMAGES:
        return rows
    warn(f"{path} labels {len(pictures)} images; {MOST_IMAGES} of them, evenly spread, are used.")
    chosen = {pictures[index] for index in spread_evenly(np.arange(len(pictures)), MOST_IMAGES)}
    return [row for row in rows if row.picture in chosen]


def _checked(row: Row, image: Image) -> Row:
    """A hidden landmark may be hidden by the image's edge; it then loses its position."""
    height, width = image.shape[:2]
    if (stated := row.picture.size) and stated != (width, height):
        raise row.error(
            f"{row.picture} is {width} x {height}, but was {stated[0]} x {stated[1]} when it was "
            "labelled.",
            "Give the images or videos that were labelled, not resized, cropped or turned, with "
            "--images DIR or --video.",
        )
    missing = np.isnan(row.points)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise row.error(
            f"{row.landmarks[partial.argmax()]} in {row.picture} has only one of x and y.",
            "Fill in both, or neither.",
        )
    half = np.array([width, height]) / 2
    outside = (np.abs(row.points + 0.5 - half) > half + _SLACK_PX).any(axis=1)
    if (wrong := outside & ~row.occluded).any():
        x, y = row.points[wrong.argmax()]
        raise row.error(
            f"{row.landmarks[wrong.argmax()]} is at ({x:.1f}, {y:.1f}), outside {row.picture}, "
            f"which is {width} x {height}.",
            "Move or remove that label. If many are wrong, check that the images were not resized "
            "or cropped after labelling, and that each --video is in its camera's place.",
        )
    return replace(row, points=np.where(outside[:, None], np.nan, row.points))


def _joined_landmarks(rows: Sequence[Row], path: Path) -> tuple[str, ...]:
    """A slip in typing a name would split one landmark's labels between two."""
    lists = dict.fromkeys(row.landmarks for row in rows)
    landmarks = tuple(dict.fromkeys(name for names in lists for name in names))
    plain = [unicodedata.normalize("NFKC", name).casefold().strip(". ") for name in landmarks]
    if partial := [name for name in landmarks if any(name not in names for names in lists)]:
        warn(
            f"{path}: only some of the files or kinds of animal have {listing(partial)}; in the "
            "others these count as not labelled. Check for two spellings of one name."
        )
    elif alike := [landmarks[index] for index, key in enumerate(plain) if plain.count(key) > 1]:
        warn(f"{path}: {listing(alike)} count as different landmarks. Check their spelling.")
    return landmarks


def assemble(rows: Sequence[Row], path: Path, individual: str | None) -> Labelled:
    """Rows are joined on their landmarks' names."""
    if individual is not None:
        rows = _of_individual(rows, individual, path)
    rows = _thinned(_without_copies(_with_labels(rows, path)), path)
    images = load_pictures(rows)
    rows = [_checked(row, images[row.picture]) for row in rows]
    rows = [row for row in rows if row.is_labelled] or _with_labels(rows, path)
    landmarks = _joined_landmarks(rows, path)
    points = np.full((len(rows), len(landmarks), 2), np.nan)
    occluded = np.zeros(points.shape[:2], dtype=bool)
    for index, row in enumerate(rows):
        columns = [landmarks.index(name) for name in row.landmarks]
        points[index, columns], occluded[index, columns] = row.points, row.occluded
    names = name_pictures(list(images))
    pictures = [row.picture for row in rows]
    return Labelled(
        landmarks, [images[p] for p in pictures], [names[p] for p in pictures], points, occluded
    )
