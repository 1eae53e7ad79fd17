"""What every method of scoring frames takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import runs_of
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.state import State


@dataclass(frozen=True, eq=False)
class Lesson:
    """One recording, and each row's class; that is `MASKED` where nothing is to be learnt."""

    signals: Signals
    classes: Ints

    def bouts(self, kind: int) -> tuple[Ints, Ints]:
        return runs_of(self.classes == kind, self.signals.rows.bounds)


@dataclass(frozen=True)
class Task:
    """The classes exclude each other. With `has_none`, the last is the absence of the others."""

    classes: int
    has_none: bool
    bout_frames: float  # how long the behaviours typically last
    windows: Sequence[int] = ()  # in frames, if the user chose them
    seed: int = 0

    def windows_or(self, *in_bouts: float) -> list[int]:
        usual = [max(round(share * self.bout_frames), 3) for share in in_bouts]
        return sorted(set(self.windows or usual))

    @property
    def stride(self) -> int:
        """Scores change little over so few frames, so those in between are interpolated."""
        return max(round(min([self.bout_frames / 12, *(w / 3 for w in self.windows)])), 1)


class Scorer(Protocol):
    recipe: Recipe

    @classmethod
    def recipe_for(cls, lessons: Sequence[Lesson], task: Task) -> Recipe: ...

    @classmethod
    def fitted(cls, lessons: Sequence[Lesson], task: Task, recipe: Recipe) -> Self: ...

    @classmethod
    def restored(cls, state: State) -> Self: ...

    def state(self) -> State: ...

    def scores(self, signals: Signals) -> Singles:
        """(rows, classes) log probabilities."""

    def importance(self) -> Floats:
        """Of each feature of the recipe."""


def normalised(scores: Singles | Floats) -> Singles:
    """(rows, classes) log weights as log probabilities."""
    shifted = (scores - scores.max(axis=1, keepdims=True)).astype(np.float32)
    logs: Singles = shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
    return logs


def from_margins(margins: Singles | Floats) -> Singles:
    """The log probabilities from one detector for each class; of two classes, only the first's."""
    if margins.shape[1] == 1:
        return from_margins(margins * np.array([1.0, -1.0]))
    return normalised(-np.logaddexp(0, -margins))


def detected_classes(task: Task) -> range:
    return range(1 if task.classes == 2 else task.classes)
