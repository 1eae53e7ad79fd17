"""k-means and principal components, with results that do not depend on the number of cores."""

import warnings
from dataclasses import dataclass

from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from wingtrace.core.arrays import Ints, Singles


def fit_kmeans(vectors: Singles, count: int, seed: int) -> Singles:
    """Give the centres of `count` clusters. Some may be the same."""
    # One thread, so that sums are made in one order.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        means = KMeans(count, init="random", n_init=1, max_iter=10, random_state=seed)
        centres: Singles = means.fit(vectors).cluster_centers_
    return centres


def assign_clusters(centres: Singles, vectors: Singles) -> Ints:
    closeness = vectors @ centres.T
    closeness -= 0.5 * (centres**2).sum(axis=1)
    nearest: Ints = closeness.argmax(axis=1)
    return nearest


@dataclass(frozen=True, eq=False)
class Pca:
    """A projection onto principal components."""

    mean: Singles
    axes: Singles  # (components, length)

    @classmethod
    def of(cls, vectors: Singles, most: int) -> "Pca":
        mean = vectors.mean(axis=0)
        with threadpool_limits(1):
            axes = randomized_svd(vectors - mean, min(most, *vectors.shape), random_state=0)[2]
        return cls(mean, axes)

    def applied(self, vectors: Singles) -> Singles:
        components: Singles = (vectors - self.mean) @ self.axes.T
        return components
