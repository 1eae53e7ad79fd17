"""The regions, masks and backgrounds that steer `track`, and the volumes that filter its points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.cameras import find_camera_in_path
from wingtrace.api.footage import OpenCameras, load_rig, path_of
from wingtrace.api.options.tracking import TrackOptions
from wingtrace.calib.rig import Size, default_names
from wingtrace.core.arrays import Floats, Image, Ints, Mask
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.tracks import wrap_table
from wingtrace.formats import origins
from wingtrace.formats.regions import Region, Use, is_mask, is_watched, read_mask, read_regions
from wingtrace.tracking.detection.scene import SearchSettings
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tracker import Window
from wingtrace.video.backend import spread_indices
from wingtrace.video.pixels import quantize
from wingtrace.video.reader import Video, open_video

_BACKGROUND_FRAMES = 25  # their median has a quarter of one frame's noise
_CORNER_PX = 20  # a polygon that stays this near to (0, 0) was probably meant in metres


@dataclass(eq=False)
class WatchedArea:
    """The pixels of one camera that are searched. A table without a rig has no `size`."""

    camera: str
    size: Size | None
    file: Path | None = None
    mask: Mask | None = None
    polygons: list[Region] = field(default_factory=list)

    def _grid(self) -> tuple[Floats, Floats]:
        assert self.size
        return np.arange(float(self.size[0])), np.arange(float(self.size[1]))[:, None]

    def set_mask(self, mask: Mask) -> None:
        if self.size and mask.shape[::-1] != self.size:
            sizes = *mask.shape[::-1], self.camera, *self.size
            cause = "the mask is {}x{}, but the frames of {} are {}x{}.".format(*sizes)
            remedy = "Paint it on a whole frame as it is shown, after any rotation."
            raise InputError(cause, remedy, self.file)
        self.mask = mask

    def add(self, region: Region, file: Path) -> None:
        place = f"region {region.name!r}"
        is_outside = (region.corners.max(axis=0) < 0).any()
        if is_outside or (self.size and not region.contains(*self._grid()).any()):
            size = " ({}x{})".format(*self.size) if self.size else ""
            remedy = "Give x and y in pixels from the top left of the frames, after any rotation."
            raise InputError(f"it covers no pixel of {self.camera}{size}.", remedy, file, place)
        if np.abs(region.corners).max() < _CORNER_PX:
            warn(f"{file}, {place} is a few pixels in a corner. If it is in metres, give its z.")
        self.polygons.append(region)

    def pixels(self) -> Mask | None:
        """(height, width), true where watched; None if there is nothing to go by."""
        watched = self.mask
        if self.polygons and self.size:
            drawn = is_watched(self.polygons, *self._grid())
            watched = drawn if watched is None else drawn & watched
        if watched is not None and not watched.any():
            remedy = "Ignore less, or leave this camera out. In a mask, white is watched."
            raise InputError(f"nothing of {self.camera} is left to watch.", remedy, self.file)
        return watched

    def contains(self, points: Floats) -> Mask:
        """Which of the (n, 2) pixels are watched."""
        watched, image = is_watched(self.polygons, *points.T), self.pixels()
        if self.mask is None or image is None:
            return watched
        height, width = image.shape
        if not origins.fits_in_image((width, height), points):
            cause = f"the mask is {width}x{height}, and points of {self.camera} lie beyond it."
            raise InputError(cause, "Give it the size of the frames.", self.file)
        x, y = np.rint(points).clip(0, (width - 1, height - 1)).astype(np.int64).T
        watched &= self.mask[y, x]
        return watched


def _find_misnamed(job: TrackOptions) -> Path | None:
    """An input such as cam2.mp4 that is called cam1, as it is the first and nothing names it."""
    if job.rig or job.cameras:
        return None
    paths = list(map(path_of, job.videos))
    names = default_names(len(paths) + 16)  # the inputs may be a few of a larger rig's
    numbers = (find_camera_in_path(path, names) for path in paths)
    return next((paths[i] for i, n in enumerate(numbers) if n not in (None, i)), None)


def _for_each_camera(
    job: TrackOptions, files: Sequence[Path], names: Sequence[str], argument: str
) -> list[Path]:
    """Put files in the cameras' order: by name if every file has one, else as given."""
    if len(files) != len(names):
        raise InputError(
            f"{argument} has {len(files)} file{'s' * (len(files) != 1)} for {listing(names, 30)}.",
            "Give one for each camera.",
        )
    found = [None if _find_misnamed(job) else find_camera_in_path(file, names) for file in files]
    if set(found) == set(range(len(names))):
        return [files[found.index(camera)] for camera in range(len(names))]
    for file, camera, name in zip(files, found, names, strict=True):
        if camera is not None and names[camera] != name:
            warn(f"{file} is used for {name}, though its name suggests {names[camera]}.")
    return list(files)


def _areas_named(
    job: TrackOptions, region: Region, file: Path, areas: Sequence[WatchedArea]
) -> list[WatchedArea]:
    """The area of the region's camera; none if that is a camera of the rig that is left out."""
    place, wanted = f"region {region.name!r}", str(region.camera).casefold()
    if path := _find_misnamed(job):
        cause = f"it is for {region.camera}, but {path.name} is numbered by its place, not name."
        raise InputError(cause, "Name each input's camera with `cameras`.", file, place)
    if named := [area for area in areas if area.camera.casefold() == wanted]:
        return named
    names: Sequence[str] = [area.camera for area in areas]
    if job.rig:
        names = load_rig(job, [area.size for area in areas[:1] if area.size]).names
    if wanted not in map(str.casefold, names):
        remedy = f"There are {listing(names, 30)}." + " `cameras` names them." * (not job.rig)
        raise InputError(f"there is no camera '{region.camera}'.", remedy, file, place)
    return []


