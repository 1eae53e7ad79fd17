"""The compressed packets of a video stream, and the index of which packet holds which frame.

Packets are numbered in the order in which they are stored. The index is what makes FFmpeg's
decoding frame-exact.
"""

from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError

# Cameras write tags in any encoding. From release 19 on that is no error, and no option.
_LENIENT: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}

Numbers = NDArray[np.int64]
UNKNOWN = -(2**63)
NEARBY_PACKETS = 16  # reading past these is cheaper than seeking
MAX_REORDERING = 16  # no codec stores a picture further from its turn
PROBED_PACKETS = 12  # decoded on opening, to see whether pictures are reordered
HELD_BACK = 2  # pictures that a decoder usually holds while it waits for B-frames
BARE_STREAMS = {"h264", "hevc", "vvc", "m4v", "mpegvideo", "mjpeg", "jpeg_pipe", "obu", "vc1"}
JOINABLE_STREAMS = {"mpegts", "mpeg", "flv", *BARE_STREAMS}


def is_cut(path: Path, container_format: str) -> bool:
    """Whether a container is shorter than its own structure says.

    Counting frames cannot tell: edit lists and empty chunks also leave fewer than the header
    states.
    """
    size = path.stat().st_size
    if container_format == "mpegts":
        return all(size % packet for packet in (188, 192, 204))  # its packet sizes
    part_size = {"mov": _box_size, "avi": _riff_size, "matroska": _element_size}
    if container_format not in part_size:
        return False
    place = 0
    with path.open("rb") as file:
        while place < size and (length := part_size[container_format](file.read(16))):
            place += length
            file.seek(min(place, size))
    return place > size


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
    """Open a file with FFmpeg, so that neither its name nor a playlist in it becomes a URL."""
    options |= {"protocol_whitelist": "file"}
    return av.open(str(path.absolute()), container_options=options, **_LENIENT)


