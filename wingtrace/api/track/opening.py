"""Opening the videos or tables of `track`, ready to be tracked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from wingtrace.api.footage import Cameras, require_distinct, require_stereo
from wingtrace.api.track.inputs import read_tables
from wingtrace.api.track.job import Job
from wingtrace.api.track.regions import read_areas, searches_for
from wingtrace.api.track.watching import Watcher
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing, timings_for
from wingtrace.core.choices import Shade
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.formats import results
from wingtrace.formats.containers import holds_points
from wingtrace.formats.regions import Region
from wingtrace.tracking.detection import top_view
from wingtrace.tracking.detections import detections_of
from wingtrace.tracking.feeds import Feed, TableFeed, VideoFeed
from wingtrace.tracking.tracker import margin_for


@dataclass(frozen=True)
class Opened:
    sources: list[results.Source]
    feeds: list[Feed]
    keypoints: Sequence[str]
    rig: Rig | None
    fps: float | None
    lengths: list[int]
    frames: range | None  # the common ones to track, if not all
    volumes: list[Region]
    watchers: list[Watcher] = field(default_factory=list)
    ignored: list[int] = field(default_factory=list)  # each table's detections outside the regions


def own_frames(frames: range | None, timing: Timing, margin: int = 0) -> range | None:
    """Those of a camera that show these common ones, and `margin` more on either side."""
    if not frames:
        return None
    ends = frames.start - margin, frames.stop + margin
    return range(*(round(timing.own(float(frame))) for frame in ends))


def open_videos(job: Job, stack: ExitStack) -> Opened:
    cameras = Cameras(job.inputs, job.rig, job.fps, job.cameras, job.offsets, job.rotate)
    opened = cameras.open(stack, threaded=(os.cpu_count() or 1) > len(job.inputs))
    if job.rates:
        timings = timings_for(len(job.inputs), (), job.rates, opened.timings)
        opened = replace(opened, timings=timings, rig=opened.rig and opened.rig.timed(timings))
    videos, offsets = opened.videos, opened.offsets
    fps = opened.fps if opened.rig else opened.shared_fps()
    if max(abs(timing.rate - 1) for timing in opened.timings) > 0.002 and not job.rates:
        rates = listing(f"{(fps or 1) * timing.rate:.4g}" for timing in opened.timings)
        warn(f"the videos have different frame rates ({rates}); the tracks have the first one's.")
    frames = job.frames(max(opened.lengths))
    areas, volumes = read_areas(job, opened.names, [video.size for video in videos])
    watchers = [
        Watcher(
            video,
            at,
            search,
            own_frames(frames, timing, margin_for(job.max_gap) + 2),
            job.detector,
            bool(opened.rig),
            own_frames(job.stretch or frames, timing),
        )
        for video, at, search, timing in zip(
            videos, offsets, searches_for(job, opened, areas), opened.timings, strict=True
        )
    ]
    return Opened(
        [
            results.Source(
                name, results.as_seen_from(job.folder, v.path), True, v.size, turn
            ).timed(timing)
            for name, v, turn, timing in zip(
                opened.names, videos, opened.turns, opened.timings, strict=True
            )
        ],
        [VideoFeed(stack.enter_context(watcher.watch()), not job.detector) for watcher in watchers],
        top_view.KEYPOINTS if job.top_view else ["center"],
        opened.rig,
        fps,
        opened.lengths,
        frames,
        volumes,
        watchers,
    )


def open_tables(job: Job) -> Opened:
    for_videos = {
        "--animals": job.animals not in (None, Shade.BOTH),
        "--top-view": job.top_view,
        "--rotate": any(job.rotate),
        "--sensitivity": job.sensitivity != 1,
        "--background": job.background,
    }
    if given := [flag for flag, is_given in for_videos.items() if is_given]:
        raise InputError(f"these are tables, and {given[0]} is for videos.", "Leave it out.")
    tables = read_tables(job.inputs, job.rig, job.cameras)
    found, keypoints = detections_of(tables.views, tables.is_linked)
    known = [camera.timing for camera in tables.rig.cameras] if tables.rig else []
    timings = timings_for(len(found), job.offsets, job.rates, known)
    offsets = [round(timing.offset) for timing in timings]
    lengths = [round(t.common(1.0 * v.length)) for v, t in zip(tables.views, timings, strict=True)]
    frames, ignored = job.frames(max(lengths), is_filmed=False), []
    sizes = [camera.lens.size for camera in tables.rig.cameras] if tables.rig else None
    areas, volumes = read_areas(job, tables.names, sizes or [None] * len(found))
    for camera, (view, area, timing) in enumerate(zip(found, areas, timings, strict=True)):
        is_kept = area.contains(view.centers)
        lost = timing.nearest_common(view.frames[~is_kept])
        ignored.append(len(lost[(frames.start <= lost) & (lost < frames.stop)] if frames else lost))
        found[camera] = view.rows(is_kept)
    return Opened(
        [
            results.Source(name, results.as_seen_from(job.folder, path), False).timed(timing)
            for name, path, timing in zip(tables.names, tables.paths, timings, strict=True)
        ],
        [TableFeed(replace(v, frames=v.frames - at)) for v, at in zip(found, offsets, strict=True)],
        keypoints,
        tables.rig and tables.rig.timed(timings),
        job.fps,
        lengths,
        frames,
        volumes,
        ignored=ignored,
    )


def open_inputs(job: Job, stack: ExitStack) -> Opened:
    require_positive(job.fps, "the frame rate")
    require_positive(job.sensitivity, "the sensitivity")
    if job.max_gap < 0:
        raise InputError(f"the longest gap is {job.max_gap}.", "Give 0 frames or more.")
    if job.folder.is_file():
        raise InputError("this is a file.", "Name a folder for the results.", job.folder)
    require_distinct(job.cameras, job.inputs)
    kinds = {holds_points(path) for path in job.inputs}
    if len(kinds) != 1:
        raise InputError("the inputs are not all videos or all tables.", "Give one kind.")
    opened = open_tables(job) if kinds.pop() else open_videos(job, stack)
    require_stereo(opened.rig)
    if job.rates and not opened.rig:
        raise InputError("--rates is for 3D.", "Give --rig, or track each camera on its own.")
    return replace(opened, fps=job.fps or job.rates[0]) if job.rates else opened


def frame_counts(job: Job, opened: Opened) -> list[int]:
    """Of each video: as many as could be read, unless the user stopped it early."""
    return [len(w.video) if job.stop else w.frames_read for w in opened.watchers]


def unequal_lengths(job: Job, opened: Opened) -> Iterator[str]:
    """A warning, if the videos end at different times."""
    counts, stop = frame_counts(job, opened), job.stop or max(opened.lengths)
    spans = [count / source.rate for count, source in zip(counts, opened.sources, strict=False)]
    is_at_end = not job.stretch or job.stretch.stop >= stop
    if (
        is_at_end
        and stop >= min(opened.lengths)
        and spans
        and np.ptp(spans) >= 1
        and not any(own.fraction for own in opened.sources)
    ):
        each = (f"{s.name} has {count}" for s, count in zip(opened.sources, counts, strict=True))
        reach = "two of them reach" if opened.rig else "each reaches"
        yield (
            f"the videos differ in length: {listing(each, 30)} frames. They are taken to start "
            f"together, and tracked as far as {reach}."
        )
