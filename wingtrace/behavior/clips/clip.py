"""A clip as the methods take it, and how it is made from a video's frames.

What every method of classifying clips takes and gives.

Where a clip changes in time.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.video_features import points
from wingtrace.behavior.video_features.framing import Framing, Levels, steadied
from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles, finite_median, spread_evenly

SURVEY_PX = 320
_LEAST_CHANGE = 5.0  # of 255 grey levels

Arrays = Mapping[str, NDArray[Any]]

_DIFFERENCE = np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Survey:
    """What moves in a clip, and where. Lengths are in the video's own pixels."""

    area: float  # the share of the pixels that change
    path: Floats  # (frames, 2)
    size_px: float  # NaN if nothing moves
    frame: tuple[int, int]
    levels: Levels


def moving_share(volume: Image) -> float:
    """Of the pixels, those whose deviation in time is well above the noise."""
    deviations = volume.std(axis=0, dtype=np.float32)
    noise = float(np.quantile(deviations, 0.25))
    return float((deviations > max(2.5 * noise, _LEAST_CHANGE)).mean())


def _largest_region(change: Image) -> tuple[float, float, float]:
    """The middle and the longer side of its box."""
    smooth = cv2.blur(change, (3, 3))
    least = max(0.2 * float(smooth.max()), 3 * float(np.median(smooth[::4, ::4])), _LEAST_CHANGE)
    is_changed = cv2.dilate((smooth > least).view(np.uint8), np.ones((5, 5), np.uint8))
    count, _, boxes, middles = cv2.connectedComponentsWithStats(is_changed)
    if count < 2:
        return np.nan, np.nan, np.nan
    largest = 1 + int(boxes[1:, cv2.CC_STAT_AREA].argmax())
    x, y = middles[largest].tolist()
    return x, y, float(boxes[largest, 2:4].max() - 4)


def surveyed(frames: Iterable[Image], frame: tuple[int, int]) -> Survey:
    """The animal is the largest region that differs from the clip's median picture."""
    framing = Framing.of(frame, 0, SURVEY_PX)
    small = [framing.cut(own) for own in frames]
    chosen = spread_evenly(np.arange(len(small)), 15).tolist()
    levels = Levels.of(small[index] for index in chosen)
    volume = points.stacked(map(levels.applied, small))
    background = np.sort(volume[chosen], axis=0)[len(chosen) // 2]
    regions = np.array([_largest_region(cv2.absdiff(own, background)) for own in volume])
    scale = np.array(frame) / framing.size
    path = steadied((regions[:, :2] + 0.5) * scale - 0.5, np.array(frame) / 2)
    size_px = finite_median(regions[:, 2]) * float(scale.max())
    return Survey(moving_share(volume), path, size_px, frame, levels)


@dataclass(frozen=True, eq=False)
class Clip:
    volume: Image  # (frames, height, width) bytes
    survey: Survey
    follows: bool

    @cached_property
    def flow(self) -> Singles:
        return points.flow_in(self.volume)

    @classmethod
    def of(
        cls, frames: Iterable[Image], survey: Survey, follow_px: int, size: int | None
    ) -> "Clip":
        framing = Framing.of(survey.frame, follow_px, size)
        pictures = (
            survey.levels.applied(framing.cut(frame, centre if follow_px else None))
            for frame, centre in zip(frames, survey.path, strict=True)
        )
        return cls(points.stacked(pictures), survey, bool(follow_px))


def follow_px_for(surveys: Iterable[Survey]) -> int:
    """The side of a crop, if the animals would be too small in a picture of the whole; else 0."""
    sizes = np.array([(own.size_px, own.size_px / max(own.frame)) for own in surveys])
    sizes = sizes[np.isfinite(sizes[:, 0])]
    if not len(sizes) or np.quantile(sizes[:, 1], 0.75) > 0.2:
        return 0
    return max(round(2 * float(np.quantile(sizes[:, 0], 0.75))), 32)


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


def change_in_time(volume: Singles) -> Singles:
    return points.filtered_in_time(volume, _DIFFERENCE)


def is_active(change: Singles) -> Mask:
    """Over one deviation above the mean, in size."""
    sizes = np.abs(change)
    active: Mask = sizes > sizes.mean() + sizes.std()
    return active


def gradients_at(volume: Singles, t: Ints, y: Ints, x: Ints) -> Singles:
    """(2, points): along x and y."""
    _, height, width = volume.shape
    return np.array(
        [
            volume[t, y, np.minimum(x + 1, width - 1)] - volume[t, y, np.maximum(x - 1, 0)],
            volume[t, np.minimum(y + 1, height - 1), x] - volume[t, np.maximum(y - 1, 0), x],
        ]
    )
