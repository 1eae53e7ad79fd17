"""The labelled animals, cut out upright and at the working scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, spread_evenly
from wingtrace.core.landmarks import Labelled
from wingtrace.pose3d.parts.grids import PATCH
from wingtrace.pose3d.parts.layout import BORDER, Layout, halved
from wingtrace.pose3d.parts.views import View, grey_of

_MEDIAN_OF = 15


def _median_image(images: Sequence[Image]) -> Image:
    """Of some of the images that have the first one's size."""
    alike = np.flatnonzero([image.shape[:2] == images[0].shape[:2] for image in images])
    stack = np.stack([grey_of(images[row]) for row in spread_evenly(alike, _MEDIAN_OF)])
    median: Image = np.sort(stack, axis=0, kind="stable")[len(stack) // 2]
    return median


@dataclass(frozen=True, eq=False)
class Examples:
    greys: Sequence[Image]
    backgrounds: Sequence[Image | None]  # the same cut-outs of the median image
    points: Floats  # (rows, landmarks, 2) in those cut-outs, NaN where there is no label
    contrast: float  # the deviation of the grey levels around landmarks

    @classmethod
    def of(cls, labelled: Labelled, layout: Layout) -> "Examples":
        greys, backgrounds, points, deviations = [], [], [], []
        median = _median_image(labelled.images)
        for image, pose in zip(labelled.images, labelled.points, strict=True):
            grey = grey_of(image)
            view = layout.view(*layout.placement(pose), grey)
            greys.append(view.cut(grey))
            backgrounds.append(view.cut(median) if median.shape == grey.shape else None)
            points.append(view.from_image(pose))
            around = [
                View.around(point, 0.0, 1.0, PATCH // 2).cut(greys[-1])
                for point in points[-1][is_seen(pose)]
            ]
            deviations.append(np.std(around))
        return cls(greys, backgrounds, np.array(points), max(float(np.median(deviations)), 2.0))

    def __len__(self) -> int:
        return len(self.points)

    def halved(self) -> "Examples":
        greys = [halved(grey) for grey in self.greys]
        backgrounds = [None if each is None else halved(each) for each in self.backgrounds]
        return Examples(greys, backgrounds, (self.points + BORDER) / 2, self.contrast)

    def subset(self, rows: Ints) -> "Examples":
        greys, backgrounds = [self.greys[r] for r in rows], [self.backgrounds[r] for r in rows]
        return Examples(greys, backgrounds, self.points[rows], self.contrast)
