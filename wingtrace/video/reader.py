"""Opening a video, whatever its format."""

import struct
from pathlib import Path

from wingtrace.core.errors import InputError, blaming, require_positive
from wingtrace.core.files import require_file
from wingtrace.core.limits import require_size
from wingtrace.video.backend import COPY_AGAIN, Backend, DamagedFrameError
from wingtrace.video.cameras.flir import FLIR_SIGNATURE, FlirSequence
from wingtrace.video.cameras.norpix import NORPIX_SIGNATURE, NorpixSequence
from wingtrace.video.cameras.phantom import CINE_SIGNATURE, PhantomCine
from wingtrace.video.cameras.photron import PHOTRON_SUFFIXES, PhotronRaw
from wingtrace.video.images import ImageFiles, images_in
from wingtrace.video.source import Video
from wingtrace.video.tiff import TIFF_SIGNATURES, TiffStack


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
