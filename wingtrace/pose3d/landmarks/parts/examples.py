"""The labelled animals, cut out upright and at the working scale.

The animal's size, mean shape and heading, and the upright view in which it is modelled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, spread_evenly
from wingtrace.core.landmarks import Labelled, boxes_around
from wingtrace.pose3d.landmarks.parts.grids import PATCH, STEP, View, grey_of, turn
from wingtrace.pose3d.landmarks.parts.hog import REACH

BORDER = STEP * REACH  # pixels of a view before the centre of its first window
_PATCH_SHARE, _LEAST_PATCH_PX = 0.18, 32.0
_SLACK = 0.15  # of the animal's size: room for new poses, and for the locator's error
_STEADY_HEADINGS = 0.94  # their mean resultant length, at a deviation of 20 degrees

_MEDIAN_OF = 15


@dataclass(frozen=True, eq=False)
class Layout:
    size_px: float
    pixel_px: float  # the width of a view's pixel in the image
    turns: bool  # whether the animal may face any way
    shape: Floats  # (landmarks, 2): the mean pose, upright, about its centre
    box: Floats  # (2, 2): the corners around all upright poses

    @classmethod
    def of(cls, labelled: Labelled) -> "Layout":
        points, size_px = labelled.points, labelled.size_px
        shape, poses, _ = _aligned(points, turns=False)
        turned_shape, turned, headings = _aligned(points, turns=True)
        # Beating wings also turn the best fit, but turning back does not make such poses alike.
        turns = bool(
            abs(np.exp(1j * headings).mean()) < _STEADY_HEADINGS
            and np.nansum((turned - turned_shape) ** 2) < 0.5 * np.nansum((poses - shape) ** 2)
        )
        if turns:
            shape, poses = turned_shape, turned
        # Where many landmarks crowd an animal, each stands for less of it.
        patch_px = _PATCH_SHARE * size_px * min(1.0, 4 / len(shape)) ** (1 / 3)
        box = np.array(boxes_around(poses.reshape(-1, 2)))
        return cls(size_px, max(patch_px, _LEAST_PATCH_PX) / PATCH, turns, shape, box)

    def placement(self, points: Floats) -> tuple[Floats, float]:
        """The centre and heading of one pose."""
        return _placement(points, self.shape, self.turns)

    def view(self, centre: Floats, heading: float, grey: Image) -> View:
        """Its windows cover wherever the landmarks of an animal so placed may be."""
        slack = max(_SLACK * self.size_px, PATCH * self.pixel_px / 2)
        low, high = self.box[0] - slack, self.box[1] + slack
        if not self.turns:
            limits = -centre, np.array(grey.shape[::-1]) - 1 - centre
            low, high = np.clip(low, *limits), np.clip(high, *limits)
        steps = np.maximum(np.ceil((high - low) / (STEP * self.pixel_px)), 2).astype(int)
        width, height = (STEP * steps + 2 * BORDER + 1).tolist()
        origin = centre + turn(heading) @ (low - BORDER * self.pixel_px)
        return View(origin, heading, self.pixel_px, (width, height))


def halved(shown: Image) -> Image:
    """A view at half the scale, padded so that its windows lie on every other one of the view's."""
    half: Image = cv2.pyrDown(np.pad(shown, BORDER, mode="edge"))
    return half


def _placement(points: Floats, shape: Floats, turns: bool) -> tuple[Floats, float]:
    shared = is_seen(points) & is_seen(shape)
    if not shared.any():
        return np.nanmean(points, axis=0), 0.0
    here, there = points[shared], shape[shared]
    heading = 0.0
    if turns:
        moments = (there - there.mean(axis=0)).T @ (here - here.mean(axis=0))
        heading = float(np.arctan2(moments[0, 1] - moments[1, 0], np.trace(moments)))
    return here.mean(axis=0) - turn(heading) @ there.mean(axis=0), heading


def _aligned(points: Floats, turns: bool) -> tuple[Floats, Floats, Floats]:
    """Procrustes analysis with gaps: the mean shape, the poses laid over it, their headings."""
    shape = points[is_seen(points).sum(axis=1).argmax()]
    for _ in range(4):
        shape = shape - np.nanmean(shape, axis=0)
        placed = [_placement(pose, shape, turns) for pose in points]
        poses = np.array([(p - c) @ turn(h) for p, (c, h) in zip(points, placed, strict=True)])
        shape = np.nanmean(poses, axis=0)
    return shape, poses, np.array([heading for _, heading in placed])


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
