"""TIFF stacks: plain, BigTIFF, ImageJ and OME. OpenCV decodes what tifffile alone cannot."""

import logging
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.core.limits import require_size
from wingtrace.video.backend import DamagedFrameError, SeparateFrames, read_bytes
from wingtrace.video.pixels import ORIENTATIONS
from wingtrace.video.timing import steady_clock

NATIVE_COMPRESSIONS = {1, 8, 32946, 32773, 34925}  # none, Deflate twice, PackBits, LZMA
OPENCV_COMPRESSIONS = {1, 5, 7, 8, 32946, 32773}  # with LZW and JPEG
# Size, depth, compression, colour model, strip or tile layout, predictor and number type.
LAYOUT_TAGS = (256, 257, 258, 259, 262, 266, 277, 278, 284, 317, 320, 322, 323, 338, 339, 530)
JPEG_TABLES = 347
WHITE_IS_ZERO, PALETTE = 0, 3  # colour models
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SECONDS_IN = {"s": 1, "sec": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60}


def _decode_page(path: Path, page: Any) -> Image:
    """Decode a page to grey or BGR, in the stored number type."""
    require_size(page.imagewidth, page.imagelength)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if not len(ends) or ends.max() > page.parent.filehandle.size:
        raise DamagedFrameError
    whole_bytes = page.bitspersample in (1, 8, 16, 32, 64)
    if page.compression in NATIVE_COMPRESSIONS and page.predictor in (1, 2) and whole_bytes:
        return _to_grey_or_bgr(page.asarray(maxworkers=1), page)
    if page.compression in OPENCV_COMPRESSIONS:
        return _decode_with_opencv(path, page)
    try:
        return _to_grey_or_bgr(page.asarray(maxworkers=1), page)
    except (ValueError, ImportError) as error:
        raise InputError(
            f"its compression ({getattr(page.compression, 'name', page.compression)}) "
            "cannot be decoded.",
            "Run `pip install imagecodecs`, or save it uncompressed or with LZW or Deflate.",
            path,
        ) from error


def _decode_run(path: Path, first: Any, index: int) -> Image:
    """Read one of the uncompressed frames that follow the first page without pages of their own."""
    data = read_bytes(path, first.dataoffsets[0] + index * first.nbytes, first.nbytes)
    stored = data.view(first.dtype.newbyteorder(first.parent.byteorder))
    return _to_grey_or_bgr(stored.astype(first.dtype, copy=False).reshape(first.shape), first)


def _to_grey_or_bgr(image: Image, page: Any) -> Image:
    if image.dtype == bool:
        image = image.astype(np.uint8) * np.uint8(255)
    if page.photometric == PALETTE and image.dtype == np.uint8 and not page.parent.is_imagej:
        # ImageJ's palette only colours the display; elsewhere it holds the picture's colours.
        colors = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        return np.asarray(colors[::-1].T.astype(np.uint8)[image])
    if image.ndim == 2:
        return image
    image = np.moveaxis(image, page.axes.index("S"), -1)
    return image[..., 2::-1] if image.shape[-1] >= 3 else image[..., 0]


