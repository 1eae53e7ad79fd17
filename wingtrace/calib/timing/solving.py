"""Solving for offsets, drifts and rolling shutters together with the geometry."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, invert_information
from wingtrace.calib.bundle.parameters import COUNT, DRIFT, OFFSET, READOUT, SIDEWAYS, TIMING
from wingtrace.calib.bundle.targets import Motion
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing, from_middle
from wingtrace.calib.timing.resampling import make_paths
from wingtrace.core.arrays import Floats, Ints, Mask, finite_mean, finite_median, norm
from wingtrace.core.checks import Check, check
from wingtrace.core.views import Views

# Adjusts a rig with these (cameras, COUNT) numbers of its timing free; also gives the noise left.
Refit = Callable[[Rig, Mask], tuple[Adjustment, float]]
_MAX_ROUNDS = 10
_TOLERANCE_FRAMES = 0.002  # a smaller change of the timing ends the rounds
_SIGNIFICANT_SIGMAS = 5.0  # for a term to be kept; generous, since the errors of a track repeat
_MAX_NOISE_RATIO = 0.95  # timing is kept only if it lowers the noise to this share
_READOUT_SIGMAS, _MAX_READOUT_EXCESS = 3.0, 0.15  # by which chance may take a readout over a frame
_NAMES = {OFFSET: "offset", DRIFT: "drift", SIDEWAYS: "readout", READOUT: "readout"}


def is_continuous(views: Views) -> bool:
    """Whether the rows are frames of something that moves smoothly, and not separate positions."""
    is_next = (np.diff(views.series) == 0) & (np.diff(views.frames) == 1)
    steps = np.where(is_next[:, None], np.diff(views.pixels, axis=1), np.nan)
    bends = norm(np.diff(steps, axis=1))
    if np.isfinite(bends).sum() < max(0.4 * np.isfinite(views.pixels[..., 0]).sum(), 100):
        return False
    return finite_median(bends) < 0.7 * finite_median(norm(steps))


@dataclass(frozen=True, eq=False)
class MovingPoints:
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
        return np.array(
            [parameters.timing_step(c.timing, timing, *self.epoch) for c, timing in pairs]
        )

    def pixels(self, rig: Rig) -> tuple[Floats, float]:
        """(cameras, rows, 2, 2) under the rig's timing, and the share of noise that is left."""
        places = self.series.ravel(), np.repeat(self.frames, 2)
        found = [paths.at(*places) for paths in make_paths(self.views, rig)]
        gain = finite_mean(np.concatenate([view.noise_gain for view in found])) ** 0.5
        return np.array([view.pixels.reshape(-1, 2, 2) for view in found]), gain

    def motion(self, rig: Rig, pixels: Floats) -> Motion:
        """How those pixels depend on the timing. Where that is not known, they are made NaN."""
        (middle, span), frames, by_timing = self.epoch, np.repeat(self.frames, 2), []
        for camera, paths, view in zip(
            rig.cameras, make_paths(self.views, rig), pixels, strict=True
        ):
            speeds = paths.speeds_at(self.series.ravel(), frames)
            places = from_middle(view.reshape(-1, 2), camera.lens.size)
            later = np.column_stack([np.ones(len(frames)), (frames - middle) / span, -places])
            by_timing.append((-speeds[..., None] * later[:, None]).reshape(-1, 2, 2, 4))
            view[np.isnan(speeds).reshape(view.shape)] = np.nan
        return Motion(np.array(by_timing), middle, span, self.departures(rig))


def free_timing(cameras: int, *columns: int) -> Mask:
    """(cameras, COUNT) with these columns free, except that the first camera is the clock."""
    free = np.zeros((cameras, COUNT), bool)
    free[:, list(columns)] = True
    free[0, [OFFSET, DRIFT]] = False
    return free


def _iterate(rig: Rig, moving: MovingPoints, free: Mask, refit: Refit) -> tuple[Adjustment, float]:
    """Refit with freshly resampled pixels, since timing is linear only within a frame."""
    held = np.where(free[:, TIMING:], 0.0, -moving.departures(rig))
    rig = rig.timed(
        parameters.apply_timing_step(camera.timing, step, *moving.epoch) if mask.any() else expected
        for camera, step, mask, expected in zip(
            rig.cameras, held, free, moving.expected, strict=True
        )
    )
    for _ in range(_MAX_ROUNDS):
        before, (fit, noise_px) = moving.departures(rig), refit(rig, free)
        rig = fit.rig
        if np.abs(moving.departures(rig) - before).max() < _TOLERANCE_FRAMES:
            break
    return fit, noise_px


def _significant_terms(fit: Adjustment, moving: MovingPoints, free: Mask) -> Mask:
    """`free` without the kinds of term that could be chance, the least sure going first."""
    values = np.pad(moving.departures(fit.rig), [(0, 0), (TIMING, 0)])[fit.free]
    columns, covariance = np.nonzero(fit.free)[1], fit.covariance()
    free = free.copy()
    while kinds := np.flatnonzero(free.any(axis=0)).tolist():
        significance = {}
        for kind in kinds:
            chosen = columns == kind
            square = (
                values[chosen]
                @ invert_information(covariance[np.ix_(chosen, chosen)])
                @ values[chosen]
            )
            significance[kind] = square - 2 * chosen.sum()
        if (
            significance[weakest := min(kinds, key=significance.__getitem__)]
            > _SIGNIFICANT_SIGMAS**2
        ):
            break
        chosen, free[:, weakest] = columns == weakest, False
        gain = covariance[:, chosen] @ invert_information(covariance[np.ix_(chosen, chosen)])
        values, covariance = values - gain @ values[chosen], covariance - gain @ covariance[chosen]
    return free


