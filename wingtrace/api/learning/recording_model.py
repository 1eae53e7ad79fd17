"""What models of bouts and of onsets share: their features, training and evaluation."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Progress, TrainedModel, load_model, name_source, report_path
from wingtrace.api.learning.labels import (
    drop_tracks,
    has_tracks,
    read_labels,
    read_scoring,
    select_behaviors,
)
from wingtrace.api.learning.recordings import (
    RATE_TOLERANCE,
    Recording,
    Schema,
    read_recordings,
    require_one_each,
)
from wingtrace.api.options.base import Options
from wingtrace.api.options.learning import ComparisonOptions, LabelOptions, PredictionOptions
from wingtrace.api.tracking import resolve_tracking
from wingtrace.behavior.bouts.features.motion import SignalExtractor, has_several_animals
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import refuse_overwriting
from wingtrace.core.state import ModelState
from wingtrace.formats import models

_ODD_SPEED_RATIO = 8.0  # so much faster or slower than in training suggests other units
_POOR_F1 = 0.4  # on held-out frames; under it a training warns
_FEATURE_OPTIONS = "keypoints", "video_features", "follow", "picture_size", "video_only"

Trained = TypeVar("Trained", bound="RecordingModel")


def _usual_speed(signals: Signals) -> float:
    speeds = signals.values.get("speed", signals.values.get("speed, greatest", np.empty(0)))
    return float(np.nanquantile(speeds, 0.75)) if np.isfinite(speeds).any() else 0.0


@dataclass(frozen=True, eq=False)
class FeatureExtractor:
    """Turns a recording into a model's signals, and remembers what the model was trained on."""

    schema: Schema
    senses: SignalExtractor
    usual_speed: float
    fingerprints: Sequence[str]  # of the training recordings

    @classmethod
    def fit(
        cls, recordings: Sequence[Recording], labels: Sequence[Bouts]
    ) -> tuple["FeatureExtractor", list[Signals]]:
        """Also returns the signals of each recording."""
        schema = recordings[0].schema
        keypoints = [] if schema.video and schema.video.settings.video_only else schema.keypoints
        senses = SignalExtractor.of(
            [r.animals for r in recordings], keypoints, any(map(has_tracks, labels))
        )
        signals = [senses.signals(r.animals, r.extras) for r in recordings]
        speed = float(np.median(list(map(_usual_speed, signals))))
        return cls(schema, senses, speed, sorted({r.fingerprint for r in recordings})), signals

    def extract(self, recording: Recording) -> Signals:
        signals = self.senses.signals(recording.animals, recording.extras)
        ratio = _usual_speed(signals) / self.usual_speed if self.usual_speed else 0
        if ratio and not 1 / _ODD_SPEED_RATIO < ratio < _ODD_SPEED_RATIO:
            warn(
                f"the animals of {recording.path} move {ratio:.2g} times as fast as those that the "
                "model learnt from. Check the units and the frame rate."
            )
        if self.senses.is_pooled and not has_several_animals(recording.animals):
            warn(f"the model learnt from groups, but {recording.path} has one animal at a time.")
        return signals

    def align_labels(self, labels: Bouts, rows: Rows) -> tuple[Bouts, Rows, Ints]:
        """The labels by animal or pooled, rows that also cover them, and where `rows` are there."""
        by_animal = has_tracks(labels) and not self.senses.is_pooled
        labels = labels if by_animal else drop_tracks(labels)
        tracks = rows.tracks if by_animal else np.full(len(rows), EVERY_TRACK)
        first, last = rows.bounds[:-1], rows.bounds[1:] - 1
        tracked = np.array([tracks[first], rows.frames[first], rows.frames[last] + 1])
        is_fitting = (labels.column("track") != EVERY_TRACK) == by_animal
        owners, starts, stops = np.hstack([tracked, np.array(labels.stretches())[:, is_fitting]])
        wider = Rows.covering(owners, starts, stops)
        return labels, wider, wider.find(tracks, rows.frames)[0]

    def to_state(self) -> ModelState:
        schema = self.schema.to_state()
        facts = {
            "shape": schema.settings,
            "senses": asdict(self.senses),
            "usual_speed": self.usual_speed,
            "learnt": self.fingerprints,
        }
        return ModelState(facts, schema.arrays)

    @classmethod
    def from_state(cls, state: ModelState) -> "FeatureExtractor":
        facts = state.settings
        schema = Schema.from_state(ModelState(facts["shape"], state.arrays))
        return cls(
            schema,
            SignalExtractor.from_state(facts["senses"]),
            facts["usual_speed"],
            facts["learnt"],
        )


