"""`train_behavior`, `evaluate_behavior` and their model, which detects bouts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Evaluation, Prediction, Progress, model_method
from wingtrace.api.learning.labels import align_scorings, drop_tracks, has_tracks
from wingtrace.api.learning.recording_model import (
    Dataset,
    FeatureExtractor,
    Outcome,
    RecordingModel,
    compare_with_labels,
    scores_table,
    train_model,
    warn_of_poor_f1,
)
from wingtrace.api.options.learning import (
    BoutMethodOptions,
    EvaluateBehaviorOptions,
    PredictBehaviorOptions,
    TrainBehaviorOptions,
)
from wingtrace.api.result import Summary, command, format_table
from wingtrace.behavior.bouts.agreement import BoutComparison, precision_recall, score_bouts
from wingtrace.behavior.bouts.detector import BoutDetector, BoutSettings
from wingtrace.behavior.bouts.timeline import (
    FrameLabels,
    Rows,
    find_runs,
    label_rows,
    labels_are_gapless,
)
from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.choices import PostProcessing, parse_choice
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.state import ModelState
from wingtrace.formats.bouts.writing import encode_boris, encode_bouts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from wingtrace.render.behavior_reports import Ethogram

_FEW_BOUTS = 10  # of one behaviour; under it a training warns
_LEAST_FRAMES = 30  # scored ones; with fewer a training is refused
_MOST_ETHOGRAMS = 12  # in a report


def _format_scores(rows: Iterable[Summary]) -> Iterator[str]:
    header = "behaviour", "bouts", "found", "precision", "recall", "frame F1", "bout F1", "F*"
    rates = "frame_precision", "frame_recall", "frame_f1", "bout_f1", "f_star"
    keys = "name", "true_bouts", "found_bouts", *rates
    return format_table(header, ([row.get(key, "") for key in keys] for row in rows))


def _require_examples(
    marks: Sequence[FrameLabels], rows: Sequence[Rows], behaviors: Sequence[str]
) -> None:
    pairs = list(zip(marks, rows, strict=True))
    counts = {
        name: sum(len(find_runs(m.on[index] & m.scored, r.bounds)[0]) for m, r in pairs)
        for index, name in enumerate(behaviors)
    }
    if missing := [name for name, count in counts.items() if not count]:
        raise InputError(
            f"there is no example of {listing(missing)} in frames that are scored and tracked.",
            "Label some bouts of it, or choose the others with `behaviors`.",
        )
    if always := [
        n for i, n in enumerate(behaviors) if all(m.on[i, m.scored].all() for m in marks)
    ]:
        cause = f"every scored frame is {listing(always)}."
        raise InputError(cause, "Add frames without it, to tell it from.")
    if (frames := sum(int(m.scored.sum()) for m in marks)) < _LEAST_FRAMES:
        raise InputError(f"only {frames} frames are scored and tracked.", "Label more.")
    if few := listing(f"{name} ({count})" for name, count in counts.items() if count < _FEW_BOUTS):
        warn(f"there are few bouts of {few}; a detector needs some dozens to be dependable.")


class _FoundBouts(Prediction):
    def __init__(self, bouts: Bouts, scores: pd.DataFrame, summary: Summary) -> None:
        tracks = bouts.table["track"].astype("Int64")
        table = bouts.table.assign(track=tracks.where(tracks != EVERY_TRACK))
        table = table if has_tracks(bouts) else table.drop(columns="track")
        super().__init__(table, scores, summary)
        self._bouts = bouts

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['bouts']} bouts in {summary['frames']} frames"
        rows = (list(row.values()) for row in summary["behaviors"])
        yield from format_table(("behaviour", "bouts", "seconds"), rows)

    def _encode(self, name: str, path: Path) -> bytes | None:
        if name == "boris":
            return encode_boris(self._bouts, path, self._summary["fps"])
        return encode_bouts(self._bouts, path) if name == "output" else super()._encode(name, path)


class BehaviorModel(RecordingModel):
    """Detects bouts of behaviours. From `train_behavior` or `read_model`.

    Attributes:
        behaviors: The names of those that it detects.
        method: The name of its method.
    """

    _kind = "behavior"
    _takes_instants = False
    _scorings_title = "one scoring against another"

    def __init__(
        self,
        behaviors: Sequence[str],
        features: FeatureExtractor,
        detector: BoutDetector,
        gapless: bool,
    ) -> None:
        super().__init__(behaviors, features, detector.method)
        self._detector = detector
        self._gapless = gapless  # every frame has a behaviour

    @classmethod
    def _fit(
        cls, data: Dataset, settings: BoutSettings, progress: Progress
    ) -> tuple[Self, list[BoutComparison]]:
        recordings, labels, behaviors = data
        gapless = labels_are_gapless(labels, behaviors)
        features, signals = FeatureExtractor.fit(recordings, labels)
        rows = [signal.rows for signal in signals]
        marks = [label_rows(b, behaviors, r, gapless) for b, r in zip(labels, rows, strict=True)]
        _require_examples(marks, rows, behaviors)
        fps = features.schema.fps
        detector, held_out = BoutDetector.fit(signals, marks, fps, settings, progress)
        return cls(behaviors, features, detector, gapless), [
            BoutComparison(str(recording.path), r, true.on, found.marks, true.scored, found.chances)
            for recording, r, true, found in zip(recordings, rows, marks, held_out, strict=True)
        ]

    def _compare(self, data: Dataset, tested: slice) -> Iterator[BoutComparison]:
        """A labelled frame in which the animal was not tracked counts as missed."""
        kept = list(map(self.behaviors.index, data.behaviors))
        for recording, labels in zip(data.recordings[tested], data.labels[tested], strict=True):
            signals = self._features.extract(recording)
            found = self._detector.find(signals)
            labels, rows, places = self._features.align_labels(labels, signals.rows)
            chances = np.zeros((len(kept), len(rows)))
            marks = np.zeros_like(chances, bool)
            for row, index in enumerate(kept):
                marks[row, places[found.marks[index]]] = True
                np.maximum.at(chances[row], places, found.chances[index])
            gapless = self._gapless and labels_are_gapless([labels], self.behaviors)
            true = label_rows(labels, self.behaviors, rows, gapless)
            yield BoutComparison(
                str(recording.path), rows, true.on[kept], marks, true.scored, chances
            )

    @staticmethod
    def _compare_scorings(
        paths: Sequence[Path], first: Sequence[Bouts], second: Sequence[Bouts], names: list[str]
    ) -> Iterator[BoutComparison]:
        gapless = labels_are_gapless(first, names)
        for path, *pair in zip(paths, first, second, strict=True):
            one, other, rows = align_scorings(path, *pair)
            true, found = label_rows(one, names, rows, gapless), rows.marked(other, names)
            scored = true.scored & ~rows.marked(other, [UNSCORED])[0]
            yield BoutComparison(str(path), rows, true.on, found, scored)

    def _to_state(self) -> ModelState:
        return self._state_with(self._detector.state(), gapless=self._gapless)

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        features, detector = state.parts("parts")
        parts = FeatureExtractor.from_state(features), BoutDetector.from_state(detector)
        return cls(state.settings["behaviors"], *parts, state.settings["gapless"])

    @staticmethod
    def _describe_training(summary: Summary) -> Iterator[str]:
        steps, count = " + ".join([summary["method"], *summary["post"]]), summary["recordings"]
        frames = f"{summary['frames']} scored frames"
        yield f"Trained {steps} on {frames} of {count} recording{'s' * (count != 1)}"
        if len(summary["behaviors"]) > 1:
            relation = "exclude each other" if summary["exclusive"] else "may overlap"
            yield f"The behaviours {relation}"
        if summary["gapless"]:
            yield (
                "The bouts leave no gaps: every frame gets a behaviour, and bare ends are unscored"
            )
        if summary["pooled"]:
            yield "The labels name no track, so they are taken to describe the whole group"
        yield "On frames held out in turn (a little hopeful; `evaluate` is the test):"
        yield from _format_scores(summary["behaviors"])

    def _importance(self) -> dict[str, dict[str, float]]:
        """Each signal's share, for each group of behaviours that exclude each other."""
        groups = (listing(self.behaviors[m] for m in g.members) for g in self._detector.groups)
        return dict(zip(groups, self._detector.importance(), strict=True))

    def plot(self) -> "Figure":
        """Draw the signals that matter most to the model."""
        from wingtrace.render.behavior_reports import plot_importance

        return plot_importance(self._importance())

    @model_method(PredictBehaviorOptions, _kind)
    def predict(self, options: PredictBehaviorOptions) -> Prediction:
        """Detect bouts in a recording.

        bouts = model.predict(tracks, fps=30).table
        """
        recording, signals = self._read_to_predict(options)
        rows, found, fps = signals.rows, self._detector.find(signals), recording.schema.fps
        bouts = rows.bouts(found.marks, found.chances, self.behaviors)
        bouts = drop_tracks(bouts) if rows.is_lone else bouts
        lengths = bouts.table["stop"] - bouts.table["start"]
        by_name = {name: lengths[bouts.table["behavior"] == name] for name in self.behaviors}
        summary = {
            "frames": len(recording.tracked or range(recording.length)),
            "fps": fps,
            "bouts": len(bouts),
            "behaviors": [
                {"name": name, "bouts": len(frames), "seconds": int(frames.sum()) / fps}
                for name, frames in by_name.items()
            ],
        }
        bouts = recording.clip_to_tracked(replace(bouts, frame_count=recording.length, fps=fps))
        return _FoundBouts(bouts, scores_table(rows, found.chances, self.behaviors), summary)

    def evaluate(self, tracks: Any, labels: Any, **options: Any) -> Evaluation:
        """Score the model against the labels of recordings that it has not learnt from.

        Args:
            tracks: A recording or a list of them, as `train_behavior` takes them.
            labels: The bouts of each, as a DataFrame or a path.
            options: Any other argument of `evaluate_behavior`, such as `fps` or `output`.
        """
        return evaluate_behavior(tracks, labels, model=self, **options)


