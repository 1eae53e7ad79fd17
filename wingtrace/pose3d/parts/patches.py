"""Patches from the unlabelled regions of the animal, described for clustering."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, is_seen, length_of, spread_evenly
from wingtrace.pose3d.parts.examples import Examples
from wingtrace.pose3d.parts.grids import STEP
from wingtrace.pose3d.parts.segmentation import animal_masks
from wingtrace.pose3d.parts.words import SIDE, Vocabulary, dense_sift, pyramids_of

_MOST_ROWS, _MOST_PATCHES = 600, 36_000
_APART = 2  # steps, which is one cell, between patches and from a landmark
_VOCABULARY_ROWS, _VOCABULARY_PATCHES = 50, 10


@dataclass(frozen=True, eq=False)
class Patches:
    rows: Ints  # of the examples
    centres: Floats  # (patches, 2), in their cut-outs
    pyramids: Image  # (bins, patches)
    fields: Image  # (patches, SIDE, SIDE * BRIEF)


def _scattered(mask: Mask, points: Floats, most: int, rng: np.random.Generator) -> Ints:
    """Random nodes on the animal or just off it, apart from each other and from the labels."""
    grown = cv2.dilate(mask.astype(np.uint8), np.ones((2 * STEP + 1,) * 2, np.uint8))
    half = SIDE // 2
    nodes = np.argwhere(grown[::STEP, ::STEP][half:-half, half:-half])[:, ::-1] + half
    distances = length_of(nodes[:, None] - points[is_seen(points)] / STEP).min(axis=1)
    is_free, chosen = np.ones(grown[::STEP, ::STEP].shape, bool), list[tuple[int, int]]()
    for x, y in rng.permutation(nodes[distances >= _APART]).tolist():
        if is_free[y, x] and len(chosen) < most:
            chosen.append((x, y))
            is_free[y - _APART + 1 : y + _APART, x - _APART + 1 : x + _APART] = False
    return np.array(chosen, np.int64).reshape(-1, 2)


def _descriptors(examples: Examples, row: int, centres: Ints) -> tuple[Image, Ints]:
    """The distinct descriptors under some patches, and (patches, SIDE, SIDE) indices into them."""
    grey, span = examples.greys[row], np.arange(SIDE) - SIDE // 2
    width = grey.shape[1]
    codes = (centres[:, 1, None, None] + span[:, None]) * width + centres[:, 0, None, None] + span
    distinct, indices = np.unique(codes, return_inverse=True)
    nodes = np.column_stack([distinct % width, distinct // width])
    return dense_sift(grey, examples.contrast, nodes), indices.reshape(codes.shape)


def patches_of(
    examples: Examples, rng: np.random.Generator, is_over: Callable[[], bool]
) -> Patches | None:
    """From as many rows as there is time for; None if that gives no patch."""
    rows = rng.permutation(spread_evenly(np.arange(len(examples)), _MOST_ROWS))
    places = {}
    for row, mask in zip(rows.tolist(), animal_masks(examples.subset(rows)), strict=True):
        centres = _scattered(mask, examples.points[row], _MOST_PATCHES // len(rows), rng)
        if len(centres):
            places[row] = centres
    if not places or is_over():
        return None
    samples = [
        rng.permutation(_descriptors(examples, row, centres[:_VOCABULARY_PATCHES])[0])[:400]
        for row, centres in list(places.items())[:_VOCABULARY_ROWS]
    ]
    vocabulary = Vocabulary.of(np.concatenate(samples), int(rng.integers(2**31)))
    owners, pyramids, fields = [], [], []
    for row, centres in places.items():
        descriptors, indices = _descriptors(examples, row, centres)
        owners.append(np.full(len(centres), row))
        pyramids.append(
            pyramids_of(vocabulary.nearest(descriptors)[indices], len(vocabulary.words))
        )
        fields.append(vocabulary.brief(descriptors)[indices].reshape(len(centres), SIDE, -1))
        if is_over():
            break
    return Patches(
        np.concatenate(owners),
        np.concatenate(list(places.values())[: len(owners)]).astype(np.float64) * STEP,
        np.ascontiguousarray(np.concatenate(pyramids, axis=1)),
        np.concatenate(fields),
    )
