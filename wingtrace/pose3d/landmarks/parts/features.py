"""Histograms of oriented gradients (HOG) on a grid over a view, and linear detectors on them.

A detector is a linear discriminant (LDA) on whitened HOG, after Hariharan et al. (2012).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy.linalg import solve_triangular

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.errors import InputError
from wingtrace.core.jit import kernel

STEP = 3  # pixels of a view between grid nodes; node (0, 0) lies on pixel (0, 0)
CELLS = 7  # along a window's side; a cell is two steps wide
PATCH = 2 * STEP * CELLS  # pixels along a window's side
_DIRECTIONS = 12
CHANNELS = _DIRECTIONS + _DIRECTIONS // 2 + 1  # signed, unsigned, and brightness
LENGTH = CELLS * CELLS * CHANNELS
REACH = CELLS - 1  # nodes from a window's centre to its outer cells
CONTEXT = STEP * (REACH + 4)  # pixels around its centre on which a window depends
FAINT = 0.04  # of the animal's contrast: weaker gradients are not raised to full strength
_CELL_WEIGHTS = np.array([0.25, 0.5, 0.25], np.float32)
_BLOCK_WEIGHTS = np.array([0.125, 0.25, 0.25, 0.25, 0.125], np.float32)
_JITTER_RAD, _JITTER_SCALE = 0.15, 0.06  # more reaches new poses, but blurs a detector
_RIDGE = 0.15  # of the mean variance; it keeps whitening from amplifying noise


def parabola_peak(before: Floats, at: Floats, after: Floats) -> Floats:
    """Find where a parabola through three values peaks, within half a step of the middle one."""
    bend = np.maximum(2 * at - before - after, 1e-9)
    shift: Floats = np.clip((after - before) / (2 * bend), -0.5, 0.5)
    return shift


def refine_peaks(scores: Singles, nodes: Ints) -> Floats:
    """Refine the peaks at (n, 2) nodes, as x and y, to a fraction of a step."""
    padded = np.pad(scores, 1, mode="reflect").astype(np.float64)
    x, y = nodes.T + 1
    across = parabola_peak(padded[y, x - 1], padded[y, x], padded[y, x + 1])
    down = parabola_peak(padded[y - 1, x], padded[y, x], padded[y + 1, x])
    return nodes.astype(np.float64) + np.column_stack([across, down])


def highest_node(scores: Singles) -> Ints:
    return np.array(divmod(int(scores.argmax()), scores.shape[1])[::-1])


def list_peaks(scores: Singles, first: Ints, most: int, apart: float) -> Ints:
    """List the node `first`, then the highest local maxima `apart` from all before them."""
    y, x = np.nonzero(scores >= cv2.dilate(scores, np.ones((3, 3), np.uint8)))
    others = np.column_stack([x, y])[np.argsort(-scores[y, x], kind="stable")]
    chosen = [first]
    while len(chosen) < most:
        others = others[np.hypot(*(others - chosen[-1]).T) > apart]
        if not len(others):
            break
        chosen.append(others[0])
    return np.array(chosen)


def to_grey(image: Image) -> Image:
    is_picture = image.ndim == 2 or (image.ndim == 3 and image.shape[2] == 3)
    if image.dtype != np.uint8 or not is_picture or not image.size:
        raise InputError(
            f"An image has the shape {image.shape} and samples of type {image.dtype}.",
            "Give 8-bit grey or BGR images.",
        )
    grey: Image = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return grey


def rotation_2d(angle: float) -> Floats:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.array([[cosine, -sine], [sine, cosine]])


@dataclass(frozen=True, eq=False)
class View:
    """A turned and scaled rectangle of pixels, laid over an image."""

    origin: Floats  # where its first pixel lies in the image
    angle: float
    pixel_px: float  # the width of one of its pixels in the image
    size: tuple[int, int]  # width and height

    @classmethod
    def around(cls, centre: Floats, angle: float, pixel_px: float, reach: int) -> Self:
        """Make a square view whose pixel (reach, reach) lies on `centre`."""
        origin = centre - rotation_2d(angle) @ np.full(2, reach * pixel_px)
        return cls(origin, angle, pixel_px, (2 * reach + 1, 2 * reach + 1))

    def to_image(self, points: Floats) -> Floats:
        return self.origin + self.pixel_px * points @ rotation_2d(self.angle).T

    def from_image(self, points: Floats) -> Floats:
        return (points - self.origin) @ rotation_2d(self.angle) / self.pixel_px

    def cut(self, grey: Image) -> Image:
        """Resample the image in this view, repeating its border."""
        origin, axes = self.origin, self.pixel_px * rotation_2d(self.angle)
        if self.pixel_px > 1.25:  # average first, or fine texture would alias
            corners = self.to_image(np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]]) * self.size)
            limit, margin = np.array(grey.shape[::-1]), 2 * self.pixel_px
            low = np.clip(corners.min(axis=0) - margin, 0, limit - 1).astype(int)
            high = np.clip(corners.max(axis=0) + margin, low + 1, limit).astype(int)
            size = np.ceil((high - low) / self.pixel_px).astype(int)
            region = grey[low[1] : high[1], low[0] : high[0]]
            grey = cv2.resize(region, size.tolist(), interpolation=cv2.INTER_AREA)
            factors = size / (high - low)
            origin, axes = (origin - low + 0.5) * factors - 0.5, axes * factors[:, None]
        matrix = np.column_stack([axes, origin])
        flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        shown: Image = cv2.warpAffine(grey, matrix, self.size, flags=flags, borderMode=border)
        return shown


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
    """Bin the gradients' strength around each node, as (rows, columns, directions)."""
    across = cv2.Sobel(grey, cv2.CV_32F, 1, 0, ksize=1)
    down = cv2.Sobel(grey, cv2.CV_32F, 0, 1, ksize=1)
    rows, columns = ((side - 1) // STEP + 1 for side in grey.shape)
    planes = np.zeros((rows + 1, columns + 1, directions), np.float32)
    strengths, angles = cv2.cartToPolar(across, down)
    _bin_gradients(strengths, angles, planes)
    return np.ascontiguousarray(planes[:rows, :columns])


def _pool(planes: Singles, weights: Singles) -> Singles:
    pooled: Singles = cv2.sepFilter2D(planes, -1, weights, weights)
    return pooled


def compute_hog(grey: Image, contrast: float) -> Singles:
    """Compute the (rows, columns, CHANNELS) cell around each node. `contrast` is in greys."""
    signed = _pool(gradient_planes(grey, _DIRECTIONS), _CELL_WEIGHTS)
    unsigned = signed[..., : _DIRECTIONS // 2] + signed[..., _DIRECTIONS // 2 :]
    energy = _pool(np.einsum("yxc,yxc->yx", unsigned, unsigned), _BLOCK_WEIGHTS)
    brightness = cv2.blur(grey.astype(np.float32), (5, 5))[::STEP, ::STEP]
    cells = np.empty((*energy.shape, CHANNELS), np.float32)
    cells[..., :_DIRECTIONS], cells[..., _DIRECTIONS:-1], cells[..., -1] = signed, unsigned, 0
    cells /= np.sqrt(energy + (FAINT * contrast) ** 2)[..., None]
    np.sqrt(cells, out=cells)  # like clipping, this keeps one strong edge from ruling a window
    cells[..., -1] = np.tanh((brightness - _pool(brightness, _BLOCK_WEIGHTS)) * (2 / contrast))
    return cells


def hog_windows(cells: Singles) -> Singles:
    """View the (rows, columns, CELLS, CELLS, CHANNELS) windows, REACH in from the border."""
    side = 2 * REACH + 1
    spans = np.lib.stride_tricks.sliding_window_view(cells, (side, side), axis=(0, 1))
    return np.moveaxis(spans[..., ::2, ::2], 2, -1)


def score_windows(windows: Singles, nodes: Ints, detectors: Singles) -> Singles:
    """Compute (detectors, nodes) scores. A detector's last element is its bias."""
    scores = np.empty((len(detectors), len(nodes)), np.float32)
    for start in range(0, len(nodes), 1024):
        x, y = nodes[start : start + 1024].T
        scores[:, start : start + 1024] = detectors[:, :-1] @ windows[y, x].reshape(-1, LENGTH).T
    scores += detectors[:, -1:]
    return scores


def list_nodes(windows: Singles, every: int = 1) -> Ints:
    """List the x and y of the nodes, row by row."""
    y, x = np.mgrid[: windows.shape[0] : every, : windows.shape[1] : every]
    return np.column_stack([x.ravel(), y.ravel()])


def describe_patches(patches: Sequence[Image], contrast: float) -> Singles:
    """Compute the (patches, LENGTH) middle windows of patches that reach CONTEXT pixels."""
    features = np.empty((len(patches), LENGTH), np.float32)
    middle = CONTEXT // STEP - REACH
    for start in range(0, len(patches), 32):
        # Stacked into one image, with a height that keeps each patch on the grid.
        stack = np.pad(np.stack(patches[start : start + 32]), [(0, 0), (0, STEP - 1), (0, 0)])
        windows = hog_windows(compute_hog(stack.reshape(-1, stack.shape[2]), contrast))
        chosen = windows[middle :: stack.shape[1] // STEP, middle]
        features[start : start + 32] = chosen.reshape(-1, LENGTH)
    return features


def describe_with_jitter(
    greys: Sequence[Image], centres: Floats, contrast: float, copies: int, tilt: float = 0.0
) -> Singles:
    """Average the window around one point of each image, over turned and scaled copies."""
    jitters = [(0.0, 0.0), (1, 1), (-1, -1), (1, -1), (-1, 1)][:copies]
    total = np.zeros((len(centres), LENGTH), np.float32)
    for turning, scaling in jitters:
        angle, scale = tilt + turning * _JITTER_RAD, 1 + scaling * _JITTER_SCALE
        views = (View.around(centre, angle, scale, CONTEXT) for centre in centres)
        total += describe_patches(
            [v.cut(grey) for v, grey in zip(views, greys, strict=True)], contrast
        )
    total /= len(jitters)
    return total


@dataclass(frozen=True, eq=False)
class Whitening:
    """The statistics of windows in general, which are every detector's negative class."""

    mean: Singles
    matrix: Singles

    @classmethod
    def fit(
        cls, greys: Iterable[Image], contrast: float, each: int, rng: np.random.Generator
    ) -> Self:
        """Estimate them from at most `each` windows of each image."""
        samples = []
        for grey in greys:
            windows = hog_windows(compute_hog(grey, contrast))
            x, y = rng.permutation(list_nodes(windows))[:each].T
            samples.append(windows[y, x].reshape(-1, LENGTH))
        centred = np.concatenate(samples)
        mean = centred.mean(axis=0)
        centred -= mean
        covariance = (centred.T @ centred).astype(np.float64) / len(centred)
        covariance += (_RIDGE * covariance.diagonal().mean() + 1e-5) * np.eye(LENGTH)
        root = np.linalg.cholesky(covariance).astype(np.float32)
        return cls(mean, solve_triangular(root, np.eye(LENGTH, dtype=np.float32), lower=True))

    def whiten(self, features: Singles) -> Singles:
        return (features - self.mean) @ self.matrix.T

    def detectors(self, means: Singles) -> Singles:
        """Return LDA weights and then the bias, for each class's mean window.

        A score counts deviations above the average window, so that detectors are comparable.
        """
        white = self.whiten(means)
        weights = white / (np.linalg.norm(white, axis=1, keepdims=True) + 1e-6) @ self.matrix
        return np.column_stack([weights, -weights @ self.mean])
