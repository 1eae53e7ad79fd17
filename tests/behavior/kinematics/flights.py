"""Flights whose kinematics are known in closed form."""

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.behavior.kinematics.animals import Animals

WING, SHOULDER = 0.12, 0.02


def helix(time, radius=2.0, speed=5.0, climb=0.0):
    """Turns left; `speed` is the horizontal one."""
    angle = speed / radius * time
    return np.column_stack([radius * np.sin(angle), -radius * np.cos(angle), climb * time])


def animal(centers, parts=None, frames=None):
    frames = np.arange(len(centers)) if frames is None else frames
    return Animals(np.zeros_like(frames), frames, centers, np.zeros(len(frames), bool), parts or {})


def flapper(
    time, hz=10.0, swings=(50.0, 50.0), plane=70.0, pitch=10.0, bank=-30.0, speed=5.0, lift=None
):
    """Keypoints by role on a banked helix. `lift` is the stroke, from -1 to 1."""
    lift = np.cos(2 * np.pi * hz * time) if lift is None else lift
    angles = np.column_stack(np.broadcast_arrays(np.degrees(speed / 2 * time), -pitch, bank))
    body = Rotation.from_euler("ZYX", angles, degrees=True)
    up = np.array([-np.cos(np.radians(plane)), 0, np.sin(np.radians(plane))])
    local = {"head": np.array([0.04, 0, 0]), "tail": np.array([-0.04, 0, 0])}
    for side, sign, swing in zip(("left", "right"), (1, -1), swings, strict=True):
        angle, out = np.radians(swing) * lift[:, None], np.array([0.0, sign, 0])
        local[f"{side}_shoulder"] = SHOULDER * out
        local[f"{side}_tip"] = SHOULDER * out + WING * (np.cos(angle) * out + np.sin(angle) * up)
    centers = helix(time, 2.0, speed, speed / 10)
    return {role: centers + body.apply(point) for role, point in local.items()}


def winged(parts, without=()):
    kept = {role: points for role, points in parts.items() if not role.endswith(without)}
    return animal((parts["head"] + parts["tail"]) / 2, kept)
