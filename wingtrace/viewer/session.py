"""What the viewer was opened on: cameras, tracks, and whatever else was measured."""

import os
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api import overlay_inputs as inputs
from wingtrace.api.footage import open_tracked, path_of
from wingtrace.api.known import share_unit
from wingtrace.api.options.viewing import ViewOptions
from wingtrace.api.tracking import Pose, Tracking
from wingtrace.calib.rig import Rig, Size, default_names
from wingtrace.core.arrays import Floats, Ints, is_seen, norm, sample_stratified
from wingtrace.core.bouts import Bouts
from wingtrace.core.choices import LONE_VIEW_DEG
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.threads import thread_pool
from wingtrace.core.track_table import get_unit
from wingtrace.core.tracks import Tracks
from wingtrace.formats import labels, results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.frame_features import read_frame_features
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.formats.landmarks.deeplabcut import parse_sheet, read_sheet
from wingtrace.formats.landmarks.suggestions import GUESSES, LIST, read_suggestions
from wingtrace.formats.pose import read_pose_unit
from wingtrace.pose3d.templates.flight import make_lone_rig
from wingtrace.render.skeletons import Skeletons
from wingtrace.video.reader import IN_MEMORY
from wingtrace.viewer.frames import CameraFrames
from wingtrace.viewer.geometry import PoseEditor

_CACHE_BYTES = 600_000_000  # of decoded frames for all cameras: memory against stepping back
_TRAIL_POINTS = 12  # whatever the trail's length, so that each frame's reply stays small
_RANDOM_FRAMES = 100  # to suggest for labelling, if no model has chosen any
Guesses = dict[str, list[float]]  # a model's pixel for each landmark


class MendedTracks(Skeletons):
    """Tracks in space or in one image. `numbers` has each row's track after the user's mends."""

    def __init__(self, tracks: Tracks) -> None:
        super().__init__(tracks)
        self.keypoint_names, self.numbers = tracks.keypoints, self.tracks
        self.measures = {
            name: self.average(tracks.table[name].to_numpy(np.float64))
            for name in ("error_px", "confidence")
            if name in tracks.table
        }

    def mend(self, mends: Mends) -> None:
        self.numbers = mends.numbers(self.tracks, self.frames)

    def rows_at(self, frame: int) -> Ints:
        rows = np.arange(*np.searchsorted(self.frames, [frame, frame + 1]))
        kept: Ints = rows[self.numbers[rows] != DELETED]
        return kept

    def rows_of(self, number: int) -> Ints:
        return np.flatnonzero(self.numbers == number)

    def trails(self, frame: int, length: int) -> Floats:
        """The (animals, points, axes) trails of those in `rows_at`, back in time."""
        numbers, centers = pd.Index(self.numbers[self.rows_at(frame)]), self.centers
        ages = np.unique(np.linspace(0, length, _TRAIL_POINTS).round().astype(np.int64))
        trails = np.full((len(numbers) + 1, len(ages), centers.shape[1]), np.nan)
        for step, rows in enumerate(map(self.rows_at, frame - ages)):
            trails[numbers.get_indexer(self.numbers[rows]), step] = centers[rows]
        return trails[:-1]

    @cached_property
    def speeds(self) -> Floats:
        """Each row's distance per frame, between its neighbours in the unmended track."""
        order = np.argsort(self.tracks, kind="stable")
        goes_on = np.diff(self.tracks[order]) == 0
        places = np.arange(len(order))
        before = order[places - np.append(False, goes_on)[: len(order)]]
        after = order[places + np.append(goes_on, False)[: len(order)]]
        apart = np.where(after == before, np.nan, self.frames[after] - self.frames[before])
        speeds = np.empty(len(order))
        speeds[order] = norm(self.centers[after] - self.centers[before]) / apart
        return speeds


def _find_suggested_videos(folder: Path) -> list[Path]:
    """The list names them as they were given, which may have been from another folder."""
    videos = list(dict.fromkeys(video for video, _, _ in read_suggestions(folder)))
    for start in (Path(), *folder.absolute().parents):
        if all((start / video).exists() for video in videos):
            return [start / video for video in videos]
    remedy = "Name the videos, and give this folder as `suggested`."
    raise InputError("the videos are no longer where this says.", remedy, folder / LIST)


