"""Folders of images, read as videos."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, listing
from wingtrace.core.names import natural_key
from wingtrace.video.backend import DamagedFrameError, SeparateFrames
from wingtrace.video.pixels import ORIENTATIONS, orient
from wingtrace.video.tiff import TIFF_SIGNATURES, read_single_tiff
from wingtrace.video.timing import clock_from_names

IMAGE_SUFFIXES = {
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp"),
    *(".pgm", ".ppm", ".pnm", ".webp", ".jp2"),
}


def list_images(folder: Path) -> list[Path]:
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in IMAGE_SUFFIXES and file.name[0] != "." and file.is_file()
    ]
    if not files:
        raise InputError(
            "there are no images in this folder.",
            f"Name a video file, or a folder of {' '.join(sorted(IMAGE_SUFFIXES))} files.",
            folder,
        )
    return sorted(files, key=lambda file: (natural_key(file.stem), file.name))


class ImageFiles(SeparateFrames):
    def __init__(self, path: Path, files: list[Path]) -> None:
        super().__init__(path)
        self._folder = files[0].parent
        self._names = [file.name for file in files]
        self.count = len(files)
        self.inspect()
        self.clock = clock_from_names([file.stem for file in files[: self.count]])
        self.decoder_rotation = _tagged_rotation(files[0])
        self._warn_of_strays()

    def read(self, index: int) -> Image:
        file = self._folder / self._names[index]
        data = file.read_bytes()  # OpenCV cannot open non-ASCII paths on Windows
        if data.startswith(TIFF_SIGNATURES):
            image, orientation = read_single_tiff(file)
            return orient(image, *orientation)
        return decode_image(data)

    def describe(self, index: int) -> str:
        return self._names[index]

    def _warn_of_strays(self) -> None:
        """A background.png among the frames would shift every number after it."""
        patterns = [re.sub(r"[0-9]+", "0", name.casefold()) for name in self._names]
        usual, count = Counter(patterns).most_common(1)[0]
        if len(patterns) / 2 <= count < len(patterns) and count > 1:
            strays = [n for n, found in zip(self._names, patterns, strict=True) if found != usual]
            self.warn(
                f"has images named unlike the rest, which count as frames: {listing(strays)}."
            )


def decode_image(data: bytes, upright: bool = True) -> Image:
    """Decode to grey or BGR at the stored depth, turned as its EXIF tag says if `upright`."""
    import cv2

    # libpng would print its complaint about a cut file.
    if not data or (data.startswith(b"\x89PNG") and data.rfind(b"IEND") < 0):
        raise DamagedFrameError
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR
    if not upright:
        flags |= cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image: Image | None = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error as error:
        raise DamagedFrameError from error
    if image is None:
        raise DamagedFrameError
    return image


def _tagged_rotation(file: Path) -> int:
    """OpenCV applies the EXIF tag without telling, so compare with the pixels as stored."""
    try:
        data = file.read_bytes()
        if data.startswith(TIFF_SIGNATURES):
            return read_single_tiff(file)[1][1]
        stored, upright = decode_image(data, upright=False), decode_image(data)
    except (DamagedFrameError, OSError):
        return 0
    for mirrored, rotation in sorted(ORIENTATIONS.values()):
        if np.array_equal(orient(stored, mirrored, rotation), upright):
            return rotation
    return 0