class Dataset(NamedTuple):
    """Recordings, the labels of each, and the behaviours to work with."""

    recordings: Sequence[Recording]
    labels: Sequence[Bouts]
    behaviors: list[str]


@dataclass(frozen=True)
class Outcome:
    """Each recording's labels beside what was found. With cross-validation, the last model."""

    title: str
    behaviors: Sequence[str]
    comparisons: Sequence[Any]
    model: Any = None
    fps: float | None = None
    caveats: Sequence[str] = ()


class RecordingModel(TrainedModel):
    """A model that finds behaviours in the frames of a recording."""

    _takes_instants: ClassVar[bool]  # whether single frames may be its labels
    _scorings_title: ClassVar[str]  # of a comparison without a model

    def __init__(self, behaviors: Sequence[str], features: FeatureExtractor, method: str) -> None:
        self.behaviors = self._targets = list(behaviors)
        self.method, self._features = str(method), features

    @classmethod
    def _fit(cls, data: Dataset, settings: Any, progress: Progress) -> tuple[Self, Sequence[Any]]:
        """Train a model, and compare it with each recording's labels on held-out frames."""
        raise NotImplementedError

    def _compare(self, data: Dataset, tested: slice) -> Iterator[Any]:
        """Compare what it finds in some recordings with their labels."""
        raise NotImplementedError

    @staticmethod
    def _compare_scorings(
        paths: Sequence[Path], first: Sequence[Bouts], second: Sequence[Bouts], names: list[str]
    ) -> Iterator[Any]:
        """Compare two scorings of each recording; the first counts as the truth."""
        raise NotImplementedError

    def _state_with(self, detector: ModelState, **facts: object) -> ModelState:
        parts = [self._features.to_state(), detector]
        settings = {"behaviors": self.behaviors, **facts, "parts": [p.settings for p in parts]}
        return ModelState(settings, ModelState.arrays_of(parts))

    def _read_to_predict(self, options: PredictionOptions) -> tuple[Recording, Signals]:
        options.progress("Reading")
        (recording,) = read_recordings([options.tracks], options, self._features.schema)
        if recording.schema.dimensions and (tracking := resolve_tracking(recording.source)):
            refuse_overwriting(options.files(written=True), tracking._inputs)
        options.progress("Detecting")
        return recording, self._features.extract(recording)


def _read_dataset(
    kind: type[RecordingModel], options: LabelOptions, schema: Schema | None = None
) -> Dataset:
    if not options.tracks:
        raise InputError("there is no recording.", "Give `tracks`.")
    require_one_each(options.labels, len(options.tracks), "labels")
    options.progress("Reading")
    recordings = read_recordings(options.tracks, options, schema)
    labels = read_labels(options, recordings, kind._takes_instants)
    return Dataset(recordings, labels, select_behaviors(options, labels))


def train_model(
    kind: type[Trained], options: LabelOptions, settings: Any, output: Path | None
) -> tuple[Trained, Sequence[Any]]:
    """A trained model, and its comparison with each recording's labels on held-out frames."""
    if output:
        models.require_room_for_model(output, kind._kind)
    return kind._fit(_read_dataset(kind, options), settings, options.progress)


def warn_of_poor_f1(scores: dict[str, float], remedy: str) -> None:
    if poor := listing(f"{name} ({f1:.2f})" for name, f1 in scores.items() if f1 < _POOR_F1):
        warn(f"in frames that it had not learnt from, the model has a poor F1 for {poor}. {remedy}")


def _score_model(kind: type[RecordingModel], options: ComparisonOptions) -> Outcome:
    model: RecordingModel = load_model(options.model, kind._kind)
    features, caveats = model._features, []
    recordings, labels, named = _read_dataset(kind, options, features.schema)
    behaviors = [name for name in model.behaviors if name in named or not options.behaviors]
    if not set(named) & set(behaviors):
        raise InputError(
            f"the labels are of {listing(named)}, but the model knows {listing(model.behaviors)}.",
            "Give labels with the model's names.",
        )
    if unknown := listing(name for name in named if name not in model.behaviors):
        caveats.append(f"the model does not know {unknown}, so those labels are not scored.")
    if leaked := [r.path for r in recordings if r.fingerprint in features.fingerprints]:
        caveats.append(
            f"the model learnt from {listing(leaked)}, so it does better here than on new "
            "recordings. For a fair figure give others, or leave out the model to cross-validate."
        )
    options.progress("Detecting")
    comparisons = list(model._compare(Dataset(recordings, labels, behaviors), slice(None)))
    title = f"{model._name} against the labels"
    return Outcome(title, behaviors, comparisons, model, features.schema.fps, caveats)


