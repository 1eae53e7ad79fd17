"""The Kalman filter of an animal that keeps its velocity, and how far real ones stray from that."""

import math
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from wingtrace.core.arrays import Floats, Ints, length_of, ranges, spread_evenly
from wingtrace.core.jit import inlined, kernel

Spread = tuple[float, float, float]  # variance of position, covariance, variance of velocity
POSITION, VELOCITY, PP, PV, VV = range(5)  # the state along one axis
_REMEMBERED = 16  # rows of a path that tell where it is heading
_FIT_PATHS, _THINNING = 100, 4
_NOISES = 0.1 * 1.6 ** np.arange(11)
_AGILITIES = 0.003 * 1.8 ** np.arange(11)


@dataclass(frozen=True)
class Motion:
    """`noise` scales the positions' stated errors. `agility` is the usual change of velocity in one
    frame, as a share of the speed, so that it holds at any distance and in any unit. An animal
    that comes head-on turns no less, so each is also credited with the usual `pace`, which is in
    stated errors a frame."""

    noise: float
    agility: float
    pace: float

    def widened(self, least_noise: float = 0.0) -> "Motion":
        """Losing an animal in a sharp turn costs more than a gate that is a little too wide."""
        return Motion(max(1.3 * self.noise, least_noise), 1.5 * self.agility, self.pace)


@inlined
def predicted(spread: Spread, steps: float, wander: float) -> Spread:
    """`wander` is the variance that one frame adds to the velocity."""
    pp, pv, vv = spread
    return (
        pp + steps * (2 * pv + steps * (vv + steps * wander / 3)),
        pv + steps * (vv + steps * wander / 2),
        vv + steps * wander,
    )


@inlined
def corrected(spread: Spread, variance: float) -> tuple[Spread, float, float]:
    """After a measurement: the spread, and the shares of the miss for position and velocity."""
    pp, pv, vv = spread
    to_position, to_velocity = pp / (pp + variance), pv / (pp + variance)
    return (
        (variance * to_position, variance * to_velocity, vv - pv * to_velocity),
        to_position,
        to_velocity,
    )


@inlined
def surprise(square: float, dimensions: int) -> float:
    """Minus the log density of a squared, standardised miss, with the long tails of Student's t."""
    return (4 + dimensions) / 2 * math.log1p(square / 4)


@kernel
def _filter(
    frames: Ints,
    points: Floats,
    variances: Floats,
    firsts: Ints,
    lasts: Ints,
    noise: float,
    agility: float,
    pace: float,
) -> tuple[Floats, Floats, float]:
    """Follow each path from its row `first` to `last`, either way in time.

    Returns the (paths, axes, 5) final states, each path's wander, and the total surprise.
    """
    axes = points.shape[1]
    states, wanders, total = np.zeros((len(firsts), axes, 5)), np.empty(len(firsts)), 0.0
    for path in range(len(firsts)):
        first, last, state = firsts[path], lasts[path], states[path]
        step, speed2, least = 1 if last >= first else -1, 0.0, np.inf
        for axis in range(axes):
            travel = points[last, axis] - points[first, axis]
            speed2 += (travel / max(abs(frames[last] - frames[first]), 1)) ** 2
            least = min(least, pace**2 * variances[last, axis])
        wanders[path] = wander = agility**2 * (speed2 + least)
        for axis in range(axes):
            state[axis, POSITION], state[axis, PP] = (
                points[first, axis],
                noise**2 * variances[first, axis],
            )
            state[axis, VV] = 1e4 * (state[axis, PP] + speed2)
        for row in range(first + step, last + step, step):
            steps, square, volume = float(abs(frames[row] - frames[row - step])), 0.0, 1.0
            for axis in range(axes):
                own, variance = state[axis], noise**2 * variances[row, axis]
                spread = predicted((own[PP], own[PV], own[VV]), steps, wander)
                miss = points[row, axis] - own[POSITION] - steps * own[VELOCITY]
                expected = spread[0] + variance
                square, volume = square + miss * miss / expected, volume * expected
                (own[PP], own[PV], own[VV]), to_position, to_velocity = corrected(spread, variance)
                own[POSITION] += steps * own[VELOCITY] + to_position * miss
                own[VELOCITY] += to_velocity * miss
            if row != first + step:
                total += surprise(square, axes) + math.log(volume) / 2
    return states, wanders, total


