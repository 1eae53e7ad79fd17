"""Reading labelled images from any file that holds them, and checking the labels."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Image, sample_evenly
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import require_file
from wingtrace.core.landmarks import LabelledImages
from wingtrace.formats.containers import Container, detect_container, open_hdf5
from wingtrace.formats.landmarks import coco, deeplabcut, sleap
from wingtrace.formats.landmarks.clicks import read_clicks
from wingtrace.formats.landmarks.images import load_pictures, name_pictures
from wingtrace.formats.landmarks.rows import Picture, Row

_VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".cine")
MAX_IMAGES = 2000  # all are held in memory
_SLACK_PX = 1.0  # beyond the image's edge, which is half a pixel from the outermost centres
_NOTABLE_SHARE = 0.2  # of images without a label, from which on a warning is given


def _read_sleap_project(
    path: Path, videos: Sequence[Path], images: Path | None
) -> list[Row] | None:
    if path.is_dir() or detect_container(path) is not Container.HDF5:
        return None
    with open_hdf5(path) as file:
        is_project = sleap.is_sleap_project(file)
        return sleap.read_project(path, file, videos, images) if is_project else None


def _read_image_labels(path: Path, images: Path | None, individual: str | None) -> list[Row] | None:
    """Read a format that names an image file in each row; None for any other."""
    if path.is_dir():
        rows = deeplabcut.read_project(path, images)
    elif path.suffix.casefold() in (".yaml", ".yml"):
        rows = deeplabcut.read_project(path.parent, images)
    elif coco.is_json(path):
        return coco.read_coco(path, images)
    elif (sheet := deeplabcut.read_sheet(path)) and not sheet.counts_frames:
        rows = deeplabcut.locate_labels(sheet, images)
    else:
        return None
    return deeplabcut.drop_unique_parts(rows, path) if individual is None else rows


def _read_rows(
    path: Path,
    videos: Sequence[Path],
    images: Path | None,
    origin: Origin | None,
    individual: str | None,
) -> list[Row]:
    rows = _read_sleap_project(path, videos, images)
    if rows is None:
        rows = _read_image_labels(path, images, individual)
        if rows is None:
            clicked = read_clicks(path, videos, origin)
            if images:
                warn(f"`images` is not used: the images of {path} come from `videos`.")
            return clicked
        if videos:
            warn(f"`videos` is not used: {path} names its own images.")
    if origin not in (None, Origin.OPENCV, Origin.TOP_LEFT):
        raise InputError(
            f"`origin` is {origin}, but this format always counts pixels from the top left.",
            "Leave out `origin`, which is for DLTdv's clicks.",
        )
    return rows


def _select_individual(rows: Sequence[Row], individual: str, path: Path) -> list[Row]:
    names = list(dict.fromkeys(row.individual for row in rows if row.individual))
    if individual not in names:
        remedy = f"Give `individual` one of {listing(names)}." if names else ""
        raise InputError(
            f"no animal here is called '{individual}'.",
            remedy or "Leave out `individual`: these labels do not name their animals.",
            path,
        )
    return [row for row in rows if row.individual == individual]


def _drop_unlabelled(rows: Sequence[Row], path: Path) -> list[Row]:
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


def _drop_copies(rows: Sequence[Row]) -> list[Row]:
    """A project may hold the same labels in two files. Any other repeat is a mistake."""
    earlier: dict[tuple[Picture, str], list[Row]] = {}
    kept = []
    for row in rows:
        others = earlier.setdefault((row.picture, row.individual), [])
        twin = next((o for o in others if row.is_unique or row.agrees_with(o)), None)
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


def _limit_images(rows: list[Row], path: Path) -> list[Row]:
    # Video by video: in the rows' order, every second image could be of the same camera.
    pictures = sorted({row.picture for row in rows}, key=lambda p: (p.source, p.frame or 0))
    if len(pictures) <= MAX_IMAGES:
        return rows
    warn(f"{path} labels {len(pictures)} images; {MAX_IMAGES} of them, evenly spread, are used.")
    chosen = {pictures[index] for index in sample_evenly(np.arange(len(pictures)), MAX_IMAGES)}
    return [row for row in rows if row.picture in chosen]


def _check_points(row: Row, image: Image) -> Row:
    """A hidden landmark may be hidden by the image's edge; it then loses its position."""
    height, width = image.shape[:2]
    if (stated := row.picture.size) and stated != (width, height):
        raise row.error(
            f"{row.picture} is {width} x {height}, but was {stated[0]} x {stated[1]} when it was "
            "labelled.",
            "Give the images or videos that were labelled, not resized, cropped or turned, with "
            "`images` or `videos`.",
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
            "or cropped after labelling, and that each `videos` is in its camera's place.",
        )
    return replace(row, points=np.where(outside[:, None], np.nan, row.points))


def _join_landmarks(rows: Sequence[Row], path: Path) -> tuple[str, ...]:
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


def _assemble(rows: Sequence[Row], path: Path, individual: str | None) -> LabelledImages:
    """Check the rows, load their images, and join them on their landmarks' names."""
    if individual is not None:
        rows = _select_individual(rows, individual, path)
    rows = _limit_images(_drop_copies(_drop_unlabelled(rows, path)), path)
    images = load_pictures(rows)
    rows = [_check_points(row, images[row.picture]) for row in rows]
    rows = [row for row in rows if row.is_labelled] or _drop_unlabelled(rows, path)
    landmarks = _join_landmarks(rows, path)
    points = np.full((len(rows), len(landmarks), 2), np.nan)
    occluded = np.zeros(points.shape[:2], dtype=bool)
    for index, row in enumerate(rows):
        columns = [landmarks.index(name) for name in row.landmarks]
        points[index, columns], occluded[index, columns] = row.points, row.occluded
    names = name_pictures(list(images))
    pictures = [row.picture for row in rows]
    return LabelledImages(
        landmarks, [images[p] for p in pictures], [names[p] for p in pictures], points, occluded
    )


def read_labels(
    path: Path,
    *,
    videos: Sequence[Path] = (),
    images: Path | None = None,
    origin: Origin | None = None,
    individual: str | None = None,
) -> LabelledImages:
    """Read labels of any known format, or a DeepLabCut project's folder, with their images.

    Clicks and tracks need `videos`, one for each camera, and count their pixels from `origin`.
    `images` is the folder to which images or videos have moved. `individual` keeps one animal.
    """
    if not path.is_dir():
        require_file(path)
        if path.suffix.casefold() in _VIDEO_SUFFIXES:
            remedy = "Name the file of labels, and give the video with `videos`."
            raise InputError("this is a video, not its labels.", remedy, path)
    if images and not images.is_dir():
        raise InputError("there is no such folder.", "Give `images` a folder of images.", images)
    with blaming(path):
        return _assemble(_read_rows(path, videos, images, origin, individual), path, individual)
