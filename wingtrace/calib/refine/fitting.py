"""Adjusting a rig to animals' paths, held to its old place by an anchor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, Anchor, adjust, inverse_of
from wingtrace.calib.bundle.parameters import COUNT, POSE, TIMING
from wingtrace.calib.bundle.targets import Observations
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.solving import Moving
from wingtrace.calib.triangulation.noise import noise_of
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, length_of

_LEAST_NOISE_PX = 0.02
_SURE_TURN, _SURE_SHIFT = np.radians(0.2), 0.002  # of a rig without a covariance; in baselines
_LENS_SHARE = 0.02  # of the spreads that lenses have at large
_BUMP = 0.02  # in baselines: how far a camera that has turned may also have shifted


def anchor_for(rig: Rig, moved: Sequence[int], lost: Sequence[int] = ()) -> Anchor:
    """What the rig knew before. Of a camera that is `lost`, not even the place or the lens."""
    baseline = float(np.median(length_of(rig.positions - rig.positions.mean(axis=0)))) * 2
    weights = parameters.prior_weights([camera.lens for camera in rig.cameras])[:, :TIMING]
    lenses = 1 / np.maximum(weights, 1e-9)
    spreads = _LENS_SHARE * lenses
    spreads[:, :3], spreads[:, 3:POSE] = _SURE_TURN, _SURE_SHIFT * baseline
    known = np.zeros((spreads.size,) * 2)
    if (doubt := rig.doubt) is not None:
        known, spreads = doubt @ doubt.T, 0.01 * spreads
    spreads[list(moved), :3] = 1.0
    if len(rig) > 2:  # of two, a shift of one could pass for a turn of the other
        spreads[list(moved), 3:POSE] = _BUMP * baseline
    spreads[list(lost), 3:POSE], spreads[list(lost), POSE:] = (
        10 * baseline,
        0.3 * lenses[list(lost), POSE:],
    )
    return Anchor(rig, inverse_of(known + np.diag(spreads.ravel() ** 2)))


def free_poses(cameras: int, chosen: Sequence[int]) -> Mask:
    free = np.zeros((cameras, COUNT), bool)
    free[list(chosen), :POSE] = True
    return free


@dataclass(frozen=True, eq=False)
class Misfit:
    """Of all views together, none of them being outvoted."""

    result: Triangulation
    misses: Floats  # (cameras, points, 2)
    gain: float = 1.0  # the share of the noise that interpolation has left

    @classmethod
    def of(cls, rig: Rig, pixels: Floats) -> "Misfit":
        result = triangulate_robust(rig.packed, pixels, np.inf)
        return cls(result, rig.project(result.points) - pixels)

    @property
    def noise_px(self) -> float:
        """A geometric mean, so that it answers to a fault in a minority of the points too."""
        each = noise_of(self.result)[self.result.views >= 2]
        if not len(each):
            return np.inf
        return float(
            np.exp(np.log(each + 0.3 * np.median(each) + _LEAST_NOISE_PX).mean()) / 1.2 / self.gain
        )

    @property
    def residuals_px(self) -> list[float]:
        """Each camera's median."""
        return [finite_median(length_of(own)) for own in self.misses]


@dataclass(frozen=True, eq=False)
class Refitter:
    """`repeats` is how many rows are worth one that is independent."""

    moving: Moving
    anchor: Anchor
    free: Mask  # of the geometry
    repeats: float = 1.0

    def misfit(self, rig: Rig) -> Misfit:
        pixels, gain = self.moving.pixels(rig)
        return replace(Misfit.of(rig, pixels[:, :, 0]), gain=gain)

    def __call__(self, rig: Rig, of_timing: Mask) -> tuple[Adjustment, float]:
        lenses, free = [camera.lens for camera in self.anchor.rig.cameras], self.free | of_timing
        if not free.any():
            nothing = Adjustment(rig, np.zeros(0), 0.0, free, np.zeros((0, 0)), np.zeros(len(rig)))
            return nothing, self.misfit(rig).noise_px
        pixels = self.moving.pixels(rig)[0]
        motion = self.moving.motion(rig, pixels) if of_timing.any() else None
        before = Misfit.of(rig, pixels[:, :, 0])
        points = np.stack([before.result.points, np.full_like(before.result.points, np.nan)], 1)
        pixels[:, ~is_seen(points)] = np.nan
        sigma_px = np.full(pixels.shape[:2], before.noise_px)
        observed = Observations(pixels, sigma_px, np.full(len(points), np.nan), 1.0, motion)
        # Rather than widening the robust loss, rows that repeat make the anchor count for more.
        anchor = replace(self.anchor, information=self.repeats * self.anchor.information)
        fit = adjust(
            rig, points, observed, free, lenses, anchor=anchor, most_steps=12, tolerance=0.5
        )
        return replace(fit, information=fit.information / self.repeats), self.misfit(
            fit.rig
        ).noise_px
