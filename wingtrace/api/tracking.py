"""The results of `track` and `fit_pose`, which later commands start from."""

import io
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from wingtrace.api.folders import find_updates
from wingtrace.api.lineage import Lineage, check_video, note_source, read_lineage, read_verdicts
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.result import Contents, Result, Summary, format_table
from wingtrace.body.model import Body
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import finite_median
from wingtrace.core.choices import LONE_VIEW_DEG
from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import replacing, require_folder, write_together
from wingtrace.core.tracks import Tracks
from wingtrace.core.verdicts import Verdict, mark_warnings
from wingtrace.formats import records, results
from wingtrace.formats.bodies import find_body_file, read_body
from wingtrace.formats.points import read_tracks
from wingtrace.formats.pose import PoseWriter, read_pose
from wingtrace.formats.rigs import read_rig
from wingtrace.render.verdict import replace_part
from wingtrace.tracking.animals import AnimalTally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHEET = "pose.png"


class Tracking(Result):
    """Every animal's path through a recording, from `track` or `read_tracking`.

    Attributes:
        tracks: `Tracks` in the rig's unit (usually metres), or in pixels if there is no rig.
        animals: A DataFrame with a row for each track: its frames, travel, speed, size and score.
        rejected: The `Tracks` that were judged to be no animal's, in each camera's pixels.
        rig: The `Rig` as it was used, or None.
        fps: Frames per second, or None.
        pose: The `Pose` that its folder holds, or None.
        folder: Where it lies, or None if it is in memory. Tables are read on first use.
    """

    _stage = "track"
    _folder_verdicts: Sequence[Verdict] = ()  # of every stage, if it was read from its folder

    def __init__(
        self,
        recording: results.Recording,
        folder: Path | None = None,
        summary: Summary | None = None,
        videos: Sequence[Any] = (),
    ) -> None:
        self.folder, self.fps = folder and folder.absolute(), recording.fps
        self._folder_as_given = folder  # as the user wrote it, for messages
        self._recording, self._summary = recording, summary
        self._videos = videos  # as they were given, since arrays have no file to open again
        names = results.TRACKS, results.POSE, results.KEYPOINTS, results.ANIMALS
        self._inputs = [self._file(name) for name in names] if folder else []

    def _file(self, name: str | Path) -> Path:
        assert self.folder
        assert self._folder_as_given
        self._lineage.require_current()
        return (
            self._folder_as_given
            if self._folder_as_given.absolute() == self.folder
            else self.folder
        ) / name

    def _place(self, lineage: Lineage) -> Lineage:
        if self.folder:
            lineage = lineage.lying_in(self.folder, "track")
        else:
            lineage = replace(lineage, folder=None, states={}, sums=sum_tracks(self.tracks))
        home, sources = self.folder or Path(), self._recording.sources
        paths = {each.name: home / each.path for each in sources if each.is_video and each.path}
        videos = lineage.videos or {n: records.glance_at_video(p) for n, p in paths.items()}
        return replace(lineage, videos=videos)

    def _check_rows(self) -> list[dict[str, Any]]:
        rows = [row for verdict in self._folder_verdicts for row in verdict.check_rows()]
        return rows or super()._check_rows()

    def _check_video(self, camera: str, path: Path) -> None:
        for warning in check_video(camera, path, self._lineage.videos.get(camera)):
            warn(warning)

    @cached_property
    def tracks(self) -> Tracks:
        return read_tracks(self._file(results.TRACKS))

    @cached_property
    def animals(self) -> pd.DataFrame:
        if self._file(results.ANIMALS).is_file():
            return results.read_animals(self._file(results.ANIMALS))
        tally = AnimalTally(self._recording.numbering_cameras)  # a folder of an older release
        tally.add_tracks(self.tracks)
        return tally.table(self.fps)

    @cached_property
    def rejected(self) -> Tracks:
        path = self._file(results.REJECTED)
        return read_tracks(path) if path.is_file() else Tracks.from_array(np.empty((0, 2)))

    @cached_property
    def rig(self) -> Rig | None:
        return read_rig(self._file(results.RIG)) if self._recording.in_space else None

    @property
    def pose(self) -> "Pose | None":
        if not self.folder or not results.has_pose(folder := self._file("")):
            return None
        view_angle = results.read_pose_facts(folder).get("view_deg", LONE_VIEW_DEG)
        pose = Pose(self, self.folder / results.BODY, view_angle, folder)
        lineage = read_lineage(folder, "track", "pose")
        own = next(verdict for verdict in lineage.verdicts if verdict.stage == "pose")
        pose._conclude(lineage, own.warnings, own.checks)
        note_source(pose._lineage)
        return pose

    def _view(self, camera: str, animals: range | None = None) -> pa.Table:
        """One camera's detections and their patches, of all animals or of some."""
        if not self.folder:
            return results.select_animals(self._view_parts(camera), animals)
        return results.read_view_table(results.view_path(self._file(""), camera), animals)

    def _view_parts(self, camera: str) -> Iterator[pa.Table]:
        """One camera's detections in parts that fit in memory; the first may be empty."""
        return results.read_view_parts(results.view_path(self._file(""), camera))

    def _lone_rig(self, view_angle: float) -> Rig:
        """A nominal camera at the origin, for a video without a rig."""
        from wingtrace.pose3d.templates.flight import make_lone_rig  # scipy is slow to import

        source = self._recording.sources[0]
        return make_lone_rig(source.name, source.size or (1, 1), view_angle)

    def _recording_in(self, folder: Path) -> results.Recording:
        """The recording, with the paths of its inputs as another folder sees them."""
        home = self.folder or Path()
        sources = (
            replace(s, path=s.path and results.relative_path(folder, home / s.path))
            for s in self._recording.sources
        )
        return replace(self._recording, sources=tuple(sources))

    def _is_in(self, folder: Path) -> bool:
        return bool(self.folder and self.folder.resolve() == folder.resolve())

    def _summarize(self) -> Summary:
        recording = self._recording
        return self._summary or {
            "dimensions": 2 + recording.in_space,
            **{key: getattr(recording, key) for key in ("frames", "fps", "start", "stop")},
            "tracks": len(self.animals),
        }

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        tracks, in_space = summary["tracks"], summary["dimensions"] == 3
        span = f"{summary['frames']} frames"
        if summary["start"] or summary["stop"]:
            span = f"frames {summary['start']} to {(summary['stop'] or summary['frames']) - 1}"
        yield f"{tracks} track{'s' * (tracks != 1)} in {summary['dimensions']}D over {span}"
        if not (cameras := summary.get("cameras")):
            return
        if tracks:
            yield (
                f"Up to {summary['most_at_once']} at once; the median lasts "
                f"{summary['median_track_frames']:.0f} frames"
                + (f"; median error {summary['error_px']:.2f} px" if in_space else "")
            )
        if summary["outside"]:
            yield f"{summary['outside']} points were left out by the volumes"
        keys = ["name", "frames", "detections", *["matched"] * in_space]
        keys += ["unlinked"] * any("noise" not in c and c.get("unlinked") for c in cameras)
        keys += ["ignored"] * any(camera.get("ignored") for camera in cameras)
        of_videos = "rejected", "animals", "noise", "shake_px", "drift_px"
        keys += [key for key in of_videos if key in cameras[0]]
        yield from format_table(["camera", *keys[1:]], ([c[key] for key in keys] for c in cameras))

    def plot(self) -> "Figure":
        """Draw the paths: in space among the cameras, or in each camera's pixels."""
        from wingtrace.render.plots import plot_trajectories  # matplotlib is slow to import

        return plot_trajectories(self.tracks, self.rig)

    def save(self, path: PathLike) -> list[Path]:
        """Write the folder that `wingtrace track` writes, and return its files.

        Args:
            path: The folder to write to. It is made if it does not exist.
        """
        require_folder(folder := Path(path), "the results")
        self.written = [] if self._is_in(folder) else self._save_in(folder)
        return list(self.written)

    def _save_in(self, folder: Path) -> list[Path]:
        views = [results.view_path(Path(), source.name) for source in self._recording.sources]
        tables = map(Path, (results.TRACKS, results.REJECTED, results.ANIMALS))
        names = *tables, *views, Path(results.REPORT), Path(results.RIG)
        present = [name for name in names if self._file(name).is_file()]
        records.require_whole(self._file(results.TRACKS))
        with ExitStack() as stack:
            for name in present:
                shutil.copyfile(self._file(name), stack.enter_context(replacing(folder / name)))
            text = results.format_recording(self._recording_in(folder))
            write_together({folder / results.RECORDING: text})
        return [folder / name for name in (*present, Path(results.RECORDING))]

    def _ensure_saved_in(self, folder: Path) -> list[Path]:
        """See that a folder holds these tracks, before a result of theirs is added to it."""
        if self._is_in(folder):
            return []
        if not (folder / results.TRACKS).exists():
            return self.save(folder)
        ours, theirs = (
            tracks.table[["frame", "track", *tracks.axes]].sort_values(["frame", "track", "x"])
            for tracks in (self.tracks, read_tracks(folder / results.TRACKS))
        )
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=1e-6):
            raise InputError("this holds other tracks.", "Name a folder of its own.", folder)
        return []


