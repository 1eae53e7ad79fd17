"""The offset between two recordings, from the sounds, the flashes or the wand in both."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy import ndimage, signal, stats

from wingtrace.core.arrays import Floats, Singles, is_seen, sample_evenly

RATE = 12_000  # samples a second, which both sounds must have
_FFT_SAMPLES = 512  # of the whitening filter
_LOWEST_HZ = 80  # anything lower is taken for wind or hum
_ENVELOPE_SAMPLES = 48  # 4 ms, over which loudness is averaged
_ECHO_SAMPLES = 600  # 50 ms: a peak that near the best one is its echo, and no rival
_MOMENT_SAMPLES = 3000  # a quarter of a second, which holds one clap or call
_STRETCH_SAMPLES = 20 * RATE  # clocks drift too much for a longer one to match all along
_MAX_DRIFT = 3e-4  # of one clock against another
_CANDIDATES = 24  # peaks of the correlation that are examined
_MIN_SCORE = 7.5  # of a match, in standard deviations of what chance gives
_MIN_LEAD = 5.5  # over its best rival, in the same unit

_MIN_JUMP_RATIO = 10.0  # of a flash, in times the usual change of brightness
_MIN_JUMP_SHARE = 0.02  # and as a share of the range of brightness
_MAX_FLASHES = 200  # more are taken for flicker

_MIN_SHARED_FRAMES = 30  # in which both cameras see the wand
_LAGS_TRIED = 3  # of those that each proposal finds
_PART_FRAMES = 70  # parts of the wand's path propose lags too
_PARTS = 8  # at most, spread evenly over the path
_MIN_MISFIT_PX = 0.1  # added to a misfit, so that an exact one does not win on a short overlap
_OVERLAP_POWER = 1.5  # how strongly a long overlap is preferred
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # six monomials as a 3 x 3 matrix


@dataclass(frozen=True)
class Match:
    """What the first recording has at its time t, the other has at `offset_s + (1 + drift) t`.

    `confidence` runs from 0 to 1, and is under a half if there is no clear match.
    """

    offset_s: float
    confidence: float
    drift: float | None = None
    is_ambiguous: bool = False


def whiten(sound: Singles) -> Singles:
    """Make every pitch equally loud in the long run, so that wind and hum count for little."""
    window = signal.get_window("hann", _FFT_SAMPLES)
    frames = sound[: len(sound) // _FFT_SAMPLES * _FFT_SAMPLES].reshape(-1, _FFT_SAMPLES)
    power = (np.abs(np.fft.rfft(frames[:: len(frames) // 4000 + 1] * window)) ** 2).mean(axis=0)
    gains = 1 / np.sqrt(power + 1e-2 * np.median(power) + 1e-9 * power.max() + 1e-30)
    gains[np.fft.rfftfreq(_FFT_SAMPLES, 1 / RATE) < _LOWEST_HZ] = 0
    taps = np.append(np.fft.fftshift(np.fft.irfft(gains)) * window, 0).astype(np.float32)
    white: Singles = signal.oaconvolve(sound, taps, "same")
    return white


def _power(sound: Singles) -> Singles:
    power = np.maximum(ndimage.uniform_filter1d(sound * sound, _ENVELOPE_SAMPLES), 0)
    floored: Singles = power + np.float32(1e-3 * power.mean() + 1e-30)
    return floored


def _correlate(one: Singles, other: Singles) -> Singles:
    """Score each lag from -len(one) + 1, in deviations of what chance gives at that loudness.

    Two unrelated claps correlate strongly when they meet, but so would any two.
    """
    products = signal.correlate(other, one, method="fft")
    powers = (
        np.add.reduceat(_power(sound), np.arange(0, len(sound), 16)) for sound in (other, one[::-1])
    )
    variances = np.repeat(signal.fftconvolve(*powers) / 16, 16)
    variances = np.pad(variances, (0, 32), "edge")[: len(products)]
    scores = np.abs(products) / np.sqrt(np.maximum(variances, 1e-6 * variances.max()))
    # A narrow band leaves fewer independent samples than there are.
    scaled: Singles = scores / max(1.4826 * np.median(scores[::7]), 1.0)
    return scaled


def _peaks(scores: Singles, echo: int) -> tuple[int, float, float]:
    """The best lag's place and score, and the best score that is not its echo."""
    best = int(scores.argmax())
    others = scores[: max(best - echo, 0)], scores[best + echo :]
    return best, float(scores[best]), max(float(side.max(initial=0)) for side in others)


