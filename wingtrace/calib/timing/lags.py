"""By how many frames two uncalibrated cameras differ, from a wand that both follow."""

from typing import Any

import cv2
import numpy as np
from scipy import signal

from wingtrace.core.arrays import Floats, is_seen, spread_evenly

_LEAST_SHARED, _TRIED, _PART, _PARTS = 30, 3, 70, 8
_FINEST_PX, _OVERLAP_POWER = 0.1, 1.5
_PAIRS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def _monomials(paths: Floats) -> Floats:
    """(points, 6, frames): the products of x, y and 1; zero where unseen."""
    x, y = ((paths - np.nanmean(paths, axis=(0, 1))) / (np.nanstd(paths) + 1e-9)).T
    monomials: Floats = np.nan_to_num(np.stack([x * x, x * y, x, y * y, y, 1 + 0 * x], axis=1))
    return monomials


def _likely_lags(one: Floats, other: Floats) -> list[int]:
    """The eight-point method's matrix at every lag is a set of correlations."""
    sums: Any = sum(
        signal.fftconvolve(theirs[None], own[:, None, ::-1], axes=2) / one.shape[1]
        for own, theirs in zip(_monomials(one), _monomials(other), strict=True)
    )
    lags = np.flatnonzero(sums[5, 5] >= max(0.4 * sums[5, 5].max(), _LEAST_SHARED))
    if not len(lags):
        return []
    moments = sums[_PAIRS[:, None, :, None], _PAIRS[None, :, None, :]][..., lags].reshape(9, 9, -1)
    least, second = np.linalg.eigvalsh(np.moveaxis(moments, 2, 0))[:, :2].T
    dips = signal.find_peaks(np.pad(-least / second, 1, constant_values=-2))[0] - 1
    return [
        int(lags[dip]) - len(one) + 1 for dip in sorted(dips, key=(least / second).item)[:_TRIED]
    ]


def _proposed(one: Floats, other: Floats) -> list[int]:
    if is_seen(one).all(axis=1).sum() < _LEAST_SHARED:
        return []
    middles = [own.mean(axis=1, keepdims=True) for own in (one, other)]
    pairs = (middles, (one, other), (one, other[:, ::-1]))
    return [lag for pair in pairs for lag in _likely_lags(*pair)]


def _misfit(one: Floats, other: Floats, lag: int) -> float:
    """The median distance from the best epipolar lines, weighed against a short overlap."""
    frames = np.arange(max(-lag, 0), min(len(one), len(other) - lag))
    is_shared = (is_seen(one[frames]) & is_seen(other[frames + lag])).all(axis=1)
    if len(frames := spread_evenly(frames[is_shared], 200)) < _LEAST_SHARED:
        return np.inf
    one, orders = one[frames], np.array([other[frames + lag], other[frames + lag, ::-1]])
    misfits = [np.inf]
    for order in orders:
        matrix = cv2.findFundamentalMat(one.reshape(-1, 2), order.reshape(-1, 2), cv2.FM_LMEDS)[0]
        if matrix is not None:
            lines = one @ matrix[:3, :2].T + matrix[:3, 2]
            misses = (lines[..., :2] * orders).sum(axis=3) + lines[..., 2]
            distances = np.abs(misses) / np.hypot(lines[..., 0], lines[..., 1])
            misfits.append(float(np.median(distances.max(axis=2).min(axis=0))))
    return float((min(misfits) + _FINEST_PX) / is_shared.sum() ** _OVERLAP_POWER)


def lag_between(one: Floats, other: Floats) -> tuple[int, float]:
    """How much later `other` shows the same instant, and how much better that fits than 0.

    Both are (frames, 2 ends, 2), and may differ on which end is which. The middle does not
    care, but a short smooth path of one point fits some geometry at any lag.
    """
    if min(is_seen(own).all(axis=1).sum() for own in (one, other)) < _LEAST_SHARED:
        return 0, 1.0
    tried = {0, *_proposed(one, other)}
    # Least squares follows a few frames of clutter, so parts get their say too.
    for start in spread_evenly(np.arange(0, len(one) - _PART // 2, _PART // 2), _PARTS).tolist():
        tried |= {lag - start for lag in _proposed(one[start : start + _PART], other)}
    misfits = {lag: _misfit(one, other, lag) for lag in sorted(tried, key=abs)}
    best = min(misfits, key=misfits.__getitem__)
    for near in range(best - 3, best + 4):
        misfits.setdefault(near, _misfit(one, other, near))
    best = min(misfits, key=misfits.__getitem__)
    return best, misfits[0] / misfits[best] if np.isfinite(misfits[best]) else 1.0
