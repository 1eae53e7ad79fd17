"""Finding each wingbeat in the motion of the wing tips, and measuring its stroke."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft, ndimage, signal
from scipy.interpolate import CubicSpline

from wingtrace.behavior.kinematics.paths import (
    MIN_REACH,
    run_bounds,
    running_median,
    smooth_path,
    usual_step,
)
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, expand_ranges, is_seen, norm

MIN_PERIOD = 4.0  # samples; fewer do not show a stroke's top and bottom
_MIN_SHAPE_SAMPLES = 6  # fewer a beat show its rate and size, but not how its halves differ
_SAMPLES = 65  # to which each beat is resampled, from its top to the next
_MIN_STROKE = 0.2  # of the wing's length: about 11 degrees
_MIN_STROKE_SIGMAS = 6.0  # times the noise, which alone seldom swings so far
_MAX_GAP_BEATS = 0.25  # a longer gap could hide a top or a bottom
_MAX_GAP_SAMPLES = 100  # without a wing, after which the period is estimated anew
_SHARP_WINDOW, _NOISY_WINDOW = 0.5, 0.65  # of a beat: both pass its first two harmonics
_NOISY_JITTER = 0.01  # of the wing's length; above it, the longer window is used
_MAX_STROUHAL = 10.0  # above it the animal hovers, and the number means nothing


@dataclass(frozen=True, eq=False)
class Strokes:
    """Beats of one animal. Times are in frames, with fractions."""

    track: int
    starts: Floats
    bottoms: Floats
    stops: Floats
    tips: Floats  # (beats, samples, 2, 3); NaN for a wing that was not seen throughout
    step: int  # frames between the samples that they were found in


def nan_mean(values: Floats | Singles, axis: int) -> Floats:
    """Do as `np.nanmean`, but without a warning where nothing is known."""
    counts = np.isfinite(values).sum(axis=axis)
    mean: Floats = np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)
    return mean


def _stroke_direction(tips: Floats) -> Floats:
    """Return the (..., 3) upward direction of the line that (..., n, 3) tips follow."""
    x, _, z = np.moveaxis(tips - tips.mean(axis=-2, keepdims=True), -1, 0)
    tilt = np.arctan2(2 * (x * z).sum(axis=-1), (z * z - x * x).sum(axis=-1)) / 2
    # A stroke nearly along the body has its top at the rear.
    tilt = np.where(tilt > np.radians(70), tilt - np.pi, tilt)
    return np.stack([np.sin(tilt), np.zeros_like(tilt), np.cos(tilt)], axis=-1)


def _taper(times: Floats, count: int) -> Floats:
    """Make a window that fades toward the ends and long gaps, whose corners look like noise."""
    taper: Floats = signal.windows.tukey(count, 0.25)
    grid, longs = np.arange(count), np.diff(times, append=times[-1]) > 4
    in_gap = longs[np.searchsorted(times, grid, "right") - 1]
    if not in_gap.any():
        return taper
    fade = np.sin(np.pi / 2 * np.minimum(ndimage.distance_transform_edt(~in_gap) / 8, 1)) ** 2
    return taper * fade if (taper * fade).any() else taper


def _period_and_noise(heights: Floats, taper: Floats) -> tuple[float, float, float]:
    """Estimate the period, the noise, and that of high rates alone, which gaps hardly raise."""
    size = fft.next_fast_len(4 * len(heights))
    power = np.abs(fft.rfft((heights - heights.mean()) * taper, size)) ** 2 / np.sum(taper**2)
    rates = fft.rfftfreq(size)
    # Weighting by the rate keeps slow changes of posture, as between flapping and gliding, from
    # winning. It also favours harmonics, so a stronger peak at a half or a third overrules it.
    rate = rates[np.argmax(power * rates)]
    near = [np.abs(rates * divisor - rate) <= 0.08 * rate for divisor in (1, 2, 3)]
    rate /= 1 + np.argmax([power[band].max(initial=0) for band in near])
    noise, jitter = (np.sqrt(np.median(p) / np.log(2)) for p in (power, power[rates > 0.25]))
    return 1 / max(rate, 1 / len(heights)), noise, jitter


def _fit_spline(times: Floats, tip: Floats, window: float) -> tuple[CubicSpline, Floats] | None:
    """Return one wing's smooth path, and the times at which it was seen."""
    seen = is_seen(tip)
    if seen.sum() <= MIN_PERIOD:
        return None
    times, tip, ticks = times[seen], tip[seen], times[seen].round().astype(np.int64)
    if window >= 2 * MIN_REACH and np.all(np.diff(ticks) > 0):
        tip = smooth_path(np.zeros_like(ticks), ticks, tip, window).values
    return CubicSpline(times, tip), times


def _covers(seen: Floats, starts: Floats, stops: Floats, period: float) -> Mask:
    """Tell whether each interval lies among the `seen` times, clear of their long gaps."""
    gaps = np.append(0, np.cumsum(np.diff(seen) > max(_MAX_GAP_BEATS * period, 1.0)))
    first, last = np.searchsorted(seen, starts, "right") - 1, np.searchsorted(seen, stops)
    inside = (first >= 0) & (last < len(seen))
    covered: Mask = inside & (gaps[first] == gaps[np.minimum(last, len(seen) - 1)])
    return covered


