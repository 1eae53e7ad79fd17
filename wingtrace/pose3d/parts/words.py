"""Dense SIFT, its visual words, and their histograms in a two-level pyramid."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Image, Ints, Singles
from wingtrace.core.jit import kernel
from wingtrace.core.vectors import nearest_of, typical_vectors
from wingtrace.pose3d.parts.grids import CELLS
from wingtrace.pose3d.parts.hog import FAINT, gradient_planes

SIDE = 2 * CELLS  # descriptors along a patch
BRIEF = 16  # principal components of a descriptor that alignment compares
_WORDS, _SAMPLES_A_WORD = 500, 30


def dense_sift(grey: Image, contrast: float, nodes: Ints) -> Singles:
    """Upright descriptors of 4 x 4 bins, a step wide, half a step past each of (n, 2) nodes."""
    planes = np.pad(gradient_planes(grey, 8), [(1, 2), (1, 2), (0, 0)], mode="edge")
    bins = np.lib.stride_tricks.sliding_window_view(planes, (4, 4), axis=(0, 1))
    raw = bins[nodes[:, 1], nodes[:, 0]].reshape(-1, 128)
    # The root of the shares (RootSIFT); the floor keeps the noise of flat regions small.
    descriptors: Singles = np.sqrt(raw / (raw.sum(axis=1, keepdims=True) + 32 * FAINT * contrast))
    return descriptors


@dataclass(frozen=True, eq=False)
class Vocabulary:
    words: Singles  # (words, 128)
    axes: Singles  # (128, BRIEF)

    @classmethod
    def of(cls, descriptors: Singles, seed: int) -> "Vocabulary":
        count = int(np.clip(len(descriptors) // _SAMPLES_A_WORD, 1, _WORDS))
        words = typical_vectors(descriptors, count, seed)
        centred = descriptors - descriptors.mean(axis=0)
        return cls(words, np.linalg.eigh(centred.T @ centred)[1][:, -BRIEF:])

    def nearest(self, descriptors: Singles) -> Ints:
        return nearest_of(self.words, descriptors)

    def brief(self, descriptors: Singles) -> Image:
        """A byte for each principal component."""
        components = (descriptors - self.words.mean(axis=0)) @ self.axes
        brief: Image = np.clip(np.rint(127 * components), -127, 127).astype(np.int8)
        return brief


def pyramids_of(words: Ints, count: int) -> Image:
    """Of (patches, SIDE, SIDE) words, counts in the whole and each quadrant: (bins, patches)."""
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
        own = counts[seed]
        if own:  # few are, which is why the bins come first
            for patch in range(len(counts)):
                totals[patch] += min(own, counts[patch])


def intersections(pyramids: Image, seed: int) -> Image:
    """The histogram intersection of every patch with one."""
    totals = np.zeros(pyramids.shape[1], np.int16)
    _add_intersections(pyramids, seed, totals)
    return totals
