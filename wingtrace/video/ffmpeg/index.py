"""Which packet holds which frame, found from the packet table and a look at the first pictures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from wingtrace.video.ffmpeg.packets import UNKNOWN, Demuxer, PacketTable, is_cut

Numbers = NDArray[np.int64]

MOST_REORDERING = 16  # no codec stores a picture further from its turn
PROBED_PACKETS = 12
HELD_BACK = 2  # pictures that a decoder usually holds while it waits for B-frames
BARE_STREAMS = {"h264", "hevc", "vvc", "m4v", "mpegvideo", "mjpeg", "jpeg_pipe", "obu", "vc1"}
JOINABLE_STREAMS = {"mpegts", "mpeg", "flv", *BARE_STREAMS}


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
    """The index and the first picture, or None if nothing can be decoded."""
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
        first = next(pictures(demuxer, table, 0, usable), None)
    if first is None:
        return None
    reorders = demuxer.stream.codec_context.has_b_frames or seen != sorted(seen)
    lost = [number for number in range(probed) if shown[number] and number not in seen]

    skipped = 0
    if first.interlaced_frame and len(lost) > 1:
        # The two fields of a frame have a packet each, and only the decoder can pair them.
        order = np.array([picture.pts for picture in pictures(demuxer, table, 0, usable)])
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

    stamps = None if demuxer.format in BARE_STREAMS else _stamps(table, order, demuxer.format)
    count = len(order)
    if cut and reorders:
        count = _before_lost_b_frames(count, stamps if known else None)
    frame_of_packet = np.full(len(table), -1, np.int64)
    frame_of_packet[order] = np.arange(len(order))
    keys = np.flatnonzero(table.is_key & (frame_of_packet >= 0) & (frame_of_packet < count))
    stamps = None if stamps is None else stamps[:count]
    return FrameIndex(
        table, usable, count, frame_of_packet, known, keys, stamps, cut, skipped
    ), first


def pictures(demuxer: Demuxer, table: PacketTable, first: int, stop: int) -> Iterator[Any]:
    """What packets [first, stop) decode to, in display order; `pts` is the packet's number.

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
    for picture in pictures(demuxer, table, 0, stop):
        first = picture if first is None else first
        seen.append(picture.pts)
        if demuxer.stream.codec_context.codec.intra_only and picture.pts == 0:
            return first, list(range(stop))
    return first, seen


def _display_order(
    table: PacketTable, shown: Numbers, reorders: bool, seen: list[int], container_format: str
) -> tuple[Numbers, bool]:
    """Packets in the order of their frames, and whether that order can be trusted."""
    pts = table.pts[shown]
    if container_format not in ("avi", "mpeg", *BARE_STREAMS) and UNKNOWN not in pts:
        by_time = np.argsort(pts, kind="stable")
        moved = np.abs(by_time - np.arange(len(shown))).max(initial=0)
        # Stamps that never reorder anything were probably made up by a muxer that did not know.
        plausible = 0 < moved <= MOST_REORDERING + 1 and (np.diff(pts[by_time]) > 0).all()
        if plausible and (np.diff(table.pts[seen]) > 0).all():
            return shown[by_time], True
    return shown, not reorders


def _stamps(table: PacketTable, order: Numbers, container_format: str) -> Numbers | None:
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
