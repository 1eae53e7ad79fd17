"""The `poses` method: a clip as a string of pose words (Sandikci, chapter 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from wingtrace.behavior.clips.clip import (
    Arrays,
    Clip,
    best_of_each_class,
    change_in_time,
    gradients_at,
    is_active,
)
from wingtrace.behavior.video_features import points
from wingtrace.core.arrays import Floats, Image, Ints, Singles, spread_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.vectors import nearest_of, typical_vectors

_SECTORS, _DIRECTIONS, _WORDS = 12, 12, 30


def _bin(y: Floats | Singles, x: Floats | Singles, count: int) -> Ints:
    bins: Ints = np.floor(np.arctan2(y, x) * count / (2 * np.pi) + 0.5).astype(np.int64) % count
    return bins


def radial_hog(volume: Image) -> Singles:
    """(frames, 144): the gradients of the pixels that change, in sectors around their middle."""
    grey = points.brightness(volume)
    t, y, x = np.nonzero(is_active(change_in_time(points.filtered_in_time(grey, points.bell(1)))))
    across, down = gradients_at(points.blurred_in_space(grey, 1), t, y, x)
    counts = np.maximum(np.bincount(t, minlength=len(grey)), 1)
    below, right = (own - (np.bincount(t, own, len(grey)) / counts)[t] for own in (y, x))
    bins = (t * _SECTORS + _bin(below, right, _SECTORS)) * _DIRECTIONS
    bins += _bin(down, across, _DIRECTIONS)
    sums = np.bincount(bins, np.hypot(across, down), len(grey) * _SECTORS * _DIRECTIONS)
    cells = sums.reshape(len(grey), _SECTORS, _DIRECTIONS).astype(np.float32)
    cells /= np.linalg.norm(cells, axis=2, keepdims=True) + 1e-6
    return cells.reshape(len(grey), -1)


@kernel
def longest_common_subsequence(one: Ints, other: Ints) -> int:
    lengths = np.zeros(len(other) + 1, np.int64)
    for word in one:
        diagonal = 0
        for index in range(len(other)):
            above = lengths[index + 1]
            lengths[index + 1] = (
                diagonal + 1 if word == other[index] else max(above, lengths[index])
            )
            diagonal = above
    return int(lengths[-1])


def pose_words(poses: Sequence[Singles], seed: int, count: int = _WORDS) -> Singles:
    every = np.concatenate(poses)
    sample = every[spread_evenly(np.arange(len(every)), 10_000)]
    return typical_vectors(sample, min(count, len(sample)), seed)


@dataclass(frozen=True, eq=False)
class Poses:
    """The training clips' `strings` lie end to end."""

    least_frames: ClassVar[int] = 5
    classes: Ints
    words: Singles
    strings: Ints
    lengths: Ints

    @staticmethod
    def described(clip: Clip) -> Arrays:
        return {"poses": radial_hog(clip.volume)}

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        poses = [own["poses"] for own in clips]
        words = pose_words(poses, seed)
        strings = nearest_of(words, np.concatenate(poses))
        return cls(classes, words, strings, np.array(list(map(len, poses))))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        known, likeness = np.split(self.strings, np.cumsum(self.lengths)[:-1]), []
        for string in (nearest_of(self.words, own["poses"]) for own in clips):
            common = np.array([longest_common_subsequence(string, other) for other in known])
            # Long clips would otherwise be like everything.
            likeness.append(common / np.sqrt(len(string) * self.lengths))
        return best_of_each_class(np.array(likeness), self.classes)
