"""The offset between two recordings of the same sounds.

The offset between two videos that show the same flashes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, stats

from wingtrace.core.arrays import Floats, Singles, spread_evenly

RATE = 12_000  # samples a second, which both must have
_FRAME, _LOWEST_HZ = 512, 80
_ENVELOPE, _ECHO, _MOMENT = 48, 600, 3000  # samples
_STRETCH = 20 * RATE  # clocks drift too much for a longer one to match all along
_MOST_DRIFT, _CANDIDATES = 3e-4, 24
_LEAST_SCORE, _LEAST_LEAD = 7.5, 5.5  # standard deviations

_CLEAR, _LEAST_JUMP = 10.0, 0.02  # times the usual change; of the range of brightness
_MOST_FLASHES = 200


@dataclass(frozen=True)
class Match:
    """What the first recording has at its time t, the other has at `offset_s + (1 + drift) t`.

    `confidence` runs from 0 to 1, and is under a half if there is no clear match.
    """

    offset_s: float
    confidence: float
    drift: float | None = None
    is_ambiguous: bool = False


def whitened(sound: Singles) -> Singles:
    """With every pitch equally loud in the long run, so that wind and hum count for little."""
    window = signal.get_window("hann", _FRAME)
    frames = sound[: len(sound) // _FRAME * _FRAME].reshape(-1, _FRAME)
    power = (np.abs(np.fft.rfft(frames[:: len(frames) // 4000 + 1] * window)) ** 2).mean(axis=0)
    gains = 1 / np.sqrt(power + 1e-2 * np.median(power) + 1e-9 * power.max() + 1e-30)
    gains[np.fft.rfftfreq(_FRAME, 1 / RATE) < _LOWEST_HZ] = 0
    taps = np.append(np.fft.fftshift(np.fft.irfft(gains)) * window, 0).astype(np.float32)
    white: Singles = signal.oaconvolve(sound, taps, "same")
    return white


def _power(sound: Singles) -> Singles:
    power = np.maximum(ndimage.uniform_filter1d(sound * sound, _ENVELOPE), 0)
    floored: Singles = power + np.float32(1e-3 * power.mean() + 1e-30)
    return floored


def _scores(one: Singles, other: Singles) -> Singles:
    """At each lag from -len(one) + 1, in deviations of what chance gives with that loudness.

    Two unrelated claps correlate strongly when they meet, but so would any two.
    """
    products = signal.correlate(other, one, method="fft")
    powers = (
        np.add.reduceat(_power(own), np.arange(0, len(own), 16)) for own in (other, one[::-1])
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
    return best, float(scores[best]), max(float(own.max(initial=0)) for own in others)


def _drifting(one: Singles, other: Singles, lag: int) -> tuple[float, float | None]:
    """The lag at the start and its growth, from the stretches in which it is clear."""
    reach, found = round(_MOST_DRIFT * len(one)) + _ENVELOPE, []
    for start in range(
        max(reach - lag, 0), min(len(one), len(other) - lag - reach) - RATE, _STRETCH // 2
    ):
        own = one[start : min(start + _STRETCH // 2, len(other) - lag - reach)]
        scores = _scores(own, other[start + lag - reach : start + lag + len(own) + reach])
        scores = scores[len(own) - 1 : len(own) + 2 * reach]
        if scores.max() > _LEAST_SCORE:
            middle = np.average(np.arange(len(own)), weights=own**2)
            found.append((start + middle, lag - reach + int(scores.argmax())))
    if len(found) < 3 or found[-1][0] - found[0][0] < 2 * _STRETCH:
        return lag, None
    times, lags = np.array(found).T
    drift = float(stats.theilslopes(lags, times).slope)
    return float(np.median(lags - drift * times)), drift


def _summed_scores(one: Singles, other: Singles) -> Singles:
    """Stretch by stretch, if it is long, with room for drift."""
    if len(one) <= 3 * _STRETCH:
        return _scores(one, other)
    total = np.zeros(len(one) + len(other) - 1, np.float32)
    for start in spread_evenly(np.arange(0, len(one) - RATE, _STRETCH), 12).tolist():
        scores = _scores(own := one[start : start + _STRETCH], other)
        place = total[len(one) - start - len(own) :][: len(scores)]
        np.maximum(place, scores, out=place)
    return total


def _without_its_best_moment(one: Singles, other: Singles, lag: int) -> float:
    """The score of what comes just before and after, at the drift that suits it best."""
    one, other = one[max(-lag, 0) :], other[max(lag, 0) :]
    one, other = one[: len(other)], other[: len(one)]
    starts = np.arange(0, len(one), _MOMENT)
    products = np.add.reduceat(one * other, starts)
    variances = np.add.reduceat(_power(one) * _power(other), starts)
    best = int(np.abs(products).argmax())
    apart = starts - starts[best]
    rest = np.flatnonzero((np.abs(apart) > _MOMENT) & (np.abs(apart) < _STRETCH))
    reach = round(_MOST_DRIFT * _STRETCH)
    padded, sums = np.pad(other, reach), np.zeros(2 * reach + 1)
    for moment in rest:
        own = one[starts[moment] :][:_MOMENT]
        shifted = np.correlate(padded[starts[moment] :][: len(own) + 2 * reach], own)
        shifts = np.arange(-reach, reach + 1) * apart[moment] / _STRETCH
        sums += shifted[reach + shifts.round().astype(int)]
    return float((np.sign(products[best]) * sums).max() / np.sqrt(variances[rest].sum() + 1e-30))


def _clarity(score: float, rival: float) -> float:
    """Over 1 if the score is high, and well ahead."""
    return min(score / _LEAST_SCORE, float(np.sqrt(max(score**2 - rival**2, 0))) / _LEAST_LEAD)


def _best_supported(one: Singles, other: Singles, scores: Singles, echo: int) -> tuple[int, float]:
    """Drift leaves each sound a peak of its own, no higher than that of two similar calls."""
    peaks = signal.find_peaks(scores, _LEAST_SCORE, distance=echo)[0]
    lags = peaks[np.argsort(-scores[peaks])[:_CANDIDATES]] - len(one) + 1
    supports = np.array([_without_its_best_moment(one, other, lag) for lag in lags.tolist()])
    *_, rival, best = np.sort(np.append(supports, [0, 0]))
    return int(lags[supports.argmax()]), min(_clarity(best, rival), 0.5 * best / max(rival, 1.0))


def _match(one: Singles, other: Singles) -> Match:
    echo = max(_ECHO, round(_MOST_DRIFT * len(one)))
    best, score, rival = _peaks(scores := _summed_scores(one, other), echo)
    lag, clarity = best - len(one) + 1, _clarity(score, rival)
    if _without_its_best_moment(one, other, lag) < _LEAST_LEAD:
        # Two calls of one kind match too, so a lone sound counts only if nothing else is like it.
        clarity = min(clarity, _LEAST_SCORE / max(rival, 1.0), 1.4)
    if clarity < 1.5 and rival > _LEAST_SCORE:
        supported = _best_supported(one, other, scores, echo)
        lag, clarity = max((lag, clarity), supported, key=lambda own: own[1])
    confidence = float(clarity**4 / (1 + clarity**4))
    if clarity <= 1:
        return Match(0.0, confidence, is_ambiguous=rival > _LEAST_SCORE)
    start, drift = _drifting(one, other, lag)
    return Match(start / RATE, confidence, drift)


def match_sounds(one: Singles, other: Singles) -> Match:
    """Both are whitened. Steady sounds match best when gusts are levelled, and claps when not."""
    if (plain := _match(one, other)).confidence > 0.9 or plain.is_ambiguous:
        return plain
    levelled = _match(*(np.divide(own, np.sqrt(_power(own))) for own in (one, other)))
    return max(plain, levelled, key=lambda match: match.confidence)


def _rises(brightness: Floats, least: float) -> Floats:
    """The frames, with their fractions, at which it jumps up."""
    jumps = np.diff(brightness, prepend=brightness[0])
    paired = np.maximum(jumps, 0) + np.append(np.maximum(jumps[1:], 0), 0)
    usual = float(np.quantile(np.abs(jumps), 0.7))
    is_high = paired > max(_CLEAR * usual, 0.4 * paired.max(), least)
    firsts = np.flatnonzero(is_high & ~np.roll(is_high, 1))
    rises = np.maximum(np.append(jumps, [0, 0])[firsts[:, None] + np.arange(3)], 0)
    # A light that comes on during an exposure raises that frame by a part of the whole.
    frames: Floats = firsts + rises @ np.arange(3) / rises.sum(axis=1) - 0.5
    sudden: Floats = frames[rises.max(axis=1, initial=0) > 0.45 * rises.sum(axis=1)]
    return sudden


def flashes_in(blocks: Singles) -> Floats:
    """From the (frames, blocks) brightness: of the whole picture, or else of a lamp within it."""
    if len(blocks) < 5:
        return np.zeros(0)
    least = _LEAST_JUMP * max(float(np.ptp(blocks)), 50.0)
    if len(found := _rises(blocks.mean(axis=1, dtype=np.float64), least)):
        return found
    # An animal that passes brightens one block after another; a lamp, the same few each time.
    jumps = np.diff(blocks, axis=0).max(axis=0)
    lamp = int(jumps.argmax())
    found = _rises(blocks[:, lamp].astype(np.float64), 3 * least)
    if not len(found):
        return found
    at = np.clip(np.round(found[:, None]).astype(np.int64) + np.arange(-2, 2), 0, len(blocks) - 2)
    elsewhen = np.delete(np.diff(blocks, axis=0), at.ravel(), axis=0).max(initial=0)
    return found if jumps[lamp] > 1.5 * elsewhen else np.zeros(0)


def match_flashes(one: Floats, other: Floats, frame_s: float) -> Match:
    """From their times in seconds, which may be off by the longer `frame_s`."""
    if not 0 < min(len(one), len(other)) <= max(len(one), len(other)) <= _MOST_FLASHES:
        return Match(0.0, 0.0)
    apart = np.sort((other[:, None] - one).ravel())
    first, after = (np.searchsorted(apart, apart + side * 1.1 * frame_s) for side in (-1, 1))
    votes = after - first
    best = int(votes.argmax())
    offset_s = float(apart[first[best] : after[best]].mean())
    rival = votes[np.abs(apart - offset_s) > 2.5 * frame_s].max(initial=0)
    if rival == votes[best] or 2 * votes[best] <= min(len(one), len(other)):
        return Match(
            offset_s,
            0.25 * float(rival < votes[best]),
            is_ambiguous=votes[best] > 1 or len(apart) < 5,
        )
    # One flash in each is a match that nothing confirms.
    return Match(offset_s, float(1 - 0.4 ** (votes[best] - rival)))
