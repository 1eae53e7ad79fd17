"""Finding where the whole animal is, and which way it faces, in a shrunken frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles, spread_evenly
from wingtrace.core.landmarks import Labelled
from wingtrace.pose3d.landmarks.parts.examples import BORDER, Layout
from wingtrace.pose3d.landmarks.parts.grids import CELLS, PATCH, STEP, View, grey_of
from wingtrace.pose3d.landmarks.parts.hog import (
    CHANNELS,
    CONTEXT,
    REACH,
    Whitening,
    described,
    hog_of,
    nodes_of,
    scores_at,
    windows_of,
)

_WINDOW_SIZES = 1.3
_HEADINGS = 24
_MOST_WINDOWS = 20_000
_MOST_GUESSES, _RIVAL_SHARE = 4, 0.6
_MOST_FRAMES, _BACKGROUND_WINDOWS = 60, 8000


def _shrunk(grey: Image, pixel_px: float) -> tuple[View, Image]:
    """The whole frame, with windows out to its edges."""
    width, height = (int(side / pixel_px) + 2 * BORDER + STEP for side in grey.shape[::-1])
    view = View(np.full(2, -BORDER * pixel_px), 0.0, pixel_px, (width, height))
    return view, view.cut(grey)


@dataclass(frozen=True, eq=False)
class Sightings:
    """The labelled animals as the locator sees them."""

    pixel_px: float
    contrast: float
    whitening: Whitening
    headings: Floats
    features: Singles  # (rows, headings, LENGTH)

    @classmethod
    def of(
        cls, labelled: Labelled, layout: Layout, contrast: float, rng: np.random.Generator
    ) -> "Sightings":
        pixel_px = max(_WINDOW_SIZES * layout.size_px / PATCH, 1.0)
        headings = np.linspace(0, 2 * np.pi, _HEADINGS if layout.turns else 1, endpoint=False)
        reach, features = 3 * CONTEXT // 2, []
        for image, pose in zip(labelled.images, labelled.points, strict=True):
            upright = View.around(*layout.placement(pose), pixel_px, reach).cut(grey_of(image))
            views = [View.around(np.full(2, reach), -angle, 1.0, CONTEXT) for angle in headings]
            features.append(described([view.cut(upright) for view in views], contrast))
        rows = spread_evenly(np.arange(len(labelled)), _MOST_FRAMES)
        frames = (_shrunk(grey_of(labelled.images[row]), pixel_px)[1] for row in rows)
        whitening = Whitening.of(frames, contrast, _BACKGROUND_WINDOWS // len(rows), rng)
        return cls(pixel_px, contrast, whitening, headings, np.array(features))

    def locator(self, groups: list[Ints]) -> "Locator":
        """With a detector for each group of rows, at each heading."""
        means = np.concatenate([self.features[rows].mean(axis=0) for rows in groups])
        headings = np.tile(self.headings, len(groups))
        return Locator(self.pixel_px, self.contrast, self.whitening.detectors(means), headings)


@dataclass(frozen=True, eq=False)
class Locator:
    pixel_px: float
    contrast: float
    detectors: Singles
    headings: Floats  # of each detector

    def guesses(self, grey: Image) -> list[tuple[Floats, float, float]]:
        """The centre, heading and score of the best match, then of its close rivals."""
        view, shrunk = _shrunk(grey, self.pixel_px)
        cells = hog_of(shrunk, self.contrast)
        nodes = self._promising(cells)
        scores = scores_at(windows_of(cells), nodes, self.detectors)
        least, guesses = _RIVAL_SHARE * scores.max(), list[tuple[Floats, float, float]]()
        while len(guesses) < _MOST_GUESSES and (not guesses or scores.max() > least):
            detector, node = divmod(int(scores.argmax()), len(nodes))
            heading = float(self.headings[detector])
            centre = view.to_image(STEP * nodes[node] + float(BORDER))
            guesses.append((centre, heading, float(scores[detector, node])))
            alike = np.cos(self.headings - heading) > np.cos(0.6)
            scores[np.ix_(alike, np.abs(nodes - nodes[node]).max(axis=1) <= 3)] = -np.inf
        return guesses

    def _promising(self, cells: Singles) -> Ints:
        """All nodes, or in a large frame those that the mean detector likes best."""
        nodes = nodes_of(windows_of(cells))
        if len(nodes) <= _MOST_WINDOWS:
            return nodes
        spaced = np.zeros((CHANNELS, 2 * REACH + 1, 2 * REACH + 1), np.float32)
        mean = self.detectors[:, :-1].mean(axis=0).reshape(CELLS, CELLS, CHANNELS)
        spaced[:, ::2, ::2] = np.moveaxis(mean, -1, 0)
        total = np.zeros(cells.shape[:2], np.float32)
        for plane, weights in zip(cv2.split(cells), spaced, strict=True):
            total += cv2.filter2D(plane, -1, weights)
        order = np.argpartition(-total[REACH:-REACH, REACH:-REACH].ravel(), _MOST_WINDOWS)
        return nodes[np.sort(order[:_MOST_WINDOWS])]
