"""The hawkmoth Manduca sexta, as textured sheets of vertices that a posture moves.

Lengths are millimetres from the middle of the head: x forward, y left, z toward the back.
A part's tile of texture runs from root to end down its rows. Its columns run around a tube from
the back to the back again, or across a wing from the leading edge.
"""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from wingtrace.core.arrays import Floats, Ints, unit
from wingtrace.simulate.moth.hovering import Posture

TILES = ("head", "eye", "thorax", "abdomen", "antenna", "leg", "forewing", "hindwing")
TILE_PX = 192
CROWN_SHARE = 0.5  # how far along the head its landmark lies

FLOWER_M = np.array([0.05, 0.0, -0.004])  # in the world: the throat that the proboscis enters
_HINGE = np.array([-8.5, 4.6, 2.2])
_MIRROR = np.array([1.0, -1.0, 1.0])
_WAIST_X, _ABDOMEN_LENGTH = -15.0, 29.0
_ABDOMEN_RADII = [3.6, 5.2, 5.6, 5.5, 5.1, 4.4, 3.4, 2.1, 0.0]
_WING_ROWS, _WING_COLUMNS = 19, 5
# Out from the hinge, and the leading and the trailing edge ahead of it.
_FOREWING: list[list[float]] = [
    [0, 1.5, -3.0],
    [8, 2.6, -7.5],
    [20, 3.4, -12.5],
    [31, 3.6, -16.0],
    [38, 3.2, -12.5],
    [45, 1.9, -6.0],
    [50, -0.8, -0.8],
]
_HINDWING = [
    [0, -2, -7],
    [5, -3, -15],
    [12, -5, -20],
    [20, -8, -21],
    [27, -11, -19],
    [31, -15, -15],
]
_WING_LENGTH = _FOREWING[-1][0]
_ANTENNA = [[0.8, 1.4, 2.3], [3.5, 6, 4.6], [5, 11.5, 5.8], [5, 16.5, 6], [3.6, 19, 5.6]]
_LEGS = [
    [[-5, 2, -4], [-2, 4.5, -8], [-5, 4, -11], [-3, 3.5, -16]],
    [[-9, 2.5, -4.5], [-8, 7, -9], [-14, 7, -13], [-18, 8, -20]],
    [[-13, 2.5, -4.5], [-14, 7.5, -9], [-22, 8, -12], [-29, 9.5, -17]],
]

Sheet = tuple[str, Floats]  # its tile, and (..., rows, columns, 3) vertices


