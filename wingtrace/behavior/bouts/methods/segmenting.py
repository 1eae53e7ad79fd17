"""The best way to cut a run of cells into bouts, by dynamic programming.

`gains[t, d, c]` is the score of a bout of class c over the cells `[t, t + d + 1)`, and
`transitions[b, c]` is added when class c follows class b.
"""

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel


@kernel
def _forward(gains: Floats, transitions: Floats, ended: Floats, ready: Floats, came: Ints) -> None:
    """The best score up to t: `ended[t, c]` if class c ends there, `ready[t, c]` if it starts."""
    cells, longest, classes = gains.shape
    for stop in range(1, cells + 1):
        for kind in range(classes):
            for length in range(1, min(longest, stop) + 1):
                total = ready[stop - length, kind] + gains[stop - length, length - 1, kind]
                if total > ended[stop, kind]:
                    ended[stop, kind], came[stop, kind, 0] = total, length
        for kind in range(classes):
            for before in range(classes):
                if ended[stop, before] + transitions[before, kind] > ready[stop, kind]:
                    ready[stop, kind] = ended[stop, before] + transitions[before, kind]
                    came[stop, kind, 1] = before


@kernel
def _backward(
    gains: Floats, transitions: Floats, ready: Floats, rest: Floats, best: Floats
) -> None:
    """`rest[t, c]`: the best of what follows a bout of class c that ends at t."""
    cells, longest, classes = gains.shape
    for start in range(cells - 1, -1, -1):
        for kind in range(classes):
            onward = -np.inf
            for length in range(min(longest, cells - start), 0, -1):
                onward = max(onward, gains[start, length - 1, kind] + rest[start + length, kind])
                cell = start + length - 1
                best[cell, kind] = max(best[cell, kind], ready[start, kind] + onward)
            for before in range(classes):
                rest[start, before] = max(rest[start, before], transitions[before, kind] + onward)


def _swept(gains: Floats, transitions: Floats) -> tuple[Floats, Floats, Ints]:
    ended, ready = np.full((2, len(gains) + 1, gains.shape[2]), -np.inf)
    ready[0], came = 0, np.zeros((*ended.shape, 2), np.int64)
    _forward(gains, transitions, ended, ready, came)
    return ended, ready, came


def best_bouts(gains: Floats, transitions: Floats) -> Ints:
    """(bouts, 3): each one's first cell, length and class."""
    ended, _, came = _swept(gains, transitions)
    stop, kind, bouts = len(gains), int(ended[-1].argmax()), []
    while stop:
        length = int(came[stop, kind, 0])
        bouts.append((stop - length, length, kind))
        stop, kind = stop - length, int(came[stop - length, kind, 1])
    return np.array(bouts[::-1], np.int64)


def best_totals(gains: Floats, transitions: Floats) -> Floats:
    """(cells, classes): the score of the best cutting that gives this cell this class."""
    ready = _swept(gains, transitions)[1]
    rest, best = np.full(ready.shape, -np.inf), np.full((len(gains), gains.shape[2]), -np.inf)
    rest[-1] = 0
    _backward(gains, transitions, ready, rest, best)
    return best
