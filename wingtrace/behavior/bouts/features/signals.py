"""Signals, which are named values in every row of a timeline, and their statistics.

The cost of a statistic does not depend on the interval's length: sums come from running totals, and
extremes from a sparse table of minima. Missing values are skipped.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats, Ints, Singles, expand_ranges, sample_evenly
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.jit import inlined, kernel

Column = tuple[str, int]  # a signal, and the order of its derivative
ORDERS = 3  # a signal and two derivatives
EDGES = 7  # between the eight bins of a histogram
_OPERATIONS = ["mean", "deviation", "variance", "sum", "min", "max"]
_OPERATIONS += [f"below {edge}" for edge in range(EDGES)]
_MEAN, _DEVIATION, _VARIANCE, _SUM, _MIN, _MAX, _BELOW = range(7)
_LEVELS, _BLOCK = 5, 16  # minima over 1 to 16 rows are kept for every row, longer ones for blocks


def differentiate(values: Singles, bounds: Ints, reach: int = 1) -> Singles:
    """Take central differences along the last axis, over `reach` frames or to a run's end."""
    rates = np.empty_like(values)
    np.subtract(values[..., 2 * reach :], values[..., : -2 * reach], out=rates[..., reach:-reach])
    rates[..., reach:-reach] /= 2 * reach
    first, after = bounds[:-1], bounds[1:]
    heads = first, np.minimum(first + reach, after)
    tails = np.maximum(after - reach, first), after
    for starts, stops in (heads, tails):
        run, rows = expand_ranges(starts, stops)
        back, ahead = np.maximum(rows - reach, first[run]), np.minimum(rows + reach, after[run] - 1)
        frames = np.where(ahead > back, ahead - back, np.nan)
        rates[..., rows] = (values[..., ahead] - values[..., back]) / frames
    return rates


@dataclass(frozen=True, eq=False)
class Signals:
    rows: Rows
    values: Mapping[str, Singles]
    _overall: dict[Column, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, column: Column, start: int = 0, stop: int | None = None) -> Singles:
        name, order = column
        stop = len(self) if stop is None else stop
        low, high = max(start - order, 0), min(stop + order, len(self))
        values, bounds = self.values[name][low:high], self.rows.bounds
        inner = bounds[np.searchsorted(bounds, low, "right") : np.searchsorted(bounds, high)]
        for _ in range(order):
            values = differentiate(values, np.concatenate([[0], inner - low, [high - low]]))
        return values[start - low : stop - low]

    def overall(self, column: Column) -> Floats:
        """Return the recording's minimum, maximum and mean. The extremes ignore 0.1% of rows."""
        if column not in self._overall:
            if not len(known := self.sample(column, 20_000)):
                known = np.array([np.nan])
            self._overall[column] = np.append(np.quantile(known, [0.001, 0.999]), known.mean())
        return self._overall[column]

    def sample(self, column: Column, most: int) -> Floats:
        values = self.column(column)[sample_evenly(np.arange(len(self)), most)]
        return values[np.isfinite(values)].astype(np.float64)

    def extended(self, more: Mapping[str, Singles]) -> "Signals":
        return Signals(self.rows, {**self.values, **more})

    def pooled(self, longest_gap: int) -> "Signals":
        """Reduce each frame's animals to each signal's least and greatest, whoever is who."""
        order = np.argsort(self.rows.frames, kind="stable")
        frames, counts = np.unique(self.rows.frames, return_counts=True)
        firsts = np.cumsum(counts) - counts
        everyone = np.full(len(frames), EVERY_TRACK)
        rows = Rows.covering(everyone, frames, frames + 1, longest_gap)
        members = np.full((int(counts.max()), len(rows)), len(self))
        owners, listed = expand_ranges(firsts, firsts + counts)
        members[listed - firsts[owners], rows.find(everyone, frames)[0][owners]] = order[listed]
        values = {}
        for name, signal in self.values.items():
            each = np.append(signal, np.float32(np.nan))[members]
            values[f"{name}, least"] = np.fmin.reduce(each)
            values[f"{name}, greatest"] = np.fmax.reduce(each)
        return Signals(rows, values)


class Intervals(NamedTuple):
    """Each is `lengths` long from `starts`, and looks at no row outside `[firsts, afters)`."""

    starts: Ints
    lengths: Ints
    firsts: Ints
    afters: Ints

    @classmethod
    def on(cls, rows: Rows, starts: Ints, lengths: Ints | None = None) -> Self:
        lengths = np.ones_like(starts) if lengths is None else lengths
        return cls(starts, lengths, *rows.limits(starts))


@kernel
def _totals(values: Singles, offset: float, edges: Floats, totals: Floats) -> None:
    """Fill running totals of the count, the sum, the squares and the count below each edge."""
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
    intervals: tuple[Ints, ...], begin: float, end: float, shift: int, lows: Ints, highs: Ints
) -> None:
    """Find the rows of a part of each interval. Beyond its run it shrinks to the nearest row."""
    starts, lengths, firsts, afters = intervals
    for index in range(len(starts)):
        low = starts[index] + math.floor(begin * lengths[index])
        high = starts[index] + math.floor(end * lengths[index])
        low = min(max(low, firsts[index]), afters[index] - 1)
        lows[index], highs[index] = low - shift, max(min(high, afters[index]), low + 1) - shift


def _sparse_table(values: Singles, levels: int) -> Singles:
    """Make a table whose row k holds the minimum of 2**k values from each place on."""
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


class IntervalStatistics:
    """Statistics of `values`, which are the timeline's rows from `shift` on."""

    def __init__(self, values: Singles, shift: int = 0, edges: Sequence[float] = ()) -> None:
        self._values, self._shift, self._edges = values, shift, np.array(edges, np.float64)
        self._totals: Floats | None = None
        self._tables: dict[int, tuple[Singles, Singles, Ints]] = {}
        known = np.isfinite(values)
        self._offset = float(values[known.argmax()]) if known.any() else 0.0

    def _table(self, sign: int) -> tuple[Singles, Singles, Ints]:
        if sign not in self._tables:
            near = _sparse_table(np.float32(sign) * self._values, _LEVELS)
            blocks = near[-1, ::_BLOCK]
            logs = np.log2(np.maximum(np.arange(len(blocks) + _BLOCK + 1), 1)).astype(np.int64)
            self._tables[sign] = near, _sparse_table(blocks, len(blocks).bit_length()), logs
        return self._tables[sign]

    def over(self, intervals: Intervals, operation: str, begin: float, end: float) -> Singles:
        """Compute one for the part of each interval from `begin` to `end` times its length."""
        code = _OPERATIONS.index(operation)
        lows, highs = np.empty((2, len(intervals.starts)), np.int64)
        _place(tuple(intervals), float(begin), float(end), self._shift, lows, highs)
        out = np.empty(len(lows), np.float32)
        if code in (_MIN, _MAX):
            _minima(*self._table(1 if code == _MIN else -1), lows, highs, out)
            return out if code == _MIN else -out
        if self._totals is None:
            self._totals = np.empty((3 + len(self._edges), len(self._values) + 1))
            _totals(self._values, self._offset, self._edges, self._totals)
        _moments(self._totals, self._offset, code, lows, highs, out)
        return out


def running_statistic(values: Singles, rows: Rows, operation: str, length: int) -> Singles:
    """Compute a statistic over a window around every row."""
    intervals = Intervals.on(rows, np.arange(len(rows)))
    return IntervalStatistics(values).over(
        intervals, operation, -(length // 2), length - length // 2
    )
