"""What the methods share that score whole bouts: a grid of cells, and every bout on it.

The best way to cut a run of cells into bouts, by dynamic programming.

`gains[t, d, c]` is the score of a bout of class c over the cells `[t, t + d + 1)`, and
`transitions[b, c]` is added when class c follows class b.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wingtrace.behavior.bouts.features.recipes import BOUT_KINDS, Feature, Recipe
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.interface import Lesson, Task
from wingtrace.behavior.bouts.methods.screening import telling_columns
from wingtrace.behavior.bouts.methods.svm import Scaling, margins_of, weight_sizes
from wingtrace.behavior.bouts.timeline import MASKED, runs_of
from wingtrace.core.arrays import Floats, Ints, Singles, spread_evenly
from wingtrace.core.jit import kernel

LONGEST = 12  # cells; a longer bout is several in a row
_CELLS_IN_A_BOUT, _COLUMNS = 5, 12
_CLIP_CELLS, _MOST_CLIPS, _CHUNK_CELLS = 60, 250, 1000


def cell_frames(task: Task) -> int:
    return max(round(task.bout_frames / _CELLS_IN_A_BOUT), 1)


def _every_bout(recipe: Recipe, signals: Signals, starts: Ints, cell: int) -> Singles:
    """(starts * LONGEST, features)"""
    lengths = np.tile(cell * np.arange(1, LONGEST + 1), len(starts))
    return recipe.matrix(signals, np.repeat(starts, LONGEST), lengths)


@dataclass(frozen=True, eq=False)
class Clip:
    """A scored stretch of a recording, on the grid."""

    matrix: Singles  # (cells * LONGEST, features)
    classes: Ints  # (cells,)

    def features_of(self, bouts: Ints) -> Singles:
        rows: Singles = self.matrix[bouts[:, 0] * LONGEST + bouts[:, 1] - 1]
        return rows

    def true_bouts(self) -> Ints:
        """(bouts, 3): first cell, length and class. Those that are too long are cut evenly."""
        edges = np.flatnonzero(np.diff(self.classes, prepend=-2, append=-2)).tolist()
        return np.array(
            [
                (begin, end - begin, self.classes[start])
                for start, stop in pairwise(edges)
                for begin, end in pairwise(
                    np.linspace(start, stop, (stop - start - 1) // LONGEST + 2).round()
                )
            ],
            np.int64,
        )


def _clip_places(lessons: Sequence[Lesson], cell: int) -> Iterator[tuple[Lesson, Ints]]:
    for lesson in lessons:
        for start, stop in zip(
            *runs_of(lesson.classes != MASKED, lesson.signals.rows.bounds), strict=True
        ):
            starts = np.arange(start, stop - cell // 2, cell)
            yield from (
                (lesson, part)
                for part in np.array_split(starts, len(starts) // _CLIP_CELLS + 1)
                if len(part)
            )


def training_clips(
    lessons: Sequence[Lesson], task: Task, recipe: Recipe
) -> tuple[list[Clip], Scaling]:
    """As many as fit in memory: an equal number for each class, among those that show it."""
    cell = cell_frames(task)
    places = list(_clip_places(lessons, cell))
    classes = [lesson.classes[starts + cell // 2] for lesson, starts in places]
    is_kept = np.full(len(places), len(places) <= _MOST_CLIPS)
    for kind in range(task.classes):
        shows = np.array([kind in own for own in classes]) & ~is_kept
        is_kept[spread_evenly(np.flatnonzero(shows), _MOST_CLIPS // task.classes)] = True
    clips: list[Clip] = []
    for lesson in lessons:
        own = [i for i in np.flatnonzero(is_kept).tolist() if places[i][0] is lesson]
        if own:
            matrix = _every_bout(
                recipe, lesson.signals, np.concatenate([places[i][1] for i in own]), cell
            )
            cuts = np.cumsum([LONGEST * len(classes[i]) for i in own])[:-1]
            clips += map(
                Clip, np.split(np.ascontiguousarray(matrix), cuts), (classes[i] for i in own)
            )
    scaling = Scaling.of(np.vstack([clip.matrix[::37] for clip in clips]))
    for clip in clips:
        scaling(clip.matrix)
    return clips, scaling


@dataclass(eq=False)
class BoutScorer(ABC):
    recipe: Recipe
    cell: int
    scaling: Scaling
    weights: Floats  # (detectors, features + 1)

    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe:
        columns = telling_columns(lessons, task, _COLUMNS)
        features = [Feature(*column, kind, 0) for column in columns for kind in BOUT_KINDS]
        return Recipe.of(features, [lesson.signals for lesson in lessons])

    @abstractmethod
    def decoded(self, margins: Floats) -> Singles:
        """One run's (cells, classes) log probabilities, from its (cells, LONGEST, detectors)."""

    def scores(self, signals: Signals) -> Singles:
        rows = np.arange(len(signals))
        is_start = (rows - signals.rows.limits(rows)[0]) % self.cell == 0
        starts = np.flatnonzero(is_start)
        margins = np.concatenate(
            [
                margins_of(
                    self.scaling(_every_bout(self.recipe, signals, part, self.cell)), self.weights
                )
                for part in np.array_split(starts, len(starts) // _CHUNK_CELLS + 1)
            ],
            dtype=np.float64,
        ).reshape(len(starts), LONGEST, -1)
        runs = np.split(margins, np.searchsorted(starts, signals.rows.bounds[1:-1]))
        scores: Singles = np.concatenate(list(map(self.decoded, runs)))[np.cumsum(is_start) - 1]
        return scores

    def importance(self) -> Floats:
        return weight_sizes(self.weights)


@kernel
def _forward(gains: Floats, transitions: Floats, ended: Floats, ready: Floats, came: Ints) -> None:
    """The best score up to t: `ended[t, c]` if class c ends there, `ready[t, c]` if it starts."""
    cells, longest, classes = gains.shape
    for stop in range(1, cells + 1):
        for kind in range(classes):
            for length in range(1, min(longest, stop) + 1):
                total = ready[stop - length, kind] + gains[stop - length, length - 1, kind]
                if total > ended[stop, kind]:
                    ended[stop, kind], came[stop, kind, 0] = total, length
        for kind in range(classes):
            for before in range(classes):
                if ended[stop, before] + transitions[before, kind] > ready[stop, kind]:
                    ready[stop, kind] = ended[stop, before] + transitions[before, kind]
                    came[stop, kind, 1] = before


@kernel
def _backward(
    gains: Floats, transitions: Floats, ready: Floats, rest: Floats, best: Floats
) -> None:
    """`rest[t, c]`: the best of what follows a bout of class c that ends at t."""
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


def _swept(gains: Floats, transitions: Floats) -> tuple[Floats, Floats, Ints]:
    ended, ready = np.full((2, len(gains) + 1, gains.shape[2]), -np.inf)
    ready[0], came = 0, np.zeros((*ended.shape, 2), np.int64)
    _forward(gains, transitions, ended, ready, came)
    return ended, ready, came


def best_bouts(gains: Floats, transitions: Floats) -> Ints:
    """(bouts, 3): each one's first cell, length and class."""
    ended, _, came = _swept(gains, transitions)
    stop, kind, bouts = len(gains), int(ended[-1].argmax()), []
    while stop:
        length = int(came[stop, kind, 0])
        bouts.append((stop - length, length, kind))
        stop, kind = stop - length, int(came[stop - length, kind, 1])
    return np.array(bouts[::-1], np.int64)


def best_totals(gains: Floats, transitions: Floats) -> Floats:
    """(cells, classes): the score of the best cutting that gives this cell this class."""
    ready = _swept(gains, transitions)[1]
    rest, best = np.full(ready.shape, -np.inf), np.full((len(gains), gains.shape[2]), -np.inf)
    rest[-1] = 0
    _backward(gains, transitions, ready, rest, best)
    return best