def _find_extremes(curve: CubicSpline, starts: Floats, stops: Floats, sign: int = 1) -> Floats:
    """Find when the curve peaks in each interval: on a fine grid, then by a Newton step."""
    grid = np.linspace(starts, stops, 41, axis=1)
    best = grid[np.arange(len(grid)), np.argmax(sign * curve(grid), axis=1)]
    bend, limit = curve(best, 2), (stops - starts) / 40
    step = curve(best, 1) / np.where(sign * bend < 0, bend, np.inf)
    peaks: Floats = best - np.clip(step, -limit, limit)
    return peaks


def _find_tops(heights: Floats, known: Mask, period: float, min_stroke: float) -> Ints:
    blurred = ndimage.gaussian_filter1d(heights, period / 16, mode="nearest")
    # A notch in a stroke is no beat: a top must rise far, compared with the strokes around it.
    size = round(1.5 * period)
    swing = ndimage.maximum_filter1d(blurred, size) - ndimage.minimum_filter1d(blurred, size)
    # Padded, so that a top beside a gap or the track's end needs no whole stroke on that side.
    tops: Ints = signal.find_peaks(
        np.pad(np.where(known, blurred, blurred.min()), 1, constant_values=blurred.min()),
        distance=max(period / 2, 1),
        prominence=np.pad(np.maximum(0.35 * swing, min_stroke / 2), 1),
        wlen=round(4 * period),
    )[0]
    return tops - 1


def _find_beats(
    times: Floats, tips: Floats, period: float, window: float, min_stroke: float, upward: Floats
) -> tuple[Floats, Floats, Floats, Floats] | None:
    """Return the beats' starts, bottoms, stops and tips. `times` count samples from 0."""
    grid = np.arange(np.floor(times[-1]) + 1)
    curves = {side: c for side in (0, 1) if (c := _fit_spline(times, tips[:, side], window))}
    each = np.full((2, len(grid)), np.nan)
    for side, (curve, seen) in curves.items():
        covered = _covers(seen, grid, grid, period)
        each[side, covered] = curve(grid[covered]) @ upward
    heights = nan_mean(each, 0)
    if (known := np.isfinite(heights)).sum() <= MIN_PERIOD:
        return None
    heights = np.interp(grid, grid[known], heights[known])
    near = _find_tops(heights, known, period, min_stroke)
    if len(near) < 2:
        return None
    height = CubicSpline(grid, heights)
    tops = _find_extremes(height, *np.clip([near - period / 5, near + period / 5], 0, grid[-1]))
    starts, stops, lengths = tops[:-1], tops[1:], np.diff(tops)
    bottoms = _find_extremes(height, starts, stops, -1)
    sampled = np.full((len(starts), _SAMPLES, 2, 3), np.nan)
    margin = max(0.5, period / 12)  # a top is only known as one if the wing is seen to turn
    for side, (curve, seen) in curves.items():
        whole = _covers(seen, starts - margin, stops + margin, period)
        sampled[whole, :, side] = curve(np.linspace(starts[whole], stops[whole], _SAMPLES, axis=1))
    falls, rises = height(starts) - height(bottoms), height(stops) - height(bottoms)
    good = np.isfinite(sampled).any(axis=(1, 2, 3))
    good &= (lengths > period / 2) & (lengths < 2 * period)
    good &= np.minimum(falls, rises) > np.maximum(min_stroke, np.maximum(falls, rises) / 3)
    if not good.any():
        return None
    # A beat much longer than those around it holds a pause.
    usual = running_median(lengths[good], np.array([0, good.sum()]), 3)
    good[good] = np.abs(np.log(lengths[good] / usual)) < np.log(1.45)
    return starts[good], bottoms[good], stops[good], sampled[good]


def _stretches(tracks: Ints, frames: Ints, tips: Floats) -> Iterator[tuple[Ints, int]]:
    rows = np.flatnonzero(is_seen(tips).any(axis=1))
    step = usual_step(tracks[rows], frames[rows])
    bounds = run_bounds(tracks[rows], frames[rows], _MAX_GAP_SAMPLES * step)
    for run in np.flatnonzero(np.diff(bounds) > MIN_PERIOD + 1):
        yield rows[bounds[run] : bounds[run + 1]], step


def find_strokes(tracks: Ints, frames: Ints, tips: Floats) -> tuple[list[Strokes], list[int]]:
    """Return the beats of (rows, 2, 3) wing tips, and the tracks that beat too fast to follow."""
    found, too_fast = [], set()
    for rows, step in _stretches(tracks, frames, tips):
        track, first = int(tracks[rows[0]]), frames[rows[0]]
        times = (frames[rows] - first) / step
        middle = nan_mean(tips[rows], 1)
        upward = _stroke_direction(middle)
        heights = np.interp(np.arange(np.floor(times[-1]) + 1), times, middle @ upward)
        if len(heights) <= MIN_PERIOD + 1:
            continue
        period, noise, jitter = _period_and_noise(heights, _taper(times, len(heights)))
        wing = float(np.quantile(norm(middle), 0.8))
        min_stroke = max(_MIN_STROKE * wing, _MIN_STROKE_SIGMAS * noise)
        window = period * (_NOISY_WINDOW if jitter > _NOISY_JITTER * wing else _SHARP_WINDOW)
        if period < MIN_PERIOD:
            if 2 * np.sqrt(2) * heights.std() > min_stroke:
                too_fast.add(track)
        elif beats := _find_beats(times, tips[rows], period, window, min_stroke, upward):
            starts, bottoms, stops = (first + step * moments for moments in beats[:3])
            found.append(Strokes(track, starts, bottoms, stops, beats[3], step))
    return [strokes for strokes in found if len(strokes.starts)], sorted(too_fast)


