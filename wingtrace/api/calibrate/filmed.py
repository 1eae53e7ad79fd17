"""The videos that a calibration starts from."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numba

from wingtrace.api.calibrate.clicks import Optics
from wingtrace.api.footage import Cameras, OpenCameras
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import per_camera
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.threads import thread_pool
from wingtrace.formats import origins
from wingtrace.formats.rigs import read_stored_lenses
from wingtrace.video.reader import Video

Result = TypeVar("Result")


@dataclass(frozen=True)
class Filmed:
    paths: Sequence[Path]
    optics: Optics
    offsets: Sequence[float] = ()
    fps: float | None = None

    def open(self, stack: ExitStack) -> OpenCameras:
        """The cameras are called as their files are, if that tells them apart."""
        stems = [path.stem for path in self.paths]
        names = self.optics.names or (stems if len(set(stems)) == len(stems) else ())
        opened = Cameras(self.paths, None, self.fps, names, self.offsets).open(
            stack, threaded=False
        )
        sizes = [video.size for video in opened.videos]
        if self.optics.sizes and per_camera(self.optics.sizes, len(sizes), "image sizes") != sizes:
            raise InputError("the videos have another size than --size.", "Leave it out.")
        return opened

    def lenses(self, videos: Sequence[Video]) -> list[Lens] | None:
        if not self.optics.profiles:
            return None
        listed = [
            (lens, is_dltdv)
            for found, is_dltdv in map(read_stored_lenses, self.optics.profiles)
            for lens in found
        ]
        with blaming(self.optics.profiles[0]):
            listed, lenses = per_camera(listed, len(videos), "lenses"), []
            for (lens, is_dltdv), video in zip(listed, videos, strict=True):
                if not is_dltdv and lens.size != video.size:
                    cause = "a lens is for {}x{}, but {} is {}x{}.".format(
                        *lens.size, video.path, *video.size
                    )
                    raise InputError(cause, "Give the lenses in the order of the videos.")
                origin = (self.optics.origin or Origin.TOP_LEFT) if is_dltdv else Origin.OPENCV
                transform = origins.opencv_from(origin, video.size)
                lenses.append(
                    origins.mapped_lens(replace(lens, size=video.size), transform).unmirrored()
                )
        return lenses


def in_each(videos: Sequence[Video], work: Callable[[int], Result]) -> list[Result]:
    """Side by side; `work` is given each video's number."""
    with thread_pool(numba.config.NUMBA_NUM_THREADS) as pool:
        results = list(pool.map(work, range(len(videos))))
    for doubt in (doubt for video in videos for doubt in video.warnings):
        warn(doubt)
    return results
