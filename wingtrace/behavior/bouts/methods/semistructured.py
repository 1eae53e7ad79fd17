"""The `semi-structured-svm` method: a plain SVM on whole bouts, decoded like the structured one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, normalised
from wingtrace.behavior.bouts.methods.linear import Scaling, margins_of, svm_weights
from wingtrace.behavior.bouts.methods.segmenting import best_bouts, best_totals
from wingtrace.behavior.bouts.methods.segments import (
    LONGEST,
    BoutScorer,
    Clip,
    cell_frames,
    training_clips,
)
from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.state import State

_AT_FIRST, _ROUNDS = 3, 5  # random negatives in each clip; rounds of adding false finds
_FREE = np.zeros((2, 2))


def _beside_nothing(margins: Floats) -> Floats:
    """(cells, LONGEST, 2): a bout of the behaviour, or a stretch without it, which scores 0."""
    return np.stack([margins, np.zeros_like(margins)], axis=-1)


def _are_false(bouts: Ints, true: Ints, cells: int) -> Mask:
    """Whether each shares less than half of its union with any true bout."""
    starts, stops = bouts[:, :1], bouts[:, :1] + bouts[:, 1:2]
    first, after = true[:, 0], true[:, 0] + true[:, 1]
    shared = np.minimum(stops, after) - np.maximum(starts, first)
    union = np.maximum(stops, after) - np.minimum(starts, first)
    is_false: Mask = (2 * shared < union).all(axis=1) & (stops[:, 0] <= cells)
    return is_false


def _detector(clips: Sequence[Clip], kind: int, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    true = [own[own[:, 2] == kind] for own in (clip.true_bouts() for clip in clips)]
    positives = np.vstack([clip.features_of(own) for clip, own in zip(clips, true, strict=True)])
    tried = [
        rng.integers([0, 1], [len(clip.classes), LONGEST + 1], (_AT_FIRST, 2)) for clip in clips
    ]
    negatives, weights = [positives[:0]], np.zeros(positives.shape[1] + 1)
    known = [set[tuple[int, int]]() for _ in clips]
    for round_ in range(_ROUNDS):
        before = len(negatives)
        for clip, own, bouts, seen in zip(clips, true, tried, known, strict=True):
            false = bouts[_are_false(bouts, own, len(clip.classes)), :2].tolist()
            if new := sorted({(start, length) for start, length in false} - seen):
                seen.update(new)
                negatives.append(clip.features_of(np.array(new)))
        if round_ and len(negatives) == before:
            break
        matrix = np.vstack([positives, *negatives])
        weights = svm_weights(matrix, np.arange(len(matrix)) < len(positives), seed, balanced=True)
        margins = (margins_of(clip.matrix, weights[None]).reshape(-1, LONGEST) for clip in clips)
        cuttings = (best_bouts(_beside_nothing(own.astype(np.float64)), _FREE) for own in margins)
        tried = [bouts[bouts[:, 2] == 0] for bouts in cuttings]
    return weights


@dataclass(eq=False)
class SemiStructuredSvm(BoutScorer):
    has_none: bool

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self:
        clips, scaling = training_clips(lessons, task, recipe)
        weights = [
            _detector(clips, kind, task.seed) for kind in range(task.classes - task.has_none)
        ]
        return cls(recipe, cell_frames(task), scaling, np.array(weights), task.has_none)

    def decoded(self, margins: Floats) -> Singles:
        """Each behaviour is decoded alone; where several claim a cell, the surest has it."""
        totals = (best_totals(_beside_nothing(own), _FREE) for own in np.moveaxis(margins, 2, 0))
        leads = [own[:, 0] - own[:, 1] for own in totals] + [np.zeros(len(margins))] * self.has_none
        return normalised(2 * np.column_stack(leads))

    def state(self) -> State:
        settings = {"recipe": self.recipe.stored(), "cell": self.cell, "has_none": self.has_none}
        return State(settings, {"weights": self.weights, **self.scaling.arrays()})

    @classmethod
    def restored(cls, state: State) -> Self:
        own = state.settings
        return cls(
            Recipe.restored(own["recipe"]),
            own["cell"],
            Scaling.restored(state),
            state.arrays["weights"],
            own["has_none"],
        )
