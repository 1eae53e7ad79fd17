"""Smoothing animals' paths, and their speed, acceleration, turning and nearest neighbours.

Derivatives come from a tapered Savitzky-Golay filter; scipy's takes neither weights nor missing
frames. Rows are always sorted by track, then frame.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, norm
from wingtrace.core.jit import kernel

MIN_REACH = 3  # samples either side: a quintic needs seven to leave a residual
_TERMS = 6  # of a quintic
_SPIKE_RATIO = 6.0  # times the usual distance from the line between a point's neighbours
_DEFAULT_WINDOW_S = 0.4  # four beats of a bat
_SAMPLE_ROWS = 50_000  # on which the window is chosen, to limit the time
_SPEED_TOLERANCE = 0.001  # the share of the speed that smoothing may lose
_MIN_SPEED_SIGMAS = 4.0  # standard errors of the velocity, below which it has no direction


def run_bounds(tracks: Ints, frames: Ints, longest_step: float = np.inf) -> Ints:
    """Split tracks at steps over `longest_step` frames. Run i is `bounds[i] : bounds[i + 1]`."""
    breaks = np.flatnonzero((np.diff(tracks) != 0) | (np.diff(frames) > longest_step)) + 1
    return np.unique(np.concatenate([[0], breaks, [len(frames)]]))


def usual_step(tracks: Ints, frames: Ints) -> int:
    """Return the frames between samples: 1, unless only every nth frame was digitised."""
    steps = np.diff(frames)[np.diff(tracks) == 0]
    return int(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1


def running_median(values: Floats, bounds: Ints, reach: int) -> Floats:
    """Take medians within each run; at its ends the window slides inward."""
    counts = np.diff(bounds)
    first, last = np.repeat(bounds[:-1], counts), np.repeat(bounds[1:] - 1, counts)
    starts = np.maximum(np.minimum(np.arange(len(values)) - reach, last - 2 * reach), first)
    sizes = np.minimum(last - first + 1, 2 * reach + 1)
    windows = np.stack([values[starts + k % sizes] for k in range(2 * reach + 1)], axis=-1)
    windows.partition(reach, axis=-1)
    return windows[..., reach]


def track_quantile(values: Floats, tracks: Ints, share: float) -> Floats:
    """Return, for each row, the quantile of its track's known values."""
    quantiles: Floats = pd.Series(values).groupby(tracks).quantile(share).loc[tracks].to_numpy()
    return quantiles


@dataclass(frozen=True, eq=False)
class SmoothedPath:
    """A path and its derivatives per frame. Rows without a value are NaN throughout."""

    values: Floats
    velocity: Floats
    acceleration: Floats
    speed_error: Floats  # the standard error of the speed
    near_end: Mask  # the window is one-sided or cut short
    near_gap: Mask  # the window lacks frames
    noise_gains: (
        Floats  # (2, rows): the errors of both derivatives, for a scatter of 1 about the fit
    )


@kernel
def _orthogonal_basis(places: Floats, terms: int, weighted: Floats, recurrence: Floats) -> None:
    """Build polynomials that are orthogonal under the taper, by their three-term recurrence.

    Fills `weighted` with taper times polynomial, and `recurrence` with shift, scale and norm.
    """
    count = len(places)
    before, now = np.zeros(count), np.ones(count)
    for k in range(terms):
        norm = moment = 0.0
        for j in range(count):
            weighted[j, k] = (1 - places[j] * places[j]) ** 2 * now[j]
            norm += weighted[j, k] * now[j]
            moment += weighted[j, k] * now[j] * places[j]
        shift, scale = moment / norm, norm / recurrence[k - 1, 2] if k else 0.0
        recurrence[k, 0], recurrence[k, 1], recurrence[k, 2] = shift, scale, norm
        for j in range(count):
            before[j], now[j] = now[j], (places[j] - shift) * now[j] - scale * before[j]


@kernel
def _project(
    values: Floats, terms: int, weighted: Floats, recurrence: Floats, fitted: Floats, power: Floats
) -> float:
    """Fill the coefficients and each term's sum of squares, and return the residual's."""
    residual = 0.0
    for k in range(terms):
        power[k] = 0.0
    for axis in range(values.shape[1]):
        # Spelt out, so that the sums stay in registers: this loop is nearly all of the cost.
        c0 = c1 = c2 = c3 = c4 = c5 = 0.0
        for j in range(len(values)):
            value = values[j, axis] - values[0, axis]
            c0 += weighted[j, 0] * value
            c1 += weighted[j, 1] * value
            c2 += weighted[j, 2] * value
            c3 += weighted[j, 3] * value
            c4 += weighted[j, 4] * value
            c5 += weighted[j, 5] * value
            residual += weighted[j, 0] * value * value
        sums = (c0, c1, c2, c3, c4, c5)
        for k in range(terms):
            fitted[k, axis] = sums[k] / recurrence[k, 2]
            power[k] += sums[k] * fitted[k, axis]
            residual -= sums[k] * fitted[k, axis]
        fitted[0, axis] += values[0, axis]
    return max(residual, 0.0)


