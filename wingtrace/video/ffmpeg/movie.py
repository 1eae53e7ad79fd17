"""A file that FFmpeg decodes."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from threading import Lock

import av
import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.video.backend import COPY_AGAIN, Backend, evenly
from wingtrace.video.ffmpeg.cursor import Cursor, stands_alone
from wingtrace.video.ffmpeg.index import BARE_STREAMS, index_frames, pictures
from wingtrace.video.ffmpeg.packets import Demuxer
from wingtrace.video.ffmpeg.planes import Converter, orientation
from wingtrace.video.timing import clock_from_times, steady_clock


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
