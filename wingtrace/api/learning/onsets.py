"""`train_onsets`, `evaluate_onsets` and their model, which finds the frames where actions start."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Evaluation, Prediction, Progress, model_method
from wingtrace.api.learning.labels import align_scorings
from wingtrace.api.learning.recording_model import (
    Dataset,
    FeatureExtractor,
    RecordingModel,
    compare_with_labels,
    scores_table,
    track_column,
    train_model,
    warn_of_poor_f1,
)
from wingtrace.api.options.learning import (
    EvaluateOnsetsOptions,
    OnsetMethodOptions,
    PredictOnsetsOptions,
    TrainOnsetsOptions,
)
from wingtrace.api.result import Summary, command, format_table
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.detector import OnsetDetector, import_scorers
from wingtrace.behavior.onsets.matching import OnsetComparison, peak_scores, score_onsets
from wingtrace.behavior.onsets.task import LabelScheme, OnsetLabels, OnsetSettings, row_positions
from wingtrace.core.arrays import Floats
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.state import ModelState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_STARTS = 3  # of one behaviour; with fewer a training is refused
_FEW_STARTS = 20  # under it a training warns
_CROWDED_SHARE = 0.2  # of starts within the tolerance of the last; over it a training warns


def _format_scores(summary: Summary) -> Iterator[str]:
    keys = ("name", "labelled", "found", "precision", "recall", "f1", "average_precision")
    rows = (*summary["behaviors"], summary | {"name": "mean"})
    header = ("behaviour", *keys[1:5], "F1", "AP")
    yield from format_table(header, ([row.get(key, "") for key in keys] for row in rows))
    yield f"Within {summary['tolerance']} frames; matching error {summary['matching_error']:.0f}"


def _require_starts(examples: Sequence[OnsetLabels], behaviors: Sequence[str]) -> None:
    totals = np.sum([example.starts.sum(axis=1) for example in examples], axis=0)
    counts = {f"{name} ({count})": count for name, count in zip(behaviors, totals, strict=True)}
    if missing := [name for name, count in counts.items() if count < _LEAST_STARTS]:
        raise InputError(
            f"there are too few starts of {listing(missing)} in scored, tracked frames.",
            "Label some dozens, or choose the others with `behaviors`.",
        )
    if few := [name for name, count in counts.items() if count < _FEW_STARTS]:
        warn(f"there are few starts of {listing(few)}; a detector needs some dozens.")


def _warn_of_crowding(
    comparisons: Sequence[OnsetComparison], behaviors: Sequence[str], tolerance: int
) -> None:
    for kind, name in enumerate(behaviors):
        gaps = np.concatenate([np.diff(row_positions(c.rows)[c.true[kind]]) for c in comparisons])
        if len(gaps) and (share := (gaps <= tolerance).mean()) > _CROWDED_SHARE:
            warn(
                f"{share:.0%} of the starts of {name} follow the last within {tolerance} frames, "
                "and only one of two such can be found. Give a smaller `tolerance`."
            )


def _scores_at_starts(bouts: Bouts, behaviors: Sequence[str], rows: Rows) -> Floats:
    """(behaviors, rows): the score of a bout at its start, and 1 where none is listed."""
    scores = np.ones((len(behaviors), len(rows)))
    for lane, name in zip(scores, behaviors, strict=True):
        if "score" in (listed := bouts.only([name])).table:
            at, is_there = rows.find(listed.column("track"), listed.column("start"))
            lane[at[is_there]] = listed.table["score"].fillna(1).to_numpy()[is_there].clip(1e-9)
    return scores


class _FoundOnsets(Prediction):
    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['onsets']} starts in {summary['frames']} frames"
        rows = (list(row.values()) for row in summary["behaviors"])
        yield from format_table(("behaviour", "starts"), rows)


class OnsetModel(RecordingModel):
    """Finds the frames at which actions start. From `train_onsets` or `read_model`.

    Attributes:
        behaviors: The names of those whose starts it finds.
        method: The name of its method.
    """

    _kind = "onsets"
    _takes_instants = True
    _scorings_title = "one list against another"

    def __init__(
        self, behaviors: Sequence[str], features: FeatureExtractor, detector: OnsetDetector
    ) -> None:
        super().__init__(behaviors, features, detector.settings.method)
        self._detector, self._tolerance = detector, detector.settings.tolerance

    @classmethod
    def _fit(
        cls, data: Dataset, settings: OnsetSettings, progress: Progress
    ) -> tuple[Self, list[OnsetComparison]]:
        recordings, labels, behaviors = data
        features, signals = FeatureExtractor.fit(recordings, labels)
        labelling, tolerance = LabelScheme.of(labels, behaviors), settings.tolerance
        examples = [
            labelling.examples(bouts, signal.rows, tolerance)
            for bouts, signal in zip(labels, signals, strict=True)
        ]
        _require_starts(examples, behaviors)
        detector, held_out = OnsetDetector.fit(signals, examples, settings, progress)
        comparisons = [
            OnsetComparison.of_scores(
                str(r.path), s.rows, e.starts, e.scored, scores, detector.thresholds, tolerance
            )
            for r, s, e, scores in zip(recordings, signals, examples, held_out, strict=True)
        ]
        _warn_of_crowding(comparisons, behaviors, tolerance)
        return cls(behaviors, features, detector), comparisons

    def _compare(self, data: Dataset, tested: slice) -> Iterator[OnsetComparison]:
        """A labelled start at which the animal was not tracked counts as missed."""
        labelling = LabelScheme.of(data.labels, data.behaviors)
        kept = list(map(self.behaviors.index, data.behaviors))
        for recording, labels in zip(data.recordings[tested], data.labels[tested], strict=True):
            signals = self._features.extract(recording)
            peaks = peak_scores(self._detector.scores(signals)[kept], signals.rows, self._tolerance)
            labels, rows, places = self._features.align_labels(labels, signals.rows)
            ranks = np.zeros((len(kept), len(rows)))
            np.maximum.at(ranks, (slice(None), places), peaks)  # type: ignore[arg-type]
            true = labelling.examples(labels, rows, 1)
            found = ranks > np.array(self._detector.thresholds)[kept, None]
            yield OnsetComparison(str(recording.path), rows, true.starts, found, ranks, true.scored)

    @staticmethod
    def _compare_scorings(
        paths: Sequence[Path], first: Sequence[Bouts], second: Sequence[Bouts], names: list[str]
    ) -> Iterator[OnsetComparison]:
        ours = LabelScheme.of(first, names)
        theirs = replace(LabelScheme.of(second, names), gapless=False)
        for path, *pair in zip(paths, first, second, strict=True):
            one, other, rows = align_scorings(path, *pair)
            true, found = ours.examples(one, rows, 1), theirs.examples(other, rows, 1).starts
            scored = true.scored & ~rows.marked(other, [UNSCORED])[0]
            ranks = found * _scores_at_starts(other, names, rows)
            yield OnsetComparison(str(path), rows, true.starts, found, ranks, scored)

    def _to_state(self) -> ModelState:
        return self._state_with(self._detector.state())

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        features, detector = state.parts("parts")
        parts = FeatureExtractor.from_state(features), OnsetDetector.from_state(detector)
        return cls(state.settings["behaviors"], *parts)

    @staticmethod
    def _describe_training(summary: Summary) -> Iterator[str]:
        count = summary["recordings"]
        yield f"Trained {summary['method']} on {count} recording{'s' * (count != 1)}"
        yield "On held-out frames (a little hopeful; `evaluate` is the test):"
        yield from _format_scores(summary)

    def plot(self) -> "Figure":
        """Draw each behaviour's threshold, and its F1 on held-out frames if just trained."""
        from wingtrace.render.plots import plot_bars

        table = pd.DataFrame({"threshold": list(self._detector.thresholds)}, self.behaviors)
        if self._training:
            table["held-out F1"] = [row["f1"] for row in self._training["behaviors"]]
        return plot_bars(table)

    @model_method(PredictOnsetsOptions, _kind)
    def predict(self, options: PredictOnsetsOptions) -> Prediction:
        """Find the starts in a recording.

        starts = model.predict(tracks, fps=30).table
        """
        recording, signals = self._read_to_predict(options)
        scores, rows = self._detector.scores(signals), signals.rows
        thresholds = np.reshape(options.threshold or self._detector.thresholds, (-1, 1))
        kinds, at = np.nonzero(peak_scores(scores, rows, self._tolerance) > thresholds)
        columns = {
            "behavior": np.array(self.behaviors)[kinds],
            "frame": rows.frames[at],
            "score": scores[kinds, at].round(4),
            **{name: tracks[at] for name, tracks in track_column(rows).items()},
        }
        table = pd.DataFrame(columns).sort_values("frame", kind="stable", ignore_index=True)
        summary = {
            "frames": len(recording.tracked or range(recording.length)),
            "onsets": len(at),
            "behaviors": [
                {"name": name, "onsets": int((kinds == kind).sum())}
                for kind, name in enumerate(self.behaviors)
            ],
        }
        return _FoundOnsets(table, scores_table(rows, scores, self.behaviors), summary)

    def evaluate(self, tracks: Any, labels: Any, **options: Any) -> Evaluation:
        """Score the model against the labels of recordings that it has not learnt from.

        Args:
            tracks: A recording or a list of them, as `train_onsets` takes them.
            labels: The starts or bouts of each, as a DataFrame or a path.
            options: Any other argument of `evaluate_onsets`, such as `fps` or `tolerance`.
        """
        return evaluate_onsets(tracks, labels, model=self, **options)


