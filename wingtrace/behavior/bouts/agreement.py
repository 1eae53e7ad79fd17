"""How well two scorings of the same frames agree, frame by frame and bout by bout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.behavior.bouts.timeline import Rows, find_runs
from wingtrace.core.arrays import Floats, Ints, Mask, expand_ranges, finite_mean

OVERLAP = 0.5  # the intersection over union above which two bouts match
_NO_BEHAVIOR = "(none)"


@dataclass(frozen=True, eq=False)
class BoutComparison:
    """One recording's true and found behaviours, as (behaviors, rows). `scored` is (rows,)."""

    name: str
    rows: Rows
    true: Mask
    found: Mask
    scored: Mask
    chances: Floats | None = None


def _count_matched_bouts(true: tuple[Ints, Ints], found: tuple[Ints, Ints], overlap: float) -> int:
    """Count the pairs of bouts, when the best overlaps are paired first."""
    first_overlapping = np.searchsorted(found[1], true[0], "right")
    one, other = expand_ranges(first_overlapping, np.searchsorted(found[0], true[1]))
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


def count_matches(true: Mask, found: Mask, bounds: Ints, overlap: float = OVERLAP) -> Ints:
    """Count the right, the true and the found: a row for frames, and a row for bouts."""
    bouts = find_runs(true, bounds), find_runs(found, bounds)
    frames = [np.count_nonzero(marks) for marks in (true & found, true, found)]
    matched = _count_matched_bouts(*bouts, overlap)
    return np.array([frames, [matched, *(len(starts) for starts, _ in bouts)]])


def _share(part: Floats | Ints, whole: Floats | Ints) -> Floats:
    shares: Floats = part / np.where(whole > 0, whole, np.nan)
    return shares


def f1_score(counts: Ints) -> Floats:
    return _share(2 * counts[..., 0], counts[..., 1] + counts[..., 2])


def _confusion(comparisons: Sequence[BoutComparison], behaviors: Sequence[str]) -> dict[str, Any]:
    """Make the confusion matrices. Rows are true classes in `recall`, found ones in `precision`."""
    counts = np.zeros((len(behaviors) + 1,) * 2)
    for c in comparisons:
        true, found = (np.vstack([m, ~m.any(axis=0)])[:, c.scored] for m in (c.true, c.found))
        counts += true.astype(np.float64) @ found.T
    if not counts[-1].any() and not counts[:, -1].any():  # every frame has a behaviour
        counts = counts[:-1, :-1]
    recall, precision = (_share(m, m.sum(axis=1, keepdims=True)) for m in (counts, counts.T))
    return {
        "classes": [*behaviors, _NO_BEHAVIOR][: len(counts)],
        "recall": recall.tolist(),
        "precision": precision.tolist(),
        "mean_diagonal": finite_mean(np.diag(recall)),
        "transposed_mean_diagonal": finite_mean(np.diag(precision)),
    }


def score_bouts(
    comparisons: Sequence[BoutComparison], behaviors: Sequence[str], overlap: float = OVERLAP
) -> dict[str, Any]:
    """Compute the figures. Counts are pooled over recordings, then averaged over behaviours."""
    counts = np.empty((len(comparisons), len(behaviors), 2, 3), np.int64)
    for recording, c in enumerate(comparisons):
        pairs = zip(c.true & c.scored, c.found & c.scored, strict=True)
        counts[recording] = [count_matches(*pair, c.rows.bounds, overlap) for pair in pairs]
    total = counts.sum(axis=0)
    figures = {
        f"{level}_{name}": values[:, index]
        for index, level in enumerate(("frame", "bout"))
        for name, values in (
            ("precision", _share(total[..., 0], total[..., 2])),
            ("recall", _share(total[..., 0], total[..., 1])),
            ("f1", f1_score(total)),
        )
    }
    frame_f1, bout_f1 = figures["frame_f1"], figures["bout_f1"]
    figures["f_star"] = 2 * frame_f1 * bout_f1 / np.maximum(frame_f1 + bout_f1, 1e-12)

    def amounts(matches: Ints) -> dict[str, int]:
        keys = ("true_frames", "found_frames", "true_bouts", "found_bouts")
        return dict(zip(keys, matches[:, 1:].ravel().tolist(), strict=True))

    is_exclusive = all(
        (marks[:, c.scored].sum(axis=0) > 1).sum() <= 0.01 * c.scored.sum()
        for c in comparisons
        for marks in (c.true, c.found)
    )
    return {name: finite_mean(values) for name, values in figures.items()} | {
        "frames": int(sum(c.scored.sum() for c in comparisons)),
        "overlap": overlap,
        "behaviors": [
            {"name": name}
            | {key: float(values[index]) for key, values in figures.items()}
            | amounts(total[index])
            for index, name in enumerate(behaviors)
        ],
        "recordings": [
            {
                "name": c.name,
                "frame_f1": finite_mean(f1_score(each[:, 0])),
                "behaviors": dict(zip(behaviors, map(amounts, each), strict=True)),
            }
            for c, each in zip(comparisons, counts, strict=True)
        ],
        "confusion": _confusion(comparisons, behaviors) if is_exclusive else None,
    }


def _counts_by_threshold(c: BoutComparison, behavior: int, overlap: float) -> Ints:
    assert c.chances is not None
    true, found = c.true[behavior] & c.scored, c.found[behavior] & c.scored
    chances, bounds = c.chances[behavior], c.rows.bounds
    bout, rows = expand_ranges(*find_runs(found, bounds))
    bout_scores = np.zeros(len(found))
    bout_scores[rows] = (np.bincount(bout, chances[rows]) / np.bincount(bout))[bout]
    counts = []
    for threshold in 1 / (1 + np.exp(np.linspace(6, -6, 31))):
        frames = count_matches(true, (chances > threshold) & c.scored, bounds, overlap)[0]
        counts.append([frames, count_matches(true, bout_scores > threshold, bounds, overlap)[1]])
    return np.array(counts)


def precision_recall(
    comparisons: Sequence[BoutComparison], behavior: int, overlap: float
) -> Floats:
    """Return the curves as (rising thresholds, frames or bouts, precision or recall)."""
    counts = np.sum([_counts_by_threshold(c, behavior, overlap) for c in comparisons], axis=0)
    return _share(counts[..., :1], counts[..., [2, 1]])
