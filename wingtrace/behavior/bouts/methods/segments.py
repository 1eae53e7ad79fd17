"""Scoring every possible bout on a grid of cells, and the best segmentation into bouts.

`gains[t, d, c]` is the score of a bout of class c over the cells `[t, t + d + 1)`, and
`transitions[b, c]` is added when class c follows class b. Decoding is by dynamic programming.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wingtrace.behavior.bouts.features.recipes import BOUT_KINDS, Feature, FeatureSet
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.base import Task, TrainingSequence, select_columns
from wingtrace.behavior.bouts.methods.svm import Scaler, compute_margins, weight_sizes
from wingtrace.behavior.bouts.timeline import MASKED, find_runs
from wingtrace.core.arrays import Floats, Ints, Singles, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.state import ModelState

MAX_BOUT_CELLS = 12  # a longer bout is several in a row
_CELLS_IN_A_BOUT = 5  # of typical length; more place its ends more finely, but are slower
# Every possible bout's features are kept in memory, which these limit.
_COLUMNS, _SEGMENT_CELLS, _MAX_SEGMENTS, _CHUNK_CELLS = 12, 60, 250, 1000


def cell_frames(task: Task) -> int:
    return max(round(task.bout_frames / _CELLS_IN_A_BOUT), 1)


def _every_bout(feature_set: FeatureSet, signals: Signals, starts: Ints, cell: int) -> Singles:
    """Compute the (starts * MAX_BOUT_CELLS, features) of the bouts of every length."""
    lengths = np.tile(cell * np.arange(1, MAX_BOUT_CELLS + 1), len(starts))
    return feature_set.matrix(signals, np.repeat(starts, MAX_BOUT_CELLS), lengths)


@dataclass(frozen=True, eq=False)
class Segment:
    """A scored part of a recording, on the grid."""

    matrix: Singles  # (cells * MAX_BOUT_CELLS, features)
    classes: Ints  # (cells,)

    def bout_features(self, bouts: Ints) -> Singles:
        rows: Singles = self.matrix[bouts[:, 0] * MAX_BOUT_CELLS + bouts[:, 1] - 1]
        return rows

    def true_bouts(self) -> Ints:
        """Return each bout's first cell, length and class. Long bouts are cut evenly."""
        bouts = []
        for start, stop in pairwise(np.flatnonzero(np.diff(self.classes, prepend=-2, append=-2))):
            cuts = np.linspace(start, stop, (stop - start - 1) // MAX_BOUT_CELLS + 2).round()
            bouts += [(begin, end - begin, self.classes[start]) for begin, end in pairwise(cuts)]
        return np.array(bouts, np.int64)


def _cut_segments(sequence: TrainingSequence, cell: int) -> Iterator[Ints]:
    """Yield the rows at which each segment's cells start."""
    runs = find_runs(sequence.classes != MASKED, sequence.signals.rows.bounds)
    for start, stop in zip(*runs, strict=True):
        if len(starts := np.arange(start, stop - cell // 2, cell)):
            yield from np.array_split(starts, len(starts) // _SEGMENT_CELLS + 1)


def sample_segments(
    sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
) -> tuple[list[Segment], Scaler]:
    """Take as many segments as fit in memory, and equally many that show each class."""
    cell = cell_frames(task)
    places = [(s, starts) for s in sequences for starts in _cut_segments(s, cell)]
    classes = [sequence.classes[starts + cell // 2] for sequence, starts in places]
    is_kept = np.full(len(places), len(places) <= _MAX_SEGMENTS)
    for kind in range(task.classes):
        shows = np.array([kind in cells for cells in classes]) & ~is_kept
        is_kept[sample_evenly(np.flatnonzero(shows), _MAX_SEGMENTS // task.classes)] = True
    segments: list[Segment] = []
    for sequence in sequences:
        kept = [i for i in np.flatnonzero(is_kept).tolist() if places[i][0] is sequence]
        if kept:
            starts = np.concatenate([places[i][1] for i in kept])
            matrix = np.ascontiguousarray(_every_bout(feature_set, sequence.signals, starts, cell))
            cuts = np.cumsum([MAX_BOUT_CELLS * len(classes[i]) for i in kept])[:-1]
            segments += map(Segment, np.split(matrix, cuts), (classes[i] for i in kept))
    scaler = Scaler.fit(np.vstack([segment.matrix[::37] for segment in segments]))
    for segment in segments:
        scaler(segment.matrix)
    return segments, scaler


@dataclass(eq=False)
class BoutScorer(ABC):
    feature_set: FeatureSet
    cell: int
    scaler: Scaler
    weights: Floats  # (detectors, features + 1)

    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet:
        columns = select_columns(sequences, task, _COLUMNS)
        features = [Feature(*column, kind, 0) for column in columns for kind in BOUT_KINDS]
        return FeatureSet.fit(features, [sequence.signals for sequence in sequences])

    @abstractmethod
    def decode(self, margins: Floats) -> Singles:
        """Turn one run's (cells, lengths, detectors) into (cells, classes) log probabilities."""

    def scores(self, signals: Signals) -> Singles:
        rows = np.arange(len(signals))
        is_start = (rows - signals.rows.limits(rows)[0]) % self.cell == 0
        starts = np.flatnonzero(is_start)
        chunks = []
        for part in np.array_split(starts, len(starts) // _CHUNK_CELLS + 1):
            matrix = self.scaler(_every_bout(self.feature_set, signals, part, self.cell))
            chunks.append(compute_margins(matrix, self.weights))
        margins = np.concatenate(chunks, dtype=np.float64).reshape(len(starts), MAX_BOUT_CELLS, -1)
        runs = np.split(margins, np.searchsorted(starts, signals.rows.bounds[1:-1]))
        scores: Singles = np.concatenate(list(map(self.decode, runs)))[np.cumsum(is_start) - 1]
        return scores

    def importance(self) -> Floats:
        return weight_sizes(self.weights)

    @staticmethod
    def _base_fields(state: ModelState) -> tuple[FeatureSet, int, Scaler, Floats]:
        feature_set = FeatureSet.from_dict(state.settings["recipe"])
        return (
            feature_set,
            state.settings["cell"],
            Scaler.from_state(state),
            state.arrays["weights"],
        )


@kernel
def _forward(
    gains: Floats, transitions: Floats, ended: Floats, ready: Floats, pointers: Ints
) -> None:
    """Fill the best scores up to t: `ended[t, c]` if class c ends, `ready[t, c]` if it starts."""
    cells, longest, classes = gains.shape
    for stop in range(1, cells + 1):
        for kind in range(classes):
            for length in range(1, min(longest, stop) + 1):
                total = ready[stop - length, kind] + gains[stop - length, length - 1, kind]
                if total > ended[stop, kind]:
                    ended[stop, kind], pointers[stop, kind, 0] = total, length
        for kind in range(classes):
            for before in range(classes):
                if ended[stop, before] + transitions[before, kind] > ready[stop, kind]:
                    ready[stop, kind] = ended[stop, before] + transitions[before, kind]
                    pointers[stop, kind, 1] = before


@kernel
def _backward(
    gains: Floats, transitions: Floats, ready: Floats, rest: Floats, best: Floats
) -> None:
    """Fill `rest[t, c]`, the best score after a bout of class c that ends at t, and `best`."""
    cells, longest, classes = gains.shape
    for start in range(cells - 1, -1, -1):
        for kind in range(classes):
            onward = -np.inf
            for length in range(min(longest, cells - start), 0, -1):
                onward = max(onward, gains[start, length - 1, kind] + rest[start + length, kind])
                cell = start + length - 1
                best[cell, kind] = max(best[cell, kind], ready[start, kind] + onward)
            for before in range(classes):
                rest[start, before] = max(rest[start, before], transitions[before, kind] + onward)


def _run_forward(gains: Floats, transitions: Floats) -> tuple[Floats, Floats, Ints]:
    ended, ready = np.full((2, len(gains) + 1, gains.shape[2]), -np.inf)
    ready[0] = 0
    pointers = np.zeros((*ended.shape, 2), np.int64)
    _forward(gains, transitions, ended, ready, pointers)
    return ended, ready, pointers


def best_segmentation(gains: Floats, transitions: Floats) -> Ints:
    """Return the best bouts as (bouts, 3): first cell, length and class."""
    ended, _, pointers = _run_forward(gains, transitions)
    stop, kind = len(gains), int(ended[-1].argmax())
    bouts = []
    while stop:
        length = int(pointers[stop, kind, 0])
        bouts.append((stop - length, length, kind))
        stop, kind = stop - length, int(pointers[stop - length, kind, 1])
    return np.array(bouts[::-1], np.int64)


def max_marginals(gains: Floats, transitions: Floats) -> Floats:
    """Return (cells, classes): the best score of any segmentation that gives a cell a class."""
    ready = _run_forward(gains, transitions)[1]
    rest, best = np.full(ready.shape, -np.inf), np.full((len(gains), gains.shape[2]), -np.inf)
    rest[-1] = 0
    _backward(gains, transitions, ready, rest, best)
    return best
