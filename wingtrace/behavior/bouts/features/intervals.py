"""Statistics of a signal over any stretches of rows, at a cost that their length does not change.

Sums come from running totals, and extremes from a table of minima over powers of two. Missing
values are skipped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import inlined, kernel

EDGES = 7  # between the eight bins of a histogram
OPERATIONS = (
    "mean",
    "deviation",
    "variance",
    "sum",
    "min",
    "max",
    *(f"below {n}" for n in range(EDGES)),
)
_MEAN, _DEVIATION, _VARIANCE, _SUM, _MIN, _MAX, _BELOW = range(7)
_LEVELS, _BLOCK = 5, 16  # minima over 1 to 16 rows are kept for every row, longer ones for blocks


@dataclass(frozen=True, eq=False)
class Stretches:
    """Each is `lengths` long from `starts`, and looks at no row outside `[firsts, afters)`."""

    starts: Ints
    lengths: Ints
    firsts: Ints
    afters: Ints

    @classmethod
    def of(cls, rows: Rows, starts: Ints, lengths: Ints | None = None) -> "Stretches":
        return cls(
            starts, np.ones_like(starts) if lengths is None else lengths, *rows.limits(starts)
        )


@kernel
def _totals(values: Singles, offset: float, edges: Floats, totals: Floats) -> None:
    """Rows: the count, the sum, the sum of squares, and the count below each edge."""
    count = first = second = 0.0
    totals[:, 0] = 0.0
    for row in range(len(values)):
        if values[row] == values[row]:
            value = values[row] - offset
            count, first, second = count + 1, first + value, second + value * value
        totals[0, row + 1], totals[1, row + 1], totals[2, row + 1] = count, first, second
    for edge in range(len(edges)):
        count = 0.0
        for row in range(len(values)):
            count += values[row] < edges[edge]
            totals[3 + edge, row + 1] = count


@kernel
def _moments(
    totals: Floats, offset: float, operation: int, lows: Ints, highs: Ints, out: Singles
) -> None:
    for index in range(len(out)):
        low, high = np.uint64(lows[index]), np.uint64(highs[index])
        count = totals[0, high] - totals[0, low]
        mean = (totals[1, high] - totals[1, low]) / count
        if operation == _MEAN:
            out[index] = mean + offset
        elif operation == _SUM:
            out[index] = (mean + offset) * (highs[index] - lows[index])
        elif operation >= _BELOW:
            below = 3 + operation - _BELOW
            out[index] = (totals[below, high] - totals[below, low]) / count
        else:
            variance = (totals[2, high] - totals[2, low]) / count - mean * mean
            variance = 0.0 if variance < 0 or count == 1 else variance
            out[index] = variance if operation == _VARIANCE else math.sqrt(variance)


@kernel
def _place(
    starts: Ints,
    lengths: Ints,
    firsts: Ints,
    afters: Ints,
    begin: float,
    end: float,
    shift: int,
    lows: Ints,
    highs: Ints,
) -> None:
    """A part beyond its run shrinks to the run's nearest row."""
    for index in range(len(starts)):
        low = starts[index] + math.floor(begin * lengths[index])
        high = starts[index] + math.floor(end * lengths[index])
        low = min(max(low, firsts[index]), afters[index] - 1)
        lows[index], highs[index] = low - shift, max(min(high, afters[index]), low + 1) - shift


def _doubled(values: Singles, levels: int) -> Singles:
    """Row k holds the minimum of 2**k values from each place on."""
    table = np.empty((levels, len(values)), np.float32)
    table[0] = values
    for level in range(1, levels):
        half = min(1 << level - 1, len(values))
        np.fmin(table[level - 1, :-half], table[level - 1, half:], out=table[level, :-half])
        table[level, -half:] = table[level - 1, -half:]
    return table


@inlined
def _lower(one: float, other: float) -> float:
    return one if one < other or other != other else other


@kernel
def _minima(near: Singles, far: Singles, logs: Ints, lows: Ints, highs: Ints, out: Singles) -> None:
    for index in range(len(out)):
        low, high = lows[index], highs[index]
        level = logs[min(high - low, _BLOCK)]
        least = _lower(near[level, low], near[level, high - (1 << level)])
        if high - low > 2 * _BLOCK:
            low, high = (low + _BLOCK - 1) // _BLOCK, high // _BLOCK
            level = logs[high - low]
            least = _lower(least, _lower(far[level, low], far[level, high - (1 << level)]))
        out[index] = least


class Summary:
    """Of `values`, which are the rows from `shift` on."""

    def __init__(self, values: Singles, shift: int = 0, edges: Sequence[float] = ()) -> None:
        self._values, self._shift, self._edges = values, shift, np.array(edges, np.float64)
        self._totals: Floats | None = None
        self._tables: dict[int, tuple[Singles, Singles, Ints]] = {}
        known = np.isfinite(values)
        self._offset = float(values[known.argmax()]) if known.any() else 0.0

    def _table(self, sign: int) -> tuple[Singles, Singles, Ints]:
        if sign not in self._tables:
            near = _doubled(np.float32(sign) * self._values, _LEVELS)
            blocks = near[-1, ::_BLOCK]
            logs = np.log2(np.maximum(np.arange(len(blocks) + _BLOCK + 1), 1)).astype(np.int64)
            self._tables[sign] = near, _doubled(blocks, len(blocks).bit_length()), logs
        return self._tables[sign]

    def over(self, stretches: Stretches, operation: str, begin: float, end: float) -> Singles:
        """For the part of each stretch from `begin` to `end` times its length."""
        count, code = len(stretches.starts), OPERATIONS.index(operation)
        (lows, highs), out = np.empty((2, count), np.int64), np.empty(count, np.float32)
        limits = stretches.firsts, stretches.afters
        _place(
            stretches.starts,
            stretches.lengths,
            *limits,
            float(begin),
            float(end),
            self._shift,
            lows,
            highs,
        )
        if code in (_MIN, _MAX):
            _minima(*self._table(1 if code == _MIN else -1), lows, highs, out)
            return out if code == _MIN else -out
        if self._totals is None:
            self._totals = np.empty((3 + len(self._edges), len(self._values) + 1))
            _totals(self._values, self._offset, self._edges, self._totals)
        _moments(self._totals, self._offset, code, lows, highs, out)
        return out


def running(values: Singles, rows: Rows, operation: str, length: int) -> Singles:
    """Over a window around every row."""
    stretches = Stretches.of(rows, np.arange(len(rows)))
    return Summary(values).over(stretches, operation, -(length // 2), length - length // 2)
