"""A long recording as stretches that can be tracked side by side, and then joined."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.footage import open_cameras
from wingtrace.api.track.checks import check_matching, check_recording
from wingtrace.api.track.opening import Job
from wingtrace.api.track.output import Batch, BatchWriter, Findings, Tally, streamed_paths
from wingtrace.api.track.regions import read_areas
from wingtrace.api.track.repeats import REPEATS
from wingtrace.api.track.run import (
    CONDITIONS,
    RepairableError,
    audit_sightings,
    track_job,
    track_once,
)
from wingtrace.core.arrays import Image
from wingtrace.core.checks import report
from wingtrace.core.errors import InputError, listing
from wingtrace.core.files import write_together
from wingtrace.core.tracks import wrap_table
from wingtrace.formats import results
from wingtrace.formats.anipose import read_toml_rig
from wingtrace.formats.points import read_tracks
from wingtrace.formats.text.files import read_text, unescape_cell
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.feeds import Conditions, parse_conditions
from wingtrace.tracking.identities import PartNumbering, find_shared_detections
from wingtrace.tracking.matching.matcher import MISREAD
from wingtrace.tracking.sightings import Sightings, keeping_sightings
from wingtrace.tracking.tracker import window_margin
from wingtrace.video.reader import open_video

_MAX_WARNINGS = 20  # that are passed on from the parts


def split_recording(job: Job, frames: int) -> list[range]:
    """Cut the recording into stretches of about `frames`; none if it needs no cutting."""
    if job.has_tables:
        return []
    with ExitStack() as stack:
        length = max(open_cameras(stack, job.videos, job).lengths)
    wanted = job.frames(length) or range(length)
    count = round(len(wanted) / max(frames, 3 * window_margin(job.max_gap)))
    cuts = [wanted.start + len(wanted) * index // max(count, 1) for index in range(count + 1)]
    return [range(*ends) for ends in pairwise(cuts)] if count > 1 else []


@dataclass(frozen=True, eq=False)
class Part:
    stretch: range
    folder: Path
    summary: Mapping[str, Any]
    warnings: Sequence[str]

    @property
    def matched(self) -> int:
        return sum(camera["matched"] for camera in self.summary["cameras"])


class _Joiner:
    """Renumbers consecutive parts."""

    def __init__(self, recording: results.Recording) -> None:
        self._recording, self._sources = recording, recording.sources
        self._camera_numbers = [PartNumbering() for _ in self._sources]
        self._rejects, self._animals = [PartNumbering() for _ in self._sources], PartNumbering()
        self._ends: list[pd.DataFrame] = []
        self._rejected_ends: list[pd.DataFrame] = []

    def _take_rejected(self, part: Part) -> list[pd.DataFrame]:
        kinds = dict.fromkeys(("frame", "track"), "int64") | dict.fromkeys(("x", "y"), "float64")
        table = pd.read_csv(
            part.folder / results.REJECTED,
            dtype=kinds | {"score": "float64", "reason": "str"},
            converters={"camera": unescape_cell},
        )
        table = table.round(3).assign(animal=-1)
        cut, ends, taken = part.stretch.start, [], []
        for index, (source, numbering) in enumerate(zip(self._sources, self._rejects, strict=True)):
            rows = table[table["camera"] == source.name]
            shared = [
                find_shared_detections(end, rows, cut)
                for end in self._rejected_ends[index : index + 1]
            ]
            ends.append(rows := rows[rows["frame"] >= cut])
            numbering.advance(np.unique(rows["track"]), shared, "track")
            numbers = numbering(rows["track"].to_numpy())
            taken.append(rows.drop(columns="animal").assign(track=numbers))
        self._rejected_ends = ends
        return taken

    def take(self, part: Part) -> Batch:
        """The part's frames without its lead, under the lasting track numbers."""
        sources, start = self._sources, part.stretch.start
        stored = [results.read_view_table(results.view_path(part.folder, s.name)) for s in sources]
        views = [view.select(["frame", "track", "animal", "x", "y"]).to_pandas() for view in stored]
        cuts = [s.offset + round(s.fraction + s.rate * start) for s in sources]
        shared = list(map(find_shared_detections, self._ends, views, cuts))
        self._ends = [view[view["frame"] >= cut] for view, cut in zip(views, cuts, strict=True)]
        tracks = read_tracks(part.folder / results.TRACKS)
        table = tracks.table[tracks.frames >= start]
        present = np.concatenate([table["track"], *(view["animal"] for view in self._ends)])
        self._animals.advance(np.setdiff1d(present, [-1]), shared, "animal")
        in_space, tables = self._recording.in_space, []
        numbers = self._animals(table["track"].to_numpy())
        for index, (numbering, view) in enumerate(
            zip(self._camera_numbers, self._ends, strict=True)
        ):
            # In 2D, the result's tracks are this camera's own.
            rows = np.full(len(table), not in_space)
            if "camera" in table:
                rows &= (table["camera"] == sources[index].name).to_numpy()
            in_image = table["track"].to_numpy()[rows]
            present = np.union1d(view["track"], in_image).astype(np.int64)
            numbering.advance(present, shared[index : index + 1], "track")
            numbers[rows], view_tracks = numbering(in_image), numbering(view["track"].to_numpy())
            animals = self._animals(view["animal"].to_numpy()) if in_space else view_tracks
            kept = stored[index].take(view.index.to_numpy())
            tables.append(results.with_columns(kept, track=view_tracks, animal=animals))
        return Batch(wrap_table(table.assign(track=numbers)), tables, self._take_rejected(part))


