"""How a feeding hawkmoth moves in turbulent air: its head stays put and the rest swings about it.

The sizes and time scales are rounded so that the view from behind is as varied as the labels of a
real recording; tests/real/test_moth_motion.py compares the two.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats

WINGBEAT_HZ = 27.6
_TONES = 24  # in each disturbance: enough that it does not seem periodic
_MAX_SIGMAS = 2.6  # in standard deviations: the moth never leaves its flower, nor the picture
# Each disturbance's standard deviation, and its longest and shortest period in seconds.
_GUSTS = {
    "surge_mm": (2.0, 1.2, 0.05),
    "sway_mm": (1.5, 0.8, 0.02),
    "heave_mm": (1.1, 0.6, 0.02),
    "yaw_deg": (18.0, 2.2, 0.1),
    "pitch_deg": (4.5, 1.0, 0.1),
    "roll_deg": (8.0, 0.3, 0.05),
    "droop_deg": (10.0, 0.7, 0.08),
    "wag_deg": (6.0, 0.6, 0.06),
    "legs_deg": (10.0, 0.6, 0.08),
    "beats": (0.1, 1.2, 0.1),
    "stroke_deg": (2.5, 0.4, 0.06),
    "stroke_skew_deg": (4.0, 0.4, 0.06),
    "reach_deg": (7.0, 0.5, 0.06),
    "plane_deg": (2.0, 0.6, 0.07),
    "plane_skew_deg": (2.0, 0.4, 0.07),
    "feather_deg": (6.0, 0.4, 0.06),
    "feather_skew_deg": (4.0, 0.4, 0.06),
}
_SIDES = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Posture:
    """The moth at n instants. Angles are radians; a wing's are (n, 2), the left one first."""

    head_m: Floats  # (n, 3)
    world_from_body: Floats  # (n, 3, 3)
    droop: Floats  # of the abdomen's end, toward the belly
    wag: Floats  # of the abdomen's end, to the left
    legs: Floats  # their swing backward
    plane: Floats  # how far the stroke plane dips below the body's forward axis
    sweep: Floats  # within that plane, forward
    rise: Floats  # out of that plane, toward the back
    feather: Floats  # of the leading edge, from the plane's normal toward forward
    bend: Floats  # of the tip, forward


@dataclass(frozen=True, eq=False)
class Hover:
    """Every disturbance is a sum of random tones, so it has a value between frames too."""

    rates_hz: Floats  # (gusts, tones)
    phases: Floats
    first_beat: float

    @classmethod
    def sample(cls, rng: np.random.Generator) -> Self:
        _, longest, shortest = np.array(list(_GUSTS.values())).T[..., None]
        shares = (np.arange(_TONES) + rng.random((len(_GUSTS), _TONES))) / _TONES
        rates_hz = (longest / shortest) ** shares / longest
        return cls(rates_hz, rng.uniform(0, 2 * np.pi, shares.shape), rng.random())

    def _gusts(self, time_s: Floats) -> dict[str, Floats]:
        sizes = self.rates_hz**-0.6  # slow eddies are the strong ones
        sizes *= np.sqrt(2 / np.sum(sizes**2, axis=1, keepdims=True))
        tones = np.sin(2 * np.pi * self.rates_hz * time_s[:, None, None] + self.phases)
        signals = _MAX_SIGMAS * np.tanh(1.1 * np.sum(sizes * tones, axis=-1) / _MAX_SIGMAS)
        return {name: _GUSTS[name][0] * row for name, row in zip(_GUSTS, signals.T, strict=True)}

    def beats(self, time_s: Floats) -> Floats:
        """Count the wingbeats since some top of a stroke."""
        beats: Floats = self.first_beat + WINGBEAT_HZ * time_s + self._gusts(time_s)["beats"]
        return beats

    def posture(self, time_s: Floats) -> Posture:
        gust, beat = self._gusts(time_s), 2 * np.pi * self.beats(time_s)

        def each_wing(mean_deg: float, name: str) -> Floats:
            both = mean_deg + gust[f"{name}_deg"][:, None]
            skewed: Floats = both + _SIDES * gust[f"{name}_skew_deg"][:, None]
            return skewed

        nose_up = 23 + gust["pitch_deg"] + 1.0 * np.sin(beat)
        angles = np.column_stack([gust["yaw_deg"], -nose_up, gust["roll_deg"]])
        head_mm = [gust["surge_mm"], gust["sway_mm"], gust["heave_mm"] - 0.3 * np.cos(beat)]
        wing = beat[:, None] + np.zeros(2)
        # A wing flips quickly at each end of its stroke, and holds its angle in between.
        flip = np.tanh(1.6 * np.sin(wing + 0.15)) / np.tanh(1.6)
        sweep = gust["reach_deg"][:, None] - 1 - each_wing(54, "stroke") * np.cos(wing)
        return Posture(
            head_m=np.column_stack(head_mm) / 1000,
            world_from_body=Rotation.from_euler("ZYX", angles, degrees=True).as_matrix(),
            droop=np.radians(gust["droop_deg"] - 6 - 2.0 * np.sin(beat)),
            wag=np.radians(gust["wag_deg"]),
            legs=np.radians(gust["legs_deg"]),
            plane=np.radians(each_wing(66, "plane")),
            sweep=np.radians(sweep),
            rise=np.radians(6 + 4 * np.cos(2 * wing) + 3 * np.sin(wing)),
            feather=np.radians(each_wing(48, "feather") * flip - 6),
            bend=np.radians(-6 * np.sin(wing - 0.7)),
        )
