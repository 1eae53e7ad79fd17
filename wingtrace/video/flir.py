"""FLIR .seq and .csq files: one block of tagged records for each frame of raw sensor counts."""

import struct
from array import array
from pathlib import Path
from typing import BinaryIO

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.video.backend import DamagedFrameError, SeparateFrames, read_bytes, stamped_clock
from wingtrace.video.timing import steady_clock

FLIR_SIGNATURE = b"FFF\0"
PIXELS, CAMERA = 1, 32  # record types
TIME_AT, RATE_AT = 900, 1124  # places in the camera record
JPEG_LS_START, JPEG_LS_END = b"\xff\xd8\xff\xf7", b"\xff\xd9"
LAST_PADDING = 8  # a file may end without the bytes that pad its last record


class FlirSequence(SeparateFrames):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._starts, self._sizes = array("q"), array("q")
        stamps, rate, cut = array("q"), 0, False
        with path.open("rb") as file:
            end, place = file.seek(0, 2), 0
            while place < end:
                records = _find_records(file, place)
                block_end = max((start + size for start, size in records.values()), default=0)
                if not place < block_end <= end + LAST_PADDING:
                    cut = True
                    break
                if PIXELS in records:
                    self._starts.append(records[PIXELS][0])
                    self._sizes.append(min(records[PIXELS][1], end - records[PIXELS][0]))
                    if CAMERA in records and records[CAMERA][1] >= RATE_AT + 2:
                        milliseconds, rate = _read_time_and_rate(file, records[CAMERA][0])
                        stamps.append(milliseconds)
                file.seek(block_end)
                padding = file.read(4096)
                place = block_end + len(padding) - len(padding.lstrip(b"\0"))
        self.count = len(self._starts)
        self.inspect(cut=cut)
        if len(stamps) == len(self._starts):
            self.clock = stamped_clock(self, (np.array(stamps) - stamps[0]) / 1e3, 1e-3, rate)
        else:
            self.clock = steady_clock(self.count, rate)

    def read(self, index: int) -> Image:
        record = read_bytes(self.path, self._starts[index], self._sizes[index])
        if len(record) <= 32:
            raise DamagedFrameError
        order = _byte_order(record[:2].tobytes())
        width, height = struct.unpack_from(f"{order}HH", record.data, 2)
        data = record[32:]
        if data[:4].tobytes() == JPEG_LS_START:
            return _decode_jpeg_ls(data.tobytes())
        if data[:4].tobytes() == b"\x89PNG":
            raise self.unreadable(
                "FLIR frames stored as PNG cannot be read.",
                "Export them from FLIR's software as 16-bit TIFF.",
            )
        if not 0 < 2 * width * height <= len(data):
            raise DamagedFrameError
        counts = data[: 2 * width * height].view(f"{order}u2").reshape(height, width)
        return counts.astype(np.uint16, copy=False)


def _find_records(file: BinaryIO, block: int) -> dict[int, tuple[int, int]]:
    """Find the start and size of each type of record in a block; none if it is not whole."""
    file.seek(block)
    header = file.read(32)
    if len(header) < 32 or not header.startswith(FLIR_SIGNATURE):
        return {}
    order = "<" if header[20] else ">"  # the version is a small number
    directory_at, count = struct.unpack_from(f"{order}II", header, 24)
    file.seek(block + directory_at)
    directory = file.read(32 * min(count, 1024))
    if len(directory) < 32 * count:
        return {}
    entries = struct.iter_unpack(f"{order}H10xII12x", directory)
    return {kind: (block + start, size) for kind, start, size in entries if kind}


def _read_time_and_rate(file: BinaryIO, start: int) -> tuple[int, int]:
    file.seek(start)
    record = file.read(RATE_AT + 2)
    order = _byte_order(record)
    seconds, fraction = struct.unpack_from(f"{order}II", record, TIME_AT)
    return seconds * 1000 + (fraction & 0xFFFF), struct.unpack_from(f"{order}H", record, RATE_AT)[0]


def _byte_order(record: bytes) -> str:
    """A record starts with the number 2 in its own byte order."""
    return "<" if record[0] else ">"


def _decode_jpeg_ls(data: bytes) -> Image:
    import av

    if data.rfind(JPEG_LS_END) < 0:
        raise DamagedFrameError
    try:
        (frame,) = av.CodecContext.create("jpegls", "r").decode(av.Packet(data))
    except (av.FFmpegError, ValueError) as error:
        raise DamagedFrameError from error
    return frame.to_ndarray()
