"""The `gradients` method: histograms of 3D gradients at three paces (Sandikci, chapter 5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from wingtrace.behavior.clips.clip import (
    Arrays,
    Clip,
    best_of_each_class,
    change_in_time,
    chi_square,
    gradients_at,
    is_active,
    shares_of,
)
from wingtrace.behavior.video_features import points
from wingtrace.core.arrays import Floats, Image, Ints

_LEVELS, _BINS = 3, 128


def gradient_histograms(volume: Image, bins: int = _BINS) -> Floats:
    """Of each component of the unit gradient, without its sign, at each level of the pyramid."""
    level, histograms = points.blurred_in_space(points.brightness(volume), 1), []
    for _ in range(_LEVELS):
        change = change_in_time(level)
        active = np.nonzero(is_active(change))
        sizes = np.abs(np.vstack([gradients_at(level, *active), change[active]]))
        places = (sizes / np.linalg.norm(sizes, axis=0) * bins).astype(np.int64)
        histograms += [shares_of(own, bins) for own in np.minimum(places, bins - 1)]
        level = np.ascontiguousarray(points.filtered_in_time(level, points.bell(1))[::2])
    return np.concatenate(histograms) / len(histograms)


@dataclass(frozen=True, eq=False)
class Gradients:
    least_frames: ClassVar[int] = 3 * 2 ** (_LEVELS - 1)
    classes: Ints
    histograms: Floats

    @staticmethod
    def described(clip: Clip) -> Arrays:
        return {"gradients": gradient_histograms(clip.volume)}

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        return cls(classes, np.array([own["gradients"] for own in clips]))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        distances = chi_square(np.array([own["gradients"] for own in clips]), self.histograms)
        return best_of_each_class(-distances, self.classes)
