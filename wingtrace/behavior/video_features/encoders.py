"""Encoding blocks of pictures as a few numbers a frame: HOG and HOF, or bags of words.

HOG and HOF are histograms of oriented gradients and of optical flow. Videos are cut into blocks, so
that memory does not grow with their length.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.video_features import points
from wingtrace.core.arrays import Image, Ints, Singles, sample_evenly
from wingtrace.core.choices import VideoFeature
from wingtrace.core.errors import InputError
from wingtrace.core.jit import kernel
from wingtrace.core.vectors import Pca, assign_clusters, fit_kmeans

Arrays = Mapping[str, NDArray[Any]]

_BLOCK_FRAMES = 192  # longer blocks spend less time on margins, and more memory
_BAG_FRAMES = 9  # in a bag of words, as Burgos-Artizzu et al. found best
MARGIN = points.MARGIN + _BAG_FRAMES // 2
_DIRECTIONS, _CELLS = 8, 9  # of HOG and HOF; the cells lie along a picture's longer side
_FAINT_GRADIENT = 4.0  # grey levels; keeps normalisation from amplifying noise
_MAX_FLOW_PX = 4.0  # a frame; keeps wrong flow from ruling a histogram
_COMPONENTS, _CUBOID_COMPONENTS = 24, 100  # principal components that are kept
_WORDS, _POINTS_PER_WORD, _MAX_POINTS = 250, 20, 15_000  # limits to a vocabulary and its sample


@kernel
def _bin(strengths: Singles, places: Singles, cells: Singles) -> None:
    """Share each pixel between two directions and among four cells. `places` count in bins."""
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
    """Bin a field of vectors into (rows, columns, directions) of overlapping cells."""
    strengths, angles = cv2.cartToPolar(across, down)
    spacing = max(across.shape) / (cells - 1)
    rows, columns = (max(round(side / spacing), 1) + 1 for side in across.shape)
    binned = np.zeros((rows, columns, _DIRECTIONS), np.float32)
    _bin(np.minimum(strengths, most), angles * np.float32(_DIRECTIONS / period), binned)
    binned /= spacing**2
    return binned


def compute_hog(picture: Image, cells: int) -> Singles:
    """Compute HOG without sign, so an animal may be brighter or darker than its background."""
    across, down = (cv2.Sobel(picture, cv2.CV_32F, *way, ksize=1) for way in ((1, 0), (0, 1)))
    binned = histograms(across, down, cells, np.pi, np.inf)
    shares: Singles = np.sqrt(binned / (binned.sum(axis=2, keepdims=True) + _FAINT_GRADIENT))
    return shares


def compute_hof(flow: Singles, cells: int) -> Singles:
    """Compute HOF without normalising, since it is to tell how fast things move."""
    across, down = cv2.split(flow)
    roots: Singles = np.sqrt(histograms(across, down, cells, 2 * np.pi, _MAX_FLOW_PX))
    return roots


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive 8-bit pictures. The `core` is to be described; the rest is its margin."""

    volume: Image
    core: range

    @cached_property
    def flow(self) -> Singles:
        return points.optical_flow(self.volume)


class Encoder(Protocol):
    @classmethod
    def fit(cls, blocks: Iterable[Block], seed: int) -> Self: ...

    @classmethod
    def from_state(cls, arrays: Arrays) -> Self: ...

    @property
    def arrays(self) -> Arrays: ...

    @property
    def names(self) -> list[str]: ...

    def encode(self, block: Block) -> Singles:
        """Return the features as (frames of the core, names)."""


def _grids(block: Block) -> list[Singles]:
    return [
        points.stack(compute_hog(block.volume[at], _CELLS).ravel() for at in block.core),
        points.stack(compute_hof(block.flow[at], _CELLS).ravel() for at in block.core),
    ]


