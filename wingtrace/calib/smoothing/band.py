"""The banded equations of a path that fits its data and has little jerk.

Rows are frames, and the unknowns are x, y and z of each. `stiffness[i]` weighs the squared third
difference that starts at row i; it is zero wherever that would reach into another path.
"""

import numpy as np
import scipy.linalg

from wingtrace.core.arrays import Floats
from wingtrace.core.jit import kernel

ORDER = 3
_STENCIL = np.array([-1.0, 3.0, -3.0, 1.0])
_WIDTH = 3 * ORDER + 1


@kernel
def _assemble(information: Floats, stiffness: Floats, ridge: Floats) -> Floats:
    """LAPACK's lower band storage, transposed: entry [j, d] is the matrix's [j + d, j]."""
    band = np.zeros((3 * len(stiffness), _WIDTH))
    for row in range(len(stiffness)):
        for a in range(3):
            band[3 * row + a, 0] += ridge[row]
            for b in range(a, 3):
                band[3 * row + a, b - a] += information[row, a, b]
        if stiffness[row] > 0.0:
            for i in range(ORDER + 1):
                for j in range(i, ORDER + 1):
                    for a in range(3):
                        band[3 * (row + i) + a, 3 * (j - i)] += (
                            stiffness[row] * _STENCIL[i] * _STENCIL[j]
                        )
    return band


@kernel
def _inverse_blocks(factor: Floats) -> Floats:
    """The 3 x 3 blocks on the inverse's diagonal, from the Cholesky factor alone (Takahashi)."""
    size = len(factor)
    inverse = np.zeros((size + _WIDTH, _WIDTH))
    for j in range(size - 1, -1, -1):
        per_pivot = 1.0 / factor[j, 0]
        own = per_pivot
        for d in range(1, _WIDTH):
            total = 0.0
            for k in range(1, _WIDTH):
                total += factor[j, k] * inverse[j + min(k, d), abs(k - d)]
            inverse[j, d] = -total * per_pivot
            own -= factor[j, d] * inverse[j, d]
        inverse[j, 0] = own * per_pivot
    blocks = np.empty((size // 3, 3, 3))
    for row in range(size // 3):
        for a in range(3):
            for b in range(3):
                blocks[row, a, b] = inverse[3 * row + min(a, b), abs(a - b)]
    return blocks


@kernel
def bending_force(points: Floats, stiffness: Floats) -> Floats:
    """Minus half the gradient of the weighted squared jerk."""
    force = np.zeros_like(points)
    for row in range(len(points)):
        if stiffness[row] > 0.0:
            for a in range(3):
                jerk = 0.0
                for i in range(ORDER + 1):
                    jerk += _STENCIL[i] * points[row + i, a]
                for i in range(ORDER + 1):
                    force[row + i, a] -= stiffness[row] * _STENCIL[i] * jerk
    return force


class Band:
    """The factored sum of each row's (3, 3) information and the paths' stiffness.

    A trace of `typical_information` holds in place whatever nothing else fixes.
    """

    def __init__(self, information: Floats, stiffness: Floats, typical_information: Floats) -> None:
        self.ridge: Floats = 1e-9 * typical_information + 1e-13 * stiffness
        band = _assemble(information, stiffness, self.ridge).T
        self._factor = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)

    def solve(self, force: Floats) -> Floats:
        step: Floats = scipy.linalg.cho_solve_banded(
            (self._factor, True), force.ravel(), check_finite=False
        )
        return step.reshape(force.shape)

    def covariances(self) -> Floats:
        return _inverse_blocks(np.ascontiguousarray(self._factor.T))
