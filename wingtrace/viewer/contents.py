"""What the page was opened on: cameras, tracks, and whatever else was measured."""

import os
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.footage import open_folder
from wingtrace.api.overlay_inputs import Footage, by_subject
from wingtrace.calib.rig import Rig, Size, default_names
from wingtrace.calib.shifts import Shifts
from wingtrace.core.bouts import Bouts
from wingtrace.core.choices import LONE_VIEW_DEG
from wingtrace.core.errors import InputError, blaming, require_positive, warn
from wingtrace.core.threads import thread_pool
from wingtrace.core.tracks import Tracks
from wingtrace.formats import labels, results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.frame_features import read_frame_features
from wingtrace.formats.landmarks.suggestions import LIST
from wingtrace.formats.pose import read_pose
from wingtrace.formats.results import read_shifts
from wingtrace.formats.rigs import read_rig
from wingtrace.pose3d.templates.flight import lone_rig
from wingtrace.viewer.bodies import Poser
from wingtrace.viewer.paths import Paths
from wingtrace.viewer.pictures import Pictures
from wingtrace.viewer.suggested import Suggested, read_suggested, videos_of

_KEPT_BYTES = 600_000_000  # of decoded frames, for all cameras


@dataclass(frozen=True)
class ViewJob:
    footage: Footage
    bouts: Sequence[Path] = ()
    scores: Path | None = None
    suggested: Path | None = None
    labels: Path | None = None
    body: str | Path | None = None
    keypoints: Sequence[str] = ()
    behaviors: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Contents:
    """`paths` is one in space, or one for each camera, or none. `pose` is sorted by frame."""

    job: ViewJob
    title: str
    folder: Path | None  # of `track`
    labels: Path
    cameras: Sequence[Pictures]
    rig: Rig | None
    fps: float | None
    length: int
    paths: Sequence[Paths]
    in_space: bool
    poser: Poser
    pose: Future[pd.DataFrame] | None
    bouts: Sequence[Bouts]
    scores: pd.DataFrame | None  # indexed by track and frame
    suggested: Suggested
    shifts: Sequence[Shifts]  # from each camera's pixels in the rig to those in its frames

    @property
    def ready_pose(self) -> pd.DataFrame | None:
        """None while it is being read, too."""
        is_ready = self.pose and self.pose.done() and not self.pose.exception()
        return self.pose.result() if self.pose and is_ready else None


def _size_holding(views: Sequence[Tracks]) -> Size:
    reach = np.max([own.positions[:, :2].max(axis=0, initial=99) for own in views], axis=0)
    return int(reach[0]) + 20, int(reach[1]) + 20


def _open_folder(
    stack: ExitStack, footage: Footage, threaded: bool
) -> tuple[list[Pictures], Rig | None, float | None, int, list[Tracks]]:
    folder = footage.inputs[0]
    recording = results.read_recording(folder)
    sources, views = recording.sources, footage.tracks_of_folder()
    rig = read_rig(folder / results.RIG) if recording.in_space else None
    try:
        videos = [*open_folder(stack, folder, threaded).videos]
    except InputError as error:
        if all(source.is_video for source in sources):
            warn(f"no video is shown: {error}")
        videos = []
    cameras = [
        Pictures(
            source.name,
            source.size or (rig.cameras[index].lens.size if rig else _size_holding(views)),
            source.timing,
            videos[index] if videos else None,
            _KEPT_BYTES // len(sources),
        )
        for index, source in enumerate(sources)
    ]
    return cameras, rig, footage.fps or recording.fps, recording.frames, views


