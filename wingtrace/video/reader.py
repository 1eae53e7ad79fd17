"""Opening a video, whatever its format.

The one interface to every kind of video.
"""

import struct
from collections.abc import Iterator
from operator import index as as_index
from pathlib import Path
from typing import Self

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, blaming, require_positive
from wingtrace.core.files import require_file
from wingtrace.core.limits import require_size
from wingtrace.video.backend import COPY_AGAIN, Backend, DamagedFrameError
from wingtrace.video.cameras.flir import FLIR_SIGNATURE, FlirSequence
from wingtrace.video.cameras.norpix import NORPIX_SIGNATURE, NorpixSequence
from wingtrace.video.cameras.phantom import CINE_SIGNATURE, PhantomCine
from wingtrace.video.cameras.photron import PHOTRON_SUFFIXES, PhotronRaw
from wingtrace.video.images import ImageFiles, images_in
from wingtrace.video.pixels import oriented
from wingtrace.video.tiff import TIFF_SIGNATURES, TiffStack


class Video:
    """Upright frames, counted from 0. Made by `open_video`.

    Frames are (height, width), or (height, width, 3) BGR when `color` is asked of an 8-bit colour
    video. They are C-contiguous, stay valid, and may be read-only.

    Attributes:
        size: Width and height as delivered.
        dtype: uint8 or uint16.
        fps: None if neither the file nor the caller says.
        rotation: Clockwise degrees applied to the stored pixels.
        timestamps: Seconds from the first frame, or None. Rescaled if `fps` was overridden.
        ticks: Each frame's place on the camera's clock; it skips where frames were dropped.
        cheap_frames: How many frames can be read without decoding others.
        levels: The stored values that became 0 and 65535, if they were floats or signed.
        warnings: Sentences for the user. More may be added while frames are read.
    """

    def __init__(self, backend: Backend, fps: float | None = None, rotate: int = 0) -> None:
        self._backend = backend
        self._turn = (backend.rotation + rotate) % 360
        height, width = backend.shape
        clock = backend.clock
        if clock.problem:
            backend.warn(clock.problem)

        self.path = backend.path
        self.size = (height, width) if self._turn % 180 else (width, height)
        self.dtype = backend.dtype
        self.rotation = (backend.decoder_rotation + self._turn) % 360
        self.fps = fps or clock.fps
        self.timestamps = clock.timestamps
        if fps and clock.fps and clock.timestamps is not None:
            self.timestamps = clock.timestamps * (clock.fps / fps)
        self.ticks = clock.ticks
        self.cheap_frames = backend.cheap_frames
        self.levels = backend.levels
        self.warnings = backend.warnings

    def __len__(self) -> int:
        return self._backend.count

    def frame(self, index: int, color: bool = False) -> Image:
        if not 0 <= index < len(self):
            raise IndexError(f"{self.path} has frames 0 to {len(self) - 1}, not {index}")
        return self._upright(self._backend.frame(as_index(index), color))

    def frames(
        self, start: int = 0, stop: int | None = None, color: bool = False
    ) -> Iterator[Image]:
        """Frames [start, stop), independent of other iterators; may run in another thread."""
        if start < 0:
            raise IndexError(f"frames count from 0, not {start}")
        stop = len(self) if stop is None else min(stop, len(self))
        if start >= stop:
            return iter(())
        stored = self._backend.frames(as_index(start), as_index(stop), color)
        return (self._upright(image) for image in stored)

    def key_frame_for(self, index: int) -> int:
        """Where decoding starts in order to reach a frame: at itself, if it stands alone."""
        return self._backend.key_frame_for(index)

    def spread(self, count: int) -> list[Image]:
        """Up to `count` grey frames from all over the video, in order, chosen to be cheap."""
        return list(map(self._upright, self._backend.spread(count))) if count > 0 else []

    def close(self) -> None:
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _upright(self, image: Image) -> Image:
        return oriented(image, self._backend.mirrored, self._turn)


def open_video(
    path: str | Path, *, fps: float | None = None, rotate: int = 0, threaded: bool = True
) -> Video:
    """Open a video file or a folder of images.

    `fps` replaces the file's frame rate. `rotate` is clockwise degrees on top of the file's tag.
    Without `threaded` a stream is decoded on one core, which costs less when the others are busy.
    """
    path = Path(path)
    require_positive(fps, "the frame rate")
    if rotate % 90:
        raise InputError(f"the rotation is {rotate} degrees.", "Give 0, 90, 180 or 270.")
    try:
        with blaming(path):
            video = Video(_backend_for(path, threaded), fps, rotate)
            require_size(*video.size)
        return video
    except (struct.error, DamagedFrameError) as error:
        raise InputError("the file ends inside its header.", COPY_AGAIN, path) from error
    except OSError as error:
        raise InputError(
            f"it cannot be read ({error.strerror or error}).",
            "Check that its disk is connected and that you may read it.",
            path,
        ) from error


def _backend_for(path: Path, threaded: bool) -> Backend:
    if path.is_dir():
        return ImageFiles(path, images_in(path))
    require_file(path)
    if path.suffix.lower() in PHOTRON_SUFFIXES:  # bare pixels have no signature
        return PhotronRaw(path)
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError("the file is empty.", COPY_AGAIN, path)
    if start.startswith(CINE_SIGNATURE):
        return PhantomCine(path)
    if start.startswith(NORPIX_SIGNATURE):
        return NorpixSequence(path)
    if start.startswith(FLIR_SIGNATURE):
        return FlirSequence(path)
    if start.startswith(TIFF_SIGNATURES):
        return TiffStack(path)
    if path.suffix.lower() in (".jpg", ".jpeg", ".png"):  # as it would be read in a folder
        return ImageFiles(path, [path])

    from wingtrace.video.ffmpeg.movie import Movie

    return Movie(path, threaded)
