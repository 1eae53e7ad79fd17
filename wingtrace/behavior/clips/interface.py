"""What every method of classifying clips takes and gives."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.clips.clip import Clip
from wingtrace.core.arrays import Floats, Ints

Arrays = Mapping[str, NDArray[Any]]


class Method(Protocol):
    """A dataclass whose fields are all arrays, which is how it is stored."""

    least_frames: ClassVar[int]

    @staticmethod
    def described(clip: Clip) -> Arrays:
        """All that can be said of one clip alone, so that folds can share it."""

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        """`classes` count from 0, and leave none out."""

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        """(clips, classes); the highest wins."""


def best_of_each_class(likeness: Floats, classes: Ints) -> Floats:
    """From (clips, examples) to (clips, classes): the rule of the nearest neighbour."""
    kinds = range(classes.max() + 1)
    return np.column_stack([likeness[:, classes == kind].max(axis=1) for kind in kinds])


def chi_square(these: Floats, those: Floats) -> Floats:
    """(these, those) distances between histograms."""
    return np.array([((own - those) ** 2 / (own + those + 1e-12)).sum(axis=1) for own in these])


def shares_of(words: Ints, count: int) -> Floats:
    return np.bincount(words, minlength=count) / max(len(words), 1)
