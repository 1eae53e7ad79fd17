"""DLTdv's frame offsets. Whole frames are already applied to the clicks; fractions are not."""

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import warn
from wingtrace.core.tracks import Tracks


def at_common_instants(tracks: Tracks, offsets: Floats) -> Tracks:
    """Move each click toward the next frame's by its offset's fraction, as DLTdv does.

    The last click of a run goes on at the speed that it had.
    """
    frames, cameras = tracks.frames, tracks.codes("camera")
    listed = (frames < offsets.shape[0]) & (cameras < offsets.shape[1])
    fractions = np.zeros(len(tracks))
    fractions[listed] = np.nan_to_num(offsets[frames[listed], cameras[listed]]) % 1
    if not fractions.any():
        return tracks
    keys = (tracks.series()[1] * len(tracks.cameras) + cameras) * (tracks.length + 1) + frames
    after, before = (pd.Index(keys).get_indexer(keys + step) for step in (1, -1))
    clicks = tracks.positions
    speeds = np.where((before >= 0)[:, None], clicks - clicks[before], 0.0)
    speeds = np.where((after >= 0)[:, None], clicks[after] - clicks, speeds)
    if lonely := np.count_nonzero((fractions > 0) & (after < 0) & (before < 0)):
        warn(
            f"{lonely} clicks have a fractional frame offset but no click in a neighbouring "
            "frame, so they are used as they are."
        )
    return tracks.moved_to(clicks + fractions[:, None] * speeds)
