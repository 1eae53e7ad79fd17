"""Candidate poses for each picture, from a database of rendered views (Breslav 2016, chapter 4).

Views are compared by their wing tips. Four rules choose the candidates: they head along the flight
path, lie near those of the previous frame, are not upside down, and have the most similar tips.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import Mesh, draw_silhouette
from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, unit
from wingtrace.core.jit import in_chunks, inlined, kernel
from wingtrace.pose3d.templates.flight import Flight, level_orientations

# The size of the database and of the rules are those of the method in docs/pose.md.
_ORIENTATIONS = 23_328  # as many as a grid of 10 degrees in three angles has
CANDIDATES = 100  # for each picture
_MAX_OFF_COURSE_RAD = math.radians(30)  # rule 1
_MAX_TURN_RAD = math.radians(25)  # rule 2
_SPAN_PX, _SIDE_PX = 40.0, 48  # of a rendered body and its image; larger ones render slower

_ANGLE_BINS = 48  # around a silhouette's outline
_MIN_TIP_REACH = 0.215  # wingspans; the head and the tail are points too, but nearer
_FLANK_BINS, _FLANK_SHARE = 5, 0.85  # so far beside a tip, the outline is this near
# Costs in rule 4, where a tip's angle costs 1 a radian.
_HEADING_WEIGHT = 1.5  # a radian of heading
_RADIAL_WEIGHT = 4.0  # a wingspan of a tip's distance from the body
_MISSING_TIP_COST = 0.9  # a tip that only one of the two views shows


@kernel
def find_tips(mask: Mask, x: float, y: float, span_px: float, tips: Singles) -> None:
    """Fill (2, 2) `tips` with the angle and the distance in wingspans, from the body at (x, y).

    The outline is unwrapped into its distance at each angle. Sharp peaks of that are candidates,
    and each suppresses its neighbours. A tip that is not found is NaN.
    """
    reaches, angles = np.zeros(_ANGLE_BINS), np.zeros(_ANGLE_BINS)
    height, width = mask.shape
    for row in range(height):
        for column in range(width):
            if not mask[row, column]:
                continue
            reach = math.sqrt((column - x) ** 2 + (row - y) ** 2) / span_px
            angle = math.atan2(row - y, column - x)
            place = int((angle / math.tau + 0.5) * _ANGLE_BINS) % _ANGLE_BINS
            if reach > reaches[place]:
                reaches[place], angles[place] = reach, angle
    tips[:] = np.nan
    for place in range(_ANGLE_BINS):
        reach, is_peak = reaches[place], True
        for step in range(1, 4):
            is_peak &= (
                reach > reaches[place - step] and reach >= reaches[(place + step) % _ANGLE_BINS]
            )
        beside = min(reaches[place - _FLANK_BINS], reaches[(place + _FLANK_BINS) % _ANGLE_BINS])
        if not (is_peak and reach > _MIN_TIP_REACH and beside < _FLANK_SHARE * reach):
            continue
        if not reach < tips[0, 1]:
            tips[1, 0], tips[1, 1] = tips[0, 0], tips[0, 1]
            tips[0, 0], tips[0, 1] = angles[place], reach
        elif not reach < tips[1, 1]:
            tips[1, 0], tips[1, 1] = angles[place], reach


@inlined
def _angle_between(one: float, other: float) -> float:
    turn = abs(one - other)
    return min(turn, math.tau - turn)


@inlined
def _tip_cost(angle: float, reach: float, other_angle: float, other_reach: float) -> float:
    if math.isnan(reach) or math.isnan(other_reach):
        return 0.0 if math.isnan(reach) and math.isnan(other_reach) else _MISSING_TIP_COST
    return _angle_between(angle, other_angle) + _RADIAL_WEIGHT * abs(reach - other_reach)


@inlined
def _compare_tips(seen: Singles, stored: Singles, view: int, key: int) -> float:
    """Compare the (2, 2) tips `seen` with `stored[view, key]`, in the better of two pairings."""
    a, r, b, s = seen[0, 0], seen[0, 1], seen[1, 0], seen[1, 1]
    c, t = stored[view, key, 0, 0], stored[view, key, 0, 1]
    d, u = stored[view, key, 1, 0], stored[view, key, 1, 1]
    return min(
        _tip_cost(a, r, c, t) + _tip_cost(b, s, d, u), _tip_cost(a, r, d, u) + _tip_cost(b, s, c, t)
    )


@dataclass(frozen=True, eq=False)
class Database:
    """The wing tips of a body seen from every side, in each key configuration of its wings."""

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
                    x, y, z = turn[axis, 0], turn[axis, 1], turn[axis, 2]
                    turned = x * shape[i, 0] + y * shape[i, 1] + z * shape[i, 2]
                    vertices[i, axis] = middle + _SPAN_PX * turned
            image = draw_silhouette(vertices, faces, (_SIDE_PX, _SIDE_PX))
            find_tips(image, middle, middle, _SPAN_PX, tips[view, key])


def build_database(body: Body, orientations: int = _ORIENTATIONS) -> Database:
    """Render the body without perspective, in uniformly random orientations."""
    turns = Rotation.from_quat(np.random.default_rng(0).normal(size=(orientations, 4)))
    mesh, keys = Mesh(body), len(body.stroke)
    shapes, rotations = mesh.vertices(body.postures_at(np.arange(keys) / keys)), turns.as_matrix()
    tips = np.empty((orientations, keys, 2, 2), np.float32)

    def render(start: int, stop: int) -> None:
        _render_views(rotations[start:stop], shapes, mesh.faces, tips[start:stop])

    in_chunks(render, orientations, 1024)
    return Database(turns.as_quat(), tips)


@dataclass(frozen=True, eq=False)
class Candidates:
    quaternions: Floats  # (pictures, candidates, 4), world from body
    keys: Ints  # wing configurations
    costs: Floats  # how unlike the picture each looks


@kernel
def _filter_views(
    axes: Singles, heading: Floats, up: Floats, before: Floats, slack: float, views: Ints
) -> int:
    """Apply rules 1 to 3, widened by `slack`. Fill `views` with those that pass, and count them."""
    on_course = math.cos(min(slack * _MAX_OFF_COURSE_RAD, math.pi))
    near = 1 + 2 * math.cos(min(slack * _MAX_TURN_RAD, math.pi))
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
def _rank_views(
    axes: Singles,
    tips: Singles,
    views: Ints,
    seen: Singles,
    heading: Floats,
    chosen: Ints,
    costs: Floats,
) -> None:
    """Apply rule 4. `chosen` gets view * configurations + configuration, the cheapest first."""
    course, in_plane = math.atan2(heading[1], heading[0]), math.hypot(heading[0], heading[1])
    costs[:] = np.inf
    for view in views:
        turn = _angle_between(math.atan2(axes[0, 1, view], axes[0, 0, view]), course)
        # An animal that comes straight on has no heading in the picture.
        heading_cost = _HEADING_WEIGHT * in_plane * turn
        for key in range(tips.shape[1] if heading_cost < costs[-1] else 0):
            cost, place = heading_cost + _compare_tips(seen, tips, view, key), len(costs) - 1
            if cost < costs[place]:
                while place and costs[place - 1] > cost:
                    costs[place], chosen[place] = costs[place - 1], chosen[place - 1]
                    place -= 1
                costs[place], chosen[place] = cost, view * tips.shape[1] + key


def find_candidates(
    flight: Flight, database: Database, span_m: float, velocities: Floats, prune: bool
) -> Candidates:
    """Choose each picture's candidates. Without `prune`, only the last rule applies."""
    count, keys = len(flight.rows), database.tips.shape[1]
    local = flight.local_cameras(flight.positions)
    turns, spans_px = local.view_from_world, span_m * local.px_per_m
    tips = np.empty((count, 2, 2), np.float32)
    for i, (x, y) in enumerate(flight.centers - flight.patches.boxes[:, :2]):
        find_tips(flight.patches.silhouette(i), x, y, spans_px[i], tips[i])
    headings = np.einsum("nij,nj->ni", turns, unit(velocities + 1e-12)[flight.rows])
    level, ups = level_orientations(velocities, flight.up), turns @ flight.up
    chosen, costs = np.empty((count, CANDIDATES), np.int64), np.empty((count, CANDIDATES))
    views, leans = np.arange(len(database.quaternions)), np.tile(np.eye(3), (len(flight.rig), 1, 1))
    for i, (row, camera) in enumerate(zip(flight.rows, flight.cameras, strict=True)):
        # What carries over from the last frame is the lean, as the course may have turned since.
        expected, allowed, slack = turns[i] @ level[row], 0 if prune else len(views), 1.0
        while allowed * keys < CANDIDATES:
            before = expected @ leans[camera]
            allowed = _filter_views(database.axes, headings[i], ups[i], before, slack, views)
            slack *= 1.5
        _rank_views(
            database.axes, database.tips, views[:allowed], tips[i], headings[i], chosen[i], costs[i]
        )
        mean = database.axes[..., chosen[i] // keys].mean(axis=-1).T
        leans[camera] = expected.T @ nearest_rotation(mean)
    seen = Rotation.from_quat(database.quaternions[chosen.ravel() // keys])
    back = Rotation.from_matrix(np.swapaxes(turns, 1, 2))[np.repeat(np.arange(count), CANDIDATES)]
    return Candidates((back * seen).as_quat().reshape(count, -1, 4), chosen % keys, costs)


def nearest_rotation(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    rotations: Floats = left @ right
    return rotations
