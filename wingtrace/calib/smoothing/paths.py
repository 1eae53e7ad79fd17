"""Which rows form unbroken paths, and sums over groups of them."""

from dataclasses import dataclass

import numpy as np

from wingtrace.calib.smoothing.band import ORDER
from wingtrace.core.arrays import Floats, Ints, Mask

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

    @property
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


def distances(runs: Ints, marked: Mask) -> tuple[Floats, Floats]:
    """Rows back to the last marked row of the same run, and ahead to the next; else infinite."""
    index = np.arange(len(runs))
    last = np.maximum.accumulate(np.where(marked, index, 0))
    upcoming = np.minimum.accumulate(np.where(marked, index, len(runs) - 1)[::-1])[::-1]
    back, ahead = (
        np.where(marked[other] & (runs[other] == runs), np.abs(index - other), np.inf)
        for other in (last, upcoming)
    )
    return back, ahead


def reachable(timeline: Timeline, anchored: Mask, seen: Mask, longest_gap: int) -> Mask:
    """The rows that are worth fitting. `anchored` rows have a point, `seen` rows any view."""
    kept = np.add(*distances(timeline.runs, seen)) <= longest_gap + 1
    back, ahead = distances(timeline.rows(kept).runs, anchored[kept])
    between = back + ahead <= _ONE_VIEW_REACH * longest_gap + 1
    kept[kept] = between | (np.minimum(back, ahead) <= longest_gap)
    # Cutting a long one-view stretch can leave rows without a view at a path's end.
    kept[kept] = np.isfinite(np.add(*distances(timeline.rows(kept).runs, seen[kept])))
    return kept


def interpolated(timeline: Timeline, points: Floats, anchored: Mask) -> Floats:
    """Straight lines between the anchored points of each run, held level beyond its ends."""
    back, ahead = distances(timeline.runs, anchored)
    index = np.arange(len(points))
    before = index - np.where(np.isfinite(back), back, -ahead).astype(np.int64)
    after = index + np.where(np.isfinite(ahead), ahead, -back).astype(np.int64)
    share = (index - before) / np.maximum(after - before, 1)
    filled: Floats = points[before] + share[:, None] * (points[after] - points[before])
    return filled


def median_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The median of the finite values in each of `count` groups; NaN for an empty one."""
    finite = np.isfinite(values)
    groups, values = groups[finite], values[finite]
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    sizes = np.bincount(groups, minlength=count)
    return np.where(sizes > 0, ordered[np.cumsum(sizes) - sizes + sizes // 2], np.nan)