def _open_videos(
    stack: ExitStack, footage: Footage, threaded: bool
) -> tuple[list[Pictures], Rig | None, float | None, int, list[Tracks]]:
    if not footage.rig and not footage.cameras:
        stems = [path.absolute().stem for path in footage.inputs]
        is_distinct = len({stem.casefold() for stem in stems}) == len(stems)
        footage = replace(footage, cameras=stems if is_distinct else default_names(len(stems)))
    opened = footage.open_cameras(stack, threaded)
    cameras = [
        Pictures(name, video.size, timing, video, _KEPT_BYTES // len(opened.videos))
        for name, video, timing in zip(opened.names, opened.videos, opened.timings, strict=True)
    ]
    views = footage.tracks_of_videos(opened) if footage.tracks else []
    return cameras, opened.rig, opened.fps, max(opened.lengths), views


def _read_scores(path: Path) -> pd.DataFrame:
    names, tracks, frames, values = read_frame_features(path)
    index = pd.MultiIndex.from_arrays([tracks, frames], names=["track", "frame"])
    return pd.DataFrame(values, index, names)


def _read_bouts(path: Path, views: Sequence[Tracks], fps: float | None) -> Bouts:
    with blaming(path):
        return by_subject(read_bouts(path, fps=fps, instants=True), views)


def _with_defaults(job: ViewJob) -> ViewJob:
    """What a folder holds under the usual names needs no option."""
    first, footage = job.footage.inputs[0], job.footage
    if len(footage.inputs) == 1 and (first / LIST).is_file():
        footage = replace(footage, inputs=videos_of(first))
        return replace(
            job, footage=footage, suggested=first, labels=job.labels or first / labels.FOLDER
        )
    if not footage.is_folder:
        beside = first.absolute().with_name(f"{first.absolute().stem}_{labels.FOLDER}")
        return replace(job, labels=job.labels or beside)
    found = [path for name in ("bouts.csv", "onsets.csv") if (path := first / name).is_file()]
    scores = first / "scores.csv" if (first / "scores.csv").is_file() else None
    return replace(
        job,
        bouts=job.bouts or found,
        scores=job.scores or scores,
        labels=job.labels or first / labels.FOLDER,
    )


def _pose_by_frame(path: Path) -> pd.DataFrame:
    return read_pose(path).sort_values("frame", kind="stable", ignore_index=True)


def _poser(job: ViewJob, posed: Path | None, rig: Rig | None, first: Pictures) -> Poser:
    body = read_body(posed / results.BODY if posed else job.body or "bat")
    if posed and job.body:
        warn("--body is not used: this folder has the body that `pose` fitted.")
    if rig and len(rig) > 1:
        return Poser(body, rig)
    view_deg = (results.pose_facts(posed) if posed else {}).get("view_deg", LONE_VIEW_DEG)
    return Poser(body, lone_rig(first.name, first.size, view_deg))


def open_contents(stack: ExitStack, job: ViewJob) -> Contents:
    require_positive(job.footage.fps, "the frame rate")
    title, job = job.footage.inputs[0].absolute().name, _with_defaults(job)
    footage = job.footage
    folder = footage.inputs[0] if footage.is_folder else None
    threaded = (os.cpu_count() or 1) > 3
    with thread_pool(1) as pool:
        # Comparing the tracks with those that were posed takes a while, as does reading them.
        posing = pool.submit(results.has_pose, folder) if folder and not footage.tracks else None
        opening = _open_folder if folder else _open_videos
        cameras, rig, fps, length, views = opening(stack, footage, threaded)
    posed = folder if posing and posing.result() else None
    in_space = bool(views) and "z" in views[0].axes
    if in_space and not rig:
        raise InputError("these tracks are 3D.", "Give the --rig that they were made with.")
    if not in_space and len(views) not in (0, len(cameras)):
        views = [*views] * len(cameras) if len(views) == 1 else views
    for message in (message for own in cameras if own.video for message in own.video.warnings):
        warn(message)
    paths = [Paths(own) for own in views]
    reader = stack.enter_context(thread_pool(1))
    assert job.labels
    return Contents(
        job,
        title,
        folder,
        job.labels,
        cameras,
        rig if rig and len(rig) > 1 else None,
        fps,
        length := max([length, 1, *(int(own.frames.max(initial=0)) + 1 for own in paths)]),
        paths,
        in_space,
        _poser(job, posed, rig, cameras[0]),
        reader.submit(_pose_by_frame, posed / results.POSE) if posed else None,
        [_read_bouts(path, views, fps) for path in job.bouts],
        _read_scores(job.scores) if job.scores else None,
        read_suggested(job.suggested, cameras) if job.suggested else Suggested.spread_over(length),
        read_shifts(folder, len(cameras)),
    )
