"""Consumer cameras that run free and have rolling shutters, and smooth motions for them to see."""

from collections.abc import Callable

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, unit
from wingtrace.simulate.rigs import observe

Motion = Callable[[Floats], Floats]  # (..., points) seconds to (..., points, 3) positions


def running_free(rng: np.random.Generator, rig: Rig, readout: float, drift: float = 0.0) -> Rig:
    """Each camera but the first is up to half a frame off, and up to `drift` too fast or slow."""
    offsets, drifts = (
        rng.uniform(-1, 1, (2, len(rig))) * [[0.5], [drift]] * (np.arange(len(rig)) > 0)
    )
    clocks = zip(offsets.tolist(), drifts.tolist(), strict=True)
    return rig.timed(Timing(offset, 1 + own, (0.0, readout)) for offset, own in clocks)


def wavering(rng: np.random.Generator, points: int, rates_hz: tuple[float, float]) -> Motion:
    """Within -1 and 1 on each axis."""
    rates, phases = (
        rng.uniform(*rates_hz, (2, points, 3)),
        rng.uniform(0, 2 * np.pi, (2, points, 3)),
    )

    def motion(seconds: Floats) -> Floats:
        one, other = (
            2 * np.pi * r * seconds[..., None] + p for r, p in zip(rates, phases, strict=True)
        )
        places: Floats = 0.7 * np.sin(one) + 0.3 * np.sin(2.3 * other)
        return places

    return motion


def circling(rng: np.random.Generator, animals: int, reach_m: float, speed: float) -> Motion:
    """Animals that wheel about the origin, at `speed` in the mean."""
    slow, probe = (
        wavering(rng, animals, (0.5, 1.0)),
        np.arange(0, 20, 0.01)[:, None] + np.zeros(animals),
    )
    paces = speed / (
        reach_m * np.linalg.norm(np.diff(slow(probe), axis=0), axis=2).mean(axis=0) / 0.01
    )
    return lambda seconds: reach_m * slow(paces * seconds)


def waved_wand(rng: np.random.Generator, reach_m: float, length_m: float) -> Motion:
    hand, wrist = wavering(rng, 1, (0.1, 0.25)), wavering(rng, 1, (0.1, 0.3))
    sides = np.array([[-0.5], [0.5]]) * length_m
    return lambda seconds: reach_m * hand(seconds) + sides * unit(wrist(seconds))


def exposures(rig: Rig, motion: Motion, points: int, frames: int, fps: float) -> Floats:
    """(cameras, frames, points, 3): where each point is when each camera takes its pixel."""
    own, places = np.arange(frames).repeat(points), []
    for camera in rig.cameras:
        times = camera.timing.common(1.0 * own)
        for _ in range(6):  # the row depends on the time, and the time on the row
            place = motion(times.reshape(frames, points) / fps)
            pixels = np.nan_to_num(camera.project(place).reshape(-1, 2)).clip(0, camera.lens.size)
            times = camera.timing.exposed(own, pixels, camera.lens.size)
        places.append(place)
    return np.array(places)


def observe_moving(
    rng: np.random.Generator, rig: Rig, places: Floats, noise_px: float = 0.5, missing: float = 0.0
) -> Floats:
    """(cameras, frames, points, 2) pixels of `exposures`."""
    each = (observe(rng, rig.subset([c]), own, noise_px, missing) for c, own in enumerate(places))
    return np.concatenate(list(each))
