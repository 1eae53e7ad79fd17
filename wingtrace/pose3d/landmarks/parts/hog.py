"""Histograms of oriented gradients, at every half cell.

Whitened HOG, and the linear discriminants that follow from it (Hariharan et al. 2012).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.linalg import solve_triangular

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.jit import kernel
from wingtrace.pose3d.landmarks.parts.grids import CELLS, STEP, View

_DIRECTIONS = 12
CHANNELS = _DIRECTIONS + _DIRECTIONS // 2 + 1  # signed, unsigned, and brightness
LENGTH = CELLS * CELLS * CHANNELS
REACH = CELLS - 1  # nodes from a window's centre to its outer cells
CONTEXT = STEP * (REACH + 4)  # pixels around its centre on which a window depends
FAINT = 0.04  # of the animal's contrast: weaker gradients are not raised to full strength
_CELL = np.array([0.25, 0.5, 0.25], np.float32)
_BLOCK = np.array([0.125, 0.25, 0.25, 0.25, 0.125], np.float32)
_JITTER_ANGLE, _JITTER_SCALE = 0.15, 0.06

_RIDGE = 0.15  # of the mean variance


@kernel
def _bin_gradients(strengths: Singles, angles: Singles, planes: Singles) -> None:
    directions = planes.shape[2]
    for y in range(strengths.shape[0]):
        row, down = y // STEP, y % STEP / STEP
        for x in range(strengths.shape[1]):
            column, right = x // STEP, x % STEP / STEP
            direction = angles[y, x] * (directions / (2 * np.pi))
            whole = int(direction)
            for side in range(2):
                share = direction - whole if side else 1 - direction + whole
                share *= strengths[y, x] / STEP**2
                plane = whole + side - directions * (whole + side >= directions)
                planes[row, column, plane] += share * (1 - down) * (1 - right)
                planes[row, column + 1, plane] += share * (1 - down) * right
                planes[row + 1, column, plane] += share * down * (1 - right)
                planes[row + 1, column + 1, plane] += share * down * right


def gradient_planes(grey: Image, directions: int) -> Singles:
    """The mean gradient strength around each node: (rows, columns, directions)."""
    across = cv2.Sobel(grey, cv2.CV_32F, 1, 0, ksize=1)
    down = cv2.Sobel(grey, cv2.CV_32F, 0, 1, ksize=1)
    rows, columns = ((side - 1) // STEP + 1 for side in grey.shape)
    planes = np.zeros((rows + 1, columns + 1, directions), np.float32)
    strengths, angles = cv2.cartToPolar(across, down)
    _bin_gradients(strengths, angles, planes)
    return np.ascontiguousarray(planes[:rows, :columns])


def _pooled(planes: Singles, weights: Singles) -> Singles:
    pooled: Singles = cv2.sepFilter2D(planes, -1, weights, weights)
    return pooled


def hog_of(grey: Image, contrast: float) -> Singles:
    """The cell around each node: (rows, columns, CHANNELS). `contrast` is in grey levels."""
    signed = _pooled(gradient_planes(grey, _DIRECTIONS), _CELL)
    unsigned = signed[..., : _DIRECTIONS // 2] + signed[..., _DIRECTIONS // 2 :]
    energy = _pooled(np.einsum("yxc,yxc->yx", unsigned, unsigned), _BLOCK)
    brightness = cv2.blur(grey.astype(np.float32), (5, 5))[::STEP, ::STEP]
    cells = np.empty((*energy.shape, CHANNELS), np.float32)
    cells[..., :_DIRECTIONS], cells[..., _DIRECTIONS:-1], cells[..., -1] = signed, unsigned, 0
    cells /= np.sqrt(energy + (FAINT * contrast) ** 2)[..., None]
    np.sqrt(cells, out=cells)  # like clipping, this keeps one strong edge from ruling a window
    cells[..., -1] = np.tanh((brightness - _pooled(brightness, _BLOCK)) * (2 / contrast))
    return cells


def windows_of(cells: Singles) -> Singles:
    """Without a copy, the window at each node REACH or more from the border.

    The shape is (rows, columns, CELLS, CELLS, CHANNELS).
    """
    side = 2 * REACH + 1
    spans = np.lib.stride_tricks.sliding_window_view(cells, (side, side), axis=(0, 1))
    return np.moveaxis(spans[..., ::2, ::2], 2, -1)


def scores_at(windows: Singles, nodes: Ints, detectors: Singles) -> Singles:
    """(detectors, nodes), for detectors that end in their bias."""
    scores = np.empty((len(detectors), len(nodes)), np.float32)
    for start in range(0, len(nodes), 1024):
        x, y = nodes[start : start + 1024].T
        scores[:, start : start + 1024] = detectors[:, :-1] @ windows[y, x].reshape(-1, LENGTH).T
    scores += detectors[:, -1:]
    return scores


def nodes_of(windows: Singles, every: int = 1) -> Ints:
    """x and y of the nodes, row by row."""
    y, x = np.mgrid[: windows.shape[0] : every, : windows.shape[1] : every]
    return np.column_stack([x.ravel(), y.ravel()])


def described(patches: Sequence[Image], contrast: float) -> Singles:
    """The middle windows of square patches that reach CONTEXT pixels: (patches, LENGTH)."""
    features = np.empty((len(patches), LENGTH), np.float32)
    middle = CONTEXT // STEP - REACH
    for start in range(0, len(patches), 32):
        # Stacked into one image, with a height that keeps each patch on the grid.
        stack = np.pad(np.stack(patches[start : start + 32]), [(0, 0), (0, STEP - 1), (0, 0)])
        windows = windows_of(hog_of(stack.reshape(-1, stack.shape[2]), contrast))
        chosen = windows[middle :: stack.shape[1] // STEP, middle]
        features[start : start + 32] = chosen.reshape(-1, LENGTH)
    return features


def described_with_jitter(
    greys: Sequence[Image], centres: Floats, contrast: float, copies: int, tilt: float = 0.0
) -> Singles:
    """The mean window around one point of each image, over slightly turned and scaled copies."""
    jitters = [(0.0, 0.0), (1, 1), (-1, -1), (1, -1), (-1, 1)][:copies]
    total = np.zeros((len(centres), LENGTH), np.float32)
    for angle, scale in jitters:
        patches = [
            View.around(
                centre, tilt + angle * _JITTER_ANGLE, 1 + scale * _JITTER_SCALE, CONTEXT
            ).cut(grey)
            for grey, centre in zip(greys, centres, strict=True)
        ]
        total += described(patches, contrast)
    total /= len(jitters)
    return total


@dataclass(frozen=True, eq=False)
class Whitening:
    """The statistics of windows in general, which are every detector's negative class."""

    mean: Singles
    matrix: Singles

    @classmethod
    def of(
        cls, greys: Iterable[Image], contrast: float, each: int, rng: np.random.Generator
    ) -> "Whitening":
        """From at most `each` windows of each image."""
        samples = []
        for grey in greys:
            windows = windows_of(hog_of(grey, contrast))
            x, y = rng.permutation(nodes_of(windows))[:each].T
            samples.append(windows[y, x].reshape(-1, LENGTH))
        centred = np.concatenate(samples)
        mean = centred.mean(axis=0)
        centred -= mean
        covariance = (centred.T @ centred).astype(np.float64) / len(centred)
        covariance += (_RIDGE * covariance.diagonal().mean() + 1e-5) * np.eye(LENGTH)
        root = np.linalg.cholesky(covariance).astype(np.float32)
        return cls(mean, solve_triangular(root, np.eye(LENGTH, dtype=np.float32), lower=True))

    def whitened(self, features: Singles) -> Singles:
        return (features - self.mean) @ self.matrix.T

    def detectors(self, means: Singles) -> Singles:
        """LDA weights and then the bias, for each class's mean window.

        A score counts deviations above the average window, so that detectors are comparable.
        """
        white = self.whitened(means)
        weights = white / (np.linalg.norm(white, axis=1, keepdims=True) + 1e-6) @ self.matrix
        return np.column_stack([weights, -weights @ self.mean])
