"""The `structured-svm` method: weights learnt so that the true cutting into bouts scores best.

The `semi-structured-svm` method: a plain SVM on whole bouts, decoded like the structured one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.methods.interface import Lesson, Task, normalised
from wingtrace.behavior.bouts.methods.segments import (
    LONGEST,
    BoutScorer,
    Clip,
    best_bouts,
    best_totals,
    cell_frames,
    training_clips,
)
from wingtrace.behavior.bouts.methods.svm import Scaling, margins_of, svm_weights
from wingtrace.core.arrays import Floats, Ints, Mask, Singles
from wingtrace.core.state import State

_PASSES, _PENALTY = 25, 0.001
_STRUCTURE = 4.0  # the size of the bias, transition and duration features beside the others

_AT_FIRST, _ROUNDS = 3, 5  # random negatives in each clip; rounds of adding false finds
_FREE = np.zeros((2, 2))


def duration_costs(bouts: Ints, classes: int) -> Floats:
    """(LONGEST, classes): 0 for a class's usual lengths, and growing exponentially beyond them."""
    lengths, costs = np.arange(1, LONGEST + 1), np.zeros((LONGEST, classes))
    for kind in np.unique(bouts[:, 2]):
        low, high = np.quantile(bouts[bouts[:, 2] == kind, 1], [0.05, 0.95])
        costs[:, kind] = np.expm1(np.maximum(np.maximum(low - lengths, lengths - high), 0) / high)
    return np.minimum(costs, 3.0)


def bout_losses(classes: Ints, count: int) -> Floats:
    """(cells, LONGEST, count): what finding each bout adds to the loss.

    That is the share of it that is wrong, and the shares of the true bouts that it hides.
    """
    bout = np.cumsum(np.diff(classes, prepend=-2) != 0) - 1
    is_wrong = classes[:, None] != np.arange(count)
    starts, lengths = np.arange(len(classes))[:, None], np.arange(1, LONGEST + 1)
    stops = np.minimum(starts + lengths, len(classes))

    def summed(values: Floats) -> Floats:
        totals = np.vstack([np.zeros(count), np.cumsum(values, axis=0)])
        sums: Floats = totals[stops] - totals[starts]
        return sums

    return summed(1.0 * is_wrong) / lengths[:, None] + summed(
        is_wrong / np.bincount(bout)[bout, None]
    )


class _Weights:
    """All weights as one vector. A class's row: features, bias, duration, then each next class."""

    def __init__(self, features: int, costs: Floats) -> None:
        self.features, self.costs = features, costs
        self.shape = (costs.shape[1], features + 2 + costs.shape[1])

    def parts(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear detectors, what each length adds, and the transitions."""
        rows = vector.reshape(self.shape).copy()
        rows[:, self.features :] *= _STRUCTURE
        return (
            rows[:, : self.features + 1],
            -self.costs * rows[:, self.features + 1],
            rows[:, self.features + 2 :].copy(),
        )

    def counted(self, clip: Clip, bouts: Ints) -> Floats:
        """The vector whose product with the weights is the score of this cutting."""
        kinds = np.eye(self.shape[0])[bouts[:, 2]]
        following = np.vstack([kinds[1:], np.zeros(self.shape[0])])
        structure = np.column_stack(
            [np.ones(len(bouts)), -self.costs[bouts[:, 1] - 1, bouts[:, 2]], following]
        )
        counts: Floats = kinds.T @ np.hstack([clip.features_of(bouts), _STRUCTURE * structure])
        return counts.ravel()


def _solved(clips: Sequence[Clip], layout: _Weights, seed: int) -> Floats:
    """Block-coordinate Frank-Wolfe on the dual: each step takes one clip's worst violation."""
    losses = [bout_losses(clip.classes, layout.shape[0]) for clip in clips]
    truths = [layout.counted(clip, clip.true_bouts()) for clip in clips]
    shares, share_losses = np.zeros((len(clips), len(truths[0]))), np.zeros(len(clips))
    vector, mean = np.zeros((2, len(truths[0])))
    scale, rng = 1 / (_PENALTY * layout.features * len(clips)), np.random.default_rng(seed)
    order = np.concatenate(
        [rng.permutation(len(clips)) for _ in range(max(_PASSES, 400 // len(clips)))]
    )
    for step, index in enumerate(order):
        clip, (detectors, by_length, transitions) = clips[index], layout.parts(vector)
        gains = margins_of(clip.matrix, detectors).reshape(losses[index].shape) + by_length
        worst = best_bouts(gains + losses[index], transitions)
        corner = scale * (truths[index] - layout.counted(clip, worst))
        loss = scale * losses[index][worst[:, 0], worst[:, 1] - 1, worst[:, 2]].sum()
        away = shares[index] - corner
        move = np.clip((away @ vector + loss - share_losses[index]) / max(away @ away, 1e-30), 0, 1)
        vector -= move * away
        shares[index] -= move * away
        share_losses[index] += move * (loss - share_losses[index])
        mean += 2 / (step + 2) * (vector - mean)
    return np.asarray(mean)


@dataclass(eq=False)
class StructuredSvm(BoutScorer):
    by_length: Floats
    transitions: Floats

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self:
        clips, scaling = training_clips(lessons, task, recipe)
        costs = duration_costs(np.vstack([clip.true_bouts() for clip in clips]), task.classes)
        layout = _Weights(len(recipe.features), costs)
        detectors, by_length, transitions = layout.parts(_solved(clips, layout, task.seed))
        return cls(recipe, cell_frames(task), scaling, detectors, by_length, transitions)

    def decoded(self, margins: Floats) -> Singles:
        return normalised(3 * best_totals(margins + self.by_length, self.transitions))

    def state(self) -> State:
        own = {
            "weights": self.weights,
            "by_length": self.by_length,
            "transitions": self.transitions,
        }
        return State(
            {"recipe": self.recipe.stored(), "cell": self.cell}, {**own, **self.scaling.arrays()}
        )

    @classmethod
    def restored(cls, state: State) -> Self:
        own, arrays = state.settings, state.arrays
        return cls(
            Recipe.restored(own["recipe"]),
            own["cell"],
            Scaling.restored(state),
            arrays["weights"],
            arrays["by_length"],
            arrays["transitions"],
        )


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
