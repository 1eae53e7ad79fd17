"""Reading the clicks, videos and lenses that a calibration starts from, into our own pixels."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from wingtrace.api.footage import OpenCameras, open_cameras, path_of
from wingtrace.api.options.base import Filming
from wingtrace.api.options.calibration import BoardOptions, DltOptions, WandOptions
from wingtrace.api.triangulate import refuse_origin_of_array
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Size, default_names, per_camera
from wingtrace.core.arrays import Floats, Item, is_seen
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.threads import thread_pool
from wingtrace.core.views import Views, join_views
from wingtrace.formats import origins
from wingtrace.formats.dltdv.tables import apply_frame_offsets
from wingtrace.formats.origins import StoredPoints
from wingtrace.formats.points import choose_origin, to_opencv_pixels
from wingtrace.formats.rigs import read_stored_lenses
from wingtrace.video.reader import IN_MEMORY, Video


class _StoredLens(NamedTuple):
    lens: Lens
    is_dltdv: bool  # then it counts pixels as DLTdv's clicks do, and its size may be wrong

    def in_our_pixels(self, size: Size, origin: Origin | None) -> Lens:
        origin = (origin or Origin.TOP_LEFT) if self.is_dltdv else Origin.OPENCV
        return origins.transform_lens(
            replace(self.lens, size=size), origins.opencv_from(origin, size)
        )


def file_of(source: object) -> Path | None:
    """The file to name in an error, if the source has one."""
    return None if (path := path_of(source)) == IN_MEMORY else path


def _read_lenses(sources: Sequence[Any], count: int) -> list[_StoredLens]:
    """One for each camera, or none if there is no source."""
    stored = []
    for source in sources:
        if isinstance(source, Path):
            lenses, is_dltdv = read_stored_lenses(source)
            stored += [_StoredLens(lens, is_dltdv) for lens in lenses]
        elif isinstance(source, Lens):
            stored.append(_StoredLens(source, False))
        else:
            stored += [_StoredLens(c.lens, False) for c in getattr(source, "rig", source).cameras]
    with blaming(file_of(sources[0]) if sources else None):
        return per_camera(stored, count, "lenses") if stored else []


@dataclass(frozen=True)
class UnplacedCameras:
    """What is known of the cameras before they are calibrated."""

    names: Sequence[str]
    names_in_file: Sequence[str]  # what the main table of clicks calls them
    lenses: Sequence[Lens] | None
    sizes: Sequence[Size] | None
    origin: Origin | None

    @classmethod
    def for_array(cls, count: int, options: WandOptions | DltOptions) -> "UnplacedCameras":
        refuse_origin_of_array(options, options.origin)
        names = per_camera(options.names or default_names(count), count, "names")
        sizes = per_camera(options.size, count, "image sizes") if options.size else None
        lenses = [
            stored.in_our_pixels(sizes[index] if sizes else stored.lens.size, options.origin)
            if stored.is_dltdv
            else stored.lens
            for index, stored in enumerate(_read_lenses(options.lenses, count))
        ]
        sizes = sizes or [lens.size for lens in lenses]
        return cls(names, names, lenses or None, sizes or None, options.origin)

    @classmethod
    def for_table(
        cls, clicks: StoredPoints, options: WandOptions | DltOptions
    ) -> "UnplacedCameras":
        if "z" in clicks.tracks.axes:
            raise InputError("these points are 3D.", "Give the clicks, such as xypts.", clicks.path)
        names = clicks.tracks.cameras or default_names(1)
        sizes = (
            per_camera(options.size, len(names), "image sizes") if options.size else clicks.sizes
        )
        raw, lenses = join_views(clicks.tracks.per_camera()).pixels, None
        origin = choose_origin(clicks, options.origin)
        if stored := _read_lenses(options.lenses, len(names)):
            with blaming(file_of(options.lenses[0])):
                sizes = sizes or origins.correct_sizes([lens for lens, _ in stored], raw)
            # A profile counts pixels as the clicks do, unless those are not DLTdv's kind.
            counted = origin if clicks.origin or options.origin else None
            lenses = [s.in_our_pixels(size, counted) for s, size in zip(stored, sizes, strict=True)]
        for name, size, pixels in zip(names, sizes or [], raw, strict=False):
            if not origins.fits_in_image(size, pixels):
                x, y = np.nanmax(pixels, axis=0)
                raise InputError(
                    f"clicks of {name} reach x = {x:.0f} and y = {y:.0f}, outside an image of "
                    f"{size[0]}x{size[1]}.",
                    "Give `size` as width x height, and check the order of the columns.",
                    clicks.path,
                )
        if options.names and len(options.names) != len(names):
            cause = f"there are {len(names)} cameras, but {len(options.names)} names."
            raise InputError(cause, "Give one for each in `names`.", clicks.path)
        shared = origin if clicks.origin else options.origin
        return cls(options.names or names, names, lenses, sizes, shared)

    def views(self, clicks: StoredPoints) -> Views:
        """Any table of these cameras' clicks, in our pixels and in their order."""
        names = clicks.tracks.cameras or list(default_names(1))
        if len(names) != len(self.names) or "z" in clicks.tracks.axes:
            raise InputError(
                f"this file holds clicks of {len(clicks.tracks.cameras)} cameras, not of "
                f"{listing(self.names, 30)}.",
                "Give x and y in every camera, with NaN where one does not see the point.",
                clicks.path,
            )
        by_name = set(names) == set(self.names_in_file)
        places = list(map(self.names_in_file.index, names)) if by_name else range(len(names))
        sizes = [self.sizes[place] for place in places] if self.sizes else None
        tracks = to_opencv_pixels(clicks, self.origin, sizes)
        if clicks.offsets is not None:
            tracks = apply_frame_offsets(tracks, clicks.offsets)
        views = tracks.per_camera()
        return join_views([views[index] for index in np.argsort(places)])

    def points(self, clicks: StoredPoints) -> Floats:
        """(cameras, points, 2), whether the table has a row or a set of columns for each point."""
        views = self.views(clicks)
        if len(views.labels) == 1:
            return views.grid()[:, :, 0]
        if len(np.unique(views.frames)) == 1:
            return views.grid()[:, views.frames[0]]
        pixels: Floats = views.pixels[:, is_seen(views.pixels).any(axis=0)]
        return pixels

    def keypoints(self, clicks: StoredPoints, count: int, what: str) -> Floats:
        """(cameras, frames, count, 2), from a table that may have columns which were never used."""
        views = self.views(clicks)
        used = (
            np.unique(views.series) if len(views.labels) > count else np.arange(len(views.labels))
        )
        if len(used) != count:
            raise InputError(
                f"{what} is {count} point{'s' * (count > 1)}, but this file has {len(used)}.",
                "Its columns must be x and y of the first point in every camera"
                + ", then of the second." * (count > 1),
                clicks.path,
            )
        labels = [views.labels[index] for index in used]
        return replace(views, labels=labels, series=np.searchsorted(used, views.series)).grid()


