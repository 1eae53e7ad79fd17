"""Files that FFmpeg decodes: any frame on request, each with its true number, as an array."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from threading import Lock
from typing import Any

import av
import numpy as np
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.video.backend import COPY_AGAIN, Backend, spread_indices
from wingtrace.video.packets import (
    BARE_STREAMS,
    MAX_REORDERING,
    Demuxer,
    FrameIndex,
    decode_packets,
    index_frames,
)
from wingtrace.video.pixels import to_grey
from wingtrace.video.timing import clock_from_times, steady_clock

NEARBY_FRAMES = 8  # decoding past these is cheaper than restarting the decoder's threads
PACKED_LUMA = {"yuyv422": 0, "yvyu422": 0, "uyvy422": 1, "ya8": 0}  # every other byte, from here


class _Cursor:
    """A decoder of its own that goes on from where it is whenever that is cheaper than seeking."""

    def __init__(self, video: Backend, index: FrameIndex, threaded: bool) -> None:
        self._video, self._index = video, index
        self._demuxer = Demuxer(video.path, threaded, index.table.by_index)
        self._run: Generator[tuple[int, Any], None, None] | None = None
        self._number, self._picture = -1, None

    def picture(self, number: int) -> Any:
        """Decode a frame; None if the video cannot be decoded this far."""
        if self._run is None or not self._leads_to(number):
            self._run, self._number = self._decode_from(number), -1
        try:
            while self._number < number:
                self._number, self._picture = next(self._run)
        except StopIteration:
            self._run = None
            return None
        except av.FFmpegError:
            self._run = None
            if not self._demuxer.threaded:
                return None
            self._demuxer.close()
            self._demuxer = Demuxer(self._video.path, False, self._index.table.by_index)
            return self.picture(number)
        except BaseException:
            self._run = None
            raise
        return self._picture

    def close(self) -> None:
        self._run = self._picture = None
        self._demuxer.close()

    def _leads_to(self, number: int) -> bool:
        if number < self._number:
            return False
        if number <= self._number + NEARBY_FRAMES:
            return True
        key = self._index.key_for(number) - (not self._index.order_is_known)
        return key < 0 or bool(self._index.key_frames[key] <= self._number + NEARBY_FRAMES)

    def _decode_from(self, target: int) -> Generator[tuple[int, Any], None, None]:
        """Yield numbered pictures from `target` or before. A missing one repeats the last."""
        key, retreat = self._index.key_for(target), 1
        while True:
            numbered = self._number_pictures(key)
            first = next(numbered, None)
            if key <= 0 or (first is not None and first[0] <= target):
                break
            key, retreat = key - retreat, retreat * 2  # that key frame was no place to start
        if first is None:
            return
        last, previous = (-1 if key <= 0 else first[0] - 1), first[1]
        for number, picture in chain([first], numbered):
            if number <= last:
                continue
            if (picture.height, picture.width) != self._video.shape:
                size = f"{picture.width} x {picture.height}"
                self._video.warn(f"changes to {size} at frame {number}.")
                return
            for missing in range(last + 1, number):
                self._video.warn_of_damage(missing)
                yield missing, previous
            if picture.is_corrupt or self._index.table.is_corrupt[picture.pts]:
                self._video.warn_of_damage(number)
            yield number, picture
            last, previous = number, picture

    def _number_pictures(self, key: int) -> Iterator[tuple[int, Any]]:
        index = self._index
        start = int(index.keys[key]) if key > 0 else 0
        if index.order_is_known:
            for picture in self._decode_from_key(start):
                if (number := int(index.frame_of_packet[picture.pts])) >= 0:
                    yield number, picture
        else:
            yield from self._count_pictures(int(index.keys[key - 1]) if key > 1 else 0)

    def _decode_from_key(self, start: int) -> Iterator[Any]:
        """Yield pictures from a key frame on; none if it needs earlier ones after all."""
        decoded = decode_packets(self._demuxer, self._index.table, start, self._index.usable)
        if start:
            # In an open group, pictures shown before the key frame need the previous group.
            first = next((p for p in islice(decoded, MAX_REORDERING) if p.pts == start), None)
            if first is None or not _is_key_picture(first):
                return
            yield first
        yield from decoded

    def _count_pictures(self, start: int) -> Iterator[tuple[int, Any]]:
        """Number pictures by counting, for B-frames in a container without presentation times.

        A key frame's number is that of its packet plus the later packets shown before it. Those
        are only seen when decoding began a group earlier, so counting starts at the second key.
        """
        index = self._index
        number, anchor = (None if start else 0), 0
        recent: deque[int] = deque(maxlen=MAX_REORDERING)
        for picture in self._decode_from_key(start):
            packet = picture.pts
            if index.frame_of_packet[packet] < 0:
                continue
            if packet > start and index.table.is_key[packet] and _is_key_picture(picture):
                shown_earlier = sum(other > packet for other in recent)
                actual = int(index.frame_of_packet[packet]) + shown_earlier
                if number is not None and actual > number:
                    self._video.warn(
                        f"lost {actual - number} frames to damage between frames {anchor} and "
                        f"{actual}; frames in that stretch may come early by as many."
                    )
                number = anchor = actual
            recent.append(packet)
            if number is not None:
                yield number, picture
                number += 1


def _is_key_picture(picture: Any) -> bool:
    predicted = picture.pict_type in (PictureType.P, PictureType.B)
    return bool(picture.key_frame and not predicted and not picture.is_corrupt)


class _Converter:
    """Turns pictures into arrays, and keeps swscale's tables. Used by one thread at a time."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def __call__(self, picture: Any, color: bool) -> Image:
        layout = picture.format
        name = layout.name
        deep = layout.components[0].bits > 8 or (name.startswith("bayer") and "16" in name)
        if color and not deep and _has_color(picture):
            return self._reformat(picture, "bgr24")
        if name.startswith(("yuv", "gray", "nv")) and "f" not in name:
            return _view_plane(picture, 0, deep)
        if name in PACKED_LUMA:
            return _view_rows(picture, 0)[:, PACKED_LUMA[name] : 2 * picture.width : 2]
        if not deep:
            return to_grey(self._reformat(picture, "bgr24"))
        if name.startswith("gbr") and "f" not in name:  # swscale would stretch 10 bits to 16
            return to_grey(np.dstack([_view_plane(picture, plane, deep) for plane in (1, 0, 2)]))
        if layout.is_rgb:
            return to_grey(self._reformat(picture, "rgb48le")[..., ::-1])
        return self._reformat(picture, "gray16le")

    def _reformat(self, picture: Any, layout: str) -> Image:
        return self._reformatter.reformat(picture, format=layout).to_ndarray()


