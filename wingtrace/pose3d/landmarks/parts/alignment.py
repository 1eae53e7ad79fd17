"""Finding where the whole animal is and which way it faces, and cutting it out upright."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles, is_seen, sample_evenly
from wingtrace.core.landmarks import LabelledImages, bounding_boxes
from wingtrace.pose3d.landmarks.parts.features import (
    CELLS,
    CHANNELS,
    CONTEXT,
    PATCH,
    REACH,
    STEP,
    View,
    Whitening,
    compute_hog,
    describe_patches,
    hog_windows,
    list_nodes,
    rotation_2d,
    score_windows,
    to_grey,
)

BORDER = STEP * REACH  # pixels of a view before the centre of its first window
_PATCH_SHARE = 0.18  # of the animal's size: a landmark's patch. The paper's 64 px suit one film
_MIN_PATCH_PX = 32.0  # in the image; a smaller one holds too little to recognise
_SLACK = 0.15  # of the animal's size: room for new poses, and for the locator's error
_STEADY_HEADINGS = 0.94  # their mean resultant length, at a deviation of 20 degrees

_WINDOW_SIZES = 1.3  # the locator's window, in sizes of the animal
_HEADINGS = 24  # tried by the locator, 15 degrees apart
_MAX_GUESSES, _RIVAL_SHARE = 4, 0.6  # places to search, of this share of the best score
# These bound the time: frames in the median image, windows scored, and the whitening's sample.
_MEDIAN_FRAMES, _MAX_WINDOWS = 15, 20_000
_BACKGROUND_FRAMES, _BACKGROUND_WINDOWS = 60, 8000


@dataclass(frozen=True, eq=False)
class MeanShape:
    """The animal's size and mean shape, which define the upright view in which it is modelled."""

    size_px: float
    pixel_px: float  # the width of a view's pixel in the image
    turns: bool  # whether the animal may face any way
    shape: Floats  # (landmarks, 2): the mean pose, upright, about its centre
    box: Floats  # (2, 2): the corners around all upright poses

    @classmethod
    def from_labels(cls, labelled: LabelledImages) -> Self:
        points, size_px = labelled.points, labelled.size_px
        shape, poses, _ = _align(points, turns=False)
        turned_shape, turned, headings = _align(points, turns=True)
        # Beating wings also turn the best fit, but turning back does not make such poses alike.
        turns = bool(
            abs(np.exp(1j * headings).mean()) < _STEADY_HEADINGS
            and np.nansum((turned - turned_shape) ** 2) < 0.5 * np.nansum((poses - shape) ** 2)
        )
        if turns:
            shape, poses = turned_shape, turned
        # Where many landmarks crowd an animal, each stands for less of it.
        patch_px = _PATCH_SHARE * size_px * min(1.0, 4 / len(shape)) ** (1 / 3)
        box = np.array(bounding_boxes(poses.reshape(-1, 2)))
        return cls(size_px, max(patch_px, _MIN_PATCH_PX) / PATCH, turns, shape, box)

    def placement(self, points: Floats) -> tuple[Floats, float]:
        """Return the centre and heading of one pose."""
        return _place(points, self.shape, self.turns)

    def view(self, centre: Floats, heading: float, grey: Image) -> View:
        """Make a view whose windows cover wherever this animal's landmarks may be."""
        slack = max(_SLACK * self.size_px, PATCH * self.pixel_px / 2)
        low, high = self.box[0] - slack, self.box[1] + slack
        if not self.turns:
            limits = -centre, np.array(grey.shape[::-1]) - 1 - centre
            low, high = np.clip(low, *limits), np.clip(high, *limits)
        steps = np.maximum(np.ceil((high - low) / (STEP * self.pixel_px)), 2).astype(int)
        width, height = (STEP * steps + 2 * BORDER + 1).tolist()
        origin = centre + rotation_2d(heading) @ (low - BORDER * self.pixel_px)
        return View(origin, heading, self.pixel_px, (width, height))


