"""The grid on which features and scores lie, and the peaks of a score on it."""

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Ints, Singles

STEP = 3  # pixels of a view between grid nodes; node (0, 0) lies on pixel (0, 0)
CELLS = 7  # along a patch's side; a cell is two steps wide
PATCH = 2 * STEP * CELLS


def vertex(before: Floats, at: Floats, after: Floats) -> Floats:
    """Where a parabola through three values peaks, within half a step of the middle one."""
    bend = np.maximum(2 * at - before - after, 1e-9)
    shift: Floats = np.clip((after - before) / (2 * bend), -0.5, 0.5)
    return shift


def between_nodes(scores: Singles, nodes: Ints) -> Floats:
    """The peaks at (n, 2) nodes, as x and y, to a fraction of a step."""
    padded = np.pad(scores, 1, mode="reflect").astype(np.float64)
    x, y = nodes.T + 1
    across = vertex(padded[y, x - 1], padded[y, x], padded[y, x + 1])
    down = vertex(padded[y - 1, x], padded[y, x], padded[y + 1, x])
    return nodes.astype(np.float64) + np.column_stack([across, down])


def highest_node(scores: Singles) -> Ints:
    return np.array(divmod(int(scores.argmax()), scores.shape[1])[::-1])


def peaks_beside(scores: Singles, first: Ints, most: int, apart: float) -> Ints:
    """The node `first`, then the highest local maxima that are `apart` from all before them."""
    y, x = np.nonzero(scores >= cv2.dilate(scores, np.ones((3, 3), np.uint8)))
    others = np.column_stack([x, y])[np.argsort(-scores[y, x], kind="stable")]
    chosen = [first]
    while len(chosen) < most:
        others = others[np.hypot(*(others - chosen[-1]).T) > apart]
        if not len(others):
            break
        chosen.append(others[0])
    return np.array(chosen)
