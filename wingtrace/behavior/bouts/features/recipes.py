"""A list of features, and working it out for windows around frames or for whole bouts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wingtrace.behavior.bouts.features.intervals import EDGES, Stretches, Summary
from wingtrace.behavior.bouts.features.kinds import KINDS, OVERALL, Term
from wingtrace.behavior.bouts.features.signals import Column, Signals
from wingtrace.core.arrays import Ints, Singles


class Feature(NamedTuple):
    """Over a `window` of frames around the row; or, if that is 0, over the bout that is given."""

    signal: str
    order: int
    kind: str
    window: int

    @property
    def column(self) -> Column:
        return self.signal, self.order

    @property
    def terms(self) -> list[Term]:
        """A window's are in frames from the row."""
        if not self.window:
            return KINDS[self.kind]

        def offset(share: float) -> int:
            return math.floor(share * self.window) - self.window // 2

        return [
            term._replace(begin=offset(term.begin), end=offset(term.end))
            for term in KINDS[self.kind]
        ]


@dataclass(frozen=True, eq=False)
class Recipe:
    features: Sequence[Feature]
    edges: Mapping[
        Column, Sequence[float]
    ]  # of the histograms: equally many frames fall in each bin

    @classmethod
    def of(cls, features: Iterable[Feature], recordings: Sequence[Signals]) -> "Recipe":
        listed, edges = list(dict.fromkeys(features)), {}
        for column in dict.fromkeys(f.column for f in listed if f.kind.startswith("share")):
            known = np.concatenate(
                [own.sample(column, 20_000 // len(recordings) + 1) for own in recordings]
            )
            shares = np.arange(1, EDGES + 1) / (EDGES + 1)
            edges[column] = np.quantile(known, shares).tolist() if len(known) else [0.0] * EDGES
        return cls(listed, edges)

    def stored(self) -> dict[str, Any]:
        return {
            "features": self.features,
            "edges": [[*key, own] for key, own in self.edges.items()],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Recipe":
        edges = {(signal, order): own for signal, order, own in stored["edges"]}
        return cls([Feature(*feature) for feature in stored["features"]], edges)

    @cached_property
    def _by_column(self) -> dict[Column, list[tuple[int, list[Term]]]]:
        grouped: dict[Column, list[tuple[int, list[Term]]]] = {}
        for place, feature in enumerate(self.features):
            grouped.setdefault(feature.column, []).append((place, feature.terms))
        return grouped

    def matrix(self, signals: Signals, starts: Ints, lengths: Ints | None = None) -> Singles:
        """(starts, features), for windows around those rows, or for bouts of those `lengths`."""
        matrix = np.zeros((len(self.features), len(starts)), np.float32)
        if not len(starts):
            return matrix.T
        stretches = Stretches.of(signals.rows, starts, lengths)
        longest = int(stretches.lengths.max())
        for column, features in self._by_column.items():
            shares = [share for _, terms in features for term in terms for share in term[2:]]
            low = max(int(starts.min()) + math.floor(min(*shares, 0) * longest), 0)
            high = min(int(starts.max()) + math.ceil(max(*shares, 0) * longest) + 1, len(signals))
            summary = Summary(signals.column(column, low, high), low, self.edges.get(column, ()))
            known: dict[tuple[str, float, float], Singles | float] = {}
            for place, terms in features:
                for weight, operation, begin, end in terms:
                    if (key := (operation, begin, end)) not in known:
                        known[key] = (
                            float(signals.overall(column)[OVERALL.index(operation)])
                            if operation in OVERALL
                            else summary.over(stretches, *key)
                        )
                    matrix[place] += known[key] if weight == 1 else weight * known[key]
        return matrix.T