class Pose(Result):
    """A body that is fitted to each animal in each frame, from `fit_pose`.

    Attributes:
        table: A DataFrame with a row for each animal in each frame, as in pose.csv.
        keypoints: `Tracks` of the head, tail, shoulders, wrists and wing tips, in the tracks' unit.
        tracking: The `Tracking` that it was fitted to.
    """

    _stage = "pose"

    def __init__(
        self, tracking: Tracking, body: str | Path, view_angle: float, folder: Path | None = None
    ) -> None:
        self.tracking, self._folder = tracking, folder and folder.absolute()
        self._body_file, self._view_angle = body, view_angle
        self._inputs, self._sheet = tracking._inputs, b""
        self._summary: Summary = {}

    def _place(self, lineage: Lineage) -> Lineage:
        return lineage.lying_in(self._folder, "track", "pose") if self._folder else lineage

    def _file(self, name: str) -> Path:
        assert self._folder
        self._lineage.require_current()
        is_beside_tracks = self._folder == self.tracking.folder
        return self.tracking._file(name) if is_beside_tracks else self._folder / name

    @cached_property
    def table(self) -> pd.DataFrame:
        records.require_whole(path := self._file(results.POSE))
        table, fps = read_pose(path), self.tracking.fps
        return table.assign(time=table["frame"] / fps) if fps and "time" not in table else table

    @cached_property
    def keypoints(self) -> Tracks:
        return read_tracks(self._file(results.KEYPOINTS))

    @property
    def tracks(self) -> Tracks:
        """The `keypoints`, so that a pose can be given to any function that takes tracks."""
        return self.keypoints

    @cached_property
    def _body(self) -> Body:
        if self._folder and self._body_file == self._folder / results.BODY:
            self._lineage.require_current()
        return read_body(self._body_file)

    def _in_space(self) -> tuple[pd.DataFrame, Rig]:
        """The table and its cameras, both in space also if a lone video had no rig."""
        from wingtrace.pose3d.templates.flight import place_in_space  # scipy is slow to import

        if rig := self.tracking.rig:
            return self.table, rig
        rig = self.tracking._lone_rig(self._view_angle)
        return place_in_space(self.table, rig.cameras[0].lens), rig

    def _figures(self, rows: pd.DataFrame, tracks: int, skipped: dict[str, int]) -> Summary:
        spans = rows.drop_duplicates("track")["wingspan_m"].to_numpy(np.float64)
        return {
            "tracks": tracks,
            "posed": len(spans),
            "skipped": skipped,
            "frames": len(rows),
            "poor_frames": int(rows["poor_fit"].sum()),
            "median_quality": finite_median(rows["quality"].to_numpy(np.float64)),
            "median_wingspan_m": finite_median(spans),
        }

    def _summarize(self) -> Summary:
        if not self._summary:
            figures = self._figures(self.table, len(self.tracking.animals), {})
            self._summary = {"body": self._body.name} | figures
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"Posed {summary['posed']} of {summary['tracks']} tracks as a {summary['body']}"
        yield from (f"  {count} {why}" for why, count in summary["skipped"].items())
        if summary["frames"]:
            span_m = summary["median_wingspan_m"]
            yield (
                f"Median quality {summary['median_quality']:.2f}; {summary['poor_frames']} of "
                f"{summary['frames']} frames fit poorly"
                + f"; median wingspan {span_m:.3f} m"
                * math.isfinite(span_m)
            )

    def plot(self) -> "Figure":
        """Draw the wings' angles and the quality of the fit over time, for the longest tracks."""
        from wingtrace.render.plots import plot_series

        return plot_series(self.table, ["shoulder_deg", "wrist_deg", "quality"])

    def save(self, path: PathLike) -> list[Path]:
        """Write pose.csv and keypoints.csv into a folder of the tracks, and return the files.

        Args:
            path: The folder. If it holds no tracks yet, the tracking is saved there too.
        """
        tracks = self.tracking._ensure_saved_in(folder := Path(path))
        self.written = [*tracks, *self._save_in(folder)]
        return list(self.written)

    def _save_in(self, folder: Path) -> list[Path]:
        table, keypoints = io.BytesIO(), io.BytesIO()
        in_space = self.tracking._recording.in_space
        unit = self.keypoints.unit if in_space else None
        writer = PoseWriter(table, keypoints, self._fps, in_space, unit)
        writer.add(self.table, self.keypoints)
        tables = {results.POSE: table.getvalue(), results.KEYPOINTS: keypoints.getvalue()}
        return self._write_with_extras(
            folder, {folder / name: data for name, data in tables.items()}
        )

    @property
    def _fps(self) -> float | None:
        """The frame rate of the fit, which may have been given another than the tracks have."""
        return self.keypoints.fps or self.tracking.fps

    def _write_with_extras(self, folder: Path, tables: Contents) -> list[Path]:
        """Write what goes with the tables, and return the files that a user looks at."""
        from wingtrace.render.pose_report import render_pose_section  # OpenCV is slow to import

        body = {folder / results.BODY: find_body_file(self._body_file).read_bytes()}
        shown: dict[Path, str | bytes] = {folder / SHEET: self._sheet} if self._sheet else {}
        if "method" in self._summary:
            shown |= extend_report(
                folder, "pose", render_pose_section(self._summary, self._sheet or None)
            )
        stamp = results.pose_stamp(folder, view_deg=self._view_angle)
        write_together({**tables, **shown, **body, **stamp})
        return [folder / results.POSE, folder / results.KEYPOINTS, *shown]


