"""What the summary and the report need to know of windows that are no longer in memory."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.track.output import Batch
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints, Mask, finite_median
from wingtrace.core.choices import Shade
from wingtrace.formats import results
from wingtrace.render.track_report import CameraPicture, track_report
from wingtrace.tracking.animals import VIEW_COLUMNS, AnimalTally
from wingtrace.tracking.video_detections import Conditions

_MOST_DRAWN, _DRAWN_STEP, _MOST_POINTS = 300, 2, 400
_RARE_SHADE = 0.05  # of the detections; fewer do not make the animals "both"


class DrawnPaths:
    """The beginnings of the first tracks, which is as much as a picture can show."""

    def __init__(self) -> None:
        self._parts: dict[int, list[Floats]] = defaultdict(list)

    def add(self, tracks: Ints, frames: Ints, points: Floats) -> None:
        rows, parts = np.flatnonzero(frames % _DRAWN_STEP == 0), self._parts
        rows = rows[np.lexsort((frames[rows], tracks[rows]))]
        numbers, starts = np.unique(tracks[rows], return_index=True)
        for track, own in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=False):
            has_place = track in parts or len(parts) < _MOST_DRAWN
            if has_place and sum(map(len, parts[track])) < _MOST_POINTS:
                parts[track].append(points[own])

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
        self._log_contrast = 0.0
        self._last_kept = self._last_rejected = np.empty(0, np.int64)

    def add(self, view: pd.DataFrame, rejected: pd.DataFrame) -> None:
        self.linked += len(view)
        self.matched += int((view["animal"] >= 0).sum())
        self.rejected_points += len(rejected)
        self.kept.add_pixels(view)
        self.rejected.add_pixels(rejected)
        kept, firsts = view["track"].unique(), rejected.drop_duplicates("track")
        self.tracks += len(np.setdiff1d(kept, self._last_kept))
        self._reasons.update(firsts["reason"][~firsts["track"].isin(self._last_rejected)])
        self._last_kept, self._last_rejected = kept, firsts["track"].to_numpy()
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
        """Of the animals that were found; None if the detector does not tell."""
        if not self._shades:
            return None if self.linked else "none"
        if min(self._shades[1], self._shades[-1]) >= _RARE_SHADE * self.linked:
            return str(Shade.BOTH)
        return str(Shade.BRIGHT if self._shades[1] > self._shades[-1] else Shade.DARK)

    def summary(self) -> dict[str, Any]:
        return {
            "detections": self.linked,
            "matched": self.matched,
            "rejected": self._reasons.total(),
            "rejected_points": self.rejected_points,
            "rejected_as": dict(sorted(self._reasons.items())),
        }


class Tally:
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
    """`cameras` is what the tally does not know of each; tables have no `conditions`."""

    recording: results.Recording
    tally: Tally
    cameras: Sequence[dict[str, Any]]
    conditions: Sequence[Conditions]
    outside: int  # points that the volumes left out

    @cached_property
    def summary(self) -> dict[str, Any]:
        recording, tallies = self.recording, self.tally.cameras
        cameras = [
            facts | tally.summary() for facts, tally in zip(self.cameras, tallies, strict=True)
        ]
        for camera, tally, conditions in zip(cameras, tallies, self.conditions, strict=False):
            camera |= {"animals": tally.shade} | conditions.summary(tally.contrast)
        facts = {"dimensions": 2 + recording.in_space, "frames": recording.frames}
        span = {"fps": recording.fps, "start": recording.start, "stop": recording.stop}
        return facts | span | self.tally.summary() | {"outside": self.outside, "cameras": cameras}

    def files(
        self,
        folder: Path,
        recording: results.Recording,
        doubts: Sequence[str],
        rig: Rig | None,
        views: Sequence[tuple[Image | None, Mask | None]],
    ) -> dict[Path, str | bytes]:
        """`recording` has paths from `folder`; `views` are first frames and watched pixels."""
        tally = self.tally
        pictures = [
            CameraPicture(
                source.name,
                frame,
                watched,
                camera.kept.by_track(),
                camera.rejected.by_track(),
                conditions.least_contrast,
                conditions.blind_tiles(camera.contrast),
                camera.contrast,
            )
            for source, (frame, watched), camera, conditions in zip(
                recording.sources, views, tally.cameras, self.conditions, strict=False
            )
            if frame is not None
        ]
        paths = tally.in_space.by_track()
        return {
            folder / results.ANIMALS: results.animals_text(tally.animals.table(recording.fps)),
            folder / results.RECORDING: results.recording_text(recording),
            folder / results.REPORT: track_report(
                self.summary, doubts, tally.crowds, pictures, rig, paths
            ),
        }