def _read_orientation(picture: Any) -> tuple[bool, int]:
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


def _view_rows(picture: Any, number: int) -> Image:
    """View a plane's bytes without a copy; read-only, since the decoder predicts from them."""
    plane = picture.planes[number]
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
    rows.flags.writeable = False
    return rows[::-1] if plane.line_size < 0 else rows


def _view_plane(picture: Any, number: int, deep: bool) -> Image:
    if not deep:
        return _view_rows(picture, number)[:, : picture.width]
    stored = ">u2" if picture.format.is_big_endian else "<u2"
    return (
        _view_rows(picture, number)[:, : 2 * picture.width]
        .view(stored)
        .astype(np.uint16, copy=False)
    )


class Movie(Backend):
    def __init__(self, path: Path, threaded: bool = True) -> None:
        super().__init__(path)
        self._threaded = threaded
        self._lock = Lock()
        self._cursor: _Cursor | None = None
        self._convert = _Converter()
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
        keys = self._index.keys[spread_indices(len(self._index.keys), count)]
        stretches = np.diff([0, *self._index.frame_of_packet[keys], self.count])
        if len(keys) == count and stretches.max() <= 3 * self.count / count:
            images = list(self._key_frames(keys.tolist()))
            if len(images) == count:
                return images
        return list(self._decode(spread_indices(self.count, count), False))

    def close(self) -> None:
        with self._lock:
            if self._cursor:
                self._cursor.close()
            self._cursor = None

    def _new_cursor(self) -> _Cursor:
        try:
            return _Cursor(self, self._index, self._threaded)
        except av.FFmpegError as error:
            raise self.gone() from error

    def _decode(self, numbers: Iterable[int], color: bool) -> Iterator[Image]:
        convert = _Converter()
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
        convert, table = _Converter(), self._index.table
        with closing(Demuxer(self.path, threaded=False, by_index=table.by_index)) as demuxer:
            for packet in packets:
                for picture in list(decode_packets(demuxer, table, packet, packet + 1)):
                    if _is_key_picture(picture) and (picture.height, picture.width) == self.shape:
                        yield convert(picture, False)

    def _inspect(self, demuxer: Demuxer) -> None:
        found = index_frames(demuxer)
        if found is None:
            raise self.unreadable("there is not one whole frame in it.")
        self._index, first = found
        self.count = self._index.count
        image = self._convert(first, False)
        self.shape, self.dtype = image.shape, image.dtype
        self.mirrored, self.rotation = _read_orientation(first)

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
