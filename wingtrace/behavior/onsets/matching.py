"""From scores to starts, and pairing starts with labelled ones."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from wingtrace.core.arrays import Floats, Ints, ranges

FAINT = 0.01  # a lower score is no peak at all


def peaks(scores: Floats, places: Ints, threshold: float, reach: float) -> Ints:
    """The indices of local maxima above `threshold` with no higher kept one within `reach`.

    `places` rise, by one between neighbours and by more across a gap.
    """
    is_joined = np.diff(places) == 1
    is_peak = scores > threshold
    is_peak[1:] &= ~is_joined | (scores[1:] > scores[:-1])
    is_peak[:-1] &= ~is_joined | (scores[:-1] >= scores[1:])
    candidates = np.flatnonzero(is_peak)
    first, after = _within(places[candidates], places[candidates], reach)
    is_kept = np.ones(len(candidates), bool)
    crowded = np.flatnonzero(after - first > 1)
    for index in crowded[np.argsort(-scores[candidates[crowded]], kind="stable")].tolist():
        if is_kept[index]:
            is_kept[first[index] : after[index]] = False
            is_kept[index] = True
    return candidates[is_kept]


def _within(these: Ints, those: Ints, reach: float) -> tuple[Ints, Ints]:
    """For each of `these`, the range of the rising `those` that are no farther than `reach`."""
    whole = int(reach)
    return np.searchsorted(those, these - whole), np.searchsorted(those, these + whole, "right")


def matched(true: Ints, found: Ints, tolerance: float) -> tuple[Ints, Ints]:
    """The pairs, as indices, that make `matching_error` least. Both kinds of places rise."""
    own, other = ranges(*_within(true, found, tolerance))
    if not len(own):
        return own, other
    # Each label also gets a stand-in partner, which costs a miss and a false start.
    everyone = np.arange(len(true))
    costs = np.append(np.abs(true[own] - found[other]), np.full(len(true), 2 * tolerance + 1e-6))
    ends = np.append(own, everyone), np.append(other, len(found) + everyone)
    graph = csr_array((costs + 1, tuple(end.astype(np.int32) for end in ends)))
    labels, partners = (side.astype(np.int64) for side in min_weight_full_bipartite_matching(graph))
    return labels[partners < len(found)], partners[partners < len(found)]


def matching_error(true: Ints, found: Ints, tolerance: float) -> float:
    """The pairs' distances, and the tolerance for each start that is left over (Kwak et al.)."""
    own, other = matched(true, found, tolerance)
    spare = len(true) + len(found) - 2 * len(own)
    return float(np.abs(true[own] - found[other]).sum() + tolerance * spare)


def hits_in_turn(true: Ints, found: Ints, scores: Floats, tolerance: float) -> Ints:
    """From the highest score down, 1 for each start that finds a label still free, else 0."""
    first, after = _within(found, true, tolerance)
    is_free, hits = [True] * len(true), []
    for index in np.argsort(-scores, kind="stable").tolist():
        near = [label for label in range(first[index], after[index]) if is_free[label]]
        if near:
            is_free[min(near, key=lambda label: abs(true[label] - found[index]))] = False
        hits.append(bool(near))
    return np.array(hits, np.int64)


def average_precision(true: Ints, found: Ints, scores: Floats, tolerance: float) -> float:
    """At the level of points: the precision at each hit, with 0 for each label that is missed."""
    hits = hits_in_turn(true, found, scores, tolerance)
    precisions = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    return float(precisions @ hits / len(true)) if len(true) else np.nan


def best_threshold(true: Ints, found: Ints, scores: Floats, tolerance: float) -> float | None:
    """The middle of those that give nearly the best F1; the very best would fit the noise."""
    hits = np.cumsum(hits_in_turn(true, found, scores, tolerance))
    if not len(hits) or not hits[-1]:
        return None
    f1 = 2 * hits / (len(true) + np.arange(1, len(hits) + 1))
    ranked = np.append(np.sort(scores)[::-1], 0.0)
    between = (ranked[:-1] + ranked[1:]) / 2
    return float(np.median(between[f1 >= 0.97 * f1.max()]))
