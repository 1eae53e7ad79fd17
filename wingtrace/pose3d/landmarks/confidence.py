"""Turning a method's raw scores into probabilities.

`Odds` calibrates them on held-out images. `ShapePrior` weighs each landmark's candidates by where
the other landmarks are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp

from wingtrace.core.arrays import Floats, Ints, is_seen, norm, sample_evenly
from wingtrace.core.landmarks import LabelledImages

_HOLD_ONE_IN, _MAX_HELD = 8, 40  # images; more would be missed in training
_STUDENT_DEGREES = 3.0  # heavy tails: a pose unlike any label must not overrule a clear peak
_EM_ROUNDS, _MAX_ROWS = 10, 400  # both bound the time to fit a ShapePrior


def split_held_out(labelled: LabelledImages) -> tuple[Ints, Ints]:
    """Split the rows into those to fit and those to check the fit on, by whole images."""
    images = np.unique(np.asarray(labelled.names), return_inverse=True)[1]
    step = max(min(_HOLD_ONE_IN, int(images.max()) + 1), (int(images.max()) + 1) // _MAX_HELD, 2)
    is_held = images % step == step // 2
    return np.flatnonzero(~is_held), np.flatnonzero(is_held)


@dataclass(frozen=True)
class Odds:
    """The log odds of being right are `slope * score + shift`."""

    slope: float = 1.0
    shift: float = 0.0

    def __call__(self, scores: Floats) -> Floats:
        """Return probabilities; 0 where there is no score."""
        probabilities: Floats = np.nan_to_num(expit(self.slope * scores + self.shift))
        return probabilities

    def refit(self, scores: Floats, positions: Floats, truth: Floats, near_px: float) -> "Odds":
        """Fit by logistic regression, with a unit Gaussian prior around these odds.

        `scores` are (..., candidates), `positions` (..., candidates, 2) and `truth` (..., 2).
        """
        misses = norm(positions - truth[..., None, :])
        known = is_seen(truth)[..., None] & np.isfinite(scores)
        odds = self.slope * scores[known] + self.shift
        signs = np.where(misses[known] <= near_px, 1.0, -1.0)

        def cost(change: Floats) -> float:
            changed = np.exp(change[0]) * odds + change[1]
            return float(change @ change / 2 - log_expit(signs * changed).sum())

        stretch, shift = minimize(cost, np.zeros(2), bounds=[(-4, 4), (-20, 20)]).x
        factor = float(np.exp(stretch))
        return Odds(factor * self.slope, factor * self.shift + float(shift))


@dataclass(frozen=True, eq=False)
class ShapePrior:
    """A Gaussian over all landmarks' coordinates, in pixels, wherever the animal is."""

    mean: Floats  # (2 * landmarks,)
    covariance: Floats
    near_px: float

    @classmethod
    def fit(cls, points: Floats, near_px: float, turns_freely: bool) -> Self:
        """Fit by expectation maximisation, since (rows, landmarks, 2) points may be missing."""
        some = sample_evenly(np.arange(len(points)), _MAX_ROWS)
        points = points[np.union1d(some, is_seen(points).argmax(axis=0))]
        rows, seen = points.reshape(len(points), -1), np.repeat(is_seen(points), 2, axis=1)
        mean, ridge = np.nanmean(rows, axis=0), (near_px / 4) ** 2 * np.eye(rows.shape[1])
        covariance = np.diag(np.nanvar(rows, axis=0))
        for _ in range(_EM_ROUNDS):
            filled, residual = np.empty_like(rows), np.zeros_like(covariance)
            for row, known in enumerate(seen):
                observed = (covariance + ridge)[np.ix_(known, known)]
                gain = np.linalg.solve(observed, covariance[known]).T
                filled[row] = np.where(known, rows[row], mean + gain @ (rows[row] - mean)[known])
                residual += (covariance - gain @ covariance[known]) * np.outer(~known, ~known)
            mean = filled.mean(axis=0)
            covariance = ((filled - mean).T @ (filled - mean) + residual) / len(rows)
        if turns_freely:  # the average over all headings
            quarter = np.kron(np.eye(points.shape[1]), [[0, -1], [1, 0]])
            moments = covariance + np.outer(mean, mean)
            mean, covariance = 0 * mean, (moments + quarter @ moments @ quarter.T) / 2
        anywhere = np.tile(np.eye(2), (points.shape[1],) * 2) * (100 * near_px) ** 2
        return cls(mean, covariance + ridge + anywhere, near_px)

    def _log_likelihoods(self, positions: Floats, probabilities: Floats) -> Floats:
        """Score (images, landmarks, candidates, 2) positions, given the other landmarks' best."""
        images, landmarks = probabilities.shape[:2]
        noise = np.repeat((1 - probabilities[..., 0]) ** 2 * (10 * self.near_px) ** 2, 2, axis=1)
        precision = np.linalg.inv(self.covariance + noise[:, None] * np.eye(2 * landmarks))
        pull = precision @ (positions[:, :, 0].reshape(images, -1) - self.mean)[..., None]
        blocks = np.einsum("nlalb->nlab", precision.reshape(images, landmarks, 2, landmarks, 2))
        spread = np.linalg.inv(blocks)
        expected = positions[:, :, 0] - (spread @ pull.reshape(images, landmarks, 2, 1))[..., 0]
        spread -= noise[:, ::2, None, None] * np.eye(2)
        gaps = positions - expected[:, :, None]
        squares = np.einsum("nlca,nlab,nlcb->nlc", gaps, np.linalg.inv(spread), gaps)
        likelihoods: Floats = -(_STUDENT_DEGREES + 2) / 2 * np.log1p(squares / _STUDENT_DEGREES)
        return likelihoods

    def rerank(self, positions: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
        """Share each landmark's probability out anew among its candidates, the best first."""
        weights = np.log(np.maximum(probabilities, 1e-30)) + self._log_likelihoods(
            positions, probabilities
        )
        shares = np.exp(weights - logsumexp(weights, axis=2, keepdims=True))
        order = np.argsort(-weights, axis=2, kind="stable")
        probabilities = np.take_along_axis(shares, order, 2) * probabilities.sum(
            axis=2, keepdims=True
        )
        return np.take_along_axis(positions, order[..., None], 2), probabilities
