"""`track`: every animal followed through videos or tables of detections."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from wingtrace.api.options.tracking import TrackOptions
from wingtrace.api.result import Contents, command
from wingtrace.api.track.checks import check_matching, check_recording
from wingtrace.api.track.opening import Inputs, Job, check_lengths, frame_counts, open_inputs
from wingtrace.api.track.output import Batch, Batcher, BatchWriter, Findings, Tally, streamed_paths
from wingtrace.api.track.regions import VolumeFilter
from wingtrace.api.track.repeats import RepeatsError, check_repeats
from wingtrace.api.tracking import Tracking
from wingtrace.calib.audit.verdict import Audit, audit_recording
from wingtrace.calib.rig import Rig
from wingtrace.core.checks import Check, report
from wingtrace.core.errors import InputError
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results, rigs
from wingtrace.formats.anipose import format_rig
from wingtrace.tracking.detection.detector import DetectorError
from wingtrace.tracking.feeds import format_conditions
from wingtrace.tracking.linking.linker import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.sightings import Sightings, keeping_sightings
from wingtrace.tracking.tracker import Tracker

CONDITIONS = "views/conditions.json"  # only a part has it, for the joining
_Files = Callable[[Path, results.Recording], Contents]


def _make_matcher(job: Job, inputs: Inputs) -> Matcher | None:
    if not (rig := inputs.rig):
        return None
    unsure_facing = rig.metadata.get("source") == rigs.FROM_COEFFICIENTS
    # The feeds have taken off the whole frames.
    pairs = zip(rig.cameras, inputs.sources, strict=True)
    rig = rig.timed(camera.timing.shifted(-source.offset) for camera, source in pairs)
    return Matcher(rig, job.max_gap, unsure_facing)


class RepairableError(Exception):
    """Ends a first run without a result, since its rig or timing was wrong."""

    def __init__(self, audit: Audit) -> None:
        self.audit = audit


def audit_sightings(job: Job, rig: Rig, sightings: Sightings) -> Audit:
    """Check the rig, and end the run if it is to be repaired."""
    job.progress("Checking the rig against the animals")
    audit = audit_recording(rig, sightings, is_matched=True)
    if job.repair and audit.has_faults:
        raise RepairableError(audit)
    return audit


def _collect_findings(
    job: Job,
    inputs: Inputs,
    audit: Audit | None,
    tally: Tally,
    unlinked: list[int],
    outside: VolumeFilter,
    matcher: Matcher | None,
) -> Findings:
    sources, detectors = tuple(inputs.sources), inputs.detectors
    given = [round(c.timing.offset) for c in audit.given.cameras] if audit else []
    read = [
        round((detector.length + sum(lost for _, lost in source.skips)) / source.rate)
        for detector, source in zip(detectors, sources, strict=False)
    ]
    length = max(read if read and not job.stop else inputs.lengths)
    recording = results.Recording(
        sources, length, inputs.fps, bool(inputs.rig), job.start, job.stop
    )
    counts, ignored = frame_counts(job, inputs), [detector.ignored for detector in detectors]
    cameras = [
        {
            "name": source.name,
            "offset": source.offset,
            "lag": source.offset - given[index] if given else 0,
            "frames": (counts or inputs.lengths)[index],
            "unlinked": unlinked[index],
            "ignored": (ignored or inputs.ignored)[index],
            "outside": int(outside.rows[index]),
        }
        for index, source in enumerate(sources)
    ]
    for camera, detector in zip(cameras, detectors, strict=False):
        camera |= {"noise": detector.scene.noise, "background_jumps": detector.jumps}
    is_first = not job.stretch or job.stretch.start == job.start
    conditions = [detector.conditions(with_earlier_cuts=is_first) for detector in detectors]
    missed = matcher.missed if matcher else 0.0
    return Findings(recording, tally, cameras, conditions, outside.points, missed)


def _check_footage(job: Job, inputs: Inputs, findings: Findings) -> Iterator[Check | str]:
    yield inputs.warning
    for detector in inputs.detectors:
        yield from detector.warnings()
    yield from check_lengths(job, inputs)
    if not job.stretch:
        yield from check_recording(job, findings)


class _TrackingInMemory(Tracking):
    """A tracking that keeps its batches in memory. `files` gives the rest of a folder."""

    def __init__(
        self, findings: Findings, batches: list[Batch], videos: Sequence[Any], files: _Files
    ) -> None:
        super().__init__(findings.recording, None, findings.summary, videos)
        self._batches, self._files = batches, files
        self._names = [source.name for source in findings.recording.sources]
        self.tracks = _concatenate([batch.tracks for batch in batches])
        self.rejected = _concatenate([batch.rejected_tracks(self._names) for batch in batches])
        self.animals = findings.tally.animals.table(self.fps)

    def _view_parts(self, camera: str) -> Iterator[pa.Table]:
        return (batch.views[self._names.index(camera)] for batch in self._batches)

    def _save_in(self, folder: Path) -> list[Path]:
        streamed = streamed_paths(folder, self._names)
        refuse_overwriting([*streamed, folder / results.ANIMALS], self._inputs)
        with ExitStack() as stack:
            writer = BatchWriter(stack, folder, self._names)
            for batch in self._batches:
                writer.add(batch)
            write_together(files := self._files(folder, self._recording_in(folder)))
        return [*streamed, *files]


def _concatenate(parts: list[Tracks]) -> Tracks:
    """Join batches of tracks, as they would be read from their file."""
    table = pd.concat(part.table for part in parts)
    table = table.sort_values(["frame", "track", "keypoint"], kind="stable")
    return Tracks(table)


def _check_detector(job: Job) -> None:
    if isinstance(job.detector, type) or not callable(getattr(job.detector, "detect", None)):
        raise InputError("this is no detector.", "Give an object with a method `detect(frames)`.")
    conflicts = {
        "tables": job.has_tables,
        "`top_view`": job.top_view,
        "`sensitivity`": job.sensitivity != 1,
    }
    if given := [name for name, is_given in conflicts.items() if is_given]:
        raise InputError(f"a detector cannot be used with {given[0]}.", "Leave out one of them.")


@command(TrackOptions)
def track(options: TrackOptions) -> Tracking:
    """Follow every animal through synchronised videos: in 3D with a rig, else in 2D.

    Example:
        tracking = wingtrace.track(["cam1.mp4", "cam2.mp4"], rig="rig.toml", stop=500)
        tracking.tracks.table
    """
    job = Job(**vars(options))
    if job.detector is not None:
        _check_detector(job)
    try:
        return track_job(job)
    except DetectorError as error:
        failure = error.__cause__ or error
    raise failure  # the user's own, with nothing of ours chained to it


def _format_files(
    findings: Findings,
    warnings: list[str],
    rig: Rig | None,
    views: list[Any],
    is_part: bool,
    folder: Path,
    recording: results.Recording,
) -> Contents:
    """The files that go beside the tables."""
    contents = findings.files(folder, recording, warnings, rig, views)
    if rig:
        contents[folder / results.RIG] = format_rig(rig)
    if is_part:
        contents[folder / CONDITIONS] = format_conditions(findings.conditions)
    return contents


def track_job(job: Job) -> Tracking:
    """Track a recording or a part of one, into the job's folder if it has one."""
    try:
        return track_once(job, None)
    except RepairableError as error:
        audit: Audit | None = error.audit
    except RepeatsError as error:
        job, audit = error.job, None
    return track_once(job, audit) if audit else track_job(job)