def halve_view(shown: Image) -> Image:
    """Halve a view's scale, padded so that its windows lie on every other one of the view's."""
    half: Image = cv2.pyrDown(np.pad(shown, BORDER, mode="edge"))
    return half


def _place(points: Floats, shape: Floats, turns: bool) -> tuple[Floats, float]:
    shared = is_seen(points) & is_seen(shape)
    if not shared.any():
        return np.nanmean(points, axis=0), 0.0
    here, there = points[shared], shape[shared]
    heading = 0.0
    if turns:
        moments = (there - there.mean(axis=0)).T @ (here - here.mean(axis=0))
        heading = float(np.arctan2(moments[0, 1] - moments[1, 0], np.trace(moments)))
    return here.mean(axis=0) - rotation_2d(heading) @ there.mean(axis=0), heading


def _align(points: Floats, turns: bool) -> tuple[Floats, Floats, Floats]:
    """Align poses with gaps (Procrustes). Return the mean shape, the poses and their headings."""
    shape = points[is_seen(points).sum(axis=1).argmax()]
    for _ in range(4):
        shape = shape - np.nanmean(shape, axis=0)
        placed = [_place(pose, shape, turns) for pose in points]
        poses = np.array(
            [(p - c) @ rotation_2d(h) for p, (c, h) in zip(points, placed, strict=True)]
        )
        shape = np.nanmean(poses, axis=0)
    return shape, poses, np.array([heading for _, heading in placed])


