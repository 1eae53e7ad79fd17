"""A method's scores, refined by Auto-context, which learns from out-of-fold scores."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.behavior.bouts.features.recipes import CONTEXT_KINDS, Feature, Recipe
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.interface import Lesson, Scorer, Task
from wingtrace.behavior.bouts.methods.table import Entry
from wingtrace.behavior.bouts.timeline import MASKED
from wingtrace.core.arrays import Mask, Singles

CONTEXT = "score of class"
_FOLDS, _KEPT_FEATURES, _MOST_DIFFERENCES = 3, 40, 15
_CONTEXT_IN_BOUTS = (0.5, 2, 8)


@dataclass(frozen=True, eq=False)
class Stage:
    scorer: Scorer
    unseen_scores: list[Singles]  # of each lesson, by a scorer that had not learnt from those rows


def folds_of(lessons: Sequence[Lesson]) -> Iterator[list[Mask]]:
    """Which rows of each lesson are held out in turn.

    Whole recordings, unless there are too few or a class would then go unlearnt; else blocks.
    """
    kinds = [set(np.unique(lesson.classes).tolist()) - {MASKED} for lesson in lessons]
    every = set().union(*kinds)
    by_recording = len(lessons) >= _FOLDS and all(
        every == set().union(*(own for index, own in enumerate(kinds) if index % _FOLDS != fold))
        for fold in range(_FOLDS)
    )
    for fold in range(_FOLDS):
        held = []
        for index, lesson in enumerate(lessons):
            before = np.cumsum(lesson.classes != MASKED)
            blocks = 2 * _FOLDS * before // (before[-1] + 1)
            held.append((np.full(len(before), index) if by_recording else blocks) % _FOLDS == fold)
        yield held


def _stage(kind: type[Scorer], lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Stage:
    unseen = [np.empty((len(lesson.classes), task.classes), np.float32) for lesson in lessons]
    for held in folds_of(lessons):
        rest = [
            Lesson(own.signals, np.where(rows, MASKED, own.classes))
            for own, rows in zip(lessons, held, strict=True)
        ]
        scorer = kind.fitted(rest, task, recipe)
        for lesson, rows, scores in zip(lessons, held, unseen, strict=True):
            if rows.any():
                scores[rows] = scorer.scores(lesson.signals)[rows]
    return Stage(kind.fitted(lessons, task, recipe), unseen)


def with_context(signals: Signals, scores: Singles) -> Signals:
    chances = np.exp(np.ascontiguousarray(scores.T))
    chances = chances[:1] if len(chances) == 2 else chances
    more = {f"{CONTEXT} {kind}": own for kind, own in enumerate(chances)}
    for one, other in list(combinations(range(len(chances)), 2))[:_MOST_DIFFERENCES]:
        more[f"{CONTEXT} {one} less {other}"] = chances[one] - chances[other]
    return signals.beside(more)


def _context_recipe(lessons: Sequence[Lesson], task: Task, first: Scorer) -> Recipe:
    """Scores before, around and after the frame, beside the first stage's best features."""
    signals = [name for name in lessons[0].signals.values if name.startswith(CONTEXT)]
    windows = [max(round(share * task.bout_frames), 3) for share in _CONTEXT_IN_BOUTS]
    best = np.argsort(-first.importance(), kind="stable")[:_KEPT_FEATURES].tolist()
    kept = (first.recipe.features[index] for index in best)
    features = [
        *(Feature(name, 0, "mean", 1) for name in signals),
        *(
            Feature(name, 0, kind, window)
            for name in signals
            for kind in (CONTEXT_KINDS[:1] if "less" in name else CONTEXT_KINDS)
            for window in windows
        ),
        *(feature._replace(window=feature.window or windows[1]) for feature in kept),
    ]
    return Recipe.of(features, [lesson.signals for lesson in lessons])


def fitted_stages(
    lessons: Sequence[Lesson],
    task: Task,
    method: Entry,
    contexts: int,
    progress: Callable[[str], None],
) -> list[Stage]:
    progress("Choosing features")
    recipe = method.scorer.recipe_for(lessons, task)
    progress("Learning")
    stages = [_stage(method.scorer, lessons, task, recipe)]
    for _ in range(contexts):
        progress("Learning from context")
        pairs = zip(lessons, stages[-1].unseen_scores, strict=True)
        richer = [Lesson(with_context(own.signals, scores), own.classes) for own, scores in pairs]
        recipe = _context_recipe(richer, task, stages[0].scorer)
        stages.append(_stage(method.context_scorer, richer, task, recipe))
    return stages


def scores_through(scorers: Sequence[Scorer], signals: Signals) -> Singles:
    scores = scorers[0].scores(signals)
    for scorer in scorers[1:]:
        scores = scorer.scores(with_context(signals, scores))
    return scores
