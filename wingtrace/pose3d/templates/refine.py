"""Refining a whole track's pose by Levenberg-Marquardt, against the grey values of its pictures.

Gaussian priors say what flying animals usually do. Each is stated per wingbeat and in wingspans,
so that it holds for any species and any frame rate. A narrower one is smoother, and more biased.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from wingtrace.body.model import ASYMMETRY, CHORD, JOINTS, POSTURE, SHOULDER, Body
from wingtrace.core.arrays import Floats, norm, unit
from wingtrace.pose3d.templates import splats
from wingtrace.pose3d.templates.flight import Flight, Pictures, smooth_velocities
from wingtrace.pose3d.templates.splats import BLUR, FIRST_JOINT, TERMS, compare_pictures

# A frame's unknowns: a move, a turn, then the beat. That is the phase in radians, the amplitude
# relative to the body's stroke, the left-right difference, and offsets of the first four joints.
MOVE, TURN, BEAT = 0, 3, 6
PHASE, AMPLITUDE, UNEVEN, OFFSETS = range(4)
_OFFSET_JOINTS = 4  # the first joints, which may leave the stroke in any frame
PER_FRAME = BEAT + OFFSETS + _OFFSET_JOINTS
# The animal's: its size, chord, girth and length, appearance, and stroke as a Fourier series.
SIZE, BUILD, APPEARANCE, STROKE = 0, 1, 4, 7
_HARMONICS = np.array([1, 2])
_WAVES = 1 + 2 * len(_HARMONICS)
PER_ANIMAL = STROKE + _WAVES * JOINTS

# Priors on each of a frame's unknowns, and on its first and second derivative by the beat.
_FRAME_SIGMAS = np.array(
    [
        # move in wingspans, turn, phase, amplitude, left-right, shoulder, wrist, fold, sweep
        [*[np.inf] * 7, 0.6, 0.04, 0.06, 0.08, 0.06, 0.04],
        [*[np.inf] * 3, *[0.35] * 3, np.inf, 0.35, 0.2, 0.5, 0.7, 0.5, 0.3],
        [*[1.0] * 3, *[1.0] * 3, 1.2, *[np.inf] * 6],
    ]
)
_STENCILS = ([1.0], [-1.0, 1.0], [1.0, -2.0, 1.0])
_POSITION_SIGMA = 0.1  # wingspans from the tracked position
_COURSE_SIGMA_RAD, _BANK_SIGMA_RAD = 0.3, 1.0  # from the flight path, and from level
_USUAL_PITCH_RAD = 0.12  # above the flight path
_USUAL_BLUR_PX = 0.8  # where the fit of the lens's blur starts
_STROKE_SIGMAS = np.outer([1.0, *[1.0, 0.5] * (_WAVES // 2)], [0.15, 0.15, 0.15, 0.08, 0.15])
_ANIMAL_SIGMAS = np.array([0.1, 0.15, 0.1, 0.1, 0.3, 0.4, 0.2, *_STROKE_SIGMAS.ravel()])

_PICTURE_WEIGHT = 150.0  # against the priors: the cost of a wholly unexplained picture
# Closer frames repeat the model's errors, so no beat weighs more than this many frames do.
_MAX_FRAMES_A_BEAT = 13
_CAUCHY_SCALE = 0.15  # the relative error at which a picture counts half, as an outlier
_COST_TOLERANCE = 2e-3  # the relative gain of a step at which the fit ends
_TRIED_PHASES = 8
MIN_PERIOD_FRAMES = 2.5  # a little above the Nyquist limit


@dataclass(frozen=True, eq=False)
class PoseState:
    """All that the refinement adjusts: unknowns for each frame, and for the whole animal."""

    body: Body
    nominal_span_m: float
    positions: Floats
    rotations: Floats
    beats: Floats  # (frames, PER_FRAME - BEAT)
    animal: Floats

    @classmethod
    def start(
        cls, body: Body, span_m: float, positions: Floats, rotations: Floats, cycles: Floats
    ) -> Self:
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
    def appearance(self) -> Floats:
        appearance: Floats = self.animal[APPEARANCE:STROKE] + np.array(
            [np.log(_USUAL_BLUR_PX), 0, 0]
        )
        return appearance

    @property
    def _gliding(self) -> Floats:
        return np.where(np.arange(JOINTS) == SHOULDER, self.body.stroke.mean(axis=0), 0.0)

    def _waves(self, derivative: int = 0) -> Floats:
        waves = np.exp(1j * np.outer(self.beats[:, PHASE], _HARMONICS))
        waves = waves * (1j * _HARMONICS) ** derivative
        return np.column_stack([np.full(len(waves), 1.0 - derivative), waves.real, waves.imag])

    def _stroke(self, derivative: int = 0) -> Floats:
        usual = self.body.joints_at(self.cycles, derivative) / (2 * np.pi) ** derivative
        series = self.animal[STROKE:].reshape(_WAVES, JOINTS)
        stroke: Floats = usual + self._waves(derivative) @ series
        return stroke

    def postures(self) -> Floats:
        postures = np.empty((len(self.beats), POSTURE))
        swing = self._stroke() - self._gliding
        postures[:, :JOINTS] = self._gliding + self.beats[:, AMPLITUDE, None] * swing
        postures[:, :_OFFSET_JOINTS] += self.beats[:, OFFSETS:]
        postures[:, ASYMMETRY], postures[:, CHORD:] = (
            self.beats[:, UNEVEN],
            self.animal[BUILD:APPEARANCE],
        )
        return postures

    def jacobian(self) -> Floats:
        """Return the (frames, TERMS, PER_FRAME + PER_ANIMAL) derivatives of terms by unknowns."""
        jacobian = np.zeros((len(self.beats), TERMS, PER_FRAME + PER_ANIMAL))
        frame, animal = jacobian[..., :PER_FRAME], jacobian[..., PER_FRAME:]
        amplitude = self.beats[:, AMPLITUDE, None]
        joints = slice(FIRST_JOINT, FIRST_JOINT + JOINTS)
        frame[:, :BEAT, :BEAT] = np.eye(BEAT)
        frame[:, joints, BEAT + PHASE] = amplitude * self._stroke(1)
        frame[:, joints, BEAT + AMPLITUDE] = self._stroke() - self._gliding
        frame[:, FIRST_JOINT + ASYMMETRY, BEAT + UNEVEN] = 1
        frame[:, joints, BEAT + OFFSETS :] = np.eye(JOINTS, _OFFSET_JOINTS)
        animal[:, splats.SIZE, SIZE] = 1
        animal[:, FIRST_JOINT + CHORD : BLUR + 3, BUILD:STROKE] = np.eye(STROKE - BUILD)
        animal[:, joints, STROKE:] = np.kron((amplitude * self._waves())[:, None], np.eye(JOINTS))
        return jacobian

    def stepped(self, frames: Floats, animal: Floats) -> Self:
        return replace(
            self,
            positions=self.positions + self.span_m * frames[:, MOVE:TURN],
            rotations=self.rotations @ Rotation.from_rotvec(frames[:, TURN:BEAT]).as_matrix(),
            beats=self.beats + frames[:, BEAT:],
            animal=self.animal + animal,
        )


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """What stays the same during one refinement."""

    flight: Flight
    pictures: Pictures
    period: float  # of the wingbeat, in frames
    is_span_fixed: bool

    def relative_errors(self, state: PoseState, derivatives: bool = False) -> tuple[Floats, Floats]:
        """Return each picture's squared error over its power, and its normal equations."""
        pose = state.positions, state.rotations, state.span_m, state.postures(), state.appearance
        errors, normals = compare_pictures(
            state.body, self.flight, self.pictures, *pose, derivatives
        )
        return errors / self.pictures.powers, normals


