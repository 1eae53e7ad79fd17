"""Opening a video, whatever its format, and the one interface to its frames."""

import os
import struct
from collections.abc import Iterator
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError, blaming, refusing, require_positive
from wingtrace.core.files import require_file
from wingtrace.core.limits import require_size
from wingtrace.video.backend import COPY_AGAIN, Backend, DamagedFrameError, SeparateFrames
from wingtrace.video.flir import FLIR_SIGNATURE, FlirSequence
from wingtrace.video.images import ImageFiles, list_images
from wingtrace.video.mended import MendedFrames, Slips
from wingtrace.video.norpix import NORPIX_SIGNATURE, NorpixSequence
from wingtrace.video.phantom import CINE_SIGNATURE, PhantomCine
from wingtrace.video.photron import PHOTRON_SUFFIXES, PhotronRaw
from wingtrace.video.pixels import orient
from wingtrace.video.tiff import TIFF_SIGNATURES, TiffStack
from wingtrace.video.timing import steady_clock

IN_MEMORY = Path("<array>")  # the path of a video that has no file


class _ArrayFrames(SeparateFrames):
    def __init__(self, frames: Image) -> None:
        super().__init__(IN_MEMORY)
        is_color = frames.ndim == 4 and frames.shape[3] in (1, 3, 4)
        if not (frames.ndim == 3 or is_color) or min(frames.shape[1:3]) <= 4 or not len(frames):
            cause = f"an array of the shape {frames.shape} is no video."
            raise InputError(cause, "Give (frames, height, width), or (frames, height, width, 3).")
        if frames.dtype.kind not in "buif":
            raise InputError(f"an array of {frames.dtype} is no video.", "Give numbers.")
        self._frames, self.count, self.clock = frames, len(frames), steady_clock(len(frames))
        self.inspect()

    def read(self, index: int) -> Image:
        image = self._frames[index]
        if image.ndim == 3:
            image = image[..., :3] if image.shape[2] > 1 else image[..., 0]
        image = np.uint8(255) * image if image.dtype == bool else image
        return np.array(image, image.dtype.newbyteorder("="), order="C")  # a copy of the caller's


def _as_integer(value: Any, name: str) -> int:
    if not isinstance(value, Integral):
        raise InputError(f"`{name}` is {value!r}.", "Give a whole number.")
    return int(value)


