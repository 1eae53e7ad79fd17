"""Every behaviour method, with each post-processing, on one set's test recordings.

python benchmarks/behavior.py subtle|rat [METHOD...]

The method `reference` is window means and deviations into boosted trees. `speed` times it beside
the default on a million frames, each in a process of its own. Times are CPU seconds.
"""

import multiprocessing
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from behavior_sets import SMOOTHING, Reference, every_frame, load
from common import print_table

from wingtrace.behavior.bouts.agreement import BoutComparison, score_bouts
from wingtrace.behavior.bouts.detector import (
    METHODS,
    BoutDetector,
    BoutSettings,
    Group,
    fit_stages,
    make_task,
    score_stages,
)
from wingtrace.behavior.bouts.features.motion import SignalExtractor
from wingtrace.behavior.bouts.methods.base import TrainingSequence
from wingtrace.behavior.bouts.postprocess import tune_decoder
from wingtrace.behavior.bouts.timeline import Rows, assign_classes, label_rows
from wingtrace.core.choices import BoutMethod, PostProcessing, TuningGoal

CONTEXTS = {BoutMethod.TREES: 1, BoutMethod.WINDOW_SVM: 1, BoutMethod.ADABOOST: 2}
MILLION = 1_000_000


def figures(test, found):
    """Frames in which no animal was tracked count against a method that says nothing there."""
    recordings, labels, behaviors = test
    kinds, comparisons = np.arange(len(behaviors))[:, None], []
    for recording, bouts, classes in zip(recordings, labels, found, strict=True):
        true = label_rows(bouts, behaviors, rows := every_frame(recording), gapless=True)
        comparisons.append(BoutComparison("", rows, true.on, classes == kinds, true.scored))
    own = score_bouts(comparisons, behaviors)
    values = own["frame_f1"], own["bout_f1"], own["f_star"], own["confusion"]["mean_diagonal"]
    return [f"{value:.3f}" for value in values]


def reference_row(name, train, test, keep):
    recordings, labels, behaviors = train
    marks = [
        label_rows(b, behaviors, every_frame(r), True)
        for r, b in zip(recordings, labels, strict=True)
    ]
    start = time.process_time()
    classes = [assign_classes(own, range(len(behaviors))) for own in marks]
    keep["reference"] = reference = Reference(recordings, classes, SMOOTHING[name])
    seconds = time.process_time() - start
    return ["reference", "box", *figures(test, map(reference.classes, test[0])), f"{seconds:.0f} s"]


def method_rows(method, train, test, keep):
    """The steps of `BoutDetector.fit`, so that every post-processing shares one training."""
    recordings, labels, behaviors = train
    members, entry, start = range(len(behaviors)), METHODS[method], time.process_time()
    senses = SignalExtractor.of(
        [own.animals for own in recordings], recordings[0].schema.keypoints, False
    )
    sequences = [
        TrainingSequence(
            signals, assign_classes(label_rows(bouts, behaviors, signals.rows, True), members)
        )
        for own, bouts in zip(recordings, labels, strict=True)
        for signals in [senses.signals(own.animals)]
    ]
    task, ends = make_task(sequences, len(members), recordings[0].schema.fps, BoutSettings()), []
    stages = fit_stages(
        sequences, task, entry, CONTEXTS.get(method, 0), lambda _: ends.append(time.process_time())
    )
    ends = [*ends[2:], time.process_time()]
    unseen = [senses.signals(own.animals) for own in test[0]]
    for contexts in sorted({0, len(stages) - 1}):
        scorers = [stage.scorer for stage in stages[: contexts + 1]]
        scores = [score_stages(scorers, signals) for signals in unseen]
        for post in (
            (None, PostProcessing.HMM)
            if contexts
            else (None, PostProcessing.BOX, PostProcessing.HMM)
        ):
            decoder, found = (
                tune_decoder(
                    sequences, stages[contexts].held_out_scores, task, post, TuningGoal.BOTH
                ),
                [],
            )
            for recording, signals, own in zip(test[0], unseen, scores, strict=True):
                found.append(np.full(recording.length, -1))
                found[-1][signals.rows.frames] = decoder.classes(own, signals.rows)
            steps = (*[PostProcessing.CONTEXT] * contexts, *filter(None, [post]))
            if is_default := steps == entry.post:
                keep[method] = senses, BoutDetector(method, [Group(members, scorers, decoder)])
            name = (",".join(steps) or "none") + " (default)" * is_default
            yield [f"`{method}`", name, *figures(test, found), f"{ends[contexts] - start:.0f} s"]


def repeated(recording):
    """One recording over and over, for a million frames."""
    animals, times = recording.animals, -(-MILLION // recording.length)
    frames = (animals.rows.frames + recording.length * np.arange(times)[:, None]).ravel()
    tracks = np.tile(animals.rows.tracks, times)
    order = np.lexsort((frames, tracks))
    order = order[frames[order] < MILLION]
    source = order % len(animals.rows)
    longer = replace(
        animals,
        rows=Rows(tracks[order], frames[order]),
        points=np.take(animals.points, source, axis=2),
        seen=animals.seen[source],
    )
    return replace(recording, animals=longer, length=MILLION)


def timed(model, recording):
    def predict(own):
        return (
            model.classes(own)
            if isinstance(model, Reference)
            else model[1].find(model[0].signals(own.animals))
        )

    predict(recording)
    recording, start = repeated(recording), time.process_time()
    predict(recording)
    seconds = time.process_time() - start
    with Path("/proc/self/status").open() as status:
        peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return [f"{seconds:.1f} s", f"{peak_kb / 1e6:.2f} GB"]


def main():
    name, *methods = sys.argv[1:]
    methods = methods or ["reference", *BoutMethod, "speed"]
    train, test, keep = load(name, test=False), load(name, test=True), {}

    def rows():
        for method in methods:
            if method == "reference":
                yield reference_row(name, train, test, keep)
            elif method != "speed":
                yield from method_rows(BoutMethod(method), train, test, keep)

    print_table(
        ["Method", "Post", "Frame F1", "Bout F1", "F*", "Mean diagonal", "Training"], rows()
    )
    if "speed" in methods:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            speeds = (
                [method, *pool.apply(timed, (keep[method], test[0][0]))]
                for method in ("trees", "reference")
            )
            print_table(["A million frames", "Time", "Peak memory"], speeds)


if __name__ == "__main__":
    main()
