"""True bouts, under the track numbers that a tracker gave the animals."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.tracks import Tracks


def carried_over(bouts: Bouts, truth: Tracks, found: Tracks, reach: float = 0.15) -> Bouts:
    """In each frame a track of `found` does what the nearest animal of `truth` does.

    So the labels stay right where a track breaks or changes animal. A track is UNSCORED where no
    animal is within `reach`. Both tracks have one keypoint, and `bouts` exclude each other.
    """
    names = [*bouts.behaviors, UNSCORED]
    true_tracks = truth.table["track"].to_numpy()
    true_codes = np.full(len(truth) + 1, len(names) - 1)  # a search that fails gives the last
    for behavior, start, stop, track in bouts.table[["behavior", "start", "stop", "track"]].values:
        rows = (true_tracks == track) & (truth.frames >= start) & (truth.frames < stop)
        true_codes[:-1][rows] = names.index(behavior)
    theirs, ours = (np.column_stack([t.positions, 2 * reach * t.frames]) for t in (truth, found))
    nearest = KDTree(theirs).query(ours, distance_upper_bound=reach)[1]
    table = pd.DataFrame(
        {"track": found.table["track"], "frame": found.frames, "code": true_codes[nearest]}
    ).sort_values(["track", "frame"])
    begins = (table.diff() != [0, 1, 0]).any(axis=1)
    runs = table.groupby(begins.cumsum())
    first, last = runs.first(), runs.last()
    return Bouts.of(
        [names[code] for code in first["code"]],
        first["frame"],
        last["frame"] + 1,
        first["track"],
        behaviors=bouts.behaviors,
        frame_count=bouts.frame_count,
        fps=bouts.fps,
    )
