"""The results of `track`: batches of rows as they are stored, and running totals over them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints, Mask, finite_median
from wingtrace.core.choices import Polarity
from wingtrace.core.files import replacing
from wingtrace.core.tracks import Tracks, categorical, replace_table, state_unit, wrap_table
from wingtrace.formats import results
from wingtrace.formats.tracks import encode_tracks
from wingtrace.render.track_report import CameraPicture, track_report
from wingtrace.tracking.animals import VIEW_COLUMNS, AnimalTally
from wingtrace.tracking.detection.shapes import measure_shapes
from wingtrace.tracking.detections import SIGN, Detections
from wingtrace.tracking.feeds import Conditions
from wingtrace.tracking.tracker import CameraTracks, Window

_MAX_DRAWN, _DRAWN_STEP, _MAX_POINTS = 300, 2, 400  # tracks, frames and points; for a small report
_RARE_SHARE = 0.05  # of the detections; fewer of one shade do not make the animals "both"


@dataclass(frozen=True, eq=False)
class Batch:
    """Some frames' results as they are stored. `views` and `rejected` are each camera's."""

    tracks: Tracks
    views: list[pa.Table]
    rejected: list[pd.DataFrame]  # frame, track, x, y, score, reason

    def rejected_tracks(self, names: Sequence[str]) -> Tracks:
        cameras = np.repeat(np.arange(len(names)), list(map(len, self.rejected)))
        keypoint, camera = categorical(["center"], 0 * cameras), categorical(names, cameras)
        return wrap_table(pd.concat(self.rejected).assign(keypoint=keypoint, camera=camera))


def _view_table(seen: CameraTracks, offset: int) -> pa.Table:
    """The rows of a camera's file in views/. `offset` is what the feed took off its frames."""
    found = seen.found
    assert found.tracks is not None
    patches, measures = measure_shapes(seen.blobs, seen.rows) if seen.blobs else (None, {})
    columns = {"frame": found.frames + offset, "track": found.tracks, "animal": seen.animals}
    x, y = found.in_frame_pixels().centers.T
    measures = {"x": x, "y": y, **measures}
    if found.shifts is not None:
        measures |= {"shift_x": found.shifts[:, 0], "shift_y": found.shifts[:, 1]}
    if seen.blobs:
        measures["size_px"] = found.sizes_px
    if found.features is not None and found.scores is not None:
        measures |= {"sign": found.features[:, SIGN], "score": found.scores}
    columns |= {name: values.astype(np.float32) for name, values in measures.items()}
    return results.view_table(columns, patches)


def _rejected_rows(found: Detections | None, source: results.Source) -> pd.DataFrame:
    """Rejected rows at the common frames."""
    if found is None:
        none = np.empty(0, np.int64)
        found = Detections.from_points(none, np.empty((0, 2)), tracks=none, scores=np.empty(0))
    x, y = found.in_frame_pixels().centers.T
    frames = found.frames + source.offset
    rows = pd.DataFrame({"frame": frames, "track": found.tracks, "x": x, "y": y})
    rows = rows.assign(score=found.scores, reason=pd.Series(found.reasons, dtype="str"))
    rows = source.at_common_frames(rows).round(3)
    return rows[rows["frame"] >= 0]


def _with_headings(tracks: Tracks) -> Tracks:
    """Add `heading_deg`, from +x toward +y, to every row of each animal."""
    table = tracks.table
    keys = [name for name in ("frame", "track", "camera") if name in table]
    animals = [table[key] for key in keys]
    ends = (table[["x", "y"]].where(table["keypoint"] == end) for end in ("head", "tail"))
    head, tail = (end.groupby(animals, observed=True).transform("max") for end in ends)
    heading = np.degrees(np.arctan2(head["y"] - tail["y"], head["x"] - tail["x"]))
    return replace_table(tracks, table.assign(heading_deg=heading))


class Batcher:
    """Turns consecutive windows into batches."""

    def __init__(
        self, sources: Sequence[results.Source], fps: float | None, headings: bool, rig: Rig | None
    ) -> None:
        self._sources, self._fps, self._headings = sources, fps, headings
        self._unit = rig.unit if rig else None
        self._last_frames = [pd.Series(dtype=np.int64) for _ in sources]  # by rejected track

    def _drop_repeated(self, camera: int, rows: pd.DataFrame) -> pd.DataFrame:
        """Drop rows that the last window had too, as with a faster camera."""
        last = self._last_frames[camera].reindex(rows["track"], fill_value=-1).to_numpy()
        self._last_frames[camera] = rows.groupby("track")["frame"].max()
        return rows[rows["frame"] > last]

    def batch(self, window: Window) -> Batch:
        tracks = _with_headings(window.tracks) if self._headings else window.tracks
        tracks = state_unit(tracks, self._unit)
        digits = dict.fromkeys(tracks.axes, 6 if "z" in tracks.axes else 3)
        digits |= {f"sigma_{axis}": 7 for axis in "xyz"}
        digits |= {"time": 7, "error_px": 3, "confidence": 4, "heading_deg": 2}
        views, rejected = [], []
        for camera, (seen, source) in enumerate(zip(window.cameras, self._sources, strict=True)):
            views.append(_view_table(seen, source.offset))
            rows = _rejected_rows(seen.rejected, source)
            rejected.append(self._drop_repeated(camera, rows))
        return Batch(wrap_table(tracks.timed(self._fps).table.round(digits)), views, rejected)