@dataclass(frozen=True, eq=False)
class DenseEncoder:
    """The principal components of HOG and of HOF, and the whole flow in each direction."""

    hog: Pca
    hof: Pca

    @classmethod
    def fit(cls, blocks: Iterable[Block], seed: int) -> Self:
        samples = map(np.concatenate, zip(*map(_grids, blocks), strict=True))
        return cls(*(Pca.of(sample, _COMPONENTS) for sample in samples))

    @classmethod
    def from_state(cls, arrays: Arrays) -> Self:
        return cls(*(Pca(arrays[f"{k}.mean"], arrays[f"{k}.axes"]) for k in ("hog", "hof")))

    @property
    def arrays(self) -> Arrays:
        hog = {"hog.mean": self.hog.mean, "hog.axes": self.hog.axes}
        return hog | {"hof.mean": self.hof.mean, "hof.axes": self.hof.axes}

    @property
    def names(self) -> list[str]:
        return [
            *(f"HOG {number + 1}" for number in range(len(self.hog.axes))),
            *(f"HOF {number + 1}" for number in range(len(self.hof.axes))),
            *(f"flow at {angle} degrees" for angle in range(0, 360, 360 // _DIRECTIONS)),
        ]

    def encode(self, block: Block) -> Singles:
        hog, hof = _grids(block)
        overall = np.sqrt((hof**2).reshape(len(hof), -1, _DIRECTIONS).mean(axis=1))
        return np.hstack([self.hog.applied(hog), self.hof.applied(hof), overall])


def _sample_descriptors(descriptors: Sequence[Singles], most: int) -> Singles:
    every = np.concatenate(descriptors)
    if not len(every):
        raise InputError(
            "there is no interest point in these videos: too little moves, or too faintly.",
            "If the animal is small, give `follow`.",
        )
    return every[sample_evenly(np.arange(len(every)), most)]


def learn_vocabulary(descriptors: Sequence[Singles], most: int, seed: int) -> Singles:
    """Cluster descriptors into as many words as they can support."""
    sample = _sample_descriptors(descriptors, _MAX_POINTS)
    count = np.clip(len(sample) // _POINTS_PER_WORD, min(len(sample), 8), most)
    return fit_kmeans(sample, int(count), seed)


def _frames_around(block: Block) -> range:
    return range(block.core.start - _BAG_FRAMES // 2, block.core.stop + _BAG_FRAMES // 2)


def _count_words(frames: Ints, words: Ints, count: int, block: Block) -> Singles:
    """Count each word in the window around each frame of the core."""
    around = _frames_around(block)
    counts = np.zeros((len(around) + 1, count), np.float32)
    np.add.at(counts, (frames - around.start + 1, words), 1)
    totals: Singles = counts.cumsum(axis=0)
    return totals[_BAG_FRAMES:] - totals[:-_BAG_FRAMES]


@dataclass(frozen=True, eq=False)
class HarrisEncoder:
    words: Singles

    @classmethod
    def fit(cls, blocks: Iterable[Block], seed: int) -> Self:
        found = [points.find_harris_points(b.volume, b.flow, b.core).descriptors for b in blocks]
        return cls(learn_vocabulary(found, _WORDS, seed))

    @classmethod
    def from_state(cls, arrays: Arrays) -> Self:
        return cls(arrays["words"])

    @property
    def arrays(self) -> Arrays:
        return {"words": self.words}

    @property
    def names(self) -> list[str]:
        return [f"Harris word {number + 1}" for number in range(len(self.words))]

    def encode(self, block: Block) -> Singles:
        found = points.find_harris_points(block.volume, block.flow, _frames_around(block))
        words = assign_clusters(self.words, found.descriptors)
        return _count_words(found.places[:, 0], words, len(self.words), block)


@dataclass(frozen=True, eq=False)
class CuboidEncoder:
    """Its descriptors are the gradients' principal components: PCA-SIFT."""

    projection: Pca
    words: Singles

    @classmethod
    def fit(cls, blocks: Iterable[Block], seed: int) -> Self:
        found = [points.find_cuboid_points(b.volume, b.core).descriptors for b in blocks]
        projection = Pca.of(_sample_descriptors(found, 3000), _CUBOID_COMPONENTS)
        return cls(projection, learn_vocabulary(list(map(projection.applied, found)), _WORDS, seed))

    @classmethod
    def from_state(cls, arrays: Arrays) -> Self:
        return cls(Pca(arrays["mean"], arrays["axes"]), arrays["words"])

    @property
    def arrays(self) -> Arrays:
        return {"words": self.words, "mean": self.projection.mean, "axes": self.projection.axes}

    @property
    def names(self) -> list[str]:
        return [f"cuboid word {number + 1}" for number in range(len(self.words))]

    def encode(self, block: Block) -> Singles:
        found = points.find_cuboid_points(block.volume, _frames_around(block))
        words = assign_clusters(self.words, self.projection.applied(found.descriptors))
        return _count_words(found.places[:, 0], words, len(self.words), block)


ENCODERS: dict[VideoFeature, type[Encoder]] = {
    VideoFeature.HOG_HOF: DenseEncoder,
    VideoFeature.HARRIS: HarrisEncoder,
    VideoFeature.CUBOIDS: CuboidEncoder,
}


class _Stream:
    def __init__(self, margin: int) -> None:
        self.rows: list[int] = []
        self.pictures: list[Image] = []
        self._margin, self._done = margin, 0

    @property
    def is_full(self) -> bool:
        return len(self.rows) == self._done + _BLOCK_FRAMES + self._margin

    def take_block(self, is_last: bool) -> tuple[Ints, Block]:
        core = range(self._done, len(self.rows) if is_last else self._done + _BLOCK_FRAMES)
        taken = np.array(self.rows[core.start : core.stop]), Block(np.array(self.pictures), core)
        del self.rows[: core.stop - self._margin], self.pictures[: core.stop - self._margin]
        self._done = self._margin
        return taken


def split_into_blocks(
    frames: Iterable[Iterable[tuple[int, int, Image]]], margin: int
) -> Iterator[tuple[Ints, Block]]:
    """Gather each frame's (stream, row, picture) into blocks; yield each with its core's rows.

    A stream ends at the first frame that lacks it, and may begin anew later.
    """
    streams: dict[int, _Stream] = {}
    for pictures in frames:
        absent = dict(streams)
        for key, row, picture in pictures:
            stream = absent.pop(key, None) or streams.setdefault(key, _Stream(margin))
            if stream.is_full:
                yield stream.take_block(is_last=False)
            stream.rows.append(row)
            stream.pictures.append(picture)
        for key in absent:
            yield streams.pop(key).take_block(is_last=True)
    for stream in streams.values():
        yield stream.take_block(is_last=True)