def _median_image(images: Sequence[Image]) -> Image:
    """Take the median of some of the images that have the first one's size."""
    alike = np.flatnonzero([image.shape[:2] == images[0].shape[:2] for image in images])
    stack = np.stack([to_grey(images[row]) for row in sample_evenly(alike, _MEDIAN_FRAMES)])
    median: Image = np.sort(stack, axis=0, kind="stable")[len(stack) // 2]
    return median


@dataclass(frozen=True, eq=False)
class Examples:
    """The labelled animals, cut out upright and at the working scale."""

    greys: Sequence[Image]
    backgrounds: Sequence[Image | None]  # the same cut-outs of the median image
    points: Floats  # (rows, landmarks, 2) in those cut-outs, NaN where there is no label
    contrast: float  # the deviation of the grey levels around landmarks

    @classmethod
    def from_labels(cls, labelled: LabelledImages, layout: MeanShape) -> Self:
        greys, backgrounds, points, deviations = [], [], [], []
        median = _median_image(labelled.images)
        for image, pose in zip(labelled.images, labelled.points, strict=True):
            grey = to_grey(image)
            view = layout.view(*layout.placement(pose), grey)
            greys.append(view.cut(grey))
            backgrounds.append(view.cut(median) if median.shape == grey.shape else None)
            points.append(view.from_image(pose))
            around = (View.around(at, 0.0, 1.0, PATCH // 2) for at in points[-1][is_seen(pose)])
            deviations.append(np.std([patch.cut(greys[-1]) for patch in around]))
        return cls(greys, backgrounds, np.array(points), max(float(np.median(deviations)), 2.0))

    def __len__(self) -> int:
        return len(self.points)

    def halved(self) -> Self:
        greys = [halve_view(grey) for grey in self.greys]
        backgrounds = [None if each is None else halve_view(each) for each in self.backgrounds]
        return type(self)(greys, backgrounds, (self.points + BORDER) / 2, self.contrast)

    def subset(self, rows: Ints) -> Self:
        greys, backgrounds = [self.greys[r] for r in rows], [self.backgrounds[r] for r in rows]
        return type(self)(greys, backgrounds, self.points[rows], self.contrast)


def _shrink_frame(grey: Image, pixel_px: float) -> tuple[View, Image]:
    """Shrink the whole frame, with a border so that windows reach its edges."""
    width, height = (int(side / pixel_px) + 2 * BORDER + STEP for side in grey.shape[::-1])
    view = View(np.full(2, -BORDER * pixel_px), 0.0, pixel_px, (width, height))
    return view, view.cut(grey)


@dataclass(frozen=True, eq=False)
class CoarseFeatures:
    """The labelled animals' features at the locator's scale."""

    pixel_px: float
    contrast: float
    whitening: Whitening
    headings: Floats
    features: Singles  # (rows, headings, LENGTH)

    @classmethod
    def from_labels(
        cls, labelled: LabelledImages, layout: MeanShape, contrast: float, rng: np.random.Generator
    ) -> Self:
        pixel_px = max(_WINDOW_SIZES * layout.size_px / PATCH, 1.0)
        headings = np.linspace(0, 2 * np.pi, _HEADINGS if layout.turns else 1, endpoint=False)
        reach, features = 3 * CONTEXT // 2, []
        for image, pose in zip(labelled.images, labelled.points, strict=True):
            upright = View.around(*layout.placement(pose), pixel_px, reach).cut(to_grey(image))
            views = [View.around(np.full(2, reach), -angle, 1.0, CONTEXT) for angle in headings]
            features.append(describe_patches([view.cut(upright) for view in views], contrast))
        rows = sample_evenly(np.arange(len(labelled)), _BACKGROUND_FRAMES)
        frames = (_shrink_frame(to_grey(labelled.images[row]), pixel_px)[1] for row in rows)
        whitening = Whitening.fit(frames, contrast, _BACKGROUND_WINDOWS // len(rows), rng)
        return cls(pixel_px, contrast, whitening, headings, np.array(features))

    def locator(self, groups: list[Ints]) -> "Locator":
        """Make a locator with a detector for each group of rows, at each heading."""
        means = np.concatenate([self.features[rows].mean(axis=0) for rows in groups])
        headings = np.tile(self.headings, len(groups))
        return Locator(self.pixel_px, self.contrast, self.whitening.detectors(means), headings)


@dataclass(frozen=True, eq=False)
class Locator:
    """Coarse detectors of the whole animal, for a shrunken frame."""

    pixel_px: float
    contrast: float
    detectors: Singles
    headings: Floats  # of each detector

    def locate(self, grey: Image) -> list[tuple[Floats, float, float]]:
        """Return the centre, heading and score of the best match, then of its close rivals."""
        view, shrunk = _shrink_frame(grey, self.pixel_px)
        cells = compute_hog(shrunk, self.contrast)
        nodes = self._promising_nodes(cells)
        scores = score_windows(hog_windows(cells), nodes, self.detectors)
        least, found = _RIVAL_SHARE * scores.max(), list[tuple[Floats, float, float]]()
        while len(found) < _MAX_GUESSES and (not found or scores.max() > least):
            detector, node = divmod(int(scores.argmax()), len(nodes))
            heading = float(self.headings[detector])
            centre = view.to_image(STEP * nodes[node] + float(BORDER))
            found.append((centre, heading, float(scores[detector, node])))
            alike = np.cos(self.headings - heading) > np.cos(0.6)
            scores[np.ix_(alike, np.abs(nodes - nodes[node]).max(axis=1) <= 3)] = -np.inf
        return found

    def _promising_nodes(self, cells: Singles) -> Ints:
        """Return all nodes, or in a large frame those where the mean detector scores highest."""
        nodes = list_nodes(hog_windows(cells))
        if len(nodes) <= _MAX_WINDOWS:
            return nodes
        spaced = np.zeros((CHANNELS, 2 * REACH + 1, 2 * REACH + 1), np.float32)
        mean = self.detectors[:, :-1].mean(axis=0).reshape(CELLS, CELLS, CHANNELS)
        spaced[:, ::2, ::2] = np.moveaxis(mean, -1, 0)
        total = np.zeros(cells.shape[:2], np.float32)
        for plane, weights in zip(cv2.split(cells), spaced, strict=True):
            total += cv2.filter2D(plane, -1, weights)
        order = np.argpartition(-total[REACH:-REACH, REACH:-REACH].ravel(), _MAX_WINDOWS)
        return nodes[np.sort(order[:_MAX_WINDOWS])]
