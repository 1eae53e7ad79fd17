"""`train_clips`, `evaluate_clips` and their model, which names the behaviour in short clips."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import (
    Evaluation,
    Prediction,
    Progress,
    TrainedModel,
    load_model,
    model_method,
    report_path,
)
from wingtrace.api.learning.clip_inputs import (
    ClipFeatures,
    ClipSettings,
    LabelledClips,
    expand_folder,
    list_labelled_clips,
    name_clips,
)
from wingtrace.api.options.learning import (
    ClipOptions,
    EvaluateClipsOptions,
    PredictClipsOptions,
    TrainClipsOptions,
)
from wingtrace.api.result import Summary, command, format_table
from wingtrace.behavior.clips.classifier import (
    ClipClassifier,
    PlattScaling,
    assign_folds,
    cross_validate,
)
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import refuse_overwriting
from wingtrace.core.state import ModelState
from wingtrace.formats import models

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOR_RATE = 0.6  # a class that is right less often, or a clip that scores less, gets a warning
_TRAINING_FOLDS = 5  # of the cross-validation that calibrates a model's scores
_ODD_RATE_RATIO = 1.25  # a frame rate so far outside those of the training gets a warning
_LISTED = 20  # clips that are printed
_STORED_SETTINGS = "method", "follow_px", "size", "still", "seed"  # the keys of `ClipSettings`


def _cross_validate(
    labelled: LabelledClips, features: ClipFeatures, settings: ClipSettings, count: int | None
) -> tuple[Ints, Floats]:
    """Each clip's class and margin, by a classifier that has not seen it or its subject."""
    if len(set(labelled.subjects)) == 1:
        cause = f"all clips are of the subject {labelled.subjects[0]}."
        raise InputError(cause, "Correct the subjects, or leave them out.")
    classes, still = labelled.classes, labelled.still_class(settings.still)
    folds = assign_folds(classes, labelled.subjects, count)
    if confined := [n for i, n in enumerate(labelled.behaviors) if not np.ptp(folds[classes == i])]:
        warn(f"all clips of {listing(confined)} are held out at once, so they must count as wrong.")
    return cross_validate(
        features.descriptors, classes, folds, settings.method, still, settings.seed
    )


def _score_classes(behaviors: Sequence[str], true: Ints, found: Ints) -> Summary:
    counts = np.zeros((len(behaviors),) * 2, np.int64)
    np.add.at(counts, (true, found), 1)
    totals = counts.sum(axis=1)
    rates = np.diag(counts) / np.where(totals, totals, np.nan)
    return {
        "clips": len(true),
        "overall_rate": float((true == found).mean()),
        "mean_diagonal": float(np.nanmean(rates)),
        "behaviors": [
            {"name": name, "clips": int(total), "rate": float(rate)}
            for name, total, rate in zip(behaviors, totals, rates, strict=True)
        ],
        "confusion": counts.tolist(),
    }


def _format_rates(summary: Summary) -> Iterator[str]:
    header = ["labelled", "right", *(row["name"] for row in summary["behaviors"])]
    rows = zip(summary["behaviors"], summary["confusion"], strict=True)
    yield from format_table(header, ([row["name"], row["rate"], *counts] for row, counts in rows))
    yield "Overall rate {overall_rate:.1%}; mean diagonal {mean_diagonal:.1%}".format(**summary)


@dataclass(frozen=True)
class _TrainingSet:
    """What a model remembers of its clips."""

    rates: Sequence[float]
    sizes: Sequence[Sequence[int]]
    fingerprints: Sequence[str]

    def warn_of_differences(self, paths: Sequence[Path], features: ClipFeatures) -> None:
        low, high = (self.rates[0], self.rates[-1]) if self.rates else (0, np.inf)
        if odd := [
            f"{path} ({rate:g})"
            for path, rate in zip(paths, features.rates, strict=True)
            if rate and not low / _ODD_RATE_RATIO < rate < high * _ODD_RATE_RATIO
        ]:
            rates = listing(f"{rate:g}" for rate in self.rates)
            warn(f"the model learnt at {rates} frames a second, unlike {listing(odd, 4)}.")
        frames = {survey.frame for survey in features.surveys}
        if len(self.sizes) == 1 and (others := sorted(frames - {tuple(self.sizes[0])})):
            sizes = [f"{width}x{height}" for width, height in (*self.sizes, *others)]
            warn(f"the model learnt from frames of {sizes[0]}, and some here are {sizes[1]}.")


