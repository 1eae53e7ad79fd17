"""Greedy clustering of patches into auxiliary parts (Breslav 2016, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, length_of
from wingtrace.pose3d.parts.alignment import aligned
from wingtrace.pose3d.parts.grids import STEP
from wingtrace.pose3d.parts.patches import Patches
from wingtrace.pose3d.parts.words import intersections

_NEIGHBOURS = 40  # k
_LEAST_MEMBERS = 4  # alpha
_MOST_ENERGY = 0.75  # beta
_MOST_DISAGREEMENT = 2.0 * STEP  # gamma


@dataclass(frozen=True, eq=False)
class Cluster:
    """Patches of different animals that show the same thing; the seed comes first."""

    rows: Ints
    centres: Floats  # moved to where they match the seed


def discovered(
    patches: Patches,
    points: Floats,
    rows: Ints,
    rng: np.random.Generator,
    is_over: Callable[[], bool],
) -> list[Cluster]:
    """The clusters among the patches of `rows`, until the seeds or the time run out."""
    is_free, clusters = np.isin(patches.rows, rows), []
    least = int(np.clip(len(rows) // 3, 2, _LEAST_MEMBERS))
    for seed in rng.permutation(np.flatnonzero(is_free)).tolist():
        if not is_free[seed]:
            continue
        if is_over():
            break
        members, centres = _gathered(patches, points, seed, is_free)
        if len(members) >= least:
            is_free[members] = False
            clusters.append(Cluster(patches.rows[members], centres))
    return clusters


def _most_similar(patches: Patches, seed: int, is_free: Mask) -> Ints:
    """Free patches, no two from one animal and none from the seed's."""
    others = np.flatnonzero(is_free & (patches.rows != patches.rows[seed]))
    unlikeness = -intersections(patches.pyramids, seed)[others]
    if len(others) > 4 * _NEIGHBOURS:
        close = unlikeness <= np.partition(unlikeness, 4 * _NEIGHBOURS)[4 * _NEIGHBOURS]
        others, unlikeness = others[close], unlikeness[close]
    others = others[np.argsort(unlikeness, kind="stable")]
    firsts = np.unique(patches.rows[others], return_index=True)[1]
    return others[np.sort(firsts)[:_NEIGHBOURS]]


def _gathered(patches: Patches, points: Floats, seed: int, is_free: Mask) -> tuple[Ints, Floats]:
    others = _most_similar(patches, seed, is_free)
    energies, shifts = aligned(patches.fields, seed, others)
    centres = patches.centres[others] + STEP * shifts
    # A patch can only be asked to agree on what is near: a wing says little about the other one.
    offsets = points[patches.rows[seed]] - patches.centres[seed]
    nearest = np.nanargmin(length_of(offsets))
    disagreement = length_of(points[patches.rows[others], nearest] - centres - offsets[nearest])
    kept = (energies < _MOST_ENERGY) & (disagreement <= _MOST_DISAGREEMENT)
    return np.append(seed, others[kept]), np.vstack([patches.centres[seed], centres[kept]])
