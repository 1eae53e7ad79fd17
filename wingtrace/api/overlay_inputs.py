"""Reading the videos, tracks and bouts that `draw_overlay` and `view` show."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.cameras import match_files_to_cameras
from wingtrace.api.footage import OpenCameras, open_cameras, path_of
from wingtrace.api.options.viewing import FootageOptions
from wingtrace.api.result import Result
from wingtrace.api.tracking import Pose, Tracking, resolve_tracking
from wingtrace.calib.rig import Rig, Size, default_names, per_camera
from wingtrace.calib.shifts import Shifts
from wingtrace.calib.timing.clock import override_timings
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.formats import results
from wingtrace.formats.bouts.reading import bouts_from_dataframe, read_bouts
from wingtrace.formats.containers import Container, detect_container
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import as_tracks, read_stored_points, to_opencv_pixels
from wingtrace.formats.text.table import read_table
from wingtrace.video.reader import IN_MEMORY, open_video


def find_tracking(options: FootageOptions) -> Tracking | None:
    """The tracking that is to be shown; None if the source is videos, or folders of images."""
    sources = options.source
    if not sources or (len(sources) > 1 and any(isinstance(each, Result) for each in sources)):
        raise InputError("`source` is no one recording.", "Give one result, or videos.")
    is_video = isinstance(sources[0], Path) and not (sources[0] / results.RECORDING).exists()
    if len(sources) > 1 or is_video or not (tracking := resolve_tracking(sources[0])):
        return None
    changes = options.rig, options.offsets, options.rates, options.cameras, any(options.rotate)
    if any(changes) or len(options.tracks) > 1:
        remedy = "Name the videos instead, or give no more than one `tracks`."
        raise InputError(
            "this tracking has its own cameras and rig.", remedy, tracking._folder_as_given
        )
    return tracking


def find_pose(options: FootageOptions, tracking: Tracking) -> Pose | None:
    return options.source[0] if isinstance(options.source[0], Pose) else tracking.pose


def open_videos(
    stack: ExitStack, options: FootageOptions, names: Sequence[str] = (), threaded: bool = True
) -> OpenCameras:
    """Without a rig or `cameras`, the cameras are called `names`, or else after their files."""
    count, paths = len(options.source), list(map(path_of, options.source))
    offsets = per_camera(options.offsets, count, "offsets") if options.offsets else []
    if options.rig:
        return open_cameras(stack, options.source, options.replace(offsets=offsets), threaded)
    # Without a rig the views need not be distinct: one video may be shown with several tracks.
    names = default_names(count) if IN_MEMORY in paths else names or [path.name for path in paths]
    names = per_camera(options.cameras or names, count, "names")
    turns = per_camera(options.rotate or [0], count, "rotations")
    videos = [
        stack.enter_context(open_video(source, fps=options.fps, rotate=turn, threaded=threaded))
        for source, turn in zip(options.source, turns, strict=True)
    ]
    return OpenCameras(names, videos, override_timings(count, offsets, options.rates), turns, None)


def read_tracked_views(options: FootageOptions, tracking: Tracking) -> list[Tracks]:
    """A tracking's tracks, or those given in their place: one in space, or one for each camera."""
    tracks = as_tracks(options.tracks[0]) if options.tracks else tracking.tracks
    if not tracks.cameras:
        return [tracks]
    table = tracks.table
    return [wrap_table(table[table["camera"] == s.name]) for s in tracking._recording.sources]


def _read_points(source: object, sizes: Sequence[Size], origin: Origin | None) -> Tracks:
    if not isinstance(source, Path):
        return as_tracks(source)
    if detect_container(source) is Container.TABLE and is_detections(table := read_table(source)):
        return read_detections(table)[0]
    stored = read_stored_points(source, Layout(len(sizes)))
    sizes = sizes if len(stored.tracks.cameras) == len(sizes) else sizes[:1]
    return to_opencv_pixels(stored, origin if stored.origin else None, sizes)


def _split_by_video(tracks: Tracks, paths: Sequence[Path]) -> list[Tracks]:
    if "z" in tracks.axes or not len(tracks):
        return [tracks]
    if len(views := tracks.per_camera()) > 1:
        return [views[camera] for camera in match_files_to_cameras(paths, tracks.cameras)]
    if len(paths) > 1:
        raise InputError("these are one camera's pixels.", "Give `tracks` once for each video.")
    return views


def read_given_views(options: FootageOptions, opened: OpenCameras) -> list[Tracks]:
    """The tracks that were given with videos: one in space, one for each camera, or none."""
    sizes, paths = [v.size for v in opened.videos], [v.path for v in opened.videos]
    if options.tracks:
        per_camera(options.tracks, len(sizes), "sets of tracks")
    views, is_shared = [], len(options.tracks) == 1
    for index, source in enumerate(options.tracks):
        tracks = _read_points(source, sizes if is_shared else [sizes[index]], options.origin)
        with blaming(source if isinstance(source, Path) else None):
            views += _split_by_video(tracks, paths if is_shared else [path_of(source)])
    return views


def check_in_space(views: Sequence[Tracks], rig: Rig | None) -> bool:
    """Tell whether the tracks are 3D, in which case there must be a rig."""
    in_space = bool(views) and "z" in views[0].axes
    if in_space and not rig:
        raise InputError("these tracks are 3D.", "Give the `rig` that they were made with.")
    return in_space


def read_camera_shifts(tracking: Tracking | None, cameras: int) -> list[Shifts]:
    """How far each camera had shaken or drifted in each frame, for drawing 3D tracks."""
    if not tracking or tracking.folder or not tracking.rig:
        return results.read_shifts(tracking.folder if tracking else None, cameras)
    shifts = []
    for source in tracking._recording.sources:
        view = results.split_view(tracking._view(source.name))[0]
        frames = source.timing.nearest_common(view["frame"].to_numpy())
        shifts.append(Shifts.fit(frames, results.calibrated_pixels(view), results.get_shifts(view)))
    return shifts


def load_bouts(source: Any, fps: float | None, instants: bool = False) -> Bouts:
    """Read the bouts of a file, a DataFrame or a `Prediction`; with `instants`, onsets too."""
    if isinstance(source, Path):
        with blaming(source):
            return read_bouts(source, fps=fps, instants=instants)
    table = source if isinstance(source, pd.DataFrame) else source.table
    return bouts_from_dataframe(table, fps, None, instants)


def assign_subjects(bouts: Bouts, views: Sequence[Tracks]) -> Bouts:
    """Give a subject's bouts to the track of that name; if there is none, they keep its name."""
    table = bouts.table
    if "individual" not in table:
        return bouts
    numbers = {name: track for view in views for track, name in view.individuals.items()}
    subjects = table["individual"].astype("str").where(table["track"] == EVERY_TRACK)
    tracks = subjects.map(numbers).fillna(table["track"]).astype(np.int64)
    names = (subjects.where(tracks == EVERY_TRACK) + ": ").fillna("") + table["behavior"]
    table = table.assign(track=tracks, behavior=names)
    return replace(bouts, table=table, behaviors=tuple(names.unique()))
