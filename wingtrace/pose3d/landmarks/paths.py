"""The cheapest path through each frame's possible points, by the Viterbi algorithm."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import inlined, kernel

_UNKNOWN_BEND = 2.0  # the cost of three frames of which one has no point


@inlined
def bend_cost(before: Floats, now: Floats, after: Floats, usual: float) -> float:
    """Of an acceleration, given the `usual` one. A wing tip is fast, but its path is smooth."""
    squared = 0.0
    for axis in range(3):
        squared += (before[axis] - 2 * now[axis] + after[axis]) ** 2
    return 3 * math.log1p(squared / (4 * usual**2)) if squared == squared else _UNKNOWN_BEND


@kernel
def _viterbi(points: Floats, costs: Floats, usual: float, came_from: Ints, path: Ints) -> None:
    frames, states = costs.shape
    best, following = np.empty((states, states)), np.empty((states, states))
    for now in range(states):
        for after in range(states):
            best[now, after] = costs[0, now] + costs[1, after]
    for frame in range(2, frames):
        for now in range(states):
            for after in range(states):
                least = np.inf
                for before in range(states if costs[frame, after] < np.inf else 0):
                    if best[before, now] < least:
                        total = best[before, now] + bend_cost(
                            points[frame - 2, before],
                            points[frame - 1, now],
                            points[frame, after],
                            usual,
                        )
                        if total < least:
                            least, came_from[frame, now, after] = total, before
                following[now, after] = least + costs[frame, after]
        best, following = following, best
    path[-2], path[-1] = divmod(np.argmin(best), states)
    for frame in range(frames - 1, 1, -1):
        path[frame - 2] = came_from[frame, path[frame - 1], path[frame]]


def cheapest_path(points: Floats, costs: Floats, usual_bend: float) -> Ints:
    """A state for each frame, from (frames, states, 3) points, NaN allowed, and their costs."""
    path: Ints = costs.argmin(axis=1)
    if len(costs) >= 3:
        came_from = np.zeros((*costs.shape, costs.shape[1]), np.int8)
        _viterbi(points, costs, usual_bend, came_from, path)
    return path
