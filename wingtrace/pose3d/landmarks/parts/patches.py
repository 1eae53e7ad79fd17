"""Patches from the unlabelled regions of the animal, described for clustering.

The animal is segmented with the labels as the only hint. A patch is described by dense SIFT, and
by histograms of its visual words in a two-level pyramid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import (
    Floats,
    Image,
    Ints,
    Mask,
    Singles,
    is_seen,
    norm,
    sample_evenly,
)
from wingtrace.core.jit import kernel
from wingtrace.core.vectors import assign_clusters, fit_kmeans
from wingtrace.pose3d.landmarks.parts.alignment import Examples
from wingtrace.pose3d.landmarks.parts.features import CELLS, FAINT, PATCH, STEP, gradient_planes

_LEVELS, _TEXTURES = 32, 8  # bins of brightness and of gradient strength, which share a byte
_MIN_LIKELIHOOD_RATIO = 2.0  # of a bin on the animal, against off it
_MIN_CHANGE = 0.25  # of the contrast: a moving pixel's difference from the median image

SIDE = 2 * CELLS  # descriptors along a patch
COMPONENTS = 16  # principal components of a descriptor that alignment compares
_SPACING = 2  # steps, which is one cell, between patches and from a landmark
_MAX_WORDS, _SAMPLES_A_WORD = 500, 30  # a small sample gives fewer words
# These bound the time and memory: in all, and for the vocabulary (patches of each row).
_MAX_ROWS, _MAX_PATCHES = 600, 36_000
_VOCABULARY_ROWS, _VOCABULARY_PATCHES = 50, 10  # images, and patches of each, to learn words from


def _bin_pixels(grey: Image, contrast: float) -> Image:
    """Bin each pixel by brightness and texture."""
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


def segment_animals(examples: Examples) -> list[Mask]:
    """Segment the animals: pixels whose bin is commoner among the landmarks than far off.

    Beyond the landmarks' hull they must also differ from the median image, and only regions
    that reach the hull are kept. Where that leaves next to nothing, the hull stands in.
    """
    kinds, hulls = [], []
    counts = np.ones((2, _LEVELS * _TEXTURES))
    for grey, points in zip(examples.greys, examples.points, strict=True):
        distances = _distance_to_hull(grey, points)
        kinds.append(_bin_pixels(grey, examples.contrast))
        hulls.append(distances <= STEP)
        for count, where in zip(counts, (hulls[-1], distances > PATCH / 2), strict=True):
            count += np.bincount(kinds[-1][where], minlength=len(count))
    inside, outside = counts / counts.sum(axis=1, keepdims=True)
    excess = (inside - _MIN_LIKELIHOOD_RATIO * outside).reshape(_LEVELS, _TEXTURES)
    # A brightness that suffices alone counts with any texture: a thin limb is all edge.
    is_animal = ((excess > 0) | (excess.sum(axis=1, keepdims=True) > 0)).ravel().astype(np.uint8)
    masks = []
    for row, (kind, hull) in enumerate(zip(kinds, hulls, strict=True)):
        likely, background = is_animal[kind], examples.backgrounds[row]
        if background is not None:
            # Not within the hull: the body of a hovering animal is in the median image too.
            change = cv2.absdiff(examples.greys[row], background)
            likely &= hull | (change > _MIN_CHANGE * examples.contrast)
        closed = cv2.morphologyEx(likely, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
        regions = cv2.connectedComponents(closed)[1]
        mask = np.isin(regions, regions[hull]) & (regions > 0)
        masks.append(mask if mask.sum() > 0.1 * hull.sum() else hull)
    return masks


def _dense_sift(grey: Image, contrast: float, nodes: Ints) -> Singles:
    """Compute upright descriptors of 4 x 4 bins, half a step past each of (n, 2) nodes."""
    planes = np.pad(gradient_planes(grey, 8), [(1, 2), (1, 2), (0, 0)], mode="edge")
    bins = np.lib.stride_tricks.sliding_window_view(planes, (4, 4), axis=(0, 1))
    raw = bins[nodes[:, 1], nodes[:, 0]].reshape(-1, 128)
    # The root of the shares (RootSIFT); the floor keeps the noise of flat regions small.
    descriptors: Singles = np.sqrt(raw / (raw.sum(axis=1, keepdims=True) + 32 * FAINT * contrast))
    return descriptors


def _learn_vocabulary(descriptors: Singles, seed: int) -> tuple[Singles, Singles]:
    """Return (words, 128) visual words, and (128, COMPONENTS) principal axes."""
    count = int(np.clip(len(descriptors) // _SAMPLES_A_WORD, 1, _MAX_WORDS))
    words, centred = fit_kmeans(descriptors, count, seed), descriptors - descriptors.mean(0)
    return words, np.linalg.eigh(centred.T @ centred)[1][:, -COMPONENTS:]


def count_pyramids(words: Ints, count: int) -> Image:
    """Count (patches, SIDE, SIDE) words in the whole and each quadrant, as (bins, patches)."""
    halves = np.arange(SIDE) // (SIDE // 2)
    bins = (2 * halves[:, None] + halves) * count + words
    bins += 4 * count * np.arange(len(words))[:, None, None]
    quadrants = np.bincount(bins.ravel(), minlength=4 * count * len(words))
    quadrants = quadrants.reshape(len(words), 4, count)
    levels = np.concatenate([quadrants.sum(axis=1, keepdims=True), quadrants], axis=1)
    return levels.reshape(len(words), 5 * count).T.astype(np.uint8)


@kernel
def _add_intersections(pyramids: Image, seed: int, totals: Image) -> None:
    for word in range(pyramids.shape[0]):
        counts = pyramids[word]
        count = counts[seed]
        if count:  # few are, which is why the bins come first
            for patch in range(len(counts)):
                totals[patch] += min(count, counts[patch])


def intersect_histograms(pyramids: Image, seed: int) -> Image:
    """Compute the histogram intersection of every patch with one."""
    totals = np.zeros(pyramids.shape[1], np.int16)
    _add_intersections(pyramids, seed, totals)
    return totals


@dataclass(frozen=True, eq=False)
class PatchDescriptors:
    rows: Ints  # of the examples
    centres: Floats  # (patches, 2), in their cut-outs
    pyramids: Image  # (bins, patches)
    fields: Image  # (patches, SIDE, SIDE * COMPONENTS)


def _scatter_nodes(mask: Mask, points: Floats, most: int, rng: np.random.Generator) -> Ints:
    """Pick random nodes on the animal or just off it, apart from each other and the labels."""
    grown = cv2.dilate(mask.astype(np.uint8), np.ones((2 * STEP + 1,) * 2, np.uint8))
    half = SIDE // 2
    nodes = np.argwhere(grown[::STEP, ::STEP][half:-half, half:-half])[:, ::-1] + half
    distances = norm(nodes[:, None] - points[is_seen(points)] / STEP).min(axis=1)
    is_free, chosen = np.ones(grown[::STEP, ::STEP].shape, bool), list[tuple[int, int]]()
    for x, y in rng.permutation(nodes[distances >= _SPACING]).tolist():
        if is_free[y, x] and len(chosen) < most:
            chosen.append((x, y))
            is_free[y - _SPACING + 1 : y + _SPACING, x - _SPACING + 1 : x + _SPACING] = False
    return np.array(chosen, np.int64).reshape(-1, 2)


def _describe_under(examples: Examples, row: int, centres: Ints) -> tuple[Image, Ints]:
    """Return the distinct descriptors under patches, and (patches, SIDE, SIDE) indices."""
    grey, span = examples.greys[row], np.arange(SIDE) - SIDE // 2
    width = grey.shape[1]
    codes = (centres[:, 1, None, None] + span[:, None]) * width + centres[:, 0, None, None] + span
    distinct, indices = np.unique(codes, return_inverse=True)
    nodes = np.column_stack([distinct % width, distinct // width])
    return _dense_sift(grey, examples.contrast, nodes), indices.reshape(codes.shape)


def sample_patches(
    examples: Examples, rng: np.random.Generator, is_over: Callable[[], bool]
) -> PatchDescriptors | None:
    """Describe patches of as many rows as there is time for; None if that gives none."""
    rows = rng.permutation(sample_evenly(np.arange(len(examples)), _MAX_ROWS))
    places = {}
    for row, mask in zip(rows.tolist(), segment_animals(examples.subset(rows)), strict=True):
        centres = _scatter_nodes(mask, examples.points[row], _MAX_PATCHES // len(rows), rng)
        if len(centres):
            places[row] = centres
    if not places or is_over():
        return None
    samples = [
        rng.permutation(_describe_under(examples, row, centres[:_VOCABULARY_PATCHES])[0])[:400]
        for row, centres in list(places.items())[:_VOCABULARY_ROWS]
    ]
    words, axes = _learn_vocabulary(np.concatenate(samples), int(rng.integers(2**31)))
    owners, pyramids, fields = [], [], []
    for row, centres in places.items():
        descriptors, indices = _describe_under(examples, row, centres)
        owners.append(np.full(len(centres), row))
        pyramids.append(count_pyramids(assign_clusters(words, descriptors)[indices], len(words)))
        components = (descriptors - words.mean(axis=0)) @ axes
        in_bytes = np.clip(np.rint(127 * components), -127, 127).astype(np.int8)
        fields.append(in_bytes[indices].reshape(len(centres), SIDE, -1))
        if is_over():
            break
    return PatchDescriptors(
        np.concatenate(owners),
        np.concatenate(list(places.values())[: len(owners)]).astype(np.float64) * STEP,
        np.ascontiguousarray(np.concatenate(pyramids, axis=1)),
        np.concatenate(fields),
    )