def _stretches(is_on: Mask, rows: Rows, track: int) -> Ints:
    """The first frame and the length of each of one track's bouts, as (bouts, 2)."""
    starts, stops = find_runs(is_on & (rows.tracks == track), rows.bounds)
    return np.column_stack([rows.frames[starts], stops - starts])


class _BoutEvaluation(Evaluation):
    _kind = "behavior"

    def __init__(self, summary: Summary, outcome: Outcome) -> None:
        super().__init__(summary, outcome.caveats)
        self._outcome = outcome

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['title']}: {summary['frames']} scored frames"
        yield from _format_scores([*summary["behaviors"], summary | {"name": "mean"}])
        if confusion := summary["confusion"]:
            yield (
                f"Mean diagonal of the confusion matrix {confusion['mean_diagonal']:.3f}; "
                f"of its transpose {confusion['transposed_mean_diagonal']:.3f}"
            )

    def _ethograms(self) -> list["Ethogram"]:
        from wingtrace.render.behavior_reports import Ethogram

        comparisons, ethograms = self._outcome.comparisons, []
        for pair in comparisons:
            tracks = np.unique(pair.rows.tracks[pair.scored])
            for track in tracks[: max(_MOST_ETHOGRAMS // len(comparisons), 1)]:
                true, found, (unscored,) = (
                    [_stretches(is_on, pair.rows, track) for is_on in marks]
                    for marks in (pair.true, pair.found, [~pair.scored])
                )
                name = pair.name if track == EVERY_TRACK else f"{pair.name}, track {track}"
                ethograms.append(Ethogram(name, true, found, unscored))
        return ethograms[:_MOST_ETHOGRAMS]

    def plot(self) -> "Figure":
        """Draw the ethograms: each behaviour's labelled bouts, dark, above those found."""
        from wingtrace.render.behavior_reports import plot_ethograms

        return plot_ethograms(self._ethograms(), self._outcome.behaviors, self._outcome.fps)

    def _report(self) -> str:
        from wingtrace.render.behavior_reports import behavior_report

        outcome, overlap = self._outcome, self._summary["overlap"]
        scored = range(len(outcome.behaviors) if outcome.model else 0)
        curves = [precision_recall(outcome.comparisons, index, overlap) for index in scored]
        importance = outcome.model._importance() if outcome.model else {}
        return behavior_report(self._summary, self._caveats, self._ethograms(), curves, importance)


def _settings(options: TrainBehaviorOptions | EvaluateBehaviorOptions) -> BoutSettings:
    steps = [
        parse_choice(PostProcessing, step)
        for step in map(str.casefold, options.post)
        if step != "none"
    ]
    post = steps if options.post else None
    return BoutSettings(options.method, post, options.windows, options.aim, options.seed)


@command(TrainBehaviorOptions)
def train_behavior(options: TrainBehaviorOptions) -> BehaviorModel:
    """Learn to detect behaviours from tracks and their labelled bouts.

    model = wingtrace.train_behavior(tracks, labels, fps=30)
    model.predict(other_tracks, fps=30).table
    """
    settings = _settings(options)
    model, comparisons = train_model(BehaviorModel, options, settings, options.output)
    figures = score_bouts(comparisons, model.behaviors)
    warn_of_poor_f1(
        {row["name"]: row["frame_f1"] for row in figures["behaviors"]},
        "Label more bouts, and check that labels and tracks are in step.",
    )
    model._training = {
        "method": model.method,
        "post": list(map(str, settings.steps)),
        "recordings": len(comparisons),
        "frames": figures["frames"],
        "exclusive": len(model._detector.groups) == 1,
        "gapless": model._gapless,
        "pooled": model._features.senses.is_pooled,
        "behaviors": figures["behaviors"],
    }
    return model


@command(EvaluateBehaviorOptions)
def evaluate_behavior(options: EvaluateBehaviorOptions) -> Evaluation:
    """Score a method by cross-validation over recordings, a `model`, or the bouts of `against`.

    wingtrace.evaluate_behavior([day1, day2], [labels1, labels2], fps=30).table
    wingtrace.evaluate_behavior(labels=mine, against=yours).plot()
    """
    outcome = compare_with_labels(BehaviorModel, options, BoutMethodOptions, _settings(options))
    figures = score_bouts(outcome.comparisons, outcome.behaviors, options.overlap)
    if not figures["frames"]:
        raise InputError("no frame is scored.", "Check the labels, and `unscored`.")
    return _BoutEvaluation(figures | {"title": outcome.title, "fps": outcome.fps}, outcome)
