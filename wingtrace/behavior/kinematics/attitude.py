"""The body's axes, from a pose or from keypoints, and the wing tips in the body's frame."""

from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.paths import (
    MIN_REACH,
    blank_rows,
    find_spikes,
    run_bounds,
    running_median,
    smooth_path,
    track_quantile,
)
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, norm

_WING_AXIS_BEATS = 3  # over which the line between two wings is smoothed


@dataclass(frozen=True, eq=False)
class Attitude:
    """The body's origin and unit axes in the world. `left` needs a pair of keypoints."""

    origin: Floats
    forward: Floats
    left: Floats

    def local(self, points: Floats) -> Floats:
        axes = np.stack([self.forward, self.left, np.cross(self.forward, self.left)], axis=1)
        local: Floats = np.einsum("nij,nj->ni", axes, points - self.origin)
        return local

    def columns(self) -> dict[str, Floats]:
        level = norm(self.forward[:, :2])
        level = np.where(level > 1e-6, level, np.nan)  # straight up has neither yaw nor bank
        angles = {"yaw_deg": np.arctan2(self.forward[:, 1] / level, self.forward[:, 0] / level)}
        if self.forward.shape[1] == 3:
            back = np.cross(self.forward, self.left)
            angles["pitch_deg"] = np.arcsin(np.clip(self.forward[:, 2], -1, 1))
            angles["bank_deg"] = np.arctan2(self.left[:, 2] / level, back[:, 2] / level)
        return {name: np.degrees(angle) for name, angle in angles.items()}


def _direction(vectors: Floats) -> Floats:
    lengths = norm(vectors)
    return vectors / np.where(lengths > 1e-12, lengths, np.nan)[:, None]


def _find_flips(tracks: Ints, frames: Ints, vectors: Floats) -> Mask:
    """Mark vectors over 60 degrees from those around them, as when left and right are swapped."""
    wrong, seen = np.zeros(len(vectors), bool), norm(vectors) > 0
    known = vectors[seen]
    usual = running_median(known, run_bounds(tracks[seen], frames[seen], 10), 5)
    wrong[seen] = np.sum(known * usual, axis=1) < 0.5 * norm(known) * norm(usual)
    return wrong


def _find_stretched(tracks: Ints, vectors: Floats) -> Mask:
    """Mark where a rigid part is under half or over twice its usual length."""
    lengths = norm(vectors)
    usual = track_quantile(lengths, tracks, 0.5)
    return (lengths <= usual / 2) | (lengths > 2 * usual)


def _find_overlong(tracks: Ints, vectors: Floats) -> Mask:
    """Mark where a wing is much longer than when it is spread."""
    lengths = norm(vectors)
    return lengths > 1.5 * track_quantile(lengths, tracks, 0.8)


def _smooth_vectors(animals: Animals, vectors: Floats, window: float) -> Floats:
    """Smooth directions. Short vectors, as between tips that nearly meet, count for less."""
    lengths = norm(vectors)
    scale = np.maximum(lengths, track_quantile(lengths, animals.tracks, 0.8) / 3)
    vectors = vectors / np.where(scale > 0, scale, np.nan)[:, None]
    if window < 2 * MIN_REACH:
        return vectors
    return smooth_path(animals.tracks, animals.frames, vectors, window).values


def _vectors_between(animals: Animals, start: str, end: str, is_rigid: bool) -> Floats:
    tracks, frames = animals.tracks, animals.frames
    vectors = animals.part(end) - animals.part(start)
    if not is_seen(vectors).any():
        return vectors
    wrong = _find_flips(tracks, frames, vectors) | _find_overlong(tracks, vectors)
    if is_rigid and animals.in_space:
        wrong |= _find_stretched(tracks, vectors)
    return blank_rows(vectors, wrong)


def estimate_attitude(animals: Animals, period: float = 0.0) -> Attitude:
    """Take the pose's axes, or the keypoints', smoothed over the wingbeat's `period` in frames."""
    if pose := animals.pose:
        axes = pose.world_from_body[:, : animals.centers.shape[1]]
        return Attitude(pose.positions, axes[:, :, 0], axes[:, :, 1])
    trunk = _vectors_between(animals, "tail", "head", is_rigid=True)
    origin = animals.part("tail") + trunk / 2
    left = np.full_like(trunk, np.nan)
    if not is_seen(trunk).any():
        return Attitude(origin, trunk, left)
    forward = _direction(_smooth_vectors(animals, trunk, period))
    if animals.in_space and (pair := animals.lateral_pair):
        is_rigid = pair == "shoulder"
        across = _vectors_between(animals, f"right_{pair}", f"left_{pair}", is_rigid)
        # The line between unequal wings rocks with each beat. Followed closely, it would make
        # them look equal, and the body roll.
        across = _smooth_vectors(animals, across, period * (1 if is_rigid else _WING_AXIS_BEATS))
        left = _direction(across - forward * np.sum(across * forward, axis=1, keepdims=True))
    return Attitude(origin, forward, left)


def local_wing_tips(animals: Animals, attitude: Attitude) -> Floats:
    """Return (rows, 2, 3) left and right tips as (forward, outward, dorsal) from their root.

    The root is where the shoulder usually is, or without shoulders the middle of the body.
    """
    tracks, frames = animals.tracks, animals.frames
    tips = []
    for side, mirror in (("left", [1, 1, 1]), ("right", [1, -1, 1])):
        tip = attitude.local(animals.part(f"{side}_tip")) * mirror
        reach = track_quantile(norm(tip), tracks, 0.8)
        # Far across the midline it is the other wing's.
        tip = blank_rows(tip, _find_overlong(tracks, tip) | (tip[:, 1] < -reach / 4))
        tip = blank_rows(tip, find_spikes(tracks, frames, tip))
        if animals.lateral_pair == "shoulder":
            shoulder = attitude.local(animals.part(f"{side}_shoulder")) * mirror
            tip = tip - np.column_stack([track_quantile(c, tracks, 0.5) for c in shoulder.T])
        tips.append(tip)
    return np.stack(tips, axis=1)
