"""Keeping the distance between two keypoints constant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg

from wingtrace.calib.smoothing.band import Band, bending_force
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.core.arrays import Floats, Ints, Mask, length_of


@dataclass(frozen=True, eq=False)
class Bones:
    """Pairs of rows, and how far apart each pair should be."""

    first: Ints
    second: Ints
    lengths: Floats

    @classmethod
    def measured(
        cls, timeline: Timeline, bones: Sequence[tuple[int, int]], points: Floats, anchored: Mask
    ) -> "Bones":
        """Each track's own median length for each pair of keypoints."""
        tracks = np.unique(timeline.tracks[timeline.series], return_inverse=True)[1]
        keypoints = timeline.keypoints[timeline.series]
        instants = tracks * (int(timeline.frames.max()) + 1) + timeline.frames
        found = []
        for bone in bones:
            one, other = (np.flatnonzero(keypoints == keypoint) for keypoint in bone)
            _, i, j = np.intersect1d(instants[one], instants[other], return_indices=True)
            first, second = one[i], other[j]
            apart = length_of(points[second] - points[first])
            apart[~(anchored[first] & anchored[second])] = np.nan
            lengths = pd.Series(apart).groupby(tracks[first]).transform("median").to_numpy()
            found.append([column[lengths > 0] for column in (first, second, lengths)])
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def step(
        self, points: Floats, information: Floats, pull: Floats, stiffness: Floats, hold: Floats
    ) -> Floats:
        """A Gauss-Newton step in which each bone has the information `hold` of its first row.

        Bones join different paths, which breaks the band; the band still preconditions the solve.
        """
        along = points[self.second] - points[self.first]
        apart, root = np.maximum(length_of(along), 1e-12), np.sqrt(hold[self.first])
        gradient = along * (root / apart)[:, None]
        columns = 3 * np.column_stack([self.first, self.second])[:, :, None] + np.arange(3)
        jacobian = scipy.sparse.csr_array(
            (
                np.hstack([-gradient, gradient]).ravel(),
                columns.ravel(),
                6 * np.arange(len(root) + 1),
            ),
            shape=(len(root), points.size),
        )
        band, transposed = Band(information, stiffness, hold * 1e-2), jacobian.T.tocsr()
        force = pull + bending_force(points, stiffness)
        force += (transposed @ (root * (self.lengths - apart))).reshape(-1, 3)

        def apply(flat: Floats) -> Floats:
            step = flat.reshape(-1, 3)
            own = np.einsum("nij,nj->ni", information, step) - bending_force(step, stiffness)
            result: Floats = (own + band.ridge[:, None] * step).ravel() + transposed @ (
                jacobian @ flat
            )
            return result

        matrix, inverse = (
            scipy.sparse.linalg.LinearOperator((points.size, points.size), action, dtype=np.float64)
            for action in (apply, band.solve)
        )
        step: Floats = scipy.sparse.linalg.cg(
            matrix, force.ravel(), rtol=1e-3, maxiter=100, M=inverse
        )[0]
        return step.reshape(-1, 3)