@dataclass(frozen=True, eq=False)
class _Priors:
    """The priors' normal equations. `bands[lag]` ties each unknown to itself `lag` frames on."""

    cost: float
    blocks: Floats  # (frames, PER_FRAME, PER_FRAME)
    bands: Floats  # (3, frames, PER_FRAME)
    descent: Floats
    animal_weights: Floats
    animal_descent: Floats


def _accumulate_turns(rotations: Floats) -> Floats:
    """Accumulate the small turns from frame to frame, about the body's axes."""
    steps = rotations[:-1].swapaxes(1, 2) @ rotations[1:]
    sines = (steps[:, [2, 0, 1], [1, 2, 0]] - steps[:, [1, 2, 0], [2, 0, 1]]) / 2
    angles = np.arctan2(norm(sines), (np.trace(steps, axis1=1, axis2=2) - 1) / 2)
    return np.cumsum(np.vstack([np.zeros(3), sines / np.sinc(angles / np.pi)[:, None]]), axis=0)


def _attitude_prior(state: PoseState, flight: Flight, period: float) -> tuple[Floats, Floats]:
    """Return the turn that would put the body on course and level, and each axis's weight."""
    velocity = smooth_velocities(state.positions, period / 2)
    course = np.einsum("nij,ni->nj", state.rotations, unit(velocity + 1e-12))
    up = flight.up @ state.rotations
    roll = -np.arctan2(up[:, 1], up[:, 2])
    pitch = -np.arcsin(np.clip(course[:, 2], -1, 1)) - _USUAL_PITCH_RAD
    yaw = np.arctan2(course[:, 1], course[:, 0])
    # A hovering animal has no course, and a diving one no level.
    steering = np.minimum(norm(velocity) * period / state.span_m, 1.0) ** 2 / _COURSE_SIGMA_RAD**2
    weights = (
        np.column_stack([(1 - up[:, 0] ** 2) / _BANK_SIGMA_RAD**2, steering, steering]) / period
    )
    return np.column_stack([roll, pitch, yaw]), weights


