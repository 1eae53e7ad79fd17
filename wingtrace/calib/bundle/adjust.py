"""Sparse bundle adjustment: Levenberg-Marquardt with the points eliminated row by row.

A row holds up to two points: the ends of a wand, whose distance is one more observation, or a
single point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from wingtrace.calib.bundle import kernels, parameters
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask, is_seen, length_of

_CAUCHY = 3.0  # in standard deviations: where a click's weight has fallen to a half
_BEHIND = 1e4  # the miss charged to a point behind its camera, in standard deviations


@dataclass(frozen=True, eq=False)
class Observations:
    """What was measured: (cameras, rows, 2, 2) pixels, NaN where unseen, and (rows,) lengths."""

    pixels: Floats
    sigma_px: Floats  # (cameras, rows)
    length_m: Floats  # NaN where a row has none
    length_sigma_m: float = 1.0

    def rows(self, chosen: Mask) -> "Observations":
        return Observations(
            self.pixels[:, chosen],
            self.sigma_px[:, chosen],
            self.length_m[chosen],
            self.length_sigma_m,
        )


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The fitted rig and (rows, 2, 3) points.

    `cost` is twice the negative log posterior. `information` is the inverse covariance of the
    steps marked in `free`, taken about `pivot_depth` (see `parameters.stepped`).
    """

    rig: Rig
    points: Floats
    cost: float
    free: Mask
    information: Floats
    pivot_depth: Floats

    def covariance(self) -> Floats:
        scale = 1 / np.sqrt(np.maximum(np.diag(self.information), 1e-300))
        values, vectors = np.linalg.eigh(self.information * np.outer(scale, scale))
        # An unconstrained direction gets a huge variance, where a pseudo-inverse would give none.
        inverse: Floats = (vectors / np.maximum(values, 1e-14)) @ vectors.T
        return inverse * np.outer(scale, scale)


class _Problem:
    """The cost of packed cameras and flat points, and its Gauss-Newton system."""

    def __init__(
        self,
        rig: Rig,
        points: Floats,
        observed: Observations,
        free: Mask,
        expected: Sequence[Lens],
    ) -> None:
        pixels = observed.pixels.reshape(len(rig), -1, 2)
        self.placed = is_seen(points) & is_seen(pixels).any(axis=0)
        clicks = np.nonzero((is_seen(pixels) & self.placed).T)
        self.point, self.view = map(np.ascontiguousarray, clicks)
        self.pixels = pixels[self.view, self.point]
        self.sigma_px = observed.sigma_px[self.view, self.point // 2]
        whole = self.placed.reshape(-1, 2).all(axis=1)
        self.wands = np.flatnonzero(np.isfinite(observed.length_m) & whole)
        self.length_m = observed.length_m[self.wands]
        self.length_sigma_m = observed.length_sigma_m
        self.columns = np.flatnonzero(free.any(axis=0))
        self.free = free[:, self.columns].ravel()
        self.expected = parameters.lens_parameters(np.array([lens.packed for lens in expected]))
        self.prior_weights = parameters.prior_weights(expected) * free
        cameras = rig.packed[self.view]
        depths = np.einsum("ni,ni->n", cameras[:, 6:9], points[self.point]) + cameras[:, 11]
        self.pivot_depth = np.array(
            [np.median(depths[self.view == v]) if v in self.view else 0.0 for v in range(len(rig))]
        )

    def click_misses(
        self, cameras: Floats, points: Floats, derivatives: bool
    ) -> tuple[Floats, Floats, Floats]:
        pixels, by_camera, by_point = kernels.linearize(
            cameras, self.pivot_depth, self.view, points[self.point], derivatives
        )
        misses = (self.pixels - pixels) / self.sigma_px[:, None]
        return np.clip(np.nan_to_num(misses, nan=_BEHIND), -1e9, 1e9), by_camera, by_point

    def length_misses(self, points: Floats) -> tuple[Floats, Floats]:
        """The misses, and their (wands, 6) derivatives by both ends."""
        along = points[2 * self.wands + 1] - points[2 * self.wands]
        lengths = np.maximum(length_of(along), 1e-12)
        gradient = np.hstack([-along, along]) / (lengths[:, None] * self.length_sigma_m)
        return (self.length_m - lengths) / self.length_sigma_m, gradient

    def prior_misses(self, cameras: Floats) -> Floats:
        return (self.expected - parameters.lens_parameters(cameras)) * self.prior_weights

    def cost(self, cameras: Floats, points: Floats) -> float:
        clicks = length_of(self.click_misses(cameras, points, False)[0])
        misses = np.concatenate([clicks, self.length_misses(points)[0]])
        robust = _CAUCHY**2 * np.log1p((misses / _CAUCHY) ** 2)
        return float(robust.sum() + (self.prior_misses(cameras) ** 2).sum())


def _root_weight(misses: Floats) -> Floats:
    weights: Floats = 1 / np.sqrt(1 + (misses / _CAUCHY) ** 2)
    return weights


class _System:
    """The normal equations at one state, ready to be solved with any damping."""

    def __init__(
        self, problem: _Problem, cameras: Floats, points: Floats, hold_points: bool
    ) -> None:
        self.problem, self.hold_points = problem, hold_points
        misses, by_camera, by_point = problem.click_misses(cameras, points, True)
        weights = _root_weight(length_of(misses))
        scale = (weights / problem.sigma_px)[:, None, None]
        by_camera = np.take(by_camera, problem.columns, axis=2) * scale
        by_point *= scale
        width, rows = len(problem.columns), len(points) // 2
        self.camera_blocks = np.zeros((len(cameras), width, width))
        self.camera_pull = np.zeros((len(cameras), width))
        self.row_blocks, self.row_pull = np.zeros((rows, 6, 6)), np.zeros((rows, 6))
        sums = self.camera_blocks, self.camera_pull, self.row_blocks, self.row_pull
        misses *= weights[:, None]
        kernels.accumulate(by_camera, by_point, misses, problem.view, problem.point, sums)
        self.coupling = by_point.transpose(0, 2, 1) @ by_camera

        misses, gradient = problem.length_misses(points)
        weighted = gradient * _root_weight(misses)[:, None] ** 2
        self.row_blocks[problem.wands] += weighted[:, :, None] * gradient[:, None, :]
        self.row_pull[problem.wands] += weighted * misses[:, None]

        prior = problem.prior_weights[:, problem.columns]
        self.camera_blocks += prior[:, :, None] ** 2 * np.eye(width)
        self.camera_pull += prior * problem.prior_misses(cameras)[:, problem.columns]

    def _row_inverses(self, damping: float) -> Floats:
        if self.hold_points:
            return np.zeros_like(self.row_blocks)
        diagonal = np.diagonal(self.row_blocks, axis1=1, axis2=2)
        padding = damping * diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True) + (diagonal == 0)
        return np.linalg.inv(self.row_blocks + padding[:, :, None] * np.eye(6))

    def reduced(self, damping: float) -> tuple[Floats, Floats]:
        """The matrix of the free camera parameters alone, and the rows' inverted blocks."""
        problem, (count, width) = self.problem, self.camera_pull.shape
        inverses = self._row_inverses(damping)
        half = np.zeros((count, count, width, width))
        half[np.diag_indices(count)] = self.camera_blocks * (1 + damping * np.eye(width)) / 2
        kernels.eliminate_rows(self.coupling, inverses, problem.view, problem.point, half)
        square = half.transpose(0, 2, 1, 3).reshape(count * width, count * width)
        return (square + square.T)[np.ix_(problem.free, problem.free)], inverses

    def step(self, damping: float) -> tuple[Floats, Floats]:
        """(cameras, COUNT) and (points, 3) steps. Raises LinAlgError if the damping is too low."""
        problem, (count, width) = self.problem, self.camera_pull.shape
        matrix, inverses = self.reduced(damping)
        alone = np.einsum("rij,rj->ri", inverses, self.row_pull).reshape(-1, 3)
        pull = self.camera_pull.copy()
        np.subtract.at(
            pull, problem.view, np.einsum("nk,nka->na", alone[problem.point], self.coupling)
        )
        factor = scipy.linalg.cho_factor(matrix + 1e-9 * np.eye(len(matrix)), check_finite=False)
        solved = np.zeros((count, width))
        solved.ravel()[problem.free] = scipy.linalg.cho_solve(factor, pull.ravel()[problem.free])
        rest = self.row_pull.reshape(-1, 3).copy()
        np.subtract.at(
            rest, problem.point, np.einsum("nka,na->nk", self.coupling, solved[problem.view])
        )
        camera_step = np.zeros((count, parameters.COUNT))
        camera_step[:, problem.columns] = solved
        return camera_step, np.einsum("rij,rj->ri", inverses, rest.reshape(-1, 6)).reshape(-1, 3)


