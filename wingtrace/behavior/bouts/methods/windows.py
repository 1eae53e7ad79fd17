"""What the methods share that judge each frame by the features of windows around it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.features.recipes import Recipe
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.core.arrays import Singles
from wingtrace.core.jit import in_chunks

_CELLS = 4_000_000  # of the features that one core has in memory at once


@dataclass(eq=False)
class WindowScorer(ABC):
    recipe: Recipe
    stride: int
    classes: int

    @abstractmethod
    def judged(self, matrix: Singles) -> Singles:
        """(rows, classes) log probabilities."""

    def scores(self, signals: Signals) -> Singles:
        bounds, every = signals.rows.bounds, np.arange(len(signals))
        is_judged = signals.rows.frames % self.stride == 0
        is_judged[bounds[:-1]] = is_judged[bounds[1:] - 1] = True
        rows = np.flatnonzero(is_judged)
        judged = np.empty((len(rows), self.classes), np.float32)

        def work(start: int, stop: int) -> None:
            judged[start:stop] = self.judged(self.recipe.matrix(signals, rows[start:stop]))

        in_chunks(work, len(rows), max(_CELLS // len(self.recipe.features), 1000))
        if len(rows) == len(every):
            return judged
        return np.column_stack([np.interp(every, rows, own).astype(np.float32) for own in judged.T])

    def layout(self) -> dict[str, object]:
        return {"recipe": self.recipe.stored(), "stride": self.stride, "classes": self.classes}