@kernel
def _fit_runs(
    frames: Ints, values: Floats, bounds: Ints, reach: int, step: int, out: Floats, quality: Floats
) -> None:
    """Add the fit and two derivatives to (3, rows, axes) `out`; fill the error, flags and gains."""
    most = min(2 * reach + 1, len(frames))
    places, weighted = np.zeros(most), np.zeros((most, _TERMS))
    recurrence, power = np.zeros((_TERMS, 3)), np.zeros(_TERMS)
    fitted = np.zeros((_TERMS, values.shape[1]))
    holds_full_basis, residual = False, 0.0
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        half = min(float(reach), (frames[stop - 1] - frames[start]) / 2)
        width, low, high, last_middle = half + step, start, start, -np.inf
        for row in range(start, stop):
            middle = min(max(float(frames[row]), frames[start] + half), frames[stop - 1] - half)
            while frames[low] < middle - half:
                low += 1
            while high < stop and frames[high] <= middle + half:
                high += 1
            count = high - low
            terms = min(_TERMS, max(count - 1, min(count, 3)))
            if middle != last_middle:
                is_full = count == 2 * reach + 1
                if not (is_full and holds_full_basis):
                    for j in range(count):
                        places[j] = (frames[low + j] - middle) / width
                    _orthogonal_basis(places[:count], terms, weighted, recurrence)
                residual = _project(values[low:high], terms, weighted, recurrence, fitted, power)
                holds_full_basis, last_middle = is_full, middle
            place = (frames[row] - middle) / width
            # Off centre the high terms magnify noise and bobbing, so there they count only as far
            # as they stand out from the residual. On a clean path they all do.
            caution = min(1.0, 3 * abs(place) + 3 * (1 - half / reach))
            trusted = 2 if 2 * half < reach else 3 if half < reach else 4
            p, dp, ddp, q, dq, ddq, spread = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            of_velocity = of_acceleration = 0.0
            for k in range(terms):
                share = 1.0
                if k >= trusted and residual > 0:
                    share -= caution * (1 - (power[k] / (power[k] + residual)) ** 2)
                for axis in range(values.shape[1]):
                    out[0, row, axis] += share * fitted[k, axis] * p
                    out[1, row, axis] += share * fitted[k, axis] * dp / width
                    out[2, row, axis] += share * fitted[k, axis] * ddp / (width * width)
                spread += (share * dp) ** 2 / recurrence[k, 2]
                # In full, since a term that is held back may be missed as much as it is unsure.
                of_velocity += dp**2 / recurrence[k, 2]
                of_acceleration += ddp**2 / recurrence[k, 2]
                lever, scale = place - recurrence[k, 0], recurrence[k, 1]
                ddp, ddq = lever * ddp + 2 * dp - scale * ddq, ddp
                dp, dq = lever * dp + p - scale * dq, dp
                p, q = lever * p - scale * q, p
            for axis in range(values.shape[1]):
                if terms < 2:
                    out[1, row, axis] = np.nan
                if terms < 3 or 2 * half < reach:
                    out[2, row, axis] = np.nan
            quality[0, row] = np.sqrt(spread * residual / max(count - terms, 1)) / width
            quality[1, row] = place != 0 or half < reach
            quality[2, row] = count < (2 * half) // step + 1
            unfitted = count / (count - terms) if count > terms else np.nan
            quality[3, row] = np.sqrt(of_velocity * unfitted) / width
            quality[4, row] = np.sqrt(of_acceleration * unfitted) / width**2


def window_reach(window: float, step: int) -> int:
    """Return the frames either side of a window's middle, in whole steps."""
    return max(round(window / 2 / step), MIN_REACH) * step


