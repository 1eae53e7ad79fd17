"""Measuring the tables of frames and of wingbeats."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.attitude import Attitude, estimate_attitude, local_wing_tips
from wingtrace.behavior.kinematics.beats import Strokes, beat_table, find_strokes
from wingtrace.behavior.kinematics.error_bars import sigma_columns
from wingtrace.behavior.kinematics.paths import (
    blank_rows,
    choose_window,
    find_nearest_neighbours,
    find_spikes,
    longest_track,
    path_columns,
    run_bounds,
    smooth_path,
    usual_step,
    window_reach,
)
from wingtrace.core.arrays import Mask, is_seen

_WINDOW_BEATS = 4  # leaves about 2% of the acceleration that repeats with each beat
_MAX_WINDOW_S = 1.0  # a longer one would smooth away a slow flapper's turns


@dataclass(frozen=True, eq=False)
class FlightTables:
    """Both tables are sorted by track, then frame. docs/kinematics.md defines their columns."""

    frames: pd.DataFrame
    beats: pd.DataFrame
    window_s: float
    wanted_window_s: float  # which is longer if no track was long enough for it
    jumps: int  # positions that were left out as outliers
    gaps: int
    missing: float  # the share of the paths' frames that lie in those
    too_fast: list[int]  # tracks with too few frames a beat


def _median_period(found: list[Strokes]) -> float:
    return float(np.median(np.concatenate([s.stops - s.starts for s in found]))) if found else 0.0


def _find_wingbeats(animals: Animals) -> tuple[Attitude, list[Strokes], list[int]]:
    attitude = estimate_attitude(animals)
    if not animals.in_space or not animals.has_tips:
        return attitude, [], []
    found, too_fast = find_strokes(
        animals.tracks, animals.frames, local_wing_tips(animals, attitude)
    )
    if found and not animals.pose:
        attitude = estimate_attitude(animals, _median_period(found))
        found, too_fast = find_strokes(
            animals.tracks, animals.frames, local_wing_tips(animals, attitude)
        )
    return attitude, found, too_fast


def _near_interpolated(animals: Animals, reach: int) -> Mask:
    if not animals.interpolated.any():
        return animals.interpolated
    marked = pd.Series(np.where(animals.interpolated, animals.frames, np.nan))
    by_track = marked.groupby(animals.tracks)
    since, until = animals.frames - by_track.ffill(), by_track.bfill() - animals.frames
    near: Mask = ((since <= reach) | (until <= reach)).to_numpy()
    return near


def measure_flight(animals: Animals, fps: float, window_s: float | None = None) -> FlightTables:
    """Measure both tables. By default `window_s` follows the wingbeat, or else the paths."""
    tracks, frames = animals.tracks, animals.frames
    attitude, strokes, too_fast = _find_wingbeats(animals)
    jumps = find_spikes(tracks, frames, animals.centers)
    centers = blank_rows(animals.centers, jumps)
    seen = is_seen(centers)
    step = usual_step(tracks[seen], frames[seen])
    longest = longest_track(tracks, frames)
    if window_s is not None:
        wanted = window = window_s * fps
    else:
        wanted = min(_WINDOW_BEATS * _median_period(strokes), _MAX_WINDOW_S * fps)
        wanted = wanted or choose_window(tracks, frames, centers, fps)
        window = wanted if longest > wanted / 2 + step else longest
    path = smooth_path(tracks, frames, centers, window)
    reach = window_reach(window, step)
    nearest, distances = find_nearest_neighbours(frames, centers)
    unit = "m" if animals.in_space else "px"
    unknown = np.full(len(frames), np.nan)
    columns = {
        "frame": frames,
        "track": tracks,
        "time": frames / fps,
        **{f"{axis}_{unit}": values for axis, values in zip("xyz", centers.T, strict=False)},
        **path_columns(path, fps),
        **attitude.columns(),
        "nearest_track": pd.arrays.IntegerArray(tracks[nearest], nearest < 0),
        f"nearest_distance_{unit}": distances,
        "near_end": path.near_end.astype(np.int8),
        "near_gap": (path.near_gap | _near_interpolated(animals, reach)).astype(np.int8),
        "quality": animals.pose.quality if animals.pose else unknown,
        "poor_fit": pd.array(np.sign(animals.pose.poor_fit if animals.pose else unknown), "Int8"),
        **sigma_columns(animals, path, reach // step, fps),
    }
    table = pd.DataFrame(columns, copy=False)
    real = seen & ~animals.interpolated
    pieces, whole = (len(run_bounds(tracks[real], frames[real], most)) for most in (step, np.inf))
    steps = np.diff(frames[real])[np.diff(tracks[real]) == 0]
    return FlightTables(
        frames=table,
        beats=beat_table(strokes, table, fps),
        window_s=2 * reach / fps,
        wanted_window_s=2 * (window_reach(wanted, step) if longest else reach) / fps,
        jumps=int(jumps.sum()),
        gaps=pieces - whole,
        missing=float((steps - step).clip(0).sum() / max(steps.sum(), 1)),
        too_fast=too_fast,
    )
