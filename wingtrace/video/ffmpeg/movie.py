"""A file that FFmpeg decodes.

Decoded pictures as arrays.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from threading import Lock
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.video.backend import COPY_AGAIN, Backend, evenly
from wingtrace.video.ffmpeg.cursor import Cursor, stands_alone
from wingtrace.video.ffmpeg.index import BARE_STREAMS, index_frames, pictures
from wingtrace.video.ffmpeg.packets import Demuxer
from wingtrace.video.pixels import grey
from wingtrace.video.timing import clock_from_times, steady_clock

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


class Movie(Backend):
    def __init__(self, path: Path, threaded: bool = True) -> None:
        super().__init__(path)
        self._threaded = threaded
        self._lock = Lock()
        self._cursor: Cursor | None = None
        self._convert = Converter()
        try:
            with closing(Demuxer(path, threaded=False)) as demuxer:
                self._inspect(demuxer)
        except av.FFmpegError as error:
            raise self._not_a_video(error) from error

    def frame(self, index: int, color: bool) -> Image:
        with self._lock:
            self._cursor = self._cursor or self._new_cursor()
            picture = self._cursor.picture(index)
            if picture is None:
                raise self.unreadable(f"frame {index} cannot be decoded.")
            return self._convert(picture, color)

    def frames(self, start: int, stop: int, color: bool) -> Iterator[Image]:
        return self._decode(range(start, stop), color)

    @property
    def cheap_frames(self) -> int:
        return len(self._index.keys)

    def key_frame_for(self, index: int) -> int:
        key = self._index.key_for(index)
        return int(self._index.key_frames[key]) if key >= 0 else 0

    def spread(self, count: int) -> list[Image]:
        keys = self._index.keys[evenly(len(self._index.keys), count)]
        stretches = np.diff([0, *self._index.frame_of_packet[keys], self.count])
        if len(keys) == count and stretches.max() <= 3 * self.count / count:
            images = list(self._key_frames(keys.tolist()))
            if len(images) == count:
                return images
        return list(self._decode(evenly(self.count, count), False))

    def close(self) -> None:
        with self._lock:
            if self._cursor:
                self._cursor.close()
            self._cursor = None

    def _new_cursor(self) -> Cursor:
        try:
            return Cursor(self, self._index, self._threaded)
        except av.FFmpegError as error:
            raise self.gone() from error

    def _decode(self, numbers: Iterable[int], color: bool) -> Iterator[Image]:
        convert = Converter()
        with closing(self._new_cursor()) as cursor:
            for number in numbers:
                picture = cursor.picture(number)
                if picture is None:
                    self.warn(
                        f"ends early: {self.count} frames were expected, but decoding stops "
                        f"before frame {number}."
                    )
                    return
                yield convert(picture, color)

    def _key_frames(self, packets: list[int]) -> Iterator[Image]:
        convert, table = Converter(), self._index.table
        with closing(Demuxer(self.path, threaded=False, by_index=table.by_index)) as demuxer:
            for packet in packets:
                for picture in list(pictures(demuxer, table, packet, packet + 1)):
                    if stands_alone(picture) and (picture.height, picture.width) == self.shape:
                        yield convert(picture, False)

    def _inspect(self, demuxer: Demuxer) -> None:
        found = index_frames(demuxer)
        if found is None:
            raise self.unreadable("there is not one whole frame in it.")
        self._index, first = found
        self.count = self._index.count
        image = self._convert(first, False)
        self.shape, self.dtype = image.shape, image.dtype
        self.mirrored, self.rotation = orientation(first)

        stream, stamps = demuxer.stream, self._index.stamps
        if demuxer.format in BARE_STREAMS:  # FFmpeg would assume 25 frames a second
            rate = stream.codec_context.framerate
        elif demuxer.format == "mpeg":
            rate = stream.codec_context.framerate or stream.guessed_rate
        else:
            rate = stream.average_rate or stream.guessed_rate
        stated = float(rate) if rate else None
        if stamps is None:
            self.clock = steady_clock(self.count, stated)
        else:
            unit = float(stream.time_base)
            self.clock = clock_from_times((stamps - stamps[0]) * unit, unit, stated)

        if self._index.is_cut:
            timed = demuxer.format == "matroska" and round(demuxer.duration * (self.clock.fps or 0))
            self.warn_of_cut(stream.frames or timed)
        elif demuxer.chunks_missing_from(self._index.table):
            self.warn(
                f"states {stream.frames} frames, but {self.count} were found. If the rest were "
                "lost to damage, the frames after it come early."
            )
        if skipped := self._index.skipped_at_start:
            self.warn(
                f"starts with {skipped} frames that cannot be decoded; frame 0 is the first "
                "that can."
            )

    def _not_a_video(self, error: av.FFmpegError) -> InputError:
        with self.path.open("rb") as file:
            is_mp4 = file.read(8)[4:] in (b"ftyp", b"mdat", b"wide", b"moov")
        if is_mp4:
            return self.unreadable(
                "this MP4 or MOV has no usable index, as when a recording or a copy is cut short.",
                f"{COPY_AGAIN} If the original is the same, a repair tool such as untrunc can "
                "rebuild the index from a whole video by the same camera.",
            )
        return self.unreadable(
            f"this is not a video that can be read ({error.strerror}).",
            "Check that it plays elsewhere, and export it as MP4, AVI or a folder of images.",
        )
