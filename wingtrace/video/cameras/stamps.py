"""The clock of a camera file that states a rate and also stamps each frame."""

from wingtrace.video.backend import Backend
from wingtrace.video.timing import Clock, Seconds, clock_from_times


def stamped_clock(video: Backend, times: Seconds, resolution: float, stated_fps: float) -> Clock:
    """The stamps win: the stated rate may be for playback, or from before frames were skipped."""
    clock = clock_from_times(times[: video.count], resolution, stated_fps)
    if stated_fps > 0 and clock.fps and abs(clock.fps / stated_fps - 1) > 0.01:
        video.warn(
            f"states {stated_fps:g} frames a second, but its timestamps give {clock.fps:.5g}, "
            "which is taken as the file's rate."
        )
    return clock
