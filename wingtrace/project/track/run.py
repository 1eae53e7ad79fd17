"""The work of `wingtrace track`."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wingtrace.core.choices import Shade
from wingtrace.core.errors import warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats import results, rigs
from wingtrace.formats.anipose import toml_text
from wingtrace.project.track.doubts import recording_doubts
from wingtrace.project.track.job import Job
from wingtrace.project.track.opening import Opened, frame_counts, open_inputs
from wingtrace.project.track.output import written
from wingtrace.project.track.tally import Tally
from wingtrace.project.track.volumes import VolumeFilter
from wingtrace.render.track_report import track_report
from wingtrace.tracking.linking.view import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tracker import Tracker


def _summary(
    job: Job, opened: Opened, recording: results.Recording, tally: Tally, outside: int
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
        cameras, opened.watchers, frame_counts(job, opened), strict=False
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
        opened = open_inputs(job, stack)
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
        doubts = list(recording_doubts(job, opened, summary))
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
