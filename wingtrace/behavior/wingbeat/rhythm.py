"""Following a signal's phase and rate over time, and judging whether it has a wingbeat."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy.ndimage import binary_erosion, gaussian_filter1d

from wingtrace.behavior.wingbeat.signals import (
    BeatSignal,
    Spectrum,
    compute_spectrum,
    find_candidate_rates,
    is_aliased_harmonic,
    local_mean,
)
from wingtrace.core.arrays import Floats, Ints, Mask

_MIN_FRAMES = 7  # a track seen in fewer is too short to have a rhythm
_MIN_CYCLES = 2.0  # the fewest that can show a repeat
_MAX_RATE = 0.42  # cycles a frame: a margin below the Nyquist limit of 0.5
_ALIASING_RATE = 1 / 3  # cycles a frame; above it, the second harmonic is aliased below the first
_MIN_CONFIDENCE = 0.3  # from 0 to 1; a lower one measures more tracks, and more of them wrongly
_MIN_HALF_CONFIDENCE = 0.45  # stricter for half of a track, since noise gets two more tries
_GLIDE_AMPLITUDE = 0.35  # of the amplitude while flapping
_SUBHARMONIC_MISMATCH = 0.85  # a slower rate must cut the mismatch of beats to this share
_HARMONICS = (1, 2, 3)


class Status(StrEnum):
    OK = "ok"
    SHORT = "under two cycles"
    FAST = "too near the Nyquist limit"
    UNCLEAR = "no clear beat"
    GLIDING = "gliding"


@dataclass(frozen=True, eq=False)
class Rhythm:
    """A signal's wingbeat. The arrays have the signal's rows, and are None without a beat."""

    status: Status
    rate: float = np.nan  # cycles a frame
    confidence: float = 0.0
    spectrum: Spectrum | None = None
    wave: Floats | None = None  # the signal's strongest component
    cycles: Floats | None = None  # the unwrapped phase; whole at the top of a stroke
    flapping: Floats | None = None  # 1, 0 in a glide, NaN where unseen

    @property
    def rates(self) -> Floats:
        assert self.cycles is not None
        return np.where(self.flapping == 1, np.gradient(self.cycles), np.nan)

    def frame_table(self, first_frame: int, fps: float) -> pd.DataFrame:
        """Tabulate the frequency and phase in each frame."""
        assert self.cycles is not None
        return pd.DataFrame(
            {
                "frame": first_frame + np.arange(len(self.cycles)),
                "frequency_hz": fps * self.rates,
                "period_frames": 1 / self.rates,
                "phase": np.where(self.flapping == 1, self.cycles.round(3) % 1, np.nan),
                "flapping": pd.array(self.flapping, "Int64"),
            }
        )


def _high_pass(values: Floats, period: float) -> Floats:
    """Remove what is slower than the beat, and limit the size of outlying frames."""
    rest = values - local_mean(values, 0.7 * period)
    rest -= local_mean(rest, 0.7 * period)  # what the first mean lagged behind
    sizes = np.sqrt(np.nansum(rest**2, axis=1))
    # The second term keeps a few beats among long glides from being the wild values.
    usual, large = np.quantile(np.append(sizes[np.isfinite(rest).any(axis=1)], 0), [0.6, 0.95])
    reach = max(1.2 * usual, 0.35 * large) + 1e-300
    quick: Floats = rest * (reach / np.maximum(sizes, reach))[:, None]
    return quick


def _demodulate(values: Floats, cycles: Floats, harmonic: int, frames: float) -> Floats:
    """Return each channel's local complex amplitude at a harmonic of the phase."""
    return local_mean(values * np.exp(-2j * np.pi * harmonic * cycles)[:, None], frames)


