"""One manoeuvre of one bat: how it sets its speed, bank, climb and wings, and where that leads."""

from dataclasses import dataclass

import numpy as np

from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import Floats, length_of

# The columns of a flight, which has a row a frame. Angles are radians; a positive bank turns right.
POSITION, YAW, CONTROLS = slice(0, 3), 3, slice(4, 8)
SPEED, BANK, CLIMB, AMPLITUDE = range(4, 8)

EASE_S = 0.16  # from one manoeuvre's controls to the next one's
STEEPEST_BANK = 1.1
_SPEEDS = (2.4, 4.2)  # m/s, the same in every manoeuvre, so that speed gives none away
_STROKES = (0.65, 0.95)


@dataclass(frozen=True)
class _Ranges:
    seconds: tuple[float, float]
    bank: tuple[float, float]  # to either side
    climb: tuple[float, float]
    amplitude: tuple[float, float]


_RANGES = {
    "flap": _Ranges((0.4, 1.1), (0.0, 0.15), (-0.05, 0.35), _STROKES),
    "glide": _Ranges((0.35, 0.9), (0.0, 0.15), (-0.2, -0.03), (0.02, 0.06)),
    "turn": _Ranges((0.35, 0.9), (0.65, STEEPEST_BANK), (-0.05, 0.3), _STROKES),
    "dive": _Ranges((0.35, 0.65), (0.0, 0.25), (-0.85, -0.55), (0.15, 0.6)),
}


def _flown(last: Floats, controls: Floats, fps: float) -> Floats:
    """The rows that follow `last` under (frames, 4) controls. Turns are coordinated."""
    speed, bank, climb, _ = controls.T
    yaw = last[YAW] - np.cumsum(GRAVITY * np.tan(bank) / speed) / fps
    along = np.array([np.cos(climb) * np.cos(yaw), np.cos(climb) * np.sin(yaw), np.sin(climb)])
    positions = last[POSITION] + np.cumsum(speed * along, axis=1).T / fps
    return np.column_stack([positions, yaw, controls])


def level_flight(rng: np.random.Generator, position: Floats, yaw: float) -> Floats:
    """One row to start from."""
    return np.array([*position, yaw, rng.uniform(*_SPEEDS), 0.0, 0.0, rng.uniform(*_STROKES)])


def solo(rng: np.random.Generator, behavior: str, last: Floats, fps: float) -> Floats:
    """A random flap, glide, turn or dive that carries on from the row `last`."""
    ranges, before = _RANGES[behavior], last[CONTROLS]
    speed = np.clip(rng.uniform(*_SPEEDS), last[SPEED] - 0.8, last[SPEED] + 0.8)
    bank = rng.uniform(*ranges.bank) * (1 if rng.random() < 0.5 else -1)
    wanted = np.array([speed, bank, rng.uniform(*ranges.climb), rng.uniform(*ranges.amplitude)])
    time = np.arange(1, np.ceil(rng.uniform(*ranges.seconds) * fps) + 1)[:, None] / fps
    # Speed takes longer to change than attitude does.
    done = np.minimum(time / (EASE_S * np.array([2.0, 1.0, 1.0, 1.0])), 1.0)
    return _flown(last, before + (wanted - before) * done**2 * (3 - 2 * done), fps)


def bearing(row: Floats, point: Floats) -> float:
    """How far to the left of the bat's course a point lies, seen from above."""
    x, y, _ = point - row[POSITION]
    return float((np.arctan2(y, x) - row[YAW] + np.pi) % (2 * np.pi) - np.pi)


def pursuit(rng: np.random.Generator, last: Floats, quarry: Floats, fps: float) -> Floats:
    """Steering at another bat, for as long as its flight `quarry` lasts, and keeping behind it."""
    gap_m, amplitude = rng.uniform(0.6, 0.9), rng.uniform(*_STROKES)
    share, rows = 1 - np.exp(-2 / (EASE_S * fps)), []
    for target in quarry:
        apart = target[POSITION] - last[POSITION]
        distance = float(length_of(apart))
        turning = 7.0 * bearing(last, target[POSITION])  # radians a second
        wanted = np.clip(
            [
                target[SPEED] + 1.5 * (distance - gap_m),
                -np.arctan(turning * last[SPEED] / GRAVITY),
                np.arcsin(apart[2] / distance),
            ],
            [_SPEEDS[0], -STEEPEST_BANK, -0.5],
            [_SPEEDS[1], STEEPEST_BANK, 0.4],
        )
        controls = last[CONTROLS] + share * (np.append(wanted, amplitude) - last[CONTROLS])
        last = _flown(last, controls[None], fps)[0]
        rows.append(last)
    return np.array(rows)
