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
from wingtrace.api.track.checks import recording_doubts
from wingtrace.api.track.opening import Job
from wingtrace.api.track.output import Batch, BatchWriter, streamed_paths
from wingtrace.api.track.regions import read_areas
from wingtrace.api.track.run import CONDITIONS
from wingtrace.api.track.tally import Findings, Tally
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import write_together
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.anipose import read_toml_rig
from wingtrace.formats.points import read_tracks
from wingtrace.formats.text.files import read_text, unguarded
from wingtrace.tracking.identities import Numbering, shared_detections
from wingtrace.tracking.tracker import margin_for
from wingtrace.tracking.video_detections import Conditions, parse_conditions
from wingtrace.video.reader import open_video

_MOST_DOUBTS, _ENOUGH_MATCHED = 20, 200


def stretches_of(job: Job, frames: int) -> list[range]:
    """Of about so many frames each; none if the recording needs no cutting."""
    if job.has_tables:
        return []
    with ExitStack() as stack:
        length = max(open_cameras(stack, job.videos, job).lengths)
    wanted = job.frames(length) or range(length)
    count = round(len(wanted) / max(frames, 3 * margin_for(job.max_gap)))
    cuts = [wanted.start + len(wanted) * index // max(count, 1) for index in range(count + 1)]
    return [range(*ends) for ends in pairwise(cuts)] if count > 1 else []


@dataclass(frozen=True, eq=False)
class Part:
    stretch: range
    folder: Path
    summary: Mapping[str, Any]
    doubts: Sequence[str]

    @property
    def matched(self) -> int:
        return sum(camera["matched"] for camera in self.summary["cameras"])


def _shared(earlier: pd.DataFrame, later: pd.DataFrame, cut: int) -> pd.DataFrame:
    """The detections before the cut that both parts have."""
    rows = shared_detections(earlier, later[later["frame"] < cut])
    return rows.assign(age=cut - rows["frame"])


class _Joiner:
    def __init__(self, recording: results.Recording, starts: Sequence[results.Source]) -> None:
        """`starts` have the timing by which the parts were cut, before any lag was found."""
        self._recording, self._sources = recording, starts
        self._own, self._animals = [Numbering() for _ in starts], Numbering()
        self._rejects = [Numbering() for _ in starts]
        self._ends: list[pd.DataFrame] = []
        self._rejected_ends: list[pd.DataFrame] = []

    def _renumbered(self, tracks: Tracks) -> Tracks:
        numbers = tracks.table["track"].to_numpy(copy=True)
        if self._recording.in_space:
            numbers = self._animals(numbers)
        else:
            for source, own in zip(self._sources, self._own, strict=True):
                rows = tracks.table["camera"] == source.name if tracks.cameras else slice(None)
                numbers[rows] = own(numbers[rows])
        return Tracks(tracks.table.assign(track=numbers))

    def _take_rejected(self, part: Part) -> list[pd.DataFrame]:
        kinds = dict.fromkeys(("frame", "track"), "int64") | dict.fromkeys(("x", "y"), "float64")
        table = pd.read_csv(
            part.folder / results.REJECTED,
            dtype=kinds | {"score": "float64", "reason": "str"},
            converters={"camera": unguarded},
        )
        table = table.round(3).assign(animal=-1)
        cut, ends, taken = part.stretch.start, [], []
        for index, (source, numbering) in enumerate(zip(self._sources, self._rejects, strict=True)):
            rows = table[table["camera"] == source.name]
            shared = [_shared(end, rows, cut) for end in self._rejected_ends[index : index + 1]]
            ends.append(rows := rows[rows["frame"] >= cut])
            numbering.go_on(np.unique(rows["track"]), shared, "track")
            numbers = numbering(rows["track"].to_numpy())
            taken.append(rows.drop(columns="animal").assign(track=numbers))
        self._rejected_ends = ends
        return taken

    def take(self, part: Part) -> Batch:
        """Its own frames under their lasting numbers."""
        stored = [
            results.read_view_table(results.view_path(part.folder, s.name)) for s in self._sources
        ]
        views = [own.select(["frame", "track", "animal", "x", "y"]).to_pandas() for own in stored]
        cuts = [s.offset + round(s.fraction + s.rate * part.stretch.start) for s in self._sources]
        shared = list(map(_shared, self._ends, views, cuts))
        tracks = read_tracks(part.folder / results.TRACKS)
        tracks = Tracks(tracks.table[tracks.frames >= part.stretch.start])
        kept = [view[view["frame"] >= cut] for view, cut in zip(views, cuts, strict=True)]
        present = [tracks.table["track"], *(view["animal"] for view in kept)]
        self._animals.go_on(np.setdiff1d(np.concatenate(present), [-1]), shared, "animal")
        tables = []
        for index, (own, view, table) in enumerate(zip(self._own, kept, stored, strict=True)):
            bridged = (
                []
                if self._recording.in_space
                else tracks.table["track"][
                    tracks.table["camera"] == self._sources[index].name
                    if tracks.cameras
                    else slice(None)
                ]
            )
            own.go_on(
                np.union1d(view["track"], bridged).astype(np.int64),
                shared[index : index + 1],
                "track",
            )
            numbers = own(view["track"].to_numpy())
            animals = (
                self._animals(view["animal"].to_numpy()) if self._recording.in_space else numbers
            )
            tables.append(
                results.with_columns(
                    table.take(view.index.to_numpy()), track=numbers, animal=animals
                )
            )
        self._ends = kept
        return Batch(self._renumbered(tracks), tables, self._take_rejected(part))


def _doubts(parts: Sequence[Part], chosen: Part) -> Iterator[str]:
    where: dict[str, list[range]] = {}
    for part in parts:
        for doubt in part.doubts:
            where.setdefault(doubt, []).append(part.stretch)
    for doubt, stretches in list(where.items())[:_MOST_DOUBTS]:
        frames = listing((f"{own.start} to {own.stop - 1}" for own in stretches), 3)
        yield doubt if len(stretches) == len(parts) else f"in frames {frames}: {doubt}"
    if len(where) > _MOST_DOUBTS:
        yield f"there are {len(where) - _MOST_DOUBTS} more such warnings."

    def offsets(part: Part) -> list[int]:
        return [camera["offset"] for camera in part.summary["cameras"]]

    if odd := [p for p in parts if p.matched > _ENOUGH_MATCHED and offsets(p) != offsets(chosen)]:
        yield (
            f"from frame {odd[0].stretch.start} the cameras' offsets are {offsets(odd[0])}, and "
            f"elsewhere {offsets(chosen)}. The tracks allow for that, but pose and overlays "
            "take the latter throughout. `calibrate refine` measures a drift."
        )


def _findings(
    parts: Sequence[Part], chosen: Part, recording: results.Recording, tally: Tally
) -> Findings:
    stored = (parse_conditions(read_text(part.folder / CONDITIONS)[0]) for part in parts)
    conditions = list(map(Conditions.joined, zip(*stored, strict=True)))
    cameras = []
    for index, (camera, counts) in enumerate(
        zip(chosen.summary["cameras"], tally.cameras, strict=True)
    ):
        each = [part.summary["cameras"][index] for part in parts]
        # The parts' own counts of the unlinked include their leads.
        unlinked = conditions[index].detections - counts.linked - counts.rejected_points
        joined = {
            "frames": max(own["frames"] for own in each),
            "unlinked": max(unlinked, 0),
            "ignored": sum(own["ignored"] for own in each),
            "background_jumps": sorted({jump for own in each for jump in own["background_jumps"]}),
        }
        cameras.append(camera | joined)
    outside = sum(part.summary.get("outside", 0) for part in parts)
    return Findings(recording, tally, cameras, conditions, outside)


def _first_frame(path: Path, source: results.Source) -> Any:
    try:
        with open_video(path, rotate=source.rotate) as video:
            return video.frame(0)
    except InputError:
        return None


def join_stretches(job: Job, parts: Sequence[Part]) -> dict[str, Any]:
    """Fill the job's folder as one run over the whole recording would. Returns a summary."""
    assert job.output
    folder, chosen = job.output, max(parts, key=lambda part: part.matched)
    recording = results.read_recording(chosen.folder)
    sources = tuple(
        replace(own, path=results.as_seen_from(folder, path))
        for own, path in zip(recording.sources, job.paths, strict=True)
    )
    recording = replace(recording, sources=sources, frames=max(p.summary["frames"] for p in parts))
    starts = [
        replace(s, offset=s.offset - c["lag"])
        for s, c in zip(sources, chosen.summary["cameras"], strict=True)
    ]
    names = [source.name for source in sources]
    joiner, tally = _Joiner(recording, starts), Tally(names, recording.in_space)
    with ExitStack() as stack:
        writer = BatchWriter(stack, folder, names)
        for batch in map(joiner.take, parts):
            writer.add(batch)
            tally.add(batch)
        findings = _findings(parts, chosen, recording, tally)
        doubts = [*recording_doubts(job, findings), *_doubts(parts, chosen)]
        rig = read_toml_rig(chosen.folder / results.RIG) if recording.in_space else None
        areas = read_areas(job, names, [source.size for source in sources])[0]
        views = [
            (_first_frame(path, source), area.pixels())
            for path, source, area in zip(job.paths, sources, areas, strict=True)
        ]
        files = findings.files(folder, recording, doubts, rig, views)
        if rig:
            files[folder / results.RIG] = (chosen.folder / results.RIG).read_bytes()
        write_together(files)
    for doubt in doubts:
        warn(doubt)
    written = *streamed_paths(folder, names), *files
    return findings.summary | {"written": list(map(str, written))}