def _read_guesses(path: Path) -> dict[str, Guesses]:
    with blaming(path):
        sheet = read_sheet(path) if path.exists() else None
        return {
            row.picture.path.name: {
                name: point.tolist()
                for name, point in zip(row.landmarks, row.points, strict=True)
                if is_seen(point)
            }
            for row in (parse_sheet(sheet) if sheet else [])
        }


def _find_camera(video: Path, cameras: Sequence[CameraFrames]) -> int | None:
    """Find the camera whose video's path ends as this one does."""
    parts = tuple(part for part in video.parts if part != "..")
    for depth in (len(parts), 1):
        found = [
            index
            for index, camera in enumerate(cameras)
            if camera.video and camera.video.path.absolute().parts[-depth:] == parts[-depth:]
        ]
        if len(found) == 1:
            return found[0]
    return None


def _read_suggested(
    folder: Path, cameras: Sequence[CameraFrames]
) -> tuple[list[int], dict[tuple[int, int], Guesses]]:
    """Give the common frames to label, and the guesses by camera and that camera's frame."""
    frames, guesses, sheets = set(), {}, dict[Path, dict[str, Guesses]]()
    for path, stored, image in read_suggestions(folder):
        if (camera := _find_camera(path, cameras)) is None:
            continue
        view = cameras[camera]
        if view.video and (index := view.video._find_stored(stored)) < len(view.video):
            tick = view.video.ticks[index : index + 1]
            frames.add(int(view.timing.nearest_common(tick)[0]))
            if image.parent not in sheets:
                sheets[image.parent] = _read_guesses(folder / image.with_name(GUESSES))
            guesses[camera, int(tick[0])] = sheets[image.parent].get(image.name, {})
    if not frames:
        raise InputError("none of these frames is of these videos.", "Check `suggested`.", folder)
    return sorted(frame for frame in frames if frame >= 0), guesses


def _size_holding(views: Sequence[Tracks]) -> Size:
    reach = np.max([view.positions[:, :2].max(axis=0, initial=99) for view in views], axis=0)
    return int(reach[0]) + 20, int(reach[1]) + 20


def _read_scores(path: Path) -> pd.DataFrame:
    names, tracks, frames, values = read_frame_features(path)
    index = pd.MultiIndex.from_arrays([tracks, frames], names=["track", "frame"])
    return pd.DataFrame(values, index, names)


def _read_bouts(source: Any, views: Sequence[Tracks], fps: float | None) -> Bouts:
    with blaming(path_of(source)):
        return inputs.assign_subjects(inputs.load_bouts(source, fps, instants=True), views)


def _sort_pose(pose: Pose) -> pd.DataFrame:
    return pose.table.sort_values("frame", kind="stable", ignore_index=True)


