"""A constant-velocity Kalman filter, and a maximum-likelihood fit of its noise to tracks."""

import math
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from wingtrace.core.arrays import Floats, Ints, expand_ranges, norm, sample_evenly
from wingtrace.core.jit import inlined, kernel

Covariance = tuple[float, float, float]  # variance of position, covariance, variance of velocity
POSITION, VELOCITY, PP, PV, VV = range(5)  # the state and its covariance, along one axis
_HISTORY_ROWS = 16  # at a tracklet's end, which tell where it is heading
_FIT_TRACKLETS, _FIT_STEP = 100, 4  # the fit takes so many, and one row in so many
_NOISE_GRID = 0.1 * 1.6 ** np.arange(11)  # the values that the fit tries: 0.1 to 11
_AGILITY_GRID = 0.003 * 1.8 ** np.arange(11)  # 0.003 to 1.07


@dataclass(frozen=True)
class MotionModel:
    """The measurement noise and process noise of the filter.

    `noise` scales the positions' stated errors. `agility` is the usual change of velocity in one
    frame, as a share of the speed, so that it holds at any distance and in any unit. An animal that
    comes head-on turns no less, so each is also credited with `pace`, in stated errors per frame.
    """

    noise: float
    agility: float
    pace: float

    def widened(self, least_noise: float = 0.0) -> "MotionModel":
        """Losing an animal in a sharp turn costs more than a gate that is a little too wide."""
        return MotionModel(max(1.3 * self.noise, least_noise), 1.5 * self.agility, self.pace)


@inlined
def kalman_predict(covariance: Covariance, steps: float, process_noise: float) -> Covariance:
    """The covariance after `steps` frames, each of which adds `process_noise` to the velocity's."""
    pp, pv, vv = covariance
    return (
        pp + steps * (2 * pv + steps * (vv + steps * process_noise / 3)),
        pv + steps * (vv + steps * process_noise / 2),
        vv + steps * process_noise,
    )


@inlined
def kalman_update(covariance: Covariance, variance: float) -> tuple[Covariance, float, float]:
    """The covariance after a measurement, and the Kalman gains for position and velocity."""
    pp, pv, vv = covariance
    to_position, to_velocity = pp / (pp + variance), pv / (pp + variance)
    updated = variance * to_position, variance * to_velocity, vv - pv * to_velocity
    return updated, to_position, to_velocity


@inlined
def student_t_cost(square: float, dimensions: int) -> float:
    """The negative log-likelihood of a squared Mahalanobis distance, under Student's t (4 d.f.)."""
    return (4 + dimensions) / 2 * math.log1p(square / 4)


@kernel
def _kalman_filter(
    frames: Ints,
    points: Floats,
    variances: Floats,
    firsts: Ints,
    lasts: Ints,
    noise: float,
    agility: float,
    pace: float,
) -> tuple[Floats, Floats, float]:
    """Filter each tracklet from its row `first` to `last`, forward or backward in time.

    Returns the (tracklets, axes, 5) final states, each one's process noise, and the total cost.
    """
    axes = points.shape[1]
    states, process_noises, total = np.zeros((len(firsts), axes, 5)), np.empty(len(firsts)), 0.0
    for path in range(len(firsts)):
        first, last, state = firsts[path], lasts[path], states[path]
        step, speed2, least = 1 if last >= first else -1, 0.0, np.inf
        for axis in range(axes):
            travel = points[last, axis] - points[first, axis]
            speed2 += (travel / max(abs(frames[last] - frames[first]), 1)) ** 2
            least = min(least, pace**2 * variances[last, axis])
        process_noises[path] = process_noise = agility**2 * (speed2 + least)
        for axis in range(axes):
            state[axis, POSITION] = points[first, axis]
            state[axis, PP] = noise**2 * variances[first, axis]
            state[axis, VV] = 1e4 * (state[axis, PP] + speed2)
        for row in range(first + step, last + step, step):
            steps, square, volume = float(abs(frames[row] - frames[row - step])), 0.0, 1.0
            for axis in range(axes):
                along, variance = state[axis], noise**2 * variances[row, axis]
                covariance = kalman_predict((along[PP], along[PV], along[VV]), steps, process_noise)
                innovation = points[row, axis] - along[POSITION] - steps * along[VELOCITY]
                expected = covariance[0] + variance
                square, volume = square + innovation * innovation / expected, volume * expected
                (along[PP], along[PV], along[VV]), to_position, to_velocity = kalman_update(
                    covariance, variance
                )
                along[POSITION] += steps * along[VELOCITY] + to_position * innovation
                along[VELOCITY] += to_velocity * innovation
            if row != first + step:
                total += student_t_cost(square, axes) + math.log(volume) / 2
    return states, process_noises, total


