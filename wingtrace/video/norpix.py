"""Norpix StreamPix .seq files, uncompressed or JPEG."""

import struct
from array import array
from pathlib import Path
from typing import BinaryIO

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.video.backend import SeparateFrames, read_bytes, stamped_clock
from wingtrace.video.images import decode_image
from wingtrace.video.pixels import unpack_samples

NORPIX_SIGNATURE = b"\xed\xfe\x00\x00"
MONO, MOSAIC, BGR, RGB, BGRX = 100, 101, 200, 400, 500
CHANNELS = {MONO: 1, MOSAIC: 1, BGR: 3, RGB: 3, BGRX: 4}
JPEG_FORMATS = (102, 103, 201)
JPEG_START = b"\xff\xd8\xff"
STAMP = struct.Struct("<IHH")  # seconds, milliseconds, microseconds; follows each image
EXPORT = "Export it from StreamPix as an uncompressed sequence, an AVI or a folder of images."


class NorpixSequence(SeparateFrames):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = read_bytes(path, 0, 1024).tobytes()
        (version,) = struct.unpack_from("<i", header, 28)
        width, height, depth, _, size, self._format, expected, _, stride, rate = struct.unpack_from(
            "<9Id", header, 548
        )
        compression = struct.unpack_from("<I", header, 620)[0] if version >= 5 else 0
        self._is_jpeg = compression == 1 or self._format in JPEG_FORMATS
        channels = CHANNELS.get(self._format, 0)
        if not self._is_jpeg:
            if compression or not channels or depth not in (8 * channels, 16 * channels):
                raise self.unreadable(
                    f"image format {self._format} with {depth} bits and compression "
                    f"{compression} cannot be read.",
                    EXPORT,
                )
            if not 0 < width * height * depth // 8 <= size <= stride:
                raise self.unreadable("its header is damaged.")
            self._shape, self._bits = (height, width, channels), depth // channels

        self._starts, self._sizes = array("q"), array("q")
        with path.open("rb", buffering=0) as file:
            end = file.seek(0, 2)
            if self._is_jpeg:
                self._find_jpegs(file, end)
            else:
                first = 8192 if version >= 5 else 1024
                self._starts.extend(range(first, end - size - STAMP.size + 1, stride))
                self._sizes.extend([size] * len(self._starts))
            # A recording that was never closed states no frames at all.
            self.count = min(len(self._starts), expected or len(self._starts))
            stamps = np.zeros((self.count, 3))
            for index in range(self.count):
                file.seek(self._starts[index] + self._sizes[index])
                stamps[index] = STAMP.unpack(file.read(STAMP.size))
        if stamps.any():  # room that was reserved but never filled has no stamps
            self.count = int(np.flatnonzero(stamps.any(axis=1))[-1]) + 1
        self.inspect(expected)
        fine = version >= 5 and stamps[:, 2].any()
        times = (stamps - stamps[0]) @ [1, 1e-3, 1e-6 if fine else 0]
        self.clock = stamped_clock(self, times, 1e-6 if fine else 1e-3, rate)

    def read(self, index: int) -> Image:
        data = read_bytes(self.path, self._starts[index], self._sizes[index])
        if self._is_jpeg:
            return decode_image(data.tobytes(), upright=False)
        height, width, channels = self._shape
        rows = data[: len(data) - len(data) % height].reshape(height, -1)
        samples = unpack_samples(rows[:, : width * channels * self._bits // 8].ravel(), self._bits)
        image = samples.reshape(self._shape)
        if channels == 1:
            return image[..., 0]
        return image[..., ::-1] if self._format == RGB else image[..., :3]

    def _find_jpegs(self, file: BinaryIO, end: int) -> None:
        """Each image follows its length, which counts itself. The padding varies by version."""
        place, reach = 1024, 8192
        while True:
            file.seek(place)
            window = file.read(reach)
            found = window.find(JPEG_START, 4)
            if found < 0:
                return
            size = int.from_bytes(window[found - 4 : found], "little") - 4
            start = place + found
            if size <= 0 or start + size + STAMP.size > end:
                return
            self._starts.append(start)
            self._sizes.append(size)
            place, reach = start + size + STAMP.size, 64
