"""Turning a method's raw scores into probabilities, on images that it was not fitted to."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from wingtrace.core.arrays import Floats, Ints, is_seen, length_of
from wingtrace.core.landmarks import Labelled

_ONE_IN, _MOST_HELD = 8, 40


def held_out_rows(labelled: Labelled) -> tuple[Ints, Ints]:
    """The rows to fit, and those to check the fit on: every eighth image, but at most 40."""
    images = np.unique(np.asarray(labelled.names), return_inverse=True)[1]
    step = max(min(_ONE_IN, int(images.max()) + 1), (int(images.max()) + 1) // _MOST_HELD, 2)
    is_held = images % step == step // 2
    return np.flatnonzero(~is_held), np.flatnonzero(is_held)


@dataclass(frozen=True)
class Odds:
    """The log odds of being right are `slope * score + shift`."""

    slope: float = 1.0
    shift: float = 0.0

    def __call__(self, scores: Floats) -> Floats:
        """Probabilities; 0 where there is no score."""
        chances: Floats = np.nan_to_num(expit(self.slope * scores + self.shift))
        return chances

    def refitted(
        self, scores: Floats, positions: Floats, truth: Floats, near_px: float, doubt: float = 1.0
    ) -> "Odds":
        """By logistic regression, drawn to these odds with a deviation of `doubt`.

        `scores` are (..., candidates), `positions` (..., candidates, 2) and `truth` (..., 2).
        """
        misses = length_of(positions - truth[..., None, :])
        known = is_seen(truth)[..., None] & np.isfinite(scores)
        odds = self.slope * scores[known] + self.shift
        signs = np.where(misses[known] <= near_px, 1.0, -1.0)

        def cost(change: Floats) -> float:
            changed = np.exp(change[0]) * odds + change[1]
            return float(change @ change / (2 * doubt**2) - log_expit(signs * changed).sum())

        stretch, shift = minimize(cost, np.zeros(2), bounds=[(-4, 4), (-20, 20)]).x
        factor = float(np.exp(stretch))
        return Odds(factor * self.slope, factor * self.shift + float(shift))
