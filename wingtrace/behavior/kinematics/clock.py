"""The frame rate that a table's own times imply."""

import numpy as np

from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Tracks


def rate_of(points: Tracks) -> float | None:
    """None without a `time` column that spans two frames."""
    if "time" not in points.table:
        return None
    times = points.table["time"].to_numpy(np.float64)
    frames, times = points.frames[np.isfinite(times)], times[np.isfinite(times)]
    if not len(frames) or np.ptp(frames) == 0:
        return None
    since, elapsed = frames - frames.mean(), times - times.mean()
    interval = float(since @ elapsed / (since @ since))
    # Times that were rounded may be off by half a frame or so; a dropped frame shows as more.
    if interval <= 0 or np.ptp(elapsed - interval * since) > 0.9 * interval:
        raise InputError(
            "the time column does not advance evenly with the frame.",
            "Number the frames by their time, the same for all animals; or, if the frame numbers "
            "are right, give --fps.",
        )
    return float(f"{1 / interval:.6g}")
