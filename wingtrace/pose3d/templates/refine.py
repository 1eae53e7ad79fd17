"""Levenberg-Marquardt over a whole track, against the grey values of all its pictures.

A first phase of the wings, from how well each posture of the stroke fits each frame.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d

from wingtrace.core.arrays import Floats
from wingtrace.pose3d.templates.comparison import TERMS, compare
from wingtrace.pose3d.templates.flight import Flight, Pictures
from wingtrace.pose3d.templates.state import PER_FRAME, PHASE, Expectations, State, expectations

_EVIDENCE = 150.0  # what a picture costs if the model misses all of it
_ASTRAY = 0.15  # the share missed at which a picture counts half: something else is in it
_SETTLED = 2e-3

_POSTURES = 8
_SHORTEST_PERIOD = 2.5


@dataclass(frozen=True, eq=False)
class Problem:
    flight: Flight
    pictures: Pictures
    period: float
    is_sized: bool

    def shares_missed(self, state: State, derivatives: bool = False) -> tuple[Floats, Floats]:
        pose = state.positions, state.rotations, state.span_m, state.postures(), state.look
        misses, normals = compare(state.body, self.flight, self.pictures, *pose, derivatives)
        return misses / self.pictures.powers, normals


@dataclass(frozen=True, eq=False)
class _Linearised:
    state: State
    cost: float
    normals: Floats  # (frames, unknowns, unknowns + 1), the frame's and then the animal's
    expected: Expectations

    @classmethod
    def of(cls, problem: Problem, state: State) -> "_Linearised":
        shares, normals = problem.shares_missed(state, True)
        # Frames in quick succession repeat the model's errors, so they are worth less each.
        worth = _EVIDENCE * min(13 / problem.period, 1.0)
        normals *= (worth / problem.pictures.powers / (1 + shares / _ASTRAY))[:, None, None]
        rows, starts = np.unique(problem.flight.rows, return_index=True)
        by_frame = np.zeros((len(state.beats), TERMS, TERMS + 1))
        by_frame[rows] = np.add.reduceat(normals, starts)
        effects = state.effects()
        weighed = np.concatenate([by_frame[..., :-1] @ effects, by_frame[..., -1:]], axis=-1)
        expected = expectations(state, problem.flight, problem.period, problem.is_sized)
        cost = worth * _ASTRAY * np.log1p(shares / _ASTRAY).sum() + expected.cost
        return cls(state, float(cost), effects.swapaxes(1, 2) @ weighed, expected)

    def stepped(self, damping: float) -> State:
        """The frames' unknowns form a band, and are eliminated first."""
        size, count, expected = PER_FRAME, len(self.normals), self.expected
        blocks = self.normals[:, :size, :size] * (1 + damping * np.eye(size)) + expected.blocks
        band = np.zeros((2 * size + 1, count, size))
        for offset in range(size):
            band[offset, :, : size - offset] = np.diagonal(blocks, -offset, 1, 2)
        band[::size] += expected.bands
        band[0] += 1e-6 + damping
        ties = self.normals[:, :size, size:].copy()
        ties[..., -1] += expected.pull
        ties = ties.reshape(count * size, -1)
        solved = solveh_banded(band.reshape(len(band), -1), ties, lower=True, check_finite=False)
        animal = self.normals[:, size:, size:].sum(axis=0)
        animal[:, :-1] += np.diag(expected.animal_weights + damping * np.diag(animal))
        animal[:, -1] += expected.animal_pull
        animal -= ties[:, :-1].T @ solved
        step = np.linalg.solve(animal[:, :-1], animal[:, -1])
        return self.state.stepped(
            (solved[:, -1] - solved[:, :-1] @ step).reshape(count, size), step
        )


def refined(problem: Problem, state: State, most_steps: int) -> State:
    best, damping = _Linearised.of(problem, state), 0.03
    for _ in range(most_steps):
        trial = _Linearised.of(problem, best.stepped(damping))
        if not trial.cost < best.cost:
            damping = 8 * max(damping, 0.005)
            continue
        best, gain, damping = trial, 1 - trial.cost / best.cost, damping / 4
        if gain < _SETTLED:
            break
    return best.state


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
