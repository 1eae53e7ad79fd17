"""What every method makes of a track: numbers that repeat with each wingbeat.

The rates at which a signal may repeat.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.signal.windows import tukey

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.limits import require_table

_LONGEST_PIECE = 1024  # frames; a longer signal is averaged piece by piece, as its rate may drift
_STANDS_OUT = 3.0  # times the power around it
_OVERRULES = 5.0  # the same, for a peak that would replace a greater one
_UNDERTONE = 0.02  # the least share of a peak's power that its fundamental must have
_NOISIER = 2.5  # times the usual channel
_FOLDED = 0.15  # the same, where it could be a harmonic that the frame rate folded down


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


@dataclass(frozen=True, eq=False)
class Spectrum:
    rates: Floats  # cycles a frame
    power: Floats
    floor: Floats  # of what does not repeat: noise, and slow changes of view


def _centred(values: Floats) -> Floats:
    """Less a parabola, with 0 where unknown."""
    time = np.vander(np.linspace(-1, 1, len(values)), 3)
    rest = np.zeros_like(values)
    for own, channel in zip(rest.T, values.T, strict=True):
        if (known := np.isfinite(channel)).sum() > 4:
            own[known] = (
                channel[known] - time[known] @ np.linalg.lstsq(time[known], channel[known])[0]
            )
    return rest


def evened(values: Floats) -> Floats:
    """With the channels that are much noisier than the rest turned down, lest they drown them."""
    noise = np.sqrt(np.median(np.abs(np.fft.rfft(_centred(values), axis=0)) ** 2, axis=0))
    most = _NOISIER * np.median(noise) + 1e-300
    even: Floats = values * (most / np.maximum(noise, most))
    return even


def spectrum_of(values: Floats) -> Spectrum:
    length = min(len(values), _LONGEST_PIECE)
    size, window = next_fast_len(max(6 * length, 1024)), tukey(length + 2, 0.7)[1:-1, None]
    starts = np.linspace(
        0, len(values) - length, -(-2 * (len(values) - length) // length) + 1
    ).astype(int)
    power = np.zeros(size // 2 + 1)
    for start in starts:
        power += np.sum(
            np.abs(np.fft.rfft(window * _centred(values[start : start + length]), size, axis=0))
            ** 2,
            axis=1,
        )
    rates = np.fft.rfftfreq(size).astype(np.float64)
    knots = np.geomspace(1 / length, 0.5, 24)
    reaches = np.maximum(0.45 * knots, 2.5 / length)
    floors = [
        np.quantile(power[np.abs(rates - knot) <= reach], 0.3)
        for knot, reach in zip(knots, reaches, strict=True)
    ]
    floor = np.exp(
        np.interp(
            np.log(rates + 1e-9), np.log(knots), np.log(np.add(floors, 1e-9 * power.max() + 1e-300))
        )
    )
    return Spectrum(rates, gaussian_filter1d(power, 2.0 if length > 300 else 0.5), floor)


def is_folded_harmonic(rate: float, of: float, frames: int) -> bool:
    """Whether a harmonic of `of` that is too fast for the camera would show at `rate`."""
    harmonics = of * np.arange(2, 6)
    folded = np.abs(harmonics - np.round(harmonics))[harmonics > 0.5]
    return bool(np.any(np.abs(folded - rate) < 0.08 * rate + 0.5 / frames))


def likely_rates(spectrum: Spectrum, frames: int, slowest: float = 0.0) -> list[float]:
    """The peak that stands out, if any, and then each rate of which it may be a harmonic."""
    rates, power, floor = spectrum.rates, spectrum.power, spectrum.floor
    peaks = find_peaks(np.append(power, 0))[0]
    peaks = peaks[(power[peaks] > _STANDS_OUT * floor[peaks]) & (rates[peaks] >= slowest)]
    if not len(peaks):
        return []
    # Turning and drifting are larger than any stroke but slow, so speed of change is what counts.
    top = peaks[np.argmax((power - floor)[peaks] * np.minimum(rates[peaks], 0.25) ** 1.5)]
    resolution = 1 / min(frames, _LONGEST_PIECE)
    found = [float(rates[top])]
    # Chance puts a small peak near one of these rates too often.
    peaks = peaks[power[peaks] > _OVERRULES * floor[peaks]]
    for below in found[0] / np.array([2, 3, 4]):
        near = peaks[np.abs(rates[peaks] - below) < 0.04 * below + 0.2 * resolution]
        least = _FOLDED if is_folded_harmonic(below, found[0], frames) else _UNDERTONE
        if below > 1.5 * resolution and np.any(power[near] > least * power[top]):
            found.append(float(below))
    return found