def adjust(
    rig: Rig,
    points: Floats,
    observed: Observations,
    free: Mask,
    expected: Sequence[Lens],
    *,
    hold_points: bool = False,
    most_steps: int = 100,
    tolerance: float = 1e-3,
) -> Adjustment:
    """Move the `free` camera parameters, and the (rows, 2, 3) points, to fit what was observed.

    Clicks and lengths pass through a Cauchy loss, and lenses are drawn weakly toward `expected`.
    The caller fixes the world, by holding the points or one camera's pose. It stops when a step
    lowers the cost by less than `tolerance`; a cost of 1 is one standard deviation.
    """
    flat = points.reshape(-1, 3)
    problem = _Problem(rig, flat, observed, free, expected)
    cameras, flat = rig.packed, np.where(problem.placed[:, None], flat, np.nan)
    cost, damping = problem.cost(cameras, flat), 1e-5
    system = _System(problem, cameras, flat, hold_points)
    for _ in range(most_steps):
        try:
            camera_step, point_step = system.step(damping)
            trial = parameters.stepped(cameras, camera_step, problem.pivot_depth), flat + point_step
            gain = cost - problem.cost(*trial)
        except np.linalg.LinAlgError:
            gain = -np.inf
        if gain > 0:
            (cameras, flat), cost = trial, cost - gain
            system = _System(problem, cameras, flat, hold_points)
        # Heavy damping makes every step small, which is not the same as having arrived.
        if (abs(gain) < tolerance + 1e-7 * cost and damping < 1e-5) or damping > 1e4:
            break
        damping = max(damping / 10, 1e-12) if gain > -1e-9 else damping * 10
    fitted = replace(rig, cameras=tuple(map(parameters.unpacked, rig.cameras, cameras)))
    information = system.reduced(0.0)[0]
    return Adjustment(
        fitted, flat.reshape(points.shape), cost, free, information, problem.pivot_depth
    )
