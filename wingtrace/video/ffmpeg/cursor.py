"""Decoding from any frame onwards, with each picture given its true number."""

from collections import deque
from collections.abc import Generator, Iterator
from itertools import chain, islice
from typing import Any

import av
from av.video.frame import PictureType

from wingtrace.video.backend import Backend
from wingtrace.video.ffmpeg.index import MOST_REORDERING, FrameIndex, pictures
from wingtrace.video.ffmpeg.packets import Demuxer

NEARBY_FRAMES = 8  # decoding past these is cheaper than restarting the decoder's threads


class Cursor:
    """A decoder of its own that goes on from where it is whenever that is cheaper than seeking."""

    def __init__(self, video: Backend, index: FrameIndex, threaded: bool) -> None:
        self._video, self._index = video, index
        self._demuxer = Demuxer(video.path, threaded, index.table.by_index)
        self._run: Generator[tuple[int, Any], None, None] | None = None
        self._number, self._picture = -1, None

    def picture(self, number: int) -> Any:
        """None if the video cannot be decoded this far."""
        if self._run is None or not self._leads_to(number):
            self._run, self._number = self._from(number), -1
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

    def _from(self, target: int) -> Generator[tuple[int, Any], None, None]:
        """Every number from `target` or before; a missing picture repeats the one before it."""
        key, retreat = self._index.key_for(target), 1
        while True:
            numbered = self._numbered(key)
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
                self._video.warn(
                    f"changes to {picture.width} x {picture.height} at frame {number}."
                )
                return
            for missing in range(last + 1, number):
                self._video.warn_of_damage(missing)
                yield missing, previous
            if picture.is_corrupt or self._index.table.is_corrupt[picture.pts]:
                self._video.warn_of_damage(number)
            yield number, picture
            last, previous = number, picture

    def _numbered(self, key: int) -> Iterator[tuple[int, Any]]:
        index = self._index
        start = int(index.keys[key]) if key > 0 else 0
        if index.order_is_known:
            for picture in self._decoded(start):
                if (number := int(index.frame_of_packet[picture.pts])) >= 0:
                    yield number, picture
        else:
            yield from self._counted(int(index.keys[key - 1]) if key > 1 else 0)

    def _decoded(self, start: int) -> Iterator[Any]:
        """Pictures from the key frame on; nothing if it does not stand on its own after all."""
        decoded = pictures(self._demuxer, self._index.table, start, self._index.usable)
        if start:
            # In an open group, pictures shown before the key frame need the previous group.
            first = next((p for p in islice(decoded, MOST_REORDERING) if p.pts == start), None)
            if first is None or not stands_alone(first):
                return
            yield first
        yield from decoded

    def _counted(self, start: int) -> Iterator[tuple[int, Any]]:
        """Number pictures by counting, for B-frames in a container without presentation times.

        A key frame's number is that of its packet plus the later packets shown before it. Those
        are only seen when decoding began a group earlier, so counting starts at the second key.
        """
        index = self._index
        number, anchor = (None if start else 0), 0
        recent: deque[int] = deque(maxlen=MOST_REORDERING)
        for picture in self._decoded(start):
            packet = picture.pts
            if index.frame_of_packet[packet] < 0:
                continue
            if packet > start and index.table.is_key[packet] and stands_alone(picture):
                true = int(index.frame_of_packet[packet]) + sum(other > packet for other in recent)
                if number is not None and true > number:
                    self._video.warn(
                        f"lost {true - number} frames to damage between frames {anchor} and "
                        f"{true}; frames in that stretch may come early by as many."
                    )
                number = anchor = true
            recent.append(packet)
            if number is not None:
                yield number, picture
                number += 1


def stands_alone(picture: Any) -> bool:
    predicted = picture.pict_type in (PictureType.P, PictureType.B)
    return bool(picture.key_frame and not predicted and not picture.is_corrupt)
