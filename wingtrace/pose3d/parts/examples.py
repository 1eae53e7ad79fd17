"""The labelled animals, cut out upright and at the working scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, is_seen
from wingtrace.core.landmarks import Labelled
from wingtrace.pose3d.parts.grids import PATCH
from wingtrace.pose3d.parts.layout import Layout
from wingtrace.pose3d.parts.views import View, grey_of


@dataclass(frozen=True, eq=False)
class Examples:
    greys: Sequence[Image]
    points: Floats  # (rows, landmarks, 2) in those cut-outs, NaN where there is no label
    contrast: float  # the deviation of the grey levels around landmarks

    @classmethod
    def of(cls, labelled: Labelled, layout: Layout) -> "Examples":
        greys, points, deviations = [], [], []
        for image, pose in zip(labelled.images, labelled.points, strict=True):
            grey = grey_of(image)
            view = layout.view(*layout.placement(pose), grey)
            greys.append(view.cut(grey))
            points.append(view.from_image(pose))
            around = [
                View.around(point, 0.0, 1.0, PATCH // 2).cut(greys[-1])
                for point in points[-1][is_seen(pose)]
            ]
            deviations.append(np.std(around))
        return cls(greys, np.array(points), max(float(np.median(deviations)), 2.0))

    def __len__(self) -> int:
        return len(self.points)

    def subset(self, rows: Ints) -> "Examples":
        return Examples([self.greys[row] for row in rows], self.points[rows], self.contrast)