def _track_phase(values: Floats, rate: float, harmonics: list[int]) -> Floats:
    """Return the phase in cycles: a steady one, corrected by the drift of all harmonics."""
    cycles: Floats = rate * np.arange(len(values), dtype=np.float64)
    for _ in range(6):
        turning, weight = np.zeros(len(values) - 1), np.zeros(len(values) - 1)
        for harmonic in harmonics:
            parts = _demodulate(values, cycles, harmonic, 0.8 / rate)
            steps = np.sum(parts[1:] * parts[:-1].conj(), axis=1)
            turning += harmonic * steps.imag
            weight += harmonic**2 * np.abs(steps)
        drift = gaussian_filter1d(turning / (weight + 0.1 * weight.mean() + 1e-300), 0.7 / rate)
        cycles = cycles + np.append(0, np.cumsum(drift)) / (2 * np.pi)
    return cycles


def _autocorrelate(values: Floats, cycles: Floats, beats: int, rows: Ints) -> tuple[float, float]:
    """Correlate `rows` with the signal so many beats later; also return the chance level."""
    rising = np.maximum.accumulate(cycles)
    later = np.interp(cycles[rows] + beats, rising, np.arange(len(cycles)), right=np.nan)
    now = values[rows[np.isfinite(later)]]
    whole, share = np.divmod(later[np.isfinite(later)], 1)
    before = whole.astype(np.int64)
    after = np.minimum(before + 1, len(values) - 1)
    again = values[before] + share[:, None] * (values[after] - values[before])
    both = np.isfinite(again) & np.isfinite(now)
    now, again = np.where(both, now, 0), np.where(both, again, 0)
    count = both.any(axis=1).sum()
    powers = np.sum(now**2, axis=0)
    if count < _MIN_FRAMES or not powers.any():
        return 0.0, 1.0
    correlation = np.sum(now * again) / np.sqrt(powers.sum() * np.sum(again**2) + 1e-300)
    independent_samples = count * powers.sum() ** 2 / np.sum(powers**2)
    return float(correlation), float(independent_samples**-0.5)


def _choose_fundamental(values: Floats, rates: list[float]) -> float:
    """Take the main peak, unless the signal repeats better after several of its cycles.

    Seen from below, an animal looks much the same going up as going down, but not quite.
    """
    if len(rates) == 1:
        return rates[0]
    values = _high_pass(values, 1 / min(rates))
    cycles, rows = _track_phase(values, rates[0], [1]), np.arange(len(values))
    best, least = rates[0], 1 - _autocorrelate(values, cycles, 1, rows)[0]
    for rate in rates[1:]:
        mismatch = 1 - _autocorrelate(values, cycles, round(rates[0] / rate), rows)[0]
        if mismatch < _SUBHARMONIC_MISMATCH * least:
            best, least = rate, mismatch
    return best


def _confidence(values: Floats, cycles: Floats, flapping: Mask) -> float:
    """Return 0 for what the best of many rates finds in noise, and 1 for an exact repeat."""
    correlation, chance = _autocorrelate(values, cycles, 1, np.flatnonzero(flapping))
    noise_level = min(2.5 * chance, 0.6)
    return float(np.clip((correlation - noise_level) / (1 - noise_level), 0, 1))


def _phase_offset(cycles: Floats, lift: Floats, rate: float, flapping: Mask) -> Floats:
    """Return the shift that puts the lift's peaks at whole cycles, even after a glide."""
    strokes = np.where(flapping[:, None], _high_pass(lift[:, None], 1 / rate), np.nan)
    phasors = _demodulate(strokes, cycles, 1, 1.5 / rate)[:, 0]
    offset: Floats = np.unwrap(np.angle(phasors)) / (2 * np.pi)
    return offset


def _flapping_amplitude(amplitudes: Floats, rate: float) -> float:
    """Estimate the amplitude while flapping, even from a few beats among long glides."""
    strongest = np.sort(amplitudes)[-min(round(_MIN_CYCLES / rate), len(amplitudes))]
    return float(max(np.quantile(amplitudes, 0.9), 0.7 * strongest))


