"""Greedy clustering of patches into auxiliary parts (Breslav 2016, Algorithm 1).

Dense alignment of two patches by block matching, which stands in for SIFT Flow.

Which clusters become auxiliary parts, and how well each predicts each landmark.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, is_seen, length_of
from wingtrace.core.jit import kernel
from wingtrace.pose3d.landmarks.parts.auxiliary import BLUR, Auxiliary
from wingtrace.pose3d.landmarks.parts.examples import Examples
from wingtrace.pose3d.landmarks.parts.grids import PATCH, STEP, View, turn, vertex
from wingtrace.pose3d.landmarks.parts.hog import (
    REACH,
    Whitening,
    described_with_jitter,
    hog_of,
    windows_of,
)
from wingtrace.pose3d.landmarks.parts.patches import BRIEF, SIDE, Patches, intersections

_RANGE, _BLOCKS = 2, 2  # the longest shift in steps; blocks along a side
_BLOCK = (SIDE - 2 * _RANGE) // _BLOCKS
_SHIFTS = 2 * _RANGE + 1
_SMOOTHNESS = 0.1  # of the mean cost, for each squared step that a block leaves the others

_NEIGHBOURS = 40  # k
_LEAST_MEMBERS = 4  # alpha
_MOST_ENERGY = 0.75  # beta
_MOST_DISAGREEMENT = 2.0 * STEP  # gamma

_MOST_TRIED, _MOST_PARTS = 1000, 2000
_TILTS = (0.0, -0.3, 0.3)  # radians: turned copies of a part reach poses that were not labelled
_MOST_MEMBERS = 20
_PREDICTIVE = 2.0  # tau: the most disagreement, in grid steps
_FIRING = 0.4  # of the score of a part's own patches
_HIT = 2.5  # grid steps from a vote to its landmark
_MOST_TRIALS = 250


@kernel
def _block_costs(fields: Image, seed: int, others: Ints, costs: Floats) -> None:
    for other in range(len(others)):
        for shift in range(_SHIFTS**2):
            for y in range(_BLOCKS * _BLOCK):
                here = fields[seed, y + _RANGE]
                there = fields[others[other], y + shift // _SHIFTS]
                for block in range(_BLOCKS):
                    own = here[BRIEF * (_RANGE + block * _BLOCK) :]
                    moved = there[BRIEF * (shift % _SHIFTS + block * _BLOCK) :]
                    total = np.int32(0)
                    for index in range(BRIEF * _BLOCK):
                        total += abs(np.int32(own[index]) - np.int32(moved[index]))
                    costs[other, y // _BLOCK * _BLOCKS + block, shift] += total


def aligned(fields: Image, seed: int, others: Ints) -> tuple[Floats, Floats]:
    """Each other patch's alignment energy, and where in it the seed's centre lies, in steps.

    `fields` are (patches, SIDE, SIDE * BRIEF) descriptors. Each block takes the shift with the
    least L1 distance, and pays for leaving the shift that suits the whole patch. The energy is a
    share of the mean distance over all shifts, so that a featureless patch aligns with nothing.
    """
    costs = np.zeros((len(others), _BLOCKS**2, _SHIFTS**2))
    _block_costs(fields, seed, others, costs)
    costs = (costs + 1) / (costs.mean(axis=(1, 2), keepdims=True) + 1)
    whole = costs.sum(axis=1)
    y, x = np.divmod(whole.argmin(axis=1), _SHIFTS)
    rows, columns = np.divmod(np.arange(_SHIFTS**2), _SHIFTS)
    strain = _SMOOTHNESS * ((rows - y[:, None]) ** 2 + (columns - x[:, None]) ** 2)
    energies = (costs + strain[:, None]).min(axis=2).mean(axis=1)
    mirrored = np.abs(_SHIFTS - 1 - np.abs(_SHIFTS - 1 - np.arange(-1, _SHIFTS + 1)))
    fit, each = -whole.reshape(-1, _SHIFTS, _SHIFTS), np.arange(len(others))
    across = vertex(fit[each, y, mirrored[x]], fit[each, y, x], fit[each, y, mirrored[x + 2]])
    down = vertex(fit[each, mirrored[y], x], fit[each, y, x], fit[each, mirrored[y + 2], x])
    return energies, np.column_stack([x + across, y + down]) - _RANGE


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


def predictiveness(cluster: Cluster, points: Floats) -> tuple[Floats, Floats]:
    """The mean offset to each landmark and the disagreement about it, in grid steps.

    The disagreement is infinite for a landmark that fewer than half of the patches know.
    """
    offsets = (points[cluster.rows] - cluster.centres[:, None]) / STEP
    counts = is_seen(offsets).sum(axis=0)
    means = np.nansum(offsets, axis=0) / np.maximum(counts, 1)[:, None]
    # Over n - 1, as from the mean of the other patches, or small clusters would seem the best.
    disagreement = np.nansum(length_of(offsets - means), axis=0) / np.maximum(counts - 1, 1)
    return means, np.where(counts >= max(len(offsets) / 2, 2), disagreement, np.inf)


def _chosen_in_turn(worth: Floats, most: int) -> Ints:
    """Of (parts, landmarks), the parts worth anything; the landmarks pick, so each gets some."""
    ranks = np.argsort(np.argsort(-worth, axis=0, kind="stable"), axis=0)
    turns = np.where(worth > 0, ranks, len(worth)).min(axis=1)
    return np.argsort(turns, kind="stable")[: min(most, int((turns < len(worth)).sum()))]


def parts_of(
    clusters: list[Cluster], examples: Examples, whitening: Whitening, is_over: Callable[[], bool]
) -> Auxiliary | None:
    """As many of the best as there is time for; None if no cluster predicts a landmark."""
    if not clusters:
        return None
    judged = [predictiveness(cluster, examples.points) for cluster in clusters]
    offsets, disagreements = (np.array(column) for column in zip(*judged, strict=True))
    predicts, sizes = disagreements <= _PREDICTIVE, np.array([[len(c.rows)] for c in clusters])
    useful = _chosen_in_turn(predicts * sizes / (disagreements + BLUR), _MOST_TRIED)
    sources, means, turned, pictures = [], [], [], []
    for index in useful:
        if is_over():
            break
        centres = clusters[index].centres[:_MOST_MEMBERS]
        greys = [examples.greys[row] for row in clusters[index].rows[:_MOST_MEMBERS]]
        for tilt in _TILTS:
            windows = described_with_jitter(greys, centres, examples.contrast, 1, tilt)
            sources.append(index)
            means.append(windows.mean(axis=0))
            turned.append(offsets[index] @ turn(tilt))
            pictures.append(View.around(centres[0], tilt, 1.0, PATCH // 2).cut(greys[0]))
    if not means:
        return None
    detectors = whitening.detectors(np.array(means))
    detectors[:, -1] -= _FIRING * np.linalg.norm(whitening.whitened(np.array(means)), axis=1)
    disagreements = np.minimum(disagreements[sources], _PREDICTIVE)
    untried = np.where(predicts[sources], 0.5, 0.0)
    return Auxiliary(detectors, np.array(turned), disagreements, untried, np.array(pictures))


def verified(auxiliary: Auxiliary, examples: Examples, is_over: Callable[[], bool]) -> Auxiliary:
    """The best parts, with their predictions measured by letting them vote on the examples.

    A cluster's own patches agree by construction. Only its detector shows that it also fires on
    the other wing, or on a piece of the background that the animal happened to be near.
    """
    votes, hits, scatter = np.zeros((3, *auxiliary.disagreements.shape))
    drift = np.zeros(auxiliary.offsets.shape)
    for grey, points in zip(examples.greys[:_MOST_TRIALS], examples.points, strict=False):
        if is_over():
            break
        firings = auxiliary.firings(windows_of(hog_of(grey, examples.contrast)))
        voted = firings.places[:, None] + auxiliary.offsets[firings.parts]
        misses = points / STEP - REACH - voted
        is_hit = length_of(misses) <= _HIT
        misses[~is_hit] = 0.0
        votes[firings.parts] += is_seen(points)
        hits[firings.parts] += is_hit
        drift[firings.parts] += misses
        scatter[firings.parts] += length_of(misses) ** 2
    drift /= (hits + 1)[..., None]
    scatter -= hits * length_of(drift) ** 2
    measured = replace(
        auxiliary,
        offsets=auxiliary.offsets + drift,
        disagreements=np.sqrt((scatter + 2 * auxiliary.disagreements**2) / (hits + 2)),
        reliabilities=(auxiliary.reliabilities > 0) * (hits + 1) / (votes + 2),
    )
    return measured.subset(_chosen_in_turn(measured.worth() * np.sqrt(hits + 1), _MOST_PARTS))
