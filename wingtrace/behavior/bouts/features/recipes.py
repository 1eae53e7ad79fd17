"""Features: weighted sums of statistics of a signal over the parts of a window or a bout.

Stored models name these kinds: one may be added, but none renamed or redefined.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from wingtrace.behavior.bouts.features.signals import (
    EDGES,
    Column,
    Intervals,
    IntervalStatistics,
    Signals,
)
from wingtrace.core.arrays import Ints, Singles


class Term(NamedTuple):
    """One statistic of the part of an interval between the shares `begin` and `end`."""

    weight: float
    operation: str
    begin: float = 0.0
    end: float = 1.0


_OVERALL = ("overall min", "overall max", "overall mean")
_LAST = 1 - 1e-6  # the share of an interval at which its last frame lies
_BOUNDARY = 0.25  # the share of an interval that is compared on either side of its ends
_STATISTICS = ("min", "max", "mean", "deviation")
Kinds = dict[str, list[Term]]


def _part(index: int, parts: int) -> tuple[float, float]:
    return index / parts, (index + 1) / parts


def _step_at(place: float) -> list[Term]:
    return [Term(1, "mean", place, place + _BOUNDARY), Term(-1, "mean", place - _BOUNDARY, place)]


def _bin(index: int) -> list[Term]:
    """The top bin is its share less 1, which is the same to any learner."""
    upper = [Term(1, f"below {index}")] if index < EDGES else []
    return [*upper, Term(-1, f"below {index - 1}")] if index else upper


_CHANGE = [Term(1, "mean", _LAST, 1), Term(-1, "mean", 0, 0)]

# Eyjolfsdottir 2014, section 5.1.
BOUT_KINDS: Kinds = {
    **{name: [Term(1, name)] for name in _STATISTICS},
    **{
        f"{name} of part {index + 1}/{parts}": [Term(1, name, *_part(index, parts))]
        for parts in (2, 3)
        for index in range(parts)
        for name in _STATISTICS
    },
    **{
        f"harmonic of {parts}": [
            Term((-1) ** (i + 1), "mean", *_part(i, parts)) for i in range(parts)
        ]
        for parts in (2, 3, 4, 5)
    },
    "step at the start": _step_at(0),
    "step at the end": _step_at(1),
    "change": _CHANGE,
    **{f"mean less {name}": [Term(1, "mean"), Term(-1, name)] for name in _OVERALL},
    **{f"share in bin {index + 1}": _bin(index) for index in range(EDGES + 1)},
}


def _weak(operation: str, sign: int, begin: float, end: float) -> list[Term]:
    middle, half = (begin + end) / 2, (end - begin) / 2
    if operation == "bell":  # three nested boxes stand in for the Gaussian
        return [Term(sign / 3, "sum", middle - w * half, middle + w * half) for w in (0.3, 0.6, 1)]
    if operation == "harmonic":  # a region that counts negatively is read backward
        return [Term(sign, "sum", begin, middle), Term(-sign, "sum", middle, end)]
    return [Term(sign, operation, begin, end)]


# Burgos-Artizzu et al. 2012, section 4.1: 6 operations on 25 patterns of up to three regions.
WEAK_KINDS: Kinds = {
    f"{operation} [{''.join('0+-'[sign] for sign in signs)}]": [
        term
        for index, sign in enumerate(signs)
        if sign
        for term in _weak(operation, sign, *_part(index, parts))
    ]
    for parts in (1, 2, 3)
    for signs in product((1, 0, -1), repeat=parts)
    if 1 in signs
    for operation in ("sum", "variance", "min", "max", "bell", "harmonic")
}

# The same paper's figure 4b, for scores: their means and changes around, before and after a frame.
_CONTEXT_ONLY: Kinds = {
    "change in the first half": [Term(1, "mean", 0.5, 0.5), Term(-1, "mean", 0, 0)],
    "change in the second half": [Term(1, "mean", _LAST, 1), Term(-1, "mean", 0.5, 0.5)],
}
CONTEXT_KINDS = ("mean", "mean of part 1/2", "mean of part 2/2", "change", *_CONTEXT_ONLY)

# What came just before or follows; this also makes up for labels that lag behind the movement.
NEARBY_KINDS: Kinds = {
    f"mean {shift:+} along": [Term(1, "mean", shift, shift + 1)] for shift in (-3, -2, -1, 1, 2, 3)
}

KINDS: Kinds = BOUT_KINDS | WEAK_KINDS | NEARBY_KINDS | _CONTEXT_ONLY


class Feature(NamedTuple):
    """A kind of feature of one signal, over `window` frames; or, if that is 0, over a bout."""

    signal: str
    order: int
    kind: str
    window: int

    @property
    def column(self) -> Column:
        return self.signal, self.order

    @property
    def terms(self) -> list[Term]:
        """The terms. Those of a window begin and end at offsets in frames from the row."""
        if not self.window:
            return KINDS[self.kind]

        def offset(share: float) -> int:
            return math.floor(share * self.window) - self.window // 2

        return [
            term._replace(begin=offset(term.begin), end=offset(term.end))
            for term in KINDS[self.kind]
        ]


@dataclass(frozen=True, eq=False)
class FeatureSet:
    features: Sequence[Feature]
    edges: Mapping[Column, Sequence[float]]  # of histograms with equally many frames in each bin

    @classmethod
    def fit(cls, features: Iterable[Feature], recordings: Sequence[Signals]) -> Self:
        listed = list(dict.fromkeys(features))
        edges = {}
        sample_rows = 20_000 // len(recordings) + 1
        for column in dict.fromkeys(f.column for f in listed if f.kind.startswith("share")):
            known = np.concatenate([signals.sample(column, sample_rows) for signals in recordings])
            shares = np.arange(1, EDGES + 1) / (EDGES + 1)
            edges[column] = np.quantile(known, shares).tolist() if len(known) else [0.0] * EDGES
        return cls(listed, edges)

    def to_dict(self) -> dict[str, Any]:
        edges = [[*column, values] for column, values in self.edges.items()]
        return {"features": self.features, "edges": edges}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        edges = {(signal, order): values for signal, order, values in stored["edges"]}
        return cls([Feature(*feature) for feature in stored["features"]], edges)

    @cached_property
    def _by_column(self) -> dict[Column, list[tuple[int, list[Term]]]]:
        grouped: dict[Column, list[tuple[int, list[Term]]]] = {}
        for place, feature in enumerate(self.features):
            grouped.setdefault(feature.column, []).append((place, feature.terms))
        return grouped

    def matrix(self, signals: Signals, starts: Ints, lengths: Ints | None = None) -> Singles:
        """Compute (starts, features), for windows around these rows or bouts of `lengths`."""
        matrix = np.zeros((len(self.features), len(starts)), np.float32)
        if not len(starts):
            return matrix.T
        intervals = Intervals.on(signals.rows, starts, lengths)
        longest = int(intervals.lengths.max())
        for column, features in self._by_column.items():
            shares = [share for _, terms in features for term in terms for share in term[2:]]
            low = max(int(starts.min()) + math.floor(min(*shares, 0) * longest), 0)
            high = min(int(starts.max()) + math.ceil(max(*shares, 0) * longest) + 1, len(signals))
            statistics = IntervalStatistics(
                signals.column(column, low, high), low, self.edges.get(column, ())
            )
            known: dict[tuple[str, float, float], Singles | float] = {}
            for place, terms in features:
                for weight, operation, begin, end in terms:
                    if (key := (operation, begin, end)) not in known:
                        known[key] = (
                            float(signals.overall(column)[_OVERALL.index(operation)])
                            if operation in _OVERALL
                            else statistics.over(intervals, *key)
                        )
                    matrix[place] += known[key] if weight == 1 else weight * known[key]
        return matrix.T
