"""A mixture of pictorial structures whose components share their appearance terms."""

from dataclasses import dataclass
from heapq import nlargest

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, Singles, is_seen
from wingtrace.pose3d.landmarks.parts.examples import Examples
from wingtrace.pose3d.landmarks.parts.hog import (
    LENGTH,
    Whitening,
    described_with_jitter,
    nodes_of,
    scores_at,
)
from wingtrace.pose3d.landmarks.parts.springs import (
    Solution,
    Structure,
    clusters_of,
    springs_of,
    tree_of,
)

_MOST_LOOKS = 30
_EVIDENCE_WEIGHT = 1.5  # of a deviation of detector score, against the springs' log density
_RIVALS = 3  # components whose max-marginals offer candidates
_COPIES = 5
_GENERAL_ROWS = 2  # how many rows the mean of all patches counts for in each appearance cluster


def landmark_windows(examples: Examples) -> Singles:
    """(rows, landmarks, LENGTH); zero where there is no label."""
    rows, landmarks = np.nonzero(is_seen(examples.points))
    features = np.zeros((*examples.points.shape[:2], LENGTH), np.float32)
    greys, centres = (
        [examples.greys[row] for row in rows.tolist()],
        examples.points[rows, landmarks],
    )
    copies = _COPIES if len(rows) < 5000 else 1  # many labels bring their own variety
    features[rows, landmarks] = described_with_jitter(greys, centres, examples.contrast, copies)
    return features


@dataclass(frozen=True, eq=False)
class Explanation:
    """How one component explains a view."""

    score: float
    evidence: Singles  # (landmarks, rows, columns)
    solution: Solution


@dataclass(frozen=True, eq=False)
class Mixture:
    edges: Ints
    offsets: Floats  # (components, edges, 2), in grid steps
    variances: Floats
    detectors: Singles  # one for each appearance cluster
    owners: Ints  # the landmark of each detector
    shared: Mask  # (components, detectors)

    @classmethod
    def fitted(
        cls, poses: Floats, clusters: list[Ints], features: Singles, whitening: Whitening
    ) -> "Mixture":
        """To poses in grid steps, the rows of each pose cluster, and `landmark_windows`."""
        means, owners, shared = [], [], []
        for landmark in range(poses.shape[1]):
            rows = np.flatnonzero(is_seen(poses[:, landmark]))
            own = features[rows, landmark]
            white = whitening.whitened(own).astype(np.float64)
            white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-6
            looks = clusters_of(white @ white.T, _MOST_LOOKS)
            if len(looks) > 1:
                looks.append(np.arange(len(rows)))
            for look in looks:
                trust = len(look) / (len(look) + _GENERAL_ROWS)
                means.append(trust * own[look].mean(axis=0) + (1 - trust) * own.mean(axis=0))
                owners.append(landmark)
                is_general = len(look) == len(rows)
                shared.append([is_general or np.isin(rows[look], c).any() for c in clusters])
        edges = tree_of(poses)
        detectors = whitening.detectors(np.array(means))
        springs = springs_of(poses, edges, clusters)
        return cls(edges, *springs, detectors, np.array(owners), np.array(shared).T)

    def responses(self, windows: Singles) -> Singles:
        """(detectors, rows, columns)."""
        scores = scores_at(windows, nodes_of(windows), self.detectors)
        return scores.reshape(-1, *windows.shape[:2])

    def blank_score(self, landmark: int) -> float:
        """What a featureless window scores: much, for a tip that is mostly surrounded by sky."""
        return max(float(self.detectors[self.owners == landmark, -1].max()), 0.0)

    def explanations(self, responses: Singles, votes: Singles) -> list[Explanation]:
        """The best few components, best first."""
        found = (self._explained(c, responses, votes) for c in range(len(self.offsets)))
        return nlargest(_RIVALS, found, key=lambda explanation: explanation.score)

    def _explained(self, component: int, responses: Singles, votes: Singles) -> Explanation:
        evidence = votes.copy()
        for landmark, terms in enumerate(evidence):
            terms += responses[self.shared[component] & (self.owners == landmark)].max(axis=0)
        variances = self.variances[component]
        tree = Structure(self.edges, self.offsets[component], 0.5 / (_EVIDENCE_WEIGHT * variances))
        solution = tree.solved(evidence)
        vagueness = 0.5 * float(np.log(variances).sum()) / _EVIDENCE_WEIGHT
        return Explanation(solution.score - vagueness, evidence, solution)
