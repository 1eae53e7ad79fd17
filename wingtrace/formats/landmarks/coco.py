"""COCO's keypoint JSON, as CVAT, Roboflow, SLEAP and others export it."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.formats.landmarks.rows import Picture, Row, apply_visibility, locate, parse_path
from wingtrace.formats.text.files import read_text, warn_of_encoding

_EXPORT_AGAIN = "Export the labels again as 'COCO Keypoints'."
_Entry = dict[str, Any]


def is_json(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    return path.suffix.casefold() == ".json" or bool(re.match(rb'\{\s*"|\[\s*\{', start))


def _read_document(path: Path) -> dict[str, list[_Entry]]:
    text, guessed = read_text(path)
    if guessed:
        warn_of_encoding(path)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not valid JSON: {error.msg}.",
            f"It may be cut short. {_EXPORT_AGAIN}",
            place=f"line {error.lineno}, column {error.colno}",
        ) from None
    if not isinstance(document, dict):
        raise InputError(
            "this is a bare list, such as a model's results, and not COCO's labels.", _EXPORT_AGAIN
        )
    for key in ("images", "annotations", "categories"):
        entries = document.get(key)
        if not (isinstance(entries, list) and all(isinstance(item, dict) for item in entries)):
            raise InputError(f"there is no list of '{key}', as COCO's labels have.", _EXPORT_AGAIN)
    return document


def _index_by_id(entries: list[_Entry], what: str) -> dict[str, _Entry]:
    found: dict[str, _Entry] = {}
    for entry in entries:
        if found.setdefault(str(entry.get("id")), entry) != entry:
            raise InputError(
                f"two {what} have the id {entry.get('id')}.",
                "Give each its own id; files that were joined need renumbering.",
            )
    return found


def _usual_folders(path: Path) -> list[Path]:
    """annotations/person_keypoints_train.json goes with images/train/ or train/."""
    home, split = path.parent.resolve(), path.stem.rpartition("_")[2]
    roots = [home, home.parent] if home.name.casefold() == "annotations" else [home]
    return [root / name for root in roots for name in (f"images/{split}", split, "images", "")]


def _find_pictures(
    entries: dict[str, _Entry], path: Path, images: Path | None
) -> dict[str, Picture]:
    written = {}
    for key, entry in entries.items():
        if not (isinstance(name := entry.get("file_name"), str) and name.strip()):
            raise InputError(f"image {key} has no 'file_name'.", _EXPORT_AGAIN)
        written[key] = parse_path(name)
    found = locate(written.values(), path, images, _usual_folders(path))
    pictures = {}
    for key, name in written.items():
        size = entries[key].get("width", 0), entries[key].get("height", 0)
        is_stated = all(isinstance(side, int | float) and side > 0 for side in size)
        pictures[key] = Picture(
            found.get(name, Path(name)), found=name in found, size=size if is_stated else None
        )
    return pictures


def _parse_landmarks(category: _Entry) -> tuple[str, ...]:
    listed = category.get("keypoints")
    names = tuple(str(name).strip() for name in listed) if isinstance(listed, list) else ()
    if not names:
        cause = f"the category '{category.get('name')}' does not name its keypoints."
        raise InputError(cause, "Add their names to it, as a list under 'keypoints'.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        cause = f"the category '{category.get('name')}' lists {listing(repeated)} twice."
        raise InputError(cause, "Give every keypoint its own name.")
    return names


def _parse_keypoints(keypoints: Any, landmarks: tuple[str, ...], picture: Picture) -> Floats:
    """Parse (landmarks, 3) values: x, y and the flag of visibility."""
    try:
        triples = np.array(keypoints, dtype=np.float64).reshape(len(landmarks), 3)
    except (TypeError, ValueError):
        raise InputError(
            f"the keypoints in {picture} are not {3 * len(landmarks)} numbers: x, y and v for "
            f"each of {listing(landmarks)}.",
            "Write 0, 0, 0 for one that is not labelled.",
        ) from None
    if (wrong := ~np.isin(triples[:, 2], (0, 1, 2))).any():
        raise InputError(
            f"{landmarks[wrong.argmax()]} in {picture} has v = {triples[wrong.argmax(), 2]:g}; "
            "a model's scores look like that.",
            "Give labels, with v = 0 for not labelled, 1 for occluded and 2 for visible.",
        )
    return triples


def _parse_annotation(
    path: Path,
    place: str,
    annotation: _Entry,
    pictures: dict[str, Picture],
    categories: dict[str, _Entry],
) -> Row:
    for key, known in (("image_id", pictures), ("category_id", categories)):
        if str(annotation.get(key)) not in known:
            cause = f"its {key}, {annotation.get(key)}, is not listed in the file."
            raise InputError(cause, "Correct it, or remove this annotation.")
    picture = pictures[str(annotation.get("image_id"))]
    category = categories[str(annotation.get("category_id"))]
    landmarks, kind = _parse_landmarks(category), str(category.get("name", category.get("id")))
    triples = _parse_keypoints(annotation["keypoints"], landmarks, picture)
    points, occluded = apply_visibility(triples[:, :2], triples[:, 2])
    return Row(path, place, picture, landmarks, points, occluded, kind, is_unique=False)


def _fix_binary_visibility(rows: list[Row], path: Path) -> list[Row]:
    """Some exporters know only 0 and 1, and mean 'visible' by the latter."""
    placed = [row.occluded[~np.isnan(row.points[:, 0])] for row in rows]
    if not any(map(len, placed)) or not all(map(np.all, placed)):
        return rows
    warn(f"{path} has no keypoint with v = 2, so v = 1 is taken to mean visible, not occluded.")
    return [replace(row, occluded=np.zeros_like(row.occluded)) for row in rows]


def read_coco(path: Path, images: Path | None) -> list[Row]:
    """Make a row for each annotation with keypoints, except crowds. Its category names it."""
    document = _read_document(path)
    pictures = _find_pictures(_index_by_id(document["images"], "images"), path, images)
    categories = _index_by_id(document["categories"], "categories")
    rows = []
    for number, annotation in enumerate(document["annotations"], 1):
        if annotation.get("iscrowd") in (1, "1") or not annotation.get("keypoints"):
            continue
        place = f"annotation {annotation['id']}" if "id" in annotation else f"entry {number}"
        with blaming(path, place):
            rows.append(_parse_annotation(path, place, annotation, pictures, categories))
    return _fix_binary_visibility(rows, path)