def _fit_drift(one: Singles, other: Singles, lag: int) -> tuple[float, float | None]:
    """The lag at the start and its growth, from the stretches in which it is clear."""
    reach, found = round(_MAX_DRIFT * len(one)) + _ENVELOPE_SAMPLES, []
    for start in range(
        max(reach - lag, 0), min(len(one), len(other) - lag - reach) - RATE, _STRETCH_SAMPLES // 2
    ):
        part = one[start : min(start + _STRETCH_SAMPLES // 2, len(other) - lag - reach)]
        scores = _correlate(part, other[start + lag - reach : start + lag + len(part) + reach])
        scores = scores[len(part) - 1 : len(part) + 2 * reach]
        if scores.max() > _MIN_SCORE:
            middle = np.average(np.arange(len(part)), weights=part**2)
            found.append((start + middle, lag - reach + int(scores.argmax())))
    if len(found) < 3 or found[-1][0] - found[0][0] < 2 * _STRETCH_SAMPLES:
        return lag, None
    times, lags = np.array(found).T
    drift = float(stats.theilslopes(lags, times).slope)
    return float(np.median(lags - drift * times)), drift


def _correlate_stretches(one: Singles, other: Singles) -> Singles:
    """Each lag's best score in any stretch of a long sound, which leaves room for drift."""
    if len(one) <= 3 * _STRETCH_SAMPLES:
        return _correlate(one, other)
    total = np.zeros(len(one) + len(other) - 1, np.float32)
    for start in sample_evenly(np.arange(0, len(one) - RATE, _STRETCH_SAMPLES), 12).tolist():
        scores = _correlate(part := one[start : start + _STRETCH_SAMPLES], other)
        place = total[len(one) - start - len(part) :][: len(scores)]
        np.maximum(place, scores, out=place)
    return total


def _support(one: Singles, other: Singles, lag: int) -> float:
    """A lag's score from the sound around its best moment, at the drift that suits it best."""
    one, other = one[max(-lag, 0) :], other[max(lag, 0) :]
    one, other = one[: len(other)], other[: len(one)]
    starts = np.arange(0, len(one), _MOMENT_SAMPLES)
    products = np.add.reduceat(one * other, starts)
    variances = np.add.reduceat(_power(one) * _power(other), starts)
    best = int(np.abs(products).argmax())
    apart = starts - starts[best]
    rest = np.flatnonzero((np.abs(apart) > _MOMENT_SAMPLES) & (np.abs(apart) < _STRETCH_SAMPLES))
    reach = round(_MAX_DRIFT * _STRETCH_SAMPLES)
    padded, sums = np.pad(other, reach), np.zeros(2 * reach + 1)
    for moment in rest:
        part = one[starts[moment] :][:_MOMENT_SAMPLES]
        shifted = np.correlate(padded[starts[moment] :][: len(part) + 2 * reach], part)
        shifts = np.arange(-reach, reach + 1) * apart[moment] / _STRETCH_SAMPLES
        sums += shifted[reach + shifts.round().astype(int)]
    return float((np.sign(products[best]) * sums).max() / np.sqrt(variances[rest].sum() + 1e-30))


def _clarity(score: float, rival: float) -> float:
    """Over 1 if the score is high, and well ahead."""
    return min(score / _MIN_SCORE, float(np.sqrt(max(score**2 - rival**2, 0))) / _MIN_LEAD)


def _best_supported(one: Singles, other: Singles, scores: Singles, echo: int) -> tuple[int, float]:
    """The peak with the most support, and its clarity. Drift gives each sound its own peak."""
    peaks = signal.find_peaks(scores, _MIN_SCORE, distance=echo)[0]
    lags = peaks[np.argsort(-scores[peaks])[:_CANDIDATES]] - len(one) + 1
    supports = np.array([_support(one, other, lag) for lag in lags.tolist()])
    *_, rival, best = np.sort(np.append(supports, [0, 0]))
    return int(lags[supports.argmax()]), min(_clarity(best, rival), 0.5 * best / max(rival, 1.0))


def _match(one: Singles, other: Singles) -> Match:
    echo = max(_ECHO_SAMPLES, round(_MAX_DRIFT * len(one)))
    best, score, rival = _peaks(scores := _correlate_stretches(one, other), echo)
    lag, clarity = best - len(one) + 1, _clarity(score, rival)
    if _support(one, other, lag) < _MIN_LEAD:
        # Two calls of one kind match too, so a lone sound counts only if nothing else is like it.
        clarity = min(clarity, _MIN_SCORE / max(rival, 1.0), 1.4)
    if clarity < 1.5 and rival > _MIN_SCORE:
        supported = _best_supported(one, other, scores, echo)
        lag, clarity = max((lag, clarity), supported, key=lambda pair: pair[1])
    confidence = float(clarity**4 / (1 + clarity**4))
    if clarity <= 1:
        return Match(0.0, confidence, is_ambiguous=rival > _MIN_SCORE)
    start, drift = _fit_drift(one, other, lag)
    return Match(start / RATE, confidence, drift)


def match_sounds(one: Singles, other: Singles) -> Match:
    """Match two whitened sounds: as they are, which suits claps, or with gusts levelled."""
    if (plain := _match(one, other)).confidence > 0.9 or plain.is_ambiguous:
        return plain
    levelled = _match(*(np.divide(sound, np.sqrt(_power(sound))) for sound in (one, other)))
    return max(plain, levelled, key=lambda match: match.confidence)


def _find_rises(brightness: Floats, least: float) -> Floats:
    """The frames, with their fractions, at which it jumps up."""
    jumps = np.diff(brightness, prepend=brightness[0])
    paired = np.maximum(jumps, 0) + np.append(np.maximum(jumps[1:], 0), 0)
    usual = float(np.quantile(np.abs(jumps), 0.7))
    is_high = paired > max(_MIN_JUMP_RATIO * usual, 0.4 * paired.max(), least)
    firsts = np.flatnonzero(is_high & ~np.roll(is_high, 1))
    rises = np.maximum(np.append(jumps, [0, 0])[firsts[:, None] + np.arange(3)], 0)
    # A light that comes on during an exposure raises that frame by a part of the whole.
    frames: Floats = firsts + rises @ np.arange(3) / rises.sum(axis=1) - 0.5
    sudden: Floats = frames[rises.max(axis=1, initial=0) > 0.45 * rises.sum(axis=1)]
    return sudden


def find_flashes(blocks: Singles) -> Floats:
    """The frames of flashes in (frames, blocks) brightness: of the whole, or else of a lamp."""
    if len(blocks) < 5:
        return np.zeros(0)
    least = _MIN_JUMP_SHARE * max(float(np.ptp(blocks)), 50.0)
    if len(found := _find_rises(blocks.mean(axis=1, dtype=np.float64), least)):
        return found
    # An animal that passes brightens one block after another; a lamp, the same few each time.
    jumps = np.diff(blocks, axis=0).max(axis=0)
    lamp = int(jumps.argmax())
    found = _find_rises(blocks[:, lamp].astype(np.float64), 3 * least)
    if not len(found):
        return found
    at = np.clip(np.round(found[:, None]).astype(np.int64) + np.arange(-2, 2), 0, len(blocks) - 2)
    elsewhen = np.delete(np.diff(blocks, axis=0), at.ravel(), axis=0).max(initial=0)
    return found if jumps[lamp] > 1.5 * elsewhen else np.zeros(0)


def match_flashes(one: Floats, other: Floats, frame_s: float) -> Match:
    """Match flashes by their times in seconds, which may be off by the longer `frame_s`."""
    if not 0 < min(len(one), len(other)) <= max(len(one), len(other)) <= _MAX_FLASHES:
        return Match(0.0, 0.0)
    apart = np.sort((other[:, None] - one).ravel())
    first, after = (np.searchsorted(apart, apart + side * 1.1 * frame_s) for side in (-1, 1))
    votes = after - first
    best = int(votes.argmax())
    offset_s = float(apart[first[best] : after[best]].mean())
    rival = votes[np.abs(apart - offset_s) > 2.5 * frame_s].max(initial=0)
    if rival == votes[best] or 2 * votes[best] <= min(len(one), len(other)):
        is_ambiguous = votes[best] > 1 or len(apart) < 5
        return Match(offset_s, 0.25 * float(rival < votes[best]), is_ambiguous=is_ambiguous)
    # One flash in each is a match that nothing confirms.
    return Match(offset_s, float(1 - 0.4 ** (votes[best] - rival)))


def _monomials(paths: Floats) -> Floats:
    """(points, 6, frames): the products of x, y and 1; zero where unseen."""
    x, y = ((paths - np.nanmean(paths, axis=(0, 1))) / (np.nanstd(paths) + 1e-9)).T
    monomials: Floats = np.nan_to_num(np.stack([x * x, x * y, x, y * y, y, 1 + 0 * x], axis=1))
    return monomials


def _likely_lags(one: Floats, other: Floats) -> list[int]:
    """The lags that fit an epipolar geometry best. The eight-point sums are correlations."""
    sums: Any = sum(
        signal.fftconvolve(theirs[None], ours[:, None, ::-1], axes=2) / one.shape[1]
        for ours, theirs in zip(_monomials(one), _monomials(other), strict=True)
    )
    lags = np.flatnonzero(sums[5, 5] >= max(0.4 * sums[5, 5].max(), _MIN_SHARED_FRAMES))
    if not len(lags):
        return []
    moments = sums[_SYMMETRIC[:, None, :, None], _SYMMETRIC[None, :, None, :]][..., lags].reshape(
        9, 9, -1
    )
    least, second = np.linalg.eigvalsh(np.moveaxis(moments, 2, 0))[:, :2].T
    dips = signal.find_peaks(np.pad(-least / second, 1, constant_values=-2))[0] - 1
    return [
        int(lags[dip]) - len(one) + 1
        for dip in sorted(dips, key=(least / second).item)[:_LAGS_TRIED]
    ]


def _propose_lags(one: Floats, other: Floats) -> list[int]:
    if is_seen(one).all(axis=1).sum() < _MIN_SHARED_FRAMES:
        return []
    middles = [path.mean(axis=1, keepdims=True) for path in (one, other)]
    pairs = (middles, (one, other), (one, other[:, ::-1]))
    return [lag for pair in pairs for lag in _likely_lags(*pair)]


def _epipolar_misfit(one: Floats, other: Floats, lag: int) -> float:
    """The median distance from the best epipolar lines, weighed against a short overlap."""
    frames = np.arange(max(-lag, 0), min(len(one), len(other) - lag))
    is_shared = (is_seen(one[frames]) & is_seen(other[frames + lag])).all(axis=1)
    if len(frames := sample_evenly(frames[is_shared], 200)) < _MIN_SHARED_FRAMES:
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
    return float((min(misfits) + _MIN_MISFIT_PX) / is_shared.sum() ** _OVERLAP_POWER)


def match_wands(one: Floats, other: Floats) -> tuple[int, float]:
    """How much later `other` shows the same instant, and how much better that fits than 0.

    Both are (frames, 2 ends, 2), and may differ on which end is which. The middle does not
    care, but a short smooth path of one point fits some geometry at any lag.
    """
    if min(is_seen(path).all(axis=1).sum() for path in (one, other)) < _MIN_SHARED_FRAMES:
        return 0, 1.0
    tried = {0, *_propose_lags(one, other)}
    # Least squares follows a few frames of clutter, so parts get their say too.
    for start in sample_evenly(
        np.arange(0, len(one) - _PART_FRAMES // 2, _PART_FRAMES // 2), _PARTS
    ).tolist():
        tried |= {lag - start for lag in _propose_lags(one[start : start + _PART_FRAMES], other)}
    misfits = {lag: _epipolar_misfit(one, other, lag) for lag in sorted(tried, key=abs)}
    best = min(misfits, key=misfits.__getitem__)
    for near in range(best - 3, best + 4):
        misfits.setdefault(near, _epipolar_misfit(one, other, near))
    best = min(misfits, key=misfits.__getitem__)
    return best, misfits[0] / misfits[best] if np.isfinite(misfits[best]) else 1.0
