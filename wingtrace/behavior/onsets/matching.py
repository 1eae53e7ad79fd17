"""From scores to starts, and pairing starts with labelled ones.

How well found starts agree with labelled ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.examples import end_to_end, places_of
from wingtrace.core.arrays import Floats, Ints, Mask, finite_mean, ranges

FAINT = 0.01  # a lower score is no peak at all

_WIDEST = 3  # tolerances, to which the curves and the histogram reach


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


def peak_scores(scores: Floats, rows: Rows, tolerance: int) -> Floats:
    """The scores of the peaks that suppression leaves, and 0 in the other rows."""
    kept, places = np.zeros_like(scores), places_of(rows)
    for own, row in zip(np.nan_to_num(scores), kept, strict=True):
        found = peaks(own, places, FAINT, tolerance)
        row[found] = own[found]
    return kept


@dataclass(frozen=True, eq=False)
class Comparison:
    """One recording. Arrays are (behaviors, rows). `ranks` is above 0 for every candidate."""

    name: str
    rows: Rows
    true: Mask
    found: Mask
    ranks: Floats
    scored: Mask

    @classmethod
    def of_scores(
        cls,
        name: str,
        rows: Rows,
        true: Mask,
        scored: Mask,
        scores: Floats,
        thresholds: Sequence[float],
        tolerance: int,
    ) -> "Comparison":
        """Rows whose scores are NaN are left out."""
        ranks = peak_scores(scores, rows, tolerance)
        found = ranks > np.array(thresholds)[:, None]
        return cls(name, rows, true, found, ranks, scored & np.isfinite(scores[0]))


def _rates(true: Ints, found: Ints, tolerance: int) -> dict[str, float]:
    hits = len(matched(true, found, tolerance)[0])
    wholes = {"precision": len(found), "recall": len(true), "f1": (len(true) + len(found)) / 2}
    return {name: hits / whole if whole else np.nan for name, whole in wholes.items()}


def _offsets(true: Ints, found: Ints, tolerance: int) -> dict[str, list[int]]:
    """Frames after its label for each hit, and after the nearest label for each false start."""
    own, other = matched(true, found, tolerance)
    false, guarded = np.delete(found, other), np.concatenate([[-(2**60)], true, [2**60]])
    following = np.searchsorted(guarded, false)
    late, early = false - guarded[following - 1], false - guarded[following]
    nearest = np.where(late <= -early, late, early)
    reach = _WIDEST * tolerance
    return {
        name: np.bincount(
            offsets[np.abs(offsets) <= reach] + reach, minlength=2 * reach + 1
        ).tolist()
        for name, offsets in (("hits", found[other] - true[own]), ("false", nearest))
    }


def _of_behavior(
    true: Ints, found: Ints, ranked: Ints, ranks: Floats, tolerance: int
) -> dict[str, Any]:
    own, other = matched(true, found, tolerance)
    error = matching_error(true, found, tolerance)
    return _rates(true, found, tolerance) | {
        "average_precision": average_precision(true, ranked, ranks, tolerance),
        "labelled": len(true),
        "found": len(found),
        "matching_error": error,
        "mean_offset": finite_mean((found[other] - true[own]).astype(np.float64)),
        "offsets": _offsets(true, found, tolerance),
        "by_tolerance": [
            {"tolerance": frames, **_rates(true, found, frames)}
            | {"average_precision": average_precision(true, ranked, ranks, frames)}
            for frames in sorted({round(tolerance * step / 5) for step in range(5 * _WIDEST + 1)})
        ],
    }


def agreement(
    comparisons: Sequence[Comparison], behaviors: Sequence[str], tolerance: int
) -> dict[str, Any]:
    """Starts are pooled over the recordings; the overall rates are means over behaviours."""
    scored = np.concatenate([own.scored for own in comparisons])
    places = end_to_end([own.rows for own in comparisons])[scored]
    true, found, ranks = (
        np.hstack([getattr(own, name) for own in comparisons])[:, scored]
        for name in ("true", "found", "ranks")
    )
    each: list[dict[str, Any]] = [
        {"name": name}
        | _of_behavior(places[true[i]], places[found[i]], places[own > 0], own[own > 0], tolerance)
        for i, (name, own) in enumerate(zip(behaviors, ranks, strict=True))
    ]
    rates = ("precision", "recall", "f1", "average_precision")
    return {key: finite_mean(np.array([own[key] for own in each])) for key in rates} | {
        "matching_error": sum(own["matching_error"] for own in each),
        "tolerance": tolerance,
        "frames": int(scored.sum()),
        "behaviors": each,
    }
