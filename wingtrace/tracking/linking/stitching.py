"""Joining paths across gaps, by where and how fast each ends and the next begins."""

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, length_of, ranges
from wingtrace.core.jit import kernel
from wingtrace.tracking.linking.assignment import best_pairs
from wingtrace.tracking.linking.kalman import (
    POSITION,
    PP,
    PV,
    VELOCITY,
    VV,
    Motion,
    Paths,
    predicted,
    surprise,
)

_SHORT = 6
_CROWD = 12  # among more animals, two courses that meet are likelier two animals than a swerve
_WILDEST_SWERVE = 12.0  # standard deviations of position a frame
_GATE = 4.0  # squared standard deviations for each axis
_KIN_GATE, _KIN_GAIN = 15.0, 8.0  # for paths that another source says are one animal


@kernel
def _misfits(
    ends: Floats, starts: Floats, wanders: Floats, first: Ints, second: Ints, gaps: Ints
) -> tuple[Floats, Floats]:
    """For each pair, the squared standardised miss of position and velocity, and its surprise."""
    squares, surprises = np.zeros(len(gaps)), np.zeros(len(gaps))
    for pair in range(len(gaps)):
        volume, steps = 1.0, float(gaps[pair])
        wander = (wanders[0, first[pair]] + wanders[1, second[pair]]) / 2
        for axis in range(ends.shape[1]):
            end, start = ends[first[pair], axis], starts[second[pair], axis]
            pp, pv, vv = predicted((end[PP], end[PV], end[VV]), steps, wander)
            pp, pv, vv = pp + start[PP], pv + start[PV], vv + start[VV]
            apart = start[POSITION] - end[POSITION] - steps * end[VELOCITY]
            faster, determinant = start[VELOCITY] - end[VELOCITY], pp * vv - pv * pv
            squares[pair] += (
                apart**2 * vv - 2 * apart * faster * pv + faster**2 * pp
            ) / determinant
            volume *= determinant
        surprises[pair] = surprise(squares[pair], 2 * ends.shape[1]) + np.log(volume) / 2
    return squares, surprises


def _pairs_in_time(ends: Ints, starts: Ints, longest: int) -> tuple[Ints, Ints]:
    order = np.argsort(starts, kind="stable")
    low, high = (np.searchsorted(starts[order], ends + gap, side="right") for gap in (0, longest))
    first, places = ranges(low, high)
    return first, order[places]


