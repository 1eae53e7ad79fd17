"""Auxiliary parts: unlabelled regions of the animal whose detectors vote for landmarks.

They are discovered by greedy clustering of patches (Breslav 2016, Algorithm 1). Block matching
stands in for the paper's SIFT Flow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles, is_seen, norm
from wingtrace.core.jit import kernel
from wingtrace.pose3d.landmarks.parts.alignment import Examples
from wingtrace.pose3d.landmarks.parts.features import (
    LENGTH,
    PATCH,
    REACH,
    STEP,
    View,
    Whitening,
    compute_hog,
    describe_with_jitter,
    hog_windows,
    list_nodes,
    parabola_peak,
    rotation_2d,
    score_windows,
)
from wingtrace.pose3d.landmarks.parts.patches import (
    COMPONENTS,
    SIDE,
    PatchDescriptors,
    intersect_histograms,
)

# The algorithm's parameters, with the paper's symbols.
_NEIGHBOURS = 40  # k: patches that a seed looks at
_MIN_MEMBERS = 4  # alpha: patches in a cluster
_MAX_ENERGY = 0.75  # beta: of an alignment, as `align_patches` gives it
_MAX_DISAGREEMENT_PX = 2.0 * STEP  # gamma: about the seed's nearest landmark
_PREDICTIVE_STEPS = 2.0  # tau: the most disagreement about a landmark that a part predicts

_MAX_SHIFT, _BLOCKS = 2, 2  # in block matching: steps, and blocks along a side
_BLOCK = (SIDE - 2 * _MAX_SHIFT) // _BLOCKS
_SHIFTS = 2 * _MAX_SHIFT + 1
_SMOOTHNESS = 0.1  # of the mean cost, for each squared step that a block leaves the others

_TILTS_RAD = (0.0, -0.3, 0.3)  # turned copies of a part reach poses that were not labelled
_THRESHOLD_SHARE = 0.4  # of the score of the patches that a part was made from
_HIT_STEPS = 2.5  # a vote this near its landmark is a hit
_VOTE_SIGMA = 0.7  # grid steps: the spread of a vote by a part whose patches agree exactly
_RELIABILITY_POWER = 3  # in a vote's weight; a higher one mutes unreliable parts more
# These bound the time: clusters tried, patches of each, images voted on, and parts kept.
_MAX_TRIED, _MAX_MEMBERS, _MAX_TRIALS, _MAX_PARTS = 1000, 20, 250, 2000
_AROUND = np.array([(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)])


@dataclass(frozen=True, eq=False)
class Firings:
    """The parts that were detected in a view."""

    parts: Ints
    places: Floats  # (firings, 2), in steps of the parts' grid
    strengths: Floats  # by how much each score passes its threshold


@dataclass(frozen=True, eq=False)
class AuxiliaryParts:
    """The detectors of auxiliary parts, and what each predicts of each landmark."""

    detectors: Singles  # whose scores are zero at the threshold
    offsets: Floats  # (parts, landmarks, 2), in grid steps
    disagreements: Floats  # (parts, landmarks)
    reliabilities: Floats  # the share of its votes that hit; zero where it predicts nothing
    pictures: Image  # (parts, side, side): the seed of each

    def subset(self, parts: Ints) -> "AuxiliaryParts":
        return AuxiliaryParts(*(array[parts] for array in vars(self).values()))

    def detect(self, windows: Singles) -> Firings:
        """Find each part's best place, cell by cell and then node by node; keep those that pass."""
        coarse = list_nodes(windows, every=2)
        scores = score_windows(windows, coarse, self.detectors)
        parts = np.flatnonzero(scores.max(axis=1) > -1)  # it may yet pass between the cells
        nodes = coarse[scores.argmax(axis=1)[parts]]
        nodes = nodes + _AROUND[self._scores_around(windows, parts, nodes).argmax(axis=1)]
        _, above, _, left, best, right, _, below, _ = self._scores_around(windows, parts, nodes).T
        places = nodes + np.column_stack(
            [parabola_peak(left, best, right), parabola_peak(above, best, below)]
        )
        return Firings(parts[best > 0], places[best > 0], best[best > 0])

    def _scores_around(self, windows: Singles, parts: Ints, nodes: Ints) -> Floats:
        last = np.array(windows.shape[1::-1]) - 1
        weights, scores = self.detectors[parts], np.empty((len(parts), len(_AROUND)))
        for index, step in enumerate(_AROUND):
            x, y = np.clip(nodes + step, 0, last).T
            features = windows[y, x].reshape(-1, LENGTH)
            scores[:, index] = np.einsum("pi,pi->p", features, weights[:, :-1]) + weights[:, -1]
        return scores

    def weights(self, firings: Firings) -> Floats:
        """Weigh each firing's vote for each landmark; zero where the part does not predict it."""
        return firings.strengths[:, None] * self.vote_heights()[firings.parts]

    def vote_heights(self) -> Floats:
        """Return the (parts, landmarks) height of a vote of unit strength."""
        return self.reliabilities**_RELIABILITY_POWER / (self.disagreements**2 + _VOTE_SIGMA**2)

    def votes(self, firings: Firings, rows: int, columns: int) -> Singles:
        """Sum the votes as (landmarks, rows, columns), each spread by its part's disagreement.

        They lie on the landmarks' grid, which is twice as fine as that of the parts.
        """
        votes = np.zeros((self.offsets.shape[1], rows, columns), np.float32)
        for landmark, weights in enumerate(self.weights(firings).T):
            cast = weights > 0
            parts = firings.parts[cast]
            x, y = (firings.places[cast] + self.offsets[parts, landmark]).T[..., None]
            variances = self.disagreements[parts, landmark, None] ** 2 + _VOTE_SIGMA**2
            across = np.exp(np.maximum(-((np.arange(columns) / 2 - x) ** 2) / (2 * variances), -30))
            down = np.exp(np.maximum(-((np.arange(rows) / 2 - y) ** 2) / (2 * variances), -30))
            votes[landmark] = (down.T * weights[cast]) @ across
        # Overlapping parts see the same pixels, so their votes are worth less than their sum.
        return np.log1p(votes)


