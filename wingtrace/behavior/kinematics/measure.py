"""Measuring the tables of frames and of wingbeats, and saying why they may mislead."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.attitude import Attitude, estimate_attitude, local_wing_tips
from wingtrace.behavior.kinematics.beats import MIN_PERIOD, Strokes, beat_table, find_strokes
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
from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import Mask, finite_median, is_seen
from wingtrace.core.errors import listing

_WINDOW_BEATS = 4  # leaves about 2% of the acceleration that repeats with each beat
_MAX_WINDOW_S = 1.0  # a longer one would smooth away a slow flapper's turns
_MAX_SPEED_M_S = 60.0  # a higher median speed suggests the wrong units
_MAX_BANK_ERROR_DEG = 50.0  # from a balanced turn's; more suggests the wrong axes


@dataclass(frozen=True, eq=False)
class FlightTables:
    """Both tables are sorted by track, then frame. docs/kinematics.md defines their columns."""

    frames: pd.DataFrame
    beats: pd.DataFrame
    window_s: float
    is_window_cut: bool  # no track was long enough for the usual one
    jumps: int  # positions that were left out as outliers
    gaps: int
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
    return FlightTables(
        frames=table,
        beats=beat_table(strokes, table, fps),
        window_s=2 * reach / fps,
        is_window_cut=reach < window_reach(wanted, step) and longest > 0,
        jumps=int(jumps.sum()),
        gaps=pieces - whole,
        too_fast=too_fast,
    )


def _path_warnings(found: FlightTables) -> Iterator[str]:
    if found.jumps:
        yield f"{found.jumps} positions lie at sudden jumps of their paths, and are left out."
    if found.gaps:
        yield (
            f"the paths have {found.gaps} gap{'s' * (found.gaps > 1)}. Rows that are smoothed "
            "across a short one have near_gap 1; a long one ends the smoothing, with near_end 1."
        )
    if found.is_window_cut:
        yield (
            f"the tracks are so short that they are smoothed over only {found.window_s:.3g} s. "
            "Acceleration, curvature and turn rate may be mostly noise."
        )


def _unexplained_bank(table: pd.DataFrame) -> float:
    """Return the median angle between the bank and that of a balanced turn."""
    leftward = np.hypot(table["vx_m_s"], table["vy_m_s"]) * np.radians(table["turn_rate_deg_s"])
    excess = table["bank_deg"] + np.degrees(np.arctan(leftward.fillna(0) / GRAVITY))
    return finite_median(np.abs((excess.to_numpy() + 180) % 360 - 180))


def _space_warnings(animals: Animals, found: FlightTables) -> Iterator[str]:
    table = found.frames
    if (speed := finite_median(table["speed_m_s"].to_numpy())) > _MAX_SPEED_M_S:
        yield (
            f"the median speed is {speed:.0f} m/s. Check the frame rate; and if the points are "
            "not in metres, give `scale` (0.001 for millimetres)."
        )
    if (bank := _unexplained_bank(table)) > _MAX_BANK_ERROR_DEG:
        yield (
            f"the bank is typically {bank:.0f} degrees from what the turns call for. Either z is "
            "not up, and climb, heading, turn rate, yaw, pitch and bank are not what they say; or "
            "left and right are swapped, as in a mirrored world, and so are up- and downstroke."
        )
    if found.too_fast:
        yield (
            f"the wings of track {listing(found.too_fast)} beat in under {MIN_PERIOD:g} frames, "
            "too few to measure a beat. Film faster."
        )
    elif animals.has_tips and table["bank_deg"].isna().all():
        yield (
            "no beats are measured, since the body's axes are never known. That takes a good "
            "pose, or a head, a tail and a left-right pair of keypoints (see `head` and `tail`)."
        )
    elif animals.has_tips and found.beats.empty:
        yield "no whole wingbeat was found: the wings are still, too noisy or too seldom seen."
    elif not animals.has_tips and animals.pose:
        yield "no beats are measured, since there is no keypoints.csv with wing tips for the pose."
    elif not animals.has_tips and len(animals.parts) > 1:
        yield "no beats are measured: no keypoint is known as a wing tip (see `left_tip`)."


def list_warnings(animals: Animals, found: FlightTables) -> Iterator[str]:
    if found.frames.empty:
        yield "there are no animals in the input, so the tables are empty."
        return
    yield from _path_warnings(found)
    if poor := int(found.frames["poor_fit"].sum()):
        yield f"{poor} frames have a poor fit, and are given no orientation and no beats."
    if animals.in_space:
        yield from _space_warnings(animals, found)
    else:
        yield (
            "the input is 2D, so everything is in pixels and as seen in the image, without climb, "
            "pitch, bank or beats. `wingtrace wingbeat` measures the frequency in 2D."
        )
