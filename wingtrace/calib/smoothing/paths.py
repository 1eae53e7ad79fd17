"""Which rows form unbroken paths, and which of their gaps can be bridged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wingtrace.calib.smoothing.band import ORDER
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel

_ONE_VIEW_REACH = 5  # times the longest gap: how far one view alone may carry a path


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row i is one keypoint of one track, `series[i]`, at `frames[i]`, sorted in that order.

    Frames to be bridged have rows too. `keypoints` and `tracks` number each series' owner.
    """

    series: Ints
    frames: Ints
    keypoints: Ints
    tracks: Ints

    def rows(self, chosen: Mask | slice) -> "Timeline":
        return Timeline(self.series[chosen], self.frames[chosen], self.keypoints, self.tracks)

    @cached_property
    def runs(self) -> Ints:
        """A number for each row, shared by consecutive frames of one series."""
        starts = (np.diff(self.series, prepend=-1) != 0) | (np.diff(self.frames, prepend=0) != 1)
        runs: Ints = np.cumsum(starts)
        return runs

    @property
    def can_bend(self) -> Mask:
        """Where a third difference stays within one run."""
        runs = self.runs
        can_bend: Mask = runs == np.append(runs, [-1] * ORDER)[ORDER:]
        return can_bend


@kernel
def distances_to_marked(runs: Ints, marked: Mask) -> tuple[Floats, Floats]:
    """Rows back to the last marked row of the same run, and ahead to the next; else infinite."""
    count = len(runs)
    back, ahead = np.empty(count), np.empty(count)
    for row in range(count):
        since = back[row - 1] + 1 if row > 0 and runs[row - 1] == runs[row] else np.inf
        back[row] = 0.0 if marked[row] else since
    for row in range(count - 1, -1, -1):
        until = ahead[row + 1] + 1 if row + 1 < count and runs[row + 1] == runs[row] else np.inf
        ahead[row] = 0.0 if marked[row] else until
    return back, ahead


def reachable(timeline: Timeline, anchored: Mask, seen: Mask, longest_gap: int) -> Mask:
    """The rows that are worth fitting. `anchored` rows have a point, `seen` rows any view."""
    kept = np.add(*distances_to_marked(timeline.runs, seen)) <= longest_gap + 1
    back, ahead = distances_to_marked(timeline.rows(kept).runs, anchored[kept])
    between = back + ahead <= _ONE_VIEW_REACH * longest_gap + 1
    kept[kept] = between | (np.minimum(back, ahead) <= longest_gap)
    # Cutting a long one-view stretch can leave rows without a view at a path's end.
    back, ahead = distances_to_marked(timeline.rows(kept).runs, seen[kept])
    kept[kept] = np.isfinite(back + ahead)
    return kept


def interpolate_gaps(timeline: Timeline, points: Floats, anchored: Mask) -> Floats:
    """Straight lines between the anchored points of each run, held level beyond its ends."""
    filled, rows = points.copy(), np.flatnonzero(~anchored)
    back, ahead = (steps[rows] for steps in distances_to_marked(timeline.runs, anchored))
    before = rows - np.where(np.isfinite(back), back, -ahead).astype(np.int64)
    after = rows + np.where(np.isfinite(ahead), ahead, -back).astype(np.int64)
    share = (rows - before) / np.maximum(after - before, 1)
    filled[rows] = points[before] + share[:, None] * (points[after] - points[before])
    return filled


def running_mean(runs: Ints, values: Floats, reach: int) -> Floats:
    """The mean of (..., rows) values over up to `reach` rows either side, within each run."""
    rows = np.arange(len(runs))
    low = np.maximum(rows - reach, np.searchsorted(runs, runs))
    high = np.minimum(rows + reach + 1, np.searchsorted(runs, runs, "right"))
    sums = np.cumsum(np.insert(values, 0, 0.0, axis=-1), axis=-1)
    means: Floats = (sums[..., high] - sums[..., low]) / (high - low)
    return means
