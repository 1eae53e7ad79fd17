"""Which clicks are wrong, and which wands have their ends exchanged.

The clicks are screened and the rig is adjusted in turn, until those that are kept stop changing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.targets import Observations
from wingtrace.calib.geometry import longest_side_px
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import invert_symmetric, normal_equations
from wingtrace.calib.triangulation.result import noise_per_point
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import (
    Floats,
    Ints,
    Mask,
    finite_median,
    is_seen,
    norm,
    sample_evenly,
)

MIN_WANDS = 8  # positions that a pair of cameras must share, as in the eight-point method
_CLICK_LIMIT_SIGMAS = 5.0  # wide, because real clicks have long tails
_LENGTH_LIMIT_SIGMAS = 4.5  # how far a wand's length may be off before it is left out
_MIN_LIMIT_PX = 1.0  # a click that close is not a mistake, however exact the others are
_MIN_NOISE_PX = 0.01  # keeps exact clicks from getting an infinite weight
_GEOMETRIC_FACTOR = 1.4  # how much a camera's residual may exceed the others' by its place alone
# Background points are natural features or moving animals, whose errors repeat from row to row
# and so do not average out as their scatter suggests.
_BACKGROUND_NOISE_FACTOR = 2.0
_LENGTH_TOLERANCE = 0.1  # the wand's own tolerance, as a share of what the clicks can measure


@dataclass(frozen=True, eq=False)
class Clicks:
    """(cameras, rows, 2, 2) pixels. A background point is a row that has only a first end."""

    pixels: Floats
    is_wand: Mask
    length_m: float

    @classmethod
    def of(cls, wand: Floats, background: Floats, length_m: float) -> "Clicks":
        singles = np.stack([background, np.full_like(background, np.nan)], axis=2)
        pixels = np.concatenate([wand, singles], axis=1)
        pixels[~is_seen(pixels)] = np.nan
        return cls(pixels, np.arange(pixels.shape[1]) < wand.shape[1], length_m)

    @property
    def seen(self) -> Mask:
        return is_seen(self.pixels)

    @property
    def is_shared(self) -> Mask:
        """Rows that two cameras see something of."""
        shared: Mask = np.any(self.seen, axis=2).sum(axis=0) >= 2
        return shared

    @property
    def measurable(self) -> Mask:
        """Rows whose ends are both seen twice, so that they give a length."""
        measurable: Mask = np.all(self.seen.sum(axis=0) >= 2, axis=1)
        return measurable

    def rows(self, chosen: Mask | Ints) -> "Clicks":
        return replace(self, pixels=self.pixels[:, chosen], is_wand=self.is_wand[chosen])

    def cameras(self, chosen: list[int]) -> "Clicks":
        return replace(self, pixels=self.pixels[chosen])

    def sample(self, per_pair: int) -> Mask:
        """Rows enough to give each pair of cameras `per_pair` wands and as many single points."""
        sees = np.any(self.seen, axis=2)
        chosen = np.zeros(len(self.is_wand), dtype=bool)
        for first, second in combinations(sees, 2):
            for kind in (self.is_wand, ~self.is_wand):
                shared = first & second & kind
                wanted = max(per_pair - int((shared & chosen).sum()), 0)
                chosen[sample_evenly(np.flatnonzero(shared & ~chosen), wanted)] = True
        return chosen


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations, in pixels, of each kind of measurement."""

    wand_px: float
    background_px: float
    length_px: float  # the click noise that would explain the scatter of the wand's length
    camera_factors: Floats

    @classmethod
    def uniform(cls, cameras: int, noise_px: float) -> "Noise":
        return cls(noise_px, noise_px, noise_px, np.ones(cameras))

    def sigma_px(self, is_wand: Mask) -> Floats:
        """(cameras, rows)"""
        return np.outer(self.camera_factors, np.where(is_wand, self.wand_px, self.background_px))

    def limits_px(self, is_wand: Mask) -> Floats:
        return np.maximum(_CLICK_LIMIT_SIGMAS * self.sigma_px(is_wand), _MIN_LIMIT_PX)

    @property
    def length_limit_px(self) -> float:
        return max(_LENGTH_LIMIT_SIGMAS * self.length_px, _MIN_LIMIT_PX)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Rows triangulated end by end, without help from the wand's length."""

    ends: Floats  # (rows, 2, 3)
    error_px: Floats  # (rows, 2)
    used: Mask  # (cameras, rows, 2)
    residuals_px: Floats  # (cameras, rows, 2), of unused clicks too
    lengths_m: Floats
    length_m_per_px: Floats  # a length's standard deviation per pixel of click noise
    length_misses_px: Floats


