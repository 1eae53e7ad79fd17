"""Things that move in front of a simulated rig."""

import numpy as np
from numpy.typing import ArrayLike

from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import Floats, unit
from wingtrace.core.body import KEYPOINTS

BAT_KEYPOINTS = KEYPOINTS
BAT_BONES = (("head", "tail"), ("left_wrist", "left_tip"), ("right_wrist", "right_tip"))


def scatter(
    rng: np.random.Generator, count: int, reach_m: ArrayLike, center: ArrayLike = 0.0
) -> Floats:
    """(count, 3) points in a box that reaches `reach_m` from its centre along each axis."""
    points: Floats = rng.uniform(-1, 1, (count, 3)) * np.asarray(reach_m) + np.asarray(center)
    return points


def wand_at(rng: np.random.Generator, middles: Floats, length_m: float) -> Floats:
    """(rows, 2, 3) ends of a wand that points anywhere."""
    half = unit(rng.normal(size=middles.shape)) * length_m / 2
    return np.stack([middles - half, middles + half], axis=1)


def thrown_object(fps: float, seconds: float = 0.8) -> Floats:
    """(frames, 3) positions of a ball lobbed through the world's origin."""
    time = np.arange(0, seconds, 1 / fps) - seconds / 2
    return np.column_stack([1.5 * time, 0.4 * time, 0.4 - GRAVITY / 2 * time**2])


def flapping_bat(
    frames: int, fps: float, wingbeat_hz: float = 10.0, radius_m: float = 1.2
) -> Floats:
    """(frames, keypoints, 3) positions of a bat that circles the origin at 4 m/s."""
    time = np.arange(frames) / fps
    turn, beat = 4.0 * time / radius_m, 2 * np.pi * wingbeat_hz * time
    outward = np.column_stack([np.cos(turn), np.sin(turn), np.zeros(frames)])
    forward = np.column_stack([-np.sin(turn), np.cos(turn), np.zeros(frames)])
    up = np.array([0.0, 0.0, 1.0])
    body = radius_m * outward + np.outer(0.4 * np.sin(0.6 * turn) - 0.004 * np.sin(beat), up)
    keypoints = [body + 0.04 * forward, body - 0.05 * forward]
    for sideways in (-outward, outward):
        joint = body
        for bone_m, angle in ((0.06, 0.7 * np.sin(beat)), (0.08, np.sin(beat - 0.7))):
            joint = joint + bone_m * (
                np.cos(angle)[:, None] * sideways + np.outer(np.sin(angle), up)
            )
            keypoints.append(joint)
    return np.stack(keypoints, axis=1)
