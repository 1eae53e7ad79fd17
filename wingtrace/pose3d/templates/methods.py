"""The methods that fit a pose to one animal's flight, and the size and period that they need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats, Ints, norm, unit
from wingtrace.core.choices import PoseMethod
from wingtrace.pose3d.templates.candidates import Database, nearest_rotation
from wingtrace.pose3d.templates.flight import (
    KNEE,
    Flight,
    Pictures,
    level_orientations,
    resample_pictures,
    smooth_velocities,
)
from wingtrace.pose3d.templates.mrf import solve_mrf
from wingtrace.pose3d.templates.refine import (
    MIN_PERIOD_FRAMES,
    PHASE,
    PoseProblem,
    PoseState,
    find_steady_beat,
    refine_pose,
)

_COARSE, _FINE = (13.0, 0.7), (26.0, 0.5)  # cells across a wingspan, and blur in cells
_RETRY_ERROR = 0.05  # the relative error above which steep banks are tried too
_STEEP_BANK_RAD = 1.1  # 63 degrees, as in a turn at 2 g
_STRETCHED_REACH = 0.45  # wingspans; under a half, since a faint tip is lost

_MAX_COMPARED = 600  # pictures of a camera that give the period; time grows with their square
_MIN_DIP = 0.15  # of the difference between pictures: a shallower dip may be noise
_DIP_SHARE = 0.7  # of the deepest dip. Lower takes half a beat for a whole one; higher, two beats
_SPANS_A_BEAT = 2.0  # flown at a Strouhal number of 0.3, if the tips' stroke is 0.6 wingspans


@dataclass(frozen=True, eq=False)
class Subject:
    """What is known of the animals beforehand. What is None is estimated for each of them."""

    body: Body
    database: Database
    fps: float | None = None
    span_m: float | None = None

    def find_period(self, flight: Flight) -> float:
        """Return a wingbeat's rough length in frames, which sets how much the fit smooths."""
        return self.fps / self.body.wingbeat_hz if self.fps else estimate_period(flight)


def estimate_period(flight: Flight, otherwise: float | None = None) -> float:
    """Estimate a wingbeat's length in frames, as the first lag at which the pictures repeat.

    If they do not, as in a glide or a brief track, it is `otherwise`, or else the time to fly a
    usual beat's distance.
    """
    views = [np.flatnonzero(flight.cameras == camera) for camera in np.unique(flight.cameras)]
    spans_px = np.empty(len(flight.rows))
    for view in views:
        spans_px[view] = max(np.quantile(flight.reaches_px[view], 0.9), 1.0) / _STRETCHED_REACH
    pictures = resample_pictures(flight, spans_px, *_COARSE)
    greys = np.nan_to_num(pictures.values).reshape(len(spans_px), -1)

    def compare_pairs(values: Floats | Ints, metric: str = "euclidean") -> Floats:
        return np.concatenate([pdist(values[view[:_MAX_COMPARED]], metric) for view in views])

    lags = compare_pairs(flight.rows[:, None]).astype(np.int64)
    differences = compare_pairs(greys / (greys + KNEE), "sqeuclidean")
    counts = np.bincount(lags, minlength=1)
    tried = np.flatnonzero(counts > counts.max() / 5)  # lags with few pairs are noisy
    curve = np.bincount(lags, differences)[tried] / counts[tried] + 1e-9
    dips = 1 - curve / np.maximum.accumulate(curve)
    # Not scipy's find_peaks, whose import takes longer than the fit of a track.
    deep = dips[1:-1] >= max(_MIN_DIP, _DIP_SHARE * dips.max(initial=0))
    repeats = tried[1:-1][deep & (dips[1:-1] > dips[:-2]) & (dips[1:-1] >= dips[2:])]
    if otherwise and not len(repeats):
        return otherwise
    travel = compare_pairs(flight.centers / spans_px[:, None]).sum()  # in wingspans
    period = repeats[0] if len(repeats) else _SPANS_A_BEAT * lags.sum() / (travel + 1e-9)
    return max(min(float(period), len(flight)), MIN_PERIOD_FRAMES)


def estimate_span_px(flight: Flight, period: float) -> Floats:
    """Estimate the wingspan in each row, from the longest reach within a beat or so."""
    pictures = len(flight.rows)
    width = min(2 * round(period * pictures / len(flight) * 0.7) + 3, pictures)
    reaches = np.quantile(sliding_window_view(flight.reaches_px, width), 0.9, axis=1)
    middles = np.convolve(flight.rows, np.ones(width) / width, "valid")
    longest = np.interp(np.arange(len(flight)), middles, reaches)
    smooth: Floats = gaussian_filter1d(np.log(np.maximum(longest, 1)), period, mode="nearest")
    return np.exp(smooth) / _STRETCHED_REACH