class _NamedClips(Prediction):
    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        rows = [list(row.values()) for row in summary["clips"]]
        yield from format_table(("clip", "behaviour", "score"), rows[:_LISTED])
        if len(rows) > _LISTED:
            yield f"  and {len(rows) - _LISTED} more"

    def __repr__(self) -> str:
        return f"<Prediction: the behaviour in {len(self.table)} clips>"


class ClipModel(TrainedModel):
    """Names the behaviour in short clips. From `train_clips` or `read_model`.

    Attributes:
        behaviors: The names of its classes.
        method: The name of its method.
    """

    _kind = "clips"

    def __init__(
        self,
        behaviors: Sequence[str],
        settings: ClipSettings,
        classifier: ClipClassifier,
        trust: PlattScaling,
        seen: _TrainingSet,
    ) -> None:
        self.behaviors = self._targets = list(behaviors)
        self.method = str(settings.method)
        self._settings, self._classifier = settings, classifier
        self._trust, self._seen = trust, seen

    def _to_state(self) -> ModelState:
        classifier = self._classifier.state()
        facts = {
            "behaviors": self.behaviors,
            "reading": dict(zip(_STORED_SETTINGS, astuple(self._settings), strict=True)),
            "classifier": classifier.settings,
            "trust": asdict(self._trust),
            "rates": self._seen.rates,
            "sizes": self._seen.sizes,
            "learnt": self._seen.fingerprints,
        }
        return ModelState(facts, classifier.arrays)

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        facts = state.settings
        classifier = ClipClassifier.from_state(ModelState(facts["classifier"], state.arrays))
        stored = [facts["reading"][key] for key in _STORED_SETTINGS[1:]]
        settings = ClipSettings(classifier.method, *stored)
        seen = _TrainingSet(facts["rates"], facts["sizes"], facts["learnt"])
        return cls(facts["behaviors"], settings, classifier, PlattScaling(**facts["trust"]), seen)

    @staticmethod
    def _describe_training(summary: Summary) -> Iterator[str]:
        yield f"Trained {summary['method']} on {summary['clips']} clips"
        if summary["follow_px"]:
            yield f"The animal is followed in a square of {summary['follow_px']} px"
        if summary["still"]:
            yield f"{summary['still']} is told first, by how little moves"
        yield "On clips held out in turn:"
        yield from _format_rates(summary)

    def _classify(self, clips: Sequence[Any], progress: Progress) -> tuple[Ints, Floats, list[str]]:
        """Each clip's class, the chance that this is right, and its fingerprint."""
        features = self._settings.extract(clips, progress)
        self._seen.warn_of_differences(name_clips(clips), features)
        classes, margins = self._classifier.classify(features.descriptors)
        return classes, self._trust.chances(margins), features.fingerprints

    def plot(self) -> "Figure":
        """Draw the confusion of held-out clips; for a model that was read, its score by margin."""
        from wingtrace.render import behavior_reports, plots

        if self._training:
            return behavior_reports.plot_clip_confusion(self._training)
        margins = np.linspace(0, 2, 9)
        scores = {"the score of a clip, by its margin": self._trust.chances(margins)}
        return plots.plot_bars(pd.DataFrame(scores, margins))

    @model_method(PredictClipsOptions, _kind)
    def predict(self, options: PredictClipsOptions) -> Prediction:
        """Name the behaviour in each clip.

        names = model.predict(["a.mp4", "b.mp4"]).table["behavior"]
        """
        if not (clips := [clip for source in options.videos for clip in expand_folder(source)]):
            raise InputError("there is no clip.", "Give `videos`.")
        refuse_overwriting([options.output], paths := name_clips(clips))
        classes, chances, _ = self._classify(clips, options.progress)
        names, scores = np.array(self.behaviors)[classes], chances.round(3)
        table = pd.DataFrame({"clip": map(str, paths), "behavior": names, "score": scores})
        if unsure := list(compress(paths, chances < _POOR_RATE)):
            warn(f"the model is unsure of {listing(unsure, 6)}.")
        return _NamedClips(table, None, {"clips": table.to_dict("records")})

    def evaluate(self, clips: Any, **options: Any) -> Evaluation:
        """Score the model on labelled clips that it has not learnt from.

        Args:
            clips: A folder with a folder for each class, or a dict of each class's videos.
            options: Any other argument of `evaluate_clips`, such as `output`.
        """
        return evaluate_clips(clips, model=self, **options)


class _ClipEvaluation(Evaluation):
    _kind = "clips"

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['title']}: {summary['clips']} clips"
        yield from _format_rates(summary)

    def plot(self) -> "Figure":
        """Draw the confusion matrix."""
        from wingtrace.render.behavior_reports import plot_clip_confusion

        return plot_clip_confusion(self._summary)

    def _report(self) -> str:
        from wingtrace.render.behavior_reports import clips_report

        return clips_report(self._summary, self._caveats)


