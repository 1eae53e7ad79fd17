"""The periodic signal that every wingbeat method makes of a track, and its spectrum.

A rate is a frequency in cycles per frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.signal.windows import tukey

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.limits import require_table

_MAX_SEGMENT_FRAMES = 1024  # a longer signal's spectrum is a mean of segments, as its rate drifts
_MAX_CHANNEL_NOISE = 2.5  # times the median channel's
# Higher limits give fewer false beats, and miss more weak ones.
_MIN_PEAK_RATIO = 3.0  # times the noise floor
_MIN_SUBHARMONIC_RATIO = 5.0  # the same, for a peak that would replace a greater one
_MIN_SUBHARMONIC_SHARE = 0.02  # of the greater peak's power
_MIN_ALIAS_SHARE = 0.15  # the same, where that peak's harmonic could be aliased to this rate


@dataclass(frozen=True, eq=False)
class BeatSignal:
    """Values that repeat with each wingbeat. Row r is frame `first + r`; NaN is unknown."""

    first: int
    values: Floats  # (rows, channels), in comparable units
    lift: Floats  # (rows,), high when the wings are
    is_rigid: bool = False  # the animal was seen well, and its wings did not move
    min_rate: float = 0.0  # cycles a frame; a slower rhythm is weaving, not a wingbeat

    @classmethod
    def from_frames(cls, frames: Ints, values: Floats, lift: Floats) -> "BeatSignal":
        first = int(frames.min())
        shape = int(frames.max()) + 1 - first, values.shape[1] + 1
        require_table(*shape, f"Look for a wrong frame number near {first} or {frames.max()}.")
        rows = np.full(shape, np.nan)
        rows[frames - first] = np.column_stack([values, lift])
        return cls(first, rows[:, :-1], rows[:, -1])

    @classmethod
    def join(cls, parts: Sequence["BeatSignal"]) -> "BeatSignal":
        """Put several cameras' channels side by side."""
        first, stop = min(p.first for p in parts), max(p.first + len(p.lift) for p in parts)

        def padded(part: "BeatSignal", values: Floats) -> Floats:
            margins = part.first - first, stop - part.first - len(values)
            return np.pad(values, (margins, (0, 0)), constant_values=np.nan)

        lifts = np.hstack([padded(part, part.lift[:, None]) for part in parts])
        values = np.hstack([padded(part, part.values) for part in parts])
        lift = np.ma.masked_invalid(lifts).mean(axis=1).filled(np.nan)
        return cls(first, values, lift, all(part.is_rigid for part in parts))

    @property
    def seen(self) -> Mask:
        """The rows in which any channel is known."""
        return np.asarray(np.isfinite(self.values).any(axis=1))


def local_mean(values: NDArray[Any], frames: float) -> NDArray[Any]:
    """Smooth along the rows with a Gaussian, skipping NaN. Far from any number it is 0."""
    known = np.isfinite(values)
    total, weight = (
        gaussian_filter1d(part, frames, axis=0, mode="constant", truncate=3)
        for part in (np.where(known, values, 0), known.astype(np.float64))
    )
    mean: NDArray[Any] = total / (weight + 1e-9)
    return mean


def correlated_deviation(values: Floats) -> Floats:
    """Return each column's standard deviation without its white noise."""
    rest = np.ma.masked_invalid(values)
    rest = rest - rest.mean(axis=0)
    shared = [np.abs((rest[lag:] * rest[:-lag]).mean(axis=0).filled(np.inf)) for lag in (1, 2)]
    deviations: Floats = np.sqrt(np.max(shared, axis=0))
    return deviations


@dataclass(frozen=True, eq=False)
class Spectrum:
    rates: Floats  # cycles a frame
    power: Floats
    floor: Floats  # of what does not repeat: noise, and slow changes of view


