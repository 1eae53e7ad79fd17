"""What `track` is given: videos or tables, and the rig's camera for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.api import cameras
from wingtrace.calib.rig import Rig, Size, default_names, per_camera
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.tracks import Tracks, categorical
from wingtrace.formats import origins, rigs
from wingtrace.formats.containers import Container, container_of
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import in_our_pixels, read_stored_points
from wingtrace.formats.results import SHIFT_COLUMNS, calibrated_pixels
from wingtrace.formats.text.table import read_table
from wingtrace.video.reader import Video


@dataclass(frozen=True)
class RigFile:
    """A rig, and what DLT coefficients do not say of themselves."""

    path: Path
    origin: Origin | None = None
    sizes: Sequence[Size] = ()
    profiles: Sequence[Path] = ()

    def read(self, sizes: Sequence[Size] = ()) -> Rig:
        stored = rigs.read_stored_rig(self.path, self.profiles, self.sizes)
        if isinstance(stored, Rig):
            return stored
        if not stored.sizes and (len(set(sizes)) == 1 or len(sizes) == len(stored.coefficients)):
            known = sizes[:1] if len(set(sizes)) == 1 else sizes
            stored = replace(stored, sizes=per_camera(known, len(stored.coefficients), "videos"))
        rig = rigs.rig_from_coefficients(stored, self.origin or Origin.TOP_LEFT)
        if self.origin and self.origin.counts_upward:
            rigs.warn_of_guessed_height(rig)
        return rig


def named_cameras(paths: Sequence[Path], names: Sequence[str], rig: Rig) -> Rig:
    if names and len(names) != len(paths):
        raise InputError(
            f"--cameras has {len(names)} names for {len(paths)} views.", "Give one for each."
        )
    if names:
        return rig.subset(cameras.cameras_called(names, rig.names))
    return rig.subset(cameras.cameras_of_files(paths, rig.names))


def rig_for_videos(
    file: RigFile, videos: Sequence[Video], names: Sequence[str], rotate: Sequence[int]
) -> Rig:
    """The videos' cameras in their order, turned as the videos were since the calibration."""
    sizes = zip((video.size for video in videos), rotate, strict=True)
    unturned = [(h, w) if turn % 180 else (w, h) for (w, h), turn in sizes]
    rig = named_cameras([video.path for video in videos], names, file.read(unturned))
    fitted = []
    for camera, video, turn in zip(rig.cameras, videos, rotate, strict=True):
        turned = camera.turned(turn // 90)
        if (
            turned.lens.size != video.size
            and camera.turned(video.rotation // 90).lens.size == video.size
        ):
            turned = camera.turned(video.rotation // 90)
            warn(
                f"{video.path} has a rotation tag that {camera.name} was calibrated without, so "
                "the camera has been turned with the picture."
            )
        if turned.lens.size != video.size:
            raise InputError(
                "its frames are {}x{}, but the rig's {} was calibrated for {}x{}.".format(
                    *video.size, camera.name, *turned.lens.size
                ),
                "Give the videos as they were filmed, uncropped and unscaled, or this recording's "
                "own rig. Without --rig each video is tracked in 2D.",
                video.path,
            )
        fitted.append(turned)
    return replace(rig, cameras=tuple(fitted))


def _read_table(path: Path, origin: Origin | None, sizes: Sequence[Size]) -> tuple[Tracks, bool]:
    if container_of(path) is Container.TABLE and is_detections(table := read_table(path)):
        return read_detections(table)
    stored = read_stored_points(path, Layout(len(sizes) or 1))
    if not stored.origin:
        return stored.tracks, True
    # DLTdv has no animals, only points, and those are what is left to match.
    tracks = in_our_pixels(stored, origin, sizes if len(stored.tracks.cameras) > 1 else sizes[:1])
    center = categorical(["center"], np.zeros(len(tracks), np.int64))
    table = tracks.table.assign(track=tracks.codes("keypoint"), keypoint=center)
    return replace(tracks, table=table), True


@dataclass(frozen=True)
class Tables:
    """One of each for every camera."""

    names: Sequence[str]
    paths: list[Path]
    views: list[Tracks]
    is_linked: list[bool]
    rig: Rig | None


def read_tables(paths: Sequence[Path], file: RigFile | None, names: Sequence[str]) -> Tables:
    rig = file.read() if file else None
    sizes = [camera.lens.size for camera in rig.cameras] if rig else []
    files, views, is_linked, own_names = list[Path](), list[Tracks](), list[bool](), list[str]()
    for path in paths:
        tracks, linked = _read_table(path, file.origin if file else None, sizes)
        if "z" in tracks.axes:
            raise InputError("these points are already 3D.", "Give each camera's pixels.", path)
        if rig and set(SHIFT_COLUMNS) <= set(tracks.table):  # a view that `track` wrote
            tracks = tracks.moved_to(calibrated_pixels(tracks.table))
        if len(paths) > 1 and len(tracks.cameras) > 1:
            remedy = "Give one file that holds all cameras, or one file for each."
            raise InputError("this file holds several cameras.", remedy, path)
        for view in tracks.per_camera():
            files, views, is_linked = [*files, path], [*views, view], [*is_linked, linked]
        own_names = tracks.cameras if len(tracks.cameras) > 1 else []
    if not rig:
        given = per_camera(names or own_names or default_names(len(views)), len(views), "names")
        return Tables(given, files, views, is_linked, None)
    if own_names and not names:
        with blaming(paths[0]):
            rig = rig.subset(cameras.cameras_of_columns(own_names, rig.names))
    else:
        rig = named_cameras(files, names, rig)
    if outside := [
        camera.name
        for camera, view in zip(rig.cameras, views, strict=True)
        if not origins.holds(camera.lens.size, view.positions)
    ]:
        warn(
            f"the points of {listing(outside)} lie outside the rig's image size. Check that the "
            "rig is this recording's; for DLT coefficients, give --size."
        )
    return Tables(rig.names, files, views, is_linked, rig)