def sum_tracks(tracks: Tracks) -> list[float]:
    """A few sums that tell tracks from others, whatever the order of their rows."""
    numbers = tracks.table["track"].to_numpy() + 1
    weighted = np.nansum(tracks.positions.sum(axis=1) / numbers.clip(1))
    return [len(tracks), float(np.sum(numbers * tracks.frames)), float(weighted)]


def read_tracking(folder: PathLike) -> Tracking:
    """Open a folder that `track` wrote. Its `warnings` and `checks` are those of every stage there.

        speeds = wingtrace.read_tracking("dusk").animals["speed"]

    Args:
        folder: The `output` of `track`, or a folder that a `Tracking` was saved to.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"`folder` is a {type(folder).__name__}.", "Give the folder's path.")
    verdicts = read_verdicts(folder := Path(folder))
    lineage = read_lineage(folder, "track", verdicts=verdicts)
    tracking = Tracking(results.read_recording(folder), folder)
    tracking._lineage, tracking._folder_verdicts = lineage, verdicts
    tracking.warnings = [text.removeprefix("track: ") for text in mark_warnings(verdicts)]
    return tracking


def as_tracking(source: Tracking | Path) -> Tracking:
    return source if isinstance(source, Tracking) else read_tracking(source)


def resolve_tracking(source: object) -> Tracking | None:
    """The tracking of a folder, of a pose or of itself; None for plain tracks."""
    if isinstance(source, Pose):
        return source.tracking
    if isinstance(source, Tracking) or (isinstance(source, Path) and source.is_dir()):
        return as_tracking(source)
    return None


def extend_report(folder: Path, key: str, part: str) -> dict[Path, str]:
    """A folder's report with a later command's part; nothing if it has none that can be written."""
    if not (path := folder / results.REPORT).is_file() or not os.access(folder, os.W_OK):
        return {}
    if not (updates := find_updates(folder)):
        return {}
    updates[-1].begin()  # so that no other stage adds its part in between
    return {path: replace_part(path.read_text("utf-8", "replace"), key, part)}