def measure(rig: Rig, clicks: Clicks, noise: Noise | None) -> Measurement:
    """Triangulate every row; with `noise`, clicks that disagree with the others are left out."""
    count, rows = clicks.pixels.shape[:2]
    ends, error_px = np.empty((rows, 2, 3)), np.empty((rows, 2))
    used = np.empty((count, rows, 2), dtype=bool)
    for is_wand in np.unique(clicks.is_wand):
        chosen = clicks.is_wand == is_wand
        limits_px = noise.limits_px(np.array([is_wand]))[:, 0] if noise else np.inf
        pixels = clicks.pixels[:, chosen].reshape(count, -1, 2)
        result = triangulate_robust(rig.packed, pixels, limits_px)
        ends[chosen] = result.points.reshape(-1, 2, 3)
        error_px[chosen] = result.error_px.reshape(-1, 2)
        used[:, chosen] = result.used.reshape(count, -1, 2)
    information, _ = normal_equations(
        rig.packed,
        ends.reshape(-1, 3),
        clicks.pixels.reshape(count, -1, 2),
        used.reshape(count, -1).astype(np.float64),
    )
    covariance = invert_symmetric(information).reshape(rows, 2, 3, 3).sum(axis=1)
    along = ends[:, 1] - ends[:, 0]
    lengths_m = np.maximum(norm(along), 1e-12)
    variance = np.einsum("ri,rij,rj->r", along, covariance, along) / lengths_m**2
    per_px = np.sqrt(np.maximum(variance, 1e-30))
    residuals_px = rig.residuals_px(ends, clicks.pixels)
    misses_px = (lengths_m - clicks.length_m) / per_px
    return Measurement(ends, error_px, used, residuals_px, lengths_m, per_px, misses_px)


def _estimate_noise(measured: Measurement, is_wand: Mask) -> Noise:
    """Estimate by medians, so that bad clicks do not hide behind the noise that they add."""
    views = measured.used.sum(axis=0)
    per_point = noise_per_point(measured.error_px, views)
    overall = float(np.fmax(finite_median(per_point), _MIN_NOISE_PX))

    def shrunk(values: Floats, toward: float) -> float:
        """The median, drawn toward a pooled value when it rests on few points."""
        count = int(np.isfinite(values).sum())
        median = max(finite_median(values), _MIN_NOISE_PX) if count else toward
        return float(median ** (count / (count + 10)) * toward ** (10 / (count + 10)))

    wand_px, background_px = (shrunk(per_point[kind], overall) for kind in (is_wand, ~is_wand))
    per_click = noise_per_point(measured.residuals_px, views)
    per_click /= np.where(is_wand, wand_px, background_px)[:, None]
    typical = float(np.fmax(finite_median(per_click), _MIN_NOISE_PX))
    factors = np.array([shrunk(camera / typical, 1.0) for camera in per_click])
    # Standing far off raises a camera's share of the residual too; only the excess is its noise.
    factors = np.maximum(factors / _GEOMETRIC_FACTOR, 1.0)
    length_px = 1.4826 * finite_median(np.abs(measured.length_misses_px))
    return Noise(wand_px, background_px, float(np.fmax(length_px, wand_px)), factors)


def _row_costs(measured: Measurement, clicks: Clicks, noise: Noise) -> Floats:
    """Each click and each length costs 1 at its limit, and no more beyond."""
    misses = measured.residuals_px / noise.limits_px(clicks.is_wand)[..., None]
    click_costs = np.where(clicks.seen, np.fmin(misses**2, 1.0), 0.0).sum(axis=(0, 2))
    costs: Floats = click_costs + np.fmin(
        (measured.length_misses_px / noise.length_limit_px) ** 2, 1.0
    )
    return costs


def _swap_ends(clicks: Clicks, swapped: Mask) -> Clicks:
    pixels = np.where(swapped[..., None, None], clicks.pixels[:, :, ::-1], clicks.pixels)
    return replace(clicks, pixels=pixels)


