"""Telling the animal from its surroundings, with the labels as the only hint."""

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask, is_seen
from wingtrace.pose3d.parts.examples import Examples
from wingtrace.pose3d.parts.grids import PATCH, STEP

_LEVELS, _TEXTURES = 32, 8
_LIKELIER = 2.0
_CHANGE = 0.25  # of the contrast


def _kinds(grey: Image, contrast: float) -> Image:
    """Each pixel's bin of brightness and texture."""
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), 1.0)
    slopes = cv2.magnitude(*(cv2.Sobel(smooth, -1, x, 1 - x, ksize=1) for x in (0, 1)))
    texture = np.clip(np.log2(1 + cv2.blur(slopes, (5, 5)) * (40 / contrast)), 0, _TEXTURES - 1)
    levels = (smooth * (_LEVELS / 256)).astype(np.uint8)
    kinds: Image = levels * np.uint8(_TEXTURES) + texture.astype(np.uint8)
    return kinds


def _distance_to_hull(grey: Image, points: Floats) -> Image:
    outside = np.ones(grey.shape, np.uint8)
    corners = np.rint(points[is_seen(points)]).astype(np.int32)
    cv2.fillConvexPoly(outside, cv2.convexHull(corners), 0)
    distances: Image = cv2.distanceTransform(outside, cv2.DIST_L2, 3)
    return distances


def animal_masks(examples: Examples) -> list[Mask]:
    """Pixels of a kind that is commoner among the landmarks than far from them.

    Beyond the landmarks' hull they must also differ from the median image, and only regions
    that reach the hull are kept. Where that leaves next to nothing, the hull stands in.
    """
    kinds, hulls = [], []
    counts = np.ones((2, _LEVELS * _TEXTURES))
    for grey, points in zip(examples.greys, examples.points, strict=True):
        distances = _distance_to_hull(grey, points)
        kinds.append(_kinds(grey, examples.contrast))
        hulls.append(distances <= STEP)
        for count, where in zip(counts, (hulls[-1], distances > PATCH / 2), strict=True):
            count += np.bincount(kinds[-1][where], minlength=len(count))
    inside, outside = counts / counts.sum(axis=1, keepdims=True)
    excess = (inside - _LIKELIER * outside).reshape(_LEVELS, _TEXTURES)
    # A brightness that tells by itself counts with any texture: a thin limb is all edge.
    is_animal = ((excess > 0) | (excess.sum(axis=1, keepdims=True) > 0)).ravel().astype(np.uint8)
    masks = []
    for row, (kind, hull) in enumerate(zip(kinds, hulls, strict=True)):
        likely, background = is_animal[kind], examples.backgrounds[row]
        if background is not None:
            # Not within the hull: the body of a hovering animal is in the median image too.
            likely &= hull | (
                cv2.absdiff(examples.greys[row], background) > _CHANGE * examples.contrast
            )
        closed = cv2.morphologyEx(likely, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
        regions = cv2.connectedComponents(closed)[1]
        mask = np.isin(regions, regions[hull]) & (regions > 0)
        masks.append(mask if mask.sum() > 0.1 * hull.sum() else hull)
    return masks
