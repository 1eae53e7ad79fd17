"""The Viterbi algorithm: the path of greatest total score through a state in each row."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel

Scores = NDArray[np.floating[Any]]
Choices = NDArray[np.int16]


@kernel
def _advance(best: Floats, scores: Scores, steps: Floats, sources: Ints, chosen: Choices) -> None:
    following = np.empty_like(best)
    for row in range(len(scores)):
        step = steps[min(row, len(steps) - 1)]
        for state in range(len(best)):
            most, choice = -np.inf, 0
            for way in range(sources.shape[1]):
                total = best[sources[state, way]] + step[state, way]
                if total > most:
                    most, choice = total, way
            following[state], chosen[row, state] = most + scores[row, state], choice
        for state in range(len(best)):
            best[state] = following[state]


@kernel
def _trace_back(chosen: Choices, sources: Ints, path: Ints) -> None:
    for row in range(len(chosen) - 1, -1, -1):
        path[row] = sources[path[row + 1], chosen[row, path[row + 1]]]


def viterbi(
    first: Floats, blocks: Iterable[tuple[Scores, Floats]], sources: Ints | None = None
) -> Ints:
    """Find each row's state. Scores add up, as log-probabilities do.

    Args:
        first: (states,) the scores of the first row.
        blocks: The later rows, some at a time: their (rows, states) scores, and the (rows or 1,
            states, ways) scores of stepping into each state from each of its sources.
        sources: (states, ways) the states that each can follow. Default: all, in order.
    """
    best, states = np.array(first, np.float64), len(first)
    sources = np.tile(np.arange(states), (states, 1)) if sources is None else sources
    choices: list[Choices] = [np.empty((0, states), np.int16)]
    for scores, steps in blocks:
        choices.append(np.empty(scores.shape, np.int16))
        _advance(best, scores, steps, sources, choices[-1])
    chosen = np.concatenate(choices)
    path = np.full(len(chosen) + 1, best.argmax())
    _trace_back(chosen, sources, path)
    return path