def streamed_paths(folder: Path, names: Sequence[str]) -> list[Path]:
    """The files that a `BatchWriter` fills."""
    views = (results.view_path(folder, name) for name in names)
    return [folder / results.TRACKS, folder / results.REJECTED, *views]


class BatchWriter:
    """Streams batches to temporary files, which take their places when `stack` closes."""

    def __init__(self, stack: ExitStack, folder: Path, names: Sequence[str]) -> None:
        self._names, self._paths = names, streamed_paths(folder, names)
        self._files = [
            stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
            for path in self._paths[:2]
        ]
        self._views = [stack.enter_context(results.writing_view(p)) for p in self._paths[2:]]

    def add(self, batch: Batch) -> None:
        tables = batch.tracks, batch.rejected_tracks(self._names)
        for file, path, tracks in zip(self._files, self._paths, tables, strict=False):
            file.write(encode_tracks(tracks, path, header=not file.tell()))
        for writer, view in zip(self._views, batch.views, strict=True):
            writer.add_table(view)


class DrawnPaths:
    """The beginnings of the first tracks, which is as much as a picture can show."""

    def __init__(self) -> None:
        self._parts: dict[int, list[Floats]] = defaultdict(list)

    def add(self, tracks: Ints, frames: Ints, points: Floats) -> None:
        rows, parts = np.flatnonzero(frames % _DRAWN_STEP == 0), self._parts
        rows = rows[np.lexsort((frames[rows], tracks[rows]))]
        numbers, starts = np.unique(tracks[rows], return_index=True)
        for track, track_rows in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=False):
            has_place = track in parts or len(parts) < _MAX_DRAWN
            if has_place and sum(map(len, parts[track])) < _MAX_POINTS:
                parts[track].append(points[track_rows])

    def add_pixels(self, rows: pd.DataFrame) -> None:
        self.add(rows["track"].to_numpy(), rows["frame"].to_numpy(), rows[["x", "y"]].to_numpy())

    def by_track(self) -> dict[int, Floats]:
        return {track: np.concatenate(parts) for track, parts in self._parts.items()}


class CameraTally:
    """Counts the rows of one camera's own tracks, and those of the tracks that were rejected."""

    def __init__(self) -> None:
        self.linked = self.matched = self.tracks = self.rejected_points = 0
        self.kept, self.rejected = DrawnPaths(), DrawnPaths()
        self._reasons, self._shades = Counter[str](), Counter[float]()
        self.strides: list[pd.Series] = []  # by frame, the median pixels moved since last seen
        self._log_contrast, self.least_score = 0.0, np.nan  # of the tracks that were kept
        self._last_kept = self._last_rejected = np.empty(0, np.int64)

    def add(self, view: pd.DataFrame, rejected: pd.DataFrame) -> None:
        self.linked += len(view)
        self.matched += int((view["animal"] >= 0).sum())
        self.rejected_points += len(rejected)
        moves = view[["x", "y"]].groupby(view["track"]).diff()
        self.strides.append(np.hypot(moves["x"], moves["y"]).groupby(view["frame"]).median())
        self.kept.add_pixels(view)
        self.rejected.add_pixels(rejected)
        kept, firsts = view["track"].unique(), rejected.drop_duplicates("track")
        self.tracks += len(np.setdiff1d(kept, self._last_kept))
        self._reasons.update(firsts["reason"][~firsts["track"].isin(self._last_rejected)])
        self._last_kept, self._last_rejected = kept, firsts["track"].to_numpy()
        if "score" in view:
            self.least_score = float(np.fmin(self.least_score, view["score"].min()))
        if "sign" in view:
            self._shades.update(view["sign"].value_counts().to_dict())
            self._log_contrast += np.log(view["contrast"].to_numpy(np.float64).clip(1e-3)).sum()

    @property
    def contrast(self) -> float:
        """The animals' geometric mean, in grey levels; NaN if it is unknown."""
        count = self._shades.total()
        return float(np.exp(self._log_contrast / count)) if count else np.nan

    @property
    def shade(self) -> str | None:
        """Whether the animals are bright, dark or both; None if the detector does not tell."""
        if not self._shades:
            return None if self.linked else "none"
        if min(self._shades[1], self._shades[-1]) >= _RARE_SHARE * self.linked:
            return str(Polarity.BOTH)
        return str(Polarity.BRIGHT if self._shades[1] > self._shades[-1] else Polarity.DARK)

    def summary(self) -> dict[str, Any]:
        return {
            "detections": self.linked,
            "matched": self.matched,
            "rejected": self._reasons.total(),
            "rejected_points": self.rejected_points,
            "rejected_as": dict(sorted(self._reasons.items())),
        }


