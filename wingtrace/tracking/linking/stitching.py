"""Joining tracklets across gaps, by the position and velocity at which each ends and begins."""

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, expand_ranges, norm
from wingtrace.core.jit import kernel
from wingtrace.tracking.linking.assignment import assign_pairs
from wingtrace.tracking.linking.kalman import (
    POSITION,
    PP,
    PV,
    VELOCITY,
    VV,
    MotionModel,
    Tracklets,
    kalman_predict,
    student_t_cost,
)

_SHORT_GAP_FRAMES = 6  # such a gap may hide a swerve or a slip of the centre
_CROWD = 12  # among more animals, two courses that meet are likelier two animals than a swerve
_MAX_SWERVE_SIGMAS = 12.0  # of position, per frame
_GATE = 4.0  # a squared Mahalanobis distance, for each axis
_HINT_GATE, _HINT_GAIN = 15.0, 8.0  # a hinted pair's gate, and its added log-likelihood


@kernel
def _link_costs(
    ends: Floats, starts: Floats, noises: Floats, first: Ints, second: Ints, gaps: Ints
) -> tuple[Floats, Floats]:
    """Each pair's squared Mahalanobis distance in position and velocity, and its cost."""
    squares, costs = np.zeros(len(gaps)), np.zeros(len(gaps))
    for pair in range(len(gaps)):
        volume, steps = 1.0, float(gaps[pair])
        process_noise = (noises[0, first[pair]] + noises[1, second[pair]]) / 2
        for axis in range(ends.shape[1]):
            end, start = ends[first[pair], axis], starts[second[pair], axis]
            pp, pv, vv = kalman_predict((end[PP], end[PV], end[VV]), steps, process_noise)
            pp, pv, vv = pp + start[PP], pv + start[PV], vv + start[VV]
            apart = start[POSITION] - end[POSITION] - steps * end[VELOCITY]
            faster, determinant = start[VELOCITY] - end[VELOCITY], pp * vv - pv * pv
            square = apart**2 * vv - 2 * apart * faster * pv + faster**2 * pp
            squares[pair] += square / determinant
            volume *= determinant
        costs[pair] = student_t_cost(squares[pair], 2 * ends.shape[1]) + np.log(volume) / 2
    return squares, costs


def _pairs_in_time(ends: Ints, starts: Ints, longest: int) -> tuple[Ints, Ints]:
    order = np.argsort(starts, kind="stable")
    low, high = (np.searchsorted(starts[order], ends + gap, side="right") for gap in (0, longest))
    first, places = expand_ranges(low, high)
    return first, order[places]


