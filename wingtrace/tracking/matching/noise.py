"""How closely the views agree, measured before anything is matched."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from wingtrace.core.arrays import Floats, Ints, spread_evenly
from wingtrace.tracking.matching.epipolar import View, coincidences, pair_keys

WIDEST = 0.02  # as a share of the image: views that miss by more tell nothing
LEAST_PX = 0.35
_TRACKS, _ROWS, _LEAST_ROWS = 60, 16, 3
_QUANTILE, _IN_DEVIATIONS = 0.6, 0.84


def _sample(view: View) -> View:
    """A few rows from all along each of the longer tracks."""
    lengths = np.bincount(view.tracks)
    long = np.flatnonzero(lengths >= max(np.median(lengths[view.tracks]) / 2, _LEAST_ROWS))
    order, starts = np.argsort(view.tracks, kind="stable"), np.cumsum(lengths) - lengths
    chosen = spread_evenly(long, _TRACKS)
    places = (lengths[chosen, None] * np.arange(0.5, _ROWS) / _ROWS).astype(np.int64)
    rows: Ints = np.unique(order[starts[chosen, None] + places])
    return view.only(rows)


def _best_fits_px(sample: View, other: View) -> Floats:
    """For each sampled track, the scatter about the one track that follows it most closely."""
    first, second, distances = coincidences(sample, other, WIDEST * max(other.camera.lens.size))
    keys = pair_keys(sample, other, first, second)
    _, starts, counts = np.unique(keys, return_index=True, return_counts=True)
    tracks = sample.tracks[first[starts]]
    needed = np.maximum(np.ceil(_QUANTILE * np.bincount(sample.tracks)[tracks]), _LEAST_ROWS)
    enough = counts >= needed
    ranked = distances[np.lexsort((distances, keys))]
    best = np.full(sample.tracks.max(initial=0) + 1, np.inf)
    np.minimum.at(best, tracks[enough], ranked[(starts + needed - 1)[enough].astype(np.int64)])
    fits: Floats = best[np.isfinite(best)] / _IN_DEVIATIONS
    return fits


def _typical(fits: Floats) -> float:
    """Tracks that the other camera does not see fit far worse, and may be the majority."""
    if not len(fits):
        return np.nan
    return float(np.median(fits[fits <= 3 * max(np.quantile(fits, 0.2), LEAST_PX)]))


def pair_noises_px(views: Sequence[View], least_px: float = LEAST_PX) -> Floats:
    """(cameras, cameras) standard deviations about the epipolar line; NaN if nothing agrees."""
    noises = np.full((len(views), len(views)), np.nan)
    samples = [_sample(view) if len(view) else view for view in views]
    for a, b in combinations(range(len(views)), 2):
        if len(samples[a]) and len(samples[b]):
            fits = [_best_fits_px(samples[a], views[b]), _best_fits_px(samples[b], views[a])]
            noises[a, b] = noises[b, a] = np.maximum(_typical(np.concatenate(fits)), least_px)
    return noises
