"""By how many frames two uncalibrated cameras differ, from a point that both follow."""

import cv2
import numpy as np
from scipy import signal

from wingtrace.core.arrays import Floats, is_seen, spread_evenly

_LEAST_SHARED, _TRIED = 40, 6
_PAIRS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def _monomials(path: Floats) -> Floats:
    """(6, frames): the products of x, y and 1; zero where unseen."""
    x, y = ((path - np.nanmean(path, axis=0)) / (np.nanstd(path) + 1e-9)).T
    return np.where(is_seen(path), np.array([x * x, x * y, x, y * y, y, 1 + 0 * x]), 0.0)


def _misfit(one: Floats, other: Floats, lag: int) -> float:
    """The median distance from the epipolar lines of the geometry that fits best."""
    frames = np.arange(max(-lag, 0), min(len(one), len(other) - lag))
    frames = spread_evenly(frames[is_seen(one[frames]) & is_seen(other[frames + lag])], 300)
    if len(frames) < _LEAST_SHARED:
        return np.inf
    matrix = cv2.findFundamentalMat(one[frames], other[frames + lag], cv2.FM_LMEDS)[0]
    if matrix is None:
        return np.inf
    lines = one[frames] @ matrix[:3, :2].T + matrix[:3, 2]
    misses = (lines[:, :2] * other[frames + lag]).sum(axis=1) + lines[:, 2]
    return float(np.median(np.abs(misses) / np.hypot(*lines[:, :2].T)))


def lag_between(one: Floats, other: Floats) -> tuple[int, float]:
    """How much later `other` shows the same instant, and how much better that fits than 0.

    Both are (frames, 2). The eight-point method's matrix at every lag is a set of correlations.
    """
    if min(is_seen(one).sum(), is_seen(other).sum()) < _LEAST_SHARED:
        return 0, 1.0
    sums = signal.fftconvolve(_monomials(other)[None], _monomials(one)[:, None, ::-1], axes=2)
    lags = np.flatnonzero(sums[5, 5] >= max(0.4 * sums[5, 5].max(), _LEAST_SHARED))
    if not len(lags):
        return 0, 1.0
    moments = sums[_PAIRS[:, None, :, None], _PAIRS[None, :, None, :]][..., lags].reshape(9, 9, -1)
    least, second = np.linalg.eigvalsh(np.moveaxis(moments, 2, 0))[:, :2].T
    dips = signal.find_peaks(np.pad(-least / second, 1, constant_values=-2))[0] - 1
    tried = lags[dips[np.argsort((least / second)[dips])[:_TRIED]]] - len(one) + 1
    misfits = {lag: _misfit(one, other, lag) for lag in [0, *tried.tolist()]}
    best = min(misfits, key=misfits.__getitem__)
    for near in range(best - 3, best + 4):
        misfits.setdefault(near, _misfit(one, other, near))
    best = min(misfits, key=misfits.__getitem__)
    return best, (misfits[0] + 0.1) / (misfits[best] + 0.1) if np.isfinite(misfits[best]) else 1.0
