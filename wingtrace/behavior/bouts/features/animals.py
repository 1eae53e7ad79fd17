"""Keypoints laid out along the timeline, with short gaps bridged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.rows import Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import kernel
from wingtrace.core.tracks import Tracks

LONGEST_ABSENCE_S = 10.0  # after a longer one a track starts anew, and nothing is said in between
_BRIDGED_S, _LEAST_CONFIDENCE = 0.5, 0.2


@dataclass(frozen=True, eq=False)
class Animals:
    rows: Rows
    points: Singles  # (keypoints, 2 or 3, rows), NaN where unseen
    seen: Singles  # (rows,): the share of the keypoints that were there before bridging
    fps: float
    origin: Sequence[float] = ()  # what was subtracted from the points

    @classmethod
    def unseen(cls, frames: int, fps: float) -> "Animals":
        """One without any keypoint, for a recording that has no tracks."""
        rows = Rows(np.zeros(frames, np.int64), np.arange(frames))
        return cls(rows, np.empty((0, 2, frames), np.float32), np.ones(frames, np.float32), fps)

    @property
    def middles(self) -> Floats:
        """(rows, 2 or 3), where the tracks had them; NaN if no keypoint is known."""
        counts = np.isfinite(self.points).sum(axis=0)
        middles: Floats = (np.nansum(self.points, axis=0) / np.where(counts, counts, np.nan)).T
        return middles + self.origin


@kernel
def _bridge(series: Singles, bounds: Ints, longest: int) -> None:
    for run in range(len(bounds) - 1):
        last = -1
        for row in range(bounds[run], bounds[run + 1]):
            if series[row] == series[row]:
                if last >= 0 and 1 < row - last <= longest + 1:
                    slope = (series[row] - series[last]) / (row - last)
                    for between in range(last + 1, row):
                        series[between] = series[last] + slope * (between - last)
                last = row


def animals_of(tracks: Tracks, keypoints: Sequence[str], fps: float) -> Animals:
    table = tracks.table
    places = np.array([keypoints.index(k) if k in keypoints else -1 for k in tracks.keypoints])
    kinds = places.astype(np.int16)[table["keypoint"].cat.codes.to_numpy()]
    is_used = kinds >= 0
    if "confidence" in table:
        is_unsure = table["confidence"].to_numpy() < _LEAST_CONFIDENCE
        # A point that smoothing bridged has no view to be confident of.
        is_used &= ~(is_unsure & (table["views"].to_numpy() > 0) if "views" in table else is_unsure)
    used = slice(None) if is_used.all() else is_used
    owners, frames = table["track"].to_numpy(np.int64)[used], tracks.frames[used]
    # Tables list an animal's keypoints together, which spares most of the searching.
    is_new = np.append(True, (owners[1:] != owners[:-1]) | (frames[1:] != frames[:-1]))[
        : len(frames)
    ]
    owners, frames = owners[is_new], frames[is_new]
    rows = Rows.covering(owners, frames, frames + 1, round(LONGEST_ABSENCE_S * fps))
    cells = kinds[used].astype(np.int64), rows.find(owners, frames)[0][np.cumsum(is_new) - 1]
    points = np.full((len(keypoints), len(tracks.axes), len(rows)), np.nan, np.float32)
    origin = []
    for index, axis in enumerate(tracks.axes):
        values = table[axis].to_numpy(np.float64)[used]
        if len(values):  # single precision would blur a path that lies far from the origin
            points[:, index][cells] = values - values[0]
            origin.append(float(values[0]))
    seen = np.isfinite(points[:, 0]).mean(axis=0, dtype=np.float32)
    for series in points.reshape(len(keypoints) * len(tracks.axes), len(rows)):
        _bridge(series, rows.bounds, round(_BRIDGED_S * fps))
    return Animals(rows, points, seen, fps, origin)
