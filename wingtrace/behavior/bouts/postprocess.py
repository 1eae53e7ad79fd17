"""From each frame's scores to its class: as they are, through a box filter, or by an HMM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wingtrace.behavior.bouts.agreement import count_matches, f1_score
from wingtrace.behavior.bouts.features.signals import running_statistic
from wingtrace.behavior.bouts.methods.base import Task, TrainingSequence
from wingtrace.behavior.bouts.timeline import MASKED, Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.choices import PostProcessing, TuningGoal
from wingtrace.core.viterbi import viterbi

# The grids of the search, and a limit to its time.
_SHIFT_STEPS = (0.5, 0.25, 0.125)  # in log probability
_EMISSION_WEIGHTS = (2.0, 1.0, 0.5, 0.25, 0.125, 0.06, 0.03)  # tried for the HMM
_BOXES_IN_BOUTS = (0.1, 0.2, 0.4, 0.7, 1.0)  # widths tried, in lengths of a usual bout
_TUNING_ROWS = 400_000  # frames on which those are tried; more are only slower


def decode_hmm(scores: Singles, bounds: Ints, first: Floats, steps: Floats) -> Ints:
    """Run Viterbi on the logs of (rows, classes) emissions, a prior and (from, to) steps."""
    path = np.empty(len(scores), np.int64)
    into = np.ascontiguousarray(steps.T)[None]
    for start, stop in pairwise(bounds):
        path[start:stop] = viterbi(first + scores[start], [(scores[start + 1 : stop], into)])
    return path


@dataclass(frozen=True)
class Decoder:
    """Turns scores into classes. Its field names are stored in models."""

    shifts: Sequence[float]  # added to each class's score
    box: int = 1  # frames in the running mean
    trust: float = 1.0  # the HMM's weight on scores, since neighbouring frames are not independent
    first: Sequence[float] = ()  # the HMM's log prior
    steps: Sequence[Sequence[float]] = ()  # its log transitions

    def classes(self, scores: Singles, rows: Rows) -> Ints:
        if self.box > 1:
            means = [running_statistic(s.copy(), rows, "mean", self.box) for s in scores.T]
            scores = np.column_stack(means)
        shifted = scores + np.array(self.shifts, np.float32)
        if not self.steps:
            return np.asarray(shifted.argmax(axis=1))
        shifted *= self.trust
        return decode_hmm(shifted, rows.bounds, np.array(self.first), np.array(self.steps))


def _count_transitions(
    classes: Ints, rows: Rows, count: int
) -> tuple[list[float], list[list[float]]]:
    """Return log priors and transitions, with half a count for what was never seen."""
    follows = (classes[:-1] != MASKED) & (classes[1:] != MASKED)
    follows[rows.bounds[1:-1] - 1] = False
    counts = np.bincount((count * classes[:-1] + classes[1:])[follows], minlength=count**2)
    pairs = counts.reshape(count, count) + 0.5
    totals = pairs.sum(axis=1)
    return np.log(totals / totals.sum()).tolist(), np.log(pairs / totals[:, None]).tolist()


def _join_scored_rows(
    sequences: Sequence[TrainingSequence], scores: Sequence[Singles]
) -> tuple[Rows, Ints, Singles]:
    """Put the scored rows of all recordings, or as many as tuning needs, on one timeline."""
    count = sum(int((sequence.classes != MASKED).sum()) for sequence in sequences)
    parts, runs = [], 0
    for sequence, held_out in zip(sequences, scores, strict=True):
        rows, scored = sequence.signals.rows, np.flatnonzero(sequence.classes != MASKED)
        scored = scored[: int(np.ceil(len(scored) * _TUNING_ROWS / count))]
        run = runs + np.searchsorted(rows.bounds, scored, "right")
        parts.append((run, rows.frames[scored], sequence.classes[scored], held_out[scored]))
        runs += len(rows.bounds)
    tracks, frames, classes, joined = map(np.concatenate, zip(*parts, strict=True))
    return Rows(tracks, frames), classes, joined


def tune_decoder(
    sequences: Sequence[TrainingSequence],
    scores: Sequence[Singles],
    task: Task,
    post: PostProcessing | None,
    aim: TuningGoal,
) -> Decoder:
    """Choose the smoothing and each class's shift, by greedy search on out-of-fold `scores`."""
    rows, true, joined = _join_scored_rows(sequences, scores)

    def quality(decoder: Decoder) -> float:
        found = decoder.classes(joined, rows)
        kinds = range(task.classes - (task.has_none and aim is not TuningGoal.RECALL))
        counts = np.array(
            [count_matches(true == kind, found == kind, rows.bounds) for kind in kinds]
        )
        if aim is TuningGoal.RECALL:
            return float((counts[:, 0, 0] / np.maximum(counts[:, 0, 1], 1)).mean())
        return float(
            np.nan_to_num(f1_score(counts if aim is TuningGoal.BOTH else counts[:, 0])).mean()
        )

    def variants(decoder: Decoder) -> list[Decoder]:
        if post is PostProcessing.BOX:
            boxes = (2 * round(share * task.bout_frames / 2) + 1 for share in _BOXES_IN_BOUTS)
            return [replace(decoder, box=box) for box in boxes]
        return [replace(decoder, trust=trust) for trust in _EMISSION_WEIGHTS] if post else [decoder]

    best = Decoder([0.0] * task.classes)
    if post is PostProcessing.HMM:
        first, steps = _count_transitions(true, rows, task.classes)
        best = replace(best, first=first, steps=steps)
    for step in _SHIFT_STEPS:
        best = max(variants(best), key=quality) if step != _SHIFT_STEPS[1] else best
        most = quality(best)
        for kind in range(task.classes if task.classes > 2 else 1):
            for move in step * np.outer([1, -1], np.arange(task.classes) == kind):
                while True:
                    moved = replace(best, shifts=(best.shifts + move).tolist())
                    if not (reached := quality(moved)) > most + 1e-4:
                        break
                    best, most = moved, reached

    return best
