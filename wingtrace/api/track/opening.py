"""Opening the videos or tables of `track`, ready to be tracked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api import cameras
from wingtrace.api.footage import (
    load_rig,
    open_cameras,
    path_of,
    require_distinct,
    require_stereo,
    select_cameras,
)
from wingtrace.api.options.base import option
from wingtrace.api.options.tracking import TrackOptions
from wingtrace.api.track.regions import make_search_settings, read_areas
from wingtrace.calib.audit.verdict import Audit
from wingtrace.calib.rig import Rig, Size, default_names, per_camera
from wingtrace.calib.timing.clock import Timing, override_timings
from wingtrace.core.choices import Origin, Polarity
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import require_folder
from wingtrace.core.tracks import Tracks, categorical, replace_table
from wingtrace.formats import origins, results
from wingtrace.formats.containers import Container, detect_container, holds_points
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import as_tracks, read_stored_points, to_opencv_pixels
from wingtrace.formats.regions import Region
from wingtrace.formats.results import SHIFT_COLUMNS, calibrated_pixels
from wingtrace.formats.text.table import read_table
from wingtrace.tracking.detection import top_view
from wingtrace.tracking.detections import tables_to_detections
from wingtrace.tracking.feeds import CameraDetector, Feed, TableFeed, VideoFeed
from wingtrace.tracking.sightings import MendedFeed
from wingtrace.tracking.tracker import window_margin
from wingtrace.video.reader import IN_MEMORY


class Job(TrackOptions):
    """The options of `track`, for a whole recording or for one part of it."""

    stretch: range | None = option("The part's common frames.", default=None, only="python")
    repeats: Any = option("The checks of repeats that were left out.", default=None, only="python")

    @property
    def paths(self) -> list[Path]:
        return list(map(path_of, self.videos))

    @property
    def has_tables(self) -> bool:
        def is_table(source: object) -> bool:
            if isinstance(source, Path):
                return holds_points(source)
            return isinstance(source, Tracks | pd.DataFrame)

        if len(kinds := set(map(is_table, self.videos))) > 1:
            raise InputError("the inputs are not all videos or all tables.", "Give one kind.")
        return any(kinds)

    def stored_path(self, path: Path) -> str:
        """An input's path as the recording keeps it."""
        if path == IN_MEMORY:
            return ""
        return results.relative_path(self.output, path) if self.output else str(path.resolve())

    def frames(self, length: int, is_filmed: bool = True) -> range | None:
        """The common frames to track, of a recording that has `length`; None for all of them.

        A part has a lead into the one before, by which its animals are known again. A table
        ends with its last detection, so only a video can tell that `stop` is too late.
        """
        if self.stretch:
            lead = window_margin(self.max_gap)
            return range(max(self.stretch.start - lead, self.start), self.stretch.stop)
        if not self.start and self.stop is None:
            return None
        stop = length if self.stop is None else self.stop
        reach = f"the {'videos' if is_filmed else 'tables'} have frames 0 to {length - 1}."
        if not 0 <= self.start < length:
            raise InputError(f"`start` is {self.start}, but {reach}", "Give one of those frames.")
        if stop <= self.start:
            raise InputError(
                f"there are no frames from `start={self.start}` to `stop={stop}`.",
                "Give a later stop: it is the first frame that is left out.",
            )
        if is_filmed and stop > length:
            raise InputError(f"`stop` is {stop}, but {reach}", "Leave it out to track to the end.")
        return range(self.start, stop)


def _read_table(path: Any, origin: Origin | None, sizes: Sequence[Size]) -> tuple[Tracks, bool]:
    """The points, and whether they come in tracks; if not, each row is a track of its own."""
    if isinstance(path, pd.DataFrame) and not {"track", "keypoint"} & set(path):
        return as_tracks(path.assign(track=np.arange(len(path)))), False
    if not isinstance(path, Path):
        return as_tracks(path), True
    if detect_container(path) is Container.TABLE and is_detections(table := read_table(path)):
        return read_detections(table)
    stored = read_stored_points(path, Layout(len(sizes) or 1))
    if not stored.origin:
        return stored.tracks, True
    # DLTdv has no animals, only points, and those are what is left to match.
    tracks = to_opencv_pixels(
        stored, origin, sizes if len(stored.tracks.cameras) > 1 else sizes[:1]
    )
    center = categorical(["center"], np.zeros(len(tracks), np.int64))
    table = tracks.table.assign(track=tracks.codes("keypoint"), keypoint=center)
    return replace_table(tracks, table), True


@dataclass(frozen=True)
class Tables:
    """The tables of `track`, with one entry in each list for every camera."""

    names: Sequence[str]
    paths: list[Path]
    views: list[Tracks]
    is_linked: list[bool]
    rig: Rig | None