def _fix_scale(flight: Flight, subject: Subject, period: float) -> tuple[Flight, float]:
    """Find the wingspan from the path; or, for a lone camera, the path's depth from the span."""
    if not flight.is_lone:
        reaches_m = flight.reaches_px / flight.local_cameras(flight.positions).px_per_m
        return flight, subject.span_m or float(np.quantile(reaches_m, 0.92)) / _STRETCHED_REACH
    span_m = subject.span_m or subject.body.wingspan_m
    depths = flight.rig.cameras[0].lens.focal_px[0] * span_m / estimate_span_px(flight, period)
    positions = flight.positions * (depths / flight.positions[:, 2])[:, None]
    return replace(flight, positions=positions), span_m


def _average_rows(flight: Flight, values: Floats) -> Floats:
    """Average the pictures' values in each row, and interpolate the rows that have none."""
    rows, starts, counts = np.unique(flight.rows, return_index=True, return_counts=True)
    means = np.add.reduceat(values.reshape(len(values), -1), starts) / counts[:, None]
    filled = np.column_stack([np.interp(np.arange(len(flight)), rows, mean) for mean in means.T])
    return filled.reshape(-1, *values.shape[1:])


def _fit_by_mrf(
    flight: Flight, subject: Subject, period: float, prune: bool = True
) -> tuple[Flight, PoseState]:
    flight, span_m = _fix_scale(flight, subject, period)
    rotations, cycles = solve_mrf(flight, subject.database, span_m, period, prune)
    phasors = np.column_stack([np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles)])
    cycles = np.unwrap(np.arctan2(*_average_rows(flight, phasors).T)) / (2 * np.pi)
    rotations = nearest_rotation(_average_rows(flight, rotations))
    return flight, PoseState.start(subject.body, span_m, flight.positions, rotations, cycles)


def _propose_orientations(flight: Flight, state: PoseState, period: float) -> Iterator[Floats]:
    """Yield orientations to start from: the MRF's, and others in case that is wrong."""
    yield nearest_rotation(gaussian_filter1d(state.rotations, period / 2, axis=0))
    velocity = smooth_velocities(flight.positions, period)
    yield level_orientations(velocity, flight.up)
    if flight.is_lone:  # it can hardly tell whether the animal comes or goes
        rays = unit(flight.positions)
        across = velocity - rays * np.sum(velocity * rays, axis=1, keepdims=True)
        speeds = np.maximum(norm(across), 0.5 * state.span_m / period)[:, None]
        for away in (-1.5, -0.4, 0.4, 1.5):
            yield level_orientations(across + away * rays * speeds, flight.up)


def _try_start(
    problem: PoseProblem, start: PoseState, rotations: Floats, usual_period: float | None
) -> tuple[float, PoseProblem, PoseState]:
    """Take a few steps from these orientations. Return a typical picture's error, and the fit."""
    state = replace(start, rotations=rotations, beats=start.beats.copy())
    cycles, period = find_steady_beat(problem, state, usual_period)
    state.beats[:, PHASE] = 2 * np.pi * cycles
    problem = replace(problem, period=period)
    state = refine_pose(problem, state, 5)
    error = np.exp(np.log(problem.relative_errors(state)[0] + 0.02).mean()) - 0.02
    return float(error), problem, state


def _fit_by_refinement(flight: Flight, subject: Subject, period: float) -> tuple[Flight, PoseState]:
    def resample(state: PoseState, level: tuple[float, float]) -> Pictures:
        return resample_pictures(
            flight, state.span_m * flight.local_cameras(state.positions).px_per_m, *level
        )

    flight, first = _fit_by_mrf(flight, subject, period)
    is_span_fixed = flight.is_lone or subject.span_m is not None
    coarse = PoseProblem(flight, resample(first, _COARSE), period, is_span_fixed)
    # An estimated period may be wrong by a factor of two, so it must not narrow the search.
    try_start = partial(_try_start, coarse, first, usual_period=period if subject.fps else None)
    trials = [try_start(rotations) for rotations in _propose_orientations(flight, first, period)]
    error, problem, state = min(trials, key=itemgetter(0))
    if error > _RETRY_ERROR:  # perhaps it banks too steeply for either start
        rolls = [[-_STEEP_BANK_RAD, 0, 0], [_STEEP_BANK_RAD, 0, 0]]
        banks = Rotation.from_rotvec(rolls).as_matrix()
        trials += [try_start(state.rotations @ bank) for bank in banks]
        _, problem, state = min(trials, key=itemgetter(0))
    state = refine_pose(problem, state, 12)
    return flight, refine_pose(replace(problem, pictures=resample(state, _FINE)), state, 10)


METHODS: dict[PoseMethod, Callable[[Flight, Subject, float], tuple[Flight, PoseState]]] = {
    PoseMethod.REFINE: _fit_by_refinement,
    PoseMethod.MRF: _fit_by_mrf,
    PoseMethod.BASELINE: partial(_fit_by_mrf, prune=False),
}
