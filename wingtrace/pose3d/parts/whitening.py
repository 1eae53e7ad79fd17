"""Whitened HOG, and the linear discriminants that follow from it (Hariharan et al. 2012)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from wingtrace.core.arrays import Image, Singles
from wingtrace.pose3d.parts.hog import LENGTH, hog_of, nodes_of, windows_of

_RIDGE = 0.15  # of the mean variance


@dataclass(frozen=True, eq=False)
class Whitening:
    """The statistics of windows in general, which are every detector's negative class."""

    mean: Singles
    matrix: Singles

    @classmethod
    def of(
        cls, greys: Iterable[Image], contrast: float, each: int, rng: np.random.Generator
    ) -> "Whitening":
        """From at most `each` windows of each image."""
        samples = []
        for grey in greys:
            windows = windows_of(hog_of(grey, contrast))
            x, y = rng.permutation(nodes_of(windows))[:each].T
            samples.append(windows[y, x].reshape(-1, LENGTH))
        centred = np.concatenate(samples)
        mean = centred.mean(axis=0)
        centred -= mean
        covariance = (centred.T @ centred).astype(np.float64) / len(centred)
        covariance += (_RIDGE * covariance.diagonal().mean() + 1e-5) * np.eye(LENGTH)
        root = np.linalg.cholesky(covariance).astype(np.float32)
        return cls(mean, solve_triangular(root, np.eye(LENGTH, dtype=np.float32), lower=True))

    def whitened(self, features: Singles) -> Singles:
        return (features - self.mean) @ self.matrix.T

    def detectors(self, means: Singles) -> Singles:
        """LDA weights and then the bias, for each class's mean window.

        A score counts deviations above the average window, so that detectors are comparable.
        """
        white = self.whitened(means)
        weights = white / (np.linalg.norm(white, axis=1, keepdims=True) + 1e-6) @ self.matrix
        return np.column_stack([weights, -weights @ self.mean])
