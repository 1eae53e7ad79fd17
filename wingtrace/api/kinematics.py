"""The work of `wingtrace kinematics`."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from wingtrace.behavior.kinematics.animals import (
    QUATERNION,
    Animals,
    find_roles,
    gather,
    unsure,
    with_pose,
)
from wingtrace.behavior.kinematics.attitude import lateral_pair
from wingtrace.behavior.kinematics.clock import rate_of
from wingtrace.behavior.kinematics.measure import doubts_about, measure
from wingtrace.calib.rig import MIRRORED_WARNING
from wingtrace.core.arrays import finite_median
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting, require_file, write_together
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.anipose import read_toml_rig
from wingtrace.formats.points import read_tracks
from wingtrace.formats.text.writing import guarded_table, header_text

_PARQUET = (".parquet", ".pq")
_OWN = (results.TRACKS, results.POSE, results.KEYPOINTS)
_EXACT = ("time", "x_m", "y_m", "z_m", "x_px", "y_px")


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path | None = None
    beats: Path | None = None
    fps: float | None = None
    smooth_s: float | None = None
    min_confidence: float = 0.5
    scale: float = 1.0  # metres in a unit of the input
    roles: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Inputs:
    points: Tracks
    pose: Tracks | None
    keypoints: Tracks | None  # the pose's
    folder: Path | None  # of `track`, if they came from one


def _outputs(job: Job) -> tuple[Path, Path]:
    frames = job.output or (job.source if job.source.is_dir() else Path()) / "kinematics.csv"
    if frames.is_dir():
        raise InputError("this is a folder, not a file.", "Name a file to write.", frames)
    beats = job.beats or frames.with_name(f"{frames.stem}_beats{frames.suffix}")
    for path in (frames, beats):
        if path.suffix.casefold() not in (".csv", *_PARQUET):
            raise InputError("this format cannot be written.", "Use .csv or .parquet.", path)
    if frames.resolve() == beats.resolve():
        raise InputError("both tables would go here.", "Give --beats another name.", beats)
    folder = job.source if job.source.is_dir() else job.source.parent
    refuse_overwriting([frames, beats], [job.source, *(folder / name for name in _OWN)])
    return frames, beats


def _read_points(path: Path, scale: float) -> Tracks:
    require_file(path)
    points = read_tracks(path)
    if scale != 1 and "z" not in points.axes:
        raise InputError("--scale is for 3D points, and these are pixels.", "Leave it out.", path)
    return points.moved_to(points.positions * scale)


def _read(job: Job) -> _Inputs:
    source, pose, keypoints = job.source, None, None
    if source.is_dir():
        results.read_recording(folder := source)
        points, is_own = _read_points(folder / results.TRACKS, job.scale), True
        if results.has_pose(folder):
            pose = _read_points(folder / results.POSE, job.scale)
            if missing := [name for name in QUATERNION if name not in pose.table]:
                cause = f"there is no column {listing(missing)}."
                raise InputError(cause, "Run `wingtrace pose` again.", folder / results.POSE)
    else:
        folder, points = source.parent, _read_points(source, job.scale)
        is_own = source.name in _OWN and (folder / results.RECORDING).is_file()
        if set(QUATERNION) <= set(points.table) and len(points.keypoints) < 2:
            pose = points
    if pose is not None and (path := folder / results.KEYPOINTS).is_file():
        keypoints = _read_points(path, job.scale)
    for name, other in ((results.POSE, pose), (results.KEYPOINTS, keypoints)):
        if other and other.axes != points.axes:
            cause = f"this is {len(other.axes)}D, but the paths are {len(points.axes)}D."
            raise InputError(cause, "Run `wingtrace pose` again.", folder / name)
    return _Inputs(points, pose or None, keypoints or None, folder if is_own else None)


def _frame_rate(job: Job, inputs: _Inputs) -> float:
    stated = results.read_recording(inputs.folder).fps if inputs.folder else None
    with suppress(*[InputError] * bool(job.fps)):
        for points in (inputs.points, inputs.pose):
            stated = stated or (rate_of(points) if points else None)
    if job.fps and stated and abs(job.fps / stated - 1) > 0.002:
        warn(f"--fps {job.fps:g} is used, though the input says {stated:g} frames a second.")
    if not (fps := job.fps or stated):
        raise InputError("the frame rate is not known.", "Give the camera's own with --fps.")
    return fps


def _rig_doubts(folder: Path | None) -> Iterator[str]:
    if not folder or not (folder / results.RIG).is_file():
        return
    rig = read_toml_rig(folder / results.RIG)
    if rig.mirrored:
        yield MIRRORED_WARNING
    if str(rig.metadata.get("fit", {}).get("alignment")).startswith(("none", "origin")):
        yield (
            "the rig is not aligned to gravity, so climb, heading, turn rate, yaw, pitch and bank "
            "refer to a z that is only roughly up. Calibrate with --throw or --axes."
        )


def _animals(job: Job, inputs: _Inputs) -> tuple[list[Animals], dict[str, str]]:
    """Each camera's animals, and the keypoints that were taken for each role."""
    points, pose, keypoints = inputs.points, inputs.pose, inputs.keypoints
    center = {role: name for role, name in job.roles.items() if role == "center"}
    parts = {role: name for role, name in job.roles.items() if role != "center"}
    roles = find_roles(points.keypoints, center if keypoints else job.roles)
    used = points.table["keypoint"].isin(list(roles.values())).to_numpy()
    if (left_out := int(unsure(points, job.min_confidence)[used].sum())) > 0.1 * used.sum():
        warn(
            f"{left_out} of {used.sum()} points have a confidence under {job.min_confidence:g}, "
            "and are left out. --min-confidence sets that limit."
        )
    views = [gather(view, roles, job.min_confidence) for view in points.per_camera()]
    if pose:
        posed = find_roles(keypoints.keypoints, parts) if keypoints else {}
        posed = {role: name for role, name in posed.items() if role.endswith("_tip")}
        views = [with_pose(views[0], pose, keypoints, posed), *views[1:]]
        roles = {role: name for role, name in roles.items() if role == "center"} | posed
    pair = lateral_pair(views[0]) if views[0].in_space else None
    unused = tuple(part for part in ("shoulder", "wrist") if part != pair)
    return views, {role: name for role, name in roles.items() if not role.endswith(unused)}


