"""3 x 3 matrices as tuples of rows, which compiled loops keep in registers."""

from wingtrace.calib.projection import Three
from wingtrace.core.arrays import Floats
from wingtrace.core.jit import inlined

Block = tuple[Three, Three, Three]
NOTHING: Three = (0.0, 0.0, 0.0)
ZERO: Block = (NOTHING, NOTHING, NOTHING)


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
