"""The banded equations of a path that fits its data and has little jerk.

Rows are frames, and the unknowns are x, y and z of each. `stiffness[i]` weighs the squared third
difference that starts at row i; it is zero wherever that would reach into another path.

The matrix is factored as U' D U in 3 x 3 blocks. LAPACK's banded solver takes several times as
long on so narrow a band, and cannot give the inverse's diagonal. The blocks are tuples of rows,
which compiled loops keep in registers.
"""

import numpy as np

from wingtrace.calib.projection import Three
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import inlined, kernel

Block = tuple[Three, Three, Three]
_ZERO_ROW: Three = (0.0, 0.0, 0.0)
_ZERO: Block = (_ZERO_ROW, _ZERO_ROW, _ZERO_ROW)

ORDER = 3  # of the difference that is penalised: jerk
_INVERSE, _NEXT, _SECOND, _THIRD = 0, 9, 18, 27  # a row of the factor: D's inverse, then U


@inlined
def _block_at(array: Floats, row: int, first: int) -> Block:
    """The nine numbers from column `first` on."""
    return (
        (array[row, first], array[row, first + 1], array[row, first + 2]),
        (array[row, first + 3], array[row, first + 4], array[row, first + 5]),
        (array[row, first + 6], array[row, first + 7], array[row, first + 8]),
    )


@inlined
def _store(array: Floats, row: int, first: int, block: Block) -> None:
    array[row, first], array[row, first + 1], array[row, first + 2] = block[0]
    array[row, first + 3], array[row, first + 4], array[row, first + 5] = block[1]
    array[row, first + 6], array[row, first + 7], array[row, first + 8] = block[2]


@inlined
def _transpose(m: Block) -> Block:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def _add_identity(m: Block, scale: float) -> Block:
    (a, b, c), (d, e, f), (g, h, i) = m
    return (a + scale, b, c), (d, e + scale, f), (g, h, i + scale)


@inlined
def _sub_vecmat(start: Three, v: Three, m: Block) -> Three:
    """start - v @ m"""
    return (
        start[0] - v[0] * m[0][0] - v[1] * m[1][0] - v[2] * m[2][0],
        start[1] - v[0] * m[0][1] - v[1] * m[1][1] - v[2] * m[2][1],
        start[2] - v[0] * m[0][2] - v[1] * m[1][2] - v[2] * m[2][2],
    )


@inlined
def _sub_matmul(start: Block, a: Block, b: Block) -> Block:
    """start - a @ b"""
    return (
        _sub_vecmat(start[0], a[0], b),
        _sub_vecmat(start[1], a[1], b),
        _sub_vecmat(start[2], a[2], b),
    )


@inlined
def _vecmat(v: Three, m: Block) -> Three:
    """v @ m"""
    return (
        v[0] * m[0][0] + v[1] * m[1][0] + v[2] * m[2][0],
        v[0] * m[0][1] + v[1] * m[1][1] + v[2] * m[2][1],
        v[0] * m[0][2] + v[1] * m[1][2] + v[2] * m[2][2],
    )


@inlined
def _matmul(a: Block, b: Block) -> Block:
    return _vecmat(a[0], b), _vecmat(a[1], b), _vecmat(a[2], b)


@inlined
def _symmetrize(m: Block) -> Block:
    """The upper triangle, mirrored; the compiler then skips whatever made the lower one."""
    (a, b, c), (_, d, e), (_, _, f) = m
    return (a, b, c), (b, d, e), (c, e, f)


@inlined
def _invert_symmetric(m: Block) -> Block:
    """By elimination, which stays accurate where cofactors would cancel."""
    (a, b, c), (_, d, e), (_, _, f) = m
    per_a = 1.0 / a
    p, q = b * per_a, c * per_a
    per_d = 1.0 / (d - p * b)
    r = (e - p * c) * per_d
    zz = 1.0 / (f - q * c - r * (e - p * c))
    yz, yy = -r * zz, per_d + r * r * zz
    xz, xy = -p * yz - q * zz, -p * yy - q * yz
    return (per_a - p * xy - q * xz, xy, xz), (xy, yy, yz), (xz, yz, zz)


