"""Decoded pictures as arrays."""

import math
from typing import Any

import numpy as np
from av.video.reformatter import VideoReformatter

from wingtrace.core.arrays import Image
from wingtrace.video.pixels import grey

PACKED_LUMA = {"yuyv422": 0, "yvyu422": 0, "uyvy422": 1, "ya8": 0}  # every other byte, from here


class Converter:
    """Keeps swscale's tables from one picture to the next. Used by one thread at a time."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def __call__(self, picture: Any, color: bool) -> Image:
        layout = picture.format
        name = layout.name
        deep = layout.components[0].bits > 8 or (name.startswith("bayer") and "16" in name)
        if color and not deep and _has_color(picture):
            return self._converted(picture, "bgr24")
        if name.startswith(("yuv", "gray", "nv")) and "f" not in name:
            return _plane(picture, 0, deep)
        if name in PACKED_LUMA:
            return _rows(picture, 0)[:, PACKED_LUMA[name] : 2 * picture.width : 2]
        if not deep:
            return grey(self._converted(picture, "bgr24"))
        if name.startswith("gbr") and "f" not in name:  # swscale would stretch 10 bits to 16
            return grey(np.dstack([_plane(picture, plane, deep) for plane in (1, 0, 2)]))
        if layout.is_rgb:
            return grey(self._converted(picture, "rgb48le")[..., ::-1])
        return self._converted(picture, "gray16le")

    def _converted(self, picture: Any, layout: str) -> Image:
        return self._reformatter.reformat(picture, format=layout).to_ndarray()


def orientation(picture: Any) -> tuple[bool, int]:
    """Whether the picture asks to be mirrored, and the clockwise quarter turns after that."""
    matrix = picture.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, 0
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    mirrored = a * d < b * c
    angle = math.atan2(-b, -a) if mirrored else math.atan2(b, a)
    return mirrored, 90 * round(math.degrees(angle) / 90) % 360


def _has_color(picture: Any) -> bool:
    if picture.format.has_palette:  # grey AVI files are often stored with one
        palette = np.frombuffer(picture.planes[1], np.uint8).reshape(-1, 4)
        return bool(np.ptp(palette[:, :3], axis=1).any())
    return len(picture.format.components) >= 3


def _rows(picture: Any, number: int) -> Image:
    """A view that keeps the picture alive; read-only since the decoder predicts from it."""
    plane = picture.planes[number]
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
    rows.flags.writeable = False
    return rows[::-1] if plane.line_size < 0 else rows


def _plane(picture: Any, number: int, deep: bool) -> Image:
    if not deep:
        return _rows(picture, number)[:, : picture.width]
    stored = ">u2" if picture.format.is_big_endian else "<u2"
    return _rows(picture, number)[:, : 2 * picture.width].view(stored).astype(np.uint16, copy=False)
