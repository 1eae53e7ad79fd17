"""Tracks as the page asks for them: by frame and by animal, under their mended numbers."""

from functools import cached_property

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, length_of
from wingtrace.core.tracks import Tracks
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.render.overlay.animals import Figures

_TRAIL_POINTS = 12


class Paths:
    """Of space, or of one camera's image. A row is one animal in one frame."""

    def __init__(self, tracks: Tracks) -> None:
        self.figures, self.keypoints = Figures(tracks), tracks.keypoints
        self.frames, self.numbers = self.figures.frames, self.figures.tracks
        self.measures = {
            name: self.figures.means_of(tracks.table[name].to_numpy(np.float64))
            for name in ("error_px", "confidence")
            if name in tracks.table
        }

    def mend(self, mends: Mends) -> None:
        self.numbers = mends.numbers(self.figures.tracks, self.frames)

    def rows_at(self, frame: int) -> Ints:
        rows = np.arange(*np.searchsorted(self.frames, [frame, frame + 1]))
        kept: Ints = rows[self.numbers[rows] != DELETED]
        return kept

    def rows_of(self, number: int) -> Ints:
        return np.flatnonzero(self.numbers == number)

    def trails(self, frame: int, length: int) -> Floats:
        """(animals, points, axes) of those in `rows_at`, back in time from where they are."""
        numbers, centers = pd.Index(self.numbers[self.rows_at(frame)]), self.figures.centers
        ages = np.unique(np.linspace(0, length, _TRAIL_POINTS).round().astype(np.int64))
        trails = np.full((len(numbers) + 1, len(ages), centers.shape[1]), np.nan)
        for step, rows in enumerate(map(self.rows_at, frame - ages)):
            trails[numbers.get_indexer(self.numbers[rows]), step] = centers[rows]
        return trails[:-1]

    @cached_property
    def speeds(self) -> Floats:
        """Per frame, between each row's neighbours in the machine's track."""
        order = np.argsort(self.figures.tracks, kind="stable")
        goes_on = np.diff(self.figures.tracks[order]) == 0
        places = np.arange(len(order))
        before = order[places - np.append(False, goes_on)[: len(order)]]
        after = order[places + np.append(goes_on, False)[: len(order)]]
        apart = np.where(after == before, np.nan, self.frames[after] - self.frames[before])
        speeds = np.empty(len(order))
        speeds[order] = (
            length_of(self.figures.centers[after] - self.figures.centers[before]) / apart
        )
        return speeds
