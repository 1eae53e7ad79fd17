"""Pose as the most likely state of a Markov random field (MRF), after Breslav (2016, chapter 4).

Each picture is a node. Edges join a camera's consecutive pictures, and the cameras of one frame.
The solver is max-product loopy belief propagation, written as sums of costs.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.jit import inlined, kernel
from wingtrace.pose3d.templates.candidates import Candidates, Database, find_candidates
from wingtrace.pose3d.templates.flight import Flight, smooth_velocities

_MAX_SWEEPS = 60  # messages on a graph with loops may never settle
_PATIENCE_SWEEPS = 4  # without a better answer
_MESSAGE_TOLERANCE = 1e-5
# An edge's costs, against a node's. Higher ones give a smoother pose that follows pictures less.
_TURN_WEIGHT = 2.0  # a radian between two quaternions
_WING_WEIGHT = 0.25  # a tenth of a wingbeat
_BATCH_NODES = 600  # solved together, which bounds the memory of a long track


@inlined
def _send_message(
    beliefs: Singles,
    messages: Singles,
    costs: Singles,
    arc: int,
    source: int,
    target: int,
    new: Singles,
) -> float:
    """Renew the message along an arc, and return by how much it changed."""
    edges, count = len(messages) // 2, len(new)
    back = (arc + edges) % len(messages)
    new[:] = np.inf
    for state in range(count):
        outgoing = beliefs[source, state] - messages[back, state]
        for other in range(count):
            total = outgoing + costs[arc, state, other]
            new[other] = total if total < new[other] else new[other]
    least, change = np.inf, 0.0
    for other in range(count):
        least = min(least, new[other])
    for other in range(count):
        step = new[other] - least - messages[arc, other]
        messages[arc, other] += step
        beliefs[target, other] += step
        change = max(change, abs(step))
    return change


@kernel
def _sweep(beliefs: Singles, messages: Singles, costs: Singles, ends: Ints, arcs: Ints) -> float:
    new, change = np.empty(beliefs.shape[1], np.float32), 0.0
    for arc in arcs:
        change = max(
            change, _send_message(beliefs, messages, costs, arc, ends[arc, 0], ends[arc, 1], new)
        )
    return change


@kernel
def _decide(
    unary: Floats, messages: Singles, costs: Singles, ends: Ints, incoming: Ints, bounds: Ints
) -> Ints:
    """Choose each node's state given the neighbours chosen so far; then again, given all."""
    states, totals = np.full(len(unary), -1), np.empty(unary.shape[1])
    for _ in range(3):
        for node in range(len(unary)):
            for state in range(len(totals)):
                totals[state] = unary[node, state]
            for arc in incoming[bounds[node] : bounds[node + 1]]:
                known = states[ends[arc, 0]]
                for state in range(len(totals)):
                    totals[state] += messages[arc, state] if known < 0 else costs[arc, known, state]
            states[node] = totals.argmin()
    return states


def total_energy(unary: Floats, edges: Ints, pairwise: Singles, states: Ints) -> float:
    between = pairwise[np.arange(len(edges)), states[edges[:, 0]], states[edges[:, 1]]]
    return float(unary[np.arange(len(unary)), states].sum() + between.sum(dtype=np.float64))


def minimize_energy(unary: Floats, edges: Ints, pairwise: Singles) -> Ints:
    """Choose a state for each node, by (nodes, states) and (edges, states, states) costs.

    The answer is exact if the edges form a tree. Messages start at 0, and sweep through the nodes
    forward and back; the best answer of any sweep is kept.
    """
    ends = np.concatenate([edges, edges[:, ::-1]])
    costs = np.concatenate([pairwise, pairwise.swapaxes(1, 2)], dtype=np.float32)
    rises = ends[:, 0] < ends[:, 1]
    arcs = np.lexsort((np.where(rises, ends[:, 0], -ends[:, 0]), ~rises))
    incoming = np.argsort(ends[:, 1], kind="stable")
    bounds = np.searchsorted(ends[incoming, 1], np.arange(len(unary) + 1))
    beliefs, messages = unary.astype(np.float32), np.zeros(costs.shape[:2], np.float32)
    best, least, stale = np.zeros(len(unary), np.int64), np.inf, 0
    may_be_tree = len(edges) < len(unary)  # on a tree the messages always settle
    for _ in range(len(unary) + 1 if may_be_tree else _MAX_SWEEPS):
        change = _sweep(beliefs, messages, costs, ends, arcs)
        states, stale = _decide(unary, messages, costs, ends, incoming, bounds), stale + 1
        if (total := total_energy(unary, edges, pairwise, states)) < least:
            best, least, stale = states, total, 0
        if change < _MESSAGE_TOLERANCE or (stale >= _PATIENCE_SWEEPS and not may_be_tree):
            break
    return best


@kernel
def _edge_costs(quaternions: Singles, keys: Ints, edges: Ints, wings: Singles) -> Singles:
    """The angle between the quaternions, which are (nodes, 4, states), plus the edge's `wings`."""
    count, single = keys.shape[1], np.float32
    costs = np.empty((len(edges), count, count), np.float32)
    by_key = np.empty((wings.shape[1], count), np.float32)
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


def _list_edges(rows: Ints, cameras: Ints) -> Ints:
    order = np.argsort(cameras, kind="stable")
    follows = np.diff(cameras[order]) == 0
    edges = [np.column_stack([order[:-1], order[1:]])[follows]]
    for apart in range(1, int(cameras.max()) + 1):
        first = np.flatnonzero(rows[apart:] == rows[:-apart])
        edges.append(np.column_stack([first, first + apart]))
    return np.concatenate(edges)


def build_mrf(
    candidates: Candidates, flight: Flight, nodes: slice, keys: int, period: float
) -> tuple[Floats, Ints, Singles]:
    """Return the costs that `minimize_energy` takes. `period` is a wingbeat in frames."""
    rows = flight.rows[nodes]
    edges = _list_edges(rows, flight.cameras[nodes])
    # Between cameras the wings should be alike, and in time go forward at about their usual pace.
    expected = (rows[edges[:, 1]] - rows[edges[:, 0]])[:, None, None] * keys / period
    advance = np.arange(keys) - np.arange(keys)[:, None] - expected
    off = np.abs((advance + keys / 2) % keys - keys / 2)
    wings = _WING_WEIGHT * 10 / keys * np.maximum(off - 0.5 * expected, 0)
    quaternions = np.ascontiguousarray(candidates.quaternions[nodes].swapaxes(1, 2), np.float32)
    pairwise = _edge_costs(quaternions, candidates.keys[nodes], edges, wings.astype(np.float32))
    return candidates.costs[nodes], edges, pairwise


def solve_mrf(
    flight: Flight, database: Database, span_m: float, period: float, prune: bool = True
) -> tuple[Floats, Floats]:
    """Return each picture's (3, 3) rotation, world from body, and its phase in cycles."""
    course = smooth_velocities(flight.positions, period / 3)
    candidates = find_candidates(flight, database, span_m, course, prune)
    count, keys = len(flight.rows), database.tips.shape[1]
    states = []
    for nodes in np.array_split(np.arange(count), -(-count // _BATCH_NODES)):
        costs = build_mrf(candidates, flight, slice(nodes[0], nodes[-1] + 1), keys, period)
        states.append(minimize_energy(*costs))
    chosen = np.arange(count), np.concatenate(states)
    rotations = Rotation.from_quat(candidates.quaternions[chosen]).as_matrix()
    return rotations, candidates.keys[chosen] / keys
