"""A recording as a network takes it: scaled signals, averaged over cells of a few frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.rows import Rows
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, ranges

_SAMPLE, _OFTEN = 40_000, 0.02


@dataclass(frozen=True, eq=False)
class Cells:
    """Each run of `rows` is cut into cells of `stride` frames. `bounds` counts cells."""

    rows: Rows
    stride: int
    firsts: Ints
    bounds: Ints

    @classmethod
    def of(cls, rows: Rows, stride: int) -> "Cells":
        counts = -(-np.diff(rows.bounds) // stride)
        run, within = ranges(0 * counts, counts)
        firsts = rows.bounds[run] + stride * within
        return cls(rows, stride, firsts, np.append(0, np.cumsum(counts)))

    def __len__(self) -> int:
        return len(self.firsts)

    def means(self, values: Singles) -> Singles:
        """Of the known values along the last axis; NaN if there is none."""
        is_known = np.isfinite(values)
        totals = np.add.reduceat(np.where(is_known, values, 0), self.firsts, axis=-1)
        counts = np.add.reduceat(is_known, self.firsts, axis=-1, dtype=np.float32)
        means: Singles = np.divide(totals, np.where(counts, counts, np.float32(np.nan)))
        return means

    def any(self, marks: Mask) -> Mask:
        return np.logical_or.reduceat(marks, self.firsts, axis=-1)

    def in_rows(self, values: Singles) -> Floats:
        """(kinds, cells) values in every row, by cubics that stay within a run."""
        every = np.arange(len(self.rows))
        run = np.searchsorted(self.rows.bounds, every, "right") - 1
        place = (every - self.rows.bounds[run] - (self.stride - 1) / 2) / self.stride
        before = np.floor(place).astype(np.int64)
        t, first, last = place - before, self.bounds[run], self.bounds[run + 1] - 1
        weights = (  # Catmull-Rom's
            t * (t * (2 - t) - 1) / 2,
            (t * t * (3 * t - 5) + 2) / 2,
            t * (t * (4 - 3 * t) + 1) / 2,
            t * t * (t - 1) / 2,
        )
        spread = np.zeros((len(values), len(every)))
        for step, weight in enumerate(weights, -1):
            spread += weight * values[:, np.clip(first + before + step, first, last)]
        return spread


@dataclass(frozen=True)
class Scaling:
    """Puts each signal's usual values near 0 and 1. `gappy` ones also say where they are known."""

    names: Sequence[str]
    middles: Sequence[float]
    spreads: Sequence[float]
    gappy: Sequence[str]

    @classmethod
    def of(cls, recordings: Sequence[Signals]) -> "Scaling":
        names, middles, spreads, gappy = list(recordings[0].values), [], [], []
        most = _SAMPLE // len(recordings) + 1
        for name in names:
            known = np.concatenate([own.sample((name, 0), most) for own in recordings])
            if len(known) < (1 - _OFTEN) * sum(min(len(own), most) for own in recordings):
                gappy.append(name)
            known = known if len(known) else np.zeros(1)
            low, middle, high = np.quantile(known, [0.16, 0.5, 0.84]).tolist()
            middles.append(middle)
            spreads.append(max((high - low) / 2, 0.3 * float(known.std())) or 1.0)
        return cls(names, middles, spreads, gappy)

    @property
    def width(self) -> int:
        return len(self.names) + len(self.gappy) + 1

    def inputs(self, signals: Signals, cells: Cells) -> Singles:
        """(cells, width). The last column is 1, which tells a cell from the padding of a window."""
        inputs = np.ones((self.width, len(cells)), np.float32)
        for column, name in enumerate(self.names):
            scaled = (signals.values[name] - self.middles[column]) / self.spreads[column]
            means = cells.means(np.arcsinh(scaled))
            inputs[column] = np.nan_to_num(means).clip(-4, 4)
            if name in self.gappy:
                inputs[len(self.names) + self.gappy.index(name)] = np.isnan(means)
        return np.ascontiguousarray(inputs.T)


def blurred(starts: Mask, rows: Rows, deviation: float, reach: int) -> Singles:
    """(behaviors, rows): around each start a bell of height 1, cut off beyond `reach`."""
    kinds, middles = np.nonzero(starts)
    first, after = rows.limits(middles)
    start, near = ranges(np.maximum(middles - reach, first), np.minimum(middles + reach + 1, after))
    bells = np.zeros(starts.shape, np.float32)
    heights = np.exp(-0.5 * ((near - middles[start]) / deviation) ** 2).astype(np.float32)
    np.maximum.at(bells, (kinds[start], near), heights)
    return bells
