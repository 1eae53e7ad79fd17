"""Sparse bundle adjustment by Levenberg-Marquardt, and choosing which lens terms to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.linalg

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.parameters import COUNT, PACKED, TIMING
from wingtrace.calib.bundle.targets import Boards, BoardTargets, Observations, PointTargets, Targets
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.jit import kernel

_NEEDS = {"k2": "k1", "k3": "k2", "k4": "k3"}  # a radial term is fitted only with the one before
# Pixels are square and lenses centred nearly always, so these need stronger evidence: the cost of
# each such number, on the scale of chi-square.
_RARE_TERMS = ("aspect", "tangential")
_RARE_COST = 4.0
# The evidence rewards holding a well-measured number most, just where fitting it does least harm.
_MAX_GAIN = 3.0  # so its reward is capped, on the same scale
# Focusing changes the focal length, so it is fitted whenever its relative error is below this.
_FOCAL_SIGMA = 0.02


@dataclass(frozen=True, eq=False)
class Anchor:
    """An earlier calibration, with the (cameras * TIMING)^2 information of its geometry."""

    rig: Rig
    information: Floats


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The fitted rig and (rows, 2, 3) points.

    `cost` is twice the negative log posterior. `information` is the inverse covariance of the
    steps marked in `free`, taken about `pivot_depth` (see `parameters.apply_step`).
    """

    rig: Rig
    points: Floats
    cost: float
    free: Mask
    information: Floats
    pivot_depth: Floats

    def covariance(self) -> Floats:
        return invert_information(self.information)


def invert_information(matrix: Floats) -> Floats:
    """Invert it. An unconstrained direction gets a huge variance, unlike in a pseudo-inverse."""
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    inverse: Floats = (vectors / np.maximum(values, 1e-14)) @ vectors.T
    return inverse * np.outer(scale, scale)


class _Problem:
    """The cost of packed cameras, each followed by the step of its timing, and of flat slots."""

    def __init__(
        self,
        rig: Rig,
        slots: Floats,
        observed: Observations | Boards,
        free: Mask,
        expected: Sequence[Lens],
        anchor: Anchor | None,
    ) -> None:
        self.targets: Targets
        self.expected = parameters.lens_parameters(np.array([lens.packed for lens in expected]))
        if isinstance(observed, Boards):
            self.targets = BoardTargets(rig.packed, slots, observed)
        else:
            self.targets = PointTargets(rig.packed, slots, observed)
            self.expected[:, TIMING:] = -observed.motion.departures if observed.motion else 0
        self.columns = np.flatnonzero(free.any(axis=0))
        self.free, self.anchor = free[:, self.columns].ravel(), anchor
        self.prior_weights = parameters.prior_weights(expected) * free
        # What a step of the free numbers does to the departures from the anchor.
        self._about_centres = parameters.about_centres(self.targets.pivot_depth)[:, free.ravel()]

    def prior_misses(self, cameras: Floats) -> Floats:
        return (self.expected - parameters.lens_parameters(cameras)) * self.prior_weights

    def anchoring(self, cameras: Floats) -> tuple[float, Floats | float, Floats | float]:
        """The anchor's cost, and its matrix and pull on the free numbers."""
        if not self.anchor:
            return 0.0, 0.0, 0.0
        off = parameters.departures(cameras, self.anchor.rig.packed).ravel()
        weighted = self._about_centres.T @ self.anchor.information
        cost = float(off @ self.anchor.information @ off)
        return cost, weighted @ self._about_centres, -weighted @ off

    def cost(self, cameras: Floats, slots: Floats) -> float:
        of_priors = float((self.prior_misses(cameras) ** 2).sum()) + self.anchoring(cameras)[0]
        return self.targets.cost(cameras, slots) + of_priors