def read_tables(job: Job) -> Tables:
    rig, paths, names = load_rig(job) if job.rig else None, job.paths, job.cameras
    sizes = [camera.lens.size for camera in rig.cameras] if rig else []
    files, views, is_linked, stored_names = list[Path](), list[Tracks](), list[bool](), list[str]()
    for source, path in zip(job.videos, paths, strict=True):
        tracks, linked = _read_table(source, job.origin if rig else None, sizes)
        if "z" in tracks.axes:
            raise InputError("these points are already 3D.", "Give each camera's pixels.", path)
        if rig and set(SHIFT_COLUMNS) <= set(tracks.table):  # a view that `track` wrote
            tracks = tracks.moved_to(calibrated_pixels(tracks.table))
        if len(paths) > 1 and len(tracks.cameras) > 1:
            remedy = "Give one file that holds all cameras, or one file for each."
            raise InputError("this file holds several cameras.", remedy, path)
        for view in tracks.per_camera():
            files, views, is_linked = [*files, path], [*views, view], [*is_linked, linked]
        stored_names = tracks.cameras if len(tracks.cameras) > 1 else []
    if not rig:
        given = per_camera(names or stored_names or default_names(len(views)), len(views), "names")
        return Tables(given, files, views, is_linked, None)
    if stored_names and not names:
        with blaming(paths[0]):
            rig = rig.subset(cameras.match_columns_to_cameras(stored_names, rig.names))
    else:
        rig = select_cameras(files, names, rig)
    pairs = zip(rig.cameras, views, strict=True)
    if outside := [
        c.name for c, view in pairs if not origins.fits_in_image(c.lens.size, view.positions)
    ]:
        warn(
            f"the points of {listing(outside)} lie outside the rig's image size. Check that the "
            "rig is this recording's; for DLT coefficients, give `size`."
        )
    return Tables(rig.names, files, views, is_linked, rig)


@dataclass(frozen=True)
class Inputs:
    """The cameras of a job, ready to be tracked. Only videos have `detectors`."""

    sources: list[results.Source]
    feeds: Sequence[Feed]
    keypoints: Sequence[str]
    rig: Rig | None
    fps: float | None
    lengths: list[int]
    frames: range | None  # the common ones to track, if not all
    volumes: list[Region]
    detectors: list[CameraDetector]
    ignored: list[int] = field(default_factory=list)  # each table's detections outside the regions
    warning: str = ""  # for the result; a run that is given up must not give it


def _camera_frames(frames: range | None, timing: Timing, margin: int = 0) -> range | None:
    """A camera's frames that show these common ones, and `margin` more on either side."""
    if not frames:
        return None
    ends = frames.start - margin, frames.stop + margin
    return range(*(round(timing.to_camera_frames(float(frame))) for frame in ends))


def open_videos(job: Job, stack: ExitStack, repaired: Rig | None) -> Inputs:
    opened = open_cameras(stack, job.videos, job, threaded=(os.cpu_count() or 1) > len(job.videos))
    fps = opened.fps if opened.rig else opened.shared_fps()
    note = ""
    if max(abs(timing.rate - 1) for timing in opened.timings) > 0.002 and not job.rates:
        rates = listing(f"{(fps or 1) * timing.rate:.4g}" for timing in opened.timings)
        note = f"the videos have different frame rates ({rates}); the tracks have the first one's."
    frames = job.frames(max(opened.lengths))
    if repaired:
        opened = replace(opened, rig=repaired, timings=[c.timing for c in repaired.cameras])
    videos, offsets = opened.videos, opened.offsets
    areas, volumes = read_areas(job, opened.names, [video.size for video in videos])
    searches, sources, detectors = make_search_settings(job, opened, areas), [], []
    for camera, (video, timing) in enumerate(zip(videos, opened.timings, strict=True)):
        name, path, turn = opened.names[camera], job.stored_path(video.path), opened.turns[camera]
        source = results.Source(name, path, True, video.size, turn).timed(timing)
        sources.append(replace(source, cadence=video._slips.cadence, stalls=video._slips.stalls))
        searched = _camera_frames(frames, timing, window_margin(job.max_gap) + 2)
        counted = _camera_frames(job.stretch or frames, timing)
        settings = offsets[camera], searches[camera], searched
        detectors.append(CameraDetector(video, *settings, job.detector, bool(opened.rig), counted))
    feeds = [VideoFeed(stack.enter_context(each.stream()), not job.detector) for each in detectors]
    keypoints = top_view.KEYPOINTS if job.top_view else ["center"]
    rig, lengths = opened.rig, opened.lengths
    return Inputs(
        sources, feeds, keypoints, rig, fps, lengths, frames, volumes, detectors, [], note
    )