def _merge_warnings(parts: Sequence[Part]) -> Iterator[str]:
    where: dict[str, list[range]] = {}
    for part in parts:
        for warning in part.warnings:
            where.setdefault(warning, []).append(part.stretch)
    for warning, stretches in list(where.items())[:_MAX_WARNINGS]:
        frames = listing((f"{span.start} to {span.stop - 1}" for span in stretches), 3)
        yield warning if len(stretches) == len(parts) else f"in frames {frames}: {warning}"
    if len(where) > _MAX_WARNINGS:
        yield f"there are {len(where) - _MAX_WARNINGS} more such warnings."


def _add_sightings(sightings: Sightings, batch: Batch) -> None:
    for camera, stored in enumerate(batch.views):
        view = stored.drop_columns(["patch"] * ("patch" in stored.column_names)).to_pandas()
        frames, tracks, animals = view[["frame", "track", "animal"]].to_numpy(np.int64).T
        found = Detections.from_points(frames, results.calibrated_pixels(view), tracks=tracks)
        if "size_px" in view:
            found = replace(found, sizes_px=view["size_px"].to_numpy(np.float64))
        sightings.add(camera, found, animals)


def _merge_findings(
    parts: Sequence[Part], chosen: Part, recording: results.Recording, tally: Tally
) -> Findings:
    stored = (parse_conditions(read_text(part.folder / CONDITIONS)[0]) for part in parts)
    conditions = list(map(Conditions.joined, zip(*stored, strict=True)))
    cameras = []
    for index, counts in enumerate(tally.cameras):
        each = [part.summary["cameras"][index] for part in parts]
        # The parts' own counts of the unlinked include their leads.
        unlinked = conditions[index].detections - counts.linked - counts.rejected_points
        joined = {
            "frames": max(facts["frames"] for facts in each),
            "unlinked": max(unlinked, 0),
            "ignored": sum(facts["ignored"] for facts in each),
            "outside": sum(facts.get("outside", 0) for facts in each),
            "background_jumps": sorted(
                {jump for facts in each for jump in facts["background_jumps"]}
            ),
        }
        cameras.append(chosen.summary["cameras"][index] | joined)
    outside = sum(part.summary.get("outside", 0) for part in parts)
    misses = sum(part.summary.get("missed", 0) * part.matched for part in parts)
    missed = misses / max(sum(part.matched for part in parts), 1)
    return Findings(recording, tally, cameras, conditions, outside, missed)


def _first_frame(path: Path, source: results.Source) -> Image | None:
    try:
        with open_video(path, rotate=source.rotate) as video:
            return video.frame(0)
    except InputError:
        return None


def _have_repeats(parts: Sequence[Part]) -> bool:
    return any(REPEATS in warning for part in parts for warning in part.warnings)


def join_stretches(job: Job, parts: Sequence[Part]) -> dict[str, Any]:
    """Fill the job's folder as one run over the whole recording would. Returns a summary.

    A recording that needs a repair is tracked again, in one piece.
    """
    if job.repair and _have_repeats(parts):
        return track_job(job).summary()
    try:
        return _join(job, parts)
    except RepairableError as error:
        audit = error.audit
    return track_once(job, audit).summary()


def _join(job: Job, parts: Sequence[Part]) -> dict[str, Any]:
    assert job.output
    folder, chosen = job.output, max(parts, key=lambda part: part.matched)
    recording = results.read_recording(chosen.folder)
    sources = tuple(
        replace(source, path=results.relative_path(folder, path))
        for source, path in zip(recording.sources, job.paths, strict=True)
    )
    recording = replace(recording, sources=sources, frames=max(p.summary["frames"] for p in parts))
    names, audit = [source.name for source in sources], None
    joiner, tally = _Joiner(recording), Tally(names, recording.in_space)
    rig = read_toml_rig(chosen.folder / results.RIG) if recording.in_space else None
    with ExitStack() as stack:
        writer = BatchWriter(stack, folder, names)
        sightings = rig and stack.enter_context(keeping_sightings(rig, folder, False))
        for batch in map(joiner.take, parts):
            writer.add(batch)
            tally.add(batch)
            if sightings:
                _add_sightings(sightings, batch)
        is_explained = _have_repeats(parts) or any(MISREAD in text for text in chosen.warnings)
        if rig and sightings and not is_explained:
            audit = audit_sightings(job, rig, sightings)
        findings = _merge_findings(parts, chosen, recording, tally)
        warnings = report([*check_recording(job, findings), *_merge_warnings(parts)])
        warnings += report(check_matching(job, findings, audit) if audit else ())
        areas = read_areas(job, names, [source.size for source in sources])[0]
        views = [
            (_first_frame(path, source), area.pixels())
            for path, source, area in zip(job.paths, sources, areas, strict=True)
        ]
        files = findings.files(folder, recording, warnings, rig, views)
        if rig:
            files[folder / results.RIG] = (chosen.folder / results.RIG).read_bytes()
        write_together(files)
    written = *streamed_paths(folder, names), *files
    return findings.summary | {"written": list(map(str, written))}
