"""What the refinement adjusts: some numbers for each frame, and some for the whole animal.

What flying animals usually do, as Gaussian expectations on a State.

Each is stated per wingbeat, so that it holds for any species and any frame rate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.body.model import ASYMMETRY, CHORD, JOINTS, POSTURE, SHOULDER, Body
from wingtrace.core.arrays import Floats, length_of, unit
from wingtrace.pose3d.templates import comparison
from wingtrace.pose3d.templates.comparison import BLUR, STANCE, TERMS
from wingtrace.pose3d.templates.flight import Flight, velocities

# A frame's unknowns: a move, a turn, then the beat. That is the phase in radians, the amplitude
# relative to the body's stroke, the left-right difference, and departures of the first four joints.
MOVE, TURN, BEAT = 0, 3, 6
PHASE, AMPLITUDE, UNEVEN, DEPARTURES = range(4)
_DEPARTING = 4
PER_FRAME = BEAT + DEPARTURES + _DEPARTING
# The animal's: its size, chord, girth and length, its look, and its own stroke as a Fourier series.
SIZE, BUILD, LOOK, STROKE = 0, 1, 4, 7
_HARMONICS = np.array([1, 2])
_USUAL_BLUR_PX = 0.8
WAVES = 1 + 2 * len(_HARMONICS)
PER_ANIMAL = STROKE + WAVES * JOINTS

_FREE = np.inf
# Standard deviations over one beat of each of a frame's unknowns, of its rate, and of the rate's.
_SPREADS = np.array(
    [
        # move in wingspans, turn, phase, amplitude, left-right, shoulder, wrist, fold, sweep
        [*[_FREE] * 7, 0.6, 0.04, 0.06, 0.08, 0.06, 0.04],
        [*[_FREE] * 3, *[0.35] * 3, _FREE, 0.35, 0.2, 0.5, 0.7, 0.5, 0.3],
        [*[1.0] * 3, *[1.0] * 3, 1.2, *[_FREE] * 6],
    ]
)
_STENCILS = ([1.0], [-1.0, 1.0], [1.0, -2.0, 1.0])
_OFF_TRACK = 0.1  # wingspans from the tracked position
_NOSE_UP, _OFF_COURSE, _BANK = 0.12, 0.3, 1.0
_STROKE = np.outer([1.0, *[1.0, 0.5] * (WAVES // 2)], [0.15, 0.15, 0.15, 0.08, 0.15][:JOINTS])
_ANIMAL = np.array([0.1, 0.15, 0.1, 0.1, 0.3, 0.4, 0.2, *_STROKE.ravel()])


@dataclass(frozen=True, eq=False)
class State:
    body: Body
    nominal_span_m: float
    positions: Floats
    rotations: Floats
    beats: Floats  # (frames, PER_FRAME - BEAT)
    animal: Floats

    @classmethod
    def start(
        cls, body: Body, span_m: float, positions: Floats, rotations: Floats, cycles: Floats
    ) -> "State":
        beats = np.zeros((len(cycles), PER_FRAME - BEAT))
        beats[:, PHASE], beats[:, AMPLITUDE] = 2 * np.pi * cycles, 1.0
        return cls(body, span_m, positions, rotations, beats, np.zeros(PER_ANIMAL))

    @property
    def span_m(self) -> float:
        return float(self.nominal_span_m * np.exp(self.animal[SIZE]))

    @property
    def cycles(self) -> Floats:
        return self.beats[:, PHASE] / (2 * np.pi)

    @property
    def look(self) -> Floats:
        look: Floats = self.animal[LOOK:STROKE] + np.array([np.log(_USUAL_BLUR_PX), 0, 0])
        return look

    @property
    def _gliding(self) -> Floats:
        return np.where(np.arange(JOINTS) == SHOULDER, self.body.stroke.mean(axis=0), 0.0)

    def _waves(self, derivative: int = 0) -> Floats:
        waves = (
            np.exp(1j * np.outer(self.beats[:, PHASE], _HARMONICS))
            * (1j * _HARMONICS) ** derivative
        )
        return np.column_stack([np.full(len(waves), 1.0 - derivative), waves.real, waves.imag])

    def _stroke(self, derivative: int = 0) -> Floats:
        usual = self.body.joints_at(self.cycles, derivative) / (2 * np.pi) ** derivative
        stroke: Floats = usual + self._waves(derivative) @ self.animal[STROKE:].reshape(
            WAVES, JOINTS
        )
        return stroke

    def postures(self) -> Floats:
        postures = np.empty((len(self.beats), POSTURE))
        postures[:, :JOINTS] = self._gliding + self.beats[:, AMPLITUDE, None] * (
            self._stroke() - self._gliding
        )
        postures[:, :_DEPARTING] += self.beats[:, DEPARTURES:]
        postures[:, ASYMMETRY], postures[:, CHORD:] = self.beats[:, UNEVEN], self.animal[BUILD:LOOK]
        return postures

    def effects(self) -> Floats:
        """(frames, TERMS, PER_FRAME + PER_ANIMAL): how each unknown changes each term."""
        effects = np.zeros((len(self.beats), TERMS, PER_FRAME + PER_ANIMAL))
        frame, animal, amplitude = (
            effects[..., :PER_FRAME],
            effects[..., PER_FRAME:],
            self.beats[:, AMPLITUDE, None],
        )
        joints = slice(STANCE, STANCE + JOINTS)
        frame[:, :BEAT, :BEAT] = np.eye(BEAT)
        frame[:, joints, BEAT + PHASE] = amplitude * self._stroke(1)
        frame[:, joints, BEAT + AMPLITUDE] = self._stroke() - self._gliding
        frame[:, STANCE + ASYMMETRY, BEAT + UNEVEN] = 1
        frame[:, joints, BEAT + DEPARTURES :] = np.eye(JOINTS, _DEPARTING)
        animal[:, comparison.SIZE, SIZE] = 1
        animal[:, STANCE + CHORD : BLUR + 3, BUILD:STROKE] = np.eye(STROKE - BUILD)
        animal[:, joints, STROKE:] = np.kron((amplitude * self._waves())[:, None], np.eye(JOINTS))
        return effects

    def stepped(self, frames: Floats, animal: Floats) -> "State":
        return replace(
            self,
            positions=self.positions + self.span_m * frames[:, MOVE:TURN],
            rotations=self.rotations @ Rotation.from_rotvec(frames[:, TURN:BEAT]).as_matrix(),
            beats=self.beats + frames[:, BEAT:],
            animal=self.animal + animal,
        )


@dataclass(frozen=True, eq=False)
class Expectations:
    """Normal equations. Frames `lag` apart are tied by `bands[lag]`, unknown by unknown."""

    cost: float
    blocks: Floats  # (frames, PER_FRAME, PER_FRAME)
    bands: Floats  # (3, frames, PER_FRAME)
    pull: Floats
    animal_weights: Floats
    animal_pull: Floats


def _turns(rotations: Floats) -> Floats:
    """Running sums of the small turns from frame to frame, about the body's own axes."""
    steps = rotations[:-1].swapaxes(1, 2) @ rotations[1:]
    sines = (steps[:, [2, 0, 1], [1, 2, 0]] - steps[:, [1, 2, 0], [2, 0, 1]]) / 2
    angles = np.arctan2(length_of(sines), (np.trace(steps, axis1=1, axis2=2) - 1) / 2)
    return np.cumsum(np.vstack([np.zeros(3), sines / np.sinc(angles / np.pi)[:, None]]), axis=0)


