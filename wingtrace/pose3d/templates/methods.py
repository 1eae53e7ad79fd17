"""One animal's flight in, its pose out, by either method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats, length_of, unit
from wingtrace.core.choices import PoseMethod
from wingtrace.pose3d.templates.candidates import Database, nearest_rotation
from wingtrace.pose3d.templates.flight import (
    Flight,
    Pictures,
    level_along,
    pictures_of,
    running_quantile,
    velocities,
)
from wingtrace.pose3d.templates.mrf import solve_mrf
from wingtrace.pose3d.templates.refine import Problem, refined, steady_cycles
from wingtrace.pose3d.templates.state import PHASE, State

_UNTIMED_PERIOD = 13.0  # frames; without a frame rate it only sets how much is smoothed at first
_COARSE, _FINE = (13.0, 0.7), (26.0, 0.5)  # cells across a wingspan, and blur in cells
_UNEXPLAINED, _STEEP = 0.05, 1.1
_LONGEST_REACH = 0.45  # wingspans, of a silhouette that shows a wing at full stretch


@dataclass(frozen=True, eq=False)
class Subject:
    """What is known of the animals beforehand. Without `span_m` each one's is estimated."""

    body: Body
    database: Database
    fps: float | None = None
    span_m: float | None = None

    @property
    def period(self) -> float:
        return self.fps / self.body.wingbeat_hz if self.fps else _UNTIMED_PERIOD


def apparent_span_px(flight: Flight, period: float) -> Floats:
    """In each row, from the longest reach within a beat or so."""
    reach = round(period * len(flight.rows) / len(flight) * 0.7) + 1
    longest = running_quantile(flight.rows, flight.reaches_px, len(flight), reach, 0.9)
    smooth: Floats = gaussian_filter1d(np.log(np.maximum(longest, 1)), period, mode="nearest")
    return np.exp(smooth) / _LONGEST_REACH


def _sized(flight: Flight, subject: Subject) -> tuple[Flight, float]:
    """A lone camera's path gets its depth from the size; with several, the size comes from that."""
    span_m = subject.span_m or subject.body.wingspan_m
    if flight.is_lone:
        depths = (
            flight.rig.cameras[0].lens.focal_px[0]
            * span_m
            / apparent_span_px(flight, subject.period)
        )
        return flight.with_path(
            flight.positions * (depths / flight.positions[:, 2])[:, None]
        ), span_m
    reaches_m = flight.reaches_px / flight.sight(flight.positions).px_per_m
    return flight, subject.span_m or float(np.quantile(reaches_m, 0.92)) / _LONGEST_REACH


def _per_row(flight: Flight, values: Floats, frames: float = 0.0) -> Floats:
    """The mean of the pictures' values in each row, or over about `frames`; gaps are bridged."""
    rows, starts, counts = np.unique(flight.rows, return_index=True, return_counts=True)
    means = np.add.reduceat(values.reshape(len(values), -1), starts) / counts[:, None]
    filled = np.column_stack([np.interp(np.arange(len(flight)), rows, mean) for mean in means.T])
    filled = gaussian_filter1d(filled, frames, axis=0) if frames else filled
    return filled.reshape(-1, *values.shape[1:])


def _by_mrf(flight: Flight, subject: Subject, prune: bool = True) -> tuple[Flight, State]:
    flight, span_m = _sized(flight, subject)
    rotations, cycles = solve_mrf(flight, subject.database, span_m, subject.period, prune)
    sin, cos = _per_row(
        flight, np.column_stack([np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles)])
    ).T
    cycles, rotations = (
        np.unwrap(np.arctan2(sin, cos)) / (2 * np.pi),
        nearest_rotation(_per_row(flight, rotations)),
    )
    return flight, State.start(subject.body, span_m, flight.positions, rotations, cycles)


def _attitudes(flight: Flight, state: State, period: float) -> Iterator[Floats]:
    """The field's answer, and others in case that has gone astray."""
    yield nearest_rotation(gaussian_filter1d(state.rotations, period / 2, axis=0))
    velocity = velocities(flight.positions, period)
    yield level_along(velocity, flight.up)
    if flight.is_lone:  # where it is least sure whether the animal comes or goes
        rays = unit(flight.positions)
        across = velocity - rays * np.sum(velocity * rays, axis=1, keepdims=True)
        for away in (-1.5, -0.4, 0.4, 1.5):
            yield level_along(
                across
                + away * rays * np.maximum(length_of(across), 0.5 * state.span_m / period)[:, None],
                flight.up,
            )


def _tried(
    problem: Problem, start: State, rotations: Floats, subject: Subject
) -> tuple[float, Problem, State]:
    """A few steps from one attitude, and the share of a typical picture that is still missed."""
    state = replace(start, rotations=rotations, beats=start.beats.copy())
    cycles, period = steady_cycles(problem, state, subject.period if subject.fps else None)
    state.beats[:, PHASE] = 2 * np.pi * cycles
    problem = replace(problem, period=period)
    state = refined(problem, state, 5)
    return (
        float(np.exp(np.log(problem.shares_missed(state)[0] + 0.02).mean())) - 0.02,
        problem,
        state,
    )


def _by_refinement(flight: Flight, subject: Subject) -> tuple[Flight, State]:
    def pictures(state: State, level: tuple[float, float]) -> Pictures:
        return pictures_of(flight, state.span_m * flight.sight(state.positions).px_per_m, *level)

    flight, first = _by_mrf(flight, subject)
    is_sized = flight.is_lone or subject.span_m is not None
    coarse = Problem(flight, pictures(first, _COARSE), subject.period, is_sized)
    trials = [
        _tried(coarse, first, turns, subject) for turns in _attitudes(flight, first, subject.period)
    ]
    missed, problem, state = min(trials, key=itemgetter(0))
    if missed > _UNEXPLAINED:  # perhaps it banks too steeply for either start
        banks = Rotation.from_rotvec([[-_STEEP, 0, 0], [_STEEP, 0, 0]]).as_matrix()
        trials += [_tried(coarse, first, state.rotations @ bank, subject) for bank in banks]
        _, problem, state = min(trials, key=itemgetter(0))
    state = refined(problem, state, 12)
    return flight, refined(replace(problem, pictures=pictures(state, _FINE)), state, 10)


METHODS: dict[PoseMethod, Callable[[Flight, Subject], tuple[Flight, State]]] = {
    PoseMethod.REFINE: _by_refinement,
    PoseMethod.MRF: _by_mrf,
    PoseMethod.BASELINE: lambda flight, subject: _by_mrf(flight, subject, prune=False),
}
