"""Reasons why a result may not mean what it seems to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.measure import Kinematics
from wingtrace.behavior.kinematics.strokes import LEAST_PERIOD
from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import finite_median
from wingtrace.core.errors import listing

_FASTEST_M_S = 60.0
_ODD_BANK_DEG = 50.0


def _about_paths(found: Kinematics) -> Iterator[str]:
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
    """The median angle from the bank of a balanced turn."""
    leftward = np.hypot(table["vx_m_s"], table["vy_m_s"]) * np.radians(table["turn_rate_deg_s"])
    excess = table["bank_deg"] + np.degrees(np.arctan(leftward.fillna(0) / GRAVITY))
    return finite_median(np.abs((excess.to_numpy() + 180) % 360 - 180))


def _about_space(animals: Animals, found: Kinematics) -> Iterator[str]:
    table = found.frames
    if (speed := finite_median(table["speed_m_s"].to_numpy())) > _FASTEST_M_S:
        yield (
            f"the median speed is {speed:.0f} m/s. Check the frame rate; and if the points are "
            "not in metres, give --scale (0.001 for millimetres)."
        )
    if (bank := _unexplained_bank(table)) > _ODD_BANK_DEG:
        yield (
            f"the bank is typically {bank:.0f} degrees from what the turns call for. Either z is "
            "not up, and climb, heading, turn rate, yaw, pitch and bank are not what they say; or "
            "left and right are swapped, as in a mirrored world, and so are up- and downstroke."
        )
    has_tips = bool({"left_tip", "right_tip"} & set(animals.parts))
    if found.too_fast:
        yield (
            f"the wings of track {listing(found.too_fast)} beat in under {LEAST_PERIOD:g} frames, "
            "too few to measure a beat. Film faster."
        )
    elif has_tips and table["bank_deg"].isna().all():
        yield (
            "no beats are measured, since the body's axes are never known. That takes a good "
            "pose, or a head, a tail and a left-right pair of keypoints (see --head and --tail)."
        )
    elif has_tips and found.beats.empty:
        yield "no whole wingbeat was found: the wings are still, too noisy or too seldom seen."
    elif not has_tips and animals.pose:
        yield "no beats are measured, since there is no keypoints.csv with wing tips for the pose."
    elif not has_tips and len(animals.parts) > 1:
        yield "no beats are measured: no keypoint is known as a wing tip (see --left-tip)."


def doubts_about(animals: Animals, found: Kinematics) -> Iterator[str]:
    if found.frames.empty:
        yield "there are no animals in the input, so the tables are empty."
        return
    yield from _about_paths(found)
    if poor := int(found.frames["poor_fit"].sum()):
        yield f"{poor} frames have a poor fit, and are given no orientation and no beats."
    if animals.in_space:
        yield from _about_space(animals, found)
    else:
        yield (
            "the input is 2D, so everything is in pixels and as seen in the image, without climb, "
            "pitch, bank or beats. `wingtrace wingbeat` measures the frequency in 2D."
        )
