"""The banded equations of a path that fits its data and has little jerk.

Rows are frames, and the unknowns are x, y and z of each. `stiffness[i]` weighs the squared third
difference that starts at row i; it is zero wherever that would reach into another path.

The matrix is factored as U' D U in 3 x 3 blocks. LAPACK's banded solver takes several times as
long on so narrow a band, and cannot give the inverse's diagonal.

3 x 3 matrices as tuples of rows, which compiled loops keep in registers.
"""

import numpy as np

from wingtrace.calib.projection import Three
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import inlined, kernel

Block = tuple[Three, Three, Three]
NOTHING: Three = (0.0, 0.0, 0.0)
ZERO: Block = (NOTHING, NOTHING, NOTHING)

ORDER = 3
_INVERSE, _NEXT, _SECOND, _THIRD = 0, 9, 18, 27  # a row of the factor: D's inverse, then U


@inlined
def vector_at(array: Floats, row: int) -> Three:
    return array[row, 0], array[row, 1], array[row, 2]


@inlined
def block_at(array: Floats, row: int, first: int) -> Block:
    """The nine numbers from column `first` on."""
    return (
        (array[row, first], array[row, first + 1], array[row, first + 2]),
        (array[row, first + 3], array[row, first + 4], array[row, first + 5]),
        (array[row, first + 6], array[row, first + 7], array[row, first + 8]),
    )


@inlined
def store(array: Floats, row: int, first: int, block: Block) -> None:
    array[row, first], array[row, first + 1], array[row, first + 2] = block[0]
    array[row, first + 3], array[row, first + 4], array[row, first + 5] = block[1]
    array[row, first + 6], array[row, first + 7], array[row, first + 8] = block[2]


@inlined
def transposed(m: Block) -> Block:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def plus_identity(m: Block, scale: float) -> Block:
    (a, b, c), (d, e, f), (g, h, i) = m
    return (a + scale, b, c), (d, e + scale, f), (g, h, i + scale)


@inlined
def less_mix(start: Three, v: Three, m: Block) -> Three:
    """start - v @ m"""
    return (
        start[0] - v[0] * m[0][0] - v[1] * m[1][0] - v[2] * m[2][0],
        start[1] - v[0] * m[0][1] - v[1] * m[1][1] - v[2] * m[2][1],
        start[2] - v[0] * m[0][2] - v[1] * m[1][2] - v[2] * m[2][2],
    )


@inlined
def less_product(start: Block, a: Block, b: Block) -> Block:
    """start - a @ b"""
    return less_mix(start[0], a[0], b), less_mix(start[1], a[1], b), less_mix(start[2], a[2], b)


@inlined
def mix(v: Three, m: Block) -> Three:
    """v @ m"""
    return (
        v[0] * m[0][0] + v[1] * m[1][0] + v[2] * m[2][0],
        v[0] * m[0][1] + v[1] * m[1][1] + v[2] * m[2][1],
        v[0] * m[0][2] + v[1] * m[1][2] + v[2] * m[2][2],
    )


@inlined
def product(a: Block, b: Block) -> Block:
    return mix(a[0], b), mix(a[1], b), mix(a[2], b)


@inlined
def symmetric(m: Block) -> Block:
    """The upper triangle, mirrored; the compiler then skips whatever made the lower one."""
    (a, b, c), (_, d, e), (_, _, f) = m
    return (a, b, c), (b, d, e), (c, e, f)


@inlined
def symmetric_inverse(m: Block) -> Block:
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
    m00 = m01 = m02 = m11 = m12 = m22 = ZERO
    s1 = s2 = s3 = 0.0
    for row in range(len(stiffness)):
        s0 = stiffness[row]
        (a, b, c), (_, d, e), (_, _, f) = block_at(information, row, 0)
        own = (
            (m00[0][0] + a, m00[0][1] + b, m00[0][2] + c),
            (0.0, m00[1][1] + d, m00[1][2] + e),
            (0.0, 0.0, m00[2][2] + f),
        )
        # The sums of products of the stencil -1, 3, -3, 1 with itself, shifted by 0 to 3 rows.
        inverse = symmetric_inverse(plus_identity(own, s0 + 9.0 * (s1 + s2) + s3 + ridge[row]))
        a1 = plus_identity(m01, -3.0 * (s0 + s2) - 9.0 * s1)
        a2 = plus_identity(m02, 3.0 * (s0 + s1))
        a3 = plus_identity(ZERO, -s0)
        u1, u2, u3 = product(inverse, a1), product(inverse, a2), product(inverse, a3)
        t1, t2 = transposed(a1), transposed(a2)
        m00, m01, m02 = (
            less_product(m11, t1, u1),
            less_product(m12, t1, u2),
            less_product(ZERO, t1, u3),
        )
        m11, m12 = less_product(m22, t2, u2), less_product(ZERO, t2, u3)
        m22 = less_product(ZERO, a3, u3)
        m00, m11, m22 = symmetric(m00), symmetric(m11), symmetric(m22)
        s1, s2, s3 = s0, s1, s2
        store(factor, row, _INVERSE, inverse)
        store(factor, row, _NEXT, u1)
        store(factor, row, _SECOND, u2)
        store(factor, row, _THIRD, u3)
    return factor


@kernel
def _solve(factor: Floats, force: Floats) -> Floats:
    step = np.empty_like(force)
    first = second = third = NOTHING
    for row in range(len(force)):
        left = (force[row, 0] + first[0], force[row, 1] + first[1], force[row, 2] + first[2])
        step[row, 0], step[row, 1], step[row, 2] = mix(left, block_at(factor, row, _INVERSE))
        first = less_mix(second, left, block_at(factor, row, _NEXT))
        second = less_mix(third, left, block_at(factor, row, _SECOND))
        third = less_mix(NOTHING, left, block_at(factor, row, _THIRD))
    first = second = third = NOTHING
    for row in range(len(force) - 1, -1, -1):
        own = less_mix(vector_at(step, row), third, transposed(block_at(factor, row, _THIRD)))
        own = less_mix(own, second, transposed(block_at(factor, row, _SECOND)))
        own = less_mix(own, first, transposed(block_at(factor, row, _NEXT)))
        step[row, 0], step[row, 1], step[row, 2] = own
        first, second, third = own, first, second
    return step


@kernel
def _inverse_blocks(factor: Floats) -> Floats:
    """The blocks on the inverse's diagonal, from the factor alone (Takahashi's recursion)."""
    blocks = np.empty((len(factor), 9))
    c11 = c12 = c13 = c22 = c23 = c33 = ZERO  # the inverse among the next three rows
    for row in range(len(factor) - 1, -1, -1):
        u1, u2 = block_at(factor, row, _NEXT), block_at(factor, row, _SECOND)
        u3 = block_at(factor, row, _THIRD)
        c01 = less_product(
            less_product(less_product(ZERO, u3, transposed(c13)), u2, transposed(c12)), u1, c11
        )
        c02 = less_product(less_product(less_product(ZERO, u3, transposed(c23)), u2, c22), u1, c12)
        c03 = less_product(less_product(less_product(ZERO, u3, c33), u2, c23), u1, c13)
        c00 = less_product(block_at(factor, row, _INVERSE), u3, transposed(c03))
        c00 = symmetric(less_product(less_product(c00, u2, transposed(c02)), u1, transposed(c01)))
        store(blocks, row, 0, c00)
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
