"""The rows that share one noise level and one smoothing strength."""

import numpy as np

from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.core.arrays import Floats, Ints, Mask

_OWN_GROUP_ROWS = 50  # a shorter path joins the same keypoint of other tracks
_SAMPLE = 401
_STRETCH, _STRETCHES = 200, 5


class Groups:
    """`of_row` numbers each row's group. Every group has at least one `anchored` row."""

    def __init__(self, timeline: Timeline, anchored: Mask) -> None:
        series, first = timeline.series - timeline.series[0], timeline.series[0]
        anchors = np.bincount(series, anchored)
        present = np.flatnonzero(anchors)
        keys = np.where(
            anchors[present] >= _OWN_GROUP_ROWS, present, -1 - timeline.keypoints[first + present]
        )
        names, numbers = np.unique(keys, return_inverse=True)
        self.count = len(names)
        self.of_row: Ints = numbers[np.searchsorted(present, series)]
        self._order = np.argsort(self.of_row, kind="stable")
        anchored_rows = self._order[anchored[self._order]]
        sizes = np.bincount(self.of_row[anchored_rows])
        places = np.arange(0.5, _SAMPLE) / _SAMPLE
        picks = (np.cumsum(sizes) - sizes)[:, None] + (sizes[:, None] * places).astype(np.int64)
        self.sample: Ints = anchored_rows[picks]  # (groups, n) anchored rows, evenly spread

    def median(self, sampled: Floats) -> Floats:
        """The median of the numbers in values at the `sample` rows; NaN if there are none."""
        ordered = np.sort(sampled, axis=1)
        middle: Floats = ordered[np.arange(self.count), np.sum(~np.isnan(ordered), axis=1) // 2]
        return middle

    def stretches(self) -> Mask:
        """All rows of a small group, and stretches spread over the whole of a large one."""
        sizes, place = np.bincount(self.of_row), np.empty_like(self._order)
        place[self._order] = np.arange(len(place)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        chosen: Mask = (
            place // _STRETCH % (1 + (sizes - 1) // (_STRETCH * _STRETCHES))[self.of_row] == 0
        )
        return chosen
