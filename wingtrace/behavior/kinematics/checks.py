"""The reasons why the tables of frames and of wingbeats may mislead."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.beats import MIN_PERIOD
from wingtrace.behavior.kinematics.measure import FlightTables
from wingtrace.behavior.plausibility import (
    Flier,
    check_banking,
    check_beat,
    check_span,
    check_speed,
)
from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import Floats, finite_median, norm
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing

_MAX_JUMPS, _MAX_MISSING, _MAX_POOR = 0.05, 0.2, 0.1  # shares of the rows
_MAX_BANK_ERROR_DEG = 50.0  # from a balanced turn's; more suggests the wrong axes
_BANKS_DEG = (15.0, 75.0)  # a lesser bank is lost in its error, and a steeper one's tangent too
_MIN_BANKED_ROWS, _MIN_BANKED_SHARE = 30, 0.1
_MIN_INTO_TURN = 0.85  # of the banked rows; chance gives a half
_MIN_BEATS = 3
_BRIEF_S = 0.15  # a briefer flight, such as a fly's take-off, need not be balanced
_MAX_BRIEF_ERROR_DEG = 120.0  # which leaves only flying upside down


def _check_paths(found: FlightTables, camera: str) -> Iterator[Check]:
    table = found.frames
    jumps = f"{found.jumps} positions lie at sudden jumps of their paths, and are left out."
    yield check("jumps", found.jumps / len(table), jumps, most=_MAX_JUMPS, unit="%", of=camera)
    gaps = (
        f"the paths have {found.gaps} gap{'s' * (found.gaps > 1)}, with {found.missing:.0%} of "
        "their frames. Rows that are smoothed across a short one have near_gap 1; a long one ends "
        "the smoothing, with near_end 1."
    )
    yield check("frames in gaps", found.missing, gaps, most=_MAX_MISSING, unit="%", of=camera)
    short = (
        f"the tracks are so short that they are smoothed over only {found.window_s:.3g} s. "
        "Acceleration, curvature and turn rate may be mostly noise."
    )
    least = found.wanted_window_s
    yield check("smoothing window", found.window_s, short, least=least, unit="s", of=camera)
    if posed := table["poor_fit"].count():
        poor = int(table["poor_fit"].sum())
        unused = f"{poor} frames have a poor fit, and are given no orientation and no beats."
        yield check("frames without a pose", poor / posed, unused, most=_MAX_POOR, unit="%")


def _measure_durations(table: pd.DataFrame) -> pd.Series:
    times = table.groupby("track")["time"]
    return times.max() - times.min()


def _measure_span(animals: Animals) -> float:
    """The spread wings' span, from both tips or else from one."""
    left, right = animals.part("left_tip"), animals.part("right_tip")
    for spans in (left - right, 2 * (left - animals.centers), 2 * (right - animals.centers)):
        if np.isfinite(lengths := norm(spans)).any():
            return float(np.nanquantile(lengths, 0.9))
    return np.nan


def _measure_rightward(table: pd.DataFrame) -> Floats:
    """The level acceleration to the body's right, in g. Unlike the turn rate, it ignores wind."""
    yaw, ax, ay = (table[name].to_numpy() for name in ("yaw_deg", "ax_m_s2", "ay_m_s2"))
    rightward: Floats = (ax * np.sin(np.radians(yaw)) - ay * np.cos(np.radians(yaw))) / GRAVITY
    return rightward


def _measure_banking(table: pd.DataFrame) -> float:
    """How many times its balanced acceleration a bank has; NaN unless the animals bank to turn."""
    banks, rightward = table["bank_deg"].to_numpy(), _measure_rightward(table)
    is_known = np.isfinite(banks + rightward)
    is_banked = is_known & (np.abs(banks) > _BANKS_DEG[0]) & (np.abs(banks) < _BANKS_DEG[1])
    if is_banked.sum() < max(_MIN_BANKED_ROWS, _MIN_BANKED_SHARE * is_known.sum()):
        return np.nan
    ratios = rightward[is_banked] / np.tan(np.radians(banks[is_banked]))
    return finite_median(ratios) if np.mean(ratios > 0) >= _MIN_INTO_TURN else np.nan


def _check_upright(table: pd.DataFrame, banking: float, most_deg: float) -> Check:
    """A wrong unit or frame rate scales the acceleration, so the bank is tried against several."""
    rightward, errors = np.nan_to_num(_measure_rightward(table)), []
    for scale in (1.0, 0.0, *[1 / banking] * (banking > 0)):
        excess = table["bank_deg"].to_numpy() - np.degrees(np.arctan(scale * rightward))
        errors.append(finite_median(np.abs((excess + 180) % 360 - 180)))
    warning = (
        f"the bank is typically {min(errors):.0f} degrees from what the turns call for. Either z "
        "is not up, and climb, heading, turn rate, yaw, pitch and bank are not what they say; or "
        "left and right are swapped, as in a mirrored world, and so are up- and downstroke."
    )
    return check("unexplained bank", min(errors), warning, most=most_deg, unit="degrees")


def _check_physics(animals: Animals, found: FlightTables, known: Flier) -> Iterator[Check]:
    table, rates = found.frames, found.beats["frequency_hz"].to_numpy()
    flier = replace(
        known,
        span_m=_measure_span(animals),
        beat_hz=finite_median(rates) if len(rates) >= _MIN_BEATS else np.nan,
        speed_m_s=finite_median(table["speed_m_s"].to_numpy()),
    )
    is_brief = _measure_durations(table).max() < _BRIEF_S
    banking = np.nan if is_brief else _measure_banking(table)
    yield from (check_span(flier), check_beat(flier))
    if not flier.is_too_large:  # which would only be said again
        yield from (check_speed(flier), check_banking(flier, banking))
    yield _check_upright(table, banking, _MAX_BRIEF_ERROR_DEG if is_brief else _MAX_BANK_ERROR_DEG)


def _explain_missing_beats(animals: Animals, found: FlightTables) -> Iterator[Check | str]:
    too_fast = (
        f"the wings of track {listing(found.too_fast)} beat in under {MIN_PERIOD:g} frames, "
        "too few to measure a beat. Film faster."
    )
    if animals.has_tips:
        yield check("tracks that beat too fast", len(found.too_fast), too_fast, most=0)
    if found.too_fast:
        return
    if animals.has_tips and found.frames["bank_deg"].isna().all():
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


def check_flight(
    animals: Animals, found: FlightTables, known: Flier, camera: str = ""
) -> Iterator[Check | str]:
    """`known` is what was known of the animals before they were measured."""
    if found.frames.empty:
        yield "there are no animals in the input, so the tables are empty."
        return
    yield from _check_paths(found, camera)
    if animals.in_space:
        yield from _check_physics(animals, found, known)
        yield from _explain_missing_beats(animals, found)
    else:
        yield (
            "the input is 2D, so everything is in pixels and as seen in the image, without climb, "
            "pitch, bank or beats. `wingtrace wingbeat` measures the frequency in 2D."
        )
