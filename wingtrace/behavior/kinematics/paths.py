"""Speed, acceleration and turning along a path.

Each animal's nearest neighbour.
"""

import numpy as np
from scipy.spatial import KDTree

from wingtrace.behavior.kinematics.smoothing import (
    LEAST_REACH,
    Smoothed,
    run_bounds,
    smooth,
    usual_step,
)
from wingtrace.core.arrays import Floats, Ints, finite_median, is_seen, length_of

WINDOW_S = 0.4  # four beats of a bat
_SAMPLE_ROWS = 50_000
_SETTLED = 0.001  # of the speed
_MOVING = 4.0  # standard errors of the velocity, below which it has no direction


def window_for(tracks: Ints, frames: Ints, positions: Floats, fps: float) -> float:
    """`WINDOW_S` in frames, halved for as long as it cuts the corners of the paths.

    Cutting corners loses speed, which a shorter window wins back. Noise adds speed too, so a gain
    counts only if it is beyond the shorter window's own error.
    """
    rows = np.flatnonzero(is_seen(positions))[:_SAMPLE_ROWS]
    sample = tracks[rows], frames[rows], positions[rows]
    window = min(WINDOW_S * fps, longest_track(*sample[:2]))
    windows, speeds, assured = [], [], []
    while True:
        path = smooth(*sample, window)
        windows.append(window)
        speeds.append(finite_median(length_of(path.first)))
        assured.append((1 - _SETTLED) * speeds[-1] - 2 * finite_median(path.first_error))
        is_settled = len(windows) > 1 and np.isclose(speeds[-2], speeds[-1], _SETTLED, 0)
        if is_settled or window <= 2 * LEAST_REACH * usual_step(*sample[:2]):
            break
        window /= 2
    best = int(np.argmax(np.array(speeds) >= max(assured)))
    return windows[best] if best else WINDOW_S * fps


def longest_track(tracks: Ints, frames: Ints) -> int:
    """From first frame to last."""
    bounds = run_bounds(tracks, frames)
    return int((frames[bounds[1:] - 1] - frames[bounds[:-1]]).max(initial=0))


def path_columns(path: Smoothed, fps: float) -> dict[str, Floats]:
    """In metres for a path in space, else in pixels."""
    in_space = path.values.shape[1] == 3
    unit = "m" if in_space else "px"
    velocity, acceleration = path.first * fps, path.second * fps**2
    speed, level_speed = length_of(velocity), length_of(velocity[:, :2])
    least = _MOVING * path.first_error * fps + 1e-6 * speed
    moving = np.where(speed > least, speed, np.nan)
    advancing = np.where(level_speed > least, level_speed, np.nan)
    (vx, vy), (ax, ay) = velocity.T[:2], acceleration.T[:2]
    turning = vx * ay - vy * ax
    bending = length_of(np.cross(velocity, acceleration)) if in_space else np.abs(turning)
    columns = {
        **{f"v{axis}_{unit}_s": v for axis, v in zip("xyz", velocity.T, strict=False)},
        f"speed_{unit}_s": speed,
        **{f"a{axis}_{unit}_s2": a for axis, a in zip("xyz", acceleration.T, strict=False)},
        f"acceleration_{unit}_s2": length_of(acceleration),
    }
    if in_space:
        columns["climb_m_s"] = velocity[:, 2]
        columns["climb_angle_deg"] = np.degrees(np.arcsin(np.clip(velocity[:, 2] / moving, -1, 1)))
    return columns | {
        "heading_deg": np.degrees(np.arctan2(vy / advancing, vx / advancing)),
        f"curvature_per_{unit}": bending / moving**3,
        "turn_rate_deg_s": np.degrees(turning / advancing**2),
    }


def nearest_neighbours(frames: Ints, positions: Floats) -> tuple[Ints, Floats]:
    """The nearest other row of the same frame and its distance; -1 and NaN if there is none."""
    nearest, distances = np.full(len(frames), -1), np.full(len(frames), np.nan)
    rows = np.flatnonzero(is_seen(positions))
    if len(rows) < 2:
        return nearest, distances
    rows = rows[np.argsort(frames[rows], kind="stable")]
    # One tree serves all frames, when they are laid further apart than any two animals.
    beyond = float(np.ptp(positions[rows], axis=0).sum()) + 1
    points = np.column_stack([2 * beyond * frames[rows], positions[rows]])
    apart, found = KDTree(points, balanced_tree=False).query(points, 2, distance_upper_bound=beyond)
    # Of two animals at one place, either may be listed first.
    other = np.where(found[:, 0] == np.arange(len(rows)), found[:, 1], found[:, 0])
    has_one = np.isfinite(apart[:, 1])
    nearest[rows[has_one]], distances[rows[has_one]] = rows[other[has_one]], apart[has_one, 1]
    return nearest, distances