def open_tables(job: Job, repaired: Rig | None) -> Inputs:
    is_given = {
        "animals": job.animals is not Polarity.BOTH,
        "top_view": job.top_view,
        "rotate": any(job.rotate),
        "sensitivity": job.sensitivity != 1,
        "background": job.background,
    }
    if given := [name for name in is_given if is_given[name]]:
        raise InputError(f"these are tables, and `{given[0]}` is for videos.", "Leave it out.")
    tables = read_tables(job)
    found, keypoints = tables_to_detections(tables.views, tables.is_linked)
    known = [camera.timing for camera in tables.rig.cameras] if tables.rig else []
    timings = override_timings(len(found), job.offsets, job.rates, known)
    if repaired:
        timings = [camera.timing for camera in repaired.cameras]
    lengths = [
        round(t.to_common_frames(1.0 * v.length))
        for v, t in zip(tables.views, timings, strict=True)
    ]
    frames, ignored = job.frames(max(lengths), is_filmed=False), []
    sizes = [camera.lens.size for camera in tables.rig.cameras] if tables.rig else None
    areas, volumes = read_areas(job, tables.names, sizes or [None] * len(found))
    sources, feeds = [], []
    for camera, (view, area, timing) in enumerate(zip(found, areas, timings, strict=True)):
        name, path = tables.names[camera], job.stored_path(tables.paths[camera])
        sources.append(results.Source(name, path, False).timed(timing))
        is_kept = area.contains(view.centers)
        lost = timing.nearest_common(view.frames[~is_kept])
        ignored.append(len(lost[(frames.start <= lost) & (lost < frames.stop)] if frames else lost))
        kept = view.rows(is_kept)
        feeds.append(TableFeed(replace(kept, frames=kept.frames - round(timing.offset))))
    rig = repaired or (tables.rig and tables.rig.timed(timings))
    return Inputs(sources, feeds, keypoints, rig, job.fps, lengths, frames, volumes, [], ignored)


def _undo_changes(inputs: Inputs, audit: Audit) -> Inputs:
    feeds, sources = list(inputs.feeds), list(inputs.sources)
    for index, (camera, source) in enumerate(zip(audit.rig.cameras, inputs.sources, strict=True)):
        if changes := [change for change in audit.changes if change.camera == index]:
            feeds[index] = MendedFeed(feeds[index], changes, camera, source.offset)
            skips = tuple((change.frame, change.skipped) for change in changes if change.skipped)
            sources[index] = replace(source, skips=skips)
    return replace(inputs, feeds=feeds, sources=sources)


def open_inputs(job: Job, stack: ExitStack, audit: Audit | None = None) -> Inputs:
    """Open them as they were given, or with what an `audit` has found put right."""
    if job.output:
        require_folder(job.output, "the results")
    require_distinct(job.cameras, job.videos)
    rig = audit.rig if audit else None
    opened = open_tables(job, rig) if job.has_tables else open_videos(job, stack, rig)
    opened = _undo_changes(opened, audit) if audit else opened
    require_stereo(opened.rig)
    if job.rates and not opened.rig:
        raise InputError("`rates` is for 3D.", "Give `rig`, or track each camera on its own.")
    return replace(opened, fps=job.fps or job.rates[0]) if job.rates else opened


def frame_counts(job: Job, opened: Inputs) -> list[int]:
    """Each video's frames: as many as could be read, unless the user stopped it early."""
    return [len(d.video) if job.stop else d.frames_read for d in opened.detectors]


def check_lengths(job: Job, opened: Inputs) -> Iterator[str]:
    """A warning, if the videos end at different times."""
    counts, stop = frame_counts(job, opened), job.stop or max(opened.lengths)
    spans = [
        (count + len(source.stalls) + sum(lost for _, lost in source.skips)) / source.rate
        for count, source in zip(counts, opened.sources, strict=False)
    ]
    is_at_end = not job.stretch or job.stretch.stop >= stop
    is_at_end = is_at_end and stop >= min(opened.lengths)
    has_fraction = any(source.fraction for source in opened.sources)
    is_explained = len(set(counts)) == 1 and any(source.skips for source in opened.sources)
    if is_at_end and spans and np.ptp(spans) >= 1 and not is_explained and not has_fraction:
        each = (f"{s.name} has {count}" for s, count in zip(opened.sources, counts, strict=True))
        reach = "two of them reach" if opened.rig else "each reaches"
        yield (
            f"the videos differ in length: {listing(each, 30)} frames. They are taken to start "
            f"together, and tracked as far as {reach}."
        )
