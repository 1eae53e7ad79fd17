"""The work of `wingtrace convert` for formats that are only written."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.clock import rate_of
from wingtrace.core.choices import Target
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.bodies.reading import read_body
from wingtrace.formats.exports import c3d, movement, nwb, ply, tables
from wingtrace.formats.exports.markers import Markers
from wingtrace.formats.points import read_tracks
from wingtrace.formats.pose import read_pose
from wingtrace.formats.rigs import read_rig
from wingtrace.project.export.scene import scene_bytes
from wingtrace.render.colours import track_bgr

EXPORTS = (
    Target.MOVEMENT,
    Target.ANIPOSE_CSV,
    Target.C3D,
    Target.TRC,
    Target.NWB,
    Target.PLY,
    Target.GLTF,
)


@dataclass(frozen=True)
class Selection:
    """What to export, and what the tracks do not say of themselves."""

    tracks: Sequence[int] = ()
    start: int | None = None
    stop: int | None = None
    rig: Path | None = None
    date: str | None = None

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        kept = table["frame"].between(self.start or 0, self.stop or np.inf, inclusive="left")
        return table[
            kept & (table["track"].isin(self.tracks) if self.tracks else True)
        ].reset_index(drop=True)


def tracks_in(folder: Path, with_keypoints: bool = True) -> Tracks:
    """Those of a folder of `track`, with the pose's keypoints if it has some."""
    length, tracks = results.read_recording(folder).frames, read_tracks(folder / results.TRACKS)
    if not (with_keypoints and results.has_pose(folder)):
        return replace(tracks, frame_count=length)
    posed = read_tracks(folder / results.KEYPOINTS)
    names = list(dict.fromkeys([*tracks.keypoints, *posed.keypoints]))
    table = pd.concat(
        [tracks.table, posed.table[~posed.table["keypoint"].isin(tracks.keypoints)]],
        ignore_index=True,
    )
    return Tracks(
        table.assign(keypoint=pd.Categorical(table["keypoint"].astype(str), names)), length
    )


def _selected(tracks: Tracks, selection: Selection, target: Target) -> Tracks:
    if len(tracks.cameras) > 1:
        raise InputError("these are several cameras' pixels.", "Triangulate them first.")
    if "z" not in tracks.axes and target not in (Target.MOVEMENT, Target.NWB):
        raise InputError(
            f"these points are pixels, and {target} is about 3D.", "Triangulate them first."
        )
    if unknown := sorted(set(selection.tracks) - set(tracks.table["track"].unique())):
        raise InputError(f"there is no track {listing(unknown)}.", "Check --tracks.")
    if not len(table := selection.of(tracks.table)):
        raise InputError("there are no points to write.", "Check the file, --start and --stop.")
    return Tracks(table, min(tracks.length, selection.stop or tracks.length))


def _started(date: str | None) -> datetime:
    if not date:
        warn("NWB wants to know when the recording began, and is told 1970. Give --date.")
        return datetime(1970, 1, 1, tzinfo=UTC)
    try:
        return own if (own := datetime.fromisoformat(date)).tzinfo else own.astimezone()
    except ValueError:
        raise InputError(f"--date is '{date}'.", "Give it as 2026-06-21T21:30+02:00.") from None


def _written_by(write: Callable[[Path], None], suffix: str) -> bytes:
    """For libraries that want a path, and a plain one, of their own."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write(path := Path(folder, f"export{suffix}"))
        except OSError as error:
            remedy = "Check that its disk has room, or set TMPDIR."
            raise InputError(
                f"a scratch file cannot be written ({error}).", remedy, path
            ) from error
        return path.read_bytes()


def exported(
    source: Path,
    tracks: Tracks,
    output: Path,
    target: Target,
    fps: float | None,
    selection: Selection,
) -> str | bytes:
    """`tracks` are those of the `source`, which may be a folder of `track`."""
    require_positive(fps, "the frame rate")
    stated = results.read_recording(source).fps if source.is_dir() else None
    is_timeless = target in (Target.PLY, Target.ANIPOSE_CSV)
    fps = fps or stated or (None if is_timeless else rate_of(tracks))
    markers = Markers(tracks := _selected(tracks, selection, target), start := selection.start or 0)
    match target:
        case Target.ANIPOSE_CSV:
            return tables.anipose_text(markers)
        case Target.PLY:
            numbers, rows = np.unique(tracks.table["track"], return_inverse=True)
            return ply.ply_bytes(
                tracks, np.array([track_bgr(own)[::-1] for own in numbers.tolist()])[rows]
            )
        case Target.MOVEMENT:
            return _written_by(lambda path: movement.write_movement(path, markers, fps), ".nc")
    if not fps:
        raise InputError(f"{target} needs the frame rate, which is not known.", "Give --fps.")
    match target:
        case Target.TRC:
            return tables.trc_text(markers, fps, output.name)
        case Target.C3D:
            return _written_by(lambda path: c3d.write_c3d(path, markers, fps), ".c3d")
        case Target.NWB:
            return _written_by(
                lambda path: nwb.write_nwb(path, tracks, fps, _started(selection.date)), ".nwb"
            )
    rig, posed = selection.rig or (source / results.RIG if source.is_dir() else None), None
    if source.is_dir() and results.has_pose(source):
        posed = selection.of(read_pose(source / results.POSE)), read_body(source / results.BODY)
    return scene_bytes(
        tracks,
        start,
        fps,
        read_rig(rig) if rig else None,
        posed,
        output.suffix.casefold() != ".gltf",
    )
