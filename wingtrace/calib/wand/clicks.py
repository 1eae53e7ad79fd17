"""The clicks that a wand calibration works from.

Which cameras see the same points, and whether that joins them into one rig.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import networkx as nx
import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, spread_evenly
from wingtrace.core.errors import InputError, listing

LEAST_WANDS = 8  # to start from a pair of cameras
LEAST_POINTS = 12  # to add a camera
LEAST_WANDS_FOR_SCALE = 3


@dataclass(frozen=True, eq=False)
class Clicks:
    """(cameras, rows, 2, 2) pixels. A background point is a row that has only a first end."""

    pixels: Floats
    is_wand: Mask
    length_m: float

    @classmethod
    def of(cls, wand: Floats, background: Floats, length_m: float) -> "Clicks":
        singles = np.stack([background, np.full_like(background, np.nan)], axis=2)
        pixels = np.concatenate([wand, singles], axis=1)
        pixels[~is_seen(pixels)] = np.nan
        return cls(pixels, np.arange(pixels.shape[1]) < wand.shape[1], length_m)

    @property
    def seen(self) -> Mask:
        return is_seen(self.pixels)

    @property
    def is_shared(self) -> Mask:
        """Rows that two cameras see something of."""
        shared: Mask = np.any(self.seen, axis=2).sum(axis=0) >= 2
        return shared

    @property
    def whole_wands(self) -> Mask:
        """(cameras, rows): where a camera sees both ends."""
        whole: Mask = np.all(self.seen, axis=2)
        return whole

    @property
    def measurable(self) -> Mask:
        """Rows whose ends are both seen twice, so that they give a length."""
        measurable: Mask = np.all(self.seen.sum(axis=0) >= 2, axis=1)
        return measurable

    def rows(self, chosen: Mask | Ints) -> "Clicks":
        return replace(self, pixels=self.pixels[:, chosen], is_wand=self.is_wand[chosen])

    def cameras(self, chosen: list[int]) -> "Clicks":
        return replace(self, pixels=self.pixels[chosen])

    def sample(self, per_pair: int) -> Mask:
        """Rows enough to give each pair of cameras `per_pair` wands and as many single points."""
        sees = np.any(self.seen, axis=2)
        chosen = np.zeros(len(self.is_wand), dtype=bool)
        for first, second in combinations(sees, 2):
            for kind in (self.is_wand, ~self.is_wand):
                shared = first & second & kind
                wanted = max(per_pair - int((shared & chosen).sum()), 0)
                chosen[spread_evenly(np.flatnonzero(shared & ~chosen), wanted)] = True
        return chosen


def _shared(seen: Ints) -> Ints:
    counts = seen @ seen.T
    np.fill_diagonal(counts, 0)
    return counts


def shared_wands(clicks: Clicks) -> Ints:
    """(cameras, cameras) rows in which both cameras see both ends."""
    return _shared(clicks.whole_wands.astype(np.int64))


def shared_points(clicks: Clicks) -> Ints:
    return _shared(clicks.seen.reshape(len(clicks.pixels), -1).astype(np.int64))


def linked_pairs(clicks: Clicks) -> Ints:
    """Shared points of the pairs that can be placed to scale on their own; zero for the rest."""
    wands, points = shared_wands(clicks), shared_points(clicks)
    return np.where((wands >= LEAST_WANDS_FOR_SCALE) & (points >= 2 * LEAST_WANDS), points, 0)


def placement_order(clicks: Clicks, first_pair: tuple[int, int]) -> list[int]:
    """The cameras that can be reached from a pair, each next one being the best supported."""
    links, seen = linked_pairs(clicks), clicks.seen.reshape(len(clicks.pixels), -1)
    order = list(first_pair)
    while len(order) < len(seen):
        known = (seen & (seen[order].sum(axis=0) >= 2)).sum(axis=1)
        support = np.where(known >= LEAST_POINTS, known, 0) + links[order].max(axis=0)
        support[order] = 0
        if not support.any():
            break
        order.append(int(support.argmax()))
    return order


def starting_pairs(clicks: Clicks, names: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs from which every camera can be reached, best first."""
    links, wands = linked_pairs(clicks), shared_wands(clicks)
    graph = nx.from_numpy_array(links)
    pairs = sorted(graph.edges, key=lambda pair: -(links[pair] + 4 * wands[pair]))
    largest, usable = [0], []
    for group in nx.connected_components(graph):
        inside = [pair for pair in pairs if pair[0] in group]
        reached = placement_order(clicks, inside[0]) if inside else []
        largest = max(largest, reached, key=len)
        if len(reached) == len(names):
            usable += inside
    if not usable:
        raise _disconnected(graph, wands, sorted(largest), names)
    return usable


def _disconnected(
    graph: "nx.Graph[int]", wands: Ints, joined: list[int], names: Sequence[str]
) -> InputError:
    if len(joined) == 1:
        return InputError(
            f"no two of {listing(names)} share more than {wands.max()} wand positions; "
            f"at least {LEAST_WANDS} are needed.",
            "Digitise more positions with both ends seen by two cameras or more.",
        )
    apart = graph.subgraph(set(graph) - set(joined))
    inside = [names[camera] for camera in joined]
    causes, outside = [], []
    for group in map(sorted, nx.connected_components(apart)):
        members = [names[camera] for camera in group]
        verb, count = "shares" if len(group) == 1 else "share", wands[np.ix_(group, joined)].max()
        causes.append(f"{listing(members)} {verb} {count} wand positions with {listing(inside)}")
        outside += members
    return InputError(
        f"the cameras are disconnected: {'; '.join(causes)}; at least {LEAST_WANDS} are needed.",
        f"Digitise more positions that {listing(outside)} can see together with one of "
        f"{listing(inside)}.",
    )
