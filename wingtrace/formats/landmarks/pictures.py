"""Loading the images that rows point at, and naming them."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.landmarks.embedded import embedded_frames
from wingtrace.formats.landmarks.rows import Picture, Row
from wingtrace.video.backend import COPY_AGAIN, DamagedFrameError
from wingtrace.video.images import decode_image
from wingtrace.video.pixels import grey
from wingtrace.video.reader import open_video
from wingtrace.video.tiff import TIFF_SIGNATURES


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