def _cross_validate(
    kind: type[RecordingModel], options: ComparisonOptions, settings: Any
) -> Outcome:
    if (folds := min(options.folds, len(options.tracks))) < 2:
        raise InputError(
            "cross-validation takes two recordings or more, and as many `folds`.",
            "Frames of one recording are too alike to test each other. Give more, or a model.",
        )
    recordings, labels, behaviors = data = _read_dataset(kind, options)
    if len({recording.fingerprint for recording in recordings}) < len(recordings):
        cause = "a recording is given twice, so it would be tested on itself."
        raise InputError(cause, "Give each once.")
    comparisons: list[Any] = [None] * len(recordings)
    for fold in range(folds):
        options.progress(f"Fold {fold + 1} of {folds}")
        held_out = slice(fold, None, folds)
        rest = [index for index in range(len(recordings)) if index % folds != fold]
        training = Dataset([recordings[i] for i in rest], [labels[i] for i in rest], behaviors)
        try:
            model, _ = kind._fit(training, settings, lambda _: None)
        except InputError as error:
            error.cause = f"without {listing(r.path for r in recordings[held_out])}, {error.cause}"
            raise
        comparisons[held_out] = model._compare(data, held_out)
    title = f"{settings.method}, cross-validated over {folds} folds of whole recordings"
    return Outcome(title, behaviors, comparisons, model, model._features.schema.fps)


def _score_scorings(kind: type[RecordingModel], options: ComparisonOptions) -> Outcome:
    require_one_each(options.against, len(options.labels), "against")
    options.progress("Reading")
    first, second = (
        [read_scoring(source, options, options.fps, kind._takes_instants) for source in sources]
        for sources in (options.labels, options.against)
    )
    for number, (one, other) in enumerate(zip(first, second, strict=True)):
        if one.fps and other.fps and abs(one.fps / other.fps - 1) > RATE_TOLERANCE:
            raise InputError(
                f"this has {other.fps:g} frames a second, and the labels {one.fps:g}.",
                "Check that they are of one recording, and give `fps`.",
                name_source(options.against[number], "against", number + 1),
            )
    behaviors = select_behaviors(options, [*first, *second])
    paths = [name_source(source, "labels", n) for n, source in enumerate(options.labels, 1)]
    comparisons = list(kind._compare_scorings(paths, first, second, behaviors))
    rates = {bouts.fps for bouts in (*first, *second) if bouts.fps}
    fps = options.fps or (rates.pop() if len(rates) == 1 else None)
    return Outcome(kind._scorings_title, behaviors, comparisons, fps=fps)


def compare_with_labels(
    kind: type[RecordingModel], options: ComparisonOptions, method: type[Options], settings: Any
) -> Outcome:
    """Score the model, or the labels of `against`, or else the method by cross-validation.

    `method` declares the options of training, and `settings` holds their values.
    """
    if bool(options.tracks) == bool(options.against) or (options.model and options.against):
        raise InputError(
            "there must be one thing to compare the labels with.",
            "Give a model and tracks, or tracks alone, or `against`.",
        )
    of_training = [*_FEATURE_OPTIONS, "folds", *method.fields.keys() - Options.fields.keys()]
    of_training += ["features"] * bool(options.against)
    if (options.model or options.against) and any(map(options.is_given, of_training)):
        raise InputError(
            "nothing is trained here, so the options of training do not apply.",
            "Leave them out; or give tracks alone, to cross-validate.",
        )
    if options.output:
        report_path(options.output)  # refuses a file before the work
    if options.against:
        return _score_scorings(kind, options)
    if options.model:
        return _score_model(kind, options)
    return _cross_validate(kind, options, settings)


def track_column(rows: Rows) -> dict[str, Ints]:
    """Each row's track; nothing for a lone animal or a pooled group, which need none."""
    return {} if rows.is_lone or rows.tracks[0] == EVERY_TRACK else {"track": rows.tracks}


def scores_table(rows: Rows, scores: Floats, behaviors: Sequence[str]) -> pd.DataFrame:
    """The table of (behaviors, rows) scores."""
    keys = pd.DataFrame({"frame": rows.frames, **track_column(rows)})
    return pd.concat([keys, pd.DataFrame(scores.T.round(4), columns=list(behaviors))], axis=1)