def _at_midstroke(values: Floats, heights: Floats) -> Floats:
    """Return each beat's value at the moment when its height first falls half way."""
    middle = (heights[:, :1] + heights.min(axis=1, keepdims=True)) / 2
    beats, after = np.arange(len(values)), np.argmax(heights < middle, axis=1)
    high, low = heights[beats, after - 1], heights[beats, after]
    share = (high - middle[:, 0]) / np.where(high > low, high - low, np.nan)
    blended: Floats = (1 - share) * values[beats, after - 1] + share * values[beats, after]
    return blended


def _swing(values: Floats) -> Floats:
    """Average the way down and the way up, so that a drift adds nothing."""
    third = _SAMPLES // 3
    tops = values[:, :third].max(axis=1) + values[:, -third:].max(axis=1)
    swing: Floats = tops / 2 - values.min(axis=1)
    return swing


def _mean_during(strokes: Strokes, frames: Floats, values: Floats) -> Floats:
    beats, rows = expand_ranges(*np.searchsorted(frames, [strokes.starts, strokes.stops]))
    known, count = np.isfinite(values[rows]), len(strokes.starts)
    counts = np.bincount(beats[known], minlength=count)
    sums = np.bincount(beats[known], values[rows][known], count)
    return sums / np.where(counts > 0, counts, np.nan)


def _measure_strokes(
    strokes: Strokes, per_frame: dict[str, Floats], fps: float
) -> dict[str, Floats]:
    tips, lengths = strokes.tips, strokes.stops - strokes.starts
    upward = _stroke_direction(nan_mean(tips, 2)[:, :-1])
    heights = np.einsum("bswi,bi->bsw", tips, upward)
    angles = _swing(np.degrees(np.arctan2(heights, tips[..., 1])))
    amplitude_m, amplitude_deg = nan_mean(_swing(heights), 1), nan_mean(angles, 1)
    height, outward = nan_mean(heights, 2), nan_mean(tips[..., 1], 2)
    going_down, going_up = (_at_midstroke(outward[:, ::way], height[:, ::way]) for way in (1, -1))
    shaped = np.where(lengths >= _MIN_SHAPE_SAMPLES * strokes.step, 1.0, np.nan)
    speed, pitch, quality = (
        _mean_during(strokes, per_frame["frame"], per_frame[name])
        for name in ("speed_m_s", "pitch_deg", "quality")
    )
    plane = 90 + np.degrees(np.arctan2(upward[:, 0], upward[:, 2]))
    tip_pace = fps / lengths * amplitude_m
    return {
        "frame": np.round(strokes.starts),
        "track": np.full(len(lengths), strokes.track),
        "time": strokes.starts / fps,
        "duration_s": lengths / fps,
        "frequency_hz": fps / lengths,
        "amplitude_m": amplitude_m,
        "amplitude_deg": amplitude_deg,
        "left_amplitude_deg": angles[:, 0],
        "right_amplitude_deg": angles[:, 1],
        "asymmetry": (angles[:, 0] - angles[:, 1]) / amplitude_deg,
        "stroke_plane_deg": plane,
        "stroke_plane_horizontal_deg": plane - pitch,
        "downstroke_share": shaped * (strokes.bottoms - strokes.starts) / lengths,
        "span_ratio": shaped * going_up / np.where(going_down > 0, going_down, np.nan),
        "speed_m_s": speed,
        "strouhal": tip_pace / np.where(_MAX_STROUHAL * speed > tip_pace, speed, np.nan),
        "quality": quality,
    }


def beat_table(found: Sequence[Strokes], per_frame: pd.DataFrame, fps: float) -> pd.DataFrame:
    """Make a row for each beat. `per_frame` is the table of frames, sorted by track and frame."""
    wanted = per_frame.reindex(columns=["frame", "speed_m_s", "pitch_deg", "quality"])
    columns = {name: wanted[name].to_numpy(np.float64) for name in wanted}
    tracks = per_frame["track"].to_numpy()
    none = np.empty(0)
    parts = []

    for strokes in found or [Strokes(0, none, none, none, np.empty((0, _SAMPLES, 2, 3)), 1)]:
        rows = slice(*np.searchsorted(tracks, [strokes.track, strokes.track + 1]))
        parts.append(_measure_strokes(strokes, {name: c[rows] for name, c in columns.items()}, fps))
    table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    return table.astype({"frame": np.int64, "track": np.int64})
