"""Keeping a track's number from one window of frames to the next.

Joining the tracks of two stretches of a recording that were tracked apart.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wingtrace.core.arrays import Ints
from wingtrace.tracking.linking.assignment import best_pairs

_SAME_PX = 2.0  # each stretch learnt its own background, so a centre differs a little


class Identities:
    """Windows overlap, so a track is known again by the detections that it shares."""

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
        now, width = early[now], max(self.count, 1)
        pairs, which = np.unique(tracks[now] * width + self._numbers[before], return_inverse=True)
        # Where the windows disagree, what counts is who is who at the cut.
        votes = np.bincount(which, 1 / (2 + np.abs(frames[now] - start + 0.5)) ** 2, len(pairs))
        own, known = np.divmod(
            pairs[best_pairs(pairs // width, pairs % width, votes.astype(float))], width
        )
        numbers[own] = known
        inside = np.flatnonzero((frames >= start) & (frames < stop) & (numbers[tracks] < 0))
        arriving = tracks[inside[np.argsort(frames[inside], kind="stable")]]
        new = arriving[np.sort(np.unique(arriving, return_index=True)[1])]
        numbers[new], self.count = self.count + np.arange(len(new)), self.count + len(new)
        late = (frames >= stop - self._margin) & (numbers[tracks] >= 0)
        self._keys, self._numbers = keys[late], numbers[tracks[late]]
        return numbers


def shared_detections(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """One camera's rows that both found; the earlier's `track` and `animal` end in `_before`."""
    places = [
        own[["x", "y", "frame"]].to_numpy(np.float64) * [1, 1, 9 * _SAME_PX]
        for own in (earlier, later)
    ]
    close = KDTree(places[0]).sparse_distance_matrix(
        KDTree(places[1]), _SAME_PX, output_type="ndarray"
    )
    close = close[
        best_pairs(
            close["i"].astype(np.int64), close["j"].astype(np.int64), 2 * _SAME_PX - close["v"]
        )
    ]
    before = earlier[["track", "animal"]].iloc[close["i"]].add_suffix("_before")
    return pd.concat(
        [own.reset_index(drop=True) for own in (later.iloc[close["j"]], before)], axis=1
    )


class Numbering:
    """Lasting numbers for one stretch's tracks after another's."""

    def __init__(self) -> None:
        self._count, self._numbers = 0, np.array([-1])

    def __call__(self, own: Ints) -> Ints:
        """Of the current stretch's tracks; -1 stays."""
        numbers: Ints = self._numbers[own]
        return numbers

    def go_on(self, present: Ints, shared: Sequence[pd.DataFrame], column: str) -> None:
        """`present` are the next stretch's tracks; in `shared`, `age` is the frames to the cut."""
        numbers = np.full(present.max(initial=-1) + 2, -1)
        if shared:
            rows = pd.concat(shared)
            before = rows[f"{column}_before"].to_numpy()
            before = self._numbers[np.where(before < len(self._numbers), before, -1)]
            # Where the stretches disagree, what counts is who is who at the cut.
            votes = pd.DataFrame(
                {"now": rows[column], "before": before, "vote": (2.0 + rows["age"]) ** -2}
            )
            votes = votes[votes["now"].isin(present) & (before >= 0)]
            summed = votes.groupby(["now", "before"])["vote"].sum().reset_index()
            now, known = (summed[name].to_numpy(np.int64, copy=True) for name in ("now", "before"))
            chosen = best_pairs(now, known, summed["vote"].to_numpy(np.float64, copy=True))
            numbers[now[chosen]] = known[chosen]
        new = present[numbers[present] < 0]
        numbers[new] = self._count + np.arange(len(new))
        self._count, self._numbers = self._count + len(new), numbers