@kernel
def _eliminate_rows(
    coupling: Floats, row_inverses: Floats, view: Ints, point: Ints, reduced: Floats
) -> None:
    """Subtract the Schur complement of every row from the cameras' matrix.

    `coupling` is (clicks, 3, width), in the order of `point`. Only cameras that share a row meet,
    which is what keeps the cost linear in the number of rows.
    """
    width = coupling.shape[2]
    through = np.empty((6, width))
    first = 0
    for i in range(len(view)):
        row = point[i] // 2
        if row != point[first] // 2:
            first = i
        inverse = row_inverses[row, :, 3 * (point[i] % 2) :]
        for k in range(6):
            for a in range(width):
                through[k, a] = (
                    inverse[k, 0] * coupling[i, 0, a]
                    + inverse[k, 1] * coupling[i, 1, a]
                    + inverse[k, 2] * coupling[i, 2, a]
                )
        for j in range(first, i + 1):
            k, share = 3 * (point[j] % 2), 0.5 if i == j else 1.0
            block = reduced[view[i], view[j]]
            for a in range(width):
                p, q, r = (
                    share * through[k, a],
                    share * through[k + 1, a],
                    share * through[k + 2, a],
                )
                for b in range(width):
                    block[a, b] -= (
                        p * coupling[j, 0, b] + q * coupling[j, 1, b] + r * coupling[j, 2, b]
                    )


class _System:
    """The normal equations at one state, ready to be solved with any damping."""

    def __init__(
        self, problem: _Problem, cameras: Floats, slots: Floats, hold_points: bool
    ) -> None:
        self.problem, self.hold_points = problem, hold_points
        self.view, self.slot = problem.targets.view, problem.targets.slot
        self.sums = sums = problem.targets.sums(cameras, slots, problem.columns)
        prior = problem.prior_weights[:, problem.columns]
        self.camera_blocks = sums.camera_blocks + prior[:, :, None] ** 2 * np.eye(prior.shape[1])
        self.camera_pull = (
            sums.camera_pull + prior * problem.prior_misses(cameras)[:, problem.columns]
        )
        _, self.anchor_matrix, self.anchor_pull = problem.anchoring(cameras)

    def _row_inverses(self, damping: float) -> Floats:
        if self.hold_points:
            return np.zeros_like(self.sums.row_blocks)
        diagonal = np.diagonal(self.sums.row_blocks, axis1=1, axis2=2)
        padding = damping * diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True) + (diagonal == 0)
        return np.linalg.inv(self.sums.row_blocks + padding[:, :, None] * np.eye(6))

    def reduced(self, damping: float) -> tuple[Floats, Floats]:
        """The matrix of the free camera parameters alone, and the rows' inverted blocks."""
        problem, (count, width) = self.problem, self.camera_pull.shape
        inverses = self._row_inverses(damping)
        half = np.zeros((count, count, width, width))
        half[np.diag_indices(count)] = self.camera_blocks * (1 + damping * np.eye(width)) / 2
        _eliminate_rows(self.sums.coupling, inverses, self.view, self.slot, half)
        square = half.transpose(0, 2, 1, 3).reshape(count * width, count * width)
        matrix = (square + square.T)[np.ix_(problem.free, problem.free)]
        return matrix + self.anchor_matrix, inverses

    def step(self, damping: float) -> tuple[Floats, Floats]:
        """(cameras, COUNT) and (points, 3) steps. Raises LinAlgError if the damping is too low."""
        problem, (count, width) = self.problem, self.camera_pull.shape
        matrix, inverses = self.reduced(damping)
        alone = np.einsum("rij,rj->ri", inverses, self.sums.row_pull).reshape(-1, 3)
        pull = self.camera_pull.copy()
        np.subtract.at(
            pull, self.view, np.einsum("nk,nka->na", alone[self.slot], self.sums.coupling)
        )
        factor = scipy.linalg.cho_factor(matrix + 1e-9 * np.eye(len(matrix)), check_finite=False)
        solved = np.zeros((count, width))
        force = pull.ravel()[problem.free] + self.anchor_pull
        solved.ravel()[problem.free] = scipy.linalg.cho_solve(factor, force)
        rest = self.sums.row_pull.reshape(-1, 3).copy()
        np.subtract.at(
            rest, self.slot, np.einsum("nka,na->nk", self.sums.coupling, solved[self.view])
        )
        camera_step = np.zeros((count, COUNT))
        camera_step[:, problem.columns] = solved
        return camera_step, np.einsum("rij,rj->ri", inverses, rest.reshape(-1, 6)).reshape(-1, 3)


