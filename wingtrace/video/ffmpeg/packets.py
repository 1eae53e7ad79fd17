"""The compressed packets of a file's video stream, numbered in the order they are stored.

Whether a container is shorter than its own structure says.

Counting frames cannot tell: edit lists and empty chunks also leave fewer than the header states.

Opening a file with FFmpeg, in every release of PyAV that we support.
"""

from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError

# Cameras write tags in any encoding. From release 19 on that is no error, and no option.
_LENIENT: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}

UNKNOWN = -(2**63)
NEARBY_PACKETS = 16  # reading past these is cheaper than seeking


def is_cut(path: Path, container_format: str) -> bool:
    size = path.stat().st_size
    if container_format == "mpegts":
        return all(size % packet for packet in (188, 192, 204))
    part_size = {"mov": _box_size, "avi": _riff_size, "matroska": _element_size}
    if container_format not in part_size:
        return False
    place = 0
    with path.open("rb") as file:
        while place < size and (length := part_size[container_format](_head(file, place))):
            place += length
    return place > size


def _head(file: BinaryIO, place: int) -> bytes:
    file.seek(place)
    return file.read(16)


# Each of these gives the whole length of a top-level part, or 0 if that is unknown.


def _box_size(head: bytes) -> int:
    if head[4:8] not in (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"uuid"):
        return 0
    size = int.from_bytes(head[:4])
    return int.from_bytes(head[8:16]) if size == 1 else size


def _riff_size(head: bytes) -> int:
    return 8 + int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else 0


def _element_size(head: bytes) -> int:
    if head[:4] not in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67") or len(head) < 12:
        return 0
    width = 9 - head[4].bit_length()
    unknown = (1 << 7 * width) - 1
    size = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if size == unknown else 4 + width + size


def open_container(path: Path, **options: str) -> Any:
    """An absolute path and no other protocols: neither a name nor a playlist becomes a URL."""
    options |= {"protocol_whitelist": "file"}
    return av.open(str(path.absolute()), container_options=options, **_LENIENT)


@dataclass(frozen=True)
class PacketTable:
    """One entry per packet; UNKNOWN where the container does not say."""

    pts: NDArray[np.int64]
    dts: NDArray[np.int64]
    position: NDArray[np.int64]
    size: NDArray[np.int64]
    is_key: NDArray[np.bool_]
    is_hidden: NDArray[np.bool_]  # an edit list keeps it only for decoding others
    is_corrupt: NDArray[np.bool_]
    by_index: bool  # how the file must be opened to give these packets

    def __len__(self) -> int:
        return len(self.size)


class Demuxer:
    """An open file with a place in it. Used by one thread at a time."""

    def __init__(self, path: Path, threaded: bool = True, by_index: bool = False) -> None:
        self.path, self.threaded, self.by_index = path, threaded, by_index
        self.rejected: set[int] = set()  # packets on which the decoder failed
        self.broke_off = False
        self._can_seek = True
        self._open()

    def scan(self) -> PacketTable:
        table = self._scan()
        if self.chunks_missing_from(table) and not is_cut(self.path, self.format):
            # Read from start to end, an AVI skips a damaged chunk and numbers on. Its index knows.
            self._reopen(by_index=True)
            if len(indexed := self._scan()) > len(table):
                return indexed
            self._reopen(by_index=False)
        return table

    def chunks_missing_from(self, table: PacketTable) -> bool:
        """Whether an AVI's packets stop short of the length in its header."""
        if self.format != "avi" or len(table) < 2:
            return False
        return bool(table.dts[-1] + np.ceil(np.median(np.diff(table.dts))) < self.stream.frames)

    def _scan(self) -> PacketTable:
        numbers = array("q")
        for packet in self._packets:
            places = (packet.pts, packet.dts, packet.pos)
            numbers.extend([UNKNOWN if place is None else place for place in places])
            numbers.extend((packet.size, packet.is_keyframe, packet.is_discard, packet.is_corrupt))
        pts, dts, position, size, key, hidden, corrupt = np.array(numbers).reshape(-1, 7).T
        self._next = len(size)
        return PacketTable(
            pts, dts, position, size, key > 0, hidden > 0, corrupt > 0, self.by_index
        )

    def packets(self, table: PacketTable, first: int, stop: int) -> Iterator[Any]:
        """Packets [first, stop) for a fresh start of the decoder, each with its number as pts.

        Decoders hand a packet's pts on to its picture, so every picture says where it came from,
        whatever the container's own timestamps are worth.
        """
        if not 0 <= first - self._next <= NEARBY_PACKETS and not self._seek(table, first):
            self._reopen(self.by_index)
        self.stream.codec_context.flush_buffers()
        for packet in self._packets:
            number, self._next = self._next, self._next + 1
            if number >= stop or packet.size != table.size[number]:
                return
            if number >= first:
                packet.pts, packet.dts = number, None
                yield packet

    def close(self) -> None:
        self._container.close()

    def _reopen(self, by_index: bool) -> None:
        self.close()
        self.by_index = by_index
        self._open()

    def _open(self) -> None:
        flags = "-genpts+sortdts" if self.by_index else "-genpts"
        self._container = open_container(self.path, fflags=flags)
        self.format = self._container.format.name.split(",")[0]
        self.duration = (self._container.duration or 0) / av.time_base
        self.stream: Any = self._container.streams.best("video")
        # FFmpeg offers to draw a text file as a film of a terminal.
        if self.stream is None or self.stream.codec_context is None or self.format == "tty":
            self.close()
            raise InputError(
                "there is no video in it that can be decoded.",
                "Name a video file or a folder of images.",
                self.path,
            )
        self.stream.codec_context.thread_type = "AUTO"
        self.stream.codec_context.thread_count = 0 if self.threaded else 1
        self._packets, self._next = self._demuxed(), 0

    def _seek(self, table: PacketTable, target: int) -> bool:
        """Get to `target` or before it. Where a seek lands is recognised, never assumed."""
        position = table.position[target]
        if not self._can_seek or target == 0 or (table.position == position).sum() > 1:
            return target >= self._next
        keys = np.flatnonzero(table.is_key[:target])
        for aim in [target, *keys[-1:], *keys[-3:-2]]:
            stamp = table.pts[aim] if table.pts[aim] != UNKNOWN else table.dts[aim]
            with suppress(av.FFmpegError):
                if stamp == UNKNOWN:
                    self._container.seek(int(table.position[aim]), unsupported_byte_offset=True)
                else:
                    self._container.seek(int(stamp), stream=self.stream)
                packets = self._demuxed()
                for packet in packets:
                    if packet.pos == position and packet.size == table.size[target]:
                        self._packets, self._next = chain([packet], packets), target
                        return True
                    if packet.pos is not None and packet.pos >= position:
                        break
        self._can_seek = False
        return False

    def _demuxed(self) -> Iterator[Any]:
        """Ends where the file stops making sense. Empty packets hold no picture."""
        try:
            yield from (packet for packet in self._container.demux(self.stream) if packet.size)
        except av.FFmpegError:
            self.broke_off = True