def _linearise_priors(problem: PoseProblem, state: PoseState) -> _Priors:
    flight, period = problem.flight, problem.period
    count, scale = len(state.beats), state.nominal_span_m
    values = np.column_stack(
        [state.positions / scale, _accumulate_turns(state.rotations), state.beats]
    )
    values[:, BEAT + AMPLITUDE] -= 1
    bands, descent, cost = np.zeros((3, count, PER_FRAME)), np.zeros((count, PER_FRAME)), 0.0
    for order, stencil in enumerate(_STENCILS):
        weights = period ** (2 * order - 1) / _FRAME_SIGMAS[order] ** 2
        changes = np.diff(values, order, axis=0)
        cost += float(np.sum(weights * changes**2))
        for a, factor in enumerate(stencil):
            descent[a : count - order + a] -= factor * weights * changes
            for lag, other in enumerate(stencil[a:]):
                bands[lag, a : count - order + a] += factor * other * weights
    turn, weights = _attitude_prior(state, flight, period)
    bands[0, :, TURN:BEAT] += weights
    descent[:, TURN:BEAT] += weights * turn
    cost += float(np.sum(weights * turn**2))
    # A lone camera's track says nothing of depth.
    rays = unit(flight.positions) if flight.is_lone else np.zeros((count, 3))
    blocks = np.zeros((count, PER_FRAME, PER_FRAME))
    blocks[:, MOVE:TURN, MOVE:TURN] = (
        (np.eye(3) - 0.9999 * rays[:, :, None] * rays[:, None]) / _POSITION_SIGMA**2 / period
    )
    offsets = (flight.positions - state.positions) / scale
    back = np.einsum("nij,nj->ni", blocks[:, MOVE:TURN, MOVE:TURN], offsets)
    descent[:, MOVE:TURN] += back
    animal = 1 / _ANIMAL_SIGMAS**2 + 1e9 * problem.is_span_fixed * (np.arange(PER_ANIMAL) == SIZE)
    cost += float(np.sum(back * offsets) + animal @ state.animal**2)
    return _Priors(cost, blocks, bands, descent, animal, -animal * state.animal)


