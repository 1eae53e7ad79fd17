"""Points as motion capture has them: a named marker for each keypoint of each animal."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.tracks import Label, Tracks

FEWER = "Choose some with --tracks, or --start and --stop."


def animal_name(label: Label) -> str:
    return label.individual or f"track{label.track}"


def distinct(names: Sequence[str], forbidden: str) -> list[str]:
    """With _ for each character that a format forbids, and a number where two are then alike."""
    kept: dict[str, None] = {}
    for name in (re.sub(forbidden, "_", own) for own in names):
        numbered = (f"{name}_{number}" for number in range(2, len(names) + 2))
        kept[name if name not in kept else next(own for own in numbered if own not in kept)] = None
    return list(kept)


@dataclass(frozen=True, eq=False)
class Markers:
    """Arrays have a row for every frame from `start` on, and a column for every label."""

    tracks: Tracks
    start: int

    @property
    def labels(self) -> list[Label]:
        return self.tracks.series()[0]

    @property
    def names(self) -> list[str]:
        labels = self.labels
        is_lone = len({label.track for label in labels}) == 1
        return [own.keypoint if is_lone else f"{animal_name(own)}_{own.keypoint}" for own in labels]

    def values(self, *columns: str) -> Floats:
        """(frames, markers, columns), NaN where there is none."""
        (labels, series), table = self.tracks.series(), self.tracks.table
        shifted = table.assign(frame=self.tracks.frames - self.start)
        tracks = replace(self.tracks, table=shifted, frame_count=self.tracks.length - self.start)
        values = table.reindex(columns=list(columns)).to_numpy(np.float64)
        return tracks.spread(series, len(labels), values, FEWER)
