"""A first phase of the wings, from how well each posture of the stroke fits each frame."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from wingtrace.core.arrays import Floats
from wingtrace.pose3d.templates.refine import Problem
from wingtrace.pose3d.templates.state import PHASE, State

_POSTURES = 8
_SHORTEST_PERIOD = 2.5


def steady_cycles(
    problem: Problem, state: State, usual_period: float | None
) -> tuple[Floats, float]:
    """Each frame's phase in cycles, and the period in frames."""
    count, angles = len(state.beats), 2 * np.pi * np.arange(_POSTURES) / _POSTURES
    costs = np.empty((count, _POSTURES))
    for index, angle in enumerate(angles):
        beats = state.beats.copy()
        beats[:, PHASE] = angle
        costs[:, index] = np.bincount(
            problem.flight.rows, problem.shares_missed(replace(state, beats=beats))[0], count
        )
    # Each frame points toward its likelier phases. A beat makes those pointers turn steadily.
    pointers = (costs.mean(axis=1, keepdims=True) - costs) @ np.exp(1j * angles)
    size = 1 << max(int(np.log2(count)) + 4, 9)
    rates = np.arange(1, int(size / _SHORTEST_PERIOD)) / size
    power = np.abs(np.fft.fft(pointers - pointers.mean(), size)[1 : len(rates) + 1]) ** 2
    power = gaussian_filter1d(power, max(size / 400, 1.0) if count > 200 else 1.0)
    if usual_period:
        power /= 1 + (np.log2(rates * usual_period) / 0.8) ** 4
    power[rates < 0.7 / count] = 0
    rate = float(rates[power.argmax()])
    carrier = 2 * np.pi * rate * np.arange(count)
    drift = gaussian_filter1d(pointers * np.exp(-1j * carrier), 0.8 / rate, mode="constant")
    return (carrier + np.unwrap(np.angle(drift))) / (2 * np.pi), 1 / rate