def read_areas(
    job: TrackOptions, names: Sequence[str], sizes: Sequence[Size | None]
) -> tuple[list[WatchedArea], list[Region]]:
    """What to watch in each camera, and the volumes in the world to ignore or keep."""
    areas = [WatchedArea(name, size) for name, size in zip(names, sizes, strict=True)]
    volumes: list[Region] = []
    files = list(job.regions) * (len(names) if len(job.regions) == 1 else 1)
    files = files and _for_each_camera(job, files, names, "`regions`")
    for area, file in zip(areas, files, strict=False):
        area.file = file
    for file in dict.fromkeys(files):
        served = [area for area in areas if area.file == file]
        if is_mask(file):
            mask = read_mask(file)
            for area in served:
                area.set_mask(mask)
            continue
        for region in read_regions(file):
            if region.use is Use.COUNT:
                continue
            if not region.z_range:
                for area in _areas_named(job, region, file, areas) if region.camera else served:
                    area.add(region, file)
            elif job.rig:
                volumes.append(region)
            else:
                cause = "it is a volume, and without a rig the tracks are in pixels."
                remedy = "Give `rig`, or a polygon in pixels."
                raise InputError(cause, remedy, file, f"region {region.name!r}")
    return areas, volumes


def _describe_pixels(video: Video) -> str:
    depth = "signed or floating-point" if video.levels else f"{8 * video.dtype.itemsize}-bit"
    return "{}x{} with {} pixels".format(*video.size, depth)


def read_background(path: Path, video: Video, rotate: int) -> Image:
    """An image, or the median of a short video, as it would be among the frames of `video`."""
    with open_video(path, rotate=rotate) as empty:
        if (kind := _describe_pixels(empty)) != _describe_pixels(video):
            raise InputError(
                f"the background is {kind}, but {video.path} is {_describe_pixels(video)}"
                f"{', both after `rotate`' * bool(rotate)}.",
                "Give an empty view as that camera saved it, not scaled, converted or turned.",
                path,
            )
        frames = [empty.frame(index) for index in spread_indices(len(empty), _BACKGROUND_FRAMES)]
        for message in empty.warnings:
            warn(message)
    median = np.median(frames, axis=0)
    if empty.levels and video.levels:  # each file has its own scale
        return quantize(np.interp(median, (0, 65535), empty.levels), video.levels)[0]
    if video.dtype == np.uint8:
        # Most movies run from 16 to 235, which a player stretches when it saves a frame.
        frame, unstretched = video.frame(0), 16 + median * (235 - 16) / 255
        if np.median(abs(unstretched - frame)) < 0.5 * np.median(abs(median - frame)):
            median = unstretched
    background: Image = np.rint(median).astype(video.dtype)
    return background


def make_search_settings(
    job: TrackOptions, opened: OpenCameras, areas: Sequence[WatchedArea]
) -> list[SearchSettings]:
    """The settings of each video's detector."""
    backgrounds: list[Image | None] = [None] * len(areas)
    if job.background:
        files = _for_each_camera(job, job.background, opened.names, "`background`")
        backgrounds = list(map(read_background, files, opened.videos, opened.turns))

    return [
        SearchSettings(job.animals, job.sensitivity, area.pixels(), background, job.top_view)
        for area, background in zip(areas, backgrounds, strict=True)
    ]


def _is_inside(places: pd.DataFrame, animals: Ints, frames: Ints) -> Mask:
    """Whether rows are in the volumes, by each animal's nearest frame that has a point."""
    rows = pd.DataFrame({"frame": frames, "track": animals}).astype(np.int64)
    nearest = pd.merge_asof(rows, places, on="frame", by="track", direction="nearest")
    inside: Mask = nearest["inside"].eq(True).to_numpy()
    return inside


class VolumeFilter:
    """Leaves out what the volumes exclude, and counts the `points` and each camera's `rows`."""

    def __init__(self, volumes: Sequence[Region], cameras: int, first_counted: int) -> None:
        self._volumes, self._first_counted = volumes, first_counted
        self.points, self.rows = 0, [0] * cameras

    def filter(self, windows: Iterable[Window], matcher: Matcher | None) -> Iterator[Window]:
        for window in windows:
            yield self._filter_window(window, matcher) if self._volumes and matcher else window

    def _filter_window(self, window: Window, matcher: Matcher) -> Window:
        tracks = window.tracks
        inside = is_watched(self._volumes, *tracks.positions.T)
        self.points += int(np.count_nonzero(~inside & (tracks.frames >= self._first_counted)))
        points = tracks.table[["frame", "track"]].astype(np.int64).assign(inside=inside)
        places = points.groupby(["frame", "track"], as_index=False).any()
        cameras = []
        for index, seen in enumerate(window.cameras):
            timing = matcher.rig.cameras[index].timing
            frames = timing.nearest_common(seen.found.frames)
            animals = np.where(_is_inside(places, seen.animals, frames), seen.animals, -1)
            self.rows[index] += int(np.count_nonzero(animals != seen.animals))
            cameras.append(replace(seen, animals=animals))
        return replace(window, tracks=wrap_table(tracks.table[inside]), cameras=cameras)
