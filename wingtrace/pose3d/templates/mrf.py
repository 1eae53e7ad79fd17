"""Pose as the most likely state of a Markov random field (Breslav 2016, chapter 4).

Each picture is a node. Edges join a camera's consecutive pictures, and the cameras of one frame.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel
from wingtrace.pose3d.templates.candidates import Candidates, find_candidates
from wingtrace.pose3d.templates.database import Database
from wingtrace.pose3d.templates.flight import Flight, velocities
from wingtrace.pose3d.templates.propagation import cheapest_states
from wingtrace.pose3d.templates.tips import Singles

_TURN_WEIGHT, _WING_WEIGHT = 2.0, 0.25
_BATCH = 600  # nodes solved together, which bounds the memory of a long track


@dataclass(frozen=True, eq=False)
class Field:
    """The costs of a Markov random field, as `cheapest_states` takes them."""

    unary: Floats
    edges: Ints
    pairwise: Singles


@kernel
def _edge_costs(quaternions: Singles, keys: Ints, edges: Ints, wings: Singles) -> Singles:
    """The angle between the quaternions, which are (nodes, 4, states), plus the edge's `wings`."""
    count, single = keys.shape[1], np.float32
    costs, by_key = (
        np.empty((len(edges), count, count), np.float32),
        np.empty((wings.shape[1], count), np.float32),
    )
    for edge in range(len(edges)):
        one, other = quaternions[edges[edge, 0]], quaternions[edges[edge, 1]]
        for key in range(len(by_key)):
            for j in range(count):
                by_key[key, j] = wings[edge, key, keys[edges[edge, 1], j]]
        for i in range(count):
            x, y, z, w, key = one[0, i], one[1, i], one[2, i], one[3, i], keys[edges[edge, 0], i]
            for j in range(count):
                cos = min(
                    abs(x * other[0, j] + y * other[1, j] + z * other[2, j] + w * other[3, j]),
                    single(1),
                )
                # acos to within a hundredth of a radian, in a form that the compiler can vectorise
                angle = np.sqrt(single(1) - cos) * (single(1.565) - single(0.157) * cos)
                costs[edge, i, j] = single(_TURN_WEIGHT) * angle + by_key[key, j]
    return costs


def _edges(rows: Ints, cameras: Ints) -> Ints:
    order = np.argsort(cameras, kind="stable")
    follows = np.diff(cameras[order]) == 0
    edges = [np.column_stack([order[:-1], order[1:]])[follows]]
    for apart in range(1, int(cameras.max()) + 1):
        first = (
            np.flatnonzero(rows[apart:] == rows[: len(rows) - apart])
            if apart < len(rows)
            else rows[:0]
        )
        edges.append(np.column_stack([first, first + apart]))
    return np.concatenate(edges)


def field_of(
    candidates: Candidates, flight: Flight, nodes: slice, keys: int, period: float
) -> Field:
    """`period` is a usual wingbeat in frames."""
    rows = flight.rows[nodes]
    edges = _edges(rows, flight.cameras[nodes])
    # Between cameras the wings should be alike, and in time go forward at about their usual pace.
    expected = (rows[edges[:, 1]] - rows[edges[:, 0]])[:, None, None] * keys / period
    advance = np.arange(keys) - np.arange(keys)[:, None] - expected
    off = np.abs((advance + keys / 2) % keys - keys / 2)
    wings = _WING_WEIGHT * 10 / keys * np.maximum(off - 0.5 * expected, 0)
    quaternions = np.ascontiguousarray(candidates.quaternions[nodes].swapaxes(1, 2), np.float32)
    pairwise = _edge_costs(quaternions, candidates.keys[nodes], edges, wings.astype(np.float32))
    return Field(candidates.costs[nodes], edges, pairwise)


def solve_mrf(
    flight: Flight, database: Database, span_m: float, period: float, prune: bool = True
) -> tuple[Floats, Floats]:
    """Each picture's (3, 3) world from body, and its phase in cycles."""
    candidates = find_candidates(
        flight, database, span_m, velocities(flight.positions, period / 3), prune
    )
    count, keys = len(flight.rows), database.tips.shape[1]
    states = []
    for nodes in np.array_split(np.arange(count), -(-count // _BATCH)):
        field = field_of(candidates, flight, slice(nodes[0], nodes[-1] + 1), keys, period)
        states.append(cheapest_states(field.unary, field.edges, field.pairwise))
    chosen = np.arange(count), np.concatenate(states)
    return Rotation.from_quat(candidates.quaternions[chosen]).as_matrix(), candidates.keys[
        chosen
    ] / keys
