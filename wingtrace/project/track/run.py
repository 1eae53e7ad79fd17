"""The work of `wingtrace track`."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing, timings_for
from wingtrace.core.choices import Shade
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.regions import Region
from wingtrace.formats import results, rigs
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.recognition import holds_points
from wingtrace.project.footage import Cameras, require_distinct, require_stereo
from wingtrace.project.track.inputs import read_tables
from wingtrace.project.track.job import Job
from wingtrace.project.track.output import written
from wingtrace.project.track.steering import read_areas, searches_for
from wingtrace.project.track.tally import Tally
from wingtrace.project.track.volumes import VolumeFilter
from wingtrace.project.track.watching import Watcher
from wingtrace.render.track_report import track_report
from wingtrace.tracking.detection import top_view
from wingtrace.tracking.feeds import Feed, TableFeed, VideoFeed
from wingtrace.tracking.linking.view import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tables import detections_of
from wingtrace.tracking.tracker import Tracker, margin_for


@dataclass(frozen=True)
class _Opened:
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


def _own_frames(frames: range | None, max_gap: int, timing: Timing) -> range | None:
    """Those of a camera that bear on these common ones."""
    if not frames:
        return None
    margin = margin_for(max_gap) + 2
    ends = frames.start - margin, frames.stop + margin
    return range(*(round(timing.own(float(frame))) for frame in ends))


def _open_videos(job: Job, stack: ExitStack) -> _Opened:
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
            _own_frames(frames, job.max_gap, timing),
            job.detector,
            bool(opened.rig),
        )
        for video, at, search, timing in zip(
            videos, offsets, searches_for(job, opened, areas), opened.timings, strict=True
        )
    ]
    return _Opened(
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


def _open_tables(job: Job) -> _Opened:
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
    return _Opened(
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


def _open(job: Job, stack: ExitStack) -> _Opened:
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
    opened = _open_tables(job) if kinds.pop() else _open_videos(job, stack)
    require_stereo(opened.rig)
    if job.rates and not opened.rig:
        raise InputError("--rates is for 3D.", "Give --rig, or track each camera on its own.")
    return replace(opened, fps=job.fps or job.rates[0]) if job.rates else opened


def empty_results(summary: dict[str, Any], were_filmed: bool) -> Iterator[str]:
    if empty := [camera for camera in summary["cameras"] if not camera["detections"]]:
        hint = " Animals must move, and stand out from a steady background." * were_filmed
        if ignored := sum(camera.get("ignored", 0) for camera in empty):
            hint = f" The regions leave out {ignored} detections."
        yield f"no animal was found in {listing(camera['name'] for camera in empty)}.{hint}"
    if summary["outside"] and not summary["points"]:
        yield (
            f"the volumes leave out all {summary['outside']} points. Check that they are in the "
            "rig's axes and units."
        )


def _frame_counts(job: Job, opened: _Opened) -> list[int]:
    """Of each video: as many as could be read, unless the user stopped it early."""
    return [len(w.video) if job.stop else w.frames_read for w in opened.watchers]


def _unequal_lengths(job: Job, opened: _Opened) -> Iterator[str]:
    counts, stop = _frame_counts(job, opened), job.stop or max(opened.lengths)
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


def _doubts(job: Job, opened: _Opened, summary: dict[str, Any]) -> Iterator[str]:
    for watcher in opened.watchers:
        yield from watcher.doubts()
    yield from _unequal_lengths(job, opened)
    if not job.stretch:  # a part may well be empty
        yield from empty_results(summary, bool(opened.watchers))


def _summary(
    job: Job, opened: _Opened, recording: results.Recording, tally: Tally, outside: int
) -> dict[str, Any]:
    cameras = [
        {
            "name": s.name,
            "offset": s.offset,
            "lag": s.offset - given.offset,
            "frames": length,
            "detections": linked,
            "matched": matched,
        }
        for s, given, length, linked, matched in zip(
            recording.sources,
            opened.sources,
            opened.lengths,
            tally.linked,
            tally.matched,
            strict=True,
        )
    ]
    for camera, ignored in zip(cameras, opened.ignored, strict=False):
        camera["ignored"] = ignored
    for camera, watcher, count in zip(
        cameras, opened.watchers, _frame_counts(job, opened), strict=False
    ):
        camera |= {
            "frames": count,
            "animals": str(job.animals or Shade.BOTH),
            "noise": watcher.scene.noise,
            "background_jumps": watcher.jumps,
        }
    facts = {"dimensions": 2 + recording.in_space, "frames": recording.frames, "fps": recording.fps}
    facts |= {"start": job.start, "stop": job.stop}
    return facts | tally.summary() | {"outside": outside, "cameras": cameras}


def track_files(job: Job, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Fill the job's folder. Returns a summary."""
    folder = job.folder
    with ExitStack() as stack:
        opened = _open(job, stack)
        names, rig = [source.name for source in opened.sources], opened.rig
        paths = [folder / results.TRACKS, *(results.view_path(folder, name) for name in names)]
        refuse_overwriting(paths, job.inputs)
        unsure_facing = bool(rig and rig.metadata.get("source") == rigs.FROM_COEFFICIENTS)
        offsets = [source.offset for source in opened.sources]
        # The feeds have taken off the whole frames.
        rig = rig and rig.timed(
            c.timing.shifted(-at) for c, at in zip(rig.cameras, offsets, strict=True)
        )
        matcher = Matcher(rig, job.max_gap, not job.offsets, unsure_facing) if rig else None
        # What a table or the user's own detector gives is an animal, however still.
        keep_resting = all(w.search.keeps_resting for w in opened.watchers) or bool(job.detector)
        linker = partial(Linker, job.max_gap, keep_resting, job.sensitivity)
        tracker = Tracker(names, opened.keypoints, matcher, job.max_gap, job.top_view, linker)
        outside = VolumeFilter(opened.volumes, len(names), (job.stretch or job).start)
        tally, frames, said = Tally(len(names)), opened.frames or range(max(opened.lengths)), 0
        progress("Tracking")
        windows = outside.filter(tracker.track(opened.feeds, opened.frames), matcher)
        for window in written(stack, windows, folder, names, offsets, opened.fps, job.top_view):
            tally.add(window)
            if said < (percent := 100 * (window.stop - frames.start) // max(len(frames), 1)) < 100:
                progress(f"Tracking: {(said := percent)}% of {len(frames)} frames")
        lags = matcher.lags if matcher else [0] * len(names)
        sources = tuple(
            own.timed(own.timing.shifted(lag * own.rate))
            for own, lag in zip(opened.sources, lags, strict=True)
        )
        watched = [round(w.length / s.rate) for w, s in zip(opened.watchers, sources, strict=False)]
        recording = results.Recording(
            sources,
            max(watched if watched and not job.stop else opened.lengths),
            opened.fps,
            bool(matcher),
            job.start,
            job.stop,
        )
        summary = _summary(job, opened, recording, tally, outside.points)
        doubts = list(_doubts(job, opened, summary))
        if matcher:  # what lies outside the volumes did match
            matched = np.add(tally.matched, outside.rows).tolist()
            doubts += matcher.doubts(tally.linked, matched, tally.error_px)
        for doubt in doubts:
            warn(doubt)
        pictures = [(w.first_frame, tally.paths(c)) for c, w in enumerate(opened.watchers)]
        rig, crowds = matcher.rig if matcher else None, np.concatenate(tally.crowds)
        rig = rig and rig.timed(
            replace(camera.timing, offset=source.timing.offset)
            for camera, source in zip(rig.cameras, sources, strict=True)
        )
        files = {
            folder / results.RECORDING: results.recording_text(recording),
            folder / results.REPORT: track_report(
                summary, doubts, crowds, pictures, rig, tally.paths()
            ),
            **({folder / results.RIG: toml_text(rig)} if rig else {}),
        }
        write_together(files)
    results.has_pose(folder)  # warns if these tracks outdate it
    return summary | {"written": [str(path) for path in (*paths, *files)]}