def _attitude(state: State, flight: Flight, period: float) -> tuple[Floats, Floats]:
    """The turn that would put the body on course and level, and how much each axis wants it."""
    velocity = velocities(state.positions, period / 2)
    course = np.einsum("nij,ni->nj", state.rotations, unit(velocity + 1e-12))
    up = flight.up @ state.rotations
    turn = np.column_stack(
        [
            -np.arctan2(up[:, 1], up[:, 2]),
            -np.arcsin(np.clip(course[:, 2], -1, 1)) - _NOSE_UP,
            np.arctan2(course[:, 1], course[:, 0]),
        ]
    )
    # A hovering animal has no course, and a diving one no level.
    haste = np.minimum(length_of(velocity) * period / state.span_m, 1.0) ** 2 / _OFF_COURSE**2
    return turn, np.column_stack([(1 - up[:, 0] ** 2) / _BANK**2, haste, haste]) / period


def expectations(state: State, flight: Flight, period: float, is_sized: bool) -> Expectations:
    """`is_sized` holds the wingspan where it is."""
    count, scale = len(state.beats), state.nominal_span_m
    values = np.column_stack([state.positions / scale, _turns(state.rotations), state.beats])
    values[:, BEAT + AMPLITUDE] -= 1
    bands, pull, cost = np.zeros((3, count, PER_FRAME)), np.zeros((count, PER_FRAME)), 0.0
    for order, stencil in enumerate(_STENCILS):
        weights, changes = (
            period ** (2 * order - 1) / _SPREADS[order] ** 2,
            np.diff(values, order, axis=0),
        )
        cost += float(np.sum(weights * changes**2))
        for a, factor in enumerate(stencil):
            pull[a : count - order + a] -= factor * weights * changes
            for lag, other in enumerate(stencil[a:]):
                bands[lag, a : count - order + a] += factor * other * weights
    turn, weights = _attitude(state, flight, period)
    bands[0, :, TURN:BEAT] += weights
    pull[:, TURN:BEAT] += weights * turn
    cost += float(np.sum(weights * turn**2))
    # A lone camera's track says nothing of depth.
    rays = unit(flight.positions) if flight.is_lone else np.zeros((count, 3))
    blocks = np.zeros((count, PER_FRAME, PER_FRAME))
    blocks[:, MOVE:TURN, MOVE:TURN] = (
        (np.eye(3) - 0.9999 * rays[:, :, None] * rays[:, None]) / _OFF_TRACK**2 / period
    )
    astray = (flight.positions - state.positions) / scale
    back = np.einsum("nij,nj->ni", blocks[:, MOVE:TURN, MOVE:TURN], astray)
    pull[:, MOVE:TURN] += back
    animal = 1 / _ANIMAL**2 + 1e9 * is_sized * (np.arange(PER_ANIMAL) == SIZE)
    cost += float(np.sum(back * astray) + animal @ state.animal**2)
    return Expectations(cost, blocks, bands, pull, animal, -animal * state.animal)
