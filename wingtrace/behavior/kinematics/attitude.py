"""The body's axes, from a pose or from keypoints, and the wing tips as the body sees them."""

from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.kinematics import smoothing
from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.smoothing import LEAST_REACH, smooth, track_quantile
from wingtrace.core.arrays import Floats, is_seen, length_of

_WING_AXIS_BEATS = 3


@dataclass(frozen=True, eq=False)
class Attitude:
    """Unit vectors in the world. Without a pair of keypoints, only `forward` is known."""

    origin: Floats
    forward: Floats
    left: Floats

    def local(self, points: Floats) -> Floats:
        axes = np.stack([self.forward, self.left, np.cross(self.forward, self.left)], axis=1)
        local: Floats = np.einsum("nij,nj->ni", axes, points - self.origin)
        return local

    def columns(self) -> dict[str, Floats]:
        level = length_of(self.forward[:, :2])
        level = np.where(level > 1e-6, level, np.nan)  # straight up has neither yaw nor bank
        angles = {"yaw_deg": np.arctan2(self.forward[:, 1] / level, self.forward[:, 0] / level)}
        if self.forward.shape[1] == 3:
            back = np.cross(self.forward, self.left)
            angles["pitch_deg"] = np.arcsin(np.clip(self.forward[:, 2], -1, 1))
            angles["bank_deg"] = np.arctan2(self.left[:, 2] / level, back[:, 2] / level)
        return {name: np.degrees(angle) for name, angle in angles.items()}


def _direction(vectors: Floats) -> Floats:
    lengths = length_of(vectors)
    return vectors / np.where(lengths > 1e-12, lengths, np.nan)[:, None]


def _steadied(animals: Animals, vectors: Floats, window: float) -> Floats:
    """Short vectors, such as between tips that nearly meet, count for less."""
    lengths = length_of(vectors)
    scale = np.maximum(lengths, track_quantile(lengths, animals.tracks, 0.8) / 3)
    vectors = vectors / np.where(scale > 0, scale, np.nan)[:, None]
    if window < 2 * LEAST_REACH:
        return vectors
    return smooth(animals.tracks, animals.frames, vectors, window).values


def _between(animals: Animals, start: str, end: str, is_rigid: bool) -> Floats:
    tracks, frames = animals.tracks, animals.frames
    vectors = animals.part(end) - animals.part(start)
    if not is_seen(vectors).any():
        return vectors
    wrong = smoothing.flips(tracks, frames, vectors) | smoothing.out_of_reach(tracks, vectors)
    if is_rigid and animals.in_space:
        wrong |= smoothing.stretched(tracks, vectors)
    return smoothing.blanked(vectors, wrong)


def lateral_pair(animals: Animals) -> str | None:
    """The pair of keypoints that gives the bank: the nearest the body that is mostly seen."""
    seen = {
        part: int(is_seen(animals.parts[f"left_{part}"] - animals.parts[f"right_{part}"]).sum())
        for part in ("shoulder", "wrist", "tip")
        if {f"left_{part}", f"right_{part}"} <= set(animals.parts)
    }
    return next((part for part in seen if seen[part] > 0.8 * max(seen.values())), None)


def attitude_of(animals: Animals, period: float = 0.0) -> Attitude:
    """Keypoints are smoothed in proportion to the wingbeat's `period` in frames, if it is known."""
    if pose := animals.pose:
        axes = pose.world_from_body[:, : animals.centers.shape[1]]
        return Attitude(pose.positions, axes[:, :, 0], axes[:, :, 1])
    trunk = _between(animals, "tail", "head", is_rigid=True)
    origin, left = animals.part("tail") + trunk / 2, np.full_like(trunk, np.nan)
    if not is_seen(trunk).any():
        return Attitude(origin, trunk, left)
    forward = _direction(_steadied(animals, trunk, period))
    if animals.in_space and (pair := lateral_pair(animals)):
        is_rigid = pair == "shoulder"
        across = _between(animals, f"right_{pair}", f"left_{pair}", is_rigid)
        # The line between unequal wings rocks with each beat. Followed closely, it would make
        # them look equal, and the body roll.
        across = _steadied(animals, across, period * (1 if is_rigid else _WING_AXIS_BEATS))
        left = _direction(across - forward * np.sum(across * forward, axis=1, keepdims=True))
    return Attitude(origin, forward, left)


def wing_tips(animals: Animals, attitude: Attitude) -> Floats:
    """(rows, 2, 3) left and right tip as (forward, outward, toward the back) from their root.

    The root is where the shoulder usually is, or without shoulders the middle of the body.
    """
    tracks, frames, tips = animals.tracks, animals.frames, []
    for side, mirror in (("left", [1, 1, 1]), ("right", [1, -1, 1])):
        tip = attitude.local(animals.part(f"{side}_tip")) * mirror
        reach = track_quantile(length_of(tip), tracks, 0.8)
        # Far across the midline it is the other wing's.
        tip = smoothing.blanked(tip, smoothing.out_of_reach(tracks, tip) | (tip[:, 1] < -reach / 4))
        tip = smoothing.blanked(tip, smoothing.spikes(tracks, frames, tip))
        if lateral_pair(animals) == "shoulder":
            shoulder = attitude.local(animals.part(f"{side}_shoulder")) * mirror
            tip = tip - np.column_stack([track_quantile(c, tracks, 0.5) for c in shoulder.T])
        tips.append(tip)
    return np.stack(tips, axis=1)
