"""The work of `wingtrace track`."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing, timings_for
from wingtrace.core.choices import LONGEST_GAP, Shade
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats import results, rigs
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.recognition import holds_points
from wingtrace.project.footage import Cameras, require_distinct, require_stereo
from wingtrace.project.track.inputs import RigFile, read_tables
from wingtrace.project.track.output import written
from wingtrace.project.track.tally import Tally
from wingtrace.project.track.watching import Watcher
from wingtrace.render.track_report import track_report
from wingtrace.tracking.detection import top_view
from wingtrace.tracking.feeds import Feed, TableFeed, VideoFeed
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tables import detections_of
from wingtrace.tracking.tracker import Tracker, margin_for


@dataclass(frozen=True)
class Job:
    inputs: Sequence[Path]
    folder: Path
    rig: RigFile | None = None
    fps: float | None = None
    cameras: Sequence[str] = ()
    offsets: Sequence[float] = ()
    rotate: Sequence[int] = (0,)
    animals: Shade | None = None
    top_view: bool = False
    max_gap: int = LONGEST_GAP
    rates: Sequence[float] = ()
    stretch: range | None = None  # only these common frames


@dataclass(frozen=True)
class _Opened:
    sources: list[results.Source]
    feeds: list[Feed]
    keypoints: Sequence[str]
    rig: Rig | None
    fps: float | None
    lengths: list[int]
    watchers: list[Watcher] = field(default_factory=list)


def _own_frames(job: Job, timing: Timing) -> range | None:
    """Those of a camera that bear on the job's stretch."""
    if not job.stretch:
        return None
    margin = margin_for(job.max_gap) + 2
    ends = job.stretch.start - margin, job.stretch.stop + margin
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
    watchers = [
        Watcher(video, at, job.animals, job.top_view, _own_frames(job, timing))
        for video, at, timing in zip(videos, offsets, opened.timings, strict=True)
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
        [VideoFeed(stack.enter_context(watcher.watch())) for watcher in watchers],
        top_view.KEYPOINTS if job.top_view else ["center"],
        opened.rig,
        fps,
        opened.lengths,
        watchers,
    )


def _open_tables(job: Job) -> _Opened:
    if job.animals or job.top_view or any(job.rotate):
        raise InputError("--animals, --top-view and --rotate are for videos.", "Leave them out.")
    tables = read_tables(job.inputs, job.rig, job.cameras)
    found, keypoints = detections_of(tables.views, tables.is_linked)
    known = [camera.timing for camera in tables.rig.cameras] if tables.rig else []
    timings = timings_for(len(found), job.offsets, job.rates, known)
    offsets = [round(timing.offset) for timing in timings]
    return _Opened(
        [
            results.Source(name, results.as_seen_from(job.folder, path), False).timed(timing)
            for name, path, timing in zip(tables.names, tables.paths, timings, strict=True)
        ],
        [TableFeed(replace(v, frames=v.frames - at)) for v, at in zip(found, offsets, strict=True)],
        keypoints,
        tables.rig and tables.rig.timed(timings),
        job.fps,
        [round(t.common(1.0 * view.length)) for view, t in zip(tables.views, timings, strict=True)],
    )


def _open(job: Job, stack: ExitStack) -> _Opened:
    require_positive(job.fps, "the frame rate")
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


def empty_cameras(names: Sequence[str], tally: Tally, were_filmed: bool) -> Iterator[str]:
    if empty := [name for name, count in zip(names, tally.linked, strict=True) if not count]:
        hint = " Animals must move, and stand out from a steady background." * were_filmed
        yield f"no animal was found in {listing(empty)}.{hint}"


def _doubts(job: Job, opened: _Opened, tally: Tally, matcher: Matcher | None) -> Iterator[str]:
    names = [source.name for source in opened.sources]
    for watcher in opened.watchers:
        yield from watcher.doubts()
    spans = [w.frames_read / s.rate for w, s in zip(opened.watchers, opened.sources, strict=False)]
    is_at_end = not job.stretch or job.stretch.stop >= max(opened.lengths)
    if (
        is_at_end
        and spans
        and np.ptp(spans) >= 1
        and not any(own.fraction for own in opened.sources)
    ):
        counts = (f"{n} has {w.frames_read}" for n, w in zip(names, opened.watchers, strict=True))
        yield (
            f"the videos differ in length: {listing(counts, 30)} frames. They are taken to start "
            f"together, and tracked as far as {'two of them reach' if matcher else 'each reaches'}."
        )
    if not job.stretch:
        yield from empty_cameras(names, tally, bool(opened.watchers))
    if matcher:
        yield from matcher.doubts(tally.linked, tally.matched, tally.error_px)


def _summary(opened: _Opened, recording: results.Recording, tally: Tally) -> dict[str, Any]:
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
    for camera, watcher in zip(cameras, opened.watchers, strict=False):
        camera |= {
            "frames": watcher.frames_read,
            "animals": str(watcher.shade),
            "noise": watcher.detector.noise,
            "background_jumps": watcher.jumps,
        }
    facts = {"dimensions": 2 + recording.in_space, "frames": recording.frames, "fps": recording.fps}
    return facts | tally.summary() | {"cameras": cameras}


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
        tracker = Tracker(names, opened.keypoints, matcher, job.max_gap, job.top_view)
        tally, total, said = Tally(len(names)), max(opened.lengths), 0
        progress("Tracking")
        windows = tracker.track(opened.feeds, job.stretch)
        for window in written(stack, windows, folder, names, offsets, opened.fps, job.top_view):
            tally.add(window)
            if said < (percent := 100 * window.stop // max(total, 1)) < 100:
                progress(f"Tracking: {(said := percent)}% of {total} frames")
        lags = matcher.lags if matcher else [0] * len(names)
        sources = tuple(
            own.timed(own.timing.shifted(lag * own.rate))
            for own, lag in zip(opened.sources, lags, strict=True)
        )
        watched = [round(w.length / s.rate) for w, s in zip(opened.watchers, sources, strict=False)]
        recording = results.Recording(
            sources,
            max(watched or opened.lengths),
            opened.fps,
            bool(matcher),
        )
        summary, doubts = (
            _summary(opened, recording, tally),
            list(_doubts(job, opened, tally, matcher)),
        )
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
