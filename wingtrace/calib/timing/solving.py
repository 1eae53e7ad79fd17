"""Solving for offsets, drifts and rolling shutters together with the geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, inverse_of
from wingtrace.calib.bundle.parameters import COUNT, DRIFT, OFFSET, READOUT, SIDEWAYS, TIMING
from wingtrace.calib.bundle.targets import Motion
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing, from_middle
from wingtrace.calib.timing.resampling import paths_in
from wingtrace.core.arrays import Floats, Ints, Mask, finite_mean, finite_median, length_of
from wingtrace.core.views import Views

# Adjusts a rig with these (cameras, COUNT) numbers of its timing free; also gives the noise left.
Refit = Callable[[Rig, Mask], tuple[Adjustment, float]]
_ROUNDS, _SETTLED = 10, 0.002
_SURE = 5.0  # standard deviations; generous, since the errors of a track repeat
_WORTHWHILE = 0.95  # of the noise without any timing
_NAMES = {OFFSET: "offset", DRIFT: "drift", SIDEWAYS: "readout", READOUT: "readout"}


def is_continuous(views: Views) -> bool:
    """Whether the rows are frames of something that moves smoothly, and not separate positions."""
    is_next = (np.diff(views.series) == 0) & (np.diff(views.frames) == 1)
    steps = np.where(is_next[:, None], np.diff(views.pixels, axis=1), np.nan)
    bends = length_of(np.diff(steps, axis=1))
    if np.isfinite(bends).sum() < max(0.4 * np.isfinite(views.pixels[..., 0]).sum(), 100):
        return False
    return finite_median(bends) < 0.7 * finite_median(length_of(steps))


@dataclass(frozen=True, eq=False)
class Moving:
    """Paths in the cameras' own frames, and the rows of an adjustment that are taken from them."""

    views: Views
    series: Ints  # (rows, 2), -1 for an empty slot
    frames: Ints  # (rows,), common
    expected: Sequence[Timing]

    @property
    def epoch(self) -> tuple[float, float]:
        return float(self.frames.mean()), max(float(np.ptp(self.frames)), 1.0)

    def departures(self, rig: Rig) -> Floats:
        pairs = zip(rig.cameras, self.expected, strict=True)
        return np.array([parameters.timing_step(c.timing, own, *self.epoch) for c, own in pairs])

    def pixels(self, rig: Rig) -> tuple[Floats, float]:
        """(cameras, rows, 2, 2) under the rig's timing, and the share of noise that is left."""
        places = self.series.ravel(), np.repeat(self.frames, 2)
        found = [paths.at(*places) for paths in paths_in(self.views, rig)]
        gain = finite_mean(np.concatenate([own.noise_gain for own in found])) ** 0.5
        return np.array([own.pixels.reshape(-1, 2, 2) for own in found]), gain

    def motion(self, rig: Rig, pixels: Floats) -> Motion:
        """How those pixels depend on the timing. Where that is not known, they are made NaN."""
        (middle, span), frames, by_timing = self.epoch, np.repeat(self.frames, 2), []
        for camera, paths, own in zip(rig.cameras, paths_in(self.views, rig), pixels, strict=True):
            speeds = paths.speeds_at(self.series.ravel(), frames)
            places = from_middle(own.reshape(-1, 2), camera.lens.size)
            later = np.column_stack([np.ones(len(frames)), (frames - middle) / span, -places])
            by_timing.append((-speeds[..., None] * later[:, None]).reshape(-1, 2, 2, 4))
            own[np.isnan(speeds).reshape(own.shape)] = np.nan
        return Motion(np.array(by_timing), middle, span, self.departures(rig))


def free_timing(cameras: int, *columns: int) -> Mask:
    """The first camera is the clock."""
    free = np.zeros((cameras, COUNT), bool)
    free[:, list(columns)] = True
    free[0, [OFFSET, DRIFT]] = False
    return free