def _joined(tables: list[pd.DataFrame], points: Tracks) -> pd.DataFrame:
    if points.cameras:
        tables = [t.assign(camera=name) for t, name in zip(tables, points.cameras, strict=True)]
    table = pd.concat(tables, ignore_index=True)
    if names := points.individuals:
        table["individual"] = table["track"].map(names).astype("string")
    return table.sort_values(["frame", "track"], kind="stable")


def _table_bytes(table: pd.DataFrame, path: Path) -> bytes:
    """Seven digits are more than any derived value holds, and halve the size of a CSV."""
    derived = [name for name in table.select_dtypes("float64") if name not in _EXACT]
    table = table.astype(dict.fromkeys(derived, np.float32))
    is_parquet, data = path.suffix.casefold() in _PARQUET, io.BytesIO()
    stored = pa.Table.from_pandas(
        table if is_parquet else guarded_table(table), preserve_index=False
    )
    if is_parquet:
        pyarrow.parquet.write_table(stored, data, use_dictionary=False)
    else:
        data.write(header_text([stored.column_names]).encode())
        pyarrow.csv.write_csv(stored, data, pyarrow.csv.WriteOptions(include_header=False))
    return data.getvalue()


def _medians(table: pd.DataFrame, *names: str) -> dict[str, float]:
    return {name: finite_median(table[name].to_numpy(np.float64)) for name in names}


def kinematics_files(job: Job, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Write the table of frames and the table of beats. Returns a summary."""
    require_positive(job.fps, "the frame rate")
    require_positive(job.scale, "the scale")
    if job.smooth_s is not None and not 0 <= job.smooth_s <= 3600:
        raise InputError(f"--smooth is {job.smooth_s:g}.", "Give seconds, from 0 to 3600.")
    if not 0 <= job.min_confidence <= 1:
        raise InputError(f"--min-confidence is {job.min_confidence:g}.", "Give 0 to 1.")
    outputs = _outputs(job)
    progress("Reading")
    with blaming(job.source):
        inputs = _read(job)
        fps = _frame_rate(job, inputs)
        views, roles = _animals(job, inputs)
    progress("Measuring")
    found = [measure(animals, fps, job.smooth_s) for animals in views]
    for doubt in _rig_doubts(inputs.folder):
        warn(doubt)
    for animals, kinematics in zip(views, found, strict=True):
        for doubt in doubts_about(animals, kinematics):
            warn(doubt)
    progress("Writing")
    frames = _joined([kinematics.frames for kinematics in found], inputs.points)
    beats = _joined([kinematics.beats for kinematics in found], inputs.points)
    tables = zip(outputs, (frames, beats), strict=True)
    write_together({path: _table_bytes(table, path) for path, table in tables})
    in_space = views[0].in_space
    return {
        "dimensions": 2 + in_space,
        "fps": fps,
        "tracks": sum(len(np.unique(animals.tracks)) for animals in views),
        "rows": len(frames),
        "oriented_rows": int(frames["yaw_deg"].notna().sum()),
        "poor_fit_rows": int(frames["poor_fit"].sum()),
        "orientation_from": "pose" if inputs.pose else "keypoints",
        "keypoints": roles,
        "smooth_s": max(kinematics.window_s for kinematics in found),
        "gaps": sum(kinematics.gaps for kinematics in found),
        "beats": len(beats),
        "medians": _medians(frames, "speed_m_s" if in_space else "speed_px_s")
        | _medians(beats, "frequency_hz", "amplitude_deg", "strouhal"),
        "written": list(map(str, outputs)),
    }
