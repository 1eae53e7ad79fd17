"""A wand that was followed from frame to frame also tells the cameras' timing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.timing.solving import Moving, Timed, solve_timing
from wingtrace.calib.wand.clicks import Clicks
from wingtrace.calib.wand.screening import Settled, screen
from wingtrace.core.arrays import Floats, Mask, length_of, spread_evenly
from wingtrace.core.views import Views

_MOST_ROWS = 800


def steady_ends(ends: Floats) -> Floats:
    """(cameras, frames, 2, 2) clicks as two paths, of which neither jumps to the other end."""
    straight, crossed = (
        length_of(own[:, 1:] - ends[:, :-1]).sum(axis=2) for own in (ends, ends[:, :, ::-1])
    )
    jumps = np.pad(crossed < 0.5 * straight, [(0, 0), (1, 0)])
    is_swapped = np.cumsum(jumps, axis=1) % 2 == 1
    return np.where(is_swapped[..., None, None], ends[:, :, ::-1], ends)


def at_common_rows(clicks: Clicks, views: Views, rig: Rig) -> Clicks:
    """With the wand's rows as the rig's timing has them; `views` holds them as they were filmed."""
    pixels, rows = clicks.pixels.copy(), int(clicks.is_wand.sum())
    pixels[:, :rows] = at_common_frames(views, rig).until(rows).grid()
    return replace(clicks, pixels=pixels)


def timed_by_wand(
    settled: Settled, clicks: Clicks, views: Views, free: Mask, expected: Sequence[Lens]
) -> Timed:
    frames = spread_evenly(np.flatnonzero(clicks.measurable), _MOST_ROWS)
    timings = [camera.timing for camera in settled.rig.cameras]
    moving = Moving(views, np.tile([0, 1], (len(frames), 1)), frames, timings)
    noise, is_wand = settled.screening.noise, np.ones(len(frames), bool)
    swapped = np.zeros((len(settled.rig), len(frames)), bool)

    def refit(rig: Rig, of_timing: Mask) -> tuple[Adjustment, float]:
        nonlocal noise, swapped
        pixels, gain = moving.pixels(rig)
        motion = moving.motion(rig, pixels)
        screening = screen(rig, Clicks(pixels, is_wand, clicks.length_m), noise, swapped)
        noise, swapped, by_timing = screening.noise, screening.swapped, motion.by_timing
        by_timing[swapped] = by_timing[swapped][:, ::-1]
        observed = replace(screening.observations, motion=motion)
        fit = adjust(
            rig, screening.measured.ends, observed, free | of_timing, expected, tolerance=0.1
        )
        return fit, noise.wand_px / gain

    return solve_timing(settled.rig, moving, refit)
