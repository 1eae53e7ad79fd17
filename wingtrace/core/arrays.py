"""Array aliases, and the few array helpers that several packages need."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.int64]
Points: TypeAlias = NDArray[np.complex128]  # pixels as x + iy
Mask: TypeAlias = NDArray[np.bool_]
Image: TypeAlias = NDArray[Any]  # 8 or 16 bits a sample
Item = TypeVar("Item")


def is_seen(coordinates: Floats) -> Mask:
    """Where every coordinate along the last axis is a number."""
    seen: Mask = np.isfinite(coordinates[..., 0])
    for axis in range(1, coordinates.shape[-1]):
        seen = seen & np.isfinite(coordinates[..., axis])
    return seen


def norm(vectors: Floats) -> Floats:
    """Euclidean length along the last axis."""
    lengths: Floats = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return lengths


def unit(vectors: Floats) -> Floats:
    return vectors / norm(vectors)[..., None]


def finite_median(values: Floats) -> float:
    """The median of the finite values; NaN, without a warning, if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def finite_mean(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else np.nan


def finite_rms(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else np.nan


def sample_evenly(indices: Ints, most: int) -> Ints:
    """At most `most` of the indices, evenly spaced, so that a sample needs no seed."""
    if len(indices) <= most:
        return indices
    return indices[np.linspace(0, len(indices) - 1, most).round().astype(np.int64)]


def sample_stratified(rng: np.random.Generator, frames: Ints, most: int) -> Ints:
    """One from each of `most` equal stretches; even steps could keep time with a wingbeat."""
    edges = np.linspace(0, len(frames), min(most, len(frames)) + 1).astype(np.int64)
    chosen: Ints = frames[rng.integers(edges[:-1], edges[1:])]
    return chosen


def expand_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every `range(starts[i], stops[i])` in turn: each number's i, and the number."""
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - stops)[owners]


def principal_spreads(points: Floats) -> Floats:
    """Standard deviations of a (n, 3) cloud along its principal axes, largest first."""
    variances = np.linalg.eigvalsh(np.cov(points.T, bias=True))[::-1]
    spreads: Floats = np.sqrt(np.maximum(variances, 0.0))
    return spreads


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch
