"""How well two scorings of the same frames agree, frame by frame and bout by bout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.behavior.bouts.timeline import Rows, runs_of
from wingtrace.core.arrays import Floats, Ints, Mask, finite_mean, ranges

OVERLAP = 0.5  # of two bouts' union, above which they match
NONE = "(none)"


@dataclass(frozen=True, eq=False)
class Comparison:
    """One recording. Arrays are (behaviors, rows), and `scored` is (rows,)."""

    name: str
    rows: Rows
    true: Mask
    found: Mask
    scored: Mask
    chances: Floats | None = None


def matched_bouts(true: tuple[Ints, Ints], found: tuple[Ints, Ints], overlap: float) -> int:
    """How many pairs there are, when the best overlaps are paired first."""
    one, other = ranges(
        np.searchsorted(found[1], true[0], "right"), np.searchsorted(found[0], true[1])
    )
    starts, stops = (np.stack([true[end][one], found[end][other]]) for end in (0, 1))
    shares = (stops.min(axis=0) - starts.max(axis=0)) / (stops.max(axis=0) - starts.min(axis=0))
    if overlap >= 0.5:  # no bout can then have two partners
        return int((shares > overlap).sum())
    pairs: dict[int, int] = {}
    taken = set()
    for pair in np.argsort(-shares, kind="stable")[: (shares > overlap).sum()]:
        if one[pair] not in pairs and other[pair] not in taken:
            pairs[one[pair]] = other[pair]
            taken.add(other[pair])
    return len(pairs)


def tally(true: Mask, found: Mask, bounds: Ints, overlap: float = OVERLAP) -> Ints:
    """For frames, then for bouts: how many are right, how many are true, and how many found."""
    bouts = runs_of(true, bounds), runs_of(found, bounds)
    frames = [np.count_nonzero(marks) for marks in (true & found, true, found)]
    return np.array([frames, [matched_bouts(*bouts, overlap), *(len(own[0]) for own in bouts)]])


def _share(part: Floats | Ints, whole: Floats | Ints) -> Floats:
    shares: Floats = part / np.where(whole > 0, whole, np.nan)
    return shares


def f1_of(counts: Ints) -> Floats:
    return _share(2 * counts[..., 0], counts[..., 1] + counts[..., 2])


def _confusion(comparisons: Sequence[Comparison], behaviors: Sequence[str]) -> dict[str, Any]:
    """Rows are true classes in `recall`, and found classes in `precision`."""
    counts = np.zeros((len(behaviors) + 1,) * 2)
    for own in comparisons:
        true, found = (np.vstack([m, ~m.any(axis=0)])[:, own.scored] for m in (own.true, own.found))
        counts += true.astype(np.float64) @ found.T
    kept = np.flatnonzero(
        np.append([True] * len(behaviors), counts[-1].any() or counts[:, -1].any())
    )
    counts = counts[np.ix_(kept, kept)]
    recall, precision = (_share(own, own.sum(axis=1, keepdims=True)) for own in (counts, counts.T))
    return {
        "classes": [*behaviors, NONE][: len(kept)],
        "recall": recall.tolist(),
        "precision": precision.tolist(),
        "mean_diagonal": finite_mean(np.diag(recall)),
        "transposed_mean_diagonal": finite_mean(np.diag(precision)),
    }


def agreement(
    comparisons: Sequence[Comparison], behaviors: Sequence[str], overlap: float = OVERLAP
) -> dict[str, Any]:
    """Counts are pooled over the recordings; the overall figures are means over behaviours."""
    counts = np.array(
        [
            [
                tally(true & own.scored, found & own.scored, own.rows.bounds, overlap)
                for true, found in zip(own.true, own.found, strict=True)
            ]
            for own in comparisons
        ]
    )
    total = counts.sum(axis=0)
    figures = {
        f"{level}_{name}": values[:, index]
        for index, level in enumerate(("frame", "bout"))
        for name, values in (
            ("precision", _share(total[..., 0], total[..., 2])),
            ("recall", _share(total[..., 0], total[..., 1])),
            ("f1", f1_of(total)),
        )
    }
    frame_f1, bout_f1 = figures["frame_f1"], figures["bout_f1"]
    figures["f_star"] = 2 * frame_f1 * bout_f1 / np.maximum(frame_f1 + bout_f1, 1e-12)

    def amounts(own: Ints) -> dict[str, int]:
        keys = ("true_frames", "found_frames", "true_bouts", "found_bouts")
        return dict(zip(keys, own[:, 1:].ravel().tolist(), strict=True))

    is_exclusive = all(
        (marks[:, own.scored].sum(axis=0) > 1).sum() <= 0.01 * own.scored.sum()
        for own in comparisons
        for marks in (own.true, own.found)
    )
    return {name: finite_mean(values) for name, values in figures.items()} | {
        "frames": int(sum(own.scored.sum() for own in comparisons)),
        "overlap": overlap,
        "behaviors": [
            {"name": name}
            | {key: float(values[index]) for key, values in figures.items()}
            | amounts(total[index])
            for index, name in enumerate(behaviors)
        ],
        "recordings": [
            {
                "name": own.name,
                "frame_f1": finite_mean(f1_of(each[:, 0])),
                "behaviors": dict(zip(behaviors, map(amounts, each), strict=True)),
            }
            for own, each in zip(comparisons, counts, strict=True)
        ],
        "confusion": _confusion(comparisons, behaviors) if is_exclusive else None,
    }


def _counts_by_threshold(own: Comparison, behavior: int, overlap: float) -> Ints:
    assert own.chances is not None
    true, found = own.true[behavior] & own.scored, own.found[behavior] & own.scored
    chances, bounds = own.chances[behavior], own.rows.bounds
    bout, rows = ranges(*runs_of(found, bounds))
    of_bout = np.zeros(len(found))
    of_bout[rows] = (np.bincount(bout, chances[rows]) / np.bincount(bout))[bout]
    return np.array(
        [
            [
                tally(true, (chances > threshold) & own.scored, bounds, overlap)[0],
                tally(true, of_bout > threshold, bounds, overlap)[1],
            ]
            for threshold in 1 / (1 + np.exp(np.linspace(6, -6, 31)))
        ]
    )


def precision_recall(comparisons: Sequence[Comparison], behavior: int, overlap: float) -> Floats:
    """(thresholds, frames or bouts, precision or recall), as a threshold on their scores rises."""
    counts = np.sum([_counts_by_threshold(own, behavior, overlap) for own in comparisons], axis=0)
    return _share(counts[..., :1], counts[..., [2, 1]])
