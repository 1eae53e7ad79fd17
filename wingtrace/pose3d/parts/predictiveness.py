"""Which clusters become auxiliary parts, and how well each predicts each landmark."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen, length_of
from wingtrace.pose3d.parts.auxiliary import BLUR, Auxiliary
from wingtrace.pose3d.parts.discovery import Cluster
from wingtrace.pose3d.parts.examples import Examples
from wingtrace.pose3d.parts.grids import PATCH, STEP
from wingtrace.pose3d.parts.hog import REACH, described_with_jitter, hog_of, windows_of
from wingtrace.pose3d.parts.views import View, turn
from wingtrace.pose3d.parts.whitening import Whitening

_MOST_TRIED, _MOST_PARTS = 1000, 2000
_TILTS = (0.0, -0.3, 0.3)  # radians: turned copies of a part reach poses that were not labelled
_MOST_MEMBERS = 20
_PREDICTIVE = 2.0  # tau: the most disagreement, in grid steps
_FIRING = 0.4  # of the score of a part's own patches
_HIT = 2.5  # grid steps from a vote to its landmark
_MOST_TRIALS = 250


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