@dataclass(frozen=True, eq=False)
class Tracklets:
    """Pieces of tracks. Number i is the rows `bounds[i]:bounds[i + 1]`, in order of time.

    Errors along the axes of the (rows, axes) `points` are independent, with the given `variances`.
    """

    bounds: Ints
    frames: Ints
    points: Floats
    variances: Floats

    @classmethod
    def from_rows(
        cls, owners: Ints, frames: Ints, points: Floats, variances: Floats
    ) -> "Tracklets":
        """`owners` number the tracklets from 0, leaving none out."""
        order = np.lexsort((frames, owners))
        bounds = np.append(0, np.cumsum(np.bincount(owners)))
        return cls(bounds, frames[order], points[order], variances[order])

    def _filter(
        self, firsts: Ints, lasts: Ints, motion: MotionModel
    ) -> tuple[Floats, Floats, float]:
        return _kalman_filter(
            self.frames, self.points, self.variances, firsts, lasts, *astuple(motion)
        )

    def end_states(self, motion: MotionModel) -> tuple[Floats, Floats]:
        """The (tracklets, axes, 5) states at the last rows, and each one's process noise."""
        lasts = self.bounds[1:] - 1
        return self._filter(np.maximum(lasts - _HISTORY_ROWS, self.bounds[:-1]), lasts, motion)[:2]

    def start_states(self, motion: MotionModel) -> tuple[Floats, Floats]:
        firsts = self.bounds[:-1]
        later = np.minimum(firsts + _HISTORY_ROWS, self.bounds[1:] - 1)
        states, process_noises, _ = self._filter(later, firsts, motion)
        states[..., [VELOCITY, PV]] *= -1
        return states, process_noises

    def sample(self, step: int) -> tuple[Ints, Ints, Floats]:
        """The tracklet, frame and point at every multiple of `step`, interpolated in gaps."""
        owners = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        starts, ends = self.frames[self.bounds[:-1]], self.frames[self.bounds[1:] - 1]
        wanted, places = expand_ranges(-(-starts // step), ends // step + 1)
        span = self.frames.max() + 1
        known, keys = owners * span + self.frames, wanted * span + step * places
        points = np.column_stack([np.interp(keys, known, x) for x in self.points.T])
        return wanted, step * places, points

    def _only(self, rows: Ints) -> "Tracklets":
        bounds = np.searchsorted(rows, self.bounds)
        return Tracklets(bounds, self.frames[rows], self.points[rows], self.variances[rows])

    def without_ends(self) -> "Tracklets":
        """Without the rows at either end, which whatever broke the track has usually spoilt."""
        lengths, rows = np.diff(self.bounds), np.arange(len(self.frames))
        cut = np.minimum(lengths // 5, 2)
        first, stop = np.repeat([self.bounds[:-1] + cut, self.bounds[1:] - cut], lengths, axis=1)
        return self._only(rows[(rows >= first) & (rows < stop)])

    def _search_grid(self) -> MotionModel | None:
        stretches = np.union1d(np.arange(0, len(self.frames), _HISTORY_ROWS // 2), self.bounds[:-1])
        stretches = stretches[stretches < len(self.frames)]
        ends = self.bounds[np.searchsorted(self.bounds, stretches, side="right")] - 1
        chosen = sample_evenly(np.flatnonzero(ends - stretches >= 5), _FIT_TRACKLETS)
        if len(chosen) < 2:
            return None
        firsts, lasts = stretches[chosen], np.minimum(stretches + _HISTORY_ROWS, ends)[chosen]
        speeds = norm(self.points[lasts] - self.points[firsts])
        errors = self.variances[lasts].min(axis=1) ** 0.5
        speeds /= (self.frames[lasts] - self.frames[firsts]) * errors
        pace = max(float(np.median(speeds)), 1.0)
        options = (
            MotionModel(float(a), float(b), pace) for a, b in product(_NOISE_GRID, _AGILITY_GRID)
        )
        return min(options, key=lambda motion: self._filter(firsts, lasts, motion)[2])

    def fit_motion_model(self) -> MotionModel | None:
        """The model under which these tracklets are most likely; None if they are too few.

        From one frame to the next, the sway that wingbeats give a centre looks like flight. Only
        over several does it show as the noise that it is.
        """
        thinned = self._only(np.arange(0, len(self.frames), _FIT_STEP))
        return thinned._search_grid() or self._search_grid()
