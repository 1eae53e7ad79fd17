"""Detectors of auxiliary parts, and their votes for landmarks."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.pose3d.landmarks.parts.grids import vertex
from wingtrace.pose3d.landmarks.parts.hog import LENGTH, nodes_of, scores_at

BLUR = 0.7  # grid steps: the spread of a vote by a part whose patches agree exactly
_DISTRUST = 3  # the power of its reliability in the weight of a vote
_AROUND = np.array([(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)])


@dataclass(frozen=True, eq=False)
class Firings:
    """The parts that were detected in a view."""

    parts: Ints
    places: Floats  # (firings, 2), in steps of the parts' grid
    strengths: Floats  # by how much each score passes its threshold


@dataclass(frozen=True, eq=False)
class Auxiliary:
    detectors: Singles  # whose scores are zero at the threshold
    offsets: Floats  # (parts, landmarks, 2), in grid steps
    disagreements: Floats  # (parts, landmarks)
    reliabilities: Floats  # the share of its votes that hit; zero where it predicts nothing
    pictures: Image  # (parts, side, side): the seed of each

    def subset(self, parts: Ints) -> "Auxiliary":
        return Auxiliary(*(array[parts] for array in vars(self).values()))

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
        return firings.strengths[:, None] * self.worth()[firings.parts]

    def worth(self) -> Floats:
        """(parts, landmarks): the height of a vote of unit strength."""
        return self.reliabilities**_DISTRUST / (self.disagreements**2 + BLUR**2)

    def votes(self, firings: Firings, rows: int, columns: int) -> Singles:
        """(landmarks, rows, columns): the votes, each spread by its part's disagreement.

        They lie on the landmarks' grid, which is twice as fine as that of the parts.
        """
        votes = np.zeros((self.offsets.shape[1], rows, columns), np.float32)
        for landmark, weights in enumerate(self.weights(firings).T):
            cast = weights > 0
            parts = firings.parts[cast]
            x, y = (firings.places[cast] + self.offsets[parts, landmark]).T[..., None]
            variances = self.disagreements[parts, landmark, None] ** 2 + BLUR**2
            across = np.exp(np.maximum(-((np.arange(columns) / 2 - x) ** 2) / (2 * variances), -30))
            down = np.exp(np.maximum(-((np.arange(rows) / 2 - y) ** 2) / (2 * variances), -30))
            votes[landmark] = (down.T * weights[cast]) @ across
        # Overlapping parts see the same pixels, so their votes are worth less than their sum.
        return np.log1p(votes)
