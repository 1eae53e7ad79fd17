"""Named values in every row of a timeline, and their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats, Ints, Singles, ranges, spread_evenly
from wingtrace.core.bouts import EVERY_TRACK

ORDERS = 3  # a signal and two derivatives
Column = tuple[str, int]  # a signal, and the order of its derivative


def change(values: Singles, bounds: Ints, reach: int = 1) -> Singles:
    """Per frame, along the last axis, over `reach` frames either side; less at a run's ends."""
    rates = np.empty_like(values)
    np.subtract(values[..., 2 * reach :], values[..., : -2 * reach], out=rates[..., reach:-reach])
    rates[..., reach:-reach] /= 2 * reach
    first, after = bounds[:-1], bounds[1:]
    for starts, stops in (
        (first, np.minimum(first + reach, after)),
        (np.maximum(after - reach, first), after),
    ):
        run, rows = ranges(starts, stops)
        back, ahead = np.maximum(rows - reach, first[run]), np.minimum(rows + reach, after[run] - 1)
        rates[..., rows] = (values[..., ahead] - values[..., back]) / np.where(
            ahead > back, ahead - back, np.nan
        )
    return rates


@dataclass(frozen=True, eq=False)
class Signals:
    rows: Rows
    values: Mapping[str, Singles]
    _overall: dict[Column, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, column: Column, start: int = 0, stop: int | None = None) -> Singles:
        (name, order), stop = column, len(self) if stop is None else stop
        low, high = max(start - order, 0), min(stop + order, len(self))
        values, bounds = self.values[name][low:high], self.rows.bounds
        inner = bounds[np.searchsorted(bounds, low, "right") : np.searchsorted(bounds, high)]
        for _ in range(order):
            values = change(values, np.concatenate([[0], inner - low, [high - low]]))
        return values[start - low : stop - low]

    def overall(self, column: Column) -> Floats:
        """The recording's least, greatest and mean value; a thousandth at each end is set aside."""
        if column not in self._overall:
            known = self.sample(column, 20_000)
            self._overall[column] = (
                np.append(np.quantile(known, [0.001, 0.999]), known.mean())
                if len(known)
                else np.full(3, np.nan)
            )
        return self._overall[column]

    def sample(self, column: Column, most: int) -> Floats:
        values = self.column(column)[spread_evenly(np.arange(len(self)), most)]
        return values[np.isfinite(values)].astype(np.float64)

    def beside(self, more: Mapping[str, Singles]) -> "Signals":
        return Signals(self.rows, {**self.values, **more})

    def pooled(self, longest_gap: int) -> "Signals":
        """One row a frame: each signal's least and greatest among the animals, whoever is who."""
        order = np.argsort(self.rows.frames, kind="stable")
        frames, firsts, counts = np.unique(
            self.rows.frames[order], return_index=True, return_counts=True
        )
        everyone = np.full(len(frames), EVERY_TRACK)
        rows = Rows.covering(everyone, frames, frames + 1, longest_gap)
        members = np.zeros((int(counts.max()), len(rows)), np.int64) + len(self)
        owners, listed = ranges(firsts, firsts + counts)
        members[listed - firsts[owners], rows.find(everyone, frames)[0][owners]] = order[listed]
        values = {}
        for name, own in self.values.items():
            each = np.append(own, np.float32(np.nan))[members]
            values[f"{name}, least"] = np.fmin.reduce(each)
            values[f"{name}, greatest"] = np.fmax.reduce(each)
        return Signals(rows, values)