def _birth_cost(tracklets: Tracklets, states: Floats, longest: int) -> float:
    """The cost of the other explanation: a new animal that appears anywhere, flying any way."""
    lengths = np.diff(tracklets.bounds)
    speeds = norm(states[lengths >= np.median(lengths), :, VELOCITY])
    speed = max(float(np.median(speeds)), float(np.sqrt(np.median(tracklets.variances))))
    scatter = tracklets.points[:: 1 + len(tracklets.points) // 2000].std(axis=0)
    extents = np.maximum(scatter, longest * speed)
    arrivals = len(lengths) / (np.ptp(tracklets.frames) + 1)
    return float(np.log(extents * speed).sum() - np.log(arrivals))


def _swerve_gains(ends: Floats, starts: Floats, gaps: Ints) -> Floats:
    """Gains for courses that meet within the gap. They are below 1, so any other link wins."""
    swerves = ends[..., VELOCITY] - starts[..., VELOCITY]
    apart = starts[..., POSITION] - gaps[:, None] * starts[..., VELOCITY] - ends[..., POSITION]
    weights = 1 / (ends[..., PP] + starts[..., PP] + 4 * (ends[..., VV] + starts[..., VV]))
    sharpness = np.sum(weights * swerves**2, axis=1)
    when = np.sum(weights * apart * swerves, axis=1) / (sharpness + 1e-30)
    misses = apart - np.clip(when, 0, gaps)[:, None] * swerves
    gains: Floats = 1 - np.sum(weights * misses**2, axis=1) / (_GATE * ends.shape[1])
    # Two animals that fly apart this fast are too easily found in one place by chance.
    gains[sharpness > _MAX_SWERVE_SIGMAS**2] = 0
    return gains


def _leaves_the_scene(tracklets: Tracklets, ends: Floats, starts: Floats, gaps: Ints) -> Mask:
    """Whether one animal flew out and another in: half way, both are beyond all that was seen."""
    low, high = np.array([(values.min(), values.max()) for values in tracklets.points.T]).T
    half = gaps[:, None] / 2
    ahead = ends[..., POSITION] + half * ends[..., VELOCITY]
    behind = starts[..., POSITION] - half * starts[..., VELOCITY]
    outside = (np.minimum(ahead, behind) > high) | (np.maximum(ahead, behind) < low)
    leaves: Mask = np.any(outside & (ends[..., VELOCITY] * starts[..., VELOCITY] < 0), axis=1)
    return leaves & (gaps > _SHORT_GAP_FRAMES)


def _number_chains(count: int, first: Ints, second: Ints) -> Ints:
    """A number for each of `count` tracklets, shared by those that the links join."""
    heads = np.arange(count)
    heads[second] = first
    while not np.array_equal(heads, further := heads[heads]):
        heads = further
    chains: Ints = np.unique(heads, return_inverse=True)[1]
    return chains


def stitch(
    tracklets: Tracklets, motion: MotionModel, longest: int, hints: Ints | None = None
) -> Ints:
    """Number the chains into which tracklets join, across gaps of about `longest` frames.

    `hints` is (n, 2) tracklets, earlier and later, that are probably one animal whatever their gap.
    The tracklets of a chain may overlap a little.
    """
    count = len(tracklets.bounds) - 1
    if count < 2:
        return np.arange(count)
    tracklets = tracklets.without_ends()
    (ends, end_noises), (starts, start_noises) = (
        tracklets.end_states(motion),
        tracklets.start_states(motion),
    )
    stop, begin = (
        tracklets.frames[tracklets.bounds[1:] - 1],
        tracklets.frames[tracklets.bounds[:-1]],
    )
    first, second = _pairs_in_time(stop, begin, longest + 5)
    keys, is_hinted = first * count + second, np.zeros(len(first), dtype=bool)
    if hints is not None:
        known = hints[begin[hints[:, 1]] > stop[hints[:, 0]]] @ [count, 1]
        keys = np.union1d(keys, known)
        is_hinted = np.isin(keys, known)
    first, second = np.divmod(keys, count)
    noises = np.array([end_noises, start_noises])
    gaps = begin[second] - stop[first]
    squares, costs = _link_costs(ends, starts, noises, first, second, gaps)
    gains = _birth_cost(tracklets, ends, longest) - costs
    gains = np.where(is_hinted, np.maximum(gains, 0) + _HINT_GAIN, gains)
    # A slip of the centre can upset a short gap by many deviations, but not a long one.
    gates = np.where(is_hinted, _HINT_GATE, _GATE) * (
        1 + 2 * _SHORT_GAP_FRAMES / np.maximum(gaps, _SHORT_GAP_FRAMES)
    )
    gains[~(squares < gates * ends.shape[1])] = 0
    is_sparse = len(tracklets.frames) <= _CROWD * (np.ptp(tracklets.frames) + 1)
    short = np.flatnonzero((gaps <= _SHORT_GAP_FRAMES) & (gains <= 0) & is_sparse)
    gains[short] = _swerve_gains(ends[first[short]], starts[second[short]], gaps[short])
    near = np.flatnonzero(gains > 0)
    first, second, gains = first[near], second[near], gains[near]
    gains[_leaves_the_scene(tracklets, ends[first], starts[second], gaps[near])] = 0
    taken = assign_pairs(first, second, gains)
    first, second = first[taken], second[taken]
    # A row or two have no velocity, and so would join any animal that ends to any that begins.
    is_bridge = (np.diff(tracklets.bounds)[first] < 3) & np.isin(first, second)
    return _number_chains(count, first[~is_bridge], second[~is_bridge])


def is_repeated(chains: Ints, frames: Ints) -> Mask:
    """Rows whose chain has an earlier row in the same frame."""
    order, repeated = np.lexsort((frames, chains)), np.zeros(len(frames), dtype=bool)
    repeated[order[1:]] = (np.diff(chains[order]) == 0) & (np.diff(frames[order]) == 0)
    return repeated
