"""Given a rig, which clicks are wrong, and which wands have their ends exchanged.

Screening and adjusting in turn, until the clicks that are kept stop changing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import POSE, free_parameters
from wingtrace.calib.bundle.targets import Observations
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.normal import covariance_from, normal_equations
from wingtrace.calib.triangulation.result import noise_per_point
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.wand.clicks import Clicks
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, length_of

_CLICK_LIMIT = 5.0  # standard deviations; wide, because real clicks have long tails
_LENGTH_LIMIT = 4.5
_LEAST_LIMIT_PX = 1.0  # a click that close is not a mistake, however exact the others are
_LEAST_NOISE_PX = 0.01
_GEOMETRIC_SHARE = 1.4
# Background points are natural features or moving animals, whose errors repeat from row to row
# and so do not average out as their scatter suggests.
_BACKGROUND_DOUBT = 2.0
_STIFFNESS = 0.1  # the wand's own tolerance, as a share of what the clicks can measure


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
        return np.maximum(_CLICK_LIMIT * self.sigma_px(is_wand), _LEAST_LIMIT_PX)

    @property
    def length_limit_px(self) -> float:
        return max(_LENGTH_LIMIT * self.length_px, _LEAST_LIMIT_PX)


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
    covariance = covariance_from(information).reshape(rows, 2, 3, 3).sum(axis=1)
    along = ends[:, 1] - ends[:, 0]
    lengths_m = np.maximum(length_of(along), 1e-12)
    variance = np.einsum("ri,rij,rj->r", along, covariance, along) / lengths_m**2
    per_px = np.sqrt(np.maximum(variance, 1e-30))
    residuals_px = rig.residuals_px(ends, clicks.pixels)
    misses_px = (lengths_m - clicks.length_m) / per_px
    return Measurement(ends, error_px, used, residuals_px, lengths_m, per_px, misses_px)


def estimate_noise(measured: Measurement, is_wand: Mask) -> Noise:
    """Medians throughout, so that bad clicks do not hide behind the noise that they add."""
    views = measured.used.sum(axis=0)
    per_point = noise_per_point(measured.error_px, views)
    overall = float(np.fmax(finite_median(per_point), _LEAST_NOISE_PX))

    def shrunk(values: Floats, toward: float) -> float:
        """The median, drawn toward a pooled value when it rests on few points."""
        count = int(np.isfinite(values).sum())
        own = max(finite_median(values), _LEAST_NOISE_PX) if count else toward
        return float(own ** (count / (count + 10)) * toward ** (10 / (count + 10)))

    wand_px, background_px = (shrunk(per_point[kind], overall) for kind in (is_wand, ~is_wand))
    per_click = noise_per_point(measured.residuals_px, views)
    per_click /= np.where(is_wand, wand_px, background_px)[:, None]
    typical = float(np.fmax(finite_median(per_click), _LEAST_NOISE_PX))
    factors = np.array([shrunk(camera / typical, 1.0) for camera in per_click])
    # Standing far off raises a camera's share of the residual too; only the excess is its noise.
    factors = np.maximum(factors / _GEOMETRIC_SHARE, 1.0)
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


def _with_swaps(clicks: Clicks, swapped: Mask) -> Clicks:
    pixels = np.where(swapped[..., None, None], clicks.pixels[:, :, ::-1], clicks.pixels)
    return Clicks(pixels, clicks.is_wand, clicks.length_m)


def _find_swaps(rig: Rig, clicks: Clicks, noise: Noise, known: Mask) -> Mask:
    """(cameras, rows): where exchanging the ends makes the views agree clearly better."""
    sees = np.any(clicks.seen, axis=2) & clicks.is_wand
    swapped = known.copy()
    current = _with_swaps(clicks, swapped)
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
            trial = _with_swaps(clicks.rows(rows), swaps)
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
        return Clicks(pixels, self.clicks.is_wand, self.clicks.length_m)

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
            self.noise.sigma_px(is_wand) * np.where(is_wand, 1.0, _BACKGROUND_DOUBT),
            np.where(is_wand, length_m, np.nan),
            float(np.fmin(_STIFFNESS * measurable_m, 0.02 * length_m)),
        )


def screen(rig: Rig, clicks: Clicks, noise: Noise, swapped: Mask | None = None) -> Screening:
    """Judge every click afresh, so that one rejected under a worse rig can come back.

    `noise` and `swapped` are the latest estimates; the verdict carries new ones.
    """
    if swapped is None:
        swapped = np.zeros(clicks.pixels.shape[:2], dtype=bool)
    swapped = _find_swaps(rig, clicks, noise, swapped)
    clicks = _with_swaps(clicks, swapped)
    noise = estimate_noise(measure(rig, clicks, noise), clicks.is_wand)
    measured = measure(rig, clicks, noise)
    kept = measured.used & (measured.residuals_px <= noise.limits_px(clicks.is_wand)[..., None])
    kept &= kept.sum(axis=0) >= 2
    both_ends = np.all(np.any(kept, axis=0), axis=1) & np.all(is_seen(measured.ends), axis=1)
    wrong_length = both_ends & ~(np.abs(measured.length_misses_px) <= noise.length_limit_px)
    kept[:, wrong_length] = False
    return Screening(clicks, swapped, kept, wrong_length, measured, noise)


@dataclass(frozen=True, eq=False)
class Settled:
    adjustment: Adjustment
    screening: Screening

    @property
    def rig(self) -> Rig:
        return self.adjustment.rig


def anchored(lenses: Sequence[Lens], terms: Sequence[str]) -> Mask:
    """Every pose but the first, which fixes the world, and the named lens terms."""
    free = free_parameters(lenses, terms)
    free[0, :POSE] = False
    return free


def loose_noise(rig: Rig) -> Noise:
    """What to assume of a rig that has not been adjusted yet."""
    return Noise.uniform(len(rig), 0.004 * max(max(camera.lens.size) for camera in rig.cameras))


def settle(
    rig: Rig,
    clicks: Clicks,
    free: Mask,
    expected: Sequence[Lens],
    noise: Noise,
    *,
    rough: bool = False,
) -> Settled:
    screening = screen(rig, clicks, noise)
    rounds, most_steps, tolerance = (6, 15, 0.3) if rough else (10, 100, 1e-3)
    for _ in range(rounds):
        adjustment = adjust(
            rig,
            screening.measured.ends,
            screening.observations,
            free,
            expected,
            most_steps=most_steps,
            tolerance=tolerance,
        )
        rig, before = adjustment.rig, screening
        screening = screen(rig, clicks, before.noise, before.swapped)
        changed = np.count_nonzero(screening.kept != before.kept) / max(before.kept.sum(), 1)
        drift = abs(np.log(screening.noise.length_px / before.noise.length_px))
        if changed <= (0.02 if rough else 0.001) and drift < 0.1:
            break
    return Settled(adjustment, screening)