def smooth_path(tracks: Ints, frames: Ints, values: Floats, window: float) -> SmoothedPath:
    """Fit (rows, axes) `values` over `window` frames.

    A gap of over an eighth of the window ends a run, and no fit reaches across it. A run shorter
    than half the window has no second derivative.
    """
    seen = is_seen(values)
    tracks, frames = tracks[seen], frames[seen]
    step = usual_step(tracks, frames)
    reach = window_reach(window, step)
    bounds = run_bounds(tracks, frames, step + reach // 4)
    out, quality = np.zeros((3, len(frames), values.shape[1])), np.zeros((5, len(frames)))
    _fit_runs(frames, np.ascontiguousarray(values[seen]), bounds, reach, step, out, quality)
    all_out, all_quality = np.full((3, *values.shape), np.nan), np.full((5, len(values)), np.nan)
    all_out[:, seen], all_quality[:, seen] = out, quality
    error, near_end, near_gap = all_quality[:3]
    flags = near_end == 1, near_gap != 0
    return SmoothedPath(all_out[0], all_out[1], all_out[2], error, *flags, all_quality[3:])


def blank_rows(values: Floats, wrong: Mask) -> Floats:
    return np.where(wrong[:, None], np.nan, values)


def find_spikes(tracks: Ints, frames: Ints, points: Floats) -> Mask:
    """Mark the points at a sudden jump: a spike with its neighbours, or both sides of a step."""
    wrong, rows = np.zeros(len(points), bool), np.flatnonzero(is_seen(points))
    inner = np.flatnonzero(tracks[rows[:-2]] == tracks[rows[2:]])
    before, here, after = rows[inner], rows[inner + 1], rows[inner + 2]
    if not len(here):
        return wrong
    lead, lag = frames[here] - frames[before], frames[after] - frames[here]
    arriving = (points[here] - points[before]) / lead[:, None]
    leaving = (points[after] - points[here]) / lag[:, None]
    # As an acceleration, so that a bend which is hidden in a gap does not count as a jump.
    kink = norm(leaving - arriving) / (lead + lag)
    bounds = run_bounds(tracks[here], frames[here])
    counts = np.diff(bounds)
    # The mean keeps the threshold above zero for an animal that mostly sits still.
    usual = np.maximum(
        running_median(kink, bounds, 5),
        np.repeat(np.add.reduceat(kink, bounds[:-1]) / counts, counts) / 2,
    )
    pace = running_median(norm(arriving), bounds, 3)
    # Anything may have happened in a long gap.
    is_close = lead + lag <= 6 * usual_step(tracks[rows], frames[rows])
    wrong[here] = is_close & (kink > _SPIKE_RATIO * usual + pace / 2 / (lead + lag))
    # A track's first and last points have no kink of their own, and share their neighbour's.
    wrong[before[bounds[:-1]]] = wrong[here[bounds[:-1]]]
    wrong[after[bounds[1:] - 1]] = wrong[here[bounds[1:] - 1]]
    return wrong


def choose_window(tracks: Ints, frames: Ints, positions: Floats, fps: float) -> float:
    """Return the default window in frames, halved for as long as it cuts the paths' corners.

    Cutting corners loses speed, which a shorter window wins back. Noise adds speed too, so a gain
    counts only if it is beyond the shorter window's own error.
    """
    rows = np.flatnonzero(is_seen(positions))[:_SAMPLE_ROWS]
    sample = tracks[rows], frames[rows], positions[rows]
    window = min(_DEFAULT_WINDOW_S * fps, longest_track(*sample[:2]))
    windows, speeds, assured = [], [], []
    while True:
        path = smooth_path(*sample, window)
        windows.append(window)
        speeds.append(finite_median(norm(path.velocity)))
        assured.append((1 - _SPEED_TOLERANCE) * speeds[-1] - 2 * finite_median(path.speed_error))
        is_settled = len(windows) > 1 and np.isclose(speeds[-2], speeds[-1], _SPEED_TOLERANCE, 0)
        if is_settled or window <= 2 * MIN_REACH * usual_step(*sample[:2]):
            break
        window /= 2
    best = int(np.argmax(np.array(speeds) >= max(assured)))
    return windows[best] if best else _DEFAULT_WINDOW_S * fps


def longest_track(tracks: Ints, frames: Ints) -> int:
    """Return the most frames from any track's first to its last."""
    bounds = run_bounds(tracks, frames)
    return int((frames[bounds[1:] - 1] - frames[bounds[:-1]]).max(initial=0))


def path_columns(path: SmoothedPath, fps: float) -> dict[str, Floats]:
    """Compute the path's columns of the table: in metres in space, else in pixels."""
    in_space = path.values.shape[1] == 3
    unit = "m" if in_space else "px"
    velocity, acceleration = path.velocity * fps, path.acceleration * fps**2
    speed, level_speed = norm(velocity), norm(velocity[:, :2])
    least = _MIN_SPEED_SIGMAS * path.speed_error * fps + 1e-6 * speed
    moving = np.where(speed > least, speed, np.nan)
    advancing = np.where(level_speed > least, level_speed, np.nan)
    (vx, vy), (ax, ay) = velocity.T[:2], acceleration.T[:2]
    turning = vx * ay - vy * ax
    bending = norm(np.cross(velocity, acceleration)) if in_space else np.abs(turning)
    columns = {
        **{f"v{axis}_{unit}_s": v for axis, v in zip("xyz", velocity.T, strict=False)},
        f"speed_{unit}_s": speed,
        **{f"a{axis}_{unit}_s2": a for axis, a in zip("xyz", acceleration.T, strict=False)},
        f"acceleration_{unit}_s2": norm(acceleration),
    }
    if in_space:
        columns["climb_m_s"] = velocity[:, 2]
        columns["climb_angle_deg"] = np.degrees(np.arcsin(np.clip(velocity[:, 2] / moving, -1, 1)))
    return columns | {
        "heading_deg": np.degrees(np.arctan2(vy / advancing, vx / advancing)),
        f"curvature_per_{unit}": bending / moving**3,
        "turn_rate_deg_s": np.degrees(turning / advancing**2),
    }


def find_nearest_neighbours(frames: Ints, positions: Floats) -> tuple[Ints, Floats]:
    """Return the nearest other row in each row's frame and its distance, or -1 and NaN."""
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
