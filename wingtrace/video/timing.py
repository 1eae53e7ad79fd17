"""Placing frames on the camera's clock, and finding those that were dropped."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import listing

Seconds = NDArray[np.float64]
Ticks = NDArray[np.int64]
# A step and a phase: after a conversion, tick t shows the camera's frame floor(step * t + phase).
Cadence = tuple[float, float]

CATCH_UP_FRAMES = 8  # a late stamp is jitter, not a gap, if the next frames make up for it
MAX_GAP_SHARE = 0.3  # with gaps after a greater share of the frames, there is no steady rate
MAX_GAPS_IN_A_ROW = 10  # more gaps in a row are a change of rate


@dataclass(frozen=True)
class Clock:
    ticks: Ticks
    fps: float | None = None
    timestamps: Seconds | None = None
    problem: str = ""  # the rest of a sentence that starts with the file's name


def steady_clock(count: int, fps: float | None = None) -> Clock:
    return Clock(np.arange(count, dtype=np.int64), float(fps) if fps and 0 < fps < np.inf else None)


def count_true_frames(ticks: Ticks, cadence: Cadence) -> Ticks:
    """The camera's frame that each tick of a converted video shows."""
    return np.floor(cadence[0] * ticks + cadence[1]).astype(np.int64)


def clock_from_times(times: Seconds, resolution: float, stated_fps: float | None) -> Clock:
    """Make a clock from `times` in steps of `resolution`, keeping `stated_fps` if it fits."""
    times = times - times[0]
    plain = steady_clock(len(times), stated_fps)
    steps = np.diff(times)
    if len(times) == 1:
        return replace(plain, timestamps=times)
    if (steps < 0).any():
        place = int(np.argmax(steps < 0)) + 1
        problem = f"has timestamps that run backwards at frame {place}, so gaps cannot be found."
        return replace(plain, problem=problem)
    if times[-1] == 0:
        return plain

    ticks = None
    if np.median(steps) < 3.5 * resolution:
        ticks = _ticks_of_coarse_times(times, resolution, plain.fps)
    if ticks is None:
        ticks = _ticks_of_fine_times(times, plain.fps)
    if ticks is None:
        fps = float(len(steps) / times[-1])
        problem = (
            f"has a variable frame rate: frames are {steps.min() * 1e3:.3g} to "
            f"{steps.max() * 1e3:.3g} ms apart. They are treated as evenly spaced."
        )
        return Clock(plain.ticks, fps, times, problem)

    period, jitter = _fit_period(ticks, times)
    # Rounding alone can stretch a recording by one step; stamps that count frames are exact.
    slack = 1e-9 if abs(resolution - period) < 1e-6 * period else resolution
    if plain.fps and abs(1 / plain.fps - period) * ticks[-1] <= 2 * jitter + slack:
        return Clock(ticks, plain.fps, times, _describe_drops(ticks))
    return Clock(ticks, float(f"{1 / period:.10g}"), times, _describe_drops(ticks))


def clock_from_names(names: Sequence[str]) -> Clock:
    """Find dropped frames from the counter in file names: the one number that rises evenly."""
    plain = steady_clock(len(names))
    numbers = [re.findall(r"[0-9]+", name) for name in names]
    if len({len(found) for found in numbers}) > 1:
        return plain
    changing = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    found = []
    for column in changing:
        steps = [int(after) - int(before) for before, after in pairwise(column)]
        if min(steps) <= 0:
            continue
        step = min(steps)
        # Beside a time of day, only a number that counts in ones is surely the counter.
        if (step == 1 or len(changing) == 1) and all(other % step == 0 for other in steps):
            counts = [other // step for other in steps]
            if counts.count(1) >= 2 / 3 * len(counts) and sum(counts) < 2**31:
                found.append(np.cumsum([0, *counts], dtype=np.int64))
    if not found:
        return plain
    ticks = max(found, key=lambda candidate: int(candidate[-1]))
    return Clock(ticks, problem=_describe_drops(ticks))


def _ticks_of_coarse_times(times: Seconds, resolution: float, fps: float | None) -> Ticks | None:
    """Number stamps so coarse that one step says little, as Matroska's 1 or 2 ms at 800 fps."""
    counted = np.arange(len(times), dtype=np.int64)
    even = _fit_period(counted, times)[1] <= 1.25 * resolution
    if fps and fps * resolution < 1.001:
        places = times * fps
        # The first stamp is rounded too, so take the phase that leaves the smallest errors.
        errors = [np.ptp((places + phase) % 1) for phase in np.arange(0.5, 1.5, 0.02)]
        ticks = np.floor(places + 0.5 + 0.02 * np.argmin(errors)).astype(np.int64)
        steps = np.diff(ticks)
        gaps = int((steps > 1).sum())
        fits = min(errors) <= 1.05 * resolution * fps and steps.min() == 1
        # Many gaps in a perfect rhythm are a slower rate written on a faster grid.
        if fits and gaps <= MAX_GAP_SHARE * len(times) and not (even and gaps >= 8):
            return ticks - int(ticks[0])
    return counted if even else None


def _ticks_of_fine_times(times: Seconds, fps: float | None) -> Ticks | None:
    """Number the frames on the camera's clock; None if they follow no steady rate."""
    steps = np.diff(times)
    typical = np.quantile(steps, 0.5, method="lower")
    if typical == 0:
        return None
    single = steps[np.abs(steps - typical) <= 0.5 * typical]
    period = single.mean()
    # Errors cancel along a stretch of single steps, so only the stretches' ends add error.
    uncertainty = np.ptp(single) * (1 + len(steps) - len(single)) / len(single)
    if fps and abs(1 / fps - period) <= min(uncertainty, 0.01 * period):
        period = 1 / fps  # more exact, which matters across a long pause
    lateness = times / period - np.arange(len(times))
    counts = np.ones(len(steps), np.int64)
    for last in np.flatnonzero(steps > 1.5 * period):
        before = lateness[max(last + 1 - CATCH_UP_FRAMES, 0) : last + 1]
        after = lateness[last + 1 : last + 1 + CATCH_UP_FRAMES]
        # The bounds prove that there is a gap; the step itself measures it better.
        if after.min() - before.max() > 0.5:
            counts[last] = round(steps[last] / period)

    gaps = counts > 1
    in_a_row = np.diff(np.flatnonzero(np.concatenate([[True], ~gaps, [True]]))).max() - 1
    if gaps.sum() > max(MAX_GAP_SHARE * len(times), 1) or in_a_row > MAX_GAPS_IN_A_ROW:
        return None
    ticks = np.concatenate([[0], np.cumsum(counts)])
    # A long pause need not last a whole number of frames, so it does not count as wander.
    unpaused = np.concatenate([[0], np.cumsum(np.where(counts > 3, counts * period, steps))])
    wander = unpaused - np.polyval(np.polyfit(ticks, unpaused, 1), ticks)
    low, high = np.quantile(wander, [0.05, 0.95])
    return ticks if high - low <= period * max(1, 1e-3 * len(times)) else None


def _fit_period(ticks: Ticks, times: Seconds) -> tuple[float, float]:
    """Return the period that fits best, and the range of the stamps around that line."""
    period = float(np.polyfit(ticks, times, 1)[0])
    return period, float(np.ptp(times - period * ticks))


def _describe_drops(ticks: Ticks) -> str:
    missing = np.diff(ticks) - 1
    if not missing.any():
        return ""
    places = listing(f"{missing[last]} after frame {last}" for last in np.flatnonzero(missing))
    return f"has {missing.sum()} dropped frame{'s' if missing.sum() > 1 else ''}: {places}."
