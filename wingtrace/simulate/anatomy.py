"""The simulated bat: three links a wing, which fold on the upstroke.

Lengths are in wingspans, in the body's frame: x forward, y left, z toward the back. It shares
nothing with any model that is fitted to it.
"""

import numpy as np

from wingtrace.core.arrays import Floats, Ints

WINGSPAN_M = 0.284  # the free-tailed bat's (Breslav 2016); the rest is drawn to resemble it
DOWNSTROKE_SHARE = 0.55
_SHOULDER = np.array([0.035, 0.04, 0.015])
_LINKS = np.array([0.085, 0.15, 0.235])  # upper arm, forearm, hand
# Each link's share of the amplitude. The other angles are in radians.
_SWING, _LAG, _RAISED = np.array([0.8, 0.95, 1.2]), np.array([-0.15, 0.1, 0.55]), 0.08
_SWEEP, _FOLD_SWEEP = np.array([-0.25, 0.35, -0.2]), np.array([-0.5, 0.6, -0.75])
_FOLD_DROOP = np.array([0.1, 0.0, -0.45])
_STROKE_TILT = 0.22  # the tips move forward as they go down
# Stations along the leading edge, counted in links, with the chord and warmth at each.
_STATIONS = np.array([0.0, 1.0, 2.0, 2.45, 2.8, 3.0])
_CHORDS = np.array([0.16, 0.125, 0.15, 0.11, 0.06, 0.008])
_WARMTH = np.array([0.72, 0.55, 0.46, 0.37, 0.32, 0.28])
_TRAILING_WARMTH = 0.75  # of the leading edge's
_HEAD, _TAIL = np.array([0.15, 0.0, 0.0]), np.array([-0.19, 0.0, 0.0])
_AROUND = 8  # vertices around the trunk
_TRUNK = np.array(  # x, radius, warmth
    [
        [0.15, 0.0, 0.8],
        [0.125, 0.026, 0.9],
        [0.09, 0.032, 0.92],
        [0.05, 0.046, 1.0],
        [0.0, 0.05, 1.0],
        [-0.055, 0.044, 0.95],
        [-0.11, 0.028, 0.75],
        [-0.19, 0.0, 0.4],
    ]
)


def _strip(first: Ints, second: Ints) -> Ints:
    """Return the faces between two rows of vertices."""
    a, b, c, d = first[:-1], first[1:], second[1:], second[:-1]
    return np.concatenate([np.column_stack([a, b, c]), np.column_stack([a, c, d])])


def _faces() -> Ints:
    ring, edge = np.arange(_AROUND + 1) % _AROUND, np.arange(len(_STATIONS))
    trunk = [_strip(ring + _AROUND * i, ring + _AROUND * (i + 1)) for i in range(len(_TRUNK) - 1)]
    starts = _AROUND * len(_TRUNK) + np.array([0, 2 * len(edge)])
    return np.concatenate([*trunk, *(_strip(edge + s, edge + s + len(edge)) for s in starts)])


FACES = _faces()
WARMTH = np.concatenate(
    [np.repeat(_TRUNK[:, 2], _AROUND), *[_WARMTH, _TRAILING_WARMTH * _WARMTH] * 2]
)


def _left_joints(cycles: Floats, amplitude: Floats) -> tuple[Floats, Floats]:
    """Return the (n, 4, 3) shoulder, elbow, wrist and tip, and the stroke's angle from its top."""
    share = cycles % 1.0
    # A smooth warp that makes the downstroke the slower half.
    angle = 2 * np.pi * share - np.pi * (DOWNSTROKE_SHARE - 0.5) * (1 - np.cos(2 * np.pi * share))
    fold = (((1 - np.sin(angle + 0.25)) / 2) ** 2 * np.minimum(amplitude / 0.5, 1.0))[:, None]
    lift = _RAISED + amplitude[:, None] * _SWING * np.cos(angle[:, None] - _LAG)
    lift, sweep = lift + fold * _FOLD_DROOP, _SWEEP + fold * _FOLD_SWEEP
    out, up = np.cos(sweep) * np.cos(lift), np.cos(sweep) * np.sin(lift)
    links = _LINKS[:, None] * np.stack([np.sin(sweep) - _STROKE_TILT * up, out, up], axis=-1)
    joints = np.concatenate([np.zeros_like(links[:, :1]), np.cumsum(links, axis=1)], axis=1)
    return _SHOULDER + joints, angle


def keypoints(cycles: Floats, amplitude: Floats) -> Floats:
    """Return the (n, 6, 3) KEYPOINTS. `amplitude` is half the stroke, in radians."""
    outer = _left_joints(cycles, amplitude)[0][:, 2:]
    trunk = np.broadcast_to([_HEAD, _TAIL], outer.shape)
    return np.concatenate([trunk, outer, outer * [1, -1, 1]], axis=1)


def surface(cycles: Floats, amplitude: Floats) -> Floats:
    """Return the (n, vertices, 3) vertices for FACES and WARMTH."""
    joints, angle = _left_joints(cycles, amplitude)
    blend = np.maximum(1 - np.abs(_STATIONS[:, None] - np.arange(4)), 0)
    leading = blend @ joints
    twist = 0.45 * (amplitude * np.sin(angle))[:, None] * _STATIONS / 3  # nose down, going down
    chord = np.stack([-np.cos(twist), np.zeros_like(twist), np.sin(twist)], axis=-1)
    wing = np.concatenate([leading, leading + _CHORDS[:, None] * chord], axis=1)
    turn = np.arange(_AROUND) * 2 * np.pi / _AROUND
    x, radius = _TRUNK[:, :1], _TRUNK[:, 1:2]
    trunk = np.stack([x + 0 * turn, radius * np.cos(turn), radius * np.sin(turn)], axis=-1)
    trunks = np.broadcast_to(trunk.reshape(-1, 3), (len(wing), trunk[..., 0].size, 3))
    return np.concatenate([trunks, wing, wing * [1, -1, 1]], axis=1)