class Video:
    """The exact frames of a video, upright and counted from 0. Made by `open_video`.

    Frames are (height, width), or (height, width, 3) BGR when `color` is asked of an 8-bit colour
    video. They are C-contiguous, stay valid, and may be read-only.

    Attributes:
        path: The file or folder.
        size: Width and height in pixels, as delivered.
        dtype: uint8 or uint16.
        fps: Frames per second; None if neither the file nor the caller says.
        rotation: Clockwise degrees applied to the stored pixels.
        timestamps: (frames,) seconds from the first frame, or None. Rescaled if `fps` was given.
        ticks: (frames,) numbers on the camera's clock, which skip where frames were dropped.
        cheap_frames: How many frames can be read without decoding others.
        levels: The stored values that became 0 and 65535, if they were floats or signed.
        warnings: Sentences for the user. More may be added while frames are read.
    """

    def __init__(self, backend: Backend, fps: float | None = None, rotate: int = 0) -> None:
        if not isinstance(backend, Backend):
            raise InputError("a Video is not made directly.", "Call wingtrace.open_video.")
        self._backend, self._rotate = backend, rotate
        self._slips = backend.slips if isinstance(backend, MendedFrames) else Slips()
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

    def __repr__(self) -> str:
        rate = f" at {self.fps:g} fps" if self.fps else ""
        return f"<Video {self.path}: {len(self)} frames of {self.size[0]}x{self.size[1]}{rate}>"

    def __iter__(self) -> Iterator[Image]:
        return self.frames()

    def __getitem__(self, index: int | slice) -> Image:
        """Read one grey frame, or (frames, height, width) for a slice."""
        with refusing((TypeError,), "a video has no such index.", "Give a frame, or a slice."):
            wanted = range(len(self))[index]
        if isinstance(wanted, int):
            return self.frame(wanted)
        frames = (
            self.frames(wanted.start, wanted.stop) if wanted.step == 1 else map(self.frame, wanted)
        )
        return np.array(list(frames), self.dtype).reshape(-1, *self.size[::-1])

    def frame(self, index: int, color: bool = False) -> Image:
        """Read one frame, as (height, width) grey values.

        Args:
            index: Its number, from 0.
            color: Give (height, width, 3) BGR, if the video has colour.
        """
        if not 0 <= (index := _as_integer(index, "index")) < len(self):
            raise IndexError(f"{self.path} has frames 0 to {len(self) - 1}, not {index}")
        return self._upright(self._backend.frame(index, color))

    def frames(
        self, start: int = 0, stop: int | None = None, color: bool = False
    ) -> Iterator[Image]:
        """Read frames in turn, which is faster than one by one. It may run in another thread.

        Args:
            start: The first frame, from 0.
            stop: The first frame to leave out. Default: the end.
            color: Give (height, width, 3) BGR, if the video has colour.
        """
        if (start := _as_integer(start, "start")) < 0:
            raise IndexError(f"frames count from 0, not {start}")
        stop = len(self) if stop is None else min(_as_integer(stop, "stop"), len(self))
        if start >= stop:
            return iter(())
        return (self._upright(image) for image in self._backend.frames(start, stop, color))

    def key_frame_for(self, index: int) -> int:
        """Tell where decoding starts in order to reach a frame.

        Args:
            index: That frame's number, from 0.
        """
        return self._backend.key_frame_for(_as_integer(index, "index"))

    def spread(self, count: int) -> list[Image]:
        """Read grey frames from all over the video, in order, chosen to be cheap to decode.

        Args:
            count: How many, at most.
        """
        count = _as_integer(count, "count")
        return list(map(self._upright, self._backend.spread(count))) if count > 0 else []

    def close(self) -> None:
        """Release the file."""
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find_stored(self, index: int) -> int:
        """Which frame shows the file's frame `index`; they differ if repeats are left out."""
        backend = self._backend
        return backend.find_stored(index) if isinstance(backend, MendedFrames) else index

    def _upright(self, image: Image) -> Image:
        return orient(image, self._backend.mirrored, self._turn)


def open_video(
    path: str | Path | Video | Image,
    *,
    fps: float | None = None,
    rotate: int = 0,
    threaded: bool = True,
) -> Video:
    """Open a video, whose frames are then exact: frame n is the same however it is reached.

        with wingtrace.open_video("cam1.mp4") as video:
            first, stretch = video[0], video[100:200]

    Args:
        path: A video file, a folder of images, or an array (frames, height, width) of grey values
            or (frames, height, width, 3) of BGR. A `Video` is opened again with these settings.
        fps: Frames per second, in place of the file's.
        rotate: Clockwise degrees on top of the file's own tag: 0, 90, 180 or 270.
        threaded: False decodes on one core, which costs less when the others are busy.
    """
    if fps is not None and not isinstance(fps, Real):
        raise InputError(f"`fps` is {fps!r}.", "Give a number.")
    require_positive(fps, "`fps`")
    if not isinstance(rotate, Real) or rotate % 90:
        raise InputError(f"`rotate` is {rotate} degrees.", "Give 0, 90, 180 or 270.")
    if isinstance(path, Video):
        fps, rotate = fps or path.fps, (rotate + path._rotate) % 360
        if path.path == IN_MEMORY:
            return Video(path._backend, fps, rotate)
        return mend_video(
            open_video(path.path, fps=fps, rotate=rotate, threaded=threaded), path._slips, fps
        )
    if not isinstance(path, str | os.PathLike):
        with refusing((ValueError,), "these frames differ in shape.", "Give one array."):
            frames = np.asarray(path)
        return Video(_ArrayFrames(frames), fps, rotate)
    path = Path(path)
    try:
        with blaming(path):
            video = Video(_open_backend(path, threaded), fps, rotate)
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


def mend_video(video: Video, slips: Slips, fps: float | None) -> Video:
    """The same open file as its camera filmed it, at `fps`. Earlier slips are replaced."""
    backend = MendedFrames(video._backend, slips) if slips else video._backend
    return Video(backend, fps, video._rotate)


def _open_backend(path: Path, threaded: bool) -> Backend:
    if path.is_dir():
        return ImageFiles(path, list_images(path))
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

    from wingtrace.video.movie import Movie

    return Movie(path, threaded)
