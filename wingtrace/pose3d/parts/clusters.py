"""Clustering by affinity propagation."""

import warnings

import numpy as np
from sklearn.cluster import affinity_propagation
from sklearn.exceptions import ConvergenceWarning

from wingtrace.core.arrays import Floats, Ints, spread_evenly

_MOST_ITEMS = 400  # its time grows with their square; the others join the nearest exemplar


def clusters_of(similarity: Floats, most: int) -> list[Ints]:
    """The members of each of at most `most` clusters, from an (n, n) similarity."""
    sample = spread_evenly(np.arange(len(similarity)), _MOST_ITEMS)
    exemplars = sample[_exemplars(similarity[np.ix_(sample, sample)], most)]
    nearest = similarity[:, exemplars].argmax(axis=1)
    return [np.flatnonzero(nearest == cluster) for cluster in np.unique(nearest)]


def _exemplars(similarity: Floats, most: int) -> Ints:
    between = similarity[~np.eye(len(similarity), dtype=bool)]
    if len(similarity) < 3 or np.ptp(between) < 1e-9:
        return np.zeros(1, np.int64)
    preference = float(np.median(between))
    for damping in (0.7, 0.9, 0.95):
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                exemplars, _ = affinity_propagation(
                    similarity, preference=preference, damping=damping, random_state=0
                )
            except ConvergenceWarning:
                continue
        if len(exemplars) <= most:
            return np.asarray(exemplars, np.int64)
        return _covering(similarity, np.asarray(exemplars), most)
    return _covering(similarity, np.arange(len(similarity)), min(most, int(len(similarity) ** 0.5)))


def _covering(similarity: Floats, candidates: Ints, count: int) -> Ints:
    """Greedily, the candidates that raise the summed similarity to the nearest one most."""
    covered, chosen = np.full(len(similarity), similarity.min()), []
    for _ in range(count):
        gains = np.maximum(similarity[:, candidates], covered[:, None]).sum(axis=0)
        chosen.append(candidates[gains.argmax()])
        covered = np.maximum(covered, similarity[:, chosen[-1]])
    return np.unique(chosen)