@kernel
def _block_costs(fields: Image, seed: int, others: Ints, costs: Floats) -> None:
    for other in range(len(others)):
        for shift in range(_SHIFTS**2):
            for y in range(_BLOCKS * _BLOCK):
                here = fields[seed, y + _MAX_SHIFT]
                there = fields[others[other], y + shift // _SHIFTS]
                for block in range(_BLOCKS):
                    still = here[COMPONENTS * (_MAX_SHIFT + block * _BLOCK) :]
                    moved = there[COMPONENTS * (shift % _SHIFTS + block * _BLOCK) :]
                    total = np.int32(0)
                    for index in range(COMPONENTS * _BLOCK):
                        total += abs(np.int32(still[index]) - np.int32(moved[index]))
                    costs[other, y // _BLOCK * _BLOCKS + block, shift] += total


def align_patches(fields: Image, seed: int, others: Ints) -> tuple[Floats, Floats]:
    """Return each other patch's alignment energy, and where in it the seed's centre lies.

    `fields` are (patches, SIDE, SIDE * COMPONENTS) descriptors. Each block takes the shift with the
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
    across = parabola_peak(
        fit[each, y, mirrored[x]], fit[each, y, x], fit[each, y, mirrored[x + 2]]
    )
    down = parabola_peak(fit[each, mirrored[y], x], fit[each, y, x], fit[each, mirrored[y + 2], x])
    return energies, np.column_stack([x + across, y + down]) - _MAX_SHIFT


@dataclass(frozen=True, eq=False)
class Cluster:
    """Patches of different animals that show the same thing; the seed comes first."""

    rows: Ints
    centres: Floats  # moved to where they match the seed


def cluster_patches(
    patches: PatchDescriptors,
    points: Floats,
    rows: Ints,
    rng: np.random.Generator,
    is_over: Callable[[], bool],
) -> list[Cluster]:
    """Cluster the patches of `rows`, until the seeds or the time run out."""
    is_free, clusters = np.isin(patches.rows, rows), []
    least = int(np.clip(len(rows) // 3, 2, _MIN_MEMBERS))
    for seed in rng.permutation(np.flatnonzero(is_free)).tolist():
        if not is_free[seed]:
            continue
        if is_over():
            break
        members, centres = _gather_cluster(patches, points, seed, is_free)
        if len(members) >= least:
            is_free[members] = False
            clusters.append(Cluster(patches.rows[members], centres))
    return clusters


def _most_similar(patches: PatchDescriptors, seed: int, is_free: Mask) -> Ints:
    """Find the nearest free patches, no two from one animal and none from the seed's."""
    others = np.flatnonzero(is_free & (patches.rows != patches.rows[seed]))
    distances = -intersect_histograms(patches.pyramids, seed)[others]
    if len(others) > 4 * _NEIGHBOURS:
        close = distances <= np.partition(distances, 4 * _NEIGHBOURS)[4 * _NEIGHBOURS]
        others, distances = others[close], distances[close]
    others = others[np.argsort(distances, kind="stable")]
    firsts = np.unique(patches.rows[others], return_index=True)[1]
    return others[np.sort(firsts)[:_NEIGHBOURS]]


def _gather_cluster(
    patches: PatchDescriptors, points: Floats, seed: int, is_free: Mask
) -> tuple[Ints, Floats]:
    others = _most_similar(patches, seed, is_free)
    energies, shifts = align_patches(patches.fields, seed, others)
    centres = patches.centres[others] + STEP * shifts
    # A patch can only be asked to agree on what is near: a wing says little about the other one.
    offsets = points[patches.rows[seed]] - patches.centres[seed]
    nearest = np.nanargmin(norm(offsets))
    disagreement = norm(points[patches.rows[others], nearest] - centres - offsets[nearest])
    kept = (energies < _MAX_ENERGY) & (disagreement <= _MAX_DISAGREEMENT_PX)
    return np.append(seed, others[kept]), np.vstack([patches.centres[seed], centres[kept]])


def measure_offsets(cluster: Cluster, points: Floats) -> tuple[Floats, Floats]:
    """Measure the mean offset to each landmark and the disagreement about it, in grid steps.

    The disagreement is infinite for a landmark that fewer than half of the patches know.
    """
    offsets = (points[cluster.rows] - cluster.centres[:, None]) / STEP
    counts = is_seen(offsets).sum(axis=0)
    means = np.nansum(offsets, axis=0) / np.maximum(counts, 1)[:, None]
    # Over n - 1, as from the mean of the other patches, or small clusters would seem the best.
    disagreement = np.nansum(norm(offsets - means), axis=0) / np.maximum(counts - 1, 1)
    return means, np.where(counts >= max(len(offsets) / 2, 2), disagreement, np.inf)


def _choose_in_turn(vote_heights: Floats, most: int) -> Ints:
    """Choose parts by their (parts, landmarks) worth. Landmarks take turns, so each gets some."""
    ranks = np.argsort(np.argsort(-vote_heights, axis=0, kind="stable"), axis=0)
    turns = np.where(vote_heights > 0, ranks, len(vote_heights)).min(axis=1)
    return np.argsort(turns, kind="stable")[: min(most, int((turns < len(vote_heights)).sum()))]


def train_parts(
    clusters: list[Cluster], examples: Examples, whitening: Whitening, is_over: Callable[[], bool]
) -> AuxiliaryParts | None:
    """Train the best clusters' detectors, while time lasts; None if none predicts a landmark."""
    if not clusters:
        return None
    judged = [measure_offsets(cluster, examples.points) for cluster in clusters]
    offsets, disagreements = (np.array(column) for column in zip(*judged, strict=True))
    predicts, sizes = (
        disagreements <= _PREDICTIVE_STEPS,
        np.array([[len(c.rows)] for c in clusters]),
    )
    useful = _choose_in_turn(predicts * sizes / (disagreements + _VOTE_SIGMA), _MAX_TRIED)
    sources, means, turned, pictures = [], [], [], []
    for index in useful:
        if is_over():
            break
        centres = clusters[index].centres[:_MAX_MEMBERS]
        greys = [examples.greys[row] for row in clusters[index].rows[:_MAX_MEMBERS]]
        for tilt in _TILTS_RAD:
            windows = describe_with_jitter(greys, centres, examples.contrast, 1, tilt)
            sources.append(index)
            means.append(windows.mean(axis=0))
            turned.append(offsets[index] @ rotation_2d(tilt))
            pictures.append(View.around(centres[0], tilt, 1.0, PATCH // 2).cut(greys[0]))
    if not means:
        return None
    detectors = whitening.detectors(np.array(means))
    detectors[:, -1] -= _THRESHOLD_SHARE * np.linalg.norm(whitening.whiten(np.array(means)), axis=1)
    disagreements = np.minimum(disagreements[sources], _PREDICTIVE_STEPS)
    untried = np.where(predicts[sources], 0.5, 0.0)
    return AuxiliaryParts(detectors, np.array(turned), disagreements, untried, np.array(pictures))


def verify_parts(
    auxiliary: AuxiliaryParts, examples: Examples, is_over: Callable[[], bool]
) -> AuxiliaryParts:
    """Keep the best parts, after measuring their predictions by their votes on the examples.

    A cluster's patches agree by construction. Only its detector shows that it also fires on
    the other wing, or on a piece of the background that the animal happened to be near.
    """
    votes, hits, scatter = np.zeros((3, *auxiliary.disagreements.shape))
    drift = np.zeros(auxiliary.offsets.shape)
    for grey, points in zip(examples.greys[:_MAX_TRIALS], examples.points, strict=False):
        if is_over():
            break
        firings = auxiliary.detect(hog_windows(compute_hog(grey, examples.contrast)))
        voted = firings.places[:, None] + auxiliary.offsets[firings.parts]
        misses = points / STEP - REACH - voted
        is_hit = norm(misses) <= _HIT_STEPS
        misses[~is_hit] = 0.0
        votes[firings.parts] += is_seen(points)
        hits[firings.parts] += is_hit
        drift[firings.parts] += misses
        scatter[firings.parts] += norm(misses) ** 2
    drift /= (hits + 1)[..., None]
    scatter -= hits * norm(drift) ** 2
    measured = replace(
        auxiliary,
        offsets=auxiliary.offsets + drift,
        disagreements=np.sqrt((scatter + 2 * auxiliary.disagreements**2) / (hits + 2)),
        reliabilities=(auxiliary.reliabilities > 0) * (hits + 1) / (votes + 2),
    )
    return measured.subset(_choose_in_turn(measured.vote_heights() * np.sqrt(hits + 1), _MAX_PARTS))
