"""A signal's phase and rate over time, and whether those can be believed."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter1d

from wingtrace.behavior.wingbeat.signals import (
    Signal,
    Spectrum,
    is_folded_harmonic,
    likely_rates,
    local_mean,
    spectrum_of,
)
from wingtrace.core.arrays import Floats, Ints, Mask

_LEAST_FRAMES, _LEAST_CYCLES, _HIGHEST_RATE = 7, 2.0, 0.42
_LEAST_CONFIDENCE, _LEAST_OF_A_HALF = 0.3, 0.45
_GLIDING = 0.35  # of the usual amplitude
_CLEARLY = 0.85
_FOLDS_ITS_OCTAVE = 1 / 3
_HARMONICS = (1, 2, 3)


class Status(StrEnum):
    OK = "ok"
    SHORT = "under two cycles"
    FAST = "too near the Nyquist limit"
    UNCLEAR = "no clear beat"
    GLIDING = "gliding"


@dataclass(frozen=True, eq=False)
class Rhythm:
    """Rates are cycles a frame. The arrays have the signal's rows, and are None without a beat."""

    status: Status
    rate: float = np.nan
    confidence: float = 0.0
    spectrum: Spectrum | None = None
    wave: Floats | None = None  # the signal's strongest component
    cycles: Floats | None = None
    flapping: Floats | None = None  # 1, 0 in a glide, NaN where unseen

    @property
    def rates(self) -> Floats:
        assert self.cycles is not None
        assert self.flapping is not None
        return np.where(self.flapping == 1, np.gradient(self.cycles), np.nan)


def _quick_part(values: Floats, period: float) -> Floats:
    """Without what is slower than the beat, and with wild frames drawn in."""
    rest = values - local_mean(values, 0.7 * period)
    rest -= local_mean(rest, 0.7 * period)  # what the first mean lagged behind
    sizes = np.sqrt(np.nansum(rest**2, axis=1))
    # The second term keeps a few beats among long glides from being the wild values.
    usual, large = np.quantile(np.append(sizes[np.isfinite(rest).any(axis=1)], 0), [0.6, 0.95])
    reach = max(1.2 * usual, 0.35 * large) + 1e-300
    quick: Floats = rest * (reach / np.maximum(sizes, reach))[:, None]
    return quick


def _components(values: Floats, cycles: Floats, harmonic: int, frames: float) -> Floats:
    """Each channel's local complex amplitude at a harmonic of the phase."""
    return local_mean(values * np.exp(-2j * np.pi * harmonic * cycles)[:, None], frames)


def _followed(values: Floats, rate: float, harmonics: list[int]) -> Floats:
    """The phase in cycles: a steady one, corrected by how all the components turn together."""
    cycles: Floats = rate * np.arange(len(values), dtype=np.float64)
    for _ in range(6):
        turning, weight = np.zeros(len(values) - 1), np.zeros(len(values) - 1)
        for harmonic in harmonics:
            parts = _components(values, cycles, harmonic, 0.8 / rate)
            steps = np.sum(parts[1:] * parts[:-1].conj(), axis=1)
            turning, weight = turning + harmonic * steps.imag, weight + harmonic**2 * np.abs(steps)
        correction = gaussian_filter1d(
            turning / (weight + 0.1 * weight.mean() + 1e-300), 0.7 / rate
        )
        cycles = cycles + np.append(0, np.cumsum(correction)) / (2 * np.pi)
    return cycles


def _likeness(values: Floats, cycles: Floats, beats: int, rows: Ints) -> tuple[float, float]:
    """The correlation of the `rows` with the signal so many beats later, and what chance gives."""
    later = np.interp(
        cycles[rows] + beats, np.maximum.accumulate(cycles), np.arange(len(cycles)), right=np.nan
    )
    rows, (whole, share) = rows[np.isfinite(later)], np.divmod(later[np.isfinite(later)], 1)
    after = whole.astype(np.int64)
    again = values[after] + share[:, None] * (
        values[np.minimum(after + 1, len(values) - 1)] - values[after]
    )
    both = np.isfinite(again) & np.isfinite(values[rows])
    now, again, count = (
        np.where(both, values[rows], 0),
        np.where(both, again, 0),
        both.any(axis=1).sum(),
    )
    powers = np.sum(now**2, axis=0)
    if count < _LEAST_FRAMES or not powers.any():
        return 0.0, 1.0
    independent = count * powers.sum() ** 2 / np.sum(powers**2)
    return float(np.sum(now * again) / np.sqrt(powers.sum() * np.sum(again**2) + 1e-300)), float(
        independent**-0.5
    )


def _fundamental(values: Floats, rates: list[float]) -> float:
    """The peak's own rate, unless the signal repeats clearly better after several of its cycles.

    Seen from below, an animal looks much the same going up as going down, but not quite.
    """
    if len(rates) == 1:
        return rates[0]
    values = _quick_part(values, 1 / min(rates))
    cycles, rows = _followed(values, rates[0], [1]), np.arange(len(values))
    best, least = rates[0], 1 - _likeness(values, cycles, 1, rows)[0]
    for rate in rates[1:]:
        if (
            unlike := 1 - _likeness(values, cycles, round(rates[0] / rate), rows)[0]
        ) < _CLEARLY * least:
            best, least = rate, unlike
    return best