class _OnsetEvaluation(Evaluation):
    _kind = "onsets"

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['title']}: {summary['frames']} scored frames"
        yield from _format_scores(summary)

    def plot(self) -> "Figure":
        """Draw precision, recall, F1 and average precision against the tolerance."""
        from wingtrace.render.behavior_reports import plot_tolerance_curves

        return plot_tolerance_curves(self._summary)

    def _report(self) -> str:
        from wingtrace.render.behavior_reports import onsets_report

        return onsets_report(self._summary, self._caveats)


def _settings(options: TrainOnsetsOptions | EvaluateOnsetsOptions) -> OnsetSettings:
    tolerance = OnsetSettings.tolerance if options.tolerance is None else options.tolerance
    rest = options.hidden, options.steps, options.threshold, options.seed
    return OnsetSettings(options.method, options.loss, tolerance, *rest)


@command(TrainOnsetsOptions)
def train_onsets(options: TrainOnsetsOptions) -> OnsetModel:
    """Learn to find starts from labelled frames (behavior, frame), or from labelled bouts.

    model = wingtrace.train_onsets(tracks, labels, fps=30, tolerance=5)
    model.predict(other_tracks, fps=30).table
    """
    settings = _settings(options)
    import_scorers(settings.method)  # tells of a missing extra before any work
    model, comparisons = train_model(OnsetModel, options, settings, options.output)
    figures = score_onsets(comparisons, model.behaviors, settings.tolerance)
    warn_of_poor_f1(
        {row["name"]: row["f1"] for row in figures["behaviors"]},
        "Label more starts; if they are hard to place by eye, give a larger `tolerance`.",
    )
    model._training = figures | {
        "method": model.method,
        "recordings": len(comparisons),
        "thresholds": dict(zip(model.behaviors, model._detector.thresholds, strict=True)),
    }
    return model


@command(EvaluateOnsetsOptions)
def evaluate_onsets(options: EvaluateOnsetsOptions) -> Evaluation:
    """Score a method by cross-validation over recordings, a `model`, or the starts of `against`.

    wingtrace.evaluate_onsets([day1, day2], [labels1, labels2], fps=30).table
    wingtrace.evaluate_onsets(labels=mine, against=yours, tolerance=5).plot()
    """
    settings = _settings(options)
    outcome = compare_with_labels(OnsetModel, options, OnsetMethodOptions, settings)
    usual = outcome.model._tolerance if outcome.model else settings.tolerance
    figures = score_onsets(outcome.comparisons, outcome.behaviors, options.tolerance or usual)
    if not any(row["labelled"] for row in figures["behaviors"]):
        raise InputError("no start is labelled and scored.", "Check the labels, and `unscored`.")
    return _OnsetEvaluation(figures | {"title": outcome.title}, outcome.caveats)
