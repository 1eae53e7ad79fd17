"""From each frame's scores to its class: as they are, through a box filter, or by an HMM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wingtrace.behavior.bouts.agreement import f1_of, tally
from wingtrace.behavior.bouts.features.intervals import running
from wingtrace.behavior.bouts.methods.interface import Lesson, Task
from wingtrace.behavior.bouts.timeline import MASKED, Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.choices import Aim, Post
from wingtrace.core.viterbi import viterbi

_SHIFT_STEPS = (0.5, 0.25, 0.125)
_TRUSTS = (2.0, 1.0, 0.5, 0.25, 0.125, 0.06, 0.03)
_BOXES_IN_BOUTS = (0.1, 0.2, 0.4, 0.7, 1.0)
_MOST_ROWS = 400_000


def likeliest_path(scores: Singles, bounds: Ints, first: Floats, steps: Floats) -> Ints:
    """All are logs: (rows, classes) emissions, the first row's prior, and (from, to) steps."""
    path, into = np.empty(len(scores), np.int64), np.ascontiguousarray(steps.T)[None]
    for start, stop in pairwise(bounds):
        path[start:stop] = viterbi(first + scores[start], [(scores[start + 1 : stop], into)])
    return path


@dataclass(frozen=True)
class Decider:
    """Neighbouring frames are no independent evidence, so the HMM weighs scores by `trust`."""

    shifts: Sequence[float]
    box: int = 1
    trust: float = 1.0
    first: Sequence[float] = ()
    steps: Sequence[Sequence[float]] = ()

    def classes(self, scores: Singles, rows: Rows) -> Ints:
        if self.box > 1:
            scores = np.column_stack(
                [running(own.copy(), rows, "mean", self.box) for own in scores.T]
            )
        shifted = scores + np.array(self.shifts, np.float32)
        if not self.steps:
            return np.asarray(shifted.argmax(axis=1))
        shifted *= self.trust
        return likeliest_path(shifted, rows.bounds, np.array(self.first), np.array(self.steps))


def _chain(classes: Ints, rows: Rows, count: int) -> tuple[list[float], list[list[float]]]:
    """Log priors and transitions, with half a count for what was never seen."""
    follows = (classes[:-1] != MASKED) & (classes[1:] != MASKED)
    follows[rows.bounds[1:-1] - 1] = False
    counts = np.bincount((count * classes[:-1] + classes[1:])[follows], minlength=count**2)
    pairs = counts.reshape(count, count) + 0.5
    totals = pairs.sum(axis=1)
    return np.log(totals / totals.sum()).tolist(), np.log(pairs / totals[:, None]).tolist()


def _end_to_end(lessons: Sequence[Lesson], scores: Sequence[Singles]) -> tuple[Rows, Ints, Singles]:
    """The scored rows of all recordings, or of as many as tuning needs, on one timeline."""
    count = sum(int((lesson.classes != MASKED).sum()) for lesson in lessons)
    parts, runs = [], 0
    for lesson, own in zip(lessons, scores, strict=True):
        rows, scored = lesson.signals.rows, np.flatnonzero(lesson.classes != MASKED)
        scored = scored[: int(np.ceil(len(scored) * _MOST_ROWS / count))]
        run = runs + np.searchsorted(rows.bounds, scored, "right")
        parts.append((run, rows.frames[scored], lesson.classes[scored], own[scored]))
        runs += len(rows.bounds)
    tracks, frames, classes, joined = map(np.concatenate, zip(*parts, strict=True))
    return Rows(tracks, frames), classes, joined


def tuned_decider(
    lessons: Sequence[Lesson], scores: Sequence[Singles], task: Task, post: Post | None, aim: Aim
) -> Decider:
    """Its smoothing and each class's shift, by greedy search on out-of-fold `scores`."""
    rows, true, joined = _end_to_end(lessons, scores)

    def merit(decider: Decider) -> float:
        found = decider.classes(joined, rows)
        kinds = range(task.classes - (task.has_none and aim is not Aim.RECALL))
        counts = np.array([tally(true == kind, found == kind, rows.bounds) for kind in kinds])
        if aim is Aim.RECALL:
            return float((counts[:, 0, 0] / np.maximum(counts[:, 0, 1], 1)).mean())
        return float(np.nan_to_num(f1_of(counts if aim is Aim.BOTH else counts[:, 0])).mean())

    def variants(decider: Decider) -> list[Decider]:
        if post is Post.BOX:
            return [
                replace(decider, box=2 * round(b * task.bout_frames / 2) + 1)
                for b in _BOXES_IN_BOUTS
            ]
        return [replace(decider, trust=trust) for trust in _TRUSTS] if post else [decider]

    best = Decider([0.0] * task.classes)
    if post is Post.HMM:
        first, steps = _chain(true, rows, task.classes)
        best = replace(best, first=first, steps=steps)
    for step in _SHIFT_STEPS:
        best = max(variants(best), key=merit) if step != _SHIFT_STEPS[1] else best
        most = merit(best)
        for kind in range(task.classes if task.classes > 2 else 1):
            for move in step * np.outer([1, -1], np.arange(task.classes) == kind):
                while (
                    gain := merit(moved := replace(best, shifts=(best.shifts + move).tolist()))
                ) > most + 1e-4:
                    best, most = moved, gain
    return best
