"""Photron .mraw files, which are bare pixels described by a .cih or .cihx beside them."""

import re
from pathlib import Path

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.video.backend import COPY_AGAIN, SeparateFrames, read_bytes
from wingtrace.video.pixels import unpack_samples
from wingtrace.video.timing import steady_clock

PHOTRON_SUFFIXES = (".mraw", ".cih", ".cihx")
# Each setting's name in a .cih, and its nested elements in a .cihx.
SETTINGS = {
    "width": ("Image Width", "imageDataInfo/resolution/width"),
    "height": ("Image Height", "imageDataInfo/resolution/height"),
    "bits": ("Color Bit", "imageDataInfo/colorInfo/bit"),
    "frames": ("Total Frame", "frameInfo/totalFrame"),
    "rate": ("Record Rate(fps)", "recordInfo/recordRate"),
    "step": ("Save Step", "frameInfo/skipFrame"),
    "format": ("File Format", "imageFileInfo/fileFormat"),
    "rotate": ("Rotate", "rotate"),
}


class PhotronRaw(SeparateFrames):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = _find_companion(path, (".cihx", ".cih"))
        settings = _read_settings(header)
        if settings.get("format", "mraw").lower() != "mraw":
            raise self.unreadable(
                f"it describes a recording saved as {settings['format']}, not as MRAW.",
                "Name that video file, or the folder of images, instead.",
            )
        self._pixels = _find_companion(path, (".mraw",))
        try:
            width, height, bits, expected = (
                int(settings[name]) for name in ("width", "height", "bits", "frames")
            )
            rate, step = float(settings.get("rate", 0)), max(int(settings.get("step", 1)), 1)
            angle = float(settings.get("rotate", 0))
        except (KeyError, ValueError) as error:
            raise InputError(
                "the frames' size, depth or number is missing from it.", COPY_AGAIN, header
            ) from error
        if bits not in (8, 10, 12, 16, 24, 30, 36, 48) or min(width, height) <= 0:
            raise InputError(
                f"{width} x {height} frames of {bits} bits cannot be read.",
                "Save the recording again with 8, 12 or 16 bits.",
                header,
            )
        self._shape = (height, width, 3) if bits >= 24 else (height, width)
        self._bits = bits // 3 if bits >= 24 else bits
        self._frame_bytes = width * height * bits // 8
        room = self._pixels.stat().st_size // self._frame_bytes
        self.count = min(expected, room)
        self.inspect(expected)
        self.clock = steady_clock(self.count, rate / step)
        if room > expected:
            self.warn(f"has room for {room} frames, but {header.name} lists only {expected}.")
        if step > 1:
            self.warn(
                f"holds one in {step} of the frames recorded at {rate:g} a second, "
                f"so {rate / step:g} is taken as the file's rate."
            )
        if angle:
            self.warn(f"was shown turned by {angle:g} degrees in PFV; it is read as stored.")

    def read(self, index: int) -> Image:
        data = read_bytes(self._pixels, index * self._frame_bytes, self._frame_bytes)
        image = unpack_samples(data, self._bits).reshape(self._shape)
        return image[..., ::-1] if image.ndim == 3 else image


def _find_companion(path: Path, suffixes: tuple[str, ...]) -> Path:
    if path.suffix.lower() in suffixes:
        return path
    for suffix in (*suffixes, *map(str.upper, suffixes)):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    names = " or ".join(path.with_suffix(suffix).name for suffix in suffixes)
    raise InputError(
        f"there is no {names} beside it.",
        "A Photron recording is two files with the same name; keep them in one folder.",
        path,
    )


def _read_settings(header: Path) -> dict[str, str]:
    # No XML parser: a .cihx wraps its XML in binary data, and comments come in any encoding.
    text = header.read_bytes().decode("latin-1")
    settings = {}
    for name, (label, elements) in SETTINGS.items():
        if "<cih>" in text:
            value = text
            for element in elements.split("/"):
                value = value.partition(f"<{element}>")[2].partition(f"</{element}>")[0]
        else:
            line = re.search(rf"^{re.escape(label)} *:(.*)", text, re.MULTILINE)
            value = line[1] if line else ""
        if value.strip():
            settings[name] = value.strip()
    return settings
