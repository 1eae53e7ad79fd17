"""The `points` methods: bags of words at space-time corners (Sandikci, chapter 6)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from wingtrace.behavior.clips import svm
from wingtrace.behavior.clips.clip import Arrays, Clip, best_of_each_class, chi_square, shares_of
from wingtrace.behavior.video_features.encoders import vocabulary_of
from wingtrace.behavior.video_features.points import harris_points
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.vectors import nearest_of

_WORDS = 600


def bags_of(clips: Sequence[Arrays], key: str, words: Singles) -> Floats:
    return np.array([shares_of(nearest_of(words, own[key]), len(words)) for own in clips])


class _OfPoints:
    least_frames: ClassVar[int] = 10

    @staticmethod
    def described(clip: Clip) -> Arrays:
        found = harris_points(clip.volume, clip.flow, range(len(clip.volume)))
        return {"points": found.descriptors}


@dataclass(frozen=True, eq=False)
class NearestBag(_OfPoints):
    classes: Ints
    words: Singles
    bags: Floats

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        words = vocabulary_of([own["points"] for own in clips], _WORDS, seed)
        return cls(classes, words, bags_of(clips, "points", words))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        distances = chi_square(bags_of(clips, "points", self.words), self.bags)
        return best_of_each_class(-distances, self.classes)


@dataclass(frozen=True, eq=False)
class BagSvm(_OfPoints):
    """On the roots of the shares, so that no common word rules the distance."""

    words: Singles
    roots: Floats
    weights: Floats

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        nearest = NearestBag.fitted(clips, classes, seed)
        roots = np.sqrt(nearest.bags)
        return cls(nearest.words, roots, svm.fitted_weights(roots / svm.spread_of(roots), classes))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        roots, spread = np.sqrt(bags_of(clips, "points", self.words)), svm.spread_of(self.roots)
        return svm.margins(roots / spread, self.roots / spread, self.weights)
