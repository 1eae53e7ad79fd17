"""How well found starts agree with labelled ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.behavior.bouts.rows import Rows
from wingtrace.behavior.onsets.examples import end_to_end, places_of
from wingtrace.behavior.onsets.matching import (
    FAINT,
    average_precision,
    matched,
    matching_error,
    peaks,
)
from wingtrace.core.arrays import Floats, Ints, Mask, finite_mean

_WIDEST = 3  # tolerances, to which the curves and the histogram reach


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
