"""An animal with a rigid trunk and two joints a wing.

Lengths are in wingspans, in the body's frame: x forward, y left, z toward the back.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats
from wingtrace.core.jit import kernel

KEYPOINTS = ("head", "tail", "left_wrist", "left_tip", "right_wrist", "right_tip")
# A posture. SHOULDER and WRIST raise the wing, SWEEP brings it forward, TWIST lifts its trailing
# edge, and ASYMMETRY raises the left shoulder and lowers the right: all in radians. FOLD runs from
# 0 to 1. The rest are logarithms of scales on the wing's chord and the trunk's girth and length.
SHOULDER, WRIST, FOLD, SWEEP, TWIST, ASYMMETRY, CHORD, GIRTH, LENGTH = range(9)
JOINTS, POSTURE = ASYMMETRY, LENGTH + 1
_ANGLES = [SHOULDER, WRIST, SWEEP, TWIST, ASYMMETRY]
# A station of a wing: its distance along the arm and the hand, and its edges and shade.
ARM, HAND, LEADING, TRAILING, SHADE = range(5)
_MAX_STATION_GAP = 0.075  # wingspans between stations; closer ones are slower to fit
# A full fold shortens the arm by this share, and sweeps the arm and the hand by these radians.
_FOLDED_ARM, _FOLDED_ARM_SWEEP, _FOLDED_HAND_SWEEP = 0.35, 0.25, -1.05

POSTURE_COLUMNS = (
    "shoulder_deg",
    "wrist_deg",
    "fold",
    "sweep_deg",
    "twist_deg",
    "asymmetry_deg",
    "chord_scale",
    "girth_scale",
    "length_scale",
)


@kernel
def place_wing(
    stations: Floats, shoulder: Floats, posture: Floats, side: float, wing: Floats
) -> None:
    """Fill the (stations, 3, 3) `wing` with each one's leading edge, trailing edge and normal.

    `side` is 1 for the left wing and -1 for the right.
    """
    fold, chord = posture[FOLD], math.exp(posture[CHORD])
    lift = posture[SHOULDER] + side * posture[ASYMMETRY]
    arm_sweep = posture[SWEEP] + _FOLDED_ARM_SWEEP * fold
    hand_sweep = posture[SWEEP] + _FOLDED_HAND_SWEEP * fold
    arm_y, arm_z = math.cos(lift), math.sin(lift)
    hand_y, hand_z = math.cos(lift + posture[WRIST]), math.sin(lift + posture[WRIST])
    arm_x, arm_out = math.sin(arm_sweep), math.cos(arm_sweep)
    hand_x, hand_out = math.sin(hand_sweep), math.cos(hand_sweep)
    for i in range(len(stations)):
        arm, hand = stations[i, ARM] * (1 - _FOLDED_ARM * fold), stations[i, HAND]
        x = shoulder[0] + arm * arm_x + hand * hand_x
        y = shoulder[1] + arm * arm_out * arm_y + hand * hand_out * hand_y
        z = shoulder[2] + arm * arm_out * arm_z + hand * hand_out * hand_z
        up_y, up_z = (-hand_z, hand_y) if hand > 0 else (-arm_z, arm_y)
        slope = 2 * (stations[i, ARM] + hand) * posture[TWIST]
        cos = 1 / math.sqrt(1 + slope * slope)
        for edge in range(2):
            ahead = chord * stations[i, LEADING + edge] * cos
            wing[i, edge, 0] = x + ahead
            wing[i, edge, 1] = side * (y - ahead * slope * up_y)
            wing[i, edge, 2] = z - ahead * slope * up_z
        wing[i, 2, 0], wing[i, 2, 1], wing[i, 2, 2] = slope * cos, side * up_y * cos, up_z * cos


@kernel
def _place_wings(stations: Floats, shoulder: Floats, postures: Floats, wings: Floats) -> None:
    for row in range(len(postures)):
        place_wing(stations, shoulder, postures[row], 1.0, wings[row, 0])
        place_wing(stations, shoulder, postures[row], -1.0, wings[row, 1])


@dataclass(frozen=True, eq=False)
class Body:
    """A species' shape and usual stroke, as a body file gives them (see docs/bodies.md)."""

    name: str
    wingspan_m: float
    wingbeat_hz: float
    head: float
    tail: float
    parts: Floats  # the trunk's ellipsoids: x, three half axes and shade
    shoulder: Floats
    wrist: float
    thickness: float
    outline: Floats  # of a wing: y, the two edges' x, and shade
    stroke: Floats  # the JOINTS at even steps from the top of a beat

    @cached_property
    def stations(self) -> Floats:
        given = np.union1d(self.outline[:, 0], self.wrist)
        cells = np.append(0, np.cumsum(np.ceil(np.diff(given) / _MAX_STATION_GAP)))
        ys = np.interp(np.arange(cells[-1] + 1), cells, given)
        front, back, shade = (np.interp(ys, self.outline[:, 0], v) for v in self.outline.T[1:])
        arm, hand = np.minimum(ys, self.wrist) - self.shoulder[1], np.maximum(ys - self.wrist, 0)
        leading, trailing = front - self.shoulder[0], back - self.shoulder[0]
        return np.column_stack([arm, hand, leading, trailing, shade])

    @property
    def aspect_ratio(self) -> float:
        """The span squared over the area of both wings and the trunk between them."""
        ys, chords = self.outline[:, 0], self.outline[:, 1] - self.outline[:, 2]
        return float(0.5 / (np.trapezoid(chords, ys) + ys[0] * chords[0]))

    def joints_at(self, cycles: Floats, derivative: int = 0) -> Floats:
        """Interpolate the stroke's (n, JOINTS) at any phase, by its Fourier series."""
        count, terms = len(self.stroke), np.fft.rfft(self.stroke, axis=0)
        orders = np.arange(len(terms))
        sides = np.where((orders == 0) | (2 * orders == count), 1, 2)
        weights = sides * (2j * np.pi * orders) ** derivative
        waves = np.exp(2j * np.pi * np.outer(cycles, orders))
        joints: Floats = (waves * weights @ terms).real / count
        return joints

    def postures_at(self, cycles: Floats) -> Floats:
        return np.pad(self.joints_at(cycles), ((0, 0), (0, POSTURE - JOINTS)))

    def wings(self, postures: Floats) -> Floats:
        """Return (n, left and right, stations, 3, 3), as `place_wing` gives them."""
        wings = np.empty((len(postures), 2, len(self.stations), 3, 3))
        _place_wings(self.stations, self.shoulder, np.ascontiguousarray(postures), wings)
        return wings

    def keypoints(self, postures: Floats) -> Floats:
        """Return the (n, 6, 3) KEYPOINTS of (n, POSTURE) postures."""
        wings, wrist = self.wings(postures), np.flatnonzero(self.stations[:, HAND] == 0)[-1]
        trunk = np.exp(postures[:, LENGTH, None, None]) * [[self.head, 0, 0], [self.tail, 0, 0]]
        return np.concatenate([trunk, wings[:, :, [wrist, -1], 0].reshape(-1, 4, 3)], axis=1)


def postures_to_columns(postures: Floats) -> dict[str, Floats]:
    """Convert (n, POSTURE) postures to the columns of pose.csv."""
    values = postures.copy()
    values[:, _ANGLES] = np.degrees(values[:, _ANGLES])
    values[:, CHORD:] = np.exp(values[:, CHORD:])
    return dict(zip(POSTURE_COLUMNS, values.T, strict=True))


def postures_from_columns(table: pd.DataFrame) -> Floats:
    """Convert the columns of pose.csv to (n, POSTURE) postures."""
    postures = np.column_stack([np.asarray(table[name], np.float64) for name in POSTURE_COLUMNS])
    postures[:, _ANGLES] = np.radians(postures[:, _ANGLES])
    postures[:, CHORD:] = np.log(postures[:, CHORD:])
    return postures
