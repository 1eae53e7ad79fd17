"""Detectors of auxiliary parts, and their votes for landmarks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, length_of
from wingtrace.pose3d.parts.discovery import Cluster
from wingtrace.pose3d.parts.examples import Examples
from wingtrace.pose3d.parts.grids import PATCH, STEP, Singles, vertex
from wingtrace.pose3d.parts.hog import LENGTH, described_with_jitter, nodes_of, scores_at
from wingtrace.pose3d.parts.views import View
from wingtrace.pose3d.parts.whitening import Whitening

MOST_PARTS = 1000
PREDICTIVE = 2.0  # tau: the most disagreement, in grid steps
FIRING = 0.5  # of the score of a part's own patches
BLUR = 0.7
POWER = 0.5
_AROUND = np.array([(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)])


@dataclass(frozen=True, eq=False)
class Firings:
    """The parts that were detected in a view."""

    parts: Ints
    places: Floats  # (firings, 2), in grid steps
    strengths: Floats  # by how much each score passes its threshold


def predictiveness(cluster: Cluster, points: Floats) -> tuple[Floats, Floats]:
    """The mean offset to each landmark and the disagreement about it, in grid steps.

    A patch is compared with the mean of the others, or small clusters would seem the best.
    The disagreement is infinite for a landmark that fewer than half of the patches know.
    """
    offsets = (points[cluster.rows] - cluster.centres[:, None]) / STEP
    counts = is_seen(offsets).sum(axis=0)
    means = np.nansum(offsets, axis=0) / np.maximum(counts, 1)[:, None]
    disagreement = np.nansum(length_of(offsets - means), axis=0) / np.maximum(counts - 1, 1)
    return means, np.where(counts >= max(len(offsets) / 2, 2), disagreement, np.inf)


def _most_useful(disagreements: Floats, sizes: Ints) -> Ints:
    """Predictive clusters, which the landmarks choose in turn, so that each gets its share."""
    worth = np.where(disagreements <= PREDICTIVE, sizes[:, None] / (disagreements + BLUR), 0)
    ranks = np.argsort(np.argsort(-worth, axis=0, kind="stable"), axis=0)
    turns = np.where(worth > 0, ranks, len(sizes)).min(axis=1)
    return np.argsort(turns, kind="stable")[: min(MOST_PARTS, int((turns < len(sizes)).sum()))]


@dataclass(frozen=True, eq=False)
class Auxiliary:
    detectors: Singles  # whose scores are zero at the threshold
    offsets: Floats  # (parts, landmarks, 2), in grid steps
    disagreements: Floats  # (parts, landmarks)
    pictures: Image  # (parts, side, side): the seed of each

    @classmethod
    def fitted(
        cls,
        clusters: list[Cluster],
        examples: Examples,
        whitening: Whitening,
        is_over: Callable[[], bool],
    ) -> "Auxiliary | None":
        """As many of the best as there is time for; None if no cluster predicts a landmark."""
        if not clusters:
            return None
        judged = [predictiveness(cluster, examples.points) for cluster in clusters]
        offsets, disagreements = (np.array(column) for column in zip(*judged, strict=True))
        useful = _most_useful(disagreements, np.array([len(c.rows) for c in clusters]))
        means, pictures = [], []
        for index in useful:
            if is_over():
                break
            centres = clusters[index].centres
            greys = [examples.greys[row] for row in clusters[index].rows]
            means.append(described_with_jitter(greys, centres, examples.contrast, 1).mean(axis=0))
            pictures.append(View.around(centres[0], 0.0, 1.0, PATCH // 2).cut(greys[0]))
        if not means:
            return None
        detectors = whitening.detectors(np.array(means))
        detectors[:, -1] -= FIRING * np.linalg.norm(whitening.whitened(np.array(means)), axis=1)
        kept = useful[: len(means)]
        return cls(detectors, offsets[kept], disagreements[kept], np.array(pictures))

    def firings(self, windows: Singles) -> Firings:
        """Each part's best place, if it passes: sought cell by cell, then node by node."""
        coarse = nodes_of(windows, every=2)
        scores = scores_at(windows, coarse, self.detectors)
        parts = np.flatnonzero(scores.max(axis=1) > -1)  # it may yet pass between the cells
        nodes = coarse[scores.argmax(axis=1)[parts]]
        nodes = nodes + _AROUND[self._scores_around(windows, parts, nodes).argmax(axis=1)]
        _, above, _, left, best, right, _, below, _ = self._scores_around(windows, parts, nodes).T
        places = nodes + np.column_stack([vertex(left, best, right), vertex(above, best, below)])
        return Firings(parts[best > 0], places[best > 0], best[best > 0])

    def _scores_around(self, windows: Singles, parts: Ints, nodes: Ints) -> Floats:
        last = np.array(windows.shape[1::-1]) - 1
        weights, scores = self.detectors[parts], np.empty((len(parts), len(_AROUND)))
        for index, step in enumerate(_AROUND):
            x, y = np.clip(nodes + step, 0, last).T
            features = windows[y, x].reshape(-1, LENGTH)
            scores[:, index] = np.einsum("pi,pi->p", features, weights[:, :-1]) + weights[:, -1]
        return scores

    def weights(self, firings: Firings) -> Floats:
        """Of each firing's vote for each landmark; zero where the part does not predict it."""
        disagreements = self.disagreements[firings.parts]
        weights = firings.strengths[:, None] / (disagreements**2 + BLUR**2)
        return np.where(disagreements <= PREDICTIVE, weights, 0.0)

    def votes(self, firings: Firings, rows: int, columns: int) -> Singles:
        """(landmarks, rows, columns): the votes, each spread by its part's disagreement."""
        votes = np.zeros((self.offsets.shape[1], rows, columns), np.float32)
        for landmark, weights in enumerate(self.weights(firings).T):
            cast = weights > 0
            parts = firings.parts[cast]
            x, y = (firings.places[cast] + self.offsets[parts, landmark]).T[..., None]
            variances = self.disagreements[parts, landmark, None] ** 2 + BLUR**2
            across = np.exp(np.maximum(-((np.arange(columns) - x) ** 2) / (2 * variances), -30))
            down = np.exp(np.maximum(-((np.arange(rows) - y) ** 2) / (2 * variances), -30))
            votes[landmark] = (down.T * weights[cast]) @ across
        # Overlapping parts see the same pixels, so their votes are worth less than their sum.
        return votes**POWER
