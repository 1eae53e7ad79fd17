"""Stretches of rows that belong together. Rows are always sorted by track, then frame."""

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints


def run_bounds(tracks: Ints, frames: Ints, longest_step: float = np.inf) -> Ints:
    """Run i is rows `[bounds[i], bounds[i + 1])`: one track, with no longer step in frames."""
    breaks = np.flatnonzero((np.diff(tracks) != 0) | (np.diff(frames) > longest_step)) + 1
    return np.unique(np.concatenate([[0], breaks, [len(frames)]]))


def usual_step(tracks: Ints, frames: Ints) -> int:
    """1, unless only every so many frames were digitised."""
    steps = np.diff(frames)[np.diff(tracks) == 0]
    return int(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1


def running_median(values: Floats, bounds: Ints, reach: int) -> Floats:
    """Among each row's nearest rows of the same run; at its ends the window slides inward."""
    counts = np.diff(bounds)
    first, last = np.repeat(bounds[:-1], counts), np.repeat(bounds[1:] - 1, counts)
    starts = np.maximum(np.minimum(np.arange(len(values)) - reach, last - 2 * reach), first)
    sizes = np.minimum(last - first + 1, 2 * reach + 1)
    windows = np.stack([values[starts + k % sizes] for k in range(2 * reach + 1)], axis=-1)
    windows.partition(reach, axis=-1)
    return windows[..., reach]


def track_quantile(values: Floats, tracks: Ints, share: float) -> Floats:
    """For each row, the quantile of its track's known values."""
    quantiles: Floats = pd.Series(values).groupby(tracks).quantile(share).loc[tracks].to_numpy()
    return quantiles
