"""Loading the images that rows point at, and naming them.

Frames that SLEAP keeps in an HDF5 dataset: encoded images in a package, or bare pixels.

From the rows of any format to checked labels with their images.
"""

import unicodedata
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from wingtrace.core.arrays import Image, spread_evenly
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import Labelled
from wingtrace.formats.containers import opened_hdf5
from wingtrace.formats.landmarks.rows import Picture, Row
from wingtrace.video.backend import COPY_AGAIN, DamagedFrameError
from wingtrace.video.images import decode_image
from wingtrace.video.pixels import grey
from wingtrace.video.reader import open_video
from wingtrace.video.tiff import TIFF_SIGNATURES

_EXPORT_AGAIN = "Export the package again with its labelled frames, or give the video with --video."
_FIRST_RGB_VERSION = 1.4

MOST_IMAGES = 2000
_SLACK_PX = 1.0  # beyond the image's edge, which is half a pixel from the outermost centres
_NOTABLE_SHARE = 0.2  # of images without a label


def _decoded(dataset: h5py.Dataset, index: int) -> Image:
    image = decode_image(dataset[index].tobytes(), upright=False)
    # "BGR" marks an RGB array that OpenCV encoded as it was, with red and blue exchanged.
    version = dataset.file["metadata"].attrs["format_id"] if "metadata" in dataset.file else 0
    order = dataset.attrs.get("channel_order", "BGR" if version < _FIRST_RGB_VERSION else "RGB")
    return image[..., ::-1] if image.ndim == 3 and order in ("BGR", b"BGR") else image


def _bare(dataset: h5py.Dataset, index: int) -> Image:
    image: Image = dataset[index]
    if image.ndim != 3 or image.shape[2] not in (1, 3) or image.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"its frames are {image.dtype} of shape {image.shape}, not height x width x channels "
            "of 8 or 16 bits.",
            _EXPORT_AGAIN,
        )
    return image[..., 0] if image.shape[2] == 1 else image[..., ::-1]


def embedded_frames(path: Path, name: str, frames: Sequence[int]) -> Iterator[Image]:
    """Grey or BGR. A package holds only some frames, and lists their numbers in the video."""
    with opened_hdf5(path) as file:
        if not isinstance(dataset := file.get(name), h5py.Dataset):
            raise InputError(f"{path.name} has no frames under '{name}'.", _EXPORT_AGAIN)
        listed = dataset.parent.get("frame_numbers")
        numbers = range(len(dataset)) if listed is None else listed[()]
        places = {int(number): index for index, number in enumerate(numbers)}
        for frame in frames:
            if frame not in places:
                raise InputError(f"{path.name} does not hold that frame.", _EXPORT_AGAIN)
            read = _decoded if dataset.ndim <= 2 else _bare
            yield np.ascontiguousarray(read(dataset, places[frame]))


def _image_file(path: Path) -> Image:
    """What `open_video` gives, which would decode a common image several times to inspect it."""
    data = path.read_bytes()
    if not data.startswith(TIFF_SIGNATURES):
        image = decode_image(data)
        if image.dtype in (np.uint8, np.uint16):
            return image
    with open_video(path) as video:
        if len(video) > 1:
            raise InputError(f"it holds {len(video)} images.", "Save each as a file of its own.")
        return video.frame(0, color=True)


def _video_frames(path: Path, frames: Sequence[int]) -> Generator[Image, None, None]:
    with open_video(path) as video:
        for frame in frames:
            if not 0 <= frame < len(video):
                raise InputError(
                    f"the video has only frames 0 to {len(video) - 1}.",
                    "Give the video that was labelled, whole, with --video: once for each camera, "
                    "in order.",
                )
            yield video.frame(frame, color=True)
        for sentence in video.warnings:
            warn(sentence)


def _read(pictures: Sequence[Picture]) -> Generator[Image, None, None]:
    """The pictures of one source."""
    first = pictures[0]
    frames = [picture.frame for picture in pictures if picture.frame is not None]
    if first.dataset:
        yield from embedded_frames(first.path, first.dataset, frames)
    elif frames:
        yield from _video_frames(first.path, frames)
    else:
        yield _image_file(first.path)


def _plain(image: Image) -> Image:
    """Grey unless it has colour to show; like a video's frames, 16 bits are always grey."""
    if image.ndim == 2 or image.dtype != np.uint8:
        return grey(image)
    blue, green, red = np.moveaxis(image, -1, 0)
    has_colour = not (np.array_equal(blue, green) and np.array_equal(green, red))
    return image if has_colour else np.ascontiguousarray(blue)


def _require_found(rows: Sequence[Row]) -> None:
    if not (lost := [row for row in rows if not row.picture.found]):
        return
    picture, others = lost[0].picture, len({row.picture.path for row in lost}) - 1
    more = f", nor can {others} more" if others else ""
    if picture.frame is None:
        raise lost[0].error(
            f"the image {picture.path} cannot be found{more}.",
            "Put it back, give the folder that holds the images with --images DIR, or remove "
            "its labels.",
        )
    raise lost[0].error(
        f"the video {picture.path} cannot be found{more}.",
        "Put it beside the labels, or give it with --video, or its folder with --images DIR.",
    )


def _next_image(images: Iterator[Image], row: Row) -> Image:
    try:
        return next(images)
    except InputError as error:
        cause, remedy = error.cause, error.remedy
    except DamagedFrameError:
        cause, remedy = "it is damaged, or is not an image.", COPY_AGAIN
    except OSError as error:
        cause, remedy = f"{error.strerror or error}.", "Check that you may read it."
    raise row.error(f"{row.picture} cannot be read: {cause}", remedy)


def load_pictures(rows: Sequence[Row]) -> dict[Picture, Image]:
    """Each image once. A video is opened once and read forward, whatever the rows' order."""
    _require_found(rows)
    sources: dict[tuple[Path, str], dict[Picture, Row]] = {}
    for row in rows:
        sources.setdefault(row.picture.source, {}).setdefault(row.picture, row)
    loaded = {}
    for first_rows in sources.values():
        pictures = sorted(first_rows, key=lambda picture: picture.frame or 0)
        with closing(_read(pictures)) as images:
            for picture in pictures:
                loaded[picture] = _plain(_next_image(images, first_rows[picture]))
            next(images, None)  # lets a video end, and tell of any damage
    return loaded


def name_pictures(pictures: Sequence[Picture]) -> dict[Picture, str]:
    """Different names, with as much of the path as tells the folders or the videos apart."""

    def told_apart(picture: Picture) -> tuple[str, ...]:
        parts = (picture.title or picture.path).parts
        return parts if picture.frame is not None else (*parts[:-1], "")

    origins = {told_apart(picture) for picture in pictures}
    depth = 1
    while len({parts[-depth:] for parts in origins}) < len(origins):
        depth += 1
    names, seen = {}, Counter[str]()
    for picture in pictures:
        name = picture.named(depth)
        seen[name] += 1  # a SLEAP package can hold two videos that had one path
        names[picture] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return names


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