def _settings(options: ClipOptions) -> ClipSettings:
    framing = options.follow, options.picture_size
    return ClipSettings(options.method, *framing, options.still, options.seed)


@command(TrainClipsOptions)
def train_clips(options: TrainClipsOptions) -> ClipModel:
    """Learn to name the behaviour in short clips, from examples of each class.

    model = wingtrace.train_clips({"glide": glides, "flap": flaps})
    model.predict("new.mp4").table
    """
    settings = _settings(options)
    with blaming(options.clips if isinstance(options.clips, Path) else None):
        labelled = list_labelled_clips(options.clips, options)
        labelled.require_examples()
        if options.output:
            models.require_room_for_model(options.output, ClipModel._kind)
        classes, still = labelled.classes, labelled.still_class(settings.still)
        features = settings.extract(labelled.clips, options.progress)
        options.progress("Learning")
        found, margins = _cross_validate(labelled, features, settings, _TRAINING_FOLDS)
        classifier = ClipClassifier.fit(
            features.descriptors, classes, settings.method, still, settings.seed
        )
    seen = _TrainingSet(
        sorted({round(rate, 2) for rate in features.rates if rate}),
        sorted({survey.frame for survey in features.surveys}),
        sorted(features.fingerprints),
    )
    settings = replace(settings, follow_px=features.follow_px)
    trust = PlattScaling.of(margins, found == classes)
    model = ClipModel(labelled.behaviors, settings, classifier, trust, seen)
    model._training = _score_classes(model.behaviors, classes, found) | {
        "method": model.method,
        "still": classifier.first and model.behaviors[classifier.first.kind],
        "follow_px": features.follow_px,
    }
    if poor := [row["name"] for row in model._training["behaviors"] if row["rate"] < _POOR_RATE]:
        warn(f"held-out clips of {listing(poor)} are often mistaken. Add more of them.")
    return model


@command(EvaluateClipsOptions)
def evaluate_clips(options: EvaluateClipsOptions) -> Evaluation:
    """Score a method by cross-validation, by subject if the subjects are known; or a `model`.

    scores = wingtrace.evaluate_clips("clips", subject="^[^_]+")
    scores.table, scores.plot()
    """
    of_training = "folds", "method", "still", "follow", "picture_size"
    if len(options.clips) != 1 or (options.model and any(map(options.is_given, of_training))):
        raise InputError(
            "a model is scored on one folder, without the options of training.",
            "Give a model and a folder; or a folder alone, to cross-validate.",
        )
    if options.output:
        report_path(options.output)  # refuses a file before the work
    source, settings, caveats = options.clips[0], _settings(options), []
    with blaming(source if isinstance(source, Path) else None):
        labelled = list_labelled_clips(source, options)
        behaviors, true = labelled.behaviors, labelled.classes
        if options.model:
            model: ClipModel = load_model(options.model, ClipModel._kind)
            if unknown := [name for name in behaviors if name not in model.behaviors]:
                remedy = f"It knows {listing(model.behaviors, 40)}. Rename or move the folder."
                raise InputError(f"the model does not know {listing(unknown)}.", remedy)
            true = np.array(list(map(model.behaviors.index, behaviors)))[true]
            title, behaviors = f"{model._name} against the folders", model.behaviors
            found, _, fingerprints = model._classify(labelled.clips, options.progress)
            if count := sum(clip in model._seen.fingerprints for clip in fingerprints):
                caveats.append(f"the model learnt from {count} of these clips, which flatters it.")
        else:
            labelled.require_examples()
            labelled.still_class(settings.still)  # refuses a wrong name before the work
            features = settings.extract(labelled.clips, options.progress)
            options.progress("Cross-validating")
            found, _ = _cross_validate(labelled, features, settings, options.folds)
            unit = "subject" if labelled.subjects else "clip"
            title = f"{settings.method}, cross-validated by {unit}"
            if not labelled.subjects:
                caveats.append(
                    "clips of one animal may be both learnt and tested, which flatters a method. "
                    "If there are several animals, give `subject` or `subjects`."
                )
    subjects = labelled.subjects or [""] * len(true)
    rows = zip(name_clips(labelled.clips), subjects, true, found, strict=True)
    results = [
        {"clip": str(path), "subject": subject, "behavior": behaviors[t], "found": behaviors[f]}
        for path, subject, t, f in rows
    ]
    figures = _score_classes(behaviors, true, found)
    return _ClipEvaluation(figures | {"title": title, "results": results}, caveats)
