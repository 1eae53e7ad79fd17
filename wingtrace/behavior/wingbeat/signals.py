"""What every method makes of a track: numbers that repeat with each wingbeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.limits import require_table


@dataclass(frozen=True, eq=False)
class Signal:
    """Row r is the frame `first + r`; NaN is unknown. `lift` is high when the wings are."""

    first: int
    values: Floats  # (rows, channels), in comparable units
    lift: Floats
    keeps_shape: bool = False  # the animal was seen well, and its wings did not move
    slowest: float = 0.0  # cycles a frame; a slower rhythm is weaving, not a wingbeat

    @classmethod
    def of(cls, frames: Ints, values: Floats, lift: Floats) -> "Signal":
        first = int(frames.min())
        shape = int(frames.max()) + 1 - first, values.shape[1] + 1
        require_table(*shape, f"Look for a wrong frame number near {first} or {frames.max()}.")
        rows = np.full(shape, np.nan)
        rows[frames - first] = np.column_stack([values, lift])
        return cls(first, rows[:, :-1], rows[:, -1])

    @classmethod
    def joined(cls, parts: Sequence["Signal"]) -> "Signal":
        """Several cameras' channels side by side."""
        first, stop = min(p.first for p in parts), max(p.first + len(p.lift) for p in parts)

        def padded(part: "Signal", values: Floats) -> Floats:
            margins = part.first - first, stop - part.first - len(values)
            return np.pad(values, (margins, (0, 0)), constant_values=np.nan)

        lifts = np.hstack([padded(part, part.lift[:, None]) for part in parts])
        values = np.hstack([padded(part, part.values) for part in parts])
        lift = np.ma.masked_invalid(lifts).mean(axis=1).filled(np.nan)
        return cls(first, values, lift, all(part.keeps_shape for part in parts))


def local_mean(values: NDArray[Any], frames: float) -> NDArray[Any]:
    """A Gaussian mean along the rows that passes over NaN, and is 0 far from any number."""
    known = np.isfinite(values)
    total, weight = (
        gaussian_filter1d(part, frames, axis=0, mode="constant", truncate=3)
        for part in (np.where(known, values, 0), known.astype(np.float64))
    )
    mean: NDArray[Any] = total / (weight + 1e-9)
    return mean


def wander(values: Floats) -> Floats:
    """Each column's standard deviation, without the noise that is new in every frame."""
    rest = np.ma.masked_invalid(values)
    rest = rest - rest.mean(axis=0)
    shared = [np.abs((rest[lag:] * rest[:-lag]).mean(axis=0).filled(np.inf)) for lag in (1, 2)]
    deviations: Floats = np.sqrt(np.max(shared, axis=0))
    return deviations