def _surprise_of_a_newcomer(paths: Paths, states: Floats, longest: int) -> float:
    """The rival explanation: an animal that appears anywhere, flying any way."""
    lengths = np.diff(paths.bounds)
    speeds = length_of(states[lengths >= np.median(lengths), :, VELOCITY])
    speed = max(float(np.median(speeds)), float(np.sqrt(np.median(paths.variances))))
    extents = np.maximum(
        paths.points[:: 1 + len(paths.points) // 2000].std(axis=0), longest * speed
    )
    arrivals = len(lengths) / (np.ptp(paths.frames) + 1)
    return float(np.log(extents * speed).sum() - np.log(arrivals))


def _gains_of_a_swerve(ends: Floats, starts: Floats, gaps: Ints) -> Floats:
    """Below 1, so only for ends that nothing else wants: the two courses meet within the gap."""
    swerves = ends[..., VELOCITY] - starts[..., VELOCITY]
    apart = starts[..., POSITION] - gaps[:, None] * starts[..., VELOCITY] - ends[..., POSITION]
    weights = 1 / (ends[..., PP] + starts[..., PP] + 4 * (ends[..., VV] + starts[..., VV]))
    when = np.sum(weights * apart * swerves, axis=1) / (
        np.sum(weights * swerves**2, axis=1) + 1e-30
    )
    misses = apart - np.clip(when, 0, gaps)[:, None] * swerves
    gains: Floats = 1 - np.sum(weights * misses**2, axis=1) / (_GATE * ends.shape[1])
    # Two animals that fly apart this fast are too easily found in one place by chance.
    gains[np.sum(weights * swerves**2, axis=1) > _WILDEST_SWERVE**2] = 0
    return gains


def _leaves_the_scene(paths: Paths, ends: Floats, starts: Floats, gaps: Ints) -> Mask:
    """One animal flew out and another in: half way, both are beyond wherever any was seen."""
    low, high = np.array([(values.min(), values.max()) for values in paths.points.T]).T
    half = gaps[:, None] / 2
    ahead = ends[..., POSITION] + half * ends[..., VELOCITY]
    behind = starts[..., POSITION] - half * starts[..., VELOCITY]
    outside = (np.minimum(ahead, behind) > high) | (np.maximum(ahead, behind) < low)
    leaves: Mask = np.any(outside & (ends[..., VELOCITY] * starts[..., VELOCITY] < 0), axis=1)
    return leaves & (gaps > _SHORT)


def chains_of(count: int, first: Ints, second: Ints) -> Ints:
    """A number for each of `count` paths, shared by those that the links join."""
    heads = np.arange(count)
    heads[second] = first
    while not np.array_equal(heads, further := heads[heads]):
        heads = further
    chains: Ints = np.unique(heads, return_inverse=True)[1]
    return chains


def stitch(paths: Paths, motion: Motion, longest: int, kin: Ints | None = None) -> Ints:
    """Each path's chain, across gaps of about `longest` frames. Its paths may overlap a little.

    `kin` is (n, 2) paths, earlier and later, that are probably one animal whatever their gap.
    """
    count = len(paths.bounds) - 1
    if count < 2:
        return np.arange(count)
    paths = paths.without_ends()
    (ends, end_wanders), (starts, start_wanders) = paths.at_end(motion), paths.at_start(motion)
    stop, begin = paths.frames[paths.bounds[1:] - 1], paths.frames[paths.bounds[:-1]]
    first, second = _pairs_in_time(stop, begin, longest + 5)
    keys, is_kin = first * count + second, np.zeros(len(first), dtype=bool)
    if kin is not None:
        known = kin[begin[kin[:, 1]] > stop[kin[:, 0]]] @ [count, 1]
        keys = np.union1d(keys, known)
        is_kin = np.isin(keys, known)
    first, second = np.divmod(keys, count)
    wanders = np.array([end_wanders, start_wanders])
    gaps = begin[second] - stop[first]
    squares, surprises = _misfits(ends, starts, wanders, first, second, gaps)
    gains = _surprise_of_a_newcomer(paths, ends, longest) - surprises
    gains = np.where(is_kin, np.maximum(gains, 0) + _KIN_GAIN, gains)
    # A slip of the centre can upset a short gap by many deviations, but not a long one.
    gates = np.where(is_kin, _KIN_GATE, _GATE) * (1 + 2 * _SHORT / np.maximum(gaps, _SHORT))
    gains[~(squares < gates * ends.shape[1])] = 0
    is_sparse = len(paths.frames) <= _CROWD * (np.ptp(paths.frames) + 1)
    short = np.flatnonzero((gaps <= _SHORT) & (gains <= 0) & is_sparse)
    gains[short] = _gains_of_a_swerve(ends[first[short]], starts[second[short]], gaps[short])
    near = np.flatnonzero(gains > 0)
    first, second, gains = first[near], second[near], gains[near]
    gains[_leaves_the_scene(paths, ends[first], starts[second], gaps[near])] = 0
    taken = best_pairs(first, second, gains)
    first, second = first[taken], second[taken]
    # A row or two have no velocity, and so would join any animal that ends to any that begins.
    is_bridge = (np.diff(paths.bounds)[first] < 3) & np.isin(first, second)
    return chains_of(count, first[~is_bridge], second[~is_bridge])


def is_repeated(chains: Ints, frames: Ints) -> Mask:
    """Rows whose chain has an earlier row in the same frame."""
    order, repeated = np.lexsort((frames, chains)), np.zeros(len(frames), dtype=bool)
    repeated[order[1:]] = (np.diff(chains[order]) == 0) & (np.diff(frames[order]) == 0)
    return repeated