@dataclass(frozen=True)
class PacketTable:
    """One entry per packet; UNKNOWN where the container does not say."""

    pts: Numbers
    dts: Numbers
    position: Numbers
    size: Numbers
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
        """Yield packets [first, stop) for a reset decoder, each with its number as pts.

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
        self._packets, self._next = self._demux(), 0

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
                packets = self._demux()
                for packet in packets:
                    if packet.pos == position and packet.size == table.size[target]:
                        self._packets, self._next = chain([packet], packets), target
                        return True
                    if packet.pos is not None and packet.pos >= position:
                        break
        self._can_seek = False
        return False

    def _demux(self) -> Iterator[Any]:
        """Yield the packets that hold a picture, until the file ends or stops making sense."""
        try:
            yield from (packet for packet in self._container.demux(self.stream) if packet.size)
        except av.FFmpegError:
            self.broke_off = True


@dataclass(frozen=True)
class FrameIndex:
    table: PacketTable
    usable: int  # packets, leaving out a partial one at the end
    count: int
    frame_of_packet: Numbers  # -1 for a packet that shows nothing
    order_is_known: bool  # if not, frames have their packets' order only from key frame to key
    keys: Numbers  # packets where decoding can start
    stamps: Numbers | None  # one a frame, in the stream's time base
    is_cut: bool
    skipped_at_start: int

    @cached_property
    def key_frames(self) -> Numbers:
        return self.frame_of_packet[self.keys]

    def key_for(self, number: int) -> int:
        """Which of the `keys` is the last at or before a frame; -1 if none is."""
        return int(np.searchsorted(self.key_frames, number, side="right")) - 1


def index_frames(demuxer: Demuxer) -> tuple[FrameIndex, Any] | None:
    """Return the index and the first picture, or None if nothing can be decoded."""
    table = demuxer.scan()
    if not len(table):
        return None
    cut = bool(table.is_corrupt[-1]) or demuxer.broke_off or is_cut(demuxer.path, demuxer.format)
    # A transport stream does not say how long its last packet should be.
    partial = table.is_corrupt[-1] or (cut and demuxer.format == "mpegts")
    usable = len(table) - int(partial)
    shown = ~table.is_hidden
    shown[usable:] = False

    first_key = int(np.argmax(table.is_key))
    probed = min(first_key + PROBED_PACKETS, usable)
    first, seen = _probe(demuxer, table, probed)
    if first is None:
        first = next(decode_packets(demuxer, table, 0, usable), None)
    if first is None:
        return None
    reorders = demuxer.stream.codec_context.has_b_frames or seen != sorted(seen)
    lost = [number for number in range(probed) if shown[number] and number not in seen]

    skipped = 0
    if first.interlaced_frame and len(lost) > 1:
        # The two fields of a frame have a packet each, and only the decoder can pair them.
        order = np.array([picture.pts for picture in decode_packets(demuxer, table, 0, usable)])
        known = True
    else:
        # A recording that starts in mid-stream has pictures that refer to what came before.
        leading = first_key + 1
        passed_over = set(lost) - demuxer.rejected
        while reorders and first_key in seen and leading in passed_over:
            leading += 1
        # Other containers begin with a key frame: if it is lost, later numbers must not shift.
        earliest = 0 if demuxer.format in JOINABLE_STREAMS else first_key
        unreachable = [n for n in lost if earliest <= n < leading and n != first_key]
        shown[unreachable], skipped = False, len(unreachable)
        order, known = _display_order(table, np.flatnonzero(shown), reorders, seen, demuxer.format)

    stamps = None if demuxer.format in BARE_STREAMS else _find_stamps(table, order, demuxer.format)
    count = len(order)
    if cut and reorders:
        count = _before_lost_b_frames(count, stamps if known else None)
    frame_of_packet = np.full(len(table), -1, np.int64)
    frame_of_packet[order] = np.arange(len(order))
    keys = np.flatnonzero(table.is_key & (frame_of_packet >= 0) & (frame_of_packet < count))
    stamps = None if stamps is None else stamps[:count]
    index = FrameIndex(table, usable, count, frame_of_packet, known, keys, stamps, cut, skipped)
    return index, first


def decode_packets(demuxer: Demuxer, table: PacketTable, first: int, stop: int) -> Iterator[Any]:
    """Decode packets [first, stop) to pictures, in display order; `pts` is the packet's number.

    A threaded decoder loses good pictures along with a bad one, so its errors are raised.
    """
    for packet in chain(demuxer.packets(table, first, stop), [None]):
        try:
            yield from demuxer.stream.codec_context.decode(packet)
        except av.FFmpegError:
            if demuxer.threaded:
                raise
            if packet is not None:
                demuxer.rejected.add(packet.pts)


def _probe(demuxer: Demuxer, table: PacketTable, stop: int) -> tuple[Any, list[int]]:
    first, seen = None, []
    for picture in decode_packets(demuxer, table, 0, stop):
        first = picture if first is None else first
        seen.append(picture.pts)
        if demuxer.stream.codec_context.codec.intra_only and picture.pts == 0:
            return first, list(range(stop))
    return first, seen


def _display_order(
    table: PacketTable, shown: Numbers, reorders: bool, seen: list[int], container_format: str
) -> tuple[Numbers, bool]:
    """Sort packets into the order of their frames, and tell whether that can be trusted."""
    pts = table.pts[shown]
    if container_format not in ("avi", "mpeg", *BARE_STREAMS) and UNKNOWN not in pts:
        by_time = np.argsort(pts, kind="stable")
        moved = np.abs(by_time - np.arange(len(shown))).max(initial=0)
        # Stamps that never reorder anything were probably made up by a muxer that did not know.
        plausible = 0 < moved <= MAX_REORDERING + 1 and (np.diff(pts[by_time]) > 0).all()
        if plausible and (np.diff(table.pts[seen]) > 0).all():
            return shown[by_time], True
    return shown, not reorders


def _find_stamps(table: PacketTable, order: Numbers, container_format: str) -> Numbers | None:
    stored = np.sort(order)
    pts, dts = table.pts[stored], table.dts[stored]
    if container_format == "mpeg":  # few packets are stamped, and FFmpeg guesses the rest badly
        return None
    if container_format == "avi" or UNKNOWN in pts:
        return None if UNKNOWN in dts else dts
    restarts = (np.diff(dts[dts != UNKNOWN]) < 0).any()
    return table.pts[order] if restarts else np.sort(pts)


def _before_lost_b_frames(count: int, stamps: Numbers | None) -> int:
    """A cut can take B-frames and leave the frame shown after them, whose number is then wrong."""
    if stamps is None or count < 3:
        return max(count - HELD_BACK, 1)
    steps = np.diff(stamps)
    gaps = np.flatnonzero(steps > 1.5 * np.quantile(steps, 0.5, method="lower")) + 1
    return int(min(gaps[gaps >= count - 2 * HELD_BACK], default=count))
