"""`measure_kinematics`: speed, turning and attitude in each frame, and each wingbeat's stroke."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from wingtrace.api.known import find_body, find_length_unit, find_rig
from wingtrace.api.options.flight import KinematicsOptions
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.result import Result, Summary, command, format_table
from wingtrace.api.tracking import Pose, Tracking, read_tracking, resolve_tracking
from wingtrace.behavior.kinematics.animals import (
    QUATERNION,
    gather_views,
)
from wingtrace.behavior.kinematics.checks import check_flight
from wingtrace.behavior.kinematics.measure import measure_flight
from wingtrace.behavior.plausibility import Flier
from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.core.arrays import finite_median
from wingtrace.core.checks import report
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import require_separate
from wingtrace.core.tracks import Tracks, replace_table
from wingtrace.core.units import metres_in
from wingtrace.formats import results
from wingtrace.formats.points import as_tracks, read_tracks
from wingtrace.formats.text.files import PARQUET_SUFFIXES, escape_table, format_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED = ("speed_m_s", "speed_px_s", "z_m", "turn_rate_deg_s", "pitch_deg", "bank_deg")
_TRACKING_FILES = (results.TRACKS, results.POSE, results.KEYPOINTS)
_DOUBLE_PRECISION = ("time", "x_m", "y_m", "z_m", "x_px", "y_px")


@dataclass(frozen=True)
class _Inputs:
    points: Tracks
    pose: Tracks | None
    keypoints: Tracks | None  # the pose's
    tracking: Tracking | None  # that they came from
    is_unit_stated: bool  # the points are in metres by now, or taken to be


def _output_paths(frames: Path, beats: PathLike | None) -> tuple[Path, Path]:
    if frames.is_dir():
        raise InputError("this is a folder, not a file.", "Name a file to write.", frames)
    beats = Path(beats or frames.with_name(f"{frames.stem}_beats{frames.suffix}"))
    for path in (frames, beats):
        if path.suffix.casefold() not in (".csv", *PARQUET_SUFFIXES):
            raise InputError("this format cannot be written.", "Use .csv or .parquet.", path)
    require_separate({"output": frames, "beats": beats})
    return frames, beats


def _read_inputs(options: KinematicsOptions) -> _Inputs:
    source: Any = options.source
    tracking = resolve_tracking(source)
    points = tracking.tracks if tracking else as_tracks(source)
    pose = keypoints = None
    if isinstance(source, Pose):
        pose, keypoints = as_tracks(source.table), source.keypoints
        posed_tracks = np.intersect1d(pose.table["track"], points.table["track"])
        points = points.select(tracks=posed_tracks.tolist())
    elif tracking and (stored := tracking.pose):
        # Read as tracks: `stored.table` would also demand the joints' columns.
        pose, keypoints = read_tracks(path := tracking._file(results.POSE)), stored.keypoints
        if missing := [name for name in QUATERNION if name not in pose.table]:
            cause = f"there is no column {listing(missing)}."
            raise InputError(cause, "Run `wingtrace pose` again.", path)
    elif set(QUATERNION) <= set(points.table) and len(points.keypoints) < 2:
        pose = points
    if isinstance(source, Path) and not tracking:
        if pose is not None and (path := source.with_name(results.KEYPOINTS)).is_file():
            keypoints = read_tracks(path)
        if source.name in _TRACKING_FILES and source.with_name(results.RECORDING).is_file():
            tracking = read_tracking(source.parent)
    for name, other in (("pose is", pose), ("pose's keypoints are", keypoints)):
        if other and other.axes != points.axes:
            cause = f"the {name} {len(other.axes)}D, but the paths are {len(points.axes)}D."
            raise InputError(cause, "Run `wingtrace pose` again.")
    given = [name for name in ("scale", "unit") if options.is_given(name)]
    if given and "z" not in points.axes:
        raise InputError(f"`{given[0]}` is for 3D points, and these are pixels.", "Leave it out.")
    if given[1:]:
        raise InputError("`scale` and `unit` each say what the lengths are.", "Give one of them.")
    unit = find_length_unit(options.unit, find_rig(tracking), points, pose, keypoints)
    scale = options.scale if "scale" in given else metres_in(unit)
    pose, keypoints = (t.moved_to(t.positions * scale) if t else None for t in (pose, keypoints))
    return _Inputs(_scale_lengths(points, scale), pose, keypoints, tracking, bool(unit or given))


def _scale_lengths(points: Tracks, scale: float) -> Tracks:
    lengths = points.table.filter([*points.axes, *(f"sigma_{axis}" for axis in points.axes)])
    scaled = {name: pd.to_numeric(lengths[name], errors="coerce") * scale for name in lengths}
    return replace_table(points, points.table.assign(**scaled))


def _frame_rate(options: KinematicsOptions, inputs: _Inputs) -> float:
    stated = inputs.tracking.fps if inputs.tracking else None
    try:
        for points in (inputs.points, inputs.pose):
            stated = stated or (points.fps if points else None)
    except InputError:  # the times are uneven, which matters only if they are needed
        if not options.fps:
            raise
    if options.fps and stated and abs(options.fps / stated - 1) > 0.002:
        warn(f"`fps={options.fps:g}` is used, though the input says {stated:g} frames a second.")
    if not (fps := options.fps or stated):
        raise InputError("the frame rate is not known.", "Give the camera's own as `fps`.")
    return fps


def _rig_warnings(rig: Rig | None) -> Iterator[str]:
    if not rig:
        return
    if rig.mirrored:
        yield MIRRORED_WARNING
    if str(rig.metadata.get("fit", {}).get("alignment")).startswith(("none", "origin")):
        yield (
            "the rig is not aligned to gravity, so climb, heading, turn rate, yaw, pitch and bank "
            "refer to a z that is only roughly up. Calibrate with `throw` or `axes`."
        )


def _given_roles(options: KinematicsOptions) -> dict[str, str]:
    if len(options.shoulders) not in (0, 2):
        cause = f"`shoulders` is '{','.join(options.shoulders)}'."
        raise InputError(cause, "Name the left, a comma, and the right.")
    roles = ("center", "head", "tail", "left_tip", "right_tip")
    named = {role: getattr(options, role) for role in roles}
    named |= zip(("left_shoulder", "right_shoulder"), options.shoulders, strict=False)
    return {role: name for role, name in named.items() if name}


def _join_cameras(tables: list[pd.DataFrame], points: Tracks) -> pd.DataFrame:
    if points.cameras:
        tables = [t.assign(camera=name) for t, name in zip(tables, points.cameras, strict=True)]
    table = pd.concat(tables, ignore_index=True)
    if names := points.individuals:
        table["individual"] = table["track"].map(names).astype("string")
    return table.sort_values(["frame", "track"], kind="stable", ignore_index=True)


def _table_bytes(table: pd.DataFrame, path: Path) -> bytes:
    # Seven digits are more than any derived value holds, and halve the size of a CSV.
    derived = [name for name in table.select_dtypes("float64") if name not in _DOUBLE_PRECISION]
    table = table.astype(dict.fromkeys(derived, np.float32))
    data = io.BytesIO()
    if path.suffix.casefold() in PARQUET_SUFFIXES:
        stored = pa.Table.from_pandas(table, preserve_index=False)
        pyarrow.parquet.write_table(stored, data, use_dictionary=False)
    else:
        stored = pa.Table.from_pandas(escape_table(table), preserve_index=False)
        data.write(format_csv([stored.column_names]).encode())
        pyarrow.csv.write_csv(stored, data, pyarrow.csv.WriteOptions(include_header=False))
    return data.getvalue()


def _medians(table: pd.DataFrame, *names: str) -> dict[str, float]:
    return {name: finite_median(table[name].to_numpy(np.float64)) for name in names}


class Kinematics(Result):
    """How each animal moves, from `measure_kinematics`.

    Attributes:
        frames: A DataFrame with a row for each animal in each frame, as in kinematics.csv.
        beats: A DataFrame with a row for each wingbeat.
    """

    def __init__(self, frames: pd.DataFrame, beats: pd.DataFrame, summary: Summary) -> None:
        self.frames, self.beats = frames, beats
        self._summary = summary

    def _summarize(self) -> Summary:
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        tracks, medians, roles = summary["tracks"], summary["medians"], summary["keypoints"]
        yield (
            f"{summary['rows']} rows of {tracks} track{'s' * (tracks != 1)} in "
            f"{summary['dimensions']}D at {summary['fps']:g} frames a second, "
            f"smoothed over {summary['smooth_s']:.3g} s"
        )
        if roles:
            yield "Keypoints: " + ", ".join(f"{role} = {name}" for role, name in roles.items())
        if oriented := summary["oriented_rows"]:
            yield f"{oriented} rows have an orientation, from the {summary['orientation_from']}"
        if summary["rows"]:
            yield f"{summary['beats']} wingbeats. Medians:"
            yield from format_table(list(medians), [list(medians.values())])

    def plot(self) -> "Figure":
        """Draw speed, turning and attitude over time, for the longest tracks."""
        from wingtrace.render.plots import plot_series  # matplotlib is slow to import

        return plot_series(self.frames, [name for name in _PLOTTED if name in self.frames])

    def save(self, path: PathLike, beats: PathLike | None = None) -> list[Path]:
        """Write both tables, and return their files.

        Args:
            path: The file of `frames`, as .csv or .parquet.
            beats: The file of the wingbeats. Default: the same name, with _beats.
        """
        tables = zip(_output_paths(Path(path), beats), (self.frames, self.beats), strict=True)
        return self._write({file: _table_bytes(table, file) for file, table in tables})


@command(KinematicsOptions)
def measure_kinematics(options: KinematicsOptions) -> Kinematics:
    """Measure speed, turning and attitude in each frame, and the stroke of each wingbeat.

    flight = wingtrace.measure_kinematics(pose)
    flight.frames["speed_m_s"], flight.beats["amplitude_deg"]
    """
    if options.output:
        _output_paths(options.output, options.beats)
    options.progress("Reading")
    with blaming(options.source if isinstance(options.source, Path) else None):
        inputs = _read_inputs(options)
        fps = _frame_rate(options, inputs)
        views, roles = gather_views(
            inputs.points,
            inputs.pose,
            inputs.keypoints,
            _given_roles(options),
            options.min_confidence,
        )
    body = find_body(options.body, options.source, inputs.tracking)
    options.progress("Measuring")
    found = [measure_flight(animals, fps, options.smooth) for animals in views]
    report(_rig_warnings(find_rig(inputs.tracking)))
    for animals, tables, camera in zip(views, found, inputs.points.cameras or [""], strict=True):
        report(check_flight(animals, tables, Flier(fps, inputs.is_unit_stated, body), camera))
    frames = _join_cameras([tables.frames for tables in found], inputs.points)
    beats = _join_cameras([tables.beats for tables in found], inputs.points)
    in_space = views[0].in_space
    summary = {
        "dimensions": 2 + in_space,
        "fps": fps,
        "tracks": sum(len(np.unique(animals.tracks)) for animals in views),
        "rows": len(frames),
        "oriented_rows": int(frames["yaw_deg"].notna().sum()),
        "poor_fit_rows": int(frames["poor_fit"].sum()),
        "orientation_from": "pose" if inputs.pose else "keypoints",
        "keypoints": roles,
        "smooth_s": max(tables.window_s for tables in found),
        "gaps": sum(tables.gaps for tables in found),
        "beats": len(beats),
        "medians": _medians(frames, "speed_m_s" if in_space else "speed_px_s")
        | _medians(beats, "frequency_hz", "amplitude_deg", "strouhal"),
    }
    flight = Kinematics(frames, beats, summary)
    if inputs.tracking:
        flight._inputs = inputs.tracking._inputs
    elif isinstance(options.source, Path):
        flight._inputs = [options.source.with_name(name) for name in _TRACKING_FILES]
    return flight