def open_footage(
    stack: ExitStack, sources: Sequence[Any], options: WandOptions | BoardOptions
) -> tuple[OpenCameras, list[Lens] | None]:
    """The videos and their lenses. Cameras are called as their files are, if that is distinct."""
    stems = [path.stem for path in map(file_of, sources) if path]
    names = options.names or (stems if len(set(stems)) == len(sources) else None)
    filming = Filming(cameras=names, offsets=options.offsets)
    opened, lenses = open_cameras(stack, sources, filming, threaded=False), []
    origin = options.origin if isinstance(options, WandOptions) else None
    for stored, video in zip(
        _read_lenses(options.lenses, len(sources)), opened.videos, strict=False
    ):
        if not stored.is_dltdv and stored.lens.size != video.size:
            raise InputError(
                "a lens is for {}x{}, but {} is {}x{}.".format(
                    *stored.lens.size, video.path, *video.size
                ),
                "Give the lenses in the order of the videos.",
                file_of(options.lenses[0]),
            )
        lenses.append(stored.in_our_pixels(video.size, origin).unmirrored())
    return opened, lenses or None


def map_videos(videos: Sequence[Video], work: Callable[[int], Item]) -> list[Item]:
    """Call `work` with each video's number, in threads, and pass on the videos' warnings."""
    with thread_pool(numba.config.NUMBA_NUM_THREADS) as pool:
        results = list(pool.map(work, range(len(videos))))
    for video in videos:
        for warning in video.warnings:
            warn(warning)
    return results