def mottle(rng: np.random.Generator, size: tuple[int, int], grain_px: tuple[int, int]) -> Floats:
    """Draw smooth noise of about unit variance. Both sizes are (width, height)."""
    coarse = rng.standard_normal((size[1] // grain_px[1] + 2, size[0] // grain_px[0] + 2))
    smooth: Floats = cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)
    return smooth


def _bump(distance: Floats, width: float) -> Floats:
    return np.exp(-((distance / width) ** 2))


def _paint_trunk(along: Floats, aside: Floats) -> dict[str, Floats]:
    """Paint the trunk's tiles. `aside` is 0 on the back and 1 on the belly."""
    belly = 0.2 * _bump(aside - 1, 0.35)
    segment = (7 * along) % 1
    # Six pairs of yellow spots in black frames give Manduca sexta its name.
    spots = np.exp(-((((segment - 0.5) / 0.3) ** 2 + ((aside - 0.34) / 0.12) ** 2) ** 2))
    flank = 0.7 * spots * (along < 6 / 7) - 0.22 * _bump(aside - 0.34, 0.2)
    rings = (1 - 0.6 * _bump(segment - 0.94, 0.1)) * (1 - 0.4 * _bump(aside, 0.025))
    shoulders = 0.2 * _bump(aside - 0.2 - 0.15 * np.sin(np.pi * along), 0.05)
    crown = _bump(np.hypot(along - CROWN_SHARE, aside), 0.12)
    return {
        "head": 0.24 + 0.3 * crown + belly,
        "eye": np.full_like(along, 0.07),
        "thorax": 0.33 - shoulders - 0.2 * _bump(along - 0.8, 0.06) + belly,
        "abdomen": (0.34 + flank + belly) * rings,
        "antenna": 0.3 + 0.35 * _bump(aside, 0.5),
        "leg": 0.17 + 0.15 * (segment > 0.7),
    }


def _paint_wings(along: Floats, across: Floats, wobble: Floats) -> dict[str, Floats]:
    veins = 1 - 0.25 * _bump((8 * across) % 1 - 0.5, 0.1)
    zigzag = along + 0.025 * np.abs((8 * across) % 1 - 0.5) + 0.008 * wobble
    wave = zigzag + 0.14 * across**2
    bars = sum(_bump(wave - at, 0.016) for at in (0.24, 0.3, 0.56, 0.61, 0.66, 0.84))
    stigma = _bump(np.hypot(3 * (along - 0.46), across - 0.25), 0.05)
    fore = 0.38 - 0.2 * bars - 0.12 * _bump(wave - 0.6, 0.08) + 0.2 * _bump(wave - 0.74, 0.05)
    fore += 0.4 * stigma + 0.18 * _bump(wave - 0.89, 0.012) - 0.14 * _bump(across, 0.08)
    fringe = _bump(across - 1, 0.05) * (along > 0.6) * np.sin(110 * along)
    bands = sum(_bump(zigzag + 0.3 * across**2 - at, 0.045) for at in (0.3, 0.52, 0.66))
    hind = 0.55 - 0.36 * bands - 0.34 * _bump(zigzag + 0.3 * across**2 - 0.95, 0.14)
    return {"forewing": (fore + 0.2 * fringe) * veins, "hindwing": hind * veins}


@cache
def coat() -> Floats:
    """Paint the texture as (2, rows, columns): the tiles in a column, from above and below."""
    rng, size = np.random.default_rng(0), (TILE_PX, TILE_PX)
    along, across = np.meshgrid(*[np.linspace(0, 1, TILE_PX)] * 2, indexing="ij")
    tiles = _paint_trunk(along, 1 - np.abs(2 * across - 1))
    tiles |= _paint_wings(along, across, mottle(rng, size, (16, 16)))
    upper, under = [], []
    for name in TILES:
        scales = 1 + 0.1 * mottle(rng, size, (4, 4)) + 0.08 * mottle(rng, size, (14, 9))
        upper.append(scales * tiles[name])
        under.append(scales * (0.22 + 0.45 * tiles[name]) if "wing" in name else upper[-1])
    return np.clip([np.concatenate(upper), np.concatenate(under)], 0.03, 1.0)


def _interpolate(knots: ArrayLike, count: int) -> Floats:
    values = np.asarray(knots, dtype=float)
    spline = PchipInterpolator(np.linspace(0, 1, len(values)), values)
    return np.asarray(spline(np.linspace(0, 1, count)))


def _tube(spine: Floats, radii: Floats, around: int, back: Floats) -> Floats:
    """Rings along a (..., rows, 3) spine. Each starts and ends on the side toward `back`."""
    ahead = unit(np.gradient(spine, axis=-2))
    side = unit(np.cross(back, ahead))
    turn = np.linspace(0, 2 * np.pi, around + 1)[:, None]
    rings = np.cos(turn) * np.cross(ahead, side)[..., None, :] + np.sin(turn) * side[..., None, :]
    tube: Floats = spine[..., None, :] + radii[:, None, None] * rings
    return tube


def _ellipsoid(center: list[float], radii: list[float], rows: int, around: int) -> Floats:
    along = np.linspace(0, np.pi, rows)
    ball = _tube(np.outer(np.cos(along), [1, 0, 0]), np.sin(along), around, np.eye(3)[2])
    egg: Floats = ball * np.array(radii) + np.array(center)
    return egg


def _pair(tile: str, left: Floats, right: Floats) -> list[Sheet]:
    """Mirror the second of two sheets, which are both given as if on the left."""
    return [(tile, left), (tile, right * _MIRROR)]


@cache
def _rigid() -> list[Sheet]:
    eye = _ellipsoid([0.6, 2.6, 0.1], [2.1, 1.8, 2.1], 6, 8)
    antenna = _tube(
        _interpolate(_ANTENNA, 9), _interpolate([0.4, 0.5, 0.45, 0.15], 9), 4, np.eye(3)[2]
    )
    return [
        ("head", _ellipsoid([0, 0, 0], [3.8, 3.2, 3.3], 9, 12)),
        ("thorax", _ellipsoid([-9.8, 0, -0.6], [8.2, 5.9, 5.7], 11, 14)),
        *_pair("eye", eye, eye),
        *_pair("antenna", antenna, antenna),
    ]


@cache
def _outlines() -> tuple[Floats, Floats, Floats]:
    """The two wings' edges, and the abdomen's radii."""
    wings = _interpolate(_FOREWING, _WING_ROWS), _interpolate(_HINDWING, 11)
    return *wings, _interpolate(_ABDOMEN_RADII, 15)


def _abdomen(posture: Posture) -> Floats:
    radii = _outlines()[2]
    curl = np.sqrt(np.linspace(0, 1, len(radii)))  # most of the bend is near the waist
    droop, wag = posture.droop[:, None] * curl, posture.wag[:, None] * curl
    steps = np.stack([-np.cos(droop) * np.cos(wag), np.cos(droop) * np.sin(wag), -np.sin(droop)], 2)
    spine = (np.cumsum(steps, axis=1) - steps[:, :1]) * _ABDOMEN_LENGTH / (len(radii) - 1)
    return _tube(spine + np.array([_WAIST_X, 0, -0.8]), radii, 14, np.eye(3)[2])


def _wings(posture: Posture, outline: Floats, beneath: float) -> Floats:
    """Return (2, n, rows, columns, 3) wings, both as if on the left, twisting toward the tip."""
    plane, sweep, rise, feather, bend = (
        angle.T[..., None, None, None]
        for angle in (posture.plane, posture.sweep, posture.rise, posture.feather, posture.bend)
    )
    x, y, z = np.eye(3)
    forward, normal = np.cos(plane) * x - np.sin(plane) * z, np.sin(plane) * x + np.cos(plane) * z
    level = np.cos(sweep) * y + np.sin(sweep) * forward
    travel = np.cos(sweep) * forward - np.sin(sweep) * y
    span = np.cos(rise) * level + np.sin(rise) * normal
    upright = np.cos(rise) * normal - np.sin(rise) * level
    out, leading, trailing = outline.T[..., None, None]
    ahead = leading + np.linspace(0, 1, _WING_COLUMNS)[:, None] * (trailing - leading)
    share = out / _WING_LENGTH
    # The trailing edge gives way to the air, which cambers the wing.
    twist, bent = feather * (0.4 + 0.75 * share - 0.008 * ahead), bend * share
    spar = np.cos(bent) * span + np.sin(bent) * travel
    chord = np.cos(twist) * upright + np.sin(twist) * travel
    wings: Floats = _HINGE + out * spar + ahead * chord + beneath * travel
    return wings


def _legs(posture: Posture) -> list[Sheet]:
    spines = np.tile(np.array(_LEGS, dtype=float), (len(posture.legs), 1, 1, 1))
    spines[..., 0] += posture.legs[:, None, None] * (spines[..., 2] - spines[..., :1, 2])
    legs = _tube(spines, np.array([0.8, 0.6, 0.4, 0.2]), 4, np.eye(3)[1])
    return [sheet for leg in legs.swapaxes(0, 1) for sheet in _pair("leg", leg, leg)]


def _proboscis(posture: Posture) -> Floats:
    """An arch from the mouth to the flower."""
    throat = 1000 * ((FLOWER_M - posture.head_m)[:, None] @ posture.world_from_body)
    mouth, share = np.array([3.0, 0.0, -1.2]), np.linspace(0, 1, 10)[:, None]
    arch = 28 * share**2 * (1 - share) * posture.world_from_body[:, None, 2]
    spine = mouth + share * (throat - mouth) + arch
    return _tube(spine, np.linspace(0.4, 0.25, 10), 4, np.eye(3)[1])


def _sheets(posture: Posture) -> list[Sheet]:
    fore, hind, _ = _outlines()
    return [
        *_rigid(),
        ("abdomen", _abdomen(posture)),
        *_pair("forewing", *_wings(posture, fore, 0.0)),
        *_pair("hindwing", *_wings(posture, hind, 0.5)),
        *_legs(posture),
        ("leg", _proboscis(posture)),
    ]


def _in_world(posture: Posture, local_mm: Floats) -> Floats:
    world: Floats = local_mm @ posture.world_from_body.swapaxes(1, 2) / 1000
    return world + posture.head_m[:, None]


def surface(posture: Posture) -> Floats:
    """Return the (n, vertices, 3) vertices in the world, in metres."""
    count = len(posture.head_m)
    sheets = [np.broadcast_to(grid, (count, *grid.shape[-3:])) for _, grid in _sheets(posture)]
    flat = [grid.reshape(count, -1, 3) for grid in sheets]
    return _in_world(posture, np.concatenate(flat, axis=1))


def _tips(posture: Posture) -> Floats:
    """Return the (2, n, 3) wing tips, both as if on the left."""
    return _wings(posture, _outlines()[0][-1:], 0.0)[:, :, 0, 0]


def landmarks(posture: Posture) -> Floats:
    """Return (n, 4, 3) in the world: the head's crown, and the tips of abdomen and wings."""
    head, (left, right) = _rigid()[0][1], _tips(posture)
    crown = np.broadcast_to(head[round(CROWN_SHARE * (len(head) - 1)), 0], left.shape)
    ends = [crown, _abdomen(posture)[:, -1, 0], left, right * _MIRROR]
    return _in_world(posture, np.stack(ends, axis=1))


def wing_directions(posture: Posture) -> Floats:
    """Return (2, n, 3) directions from hinge to tip on the body, both as if on the left."""
    return unit(_tips(posture) - _HINGE)


@dataclass(frozen=True, eq=False)
class Skin:
    """What joins and covers the vertices of `surface`, the same in every posture."""

    faces: Ints  # (faces, 3), anticlockwise when a wing is seen from above
    broad_faces: Ints  # without antennae, legs and proboscis, which are too thin to hide anything
    texels: Floats  # (vertices, 2): the column and row in `coat`


def skin(posture: Posture) -> Skin:
    faces, broad, texels, first, last_tile = [], [], [], 0, ""
    for tile, grid in _sheets(posture):
        rows, columns = grid.shape[-3:-1]
        index = first + np.arange(rows * columns).reshape(rows, columns)
        a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
        triangles = np.stack([a, c, b, a, d, c], axis=-1).reshape(-1, 3)
        faces.append(triangles[:, ::-1] if tile == last_tile else triangles)  # a mirror image
        if tile not in ("antenna", "leg"):
            broad.append(faces[-1])
        across, along = np.meshgrid(np.linspace(0, 1, columns), np.linspace(0, 1, rows))
        in_tile = (TILE_PX - 1) * np.column_stack([across.ravel(), along.ravel()])
        texels.append(in_tile + np.array([0, TILE_PX * TILES.index(tile)]))
        first, last_tile = first + index.size, tile
    return Skin(np.concatenate(faces), np.concatenate(broad), np.concatenate(texels))