class Tally:
    """Running totals for the summary and the report, so that batches need not stay in memory."""

    def __init__(self, names: list[str], in_space: bool) -> None:
        self.cameras = [CameraTally() for _ in names]
        self.animals, self.in_space = AnimalTally([] if in_space else names), DrawnPaths()
        self.points = self.bridged = self.from_one_view = 0
        self.crowds: list[Ints] = []  # (frames, 2): frame, and the animals in it
        self._lengths: list[Ints] = []  # (tracks, 2): track, and its frames in one window
        self._errors_px: list[float] = []

    def add(self, batch: Batch) -> None:
        for index, (stored, rejected) in enumerate(zip(batch.views, batch.rejected, strict=True)):
            names = [n for n in ("frame", "track", *VIEW_COLUMNS) if n in stored.column_names]
            view = stored.select(names).to_pandas()
            self.cameras[index].add(view, rejected)
            self.animals.add_view(index, view)
        table, tracks = batch.tracks.table, batch.tracks
        self.animals.add_tracks(tracks)
        self.points += len(table)
        self.bridged += int((table["views"] == 0).sum())
        self.from_one_view += int((table["views"] == 1).sum())
        if "error_px" in table:
            self._errors_px.append(finite_median(table["error_px"].to_numpy()))
        numbers = table["track"].to_numpy()
        if tracks.cameras:
            numbers = numbers * len(self.cameras) + self.animals.camera_numbers(tracks)
        rows = np.unique(numbers * tracks.length + tracks.frames, return_index=True)[1]
        self._lengths.append(np.column_stack(np.unique(numbers[rows], return_counts=True)))
        self.crowds.append(np.column_stack(np.unique(tracks.frames[rows], return_counts=True)))
        if "z" in table:
            self.in_space.add(numbers[rows], tracks.frames[rows], tracks.positions[rows])

    @property
    def error_px(self) -> float:
        return finite_median(np.array(self._errors_px))

    def summary(self) -> dict[str, Any]:
        tracks, frames = np.concatenate(self._lengths).T
        lengths = np.bincount(np.unique(tracks, return_inverse=True)[1], frames)
        return {
            "tracks": len(lengths),
            "points": self.points,
            "median_track_frames": finite_median(lengths.astype(np.float64)),
            "most_at_once": int(np.concatenate(self.crowds)[:, 1].max(initial=0)),
            "bridged": self.bridged,
            "from_one_view": self.from_one_view,
            "error_px": self.error_px,
        }


@dataclass(frozen=True, eq=False)
class Findings:
    """All that is known after a run.

    `cameras` has what the tally lacks; tables lack `conditions`.
    """

    recording: results.Recording
    tally: Tally
    cameras: Sequence[dict[str, Any]]
    conditions: Sequence[Conditions]
    outside: int  # points that the volumes left out
    missed: float = 0.0  # the share of the points that a camera has in view, and does not see

    @cached_property
    def summary(self) -> dict[str, Any]:
        recording, tallies = self.recording, self.tally.cameras
        cameras = [self.cameras[c] | tally.summary() for c, tally in enumerate(tallies)]
        for camera, tally, conditions in zip(cameras, tallies, self.conditions, strict=False):
            camera |= {"animals": tally.shade} | conditions.summary(tally.contrast)
        facts = {"dimensions": 2 + recording.in_space, "frames": recording.frames}
        span = {"fps": recording.fps, "start": recording.start, "stop": recording.stop}
        rest = {"outside": self.outside, "missed": self.missed, "cameras": cameras}
        return facts | span | self.tally.summary() | rest

    def files(
        self,
        folder: Path,
        recording: results.Recording,
        warnings: Sequence[str],
        rig: Rig | None,
        views: Sequence[tuple[Image | None, Mask | None]],
    ) -> dict[Path, str | bytes]:
        """The files that are not streamed. `views` are first frames and watched pixels."""
        tally, pictures = self.tally, []
        for index, (frame, watched) in enumerate(views):
            if frame is not None:
                name, camera = recording.sources[index].name, tally.cameras[index]
                paths = camera.kept.by_track(), camera.rejected.by_track()
                least = self.conditions[index].least_contrast
                blind = self.conditions[index].blind_tiles(camera.contrast)
                picture = CameraPicture(name, frame, watched, *paths, least, blind, camera.contrast)
                pictures.append(picture)
        in_space = tally.in_space.by_track()
        report = track_report(self.summary, warnings, tally.crowds, pictures, rig, in_space)
        return {
            folder / results.ANIMALS: results.format_animals(tally.animals.table(recording.fps)),
            folder / results.RECORDING: results.format_recording(recording),
            folder / results.REPORT: report,
        }
