"""The pixels of one TIFF page, with OpenCV for the codecs that tifffile alone lacks."""

import struct
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.core.limits import require_size
from wingtrace.video.backend import DamagedFrameError, read_bytes

NATIVE_COMPRESSIONS = {1, 8, 32946, 32773, 34925}  # none, Deflate twice, PackBits, LZMA
OPENCV_COMPRESSIONS = {1, 5, 7, 8, 32946, 32773}  # with LZW and JPEG
# Size, depth, compression, colour model, strip or tile layout, predictor and number type.
LAYOUT_TAGS = (256, 257, 258, 259, 262, 266, 277, 278, 284, 317, 320, 322, 323, 338, 339, 530)
JPEG_TABLES = 347
WHITE_IS_ZERO, PALETTE = 0, 3


def decode_page(path: Path, page: Any) -> Image:
    """Grey or BGR in the stored number type."""
    require_size(page.imagewidth, page.imagelength)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if not len(ends) or ends.max() > page.parent.filehandle.size:
        raise DamagedFrameError
    whole_bytes = page.bitspersample in (1, 8, 16, 32, 64)
    if page.compression in NATIVE_COMPRESSIONS and page.predictor in (1, 2) and whole_bytes:
        return _arranged(page.asarray(maxworkers=1), page)
    if page.compression in OPENCV_COMPRESSIONS:
        return _decode_with_opencv(path, page)
    try:
        return _arranged(page.asarray(maxworkers=1), page)
    except (ValueError, ImportError) as error:
        raise InputError(
            f"its compression ({getattr(page.compression, 'name', page.compression)}) "
            "cannot be decoded.",
            "Run `pip install imagecodecs`, or save it uncompressed or with LZW or Deflate.",
            path,
        ) from error


def decode_run(path: Path, first: Any, index: int) -> Image:
    """One of the uncompressed frames that follow the first page without pages of their own."""
    data = read_bytes(path, first.dataoffsets[0] + index * first.nbytes, first.nbytes)
    stored = data.view(first.dtype.newbyteorder(first.parent.byteorder))
    return _arranged(stored.astype(first.dtype, copy=False).reshape(first.shape), first)


def _arranged(image: Image, page: Any) -> Image:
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

    data = np.frombuffer(_as_own_file(path, page), np.uint8)
    image: Image | None = cv2.imdecode(data, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if image is None:
        raise DamagedFrameError
    if page.bitspersample in (10, 12, 14):  # OpenCV stretches these to 16 bits
        image >>= 16 - page.bitspersample
    return image


def _as_own_file(path: Path, page: Any) -> bytes:
    """A TIFF of this page alone: OpenCV would walk through every earlier page to find it."""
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
