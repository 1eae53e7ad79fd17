"""A body as triangles."""

from typing import Any

import numpy as np

from wingtrace.body.model import GIRTH, LENGTH, SHADE, Body
from wingtrace.core.arrays import Floats, Ints

_AROUND, _RINGS = 8, 6
TRUNK, LEFT_WING, RIGHT_WING = range(3)


def _tube(first: int, rings: int, around: int) -> Ints:
    """The faces between consecutive rings of vertices."""
    here = first + np.arange((rings - 1) * around)
    beside = here - (here - first) % around + (here - first + 1) % around
    faces = [[here, beside, beside + around], [here, beside + around, here + around]]
    return np.transpose(faces, (0, 2, 1)).reshape(-1, 3)


class Mesh:
    """`shades` and `members` (TRUNK, LEFT_WING or RIGHT_WING) are those of the vertices."""

    def __init__(self, body: Body) -> None:
        self.body = body
        along, turn = np.meshgrid(
            np.linspace(0, np.pi, _RINGS), np.arange(_AROUND) * 2 * np.pi / _AROUND, indexing="ij"
        )
        # A polygon inside a circle is smaller than it, by about this much.
        ball = np.stack(
            [np.cos(along), *(1.07 * np.sin(along) * [np.cos(turn), np.sin(turn)])], axis=-1
        ).reshape(-1, 3)
        self._trunk = np.concatenate([ball * part[1:4] + [part[0], 0, 0] for part in body.parts])
        trunk, stations = len(self._trunk), len(body.stations)
        tubes = [_tube(first, _RINGS, _AROUND)[:, ::-1] for first in range(0, trunk, len(ball))]
        root = np.array([[0, 2, 1], [0, 3, 2]]) + trunk
        ends = np.concatenate([root, root[:, ::-1] + 4 * (stations - 1)])
        left = np.concatenate([_tube(trunk, stations, 4), ends])
        self.faces = np.concatenate([*tubes, left, left[:, ::-1] + 4 * stations])
        wing_shades = np.repeat(body.stations[:, SHADE], 4)
        self.shades = np.concatenate(
            [np.repeat(body.parts[:, 4], len(ball)), wing_shades, wing_shades]
        )
        self.members = np.repeat(
            [TRUNK, LEFT_WING, RIGHT_WING], [trunk, 4 * stations, 4 * stations]
        )

    def vertices(self, postures: Floats) -> Floats:
        """(n, vertices, 3) in the body's frame. A wing's section is a flat diamond."""
        leading, trailing, normal = np.moveaxis(self.body.wings(postures), 3, 0)
        spar, bulge = 0.7 * leading + 0.3 * trailing, normal * self.body.thickness / 2
        wings = np.stack([leading, spar - bulge, trailing, spar + bulge], axis=3)
        trunk = self._trunk * np.exp(postures[:, None, [LENGTH, GIRTH, GIRTH]])
        return np.concatenate(
            [trunk, wings.reshape(len(postures), 8 * len(self.body.stations), 3)], axis=1
        )

    def as_trimesh(self, vertices: Floats) -> Any:
        import trimesh  # slow to import, and only other tools need it

        return trimesh.Trimesh(vertices, self.faces, process=False)
