"""Support vector machines with a radial kernel, each class against the rest."""

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.svm import SVC

from wingtrace.core.arrays import Floats, Ints

_COST = 30.0


def _kernel(these: Floats, those: Floats) -> Floats:
    likeness: Floats = np.exp(-euclidean_distances(these, those, squared=True))
    return likeness


def spread_of(vectors: Floats) -> float:
    """The root mean square distance between two of them, which the kernel wants to be about 1."""
    return float(np.sqrt(2 * vectors.var(axis=0).sum())) or 1.0


def fitted_weights(vectors: Floats, classes: Ints) -> Floats:
    """(vectors + 1, classes): each vector's weight, and last the bias."""
    kernel, weights = _kernel(vectors, vectors), np.zeros((len(vectors) + 1, classes.max() + 1))
    for kind, own in enumerate(weights.T):
        machine = SVC(C=_COST, kernel="precomputed").fit(kernel, classes == kind)
        own[machine.support_], own[-1] = machine.dual_coef_[0], machine.intercept_[0]
    return weights


def margins(vectors: Floats, known: Floats, weights: Floats) -> Floats:
    scores: Floats = _kernel(vectors, known) @ weights[:-1] + weights[-1]
    return scores
