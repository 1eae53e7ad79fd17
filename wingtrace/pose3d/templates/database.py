"""The wing tips of a body as seen from every side, in each key configuration of its wings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.body import Body
from wingtrace.core.jit import in_chunks, kernel
from wingtrace.pose3d.templates.tips import Singles, find_tips
from wingtrace.render.mesh import Mesh
from wingtrace.render.raster import silhouette

ORIENTATIONS = 23_328  # as many as a grid of 10 degrees in three angles has
_SPAN_PX, _SIDE_PX = 40.0, 48


@dataclass(frozen=True, eq=False)
class Database:
    quaternions: Floats  # (orientations, 4), view from body
    tips: Singles  # (orientations, configurations, 2, 2), as `find_tips` gives them

    @cached_property
    def axes(self) -> Singles:
        """(3, 3, orientations): the body's x, y and z in the view."""
        matrices = Rotation.from_quat(self.quaternions).as_matrix()
        return np.ascontiguousarray(matrices.transpose(2, 1, 0), np.float32)


@kernel
def _render_views(rotations: Floats, shapes: Floats, faces: Ints, tips: Singles) -> None:
    vertices, middle = np.empty(shapes.shape[1:]), _SIDE_PX / 2
    for view, turn in enumerate(rotations):
        for key, shape in enumerate(shapes):
            for i in range(len(shape)):
                for axis in range(3):
                    turned = (
                        turn[axis, 0] * shape[i, 0]
                        + turn[axis, 1] * shape[i, 1]
                        + turn[axis, 2] * shape[i, 2]
                    )
                    vertices[i, axis] = middle + _SPAN_PX * turned
            image = silhouette(vertices, faces, (_SIDE_PX, _SIDE_PX))
            find_tips(image, middle, middle, _SPAN_PX, tips[view, key])


def build_database(body: Body, orientations: int = ORIENTATIONS) -> Database:
    """Orientations are drawn evenly at random, and rendered without perspective."""
    turns = Rotation.from_quat(np.random.default_rng(0).normal(size=(orientations, 4)))
    mesh, keys = Mesh(body), len(body.stroke)
    shapes, rotations = mesh.vertices(body.postures_at(np.arange(keys) / keys)), turns.as_matrix()
    tips = np.empty((orientations, keys, 2, 2), np.float32)
    in_chunks(
        lambda a, b: _render_views(rotations[a:b], shapes, mesh.faces, tips[a:b]),
        orientations,
        1024,
    )
    return Database(turns.as_quat(), tips)
