"""Finding starts as the peaks of scores, matching them with labels, and measuring agreement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.task import join_positions, row_positions
from wingtrace.core.arrays import Floats, Ints, Mask, expand_ranges, finite_mean

MIN_PEAK_SCORE = 0.01  # from 0 to 1; lower peaks are many, and add nothing to the curves
_CURVE_TOLERANCES = 3  # how far the curves and the histogram of offsets reach


def find_peaks(scores: Floats, places: Ints, threshold: float, reach: float) -> Ints:
    """Find the local maxima above `threshold` with no higher kept one within `reach`.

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
    """Return, for each of `these`, the range of the rising `those` within `reach`."""
    whole = int(reach)
    return np.searchsorted(those, these - whole), np.searchsorted(those, these + whole, "right")


def match_starts(true: Ints, found: Ints, tolerance: float) -> tuple[Ints, Ints]:
    """Return the pairs of indices that minimise `matching_error`. Both inputs are sorted."""
    one, other = expand_ranges(*_within(true, found, tolerance))
    if not len(one):
        return one, other
    # Each label also gets a stand-in partner, which costs a miss and a false start.
    everyone = np.arange(len(true))
    costs = np.append(np.abs(true[one] - found[other]), np.full(len(true), 2 * tolerance + 1e-6))
    ends = np.append(one, everyone), np.append(other, len(found) + everyone)
    graph = csr_array((costs + 1, tuple(end.astype(np.int32) for end in ends)))
    labels, partners = (side.astype(np.int64) for side in min_weight_full_bipartite_matching(graph))
    return labels[partners < len(found)], partners[partners < len(found)]


def matching_error(true: Ints, found: Ints, tolerance: float) -> float:
    """Add the pairs' distances, and the tolerance for each unpaired start (Kwak et al.)."""
    one, other = match_starts(true, found, tolerance)
    spare = len(true) + len(found) - 2 * len(one)
    return float(np.abs(true[one] - found[other]).sum() + tolerance * spare)


def _rank_hits(true: Ints, found: Ints, scores: Floats, tolerance: float) -> Ints:
    """From the highest score down, give 1 to each start that finds a free label, else 0."""
    first, after = _within(found, true, tolerance)
    is_free, hits = [True] * len(true), []
    for index in np.argsort(-scores, kind="stable").tolist():
        near = [label for label in range(first[index], after[index]) if is_free[label]]
        if near:
            is_free[min(near, key=lambda label: abs(true[label] - found[index]))] = False
        hits.append(bool(near))
    return np.array(hits, np.int64)


def average_precision(true: Ints, found: Ints, scores: Floats, tolerance: float) -> float:
    """Average the precision at each hit, with 0 for each label that is missed."""
    hits = _rank_hits(true, found, scores, tolerance)
    precisions = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    return float(precisions @ hits / len(true)) if len(true) else np.nan


def best_threshold(true: Ints, found: Ints, scores: Floats, tolerance: float) -> float | None:
    """Take the median of the thresholds with nearly the best F1; the best would fit noise."""
    hits = np.cumsum(_rank_hits(true, found, scores, tolerance))
    if not len(hits) or not hits[-1]:
        return None
    f1 = 2 * hits / (len(true) + np.arange(1, len(hits) + 1))
    ranked = np.append(np.sort(scores)[::-1], 0.0)
    between = (ranked[:-1] + ranked[1:]) / 2
    return float(np.median(between[f1 >= 0.97 * f1.max()]))


def peak_scores(scores: Floats, rows: Rows, tolerance: int) -> Floats:
    """Keep the scores of the peaks after non-maximum suppression; other rows get 0."""
    kept, places = np.zeros_like(scores), row_positions(rows)
    for series, row in zip(np.nan_to_num(scores), kept, strict=True):
        found = find_peaks(series, places, MIN_PEAK_SCORE, tolerance)
        row[found] = series[found]
    return kept


@dataclass(frozen=True, eq=False)
class OnsetComparison:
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
    ) -> Self:
        """Find the starts in (behaviors, rows) scores. Rows with NaN are left out."""
        ranks = peak_scores(scores, rows, tolerance)
        found = ranks > np.array(thresholds)[:, None]
        return cls(name, rows, true, found, ranks, scored & np.isfinite(scores[0]))


def _rates(true: Ints, found: Ints, tolerance: int) -> dict[str, float]:
    hits = len(match_starts(true, found, tolerance)[0])
    wholes = {"precision": len(found), "recall": len(true), "f1": (len(true) + len(found)) / 2}
    return {name: hits / whole if whole else np.nan for name, whole in wholes.items()}


def _offsets(true: Ints, found: Ints, tolerance: int) -> dict[str, list[int]]:
    """Count the frames from each hit to its label, and from each false start to the nearest."""
    one, other = match_starts(true, found, tolerance)
    false = np.delete(found, other)
    guarded = np.concatenate([[-(2**60)], true, [2**60]])
    following = np.searchsorted(guarded, false)
    late, early = false - guarded[following - 1], false - guarded[following]
    nearest = np.where(late <= -early, late, early)
    reach = _CURVE_TOLERANCES * tolerance
    edges = np.arange(-reach, reach + 2) - 0.5
    offsets = {"hits": found[other] - true[one], "false": nearest}
    return {name: np.histogram(frames, edges)[0].tolist() for name, frames in offsets.items()}


def _behavior_figures(
    true: Ints, found: Ints, ranked: Ints, ranks: Floats, tolerance: int
) -> dict[str, Any]:
    one, other = match_starts(true, found, tolerance)
    error = matching_error(true, found, tolerance)
    return _rates(true, found, tolerance) | {
        "average_precision": average_precision(true, ranked, ranks, tolerance),
        "labelled": len(true),
        "found": len(found),
        "matching_error": error,
        "mean_offset": finite_mean((found[other] - true[one]).astype(np.float64)),
        "offsets": _offsets(true, found, tolerance),
        "by_tolerance": [
            {"tolerance": frames, **_rates(true, found, frames)}
            | {"average_precision": average_precision(true, ranked, ranks, frames)}
            for frames in sorted(
                {round(tolerance * step / 5) for step in range(5 * _CURVE_TOLERANCES + 1)}
            )
        ],
    }


def score_onsets(
    comparisons: Sequence[OnsetComparison], behaviors: Sequence[str], tolerance: int
) -> dict[str, Any]:
    """Compute the figures. Starts are pooled over recordings; rates are means over behaviours."""
    scored = np.concatenate([c.scored for c in comparisons])
    places = join_positions([c.rows for c in comparisons])[scored]
    each: list[dict[str, Any]] = []
    for index, name in enumerate(behaviors):
        true = places[np.concatenate([c.true[index] for c in comparisons])[scored]]
        found = places[np.concatenate([c.found[index] for c in comparisons])[scored]]
        ranks = np.concatenate([c.ranks[index] for c in comparisons])[scored]
        figures = _behavior_figures(true, found, places[ranks > 0], ranks[ranks > 0], tolerance)
        each.append({"name": name} | figures)
    rates = ("precision", "recall", "f1", "average_precision")
    return {key: finite_mean(np.array([figures[key] for figures in each])) for key in rates} | {
        "matching_error": sum(figures["matching_error"] for figures in each),
        "tolerance": tolerance,
        "frames": int(scored.sum()),
        "behaviors": each,
    }
