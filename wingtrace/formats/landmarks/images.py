"""Loading and naming the images that labels point at: files, videos, or frames inside HDF5."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.containers import open_hdf5
from wingtrace.formats.landmarks.rows import Picture, Row
from wingtrace.video.backend import COPY_AGAIN, DamagedFrameError
from wingtrace.video.images import decode_image
from wingtrace.video.pixels import to_grey
from wingtrace.video.reader import open_video
from wingtrace.video.tiff import TIFF_SIGNATURES

_EXPORT_AGAIN = (
    "Export the package again with its labelled frames, or give the video with `videos`."
)
_FIRST_RGB_VERSION = 1.4  # of SLEAP's format


def _read_encoded(dataset: h5py.Dataset, index: int) -> Image:
    image = decode_image(dataset[index].tobytes(), upright=False)
    # "BGR" marks an RGB array that OpenCV encoded as it was, with red and blue exchanged.
    version = dataset.file["metadata"].attrs["format_id"] if "metadata" in dataset.file else 0
    order = dataset.attrs.get("channel_order", "BGR" if version < _FIRST_RGB_VERSION else "RGB")
    return image[..., ::-1] if image.ndim == 3 and order in ("BGR", b"BGR") else image


def _read_raw(dataset: h5py.Dataset, index: int) -> Image:
    image: Image = dataset[index]
    if image.ndim != 3 or image.shape[2] not in (1, 3) or image.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"its frames are {image.dtype} of shape {image.shape}, not height x width x channels "
            "of 8 or 16 bits.",
            _EXPORT_AGAIN,
        )
    return image[..., 0] if image.shape[2] == 1 else image[..., ::-1]


def _read_embedded(path: Path, name: str, frames: Sequence[int]) -> Iterator[Image]:
    """Read grey or BGR frames. A SLEAP package holds only some, and lists their numbers."""
    with open_hdf5(path) as file:
        if not isinstance(dataset := file.get(name), h5py.Dataset):
            raise InputError(f"{path.name} has no frames under '{name}'.", _EXPORT_AGAIN)
        listed = dataset.parent.get("frame_numbers")
        numbers = range(len(dataset)) if listed is None else listed[()]
        places = {int(number): index for index, number in enumerate(numbers)}
        for frame in frames:
            if frame not in places:
                raise InputError(f"{path.name} does not hold that frame.", _EXPORT_AGAIN)
            read = _read_encoded if dataset.ndim <= 2 else _read_raw
            yield np.ascontiguousarray(read(dataset, places[frame]))


def _read_image_file(path: Path) -> Image:
    """Read an image as `open_video` would, but without decoding it several times."""
    data = path.read_bytes()
    if not data.startswith(TIFF_SIGNATURES):
        image = decode_image(data)
        if image.dtype in (np.uint8, np.uint16):
            return image
    with open_video(path) as video:
        if len(video) > 1:
            raise InputError(f"it holds {len(video)} images.", "Save each as a file of its own.")
        return video.frame(0, color=True)


def _read_video_frames(path: Path, frames: Sequence[int]) -> Generator[Image, None, None]:
    with open_video(path) as video:
        for frame in frames:
            if not 0 <= frame < len(video):
                raise InputError(
                    f"the video has only frames 0 to {len(video) - 1}.",
                    "Give the video that was labelled, whole, with `videos`: once for each camera, "
                    "in order.",
                )
            yield video.frame(frame, color=True)
        for sentence in video.warnings:
            warn(sentence)


def _read_source(pictures: Sequence[Picture]) -> Generator[Image, None, None]:
    """Read pictures that all come from one file."""
    first = pictures[0]
    frames = [picture.frame for picture in pictures if picture.frame is not None]
    if first.dataset:
        yield from _read_embedded(first.path, first.dataset, frames)
    elif frames:
        yield from _read_video_frames(first.path, frames)
    else:
        yield _read_image_file(first.path)


def _drop_unused_color(image: Image) -> Image:
    """Make an image grey unless it has colour. Like a video's frames, 16 bits are always grey."""
    if image.ndim == 2 or image.dtype != np.uint8:
        return to_grey(image)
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
            "Put it back, give the folder that holds it with `images`, or remove its labels.",
        )
    raise lost[0].error(
        f"the video {picture.path} cannot be found{more}.",
        "Put it beside the labels, or give it with `videos`, or its folder with `images`.",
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
    """Load each image once. A video is opened once and read forward, whatever the rows' order."""
    _require_found(rows)
    sources: dict[tuple[Path, str], dict[Picture, Row]] = {}
    for row in rows:
        sources.setdefault(row.picture.source, {}).setdefault(row.picture, row)
    loaded = {}
    for first_rows in sources.values():
        pictures = sorted(first_rows, key=lambda picture: picture.frame or 0)
        with closing(_read_source(pictures)) as images:
            for picture in pictures:
                loaded[picture] = _drop_unused_color(_next_image(images, first_rows[picture]))
            next(images, None)  # lets a video end, and tell of any damage
    return loaded


def name_pictures(pictures: Sequence[Picture]) -> dict[Picture, str]:
    """Give unique names, with as much of the path as tells the folders or the videos apart."""

    def source_parts(picture: Picture) -> tuple[str, ...]:
        parts = (picture.title or picture.path).parts
        return parts if picture.frame is not None else (*parts[:-1], "")

    origins = {source_parts(picture) for picture in pictures}
    depth = 1
    while len({parts[-depth:] for parts in origins}) < len(origins):
        depth += 1
    names, seen = {}, Counter[str]()
    for picture in pictures:
        name = picture.named(depth)
        seen[name] += 1  # a SLEAP package can hold two videos that had one path
        names[picture] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return names
