"""What the summary and the report need to know of windows that are no longer in memory."""

from collections import defaultdict
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, Ints, finite_median
from wingtrace.tracking.tracker import Window

_MOST_DRAWN, _DRAWN_STEP, _MOST_POINTS = 300, 2, 400


def _remember(paths: dict[int, list[Floats]], tracks: Ints, frames: Ints, points: Floats) -> None:
    """The beginnings of the first tracks, which is as much as a picture can show."""
    rows = np.flatnonzero(frames % _DRAWN_STEP == 0)
    rows = rows[np.lexsort((frames[rows], tracks[rows]))]
    numbers, starts = np.unique(tracks[rows], return_index=True)
    for track, own in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=False):
        if (track in paths or len(paths) < _MOST_DRAWN) and sum(
            map(len, paths[track])
        ) < _MOST_POINTS:
            paths[track].append(points[own])


class Tally:
    def __init__(self, cameras: int) -> None:
        self.linked, self.matched = [0] * cameras, [0] * cameras
        self.points = self.bridged = self.from_one_view = 0
        self.crowds: list[Ints] = []  # (frames, 2): frame, and the animals in it
        self._lengths: list[Ints] = []  # (tracks, 2): track, and its frames in one window
        self._errors_px: list[float] = []
        self._drawn: list[dict[int, list[Floats]]] = [defaultdict(list) for _ in range(cameras + 1)]

    def add(self, window: Window) -> None:
        for camera, seen in enumerate(window.cameras):
            assert seen.found.tracks is not None
            self.linked[camera] += len(seen.animals)
            self.matched[camera] += int(np.count_nonzero(seen.animals >= 0))
            _remember(
                self._drawn[camera],
                seen.found.tracks,
                seen.found.frames,
                seen.found.as_shown().centers,
            )
        table, tracks = window.tracks.table, window.tracks
        self.points += len(table)
        self.bridged += int((table["views"] == 0).sum())
        self.from_one_view += int((table["views"] == 1).sum())
        if "error_px" in table:
            self._errors_px.append(finite_median(table["error_px"].to_numpy()))
        numbers = table["track"].to_numpy()
        if tracks.cameras:
            numbers = numbers * len(tracks.cameras) + tracks.codes("camera")
        rows = np.unique(numbers * (window.stop + 1) + tracks.frames, return_index=True)[1]
        self._lengths.append(np.column_stack(np.unique(numbers[rows], return_counts=True)))
        self.crowds.append(np.column_stack(np.unique(tracks.frames[rows], return_counts=True)))
        if "z" in table:
            _remember(self._drawn[-1], numbers[rows], tracks.frames[rows], tracks.positions[rows])

    @property
    def error_px(self) -> float:
        return finite_median(np.array(self._errors_px))

    def paths(self, camera: int = -1) -> dict[int, Floats]:
        """Some of a camera's tracks, or by default of those in space."""
        return {track: np.concatenate(parts) for track, parts in self._drawn[camera].items()}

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