def _mean_rate(cycles: Floats, flapping: Mask, seen: Mask, rate: float) -> float:
    """Average the rate away from the glides, near which the phase is blurred."""
    for margin in (1.0, 0.5):
        frames = max(round(margin / rate), 1)
        steady = seen & binary_erosion(flapping, iterations=frames, border_value=1)
        if rate * steady.sum() >= 2 * margin - 1 and steady.any():
            return float(np.gradient(cycles)[steady].mean())
    return rate


def _measure_whole(signal: BeatSignal) -> Rhythm:
    seen = signal.seen
    if seen.sum() < _MIN_FRAMES:
        return Rhythm(Status.SHORT)
    spectrum = compute_spectrum(signal.values)
    rates = find_candidate_rates(spectrum, len(signal.lift), signal.min_rate)
    nothing = Rhythm(Status.UNCLEAR, spectrum=spectrum)
    if not rates:
        return nothing
    rate = _choose_fundamental(signal.values, rates)
    if rate * seen.sum() < 0.8 * _MIN_CYCLES:
        return replace(nothing, status=Status.SHORT)
    values = _high_pass(signal.values, 1 / rate)
    harmonics = [order for order in _HARMONICS if order == 1 or order * rate < _MAX_RATE]
    cycles = _track_phase(values, rate, harmonics)
    powers = [np.abs(_demodulate(values, cycles, order, 0.45 / rate)) ** 2 for order in harmonics]
    amplitude = np.sqrt(np.sum(powers, axis=(0, 2)))
    flapping = amplitude > _GLIDE_AMPLITUDE * _flapping_amplitude(amplitude[seen], rate)
    confidence = _confidence(values, cycles, flapping)
    rate = _mean_rate(cycles, flapping, seen, rate)
    if rate * np.sum(flapping & seen) < _MIN_CYCLES:
        return replace(nothing, status=Status.SHORT)
    if confidence < _MIN_CONFIDENCE:
        return replace(nothing, confidence=confidence)
    # A peak near the limit and its aliased octave look just like a slow beat and its octave.
    is_near_limit = rates[0] > max(1.5 * rate, _ALIASING_RATE)
    if rate > _MAX_RATE or (is_near_limit and is_aliased_harmonic(rate, rates[0], len(seen))):
        return replace(nothing, status=Status.FAST)
    filled = np.nan_to_num(values)
    wave = np.where(seen, filled @ np.linalg.eigh(filled.T @ filled)[1][:, -1], np.nan)
    is_known = local_mean(np.where(seen, 1.0, np.nan), 0.15 / rate) > 0.5
    cycles = cycles + _phase_offset(cycles, signal.lift, rate, flapping)
    known_flapping = np.where(is_known, flapping, np.nan)
    return Rhythm(Status.OK, rate, confidence, spectrum, wave, cycles, known_flapping)


def measure_rhythm(signal: BeatSignal) -> Rhythm:
    """Measure the whole signal, or one half if another animal or a turn spoils the rest."""
    whole = _measure_whole(signal)
    if signal.is_rigid and whole.status is not Status.OK:
        return Rhythm(Status.GLIDING, spectrum=whole.spectrum)
    if whole.status is not Status.UNCLEAR:
        return whole
    seen = np.flatnonzero(signal.seen)
    halves = []
    for rows in (seen[: len(seen) // 2], seen[len(seen) // 2 :]):
        part = slice(rows[0], rows[-1] + 1)
        margins = part.start, len(signal.lift) - part.stop
        half = _measure_whole(replace(signal, values=signal.values[part], lift=signal.lift[part]))
        if half.status is Status.OK and half.confidence >= _MIN_HALF_CONFIDENCE:
            wave, cycles, flapping = (
                np.pad(np.asarray(values), margins, constant_values=np.nan)
                for values in (half.wave, half.cycles, half.flapping)
            )
            halves.append(replace(half, wave=wave, cycles=cycles, flapping=flapping))
    return max(halves, key=lambda half: half.confidence, default=whole)
