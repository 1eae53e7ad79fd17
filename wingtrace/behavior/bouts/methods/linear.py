"""Linear detectors: standardised features, and a linear SVM on them."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from wingtrace.core.arrays import Floats, Mask, Singles, spread_evenly
from wingtrace.core.state import State

_FURTHEST = 4.0  # deviations: a tracking error must not outweigh everything else


@dataclass(frozen=True, eq=False)
class Scaling:
    middle: Singles
    spread: Singles

    @classmethod
    def of(cls, matrix: Singles) -> "Scaling":
        sample = np.sort(matrix[spread_evenly(np.arange(len(matrix)), 2000)], axis=0)  # NaN last
        last = np.maximum(np.isfinite(sample).sum(axis=0) - 1, 0)
        places = np.rint(np.outer([0.05, 0.5, 0.95], last)).astype(np.int64)
        low, middle, high = np.nan_to_num(np.take_along_axis(sample, places, axis=0))
        return cls(middle, np.where(high > low, (high - low) / 3.3, 1).astype(np.float32))

    def __call__(self, matrix: Singles) -> Singles:
        """In place. A missing value becomes the usual one."""
        matrix -= self.middle
        matrix /= self.spread
        matrix[np.isnan(matrix)] = 0
        return np.clip(matrix, -_FURTHEST, _FURTHEST, out=matrix)

    def arrays(self) -> dict[str, Singles]:
        return {"middle": self.middle, "spread": self.spread}

    @classmethod
    def restored(cls, state: State) -> "Scaling":
        return cls(state.arrays["middle"], state.arrays["spread"])


def svm_weights(matrix: Singles, is_positive: Mask, seed: int, balanced: bool = False) -> Floats:
    """One for each feature, and then the bias."""
    if is_positive.all() or not is_positive.any():
        return np.append(np.zeros(matrix.shape[1]), 2.0 if is_positive.any() else -2.0)
    svm = LinearSVC(
        C=2 / matrix.shape[1],
        class_weight="balanced" if balanced else None,
        loss="hinge",
        tol=0.1,
        max_iter=60,
        intercept_scaling=10,
        random_state=seed,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # more passes change nothing of note
        svm.fit(matrix, is_positive)
    return np.append(svm.coef_[0], svm.intercept_)


def margins_of(matrix: Singles, weights: Floats) -> Singles:
    """(rows, detectors), from (detectors, features + 1) weights."""
    own = weights.astype(np.float32)
    return matrix @ own[:, :-1].T + own[:, -1]


def weight_sizes(weights: Floats) -> Floats:
    """Of each feature. Squared, since the many small weights of a useless signal would add up."""
    sizes: Floats = (weights[:, :-1] ** 2).sum(axis=0)
    return sizes