@dataclass(frozen=True, eq=False)
class _Linearised:
    state: PoseState
    cost: float
    normals: Floats  # (frames, unknowns, unknowns + 1), the frame's and then the animal's
    priors: _Priors

    @classmethod
    def at(cls, problem: PoseProblem, state: PoseState) -> Self:
        errors, normals = problem.relative_errors(state, True)
        weight = _PICTURE_WEIGHT * min(_MAX_FRAMES_A_BEAT / problem.period, 1.0)
        normals *= (weight / problem.pictures.powers / (1 + errors / _CAUCHY_SCALE))[:, None, None]
        rows, starts = np.unique(problem.flight.rows, return_index=True)
        by_frame = np.zeros((len(state.beats), TERMS, TERMS + 1))
        by_frame[rows] = np.add.reduceat(normals, starts)
        jacobian = state.jacobian()
        weighed = np.concatenate([by_frame[..., :-1] @ jacobian, by_frame[..., -1:]], axis=-1)
        priors = _linearise_priors(problem, state)
        cost = weight * _CAUCHY_SCALE * np.log1p(errors / _CAUCHY_SCALE).sum() + priors.cost
        return cls(state, float(cost), jacobian.swapaxes(1, 2) @ weighed, priors)

    def stepped(self, damping: float) -> PoseState:
        """Take a damped step. The frames' unknowns form a band, and are eliminated first."""
        size, count, priors = PER_FRAME, len(self.normals), self.priors
        blocks = self.normals[:, :size, :size] * (1 + damping * np.eye(size)) + priors.blocks
        band = np.zeros((2 * size + 1, count, size))
        for offset in range(size):
            band[offset, :, : size - offset] = np.diagonal(blocks, -offset, 1, 2)
        band[::size] += priors.bands
        band[0] += 1e-6 + damping
        coupling = self.normals[:, :size, size:].copy()
        coupling[..., -1] += priors.descent
        coupling = coupling.reshape(count * size, -1)
        solved = solveh_banded(
            band.reshape(len(band), -1), coupling, lower=True, check_finite=False
        )
        animal = self.normals[:, size:, size:].sum(axis=0)
        animal[:, :-1] += np.diag(priors.animal_weights + damping * np.diag(animal))
        animal[:, -1] += priors.animal_descent
        animal -= coupling[:, :-1].T @ solved
        step = np.linalg.solve(animal[:, :-1], animal[:, -1])
        frames = solved[:, -1] - solved[:, :-1] @ step
        return self.state.stepped(frames.reshape(count, size), step)


def refine_pose(problem: PoseProblem, state: PoseState, max_steps: int) -> PoseState:
    best, damping = _Linearised.at(problem, state), 0.03
    for _ in range(max_steps):
        trial = _Linearised.at(problem, best.stepped(damping))
        if not trial.cost < best.cost:
            damping = 8 * max(damping, 0.005)
            continue
        best, gain, damping = trial, 1 - trial.cost / best.cost, damping / 4
        if gain < _COST_TOLERANCE:
            break
    return best.state


def find_steady_beat(
    problem: PoseProblem, state: PoseState, usual_period: float | None
) -> tuple[Floats, float]:
    """Find the steady beat that best explains the pictures, near `usual_period` if given.

    Returns each frame's phase in cycles, and the period in frames.
    """
    count, angles = len(state.beats), 2 * np.pi * np.arange(_TRIED_PHASES) / _TRIED_PHASES
    costs = np.empty((count, _TRIED_PHASES))
    for index, angle in enumerate(angles):
        beats = state.beats.copy()
        beats[:, PHASE] = angle
        errors = problem.relative_errors(replace(state, beats=beats))[0]
        costs[:, index] = np.bincount(problem.flight.rows, errors, count)
    # Each frame's phasor points toward its likelier phases. A beat makes it turn steadily.
    phasors = (costs.mean(axis=1, keepdims=True) - costs) @ np.exp(1j * angles)
    size = 1 << max(int(np.log2(count)) + 4, 9)
    rates = np.arange(1, int(size / MIN_PERIOD_FRAMES)) / size
    power = np.abs(np.fft.fft(phasors - phasors.mean(), size)[1 : len(rates) + 1]) ** 2
    power = gaussian_filter1d(power, max(size / 400, 1.0) if count > 200 else 1.0)
    if usual_period:
        power /= 1 + (np.log2(rates * usual_period) / 0.8) ** 4
    power[rates < 0.7 / count] = 0
    rate = float(rates[power.argmax()])
    carrier = 2 * np.pi * rate * np.arange(count)
    drift = gaussian_filter1d(phasors * np.exp(-1j * carrier), 0.8 / rate, mode="constant")
    return (carrier + np.unwrap(np.angle(drift))) / (2 * np.pi), 1 / rate