@kernel
def _factor(information: Floats, stiffness: Floats, ridge: Floats) -> Floats:
    factor = np.empty((len(stiffness), 36))
    # What the rows so far leave of the next three, and the stiffness of the last three.
    m00 = m01 = m02 = m11 = m12 = m22 = _ZERO
    s1 = s2 = s3 = 0.0
    for row in range(len(stiffness)):
        s0 = stiffness[row]
        (a, b, c), (_, d, e), (_, _, f) = _block_at(information, row, 0)
        diagonal = (
            (m00[0][0] + a, m00[0][1] + b, m00[0][2] + c),
            (0.0, m00[1][1] + d, m00[1][2] + e),
            (0.0, 0.0, m00[2][2] + f),
        )
        # The sums of products of the stencil -1, 3, -3, 1 with itself, shifted by 0 to 3 rows.
        inverse = _invert_symmetric(_add_identity(diagonal, s0 + 9.0 * (s1 + s2) + s3 + ridge[row]))
        a1 = _add_identity(m01, -3.0 * (s0 + s2) - 9.0 * s1)
        a2 = _add_identity(m02, 3.0 * (s0 + s1))
        a3 = _add_identity(_ZERO, -s0)
        u1, u2, u3 = _matmul(inverse, a1), _matmul(inverse, a2), _matmul(inverse, a3)
        t1, t2 = _transpose(a1), _transpose(a2)
        m00, m01 = _sub_matmul(m11, t1, u1), _sub_matmul(m12, t1, u2)
        m02 = _sub_matmul(_ZERO, t1, u3)
        m11, m12 = _sub_matmul(m22, t2, u2), _sub_matmul(_ZERO, t2, u3)
        m22 = _sub_matmul(_ZERO, a3, u3)
        m00, m11, m22 = _symmetrize(m00), _symmetrize(m11), _symmetrize(m22)
        s1, s2, s3 = s0, s1, s2
        _store(factor, row, _INVERSE, inverse)
        _store(factor, row, _NEXT, u1)
        _store(factor, row, _SECOND, u2)
        _store(factor, row, _THIRD, u3)
    return factor


@kernel
def _solve(factor: Floats, force: Floats) -> Floats:
    step = np.empty_like(force)
    first = second = third = _ZERO_ROW
    for row in range(len(force)):
        left = (force[row, 0] + first[0], force[row, 1] + first[1], force[row, 2] + first[2])
        step[row, 0], step[row, 1], step[row, 2] = _vecmat(left, _block_at(factor, row, _INVERSE))
        first = _sub_vecmat(second, left, _block_at(factor, row, _NEXT))
        second = _sub_vecmat(third, left, _block_at(factor, row, _SECOND))
        third = _sub_vecmat(_ZERO_ROW, left, _block_at(factor, row, _THIRD))
    first = second = third = _ZERO_ROW
    for row in range(len(force) - 1, -1, -1):
        x = (step[row, 0], step[row, 1], step[row, 2])
        x = _sub_vecmat(x, third, _transpose(_block_at(factor, row, _THIRD)))
        x = _sub_vecmat(x, second, _transpose(_block_at(factor, row, _SECOND)))
        x = _sub_vecmat(x, first, _transpose(_block_at(factor, row, _NEXT)))
        step[row, 0], step[row, 1], step[row, 2] = x
        first, second, third = x, first, second
    return step


@kernel
def _inverse_blocks(factor: Floats) -> Floats:
    """The blocks on the inverse's diagonal, from the factor alone (Takahashi's recursion)."""
    blocks = np.empty((len(factor), 9))
    c11 = c12 = c13 = c22 = c23 = c33 = _ZERO  # the inverse among the next three rows
    for row in range(len(factor) - 1, -1, -1):
        u1, u2 = _block_at(factor, row, _NEXT), _block_at(factor, row, _SECOND)
        u3 = _block_at(factor, row, _THIRD)
        c01 = _sub_matmul(_sub_matmul(_ZERO, u3, _transpose(c13)), u2, _transpose(c12))
        c01 = _sub_matmul(c01, u1, c11)
        c02 = _sub_matmul(_sub_matmul(_sub_matmul(_ZERO, u3, _transpose(c23)), u2, c22), u1, c12)
        c03 = _sub_matmul(_sub_matmul(_sub_matmul(_ZERO, u3, c33), u2, c23), u1, c13)
        c00 = _sub_matmul(_block_at(factor, row, _INVERSE), u3, _transpose(c03))
        c00 = _symmetrize(_sub_matmul(_sub_matmul(c00, u2, _transpose(c02)), u1, _transpose(c01)))
        _store(blocks, row, 0, c00)
        c11, c12, c13, c22, c23, c33 = c00, c01, c02, c11, c12, c22
    return blocks


@kernel
def bending_force(points: Floats, stiffness: Floats) -> Floats:
    """Minus half the gradient of the weighted squared jerk."""
    force = np.empty_like(points)
    for axis in range(3):
        j1 = j2 = j3 = 0.0
        for row in range(len(points)):
            j0 = 0.0
            if stiffness[row] > 0.0:
                inner = points[row + 2, axis] - points[row + 1, axis]
                j0 = stiffness[row] * (points[row + 3, axis] - points[row, axis] - 3.0 * inner)
            force[row, axis] = j0 - j3 - 3.0 * (j1 - j2)
            j1, j2, j3 = j0, j1, j2
    return force


class Band:
    """The factored sum of each row's (3, 3) information and the paths' stiffness.

    A trace of `typical_information` holds in place whatever nothing else fixes.
    """

    def __init__(self, information: Floats, stiffness: Floats, typical_information: Floats) -> None:
        self.ridge: Floats = 1e-9 * typical_information + 1e-13 * stiffness
        self._factor = _factor(information.reshape(-1, 9), stiffness, self.ridge)

    def solve(self, force: Floats) -> Floats:
        return _solve(self._factor, force.reshape(-1, 3)).reshape(force.shape)

    def covariances(self) -> Floats:
        return _inverse_blocks(self._factor).reshape(-1, 3, 3)
