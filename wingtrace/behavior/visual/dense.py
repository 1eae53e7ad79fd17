"""Histograms of oriented gradients (HOG) and of optical flow (HOF) on a grid over each picture."""

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Singles
from wingtrace.core.jit import kernel

DIRECTIONS = 8
_FAINT_GRADIENT, _FASTEST_PX = 4.0, 4.0


@kernel
def _bin(strengths: Singles, places: Singles, cells: Singles) -> None:
    """`places` count in bins. A pixel is shared between two of them, and among four cells."""
    rows, columns, bins = cells.shape
    height, width = strengths.shape
    line = np.empty((columns + 1, bins), np.float32)
    for y in range(height):
        line[:] = 0
        for x in range(width):
            if strengths[y, x] > 0:
                across = (x + 0.5) * (columns - 1) / width
                column, whole = int(across), int(places[y, x])
                right, later = across - column, (places[y, x] - whole) * strengths[y, x]
                one, other = whole % bins, (whole + 1) % bins
                line[column, one] += (1 - right) * (strengths[y, x] - later)
                line[column, other] += (1 - right) * later
                line[column + 1, one] += right * (strengths[y, x] - later)
                line[column + 1, other] += right * later
        down = (y + 0.5) * (rows - 1) / height
        row = int(down)
        for column in range(columns):
            for which in range(bins):
                cells[row, column, which] += (1 - down + row) * line[column, which]
                cells[row + 1, column, which] += (down - row) * line[column, which]


def histograms(across: Singles, down: Singles, cells: int, period: float, most: float) -> Singles:
    """(rows, columns, DIRECTIONS) mean strengths of a field of vectors, in overlapping cells."""
    strengths, angles = cv2.cartToPolar(across, down)
    spacing = max(across.shape) / (cells - 1)
    rows, columns = (max(round(side / spacing), 1) + 1 for side in across.shape)
    binned = np.zeros((rows, columns, DIRECTIONS), np.float32)
    _bin(np.minimum(strengths, most), angles * np.float32(DIRECTIONS / period), binned)
    binned /= spacing**2
    return binned


def hog_of(picture: Image, cells: int) -> Singles:
    """Without sign, so that an animal may be brighter or darker than its background."""
    across, down = (cv2.Sobel(picture, cv2.CV_32F, *way, ksize=1) for way in ((1, 0), (0, 1)))
    binned = histograms(across, down, cells, np.pi, np.inf)
    shares: Singles = np.sqrt(binned / (binned.sum(axis=2, keepdims=True) + _FAINT_GRADIENT))
    return shares


def hof_of(flow: Singles, cells: int) -> Singles:
    """Not normalised: how fast things move is what it is for."""
    across, down = cv2.split(flow)
    roots: Singles = np.sqrt(histograms(across, down, cells, 2 * np.pi, _FASTEST_PX))
    return roots