@dataclass(frozen=True, eq=False)
class Paths:
    """Path i is the rows `bounds[i]:bounds[i + 1]`, in order of time. Errors along the axes of
    (rows, axes) `points` are independent, with the given `variances`."""

    bounds: Ints
    frames: Ints
    points: Floats
    variances: Floats

    @classmethod
    def of(cls, owners: Ints, frames: Ints, points: Floats, variances: Floats) -> "Paths":
        """`owners` number the paths from 0, leaving none out."""
        order = np.lexsort((frames, owners))
        bounds = np.append(0, np.cumsum(np.bincount(owners)))
        return cls(bounds, frames[order], points[order], variances[order])

    def _followed(self, firsts: Ints, lasts: Ints, motion: Motion) -> tuple[Floats, Floats, float]:
        return _filter(self.frames, self.points, self.variances, firsts, lasts, *astuple(motion))

    def at_end(self, motion: Motion) -> tuple[Floats, Floats]:
        """(paths, axes, 5) states, and each path's wander."""
        lasts = self.bounds[1:] - 1
        return self._followed(np.maximum(lasts - _REMEMBERED, self.bounds[:-1]), lasts, motion)[:2]

    def at_start(self, motion: Motion) -> tuple[Floats, Floats]:
        firsts = self.bounds[:-1]
        states, wanders, _ = self._followed(
            np.minimum(firsts + _REMEMBERED, self.bounds[1:] - 1), firsts, motion
        )
        states[..., [VELOCITY, PV]] *= -1
        return states, wanders

    def sampled(self, step: int) -> tuple[Ints, Ints, Floats]:
        """The path, frame and point at every multiple of `step`, with straight lines in gaps."""
        owners, span = (
            np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds)),
            self.frames.max() + 1,
        )
        first, last = (
            -(-self.frames[self.bounds[:-1]] // step),
            self.frames[self.bounds[1:] - 1] // step,
        )
        wanted, places = ranges(first, last + 1)
        known, keys = owners * span + self.frames, wanted * span + step * places
        return (
            wanted,
            step * places,
            np.column_stack([np.interp(keys, known, x) for x in self.points.T]),
        )

    def _only(self, rows: Ints) -> "Paths":
        bounds = np.searchsorted(rows, self.bounds)
        return Paths(bounds, self.frames[rows], self.points[rows], self.variances[rows])

    def without_ends(self) -> "Paths":
        """Whatever broke a path has usually spoilt its last row or two."""
        lengths, rows = np.diff(self.bounds), np.arange(len(self.frames))
        cut = np.minimum(lengths // 5, 2)
        first, stop = (
            np.repeat(at, lengths) for at in (self.bounds[:-1] + cut, self.bounds[1:] - cut)
        )
        return self._only(rows[(rows >= first) & (rows < stop)])

    def _likeliest_motion(self) -> Motion | None:
        stretches = np.union1d(np.arange(0, len(self.frames), _REMEMBERED // 2), self.bounds[:-1])
        stretches = stretches[stretches < len(self.frames)]
        ends = self.bounds[np.searchsorted(self.bounds, stretches, side="right")] - 1
        chosen = spread_evenly(np.flatnonzero(ends - stretches >= 5), _FIT_PATHS)
        if len(chosen) < 2:
            return None
        firsts, lasts = stretches[chosen], np.minimum(stretches + _REMEMBERED, ends)[chosen]
        speeds = length_of(self.points[lasts] - self.points[firsts])
        speeds /= (self.frames[lasts] - self.frames[firsts]) * self.variances[lasts].min(
            axis=1
        ) ** 0.5
        pace = max(float(np.median(speeds)), 1.0)
        options = (Motion(float(a), float(b), pace) for a, b in product(_NOISES, _AGILITIES))
        return min(options, key=lambda motion: self._followed(firsts, lasts, motion)[2])

    def measured_motion(self) -> Motion | None:
        """The motion under which these paths are most likely; None if they are too few.

        From one frame to the next, the sway that wingbeats give a centre looks like flight. Only
        over several does it show as the noise that it is.
        """
        thinned = self._only(np.arange(0, len(self.frames), _THINNING))
        return thinned._likeliest_motion() or self._likeliest_motion()
