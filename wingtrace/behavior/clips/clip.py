"""A clip as the methods take it, how it is made from a video, and the methods' interface."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.video_features import points
from wingtrace.behavior.video_features.framing import Framing, Levels, steady_path
from wingtrace.core.arrays import Floats, Image, Ints, Singles, finite_median, sample_evenly

Arrays = Mapping[str, NDArray[Any]]

_SURVEY_PX = 320  # the longer side of the pictures in which the animal is sought
_MIN_CHANGE = 5.0  # of 255 grey levels; less is taken for noise


@dataclass(frozen=True, eq=False)
class Survey:
    """What moves in a clip, and where. Lengths are in the video's own pixels."""

    area: float  # the share of the pixels that change
    path: Floats  # (frames, 2)
    size_px: float  # NaN if nothing moves
    frame: tuple[int, int]
    levels: Levels


def _moving_share(volume: Image) -> float:
    """Return the share of the pixels whose deviation in time is well above the noise."""
    deviations = volume.std(axis=0, dtype=np.float32)
    noise = float(np.quantile(deviations, 0.25))
    return float((deviations > max(2.5 * noise, _MIN_CHANGE)).mean())


def _largest_region(change: Image) -> tuple[float, float, float]:
    """Return the middle and the longer side of the largest region that has changed."""
    smooth = cv2.blur(change, (3, 3))
    least = max(0.2 * float(smooth.max()), 3 * float(np.median(smooth[::4, ::4])), _MIN_CHANGE)
    is_changed = cv2.dilate((smooth > least).view(np.uint8), np.ones((5, 5), np.uint8))
    count, _, boxes, middles = cv2.connectedComponentsWithStats(is_changed)
    if count < 2:
        return np.nan, np.nan, np.nan
    largest = 1 + int(boxes[1:, cv2.CC_STAT_AREA].argmax())
    x, y = middles[largest].tolist()
    return x, y, float(boxes[largest, 2:4].max() - 4)


def survey_clip(frames: Iterable[Image], frame: tuple[int, int]) -> Survey:
    """Find the animal, as the largest region that differs from the clip's median picture."""
    framing = Framing.of(frame, 0, _SURVEY_PX)
    small = [framing.cut(picture) for picture in frames]
    chosen = sample_evenly(np.arange(len(small)), 15).tolist()
    levels = Levels.of(small[index] for index in chosen)
    volume = points.stack(map(levels.applied, small))
    background = np.sort(volume[chosen], axis=0)[len(chosen) // 2]
    regions = np.array([_largest_region(cv2.absdiff(picture, background)) for picture in volume])
    scale = np.array(frame) / framing.size
    path = steady_path((regions[:, :2] + 0.5) * scale - 0.5, np.array(frame) / 2)
    size_px = finite_median(regions[:, 2]) * float(scale.max())
    return Survey(_moving_share(volume), path, size_px, frame, levels)


@dataclass(frozen=True, eq=False)
class Clip:
    volume: Image  # (frames, height, width) bytes
    survey: Survey
    follows: bool

    @cached_property
    def flow(self) -> Singles:
        return points.optical_flow(self.volume)

    @classmethod
    def of(cls, frames: Iterable[Image], survey: Survey, follow_px: int, size: int | None) -> Self:
        framing = Framing.of(survey.frame, follow_px, size)
        pictures = (
            survey.levels.applied(framing.cut(frame, centre if follow_px else None))
            for frame, centre in zip(frames, survey.path, strict=True)
        )
        return cls(points.stack(pictures), survey, bool(follow_px))


def choose_follow_px(surveys: Iterable[Survey]) -> int:
    """Choose the side of a crop if the animals are small in their frames; else 0."""
    sizes = np.array([(survey.size_px, survey.size_px / max(survey.frame)) for survey in surveys])
    sizes = sizes[np.isfinite(sizes[:, 0])]
    if not len(sizes) or np.quantile(sizes[:, 1], 0.75) > 0.2:
        return 0
    return max(round(2 * float(np.quantile(sizes[:, 0], 0.75))), 32)


class ClipScorer(Protocol):
    """A method of classifying clips: a dataclass of arrays, stored under its fields' names."""

    least_frames: ClassVar[int]

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        """Describe one clip alone, so that folds can share the result."""

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        """Learn from descriptions. `classes` count from 0, and leave none out."""

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        """Return (clips, classes) scores, of which the highest wins."""


def best_of_each_class(likeness: Floats, classes: Ints) -> Floats:
    """Reduce (clips, examples) to (clips, classes) by each class's nearest neighbour."""
    kinds = range(classes.max() + 1)
    return np.column_stack([likeness[:, classes == kind].max(axis=1) for kind in kinds])
