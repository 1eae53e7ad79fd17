"""Keeping a track's number from one window of frames to the next, and from part to part."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints
from wingtrace.tracking.linking.assignment import assign_pairs

_SAME_PX = 2.0  # each part learnt its own background, so a centre differs a little


def _elect(now: Ints, before: Ints, frames_to_cut: Floats) -> tuple[Ints, Ints]:
    """Pair tracks with earlier numbers. Each shared detection votes, the more if near the cut."""
    width = before.max(initial=0) + 1
    pairs, which = np.unique(now * width + before, return_inverse=True)
    votes = np.bincount(which, 1 / (2 + frames_to_cut) ** 2).astype(float)
    now, before = np.divmod(pairs, width)
    chosen = assign_pairs(now, before, votes)
    return now[chosen], before[chosen]


class WindowNumbering:
    """Numbers the tracks of overlapping windows, knowing each again by the detections it shares."""

    def __init__(self, margin: int) -> None:
        self.count, self._margin = 0, margin
        self._keys = self._numbers = np.empty(0, np.int64)

    def number(self, keys: Ints, frames: Ints, tracks: Ints, start: int, stop: int) -> Ints:
        """The lasting number of each of this window's `tracks`, with a -1 at the end for "none".

        `keys` name the detections. A new number goes only to a track seen in `[start, stop)`.
        """
        numbers, linked = np.full(tracks.max(initial=-1) + 2, -1), tracks >= 0
        keys, frames, tracks = keys[linked], frames[linked], tracks[linked]
        early = np.flatnonzero(frames < start + self._margin)
        _, now, before = np.intersect1d(keys[early], self._keys, True, return_indices=True)
        now = early[now]
        to_cut = np.abs(frames[now] - start + 0.5).astype(np.float64)
        going_on, known = _elect(tracks[now], self._numbers[before], to_cut)
        numbers[going_on] = known
        inside = np.flatnonzero((frames >= start) & (frames < stop) & (numbers[tracks] < 0))
        arriving = tracks[inside[np.argsort(frames[inside], kind="stable")]]
        new = arriving[np.sort(np.unique(arriving, return_index=True)[1])]
        numbers[new], self.count = self.count + np.arange(len(new)), self.count + len(new)
        late = (frames >= stop - self._margin) & (numbers[tracks] >= 0)
        self._keys, self._numbers = keys[late], numbers[tracks[late]]
        return numbers


def find_shared_detections(earlier: pd.DataFrame, later: pd.DataFrame, cut: int) -> pd.DataFrame:
    """One camera's rows before the frame `cut` that two parts of a recording both found.

    The earlier part's `track` and `animal` end in `_before`, and `age` is the frames to the cut.
    """
    later = later[later["frame"] < cut]
    scale = [1, 1, 9 * _SAME_PX]  # keeps other frames out of reach
    one, other = (KDTree(t[["x", "y", "frame"]].to_numpy(float) * scale) for t in (earlier, later))
    close = one.sparse_distance_matrix(other, _SAME_PX, output_type="ndarray")
    first, second = close["i"].astype(np.int64), close["j"].astype(np.int64)
    taken = assign_pairs(first, second, 2 * _SAME_PX - close["v"])
    before = earlier[["track", "animal"]].iloc[first[taken]].reset_index(drop=True)
    rows = later.iloc[second[taken]].reset_index(drop=True).join(before.add_suffix("_before"))
    return rows.assign(age=cut - rows["frame"])


class PartNumbering:
    """Numbers the tracks of consecutive parts of a recording that were tracked separately."""

    def __init__(self) -> None:
        self._count, self._numbers = 0, np.array([-1])

    def __call__(self, tracks: Ints) -> Ints:
        """The lasting numbers of the current part's tracks; -1 stays."""
        numbers: Ints = self._numbers[tracks]
        return numbers

    def advance(self, present: Ints, shared: Sequence[pd.DataFrame], column: str) -> None:
        """Move to the next part, with the tracks `present` and its `find_shared_detections`."""
        numbers = np.full(present.max(initial=-1) + 2, -1)
        if shared:
            rows = pd.concat(shared)
            before = rows[f"{column}_before"].to_numpy()
            before = self._numbers[np.where(before < len(self._numbers), before, -1)]
            now, age = rows[column].to_numpy(np.int64), rows["age"].to_numpy(np.float64)
            voters = np.isin(now, present) & (before >= 0)
            going_on, known = _elect(now[voters], before[voters], age[voters])
            numbers[going_on] = known
        new = present[numbers[present] < 0]
        numbers[new] = self._count + np.arange(len(new))
        self._count, self._numbers = self._count + len(new), numbers