def settled(rig: Rig, moving: Moving, free: Mask, refit: Refit) -> tuple[Adjustment, float]:
    """Timing is linear only over a fraction of a frame, so the pixels are taken anew each round."""
    held = np.where(free[:, TIMING:], 0.0, -moving.departures(rig))
    rig = rig.timed(
        parameters.retimed(camera.timing, step, *moving.epoch) if mask.any() else expected
        for camera, step, mask, expected in zip(
            rig.cameras, held, free, moving.expected, strict=True
        )
    )
    for _ in range(_ROUNDS):
        before, (fit, noise_px) = moving.departures(rig), refit(rig, free)
        rig = fit.rig
        if np.abs(moving.departures(rig) - before).max() < _SETTLED:
            break
    return fit, noise_px


def _supported(fit: Adjustment, moving: Moving, free: Mask) -> Mask:
    """`free` without the kinds of term that could be chance, the least sure going first."""
    values = np.pad(moving.departures(fit.rig), [(0, 0), (TIMING, 0)])[fit.free]
    columns, covariance = np.nonzero(fit.free)[1], fit.covariance()
    free = free.copy()
    while kinds := np.flatnonzero(free.any(axis=0)).tolist():
        sureness = {}
        for kind in kinds:
            own = columns == kind
            square = values[own] @ inverse_of(covariance[np.ix_(own, own)]) @ values[own]
            sureness[kind] = square - 2 * own.sum()
        if sureness[weakest := min(kinds, key=sureness.__getitem__)] > _SURE**2:
            break
        own, free[:, weakest] = columns == weakest, False
        gain = covariance[:, own] @ inverse_of(covariance[np.ix_(own, own)])
        values, covariance = values - gain @ values[own], covariance - gain @ covariance[own]
    return free


@dataclass(frozen=True, eq=False)
class Timed:
    fit: Adjustment
    free: Mask  # of the timing alone
    sigmas: Floats  # (cameras, 4), NaN where held

    @property
    def terms(self) -> list[str]:
        return list(
            dict.fromkeys(_NAMES[c] for c in np.flatnonzero(self.free.any(axis=0)).tolist())
        )


def _sigmas(fit: Adjustment) -> Floats:
    sigmas = np.full(fit.free.shape, np.nan)
    sigmas[fit.free] = np.sqrt(np.diag(fit.covariance()))
    return sigmas[:, TIMING:]


def solve_timing(rig: Rig, moving: Moving, refit: Refit, is_possible: bool = True) -> Timed:
    """With the terms that the data supports, which may be none."""
    nothing = free_timing(len(rig))
    plain, plain_px = settled(rig, moving, nothing, refit)
    if not is_possible:
        return Timed(plain, nothing, _sigmas(plain))
    free = free_timing(len(rig), OFFSET, DRIFT, READOUT)
    # Offsets go first: from afar, the others could stand in for them.
    start = settled(rig, moving, free_timing(len(rig), OFFSET), refit)[0]
    fit, noise_px = settled(start.rig, moving, free, refit)
    # A camera that was held upright reads its picture out sideways.
    both = refit(fit.rig, free | free_timing(len(rig), SIDEWAYS))[0]
    across, down = np.abs([camera.timing.readout for camera in both.rig.cameras]).T
    if (
        is_turned := (across > _SURE * _sigmas(both)[:, 2]) & (across > np.maximum(down, 0.1))
    ).any():
        turned = free.copy()
        turned[is_turned, SIDEWAYS], turned[is_turned, READOUT] = True, False
        if (other := settled(both.rig, moving, turned, refit))[1] < noise_px:
            (fit, noise_px), free = other, turned
    if (supported := _supported(fit, moving, free)).sum() < free.sum():
        (fit, noise_px), free = settled(fit.rig, moving, supported, refit), supported
    if not (free.any() and noise_px < _WORTHWHILE * plain_px):
        fit, free = plain, nothing
    return Timed(fit, free, _sigmas(fit))


def timing_figures(rig: Rig, sigmas: Floats | None) -> list[dict[str, Any]]:
    """Each camera's, in its own frames. A sigma is NaN if its term was not fitted."""
    sigmas = np.full((len(rig), 4), np.nan) if sigmas is None else sigmas
    return [
        {
            "offset": camera.timing.offset,
            "offset_sigma": float(own[0]),
            "rate": camera.timing.rate,
            "readout": max(camera.timing.readout, key=abs),
            "readout_sigma": float(np.fmax(own[2], own[3])),
        }
        for camera, own in zip(rig.cameras, sigmas, strict=True)
    ]
