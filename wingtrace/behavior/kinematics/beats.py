"""The table with a row for each wingbeat."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.strokes import SAMPLES, Strokes, mean_of_known, stroke_direction
from wingtrace.core.arrays import Floats, ranges

_LEAST_SHAPE_SAMPLES = 6  # fewer a beat show its rate and size, but not how its halves differ
_HOVERING_STROUHAL = 10.0


def _at_midstroke(values: Floats, heights: Floats) -> Floats:
    """Each beat's value when its height first falls half way."""
    middle = (heights[:, :1] + heights.min(axis=1, keepdims=True)) / 2
    beats, after = np.arange(len(values)), np.argmax(heights < middle, axis=1)
    high, low = heights[beats, after - 1], heights[beats, after]
    share = (high - middle[:, 0]) / np.where(high > low, high - low, np.nan)
    blended: Floats = (1 - share) * values[beats, after - 1] + share * values[beats, after]
    return blended


def _swing(values: Floats) -> Floats:
    """The mean of the way down and the way up, so that a drift adds nothing."""
    third = SAMPLES // 3
    tops = values[:, :third].max(axis=1) + values[:, -third:].max(axis=1)
    swing: Floats = tops / 2 - values.min(axis=1)
    return swing


def _mean_during(strokes: Strokes, frames: Floats, values: Floats) -> Floats:
    beats, rows = ranges(*np.searchsorted(frames, [strokes.starts, strokes.stops]))
    known, count = np.isfinite(values[rows]), len(strokes.starts)
    counts = np.bincount(beats[known], minlength=count)
    sums = np.bincount(beats[known], values[rows][known], count)
    return sums / np.where(counts > 0, counts, np.nan)


def _measures(strokes: Strokes, per_frame: dict[str, Floats], fps: float) -> dict[str, Floats]:
    tips, lengths = strokes.tips, strokes.stops - strokes.starts
    upward = stroke_direction(mean_of_known(tips, 2)[:, :-1])
    heights = np.einsum("bswi,bi->bsw", tips, upward)
    angles = _swing(np.degrees(np.arctan2(heights, tips[..., 1])))
    amplitude_m, amplitude_deg = mean_of_known(_swing(heights), 1), mean_of_known(angles, 1)
    height, outward = mean_of_known(heights, 2), mean_of_known(tips[..., 1], 2)
    going_down, going_up = (_at_midstroke(outward[:, ::way], height[:, ::way]) for way in (1, -1))
    shaped = np.where(lengths >= _LEAST_SHAPE_SAMPLES * strokes.step, 1.0, np.nan)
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
        "strouhal": tip_pace / np.where(_HOVERING_STROUHAL * speed > tip_pace, speed, np.nan),
        "quality": quality,
    }


def beat_table(found: Sequence[Strokes], per_frame: pd.DataFrame, fps: float) -> pd.DataFrame:
    """`per_frame` is the table of frames, sorted by track and frame."""
    wanted = per_frame.reindex(columns=["frame", "speed_m_s", "pitch_deg", "quality"])
    columns = {name: wanted[name].to_numpy(np.float64) for name in wanted}
    tracks, none, parts = per_frame["track"].to_numpy(), np.empty(0), []
    for strokes in found or [Strokes(0, none, none, none, np.empty((0, SAMPLES, 2, 3)), 1)]:
        rows = slice(*np.searchsorted(tracks, [strokes.track, strokes.track + 1]))
        parts.append(_measures(strokes, {name: c[rows] for name, c in columns.items()}, fps))
    table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    return table.astype({"frame": np.int64, "track": np.int64})
