"""Images in which an animal's landmarks are labelled, and where a method finds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, is_seen, norm

CANDIDATES = 4  # places that a method offers for each landmark
_NEAR_SHARE = 0.05  # of the animal's size, as in the score PCK@0.05
_LEAST_NEAR_PX = 2.0  # since labels are hardly more precise


@dataclass(frozen=True, eq=False)
class LabelledImages:
    """One row for each labelled animal. Animals in one image share that image and its name.

    Images are (height, width) or BGR (height, width, 3), and may differ in size.
    """

    landmarks: tuple[str, ...]
    images: Sequence[Image]
    names: Sequence[str]  # for people: "img012.png", "cam1.mp4, frame 12"
    points: Floats  # (rows, landmarks, 2), NaN where there is no label
    occluded: Mask  # (rows, landmarks): hidden, so that a position there is the labeller's guess

    def __len__(self) -> int:
        return len(self.points)

    def subset(self, rows: Ints) -> "LabelledImages":
        return replace(
            self,
            images=[self.images[row] for row in rows],
            names=[self.names[row] for row in rows],
            points=self.points[rows],
            occluded=self.occluded[rows],
        )

    @property
    def size_px(self) -> float:
        """The animal's size: the median diagonal of the box around its landmarks.

        A lone landmark tells nothing of it, so a quarter of the image stands in.
        """
        several = is_seen(self.points).sum(axis=1) >= 2
        if several.any():
            low, high = bounding_boxes(self.points[several])
            return max(float(np.median(norm(high - low))), 8.0)
        return float(min(self.images[0].shape[:2]) / 4)


def bounding_boxes(points: Floats) -> tuple[Floats, Floats]:
    """The low and high corners around (..., landmarks, 2) points, of which some may be NaN."""
    return np.fmin.reduce(points, axis=-2), np.fmax.reduce(points, axis=-2)


def near_px(size_px: float) -> float:
    """How close to the truth a landmark must be found to count as right."""
    return max(_NEAR_SHARE * size_px, _LEAST_NEAR_PX)


@dataclass(frozen=True, eq=False)
class Peaks:
    """Each landmark's candidate places in each image; the method's own choice comes first.

    `confidence` is the probability that the landmark is within `near_px` of that place.
    Where a method has fewer candidates, the rest are NaN with a confidence of 0.
    """

    positions: Floats  # (images, landmarks, CANDIDATES, 2)
    confidence: Floats  # (images, landmarks, CANDIDATES)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def best(self) -> Floats:
        return self.positions[:, :, 0]

    @classmethod
    def joined(cls, parts: Sequence["Peaks"]) -> "Peaks":
        return cls(
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.confidence for part in parts]),
        )