def track_once(job: Job, audit: Audit | None) -> Tracking:
    """Track as given, or with the repairs of an `audit`."""
    folder, progress, batches = job.output, job.progress, list[Batch]()
    with ExitStack() as stack:
        inputs = open_inputs(job, stack, audit)
        names = [source.name for source in inputs.sources]
        paths = streamed_paths(folder, names) if folder else []
        refuse_overwriting([*paths, folder and folder / results.ANIMALS], job.paths)
        matcher = _make_matcher(job, inputs)
        # What a table or the user's own detector gives is an animal, however still.
        keep_resting = all(d.search.keeps_resting for d in inputs.detectors) or bool(job.detector)
        linker = partial(Linker, job.max_gap, keep_resting, job.sensitivity)
        tracker = Tracker(names, inputs.keypoints, matcher, job.max_gap, job.top_view, linker)
        outside = VolumeFilter(inputs.volumes, len(names), (job.stretch or job).start)
        tally, unlinked = Tally(names, bool(matcher)), [0] * len(names)
        batcher = Batcher(inputs.sources, inputs.fps, job.top_view, inputs.rig)
        keep = BatchWriter(stack, folder, names).add if folder else batches.append
        frames, reported = inputs.frames or range(max(inputs.lengths)), 0
        progress(step := "Tracking again, with the repair" if audit or job.repeats else "Tracking")
        windows, sightings = tracker.track(inputs.feeds, inputs.frames), None
        if inputs.rig and not (audit or job.stretch):  # parts are checked when they are joined
            sightings = stack.enter_context(keeping_sightings(inputs.rig, folder))
            windows = map(sightings.add_window, windows)
        for window in outside.filter(windows, matcher):
            batch = batcher.batch(window)
            keep(batch)
            tally.add(batch)
            unlinked = [n + seen.unlinked for n, seen in zip(unlinked, window.cameras, strict=True)]
            percent = 100 * (window.stop - frames.start) // max(len(frames), 1)
            if reported < percent < 100:
                progress(f"{step}: {percent}% of {len(frames)} frames")
                reported = percent
        for feed in inputs.feeds:  # a detector's figures are final only once its thread has ended
            feed.next_frame(sys.maxsize)
        rig, repeats = inputs.rig, check_repeats(job, inputs, tally)
        if not job.repeats and not all(each.passed for each in repeats):
            sightings = None  # the cameras would be blamed for them
        if matcher and rig:  # it may have turned the cameras round
            rig = matcher.rig.timed(camera.timing for camera in rig.cameras)
            if sightings and not matcher.misreading:
                audit = audit_sightings(job, rig, sightings)
        findings = _collect_findings(job, inputs, audit, tally, unlinked, outside, matcher)
        warnings = report([*repeats, *_check_footage(job, inputs, findings)])
        warnings += report(matcher.check_rig() if matcher else ())
        warnings += report(check_matching(job, findings, audit) if audit else ())
        views = [(detector.first_frame, detector.search.watched) for detector in inputs.detectors]
        files = partial(_format_files, findings, warnings, rig, views, bool(job.stretch))
        if not folder:
            tracking: Tracking = _TrackingInMemory(findings, batches, job.videos, files)
            tracking.rig, tracking._inputs = rig, job.paths
            return tracking
        write_together(contents := files(folder, findings.recording))
    tracking = Tracking(findings.recording, folder, findings.summary, job.videos)
    tracking.written = [*paths, *contents]
    return tracking
