"""From animals to the two tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics import outliers, paths
from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.attitude import Attitude, attitude_of, wing_tips
from wingtrace.behavior.kinematics.beats import beat_table
from wingtrace.behavior.kinematics.neighbours import nearest_neighbours
from wingtrace.behavior.kinematics.runs import run_bounds, usual_step
from wingtrace.behavior.kinematics.smoothing import reach_of, smooth
from wingtrace.behavior.kinematics.strokes import Strokes, find_strokes
from wingtrace.core.arrays import Mask, is_seen

_WINDOW_BEATS = 4  # leaves about 2% of the acceleration that repeats with each beat
_LONGEST_WINDOW_S = 1.0


@dataclass(frozen=True, eq=False)
class Kinematics:
    """Both tables are sorted by track, then frame. docs/kinematics.md defines their columns."""

    frames: pd.DataFrame
    beats: pd.DataFrame
    window_s: float
    is_window_cut: bool  # no track was long enough for the usual one
    jumps: int  # positions that were left out as outliers
    gaps: int
    too_fast: list[int]  # tracks with too few frames a beat


def _period(found: list[Strokes]) -> float:
    return float(np.median(np.concatenate([s.stops - s.starts for s in found]))) if found else 0.0


def _wings(animals: Animals) -> tuple[Attitude, list[Strokes], list[int]]:
    attitude = attitude_of(animals)
    if not animals.in_space or not {"left_tip", "right_tip"} & set(animals.parts):
        return attitude, [], []
    found, too_fast = find_strokes(animals.tracks, animals.frames, wing_tips(animals, attitude))
    if found and not animals.pose:
        attitude = attitude_of(animals, _period(found))
        found, too_fast = find_strokes(animals.tracks, animals.frames, wing_tips(animals, attitude))
    return attitude, found, too_fast


def _near_interpolated(animals: Animals, reach: int) -> Mask:
    if not animals.interpolated.any():
        return animals.interpolated
    marked = pd.Series(np.where(animals.interpolated, animals.frames, np.nan))
    by_track = marked.groupby(animals.tracks)
    since, until = animals.frames - by_track.ffill(), by_track.bfill() - animals.frames
    near: Mask = ((since <= reach) | (until <= reach)).to_numpy()
    return near


def measure(animals: Animals, fps: float, window_s: float | None = None) -> Kinematics:
    """`window_s` smooths the paths. By default it follows the wingbeat, or else the paths."""
    tracks, frames = animals.tracks, animals.frames
    attitude, strokes, too_fast = _wings(animals)
    jumps = outliers.spikes(tracks, frames, animals.centers)
    centers = outliers.blanked(animals.centers, jumps)
    seen = is_seen(centers)
    step, longest = usual_step(tracks[seen], frames[seen]), paths.longest_track(tracks, frames)
    if window_s is not None:
        wanted = window = window_s * fps
    else:
        wanted = min(_WINDOW_BEATS * _period(strokes), _LONGEST_WINDOW_S * fps)
        wanted = wanted or paths.window_for(tracks, frames, centers, fps)
        window = wanted if longest > wanted / 2 + step else longest
    path, reach = smooth(tracks, frames, centers, window), reach_of(window, step)
    nearest, distances = nearest_neighbours(frames, centers)
    unit, unknown = "m" if animals.in_space else "px", np.full(len(frames), np.nan)
    columns = {
        "frame": frames,
        "track": tracks,
        "time": frames / fps,
        **{f"{axis}_{unit}": values for axis, values in zip("xyz", centers.T, strict=False)},
        **paths.path_columns(path, fps),
        **attitude.columns(),
        "nearest_track": pd.arrays.IntegerArray(tracks[nearest], nearest < 0),
        f"nearest_distance_{unit}": distances,
        "near_end": path.near_end.astype(np.int8),
        "near_gap": (path.near_gap | _near_interpolated(animals, reach)).astype(np.int8),
        "quality": animals.pose.quality if animals.pose else unknown,
        "poor_fit": pd.array(np.sign(animals.pose.poor_fit if animals.pose else unknown), "Int8"),
    }
    table = pd.DataFrame(columns, copy=False)
    real = seen & ~animals.interpolated
    pieces, whole = (len(run_bounds(tracks[real], frames[real], most)) for most in (step, np.inf))
    return Kinematics(
        table,
        beat_table(strokes, table, fps),
        2 * reach / fps,
        reach < reach_of(wanted, step) and longest > 0,
        int(jumps.sum()),
        pieces - whole,
        too_fast,
    )
