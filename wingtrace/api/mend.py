"""The work of `wingtrace mend`: a folder of results with a person's mends applied."""

import io
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from wingtrace.core.animals import VIEW_COLUMNS, AnimalTally
from wingtrace.core.errors import InputError
from wingtrace.core.files import replacing, write_together
from wingtrace.core.tracks import Tracks
from wingtrace.formats import labels, results
from wingtrace.formats.mends import DELETED, Mends, identity_of
from wingtrace.formats.points import read_tracks
from wingtrace.formats.pose import PoseWriter, read_pose
from wingtrace.formats.tracks import tracks_bytes

MENDED = "mended"
_NOTE = "MENDED.txt"


def _mended(table: pd.DataFrame, mends: Mends) -> pd.DataFrame:
    numbers = mends.numbers(table["track"].to_numpy(), table["frame"].to_numpy())
    return table.assign(track=numbers)[numbers != DELETED]


def _mended_view(source: results.Source, path: Path, mends: Mends) -> Iterator[pa.Table]:
    with pyarrow.parquet.ParquetFile(path) as file:
        yield file.schema_arrow.empty_table()
        for group in map(file.read_row_group, range(file.num_row_groups)):
            frames = source.timing.nearest_common(group["frame"].to_numpy())
            animals = np.maximum(mends.numbers(group["animal"].to_numpy(), frames), -1)
            yield results.with_columns(group, animal=animals)


def _bouts(rows: list[labels.Row], mends: Mends) -> Iterator[labels.Row]:
    """A bout that was labelled across a join is whole again."""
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


def _instants(rows: list[labels.Row], mends: Mends) -> Iterator[labels.Row]:
    for row in rows:
        for track, *_ in mends.spans(row["track"], row["frame"], row["frame"] + 1):
            yield row | {"track": track}


def _labels(source: Path, output: Path, mends: Mends) -> Iterator[tuple[Path, str]]:
    """Beside the tracks, so that what is labelled later in the new folder is never replaced."""
    for kind, moved in (
        (labels.BOUTS, _bouts),
        (labels.STARTS, _instants),
        (labels.POSE, _instants),
    ):
        path, rows = output / f"labelled_{kind.name}.csv", labels.read_rows(kind, source)
        if rows or path.exists():
            yield path, labels.rows_text(kind, list(moved(rows, mends)))


def _read_mends(folder: Path, source: Path, tracks: Tracks) -> Mends:
    if not (mends := labels.mends_in(labels.read_rows(labels.MENDS, source))).pieces:
        raise InputError(
            "no track has been mended.", f"Do so in `wingtrace view {folder}`.", source
        )
    if labels.read_facts(source).get("tracks") != identity_of(
        tracks.table["track"].to_numpy(), tracks.frames
    ):
        remedy = "They were tracked anew since. Mend them again in `wingtrace view`."
        raise InputError("these mends belong to other tracks.", remedy, source)
    return mends


def mend_files(
    folder: Path, output: Path | None = None, source: Path | None = None
) -> dict[str, Any]:
    """`source` is the folder of labels. Returns a summary."""
    output, source = output or folder / MENDED, source or folder / labels.FOLDER
    recording, tracks = results.read_recording(folder), read_tracks(folder / results.TRACKS)
    is_ours = (output / _NOTE).exists() and output.resolve() != folder.resolve()
    if output.exists() and not is_ours and (output.is_file() or any(output.iterdir())):
        raise InputError("this holds other files.", "Name a folder of its own.", output)
    mends, is_posed = _read_mends(folder, source, tracks), results.has_pose(folder)
    mended = Tracks(_mended(tracks.table, mends), tracks.frame_count)
    sources = tuple(
        replace(own, path=results.as_seen_from(output, folder / own.path))
        for own in recording.sources
    )
    files: dict[Path, str | bytes] = {
        output / results.TRACKS: tracks_bytes(mended, output / results.TRACKS),
        output / results.RECORDING: results.recording_text(replace(recording, sources=sources)),
        **dict(_labels(source, output, mends)),
    }
    if is_posed:
        pose, points = io.BytesIO(), io.BytesIO()
        PoseWriter(pose, points, recording.fps, recording.in_space).add(
            _mended(read_pose(folder / results.POSE), mends).sort_values(["track", "frame"]),
            Tracks(_mended(read_tracks(folder / results.KEYPOINTS).table, mends)),
        )
        files |= {
            output / results.POSE: pose.getvalue(),
            output / results.KEYPOINTS: points.getvalue(),
        }
    write_together(
        {output / _NOTE: "`wingtrace mend` wrote this folder, and replaces it when run.\n"}
    )
    animals = AnimalTally(recording.numbering_cameras)
    animals.add_tracks(mended)
    with ExitStack() as stack:
        for camera, own in enumerate(recording.sources):
            writer = stack.enter_context(results.writing_view(results.view_path(output, own.name)))
            for view in _mended_view(own, results.view_path(folder, own.name), mends):
                writer.add_table(view)
                known = [name for name in VIEW_COLUMNS if name in view.column_names]
                animals.add_view(camera, view.select(known).to_pandas())
        files[output / results.ANIMALS] = results.animals_text(animals.table(recording.fps))
        for name in (results.RIG, results.BODY, results.REJECTED):
            if (folder / name).exists():
                shutil.copyfile(folder / name, stack.enter_context(replacing(output / name)))
            else:
                (output / name).unlink(missing_ok=True)
        write_together(files)
    if is_posed:
        facts = results.pose_facts(folder)
        view = {"view_deg": facts["view_deg"]} if "view_deg" in facts else {}
        write_together(results.pose_stamp(output, **view))
    counts = [int(own.table["track"].nunique()) for own in (tracks, mended)]
    return {"tracks_before": counts[0], "tracks": counts[1], "written": [str(output)]}
