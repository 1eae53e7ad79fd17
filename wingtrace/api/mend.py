"""`mend_tracks`: a tracking with a person's joins, splits and deletions applied."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from wingtrace.api.folders import MENDED_NOTE
from wingtrace.api.options.tracking import MendOptions
from wingtrace.api.result import Summary, command, saving
from wingtrace.api.tracking import Pose, Tracking, as_tracking
from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together
from wingtrace.core.locks import is_lock
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.formats import labels, results
from wingtrace.formats.anipose import format_rig
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.formats.tracks import encode_tracks
from wingtrace.tracking.animals import VIEW_COLUMNS, AnimalTally


def _renumber(table: pd.DataFrame, mends: Mends) -> pd.DataFrame:
    numbers = mends.numbers(table["track"].to_numpy(), table["frame"].to_numpy())
    return table.assign(track=numbers)[numbers != DELETED]


def _move_bouts(rows: list[labels.Row], mends: Mends) -> Iterator[labels.Row]:
    """Move bouts to the new tracks. One that was labelled across a join becomes whole."""
    parts = [
        (row["behavior"], *span)
        for row in rows
        if row["track"] is not None
        for span in mends.spans(row["track"], row["start"], row["stop"])
    ]
    whole: list[labels.Row] = []
    for behavior, track, start, stop in sorted(parts):
        last = whole[-1] if whole else {}
        if (last.get("behavior"), last.get("track"), last.get("stop")) == (behavior, track, start):
            last["stop"] = stop
        else:
            whole.append({"behavior": behavior, "start": start, "stop": stop, "track": track})
    yield from (*whole, *(row for row in rows if row["track"] is None))


def _move_instants(rows: list[labels.Row], mends: Mends) -> Iterator[labels.Row]:
    for row in rows:
        for track, *_ in mends.spans(row["track"], row["frame"], row["frame"] + 1):
            yield row | {"track": track}


def _label_files(source: Path, output: Path, mends: Mends) -> Iterator[tuple[Path, str]]:
    """The mended label files. They lie beside the tracks, so that later labels are not replaced."""
    for kind in (labels.BOUTS, labels.STARTS, labels.POSE):
        move = _move_bouts if kind is labels.BOUTS else _move_instants
        path, rows = output / f"labelled_{kind.name}.csv", labels.read_rows(kind, source)
        if rows or path.exists():
            yield path, labels.format_rows(kind, list(move(rows, mends)))


def _read_mends(folder: Path | None, source: Path, tracks: Tracks) -> Mends:
    if not (mends := labels.mends_from_rows(labels.read_rows(labels.MENDS, source))).pieces:
        remedy = f"Do so in `wingtrace view {folder or 'DIR'}`."
        raise InputError("no track has been mended.", remedy, source)
    if not labels.read_facts(source).get("tracks") or not labels.belong_to(source, tracks):
        remedy = "They were tracked anew since. Mend them again in `wingtrace view`."
        raise InputError("these mends belong to other tracks.", remedy, source)
    return mends


class _MendedTracking(Tracking):
    """Another tracking as its mends show it. `source` is the folder of labels."""

    def __init__(self, original: Tracking, source: Path) -> None:
        sources = (
            replace(s, path=s.path and str((original.folder or Path()) / s.path))
            for s in original._recording.sources
        )
        recording = replace(original._recording, sources=tuple(sources))
        super().__init__(recording, videos=original._videos)
        self._original, self._source, tracks = original, source, original.tracks
        self._mends = _read_mends(original._folder_as_given, source, tracks)
        self.tracks = wrap_table(_renumber(tracks.table, self._mends), tracks.frame_count)
        self.rig, self.rejected = original.rig, original.rejected
        counts = [int(each.table["track"].nunique()) for each in (tracks, self.tracks)]
        self._summary = {"tracks_before": counts[0], "tracks": counts[1]}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['tracks_before']} tracks have become {summary['tracks']}"

    def _view_parts(self, camera: str) -> Iterator[pa.Table]:
        timing = next(s.timing for s in self._recording.sources if s.name == camera)
        for part in self._original._view_parts(camera):
            frames = timing.nearest_common(part["frame"].to_numpy())
            animals = np.maximum(self._mends.numbers(part["animal"].to_numpy(), frames), -1)
            yield results.with_columns(part, animal=animals)

    @cached_property
    def animals(self) -> pd.DataFrame:
        tally = AnimalTally(self._recording.numbering_cameras)
        tally.add_tracks(self.tracks)
        for camera, source in enumerate(self._recording.sources):
            for part in self._view_parts(source.name):
                known = [name for name in VIEW_COLUMNS if name in part.column_names]
                tally.add_view(camera, part.select(known).to_pandas())
        return tally.table(self.fps)

    @property
    def pose(self) -> Pose | None:
        if not (original := self._original.pose):
            return None
        pose = Pose(self, original._body_file, original._view_angle)
        pose.table = _renumber(original.table, self._mends).sort_values(["track", "frame"])
        pose.keypoints = wrap_table(_renumber(original.keypoints.table, self._mends))
        pose._conclude(
            replace(self._lineage, verdicts=original._lineage.verdicts),
            original._own_warnings,
            original._checks,
        )
        return pose

    def _save_in(self, folder: Path) -> list[Path]:
        _require_free(folder, self._original)
        pose = self.pose
        files: dict[Path, str | bytes] = {
            folder / results.TRACKS: encode_tracks(self.tracks, Path(results.TRACKS)),
            folder / results.ANIMALS: results.format_animals(self.animals),
            folder / results.RECORDING: results.format_recording(self._recording_in(folder)),
            **dict(_label_files(self._source, folder, self._mends)),
        }
        if not self._original.folder or self._original._file(results.REJECTED).is_file():
            files[folder / results.REJECTED] = encode_tracks(self.rejected, Path(results.REJECTED))
        if self.rig:
            files[folder / results.RIG] = format_rig(self.rig)
        note = "`wingtrace mend` wrote this folder, and replaces it when run.\n"
        write_together({folder / MENDED_NOTE: note})
        with ExitStack() as stack:
            for name in (source.name for source in self._recording.sources):
                writer = stack.enter_context(results.writing_view(results.view_path(folder, name)))
                for part in self._view_parts(name):
                    writer.add_table(part)
            write_together(files)
        if pose:
            with saving(pose, folder):
                pose._save_in(folder)
        return [folder]


def _require_free(folder: Path, original: Tracking) -> None:
    is_ours = (folder / MENDED_NOTE).exists() and not original._is_in(folder)
    if (
        folder.exists()
        and not is_ours
        and (folder.is_file() or not all(map(is_lock, folder.iterdir())))
    ):
        raise InputError("this holds other files.", "Name a folder of its own.", folder)


@command(MendOptions)
def mend_tracks(options: MendOptions) -> Tracking:
    """Apply the joins, splits and deletions that were made in `view`, to tracks and pose alike.

    Example:
        flight = wingtrace.measure_kinematics(wingtrace.mend_tracks("dusk"))
    """
    tracking = as_tracking(options.tracking)
    if options.output:
        _require_free(options.output, tracking)
    if not options.labels and not tracking.folder:
        raise InputError("these tracks lie in no folder.", "Give `labels`, the folder of view.")
    return _MendedTracking(tracking, options.labels or tracking._file(labels.FOLDER))