def _decode_with_opencv(path: Path, page: Any) -> Image:
    import cv2

    data = np.frombuffer(_extract_page(path, page), np.uint8)
    image: Image | None = cv2.imdecode(data, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if image is None:
        raise DamagedFrameError
    if page.bitspersample in (10, 12, 14):  # OpenCV stretches these to 16 bits
        image >>= 16 - page.bitspersample
    return image


def _extract_page(path: Path, page: Any) -> bytes:
    """Make a TIFF of this page alone, or OpenCV would walk through every earlier page."""
    order = page.parent.byteorder
    sizes = list(page.databytecounts)
    spans = zip(page.dataoffsets, sizes, strict=True)
    body = b"".join(read_bytes(path, offset, size).data for offset, size in spans)
    tags = {
        code: np.ravel(page.tags[code].value).tolist() for code in LAYOUT_TAGS if code in page.tags
    }
    if tags.get(262) == [WHITE_IS_ZERO]:  # stored values are kept, as for other compressions
        tags[262] = [1]
    offsets_tag, sizes_tag = (324, 325) if page.is_tiled else (273, 279)
    tags[offsets_tag], tags[sizes_tag] = list(accumulate([8, *sizes[:-1]])), sizes

    long, undefined = 4, 7
    fields = {
        code: (long, len(values), struct.pack(f"{order}{len(values)}I", *values))
        for code, values in tags.items()
    }
    if page.jpegtables:
        fields[JPEG_TABLES] = (undefined, len(page.jpegtables), page.jpegtables)
    directory, overflow = struct.pack(f"{order}H", len(fields)), b""
    for code, (kind, count, value) in sorted(fields.items()):
        if len(value) > 4:
            place = struct.pack(f"{order}I", 8 + len(body) + len(overflow))
            overflow, value = overflow + value, place
        directory += struct.pack(f"{order}HHI4s", code, kind, count, value)
    mark = b"II" if order == "<" else b"MM"
    header = struct.pack(f"{order}2sHI", mark, 42, 8 + len(body) + len(overflow))
    return b"".join([header, body, overflow, directory, bytes(4)])


class TiffStack(SeparateFrames):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._lock = Lock()
        self._file: Any = None
        try:
            with _as_damage():
                self._file = _open(path)
                self._first = self._file.pages[0]
                self._pages, broken = _find_frame_pages(self._file)
                axes, fps = _parse_description(self._file)
            if sum(length > 1 for length in axes) > 1:
                raise self.unreadable(
                    f"this stack has several channels or slices ({' x '.join(map(str, axes))}).",
                    "Save one channel of one slice as a stack of its own.",
                )
            expected = math.prod(axes)
            self.count = len(self._pages)
            # Beyond 4 GB ImageJ describes only the first frame, and the rest follow it. Smaller
            # files keep the other descriptions at the end, where a cut removes them.
            self._is_run = self.count < expected and self._first.is_final and not self._file.is_ome
            self._is_run &= self.count == 1 or self._file.is_imagej
            if self._is_run:
                room = path.stat().st_size - self._first.dataoffsets[0]
                self.count, broken = min(expected, room // self._first.nbytes), False
            self.inspect(expected, cut=broken)
        except BaseException:
            self.close()
            raise
        self.mirrored, self.rotation = _orientation(self._first)
        self.clock = steady_clock(self.count, fps)

    def read(self, index: int) -> Image:
        if self._is_run:
            return _decode_run(self.path, self._first, index)
        with self._lock, _as_damage():
            if self._file is None:  # an iterator may outlive close()
                with _open(self.path) as file:
                    return _decode_page(self.path, file.pages[self._pages[index]])
            return _decode_page(self.path, self._file.pages[self._pages[index]])

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
            self._file = None


def read_single_tiff(path: Path) -> tuple[Image, tuple[bool, int]]:
    """Read the stored pixels and the orientation of a file that is one frame of a folder."""
    with _as_damage(), _open(path) as file:
        if len(_find_frame_pages(file)[0]) > 1:
            raise InputError(
                "this is a stack of frames, inside a folder that is read as one frame a file.",
                "Name the stack itself, or move it out of the folder.",
                path,
            )
        return _decode_page(path, file.pages[0]), _orientation(file.pages[0])


@contextmanager
def _as_damage() -> Iterator[None]:
    """tifffile and its codecs raise errors of many types on a broken file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise DamagedFrameError from error


def _open(path: Path) -> Any:
    import tifffile

    logger = logging.getLogger("tifffile")
    if not logger.handlers:  # or Python prints what tifffile logs
        logger.addHandler(logging.NullHandler())
    return tifffile.TiffFile(path)


def _find_frame_pages(file: Any) -> tuple[list[int], bool]:
    """List the pages that are not thumbnails, and tell whether their chain breaks off."""
    numbers, broken = [], True
    with suppress(DamagedFrameError), _as_damage():
        for number in range(len(file.pages)):
            if number == 0 or not file.pages[number].subfiletype & 1:
                numbers.append(number)
        file.filehandle.seek(file.pages.next_page_offset)
        broken = file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)
    return numbers, broken


def _parse_description(file: Any) -> tuple[list[int], float | None]:
    """Return the lengths of the axes along which images lie, and the frame rate."""
    if file.is_imagej:
        fields = file.imagej_metadata
        axes = [int(fields.get(name, 1)) for name in ("frames", "slices", "channels")]
        interval = fields.get("finterval", 0) * SECONDS_IN.get(fields.get("tunit", "s"), 0)
        axes = axes if max(axes) > 1 else [int(fields.get("images", 1))]
        return axes, 1 / interval if interval else fields.get("fps")
    if file.is_ome and (pixels := re.search(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata)):
        fields = dict(re.findall(r"""(\w+)=["']([^"']*)""", pixels[0]))
        times, slices, channels = (int(fields.get(f"Size{axis}", 1)) for axis in "TZC")
        unit = SECONDS_IN.get(fields.get("TimeIncrementUnit", "s"), 0)
        interval = float(fields.get("TimeIncrement", 0)) * unit
        planes = max(channels // file.pages[0].samplesperpixel, 1)
        return [times, slices, planes], 1 / interval if interval else None
    if shape := re.match(r'{"shape": \[([0-9, ]+)]', file.pages[0].description):
        return [math.prod(map(int, shape[1].split(","))) // file.pages[0].size], None
    return [1], None


def _orientation(page: Any) -> tuple[bool, int]:
    return ORIENTATIONS.get(page.tags.valueof(274, 1), (False, 0))
