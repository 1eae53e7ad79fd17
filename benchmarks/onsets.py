"""Every method and loss for starts, on one set's test recordings.

python benchmarks/onsets.py subtle|rat [blend] [losses] [wide]

`blend` also gives its two halves, and the starts of the reference's bouts. `losses` trains an LSTM
of 64 units with each loss and three seeds; `wide` has the paper's 256 units.
Times are CPU seconds.
"""

import sys
import time

import numpy as np
from behavior_sets import SMOOTHING, Reference, every_frame, load
from common import print_table

from wingtrace.behavior.bouts.features.motion import SignalExtractor
from wingtrace.behavior.bouts.timeline import assign_classes, label_rows
from wingtrace.behavior.onsets.detector import blend_scores, choose_thresholds, import_scorers
from wingtrace.behavior.onsets.matching import OnsetComparison, score_onsets
from wingtrace.behavior.onsets.task import LabelScheme, OnsetSettings
from wingtrace.core.choices import Loss, OnsetMethod

TOLERANCE = {"subtle": 10, "rat": 15}
LSTM_STEPS, FIXED_THRESHOLD = 700, 0.25
RATES = ("f1", "precision", "recall", "average_precision")


class Experiment:
    def __init__(self, name):
        self.name, self.tolerance = name, TOLERANCE[name]
        self.train, self.test = load(name, test=False), load(name, test=True)
        recordings, labels, self.classes = self.train
        self.behaviors = [behavior for behavior in self.classes if behavior != "na"]
        self.labelling = LabelScheme.of(labels, self.behaviors)
        senses = SignalExtractor.of(
            [r.animals for r in recordings], recordings[0].schema.keypoints, False
        )
        self.signals, self.unseen = (
            [senses.signals(own.animals) for own in split[0]] for split in (self.train, self.test)
        )
        self.examples = [
            self.labelling.examples(bouts, own.rows, self.tolerance)
            for bouts, own in zip(labels, self.signals, strict=True)
        ]

    def rates(self, scores, thresholds):
        """From (behaviors, frames) scores. A start where no animal was tracked is missed."""
        comparisons = []
        for recording, bouts, own in zip(*self.test[:2], scores, strict=True):
            true = self.labelling.examples(bouts, rows := every_frame(recording), self.tolerance)
            comparisons.append(
                OnsetComparison.of_scores(
                    "", rows, true.starts, true.scored, own, thresholds, self.tolerance
                )
            )
        figures = score_onsets(comparisons, self.behaviors, self.tolerance)
        labelled = sum(own["labelled"] for own in figures["behaviors"])
        return [*(figures[key] for key in RATES), figures["matching_error"] / labelled]

    def fitted(self, kind, settings):
        """Held-out scores, scores of the test recordings in every frame, and the time."""
        start = time.process_time()
        scorer, held_out = kind.fit(self.signals, self.examples, settings, lambda _: None)
        seconds, scores = time.process_time() - start, []
        for recording, signals in zip(self.test[0], self.unseen, strict=True):
            scores.append(np.zeros((len(self.behaviors), recording.length)))
            scores[-1][:, signals.rows.frames] = scorer.scores(signals)
        return held_out, scores, seconds

    def tuned(self, held_out, scores):
        thresholds = choose_thresholds(self.signals, self.examples, held_out, self.tolerance)
        return self.rates(scores, thresholds)

    def of_reference(self):
        classes = [
            assign_classes(
                label_rows(b, self.classes, every_frame(r), True), range(len(self.classes))
            )
            for r, b in zip(*self.train[:2], strict=True)
        ]
        reference = Reference(self.train[0], classes, SMOOTHING[self.name])
        kinds = np.array(list(map(self.classes.index, self.behaviors)))[:, None]
        is_on = [reference.classes(own) == kinds for own in self.test[0]]
        return self.rates([1.0 * (own > np.roll(own, 1, 1)) for own in is_on], [0.5] * len(kinds))


def row(name, rates, seconds, fixed=None):
    """Means over the seeds, and half the range if there are several."""
    rates = np.atleast_2d(rates)
    cells = [
        f"{own.mean():.3f}" + f" ± {np.ptp(own) / 2:.3f}" * (len(own) > 1) for own in rates.T[:4]
    ]
    plain = "{:.3f}, {:.3f}".format(*np.mean(fixed, axis=0)[:2]) if fixed else ""
    return [name, *cells, f"{rates[:, 4].mean():.1f}", plain, seconds and f"{seconds:.0f} s"]


def blend_rows(experiment):
    yield row("starts of the reference's bouts", experiment.of_reference(), "")
    settings = OnsetSettings(tolerance=experiment.tolerance)
    halves = [experiment.fitted(kind, settings) for kind in import_scorers(OnsetMethod.BLEND)]
    for name, (*scores, seconds) in zip(("`tcn`", "`trees`"), halves, strict=True):
        yield row(name, experiment.tuned(*scores), seconds)
    both = [
        list(map(blend_scores, zip(*(half[i] for half in halves), strict=True))) for i in (0, 1)
    ]
    yield row("`blend` (default)", experiment.tuned(*both), sum(half[2] for half in halves))


def lstm_row(experiment, method, loss, hidden, seeds):
    tuned, fixed = [], []
    for seed in range(seeds):
        settings = OnsetSettings(method, loss, experiment.tolerance, hidden, LSTM_STEPS, seed=seed)
        held_out, scores, seconds = experiment.fitted(*import_scorers(method), settings)
        tuned.append(experiment.tuned(held_out, scores))
        fixed.append(experiment.rates(scores, [FIXED_THRESHOLD] * len(experiment.behaviors)))
    return row(f"`{method}`, `{loss}`, {hidden} units", tuned, seconds, fixed)


def rows(experiment, parts):
    if "blend" in parts:
        yield from blend_rows(experiment)
    if "losses" in parts:
        for loss in (Loss.MSE, Loss.MATCHING, Loss.WASSERSTEIN):
            yield lstm_row(experiment, OnsetMethod.LSTM, loss, 64, seeds=3)
        yield lstm_row(experiment, OnsetMethod.LSTM, Loss.ENTROPY, 64, seeds=1)
        yield lstm_row(experiment, OnsetMethod.FORWARD_LSTM, Loss.WASSERSTEIN, 64, seeds=1)
    if "wide" in parts:
        yield lstm_row(experiment, OnsetMethod.LSTM, Loss.WASSERSTEIN, 256, seeds=1)


if __name__ == "__main__":
    name, *parts = sys.argv[1:]
    header = ["Method", "F1", "Precision", "Recall", "mAP", "Error a start"]
    print_table(
        [*header, f"F1, precision at {FIXED_THRESHOLD}", "Training"],
        rows(Experiment(name), parts or ["blend", "losses", "wide"]),
    )
