"""Keeping a track's number from one window of frames to the next."""

import numpy as np

from wingtrace.core.arrays import Ints
from wingtrace.tracking.linking.assignment import best_pairs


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