def _find_swaps(rig: Rig, clicks: Clicks, noise: Noise, known: Mask) -> Mask:
    """(cameras, rows): where exchanging the ends makes the views agree clearly better."""
    sees = np.any(clicks.seen, axis=2) & clicks.is_wand
    swapped = known.copy()
    current = _swap_ends(clicks, swapped)
    costs = _row_costs(measure(rig, current, noise), current, noise)
    open_rows = sees.sum(axis=0) >= 2
    for _ in range(3):
        changed = np.zeros_like(open_rows)
        for camera in range(len(rig)):
            rows = np.flatnonzero(open_rows & sees[camera] & (costs > 0.75))
            if not len(rows):
                continue
            swaps = swapped[:, rows]
            swaps[camera] = ~swaps[camera]
            trial = _swap_ends(clicks.rows(rows), swaps)
            trial_costs = _row_costs(measure(rig, trial, noise), trial, noise)
            better = trial_costs < costs[rows] - 0.5
            swapped[:, rows[better]], costs[rows[better]] = swaps[:, better], trial_costs[better]
            changed[rows[better]] = True
        open_rows = changed
    # Only the disagreement is real; blame the smaller party.
    outvoted = 2 * (swapped & sees).sum(axis=0) > sees.sum(axis=0)
    result: Mask = (swapped ^ outvoted) & sees
    return result


@dataclass(frozen=True, eq=False)
class Screening:
    """The verdict on every click. `clicks` has the swapped ends put right."""

    clicks: Clicks
    swapped: Mask  # (cameras, rows)
    kept: Mask  # (cameras, rows, 2)
    wrong_length: Mask  # (rows,)
    measured: Measurement
    noise: Noise

    @property
    def cleaned(self) -> Clicks:
        pixels = np.where(self.kept[..., None], self.clicks.pixels, np.nan)
        return replace(self.clicks, pixels=pixels)

    @property
    def kept_wands(self) -> Mask:
        kept: Mask = np.all(np.any(self.kept, axis=0), axis=1)
        return kept

    @property
    def observations(self) -> Observations:
        is_wand, length_m = self.clicks.is_wand, self.clicks.length_m
        measurable_m = self.noise.wand_px * finite_median(self.measured.length_m_per_px)
        return Observations(
            self.cleaned.pixels,
            self.noise.sigma_px(is_wand) * np.where(is_wand, 1.0, _BACKGROUND_NOISE_FACTOR),
            np.where(is_wand, length_m, np.nan),
            float(np.fmin(_LENGTH_TOLERANCE * measurable_m, 0.02 * length_m)),
        )


def screen(rig: Rig, clicks: Clicks, noise: Noise, swapped: Mask | None = None) -> Screening:
    """Judge every click afresh, so that one rejected under a worse rig can come back.

    `noise` and `swapped` are the latest estimates; the verdict carries new ones.
    """
    if swapped is None:
        swapped = np.zeros(clicks.pixels.shape[:2], dtype=bool)
    swapped = _find_swaps(rig, clicks, noise, swapped)
    clicks = _swap_ends(clicks, swapped)
    noise = _estimate_noise(measure(rig, clicks, noise), clicks.is_wand)
    measured = measure(rig, clicks, noise)
    kept = measured.used & (measured.residuals_px <= noise.limits_px(clicks.is_wand)[..., None])
    kept &= kept.sum(axis=0) >= 2
    both_ends = np.all(np.any(kept, axis=0), axis=1) & np.all(is_seen(measured.ends), axis=1)
    wrong_length = both_ends & ~(np.abs(measured.length_misses_px) <= noise.length_limit_px)
    kept[:, wrong_length] = False
    return Screening(clicks, swapped, kept, wrong_length, measured, noise)


@dataclass(frozen=True, eq=False)
class ScreenedFit:
    """An adjustment, and the screening of the clicks under its rig."""

    adjustment: Adjustment
    screening: Screening

    @property
    def rig(self) -> Rig:
        return self.adjustment.rig


def loose_noise(rig: Rig) -> Noise:
    """What to assume of a rig that has not been adjusted yet."""
    return Noise.uniform(len(rig), 0.004 * longest_side_px(rig))


def screen_and_adjust(
    rig: Rig,
    clicks: Clicks,
    free: Mask,
    expected: Sequence[Lens],
    noise: Noise,
    *,
    rough: bool = False,
) -> ScreenedFit:
    """Screen and adjust in turn. A `rough` fit stops early."""
    screening = screen(rig, clicks, noise)
    rounds, most_steps, tolerance = (6, 15, 0.3) if rough else (10, 100, 1e-3)
    for _ in range(rounds):
        fitted = screening.measured.ends, screening.observations, free, expected
        adjustment = adjust(rig, *fitted, most_steps=most_steps, tolerance=tolerance)
        rig, before = adjustment.rig, screening
        screening = screen(rig, clicks, before.noise, before.swapped)
        changed = np.count_nonzero(screening.kept != before.kept) / max(before.kept.sum(), 1)
        drift = abs(np.log(screening.noise.length_px / before.noise.length_px))
        if changed <= (0.02 if rough else 0.001) and drift < 0.1:
            break
    return ScreenedFit(adjustment, screening)
