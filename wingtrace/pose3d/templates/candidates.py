"""The four rules that cut the database down to a few candidates for each picture.

The wing tips of a body as seen from every side, in each key configuration of its wings.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import Mesh
from wingtrace.body.model import Body
from wingtrace.body.raster import silhouette
from wingtrace.core.arrays import Floats, Ints, unit
from wingtrace.core.jit import in_chunks, kernel
from wingtrace.pose3d.templates.flight import Flight, level_along
from wingtrace.pose3d.templates.tips import Singles, find_tips, tips_apart, turn_between

ORIENTATIONS = 23_328  # as many as a grid of 10 degrees in three angles has
_SPAN_PX, _SIDE_PX = 40.0, 48

CANDIDATES = 100
_OFF_COURSE, _FROM_BEFORE = math.radians(30), math.radians(25)
_HEADING_WEIGHT = 1.5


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


@dataclass(frozen=True, eq=False)
class Candidates:
    quaternions: Floats  # (pictures, candidates, 4), world from body
    keys: Ints  # wing configurations
    costs: Floats  # how unlike the picture each looks


@kernel
def _allowed(
    axes: Singles, heading: Floats, up: Floats, before: Floats, slack: float, views: Ints
) -> int:
    """Rules 1 to 3: on course, near the orientation `before`, and not upside down."""
    on_course, near = (
        math.cos(min(slack * _OFF_COURSE, math.pi)),
        1 + 2 * math.cos(min(slack * _FROM_BEFORE, math.pi)),
    )
    x, y, z, count = np.float32(heading[0]), np.float32(heading[1]), np.float32(heading[2]), 0
    for view in range(axes.shape[2]):
        if axes[0, 0, view] * x + axes[0, 1, view] * y + axes[0, 2, view] * z < on_course:
            continue
        trace = upright = 0.0
        for row in range(3):
            upright += axes[2, row, view] * up[row]
            for column in range(3):
                trace += axes[column, row, view] * before[row, column]
        if trace >= near and (upright > 0 or slack > 2):
            views[count], count = view, count + 1
    return count


@kernel
def _likest(
    axes: Singles,
    tips: Singles,
    views: Ints,
    seen: Singles,
    heading: Floats,
    chosen: Ints,
    costs: Floats,
) -> None:
    """Rule 4. `chosen` gets view * configurations + configuration, and `costs` rise."""
    course, plainness = math.atan2(heading[1], heading[0]), math.hypot(heading[0], heading[1])
    costs[:] = np.inf
    for view in views:
        turn = turn_between(math.atan2(axes[0, 1, view], axes[0, 0, view]), course)
        # An animal that comes straight on has no heading in the picture.
        astray = _HEADING_WEIGHT * plainness * turn
        for key in range(tips.shape[1] if astray < costs[-1] else 0):
            cost, place = astray + tips_apart(seen, tips, view, key), len(costs) - 1
            if cost < costs[place]:
                while place and costs[place - 1] > cost:
                    costs[place], chosen[place], place = (
                        costs[place - 1],
                        chosen[place - 1],
                        place - 1,
                    )
                costs[place], chosen[place] = cost, view * tips.shape[1] + key


def _tips_of(flight: Flight, spans_px: Floats) -> Singles:
    tips = np.empty((len(flight.rows), 2, 2), np.float32)
    for i, (x, y) in enumerate(flight.centers - flight.patches.boxes[:, :2]):
        find_tips(flight.patches.silhouette(i), x, y, spans_px[i], tips[i])
    return tips


def find_candidates(
    flight: Flight, database: Database, span_m: float, velocities: Floats, prune: bool
) -> Candidates:
    """Without `prune`, only the last rule applies."""
    sight, count, keys = flight.sight(flight.positions), len(flight.rows), database.tips.shape[1]
    turns, tips = sight.view_from_world, _tips_of(flight, span_m * sight.px_per_m)
    headings = np.einsum("nij,nj->ni", turns, unit(velocities + 1e-12)[flight.rows])
    level, ups = level_along(velocities, flight.up), turns @ flight.up
    chosen, costs = np.empty((count, CANDIDATES), np.int64), np.empty((count, CANDIDATES))
    views, leans = np.arange(len(database.quaternions)), np.tile(np.eye(3), (len(flight.rig), 1, 1))
    for i, (row, camera) in enumerate(zip(flight.rows, flight.cameras, strict=True)):
        # What carries over from the last frame is the lean, as the course may have turned since.
        expected, allowed, slack = turns[i] @ level[row], 0 if prune else len(views), 1.0
        while allowed * keys < CANDIDATES:
            allowed = _allowed(
                database.axes, headings[i], ups[i], expected @ leans[camera], slack, views
            )
            slack *= 1.5
        _likest(
            database.axes, database.tips, views[:allowed], tips[i], headings[i], chosen[i], costs[i]
        )
        leans[camera] = expected.T @ nearest_rotation(
            database.axes[..., chosen[i] // keys].mean(axis=-1).T
        )
    seen = Rotation.from_quat(database.quaternions[chosen.ravel() // keys])
    back = Rotation.from_matrix(np.swapaxes(turns, 1, 2))[np.repeat(np.arange(count), CANDIDATES)]
    return Candidates((back * seen).as_quat().reshape(count, -1, 4), chosen % keys, costs)


def nearest_rotation(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    rotations: Floats = left @ right
    return rotations