def _detrend(values: Floats) -> Floats:
    """Subtract a parabola from each channel. Unknown values become 0."""
    powers = np.vander(np.linspace(-1, 1, len(values)), 3)
    residuals = np.zeros_like(values)
    for residual, channel in zip(residuals.T, values.T, strict=True):
        if (known := np.isfinite(channel)).sum() > 4:
            parabola = np.linalg.lstsq(powers[known], channel[known])[0]
            residual[known] = channel[known] - powers[known] @ parabola
    return residuals


def attenuate_noisy_channels(values: Floats) -> Floats:
    """Scale down the channels whose noise would drown the others."""
    noise = np.sqrt(np.median(np.abs(np.fft.rfft(_detrend(values), axis=0)) ** 2, axis=0))
    most = _MAX_CHANNEL_NOISE * np.median(noise) + 1e-300
    even: Floats = values * (most / np.maximum(noise, most))
    return even


def compute_spectrum(values: Floats) -> Spectrum:
    """Estimate the power of (rows, channels) values by Welch's method, summed over channels."""
    length = min(len(values), _MAX_SEGMENT_FRAMES)
    size = next_fast_len(max(6 * length, 1024))
    window = tukey(length + 2, 0.7)[1:-1, None]
    segments = math.ceil(2 * (len(values) - length) / length) + 1
    power = np.zeros(size // 2 + 1)
    for start in np.linspace(0, len(values) - length, segments).astype(int):
        segment = window * _detrend(values[start : start + length])
        power += np.sum(np.abs(np.fft.rfft(segment, size, axis=0)) ** 2, axis=1)
    rates = np.fft.rfftfreq(size).astype(np.float64)
    knots = np.geomspace(1 / length, 0.5, 24)
    bands = np.abs(rates - knots[:, None]) <= np.maximum(0.45 * knots, 2.5 / length)[:, None]
    floors = np.add([np.quantile(power[band], 0.3) for band in bands], 1e-9 * power.max() + 1e-300)
    floor = np.exp(np.interp(np.log(rates + 1e-9), np.log(knots), np.log(floors)))
    return Spectrum(rates, gaussian_filter1d(power, 2.0 if length > 300 else 0.5), floor)


def is_aliased_harmonic(rate: float, fundamental: float, frames: int) -> bool:
    """Tell whether a harmonic of `fundamental` is aliased to `rate`."""
    harmonics = fundamental * np.arange(2, 6)
    folded = np.abs(harmonics - np.round(harmonics))[harmonics > 0.5]
    return bool(np.any(np.abs(folded - rate) < 0.08 * rate + 0.5 / frames))


def find_candidate_rates(spectrum: Spectrum, frames: int, min_rate: float = 0.0) -> list[float]:
    """Return the rate of the main peak, if any, then those that it may be a harmonic of."""
    rates, power, floor = spectrum.rates, spectrum.power, spectrum.floor
    peaks = find_peaks(np.append(power, 0))[0]
    peaks = peaks[(power[peaks] > _MIN_PEAK_RATIO * floor[peaks]) & (rates[peaks] >= min_rate)]
    if not len(peaks):
        return []
    # Turning and drifting are larger than any stroke but slow, so speed of change is what counts.
    top = peaks[np.argmax((power - floor)[peaks] * np.minimum(rates[peaks], 0.25) ** 1.5)]
    resolution = 1 / min(frames, _MAX_SEGMENT_FRAMES)
    found = [float(rates[top])]
    # Chance puts a small peak near one of these rates too often.
    peaks = peaks[power[peaks] > _MIN_SUBHARMONIC_RATIO * floor[peaks]]
    for below in found[0] / np.array([2, 3, 4]):
        near = peaks[np.abs(rates[peaks] - below) < 0.04 * below + 0.2 * resolution]
        least = (
            _MIN_ALIAS_SHARE
            if is_aliased_harmonic(below, found[0], frames)
            else _MIN_SUBHARMONIC_SHARE
        )
        if below > 1.5 * resolution and np.any(power[near] > least * power[top]):
            found.append(float(below))
    return found
