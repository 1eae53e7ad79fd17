"""Which frames each row of a per-frame table stands for."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import warn
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.request import Request, is_same_rate
from wingtrace.formats.bouts.spans import MOST_FRAMES, nearest_frames
from wingtrace.formats.text.table import Table

FRAME = ("frame", "frames", "frame_number", "frame_index", "frame_idx", "frame_id", "frame_no")
TIME = ("time", "time_s", "time_sec", "time_seconds", "seconds", "timestamp", "t", "time_ms")
COUNTER = ("", "unnamed_0", "index")
_SLOWEST_FPS = 5  # a list of events at whole seconds fits a rate too


@dataclass(frozen=True)
class Timeline:
    """The table's `rows` in order of time, and the frames `[start, stop)` of each."""

    rows: Ints
    start: Ints
    stop: Ints
    fps: float | None = None


def _steps(times: Floats) -> Floats:
    """How many of the usual steps lie between each row and the next."""
    gaps = np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    steps: Floats = np.maximum(np.ceil(gaps / usual - 0.5 - 1e-6), 1)
    return steps


def implied_rate(times: Floats, steps: Floats) -> float | None:
    """The simplest rate that gives these rising times, to the digits that they are written in."""
    rough = float(steps.sum() / (times[-1] - times[0]))
    rates = [round(rough), round(rough * 1.001) / 1.001, *(round(rough, n) for n in (1, 2, 3))]
    digits = next((n for n in range(6) if np.allclose(times, times.round(n), 0, 1e-9)), 6)
    for slack in (1e-9, 0.51 * 10.0**-digits):
        for rate in filter(None, rates):
            ticks = np.round(times * rate)
            if (np.diff(ticks) == steps).all() and np.abs(times - ticks / rate).max() <= slack:
                return float(rate)
    return None


def _in_order(table: Table, rows: Ints, values: Floats, what: str) -> tuple[Ints, Floats]:
    rows = rows[np.argsort(values[rows], kind="stable")]
    values = values[rows]
    if (wrong := ~((values >= 0) & (values < MOST_FRAMES))).any():
        value = values[wrong.argmax()]
        cause = f"the {what} is {'missing' if np.isnan(value) else format(value, '.12g')}."
        remedy = "Give one in every row, counted from 0 at the beginning of the video."
        raise table.error(cause, remedy, int(rows[wrong.argmax()]))
    if (again := np.diff(values) == 0).any():
        cause = f"{what} {values[again.argmax()]:.12g} is listed twice."
        remedy = "Give it one row, or add a column 'track' if there are several animals."
        raise table.error(cause, remedy, int(rows[again.argmax() + 1]))
    return rows, values


def _by_frame(table: Table, rows: Ints, frames: Floats) -> Timeline:
    rows, frames = _in_order(table, rows, frames, "frame")
    if (wrong := frames % 1 != 0).any():
        cause = f"{frames[wrong.argmax()]:g} is not a whole frame."
        remedy = "If these are seconds, call the column 'time'."
        raise table.error(cause, remedy, int(rows[wrong.argmax()]))
    return Timeline(rows, frames.astype(np.int64), frames.astype(np.int64) + 1)


def _by_time(table: Table, rows: Ints, times: Floats, request: Request) -> Timeline:
    rows, times = _in_order(table, rows, times, "time")
    steps = _steps(times) if len(times) > 1 else np.ones(0)
    rate = implied_rate(times, steps) if len(steps) else None
    if (rate or 0) < _SLOWEST_FPS and (steps > 1).sum() > 0.2 * len(steps):
        raise table.error(
            "the times are not evenly spaced, so it is unclear how long each row lasts.",
            "Give a row for each frame, or a table of behavior, start_s and stop_s.",
            int(rows[(steps > 1).argmax() + 1]),
        )
    fps = request.rate_for_seconds(rate)
    if times[-1] * fps > MOST_FRAMES:
        remedy = "Count seconds from the beginning of the video, and check --fps."
        raise table.error(f"the time is {times[-1]:.12g}.", remedy, int(rows[-1]))
    if rate:
        times = np.round(times * rate) / rate  # undoes the file's rounding
    step = (times[-1] - times[0]) / steps.sum() if len(steps) else 1 / fps
    ends = times + step
    ends[:-1][steps == 1] = times[1:][steps == 1]
    return Timeline(rows, nearest_frames(times, fps), nearest_frames(ends, fps), fps)


def _rate_beside_frames(line: Timeline, times: Floats, request: Request) -> float | None:
    times, steps = times[line.rows], np.diff(line.start).astype(np.float64)
    if len(times) < 2 or not (np.diff(times) > 0).all():
        return None
    rate = implied_rate(times, steps)
    # A few rounded times fit several rates; the one asked for may be among them.
    if rate and request.fps and not is_same_rate(rate, request.fps):
        drift = abs(steps.sum() - (times[-1] - times[0]) * request.fps)
        if drift < 0.05:
            return request.fps
    return request.rate_for_frames(rate)


def timelines(table: Table, groups: list[Ints], request: Request) -> list[Timeline]:
    """One for each group of rows: by the frame column, else the time, else the rows' order."""
    frame, time = columns.find(table, FRAME), columns.find(table, TIME)
    times = None if time is None else columns.numbers(table, time)
    if times is not None and time == columns.find(table, ["time_ms"]):
        times = times / 1000
    frames = None if frame is None else columns.numbers(table, frame)
    is_counted = columns.plain(table.header[0]) in COUNTER and len(groups) == 1
    if frames is None and times is None and is_counted:
        counter = columns.numbers(table, 0)
        if (counter % 1 > 0).any():
            times = counter
        elif np.array_equal(counter, np.arange(len(table)) + 1):
            warn(f"{table.path}: the rows are numbered from 1; the first is taken as frame 0.")
        else:
            frames = counter
    elif frames is not None and np.fmin.reduce(frames) == 1:
        warn(
            f"{table.path} begins at frame 1, which is taken as the video's second frame. If it "
            "counts from 1, subtract 1 or delete the column."
        )
    if frames is None and times is not None:
        return [_by_time(table, rows, times, request) for rows in groups]
    if frames is None:
        return [Timeline(rows, np.arange(len(rows)), np.arange(len(rows)) + 1) for rows in groups]
    lines = [_by_frame(table, rows, frames) for rows in groups]
    fps = None if times is None else _rate_beside_frames(lines[0], times, request)
    return [Timeline(line.rows, line.start, line.stop, fps) for line in lines]
