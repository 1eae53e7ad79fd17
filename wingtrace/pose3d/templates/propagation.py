"""Max-product loopy belief propagation, as sums of costs."""

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.pose3d.templates.tips import Singles

_MOST_SWEEPS, _PATIENCE = 60, 4
_SETTLED = 1e-5


@inlined
def _send(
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
        own = beliefs[source, state] - messages[back, state]
        for other in range(count):
            total = own + costs[arc, state, other]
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
        change = max(change, _send(beliefs, messages, costs, arc, ends[arc, 0], ends[arc, 1], new))
    return change


@kernel
def _decide(
    unary: Floats, messages: Singles, costs: Singles, ends: Ints, incoming: Ints, bounds: Ints
) -> Ints:
    """Node by node, given the neighbours decided so far; then again, given all of them."""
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


def energy(unary: Floats, edges: Ints, pairwise: Singles, states: Ints) -> float:
    between = pairwise[np.arange(len(edges)), states[edges[:, 0]], states[edges[:, 1]]]
    return float(unary[np.arange(len(unary)), states].sum() + between.sum(dtype=np.float64))


def cheapest_states(unary: Floats, edges: Ints, pairwise: Singles) -> Ints:
    """A state for each node, given (nodes, states) costs and (edges, states, states) costs.

    It is the best there is if the edges form a tree. Messages start at 0, and sweep through the
    nodes forward and back; the best answer of any sweep is kept.
    """
    ends = np.concatenate([edges, edges[:, ::-1]])
    costs = np.concatenate([pairwise, pairwise.swapaxes(1, 2)], dtype=np.float32)
    rises = ends[:, 0] < ends[:, 1]
    arcs = np.lexsort((np.where(rises, ends[:, 0], -ends[:, 0]), ~rises))
    incoming = np.argsort(ends[:, 1], kind="stable")
    bounds = np.searchsorted(ends[incoming, 1], np.arange(len(unary) + 1))
    beliefs, messages = unary.astype(np.float32), np.zeros(costs.shape[:2], np.float32)
    best, least, stale = np.zeros(len(unary), np.int64), np.inf, 0
    may_be_tree = len(edges) < len(unary)  # where waiting is sure to pay
    for _ in range(len(unary) + 1 if may_be_tree else _MOST_SWEEPS):
        change = _sweep(beliefs, messages, costs, ends, arcs)
        states, stale = _decide(unary, messages, costs, ends, incoming, bounds), stale + 1
        if (total := energy(unary, edges, pairwise, states)) < least:
            best, least, stale = states, total, 0
        if change < _SETTLED or (stale >= _PATIENCE and not may_be_tree):
            break
    return best