class Session:
    """All that the page shows. Its files stay open until `stack` closes.

    Attributes:
        tracks: One in space, or one for each camera, or none.
        pose: Its table, sorted by frame, which is read while the page opens; or None.
        scores: A table that is indexed by track and frame, or None.
        suggested: The common frames to label next. `guesses` go by camera and its frame.
        shifts: From each camera's pixels in the rig to those in its frames.
    """

    cameras: list[CameraFrames]
    fps: float | None
    length: int

    def __init__(self, stack: ExitStack, options: ViewOptions) -> None:
        self.tracking = tracking = inputs.find_tracking(options)
        self.folder = folder = tracking._folder_as_given if tracking else None
        # The folder or first video as the user named it; IN_MEMORY if there is none.
        self.path = path = folder or path_of(options.source[0])
        self.labels = options.labels or Path(labels.FOLDER)
        if len(options.source) == 1 and (path / LIST).is_file():
            options = options.replace(source=_find_suggested_videos(path), suggested=path)
        if path != IN_MEMORY and not options.labels:
            beside = path.absolute().with_name(f"{path.absolute().stem}_{labels.FOLDER}")
            self.labels = path / labels.FOLDER if path in (folder, options.suggested) else beside
        self.options, threaded = options, (os.cpu_count() or 1) > 3
        reader, pose = stack.enter_context(thread_pool(1)), None
        if tracking:
            # Comparing the tracks with those that were posed takes a while, as does reading them.
            posed = None if options.tracks else reader.submit(inputs.find_pose, options, tracking)
            views, rig = self._open_tracking(stack, tracking, threaded), tracking.rig
            pose = posed.result() if posed else None
        else:
            views, rig = self._open_videos(stack, threaded)
        rig, views = share_unit(options.unit, rig, views)
        self.in_space = inputs.check_in_space(views, rig)
        if not self.in_space and len(views) == 1:
            views *= len(self.cameras)
        for message in (text for c in self.cameras if c.video for text in c.video.warnings):
            warn(message)
        self.rig = rig if rig and len(rig) > 1 else None
        self.tracks = [MendedTracks(view) for view in views]
        self.length = max(self.length, 1, *(int(t.frames.max(initial=0)) + 1 for t in self.tracks))
        self.editor = self._make_editor(pose)
        self.pose: Future[pd.DataFrame] | None = reader.submit(_sort_pose, pose) if pose else None
        bouts = options.bouts or self._find_in_folder("bouts.csv", "onsets.csv")
        self.bouts = [_read_bouts(file, views, self.fps) for file in bouts]
        scores = options.scores or next(iter(self._find_in_folder("scores.csv")), None)
        self.scores = _read_scores(scores) if scores else None
        if options.suggested:
            self.suggested, self.guesses = _read_suggested(options.suggested, self.cameras)
        else:
            frames = sample_stratified(
                np.random.default_rng(0), np.arange(self.length), _RANDOM_FRAMES
            )
            self.suggested, self.guesses = frames.tolist(), {}
        self.shifts = inputs.read_camera_shifts(tracking, len(self.cameras))

    def _open_tracking(self, stack: ExitStack, tracking: Tracking, threaded: bool) -> list[Tracks]:
        sources, rig = tracking._recording.sources, tracking.rig
        views = inputs.read_tracked_views(self.options, tracking)
        try:
            videos = open_tracked(stack, tracking, threaded).videos
        except InputError as error:
            if all(source.is_video for source in sources):
                warn(f"no video is shown: {error}")
            videos = []
        self.cameras = [
            CameraFrames(
                source.name,
                source.size or (rig.cameras[index].lens.size if rig else _size_holding(views)),
                source.timing,
                videos[index] if videos else None,
                _CACHE_BYTES // len(sources),
            )
            for index, source in enumerate(sources)
        ]
        self.fps = self.options.fps or tracking.fps
        self.length = tracking._recording.frames
        return views

    def _open_videos(self, stack: ExitStack, threaded: bool) -> tuple[list[Tracks], Rig | None]:
        stems = [path_of(source).absolute().stem for source in self.options.source]
        is_distinct = len({stem.casefold() for stem in stems}) == len(stems)
        names = stems if is_distinct else default_names(len(stems))
        opened = inputs.open_videos(stack, self.options, names, threaded)
        self.cameras = [
            CameraFrames(name, video.size, timing, video, _CACHE_BYTES // len(stems))
            for name, video, timing in zip(opened.names, opened.videos, opened.timings, strict=True)
        ]
        self.fps, self.length = opened.fps, max(opened.lengths)
        return inputs.read_given_views(self.options, opened), opened.rig

    def _find_in_folder(self, *names: str) -> list[Path]:
        return [path for name in names if self.folder and (path := self.folder / name).is_file()]

    def _make_editor(self, pose: Pose | None) -> PoseEditor:
        if pose and self.options.body:
            warn("`body` is not used: these tracks have the body that `pose` fitted.")
        body, first = pose._body if pose else read_body(self.options.body or "bat"), self.cameras[0]
        view_deg = pose._view_angle if pose else LONE_VIEW_DEG
        unit = self.rig.unit if self.rig else None
        if pose:  # which may have been given a unit that the rig lacks, or none that it has
            folder = pose._folder
            unit = read_pose_unit(folder / results.POSE) if folder else get_unit(pose.table)
        return PoseEditor(body, self.rig or make_lone_rig(first.name, first.size, view_deg), unit)

    @property
    def unit(self) -> str:
        """Of the tracks."""
        stated = self.rig and (self.rig.unit or self.editor.unit)
        return str(stated or "m") if self.in_space else "px"

    @property
    def title(self) -> str:
        return "in memory" if self.path == IN_MEMORY else self.path.absolute().name

    @property
    def can_mend(self) -> bool:
        """Only a folder's tracks can be, and not if each camera numbers its animals apart."""
        return len(self.tracks) == 1 and bool(self.folder) and not self.options.tracks

    @property
    def ready_pose(self) -> pd.DataFrame | None:
        """The pose's table; None if there is none, or while it is being read."""
        is_ready = self.pose and self.pose.done() and not self.pose.exception()
        return self.pose.result() if self.pose and is_ready else None