@dataclass(frozen=True, eq=False)
class TimingFit:
    fit: Adjustment
    free: Mask  # of the timing alone
    sigmas: Floats  # (cameras, 4), NaN where held
    checks: Sequence[Check] = ()
    is_bounded: bool = False  # a readout was fitted, and then held at one frame

    @property
    def terms(self) -> list[str]:
        columns = np.flatnonzero(self.free.any(axis=0)).tolist() + [READOUT] * self.is_bounded
        return list(dict.fromkeys(_NAMES[column] for column in columns))


def _sigmas(fit: Adjustment) -> Floats:
    sigmas = np.full(fit.free.shape, np.nan)
    sigmas[fit.free] = np.sqrt(np.diag(fit.covariance()))
    return sigmas[:, TIMING:]


def _check_readouts(fit: Adjustment, cameras: Mask) -> Iterator[Check]:
    for index, row in enumerate(timing_figures(fit.rig, _sigmas(fit))):
        if cameras[index]:
            name, frames = fit.rig.names[index], abs(row["readout"])
            most = 1 + min(_READOUT_SIGMAS * row["readout_sigma"], _MAX_READOUT_EXCESS)
            impossible = (
                f"the readout of {name} fits as {frames:.2f} frames, but no camera takes more than "
                "one. Either its video was converted to a higher frame rate, or the readout stands "
                "in for an error of the lens or for blur. It is held at 1, so no readout of this "
                "rig is a measurement. Use the camera's original files, and `lenses` from a board."
            )
            yield check("readout", frames, impossible, most=round(most, 2), unit="frames", of=name)


def _bound_readouts(fit: Adjustment, moving: MovingPoints, free: Mask, refit: Refit) -> TimingFit:
    """Hold each readout of over a frame at one frame, and fit the rest anew."""
    checks: dict[str, Check] = {}
    free, columns, is_bounded = free.copy(), [SIDEWAYS, READOUT], False
    while True:
        is_fitted = np.any(free[:, columns], axis=1)
        judged = _check_readouts(fit, is_fitted)
        checks |= {c.of: c for c in judged if c.of not in checks or not c.passed}
        readouts = np.array([camera.timing.readout for camera in fit.rig.cameras])
        if not (is_over := free[:, columns] & (np.abs(readouts) > 1)).any():
            return TimingFit(fit, free, _sigmas(fit), tuple(checks.values()), is_bounded)
        held = [
            replace(timing, readout=tuple(np.where(over, np.sign(found), timing.readout).tolist()))
            for timing, over, found in zip(moving.expected, is_over, readouts, strict=True)
        ]
        free[:, columns] &= ~is_over
        moving, is_bounded = replace(moving, expected=held), True
        fit = _iterate(fit.rig, moving, free, refit)[0]


def solve_timing(
    rig: Rig, moving: MovingPoints, refit: Refit, is_possible: bool = True
) -> TimingFit:
    """Fit the terms of the timing that the data supports, which may be none."""
    nothing = free_timing(len(rig))
    plain, plain_px = _iterate(rig, moving, nothing, refit)
    if not is_possible:
        return TimingFit(plain, nothing, _sigmas(plain))
    free = free_timing(len(rig), OFFSET, DRIFT, READOUT)
    # Offsets go first: from afar, the others could stand in for them.
    start = _iterate(rig, moving, free_timing(len(rig), OFFSET), refit)[0]
    fit, noise_px = _iterate(start.rig, moving, free, refit)
    # A camera that was held upright reads its picture out sideways.
    both = refit(fit.rig, free | free_timing(len(rig), SIDEWAYS))[0]
    across, down = np.abs([camera.timing.readout for camera in both.rig.cameras]).T
    is_turned = across > np.maximum(
        _SIGNIFICANT_SIGMAS * _sigmas(both)[:, 2], np.maximum(down, 0.1)
    )
    if is_turned.any():
        turned = free.copy()
        turned[is_turned, SIDEWAYS], turned[is_turned, READOUT] = True, False
        if (other := _iterate(both.rig, moving, turned, refit))[1] < noise_px:
            (fit, noise_px), free = other, turned
    if (supported := _significant_terms(fit, moving, free)).sum() < free.sum():
        (fit, noise_px), free = _iterate(fit.rig, moving, supported, refit), supported
    if not (free.any() and noise_px < _MAX_NOISE_RATIO * plain_px):
        fit, free = plain, nothing
    return _bound_readouts(fit, moving, free, refit)


def timing_figures(rig: Rig, sigmas: Floats | None) -> list[dict[str, Any]]:
    """Each camera's timing in its own frames. A sigma is NaN if its term was not fitted."""
    sigmas = np.full((len(rig), 4), np.nan) if sigmas is None else sigmas
    return [
        {
            "offset": camera.timing.offset,
            "offset_sigma": float(sigma[0]),
            "rate": camera.timing.rate,
            "readout": max(camera.timing.readout, key=abs),
            "readout_sigma": float(np.fmax(sigma[2], sigma[3])),
        }
        for camera, sigma in zip(rig.cameras, sigmas, strict=True)
    ]
