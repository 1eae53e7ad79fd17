"""Phantom .cine files."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.video.backend import DamagedFrameError, SeparateFrames, read_bytes, stamped_clock
from wingtrace.video.pixels import demosaic, unpack_samples
from wingtrace.video.timing import Seconds, steady_clock

CINE_SIGNATURE = b"CI\x2c\x00"
JPEG, MOSAIC = 1, 2
PACKED_BITS = {256: 10, 1024: 12}
MOSAIC_PATTERNS = {1: "GBRG", 2: "BGGR", 3: "GBRG", 4: "RGGB", 5: "GRBG", 6: "BGGR"}
TIME_BLOCK = 1002
# Places of 32-bit fields in the camera's setup, which has grown with each software version.
SETUP_FIELDS = {"flip_h": 756, "flip_v": 760, "rate": 768, "mosaic": 808, "rotate": 884}
SAVE_AGAIN = "Save it again from Phantom's software as Cine Raw."


class PhantomCine(SeparateFrames):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = _read_fields(path, 0, "<4xHH12x4I")
        coding, version, expected, bitmap_at, setup_at, offsets_at = header
        bitmap = _read_fields(path, bitmap_at, "<4xii2xHI")
        self._width, self._height, depth, packing = bitmap
        if coding == JPEG or depth not in (8, 16, 24, 48) or packing not in (0, *PACKED_BITS):
            raise self.unreadable("this kind of compressed cine cannot be read.", SAVE_AGAIN)
        if min(self._width, self._height) <= 0:
            raise self.unreadable("its header is damaged.")
        self._channels = 3 if depth in (24, 48) else 1
        self._bits = PACKED_BITS.get(packing, depth // self._channels)

        (setup_size,) = _read_fields(path, setup_at + 142, "<H")
        stored = read_bytes(path, setup_at, setup_size).tobytes()
        setup = {
            name: int.from_bytes(stored[place : place + 4], "little", signed=True)
            for name, place in SETUP_FIELDS.items()
        }
        self._pattern = MOSAIC_PATTERNS.get(setup["mosaic"] & 0xFF) if coding == MOSAIC else None
        # Upside down is a mirror and a half turn. The cine's own angle is anticlockwise.
        self.mirrored = bool(setup["flip_h"]) != bool(setup["flip_v"])
        self.rotation = (180 * bool(setup["flip_v"]) - 90 * round(setup["rotate"] / 90)) % 360

        kind = np.dtype("<i8" if version else "<u4")
        self._offsets = read_bytes(path, offsets_at, expected * kind.itemsize).view(kind)
        present = np.flatnonzero((self._offsets > 0) & (self._offsets < path.stat().st_size))
        self.count = int(present[-1]) + 1 if len(present) else 0
        self.inspect(expected)
        rate = setup["rate"] or int.from_bytes(stored[:2], "little")
        times = _read_times(path, setup_at + setup_size, offsets_at, expected)
        if times is None:
            self.clock = steady_clock(self.count, rate)
        else:
            self.clock = stamped_clock(self, times, 1e-6, rate)

    def read(self, index: int) -> Image:
        offset = int(self._offsets[index])
        (annotation,) = _read_fields(self.path, offset, "<I")
        (size,) = _read_fields(self.path, offset + annotation - 4, "<I")
        row = self._width * self._channels
        if annotation < 8 or size * 8 < row * self._height * self._bits:
            raise DamagedFrameError
        data = read_bytes(self.path, offset + annotation, size)
        if self._bits in PACKED_BITS.values():
            image = unpack_samples(data[: row * self._height * self._bits // 8], self._bits)
        else:  # as in a Windows bitmap: the bottom row first, and rows may be padded
            rows = data[: size - size % self._height].reshape(self._height, -1)
            image = unpack_samples(rows[::-1, : row * self._bits // 8].ravel(), self._bits)
        if self._channels == 3:
            return image.reshape(self._height, self._width, 3)
        image = image.reshape(self._height, self._width)
        return demosaic(image, self._pattern) if self._pattern else image


def _read_times(path: Path, place: int, end: int, count: int) -> Seconds | None:
    """Read the frames' times from the tagged blocks between the setup and the offsets."""
    while place + 8 <= end:
        size, kind = _read_fields(path, place, "<IH")
        if kind == TIME_BLOCK and size >= 8 + 8 * count:
            fraction, seconds = read_bytes(path, place + 8, 8 * count).view("<u4").reshape(-1, 2).T
            # The two lowest bits are flags.
            times: Seconds = (seconds - float(seconds[0])) + (fraction >> 2) / 2**30
            return times
        if size < 8:
            break
        place += size
    return None


def _read_fields(path: Path, offset: int, layout: str) -> tuple[Any, ...]:
    """Read the numbers at a place in a file; `layout` is as for `struct`."""
    return struct.unpack(layout, read_bytes(path, offset, struct.calcsize(layout)).data)