def _confidence(values: Floats, cycles: Floats, flapping: Mask) -> float:
    """0 for what the best of many rates finds in noise, and 1 for an exact repeat."""
    alike, chance = _likeness(values, cycles, 1, np.flatnonzero(flapping))
    luck = min(2.5 * chance, 0.6)
    return float(np.clip((alike - luck) / (1 - luck), 0, 1))


def _from_the_top(cycles: Floats, lift: Floats, rate: float, flapping: Mask) -> Floats:
    """What to add to the phase so that the lift peaks at whole cycles, also after a pause."""
    pointers = _components(
        np.where(flapping, _quick_part(lift[:, None], 1 / rate)[:, 0], np.nan)[:, None],
        cycles,
        1,
        1.5 / rate,
    )
    shift: Floats = np.unwrap(np.angle(pointers[:, 0])) / (2 * np.pi)
    return shift


def _usual(amplitudes: Floats, rate: float) -> float:
    """The amplitude while flapping, even if that is only a few beats among long glides."""
    strongest = np.sort(amplitudes)[-min(round(_LEAST_CYCLES / rate), len(amplitudes))]
    return float(max(np.quantile(amplitudes, 0.9), 0.7 * strongest))


def _mean_rate(cycles: Floats, flapping: Mask, seen: Mask, rate: float) -> float:
    """Away from the ends of each bout, where the phase is blurred with the glide's."""
    for margin in (1.0, 0.5):
        steady = seen & binary_erosion(
            flapping, iterations=max(round(margin / rate), 1), border_value=1
        )
        if rate * steady.sum() >= 2 * margin - 1 and steady.any():
            return float(np.gradient(cycles)[steady].mean())
    return rate


def _of_whole(signal: Signal) -> Rhythm:
    seen: Mask = np.asarray(np.isfinite(signal.values).any(axis=1))
    if seen.sum() < _LEAST_FRAMES:
        return Rhythm(Status.SHORT)
    spectrum = spectrum_of(signal.values)
    rates, nothing = (
        likely_rates(spectrum, len(signal.lift), signal.slowest),
        Rhythm(Status.UNCLEAR, spectrum=spectrum),
    )
    if not rates:
        return nothing
    rate = _fundamental(signal.values, rates)
    if rate * seen.sum() < 0.8 * _LEAST_CYCLES:
        return replace(nothing, status=Status.SHORT)
    values = _quick_part(signal.values, 1 / rate)
    harmonics = [
        harmonic for harmonic in _HARMONICS if harmonic == 1 or harmonic * rate < _HIGHEST_RATE
    ]
    cycles = _followed(values, rate, harmonics)
    powers = [
        np.abs(_components(values, cycles, harmonic, 0.45 / rate)) ** 2 for harmonic in harmonics
    ]
    amplitude = np.sqrt(np.sum(powers, axis=(0, 2)))
    flapping = amplitude > _GLIDING * _usual(amplitude[seen], rate)
    confidence = _confidence(values, cycles, flapping)
    rate = _mean_rate(cycles, flapping, seen, rate)
    if rate * np.sum(flapping & seen) < _LEAST_CYCLES:
        return replace(nothing, status=Status.SHORT)
    if confidence < _LEAST_CONFIDENCE:
        return replace(nothing, confidence=confidence)
    # A peak near the limit and its folded octave look just like a slow beat and its octave.
    is_ambiguous = rates[0] > max(1.5 * rate, _FOLDS_ITS_OCTAVE) and is_folded_harmonic(
        rate, rates[0], len(seen)
    )
    if rate > _HIGHEST_RATE or is_ambiguous:
        return replace(nothing, status=Status.FAST)
    filled = np.nan_to_num(values)
    wave = np.where(seen, filled @ np.linalg.eigh(filled.T @ filled)[1][:, -1], np.nan)
    is_known = local_mean(np.where(seen, 1.0, np.nan), 0.15 / rate) > 0.5
    cycles = cycles + _from_the_top(cycles, signal.lift, rate, flapping)
    return Rhythm(
        Status.OK, rate, confidence, spectrum, wave, cycles, np.where(is_known, flapping, np.nan)
    )


def rhythm_of(signal: Signal) -> Rhythm:
    """Of the whole signal; or of a half, if another animal or a sharp turn spoils the rest."""
    whole = _of_whole(signal)
    if signal.keeps_shape and whole.status is not Status.OK:
        return Rhythm(Status.GLIDING, spectrum=whole.spectrum)
    if whole.status is not Status.UNCLEAR:
        return whole
    seen, halves = np.flatnonzero(np.isfinite(signal.values).any(axis=1)), []
    for rows in (seen[: len(seen) // 2], seen[len(seen) // 2 :]):
        part, margins = slice(rows[0], rows[-1] + 1), (rows[0], len(signal.lift) - 1 - rows[-1])
        own = _of_whole(replace(signal, values=signal.values[part], lift=signal.lift[part]))
        if own.status is Status.OK and own.confidence >= _LEAST_OF_A_HALF:
            wave, cycles, flapping = (
                np.pad(np.asarray(values), margins, constant_values=np.nan)
                for values in (own.wave, own.cycles, own.flapping)
            )
            halves.append(replace(own, wave=wave, cycles=cycles, flapping=flapping))
    return max(halves, key=lambda half: half.confidence, default=whole)