def adjust(
    rig: Rig,
    points: Floats,
    observed: Observations | Boards,
    free: Mask,
    expected: Sequence[Lens],
    *,
    anchor: Anchor | None = None,
    hold_points: bool = False,
    most_steps: int = 100,
    tolerance: float = 1e-3,
) -> Adjustment:
    """Move the `free` camera parameters, and the (rows, 2, 3) points, to fit what was observed.

    Clicks and lengths pass through a Cauchy loss, and lenses are drawn weakly toward `expected`.
    The caller fixes the world, by holding the points or one camera's pose, or with an `anchor`.
    For `Boards` the points are their poses. It stops when a step lowers the cost by less than
    `tolerance`; a cost of 1 is one standard deviation.
    """
    flat = points.reshape(-1, 3)
    problem = _Problem(rig, flat, observed, free, expected, anchor)
    targets, cameras = problem.targets, np.pad(rig.packed, [(0, 0), (0, COUNT - TIMING)])
    flat = np.where(targets.placed[:, None], flat, np.nan)
    cost, damping = problem.cost(cameras, flat), 1e-5
    system = _System(problem, cameras, flat, hold_points)
    for _ in range(most_steps):
        try:
            camera_step, point_step = system.step(damping)
            stepped = parameters.apply_step(cameras, camera_step, targets.pivot_depth)
            trial = stepped, targets.moved(flat, point_step)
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
    fitted = list(map(parameters.unpack_camera, rig.cameras, cameras))
    if isinstance(observed, Observations) and (motion := observed.motion):
        fitted = [
            replace(
                camera,
                timing=parameters.apply_timing_step(
                    camera.timing, step, motion.middle, motion.span
                ),
            )
            for camera, step in zip(fitted, cameras[:, PACKED:], strict=True)
        ]
    rig, information = replace(rig, cameras=tuple(fitted)), system.reduced(0.0)[0]
    return Adjustment(rig, flat.reshape(points.shape), cost, free, information, targets.pivot_depth)


def available_terms(lenses: Sequence[Lens]) -> tuple[str, ...]:
    """Every term that at least one of the lenses has."""
    return tuple(
        term
        for term in parameters.LENS_TERMS
        if parameters.free_parameters(lenses, [term])[:, parameters.POSE :].any()
    )


def _departures(rig: Rig, expected: Sequence[Lens]) -> Floats:
    guessed = np.array([lens.packed for lens in expected])
    return parameters.lens_parameters(rig.packed) - parameters.lens_parameters(guessed)


def supported_terms(
    full: Adjustment, expected: Sequence[Lens], required: Sequence[str]
) -> tuple[str, ...]:
    """The set of terms with the most Bayesian evidence, from one fit in which all were free.

    Holding a term at its expected value changes the evidence by the ratio of its posterior to
    its prior density there (Savage and Dickey), so no smaller model has to be fitted.
    """
    covariance, departures = full.covariance(), _departures(full.rig, expected)[full.free]
    prior_weights = parameters.prior_weights(expected)[full.free]
    terms = available_terms(expected)

    def columns(names: Sequence[str]) -> Mask:
        chosen = parameters.free_parameters(expected, names)
        chosen[:, : parameters.POSE] = False
        return chosen[full.free]

    if np.diag(covariance)[columns(["focal"])].max() < _FOCAL_SIGMA**2:
        required = [*required, "focal"]

    def penalty(fitted: Sequence[str]) -> float:
        held = columns([term for term in terms if term not in fitted])
        rare = _RARE_COST * columns([term for term in fitted if term in _RARE_TERMS]).sum()
        weights = prior_weights[held]
        spread = covariance[np.ix_(held, held)] * np.outer(weights, weights)
        off = departures[held] * weights
        simplicity = np.log(np.maximum(np.linalg.eigvalsh(spread), np.exp(-_MAX_GAIN))).sum()
        return float(off @ np.linalg.solve(spread, off) + simplicity + rare)

    choices = (
        choice
        for count in range(len(terms) + 1)
        for choice in combinations(terms, count)
        if set(required) <= set(choice) and all(_NEEDS.get(term, term) in choice for term in choice)
    )
    return min(choices, key=penalty)


def reset_other_terms(rig: Rig, expected: Sequence[Lens], terms: Sequence[str]) -> Rig:
    """Put every lens term but `terms` back at its expected value."""
    held = ~parameters.free_parameters(expected, terms)
    step = np.where(held, -_departures(rig, expected), 0.0)
    ratios = [parameters.FOCAL, parameters.ASPECT]
    step[:, ratios] = np.expm1(step[:, ratios])
    packed = parameters.apply_step(rig.packed, step, np.zeros(len(rig)))
    return replace(rig, cameras=tuple(map(parameters.unpack_camera, rig.cameras, packed)))
