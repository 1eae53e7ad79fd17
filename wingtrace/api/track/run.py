"""The work of `wingtrace track`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from wingtrace.api.track.checks import hindrances, recording_doubts
from wingtrace.api.track.conditions import conditions_text
from wingtrace.api.track.findings import Findings
from wingtrace.api.track.job import Job
from wingtrace.api.track.opening import Opened, frame_counts, open_inputs, unequal_lengths
from wingtrace.api.track.output import Batcher, BatchWriter, streamed_paths
from wingtrace.api.track.regions import VolumeFilter
from wingtrace.api.track.tally import Tally
from wingtrace.core.errors import warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats import results, rigs
from wingtrace.formats.anipose import toml_text
from wingtrace.tracking.linking.linker import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tracker import Tracker

CONDITIONS = "views/conditions.json"  # only a part has it, for the joining


def _lagged(opened: Opened, matcher: Matcher | None) -> tuple[results.Source, ...]:
    """The sources, with the lags that the matcher has found."""
    lags = matcher.lags if matcher else [0] * len(opened.sources)
    return tuple(
        source.timed(source.timing.shifted(lag * source.rate))
        for source, lag in zip(opened.sources, lags, strict=True)
    )


def _findings(
    job: Job,
    opened: Opened,
    matcher: Matcher | None,
    tally: Tally,
    unlinked: list[int],
    outside: int,
) -> Findings:
    sources, watchers = _lagged(opened, matcher), opened.watchers
    watched = [round(w.length / s.rate) for w, s in zip(watchers, sources, strict=False)]
    length = max(watched if watched and not job.stop else opened.lengths)
    recording = results.Recording(sources, length, opened.fps, bool(matcher), job.start, job.stop)
    counts, ignored = frame_counts(job, opened), [watcher.ignored for watcher in watchers]
    cameras = [
        {
            "name": source.name,
            "offset": source.offset,
            "lag": source.offset - opened.sources[index].offset,
            "frames": (counts or opened.lengths)[index],
            "unlinked": unlinked[index],
            "ignored": (ignored or opened.ignored)[index],
        }
        for index, source in enumerate(sources)
    ]
    for camera, watcher in zip(cameras, watchers, strict=False):
        camera |= {"noise": watcher.scene.noise, "background_jumps": watcher.jumps}
    is_first = not job.stretch or job.stretch.start == job.start
    conditions = [watcher.conditions(with_earlier_cuts=is_first) for watcher in watchers]
    return Findings(recording, tally, cameras, conditions, outside)


def _doubts(
    job: Job, opened: Opened, findings: Findings, matcher: Matcher | None, outside: VolumeFilter
) -> Iterator[str]:
    for watcher in opened.watchers:
        yield from watcher.doubts()
    yield from unequal_lengths(job, opened)
    if not job.stretch:
        yield from recording_doubts(job, findings)
    if matcher:  # what lies outside the volumes did match
        cameras = findings.tally.cameras
        matched = [own.matched + rows for own, rows in zip(cameras, outside.rows, strict=True)]
        linked = [own.linked for own in cameras]
        yield from matcher.doubts(linked, matched, findings.tally.error_px, hindrances(findings))


def track_files(job: Job, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Fill the job's folder. Returns a summary."""
    folder = job.folder
    with ExitStack() as stack:
        opened = open_inputs(job, stack)
        names, rig = [source.name for source in opened.sources], opened.rig
        paths = streamed_paths(folder, names)
        refuse_overwriting([*paths, folder / results.ANIMALS], job.inputs)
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
        tally, unlinked = Tally(names, bool(rig)), [0] * len(names)
        batcher = Batcher(opened.sources, opened.fps, job.top_view)
        writer = BatchWriter(stack, folder, names)
        frames, said = opened.frames or range(max(opened.lengths)), 0
        progress("Tracking")
        for window in outside.filter(tracker.track(opened.feeds, opened.frames), matcher):
            batch = batcher.batch(window, _lagged(opened, matcher))
            writer.add(batch)
            tally.add(batch)
            unlinked = [n + seen.unlinked for n, seen in zip(unlinked, window.cameras, strict=True)]
            if said < (percent := 100 * (window.stop - frames.start) // max(len(frames), 1)) < 100:
                progress(f"Tracking: {(said := percent)}% of {len(frames)} frames")
        for feed in opened.feeds:  # a watcher's figures are final only once its thread has ended
            feed.next_frame(sys.maxsize)
        findings = _findings(job, opened, matcher, tally, unlinked, outside.points)
        doubts = list(_doubts(job, opened, findings, matcher, outside))
        for doubt in doubts:
            warn(doubt)
        rig = matcher.rig if matcher else None
        rig = rig and rig.timed(
            replace(camera.timing, offset=source.timing.offset)
            for camera, source in zip(rig.cameras, findings.recording.sources, strict=True)
        )
        views = [(watcher.first_frame, watcher.search.watched) for watcher in opened.watchers]
        files = findings.files(folder, doubts, rig, views)
        if rig:
            files[folder / results.RIG] = toml_text(rig)
        if job.stretch:
            files[folder / CONDITIONS] = conditions_text(findings.conditions)
        write_together(files)
    results.has_pose(folder)  # warns if these tracks outdate it
    return findings.summary | {"written": [str(path) for path in (*paths, *files)]}
