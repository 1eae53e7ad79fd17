"""What the refinement adjusts: some numbers for each frame, and some for the whole animal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats
from wingtrace.core.body import ASYMMETRY, CHORD, JOINTS, POSTURE, SHOULDER, Body
from wingtrace.pose3d.templates import comparison
from wingtrace.pose3d.templates.comparison import BLUR, STANCE, TERMS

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
