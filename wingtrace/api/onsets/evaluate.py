"""The work of `wingtrace onsets evaluate`: a model, a method, or one list against another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.behavior.evaluate import comparable
from wingtrace.api.behavior.folds import cross_validated, read_for_folds
from wingtrace.api.behavior.labels import LabelFiles
from wingtrace.api.behavior.recordings import Recording, RecordingFiles, one_for_each
from wingtrace.api.models import report_path
from wingtrace.api.onsets.model import Model, read_model
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.matching import Comparison, agreement, peak_scores
from wingtrace.behavior.onsets.task import Labelling, Settings, require_tolerance
from wingtrace.core.arrays import Floats
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import write_together
from wingtrace.render.behavior_reports import onsets_report


@dataclass(frozen=True)
class EvaluateJob:
    """With a `model`, that is scored; with `against`, those files; else, by cross-validation."""

    recordings: RecordingFiles
    labels: LabelFiles
    folder: Path
    model: Path | None = None
    against: Sequence[Path] = ()
    settings: Settings = field(default_factory=Settings)
    folds: int = 5
    tolerance: int | None = None  # by default the model's, or that of the settings


def _compared(
    model: Model, recording: Recording, labels: Bouts, labelling: Labelling
) -> Comparison:
    """A labelled start at which the animal was not tracked counts as missed."""
    signals, detector = model.perception.signals(recording), model.detector
    kept = list(map(model.behaviors.index, labelling.wanted))
    peaks = peak_scores(detector.scores(signals)[kept], signals.rows, detector.settings.tolerance)
    labels, wider, places = model.perception.beside(labels, signals.rows)
    ranks = np.zeros((len(kept), len(wider)))
    np.maximum.at(ranks, (slice(None), places), peaks)  # type: ignore[arg-type]
    true = labelling.examples(labels, wider, 1)
    found = ranks > np.array(detector.thresholds)[kept, None]
    return Comparison(str(recording.path), wider, true.starts, found, ranks, true.scored)


def _scores_at_starts(bouts: Bouts, behaviors: Sequence[str], rows: Rows) -> Floats:
    scores = np.ones((len(behaviors), len(rows)))
    for own, name in zip(scores, behaviors, strict=True):
        if "score" in (listed := bouts.only([name])).table:
            at, is_there = rows.find(listed.column("track"), listed.column("start"))
            own[at[is_there]] = listed.table["score"].fillna(1).to_numpy()[is_there].clip(1e-9)
    return scores


def _between_lists(job: EvaluateJob) -> tuple[list[str], list[Comparison]]:
    paths, fps = job.labels.paths, job.recordings.fps
    one_for_each(job.against, len(paths), "--against")
    first, second = ([job.labels.read_one(p, fps) for p in own] for own in (paths, job.against))
    behaviors, comparisons = job.labels.names_in([*first, *second]), []
    labelling = Labelling.of(first, behaviors)
    theirs = replace(Labelling.of(second, behaviors), gapless=False)
    for path, *pair in zip(paths, first, second, strict=True):
        one, other, rows = comparable(path, *pair)
        true, found = labelling.examples(one, rows, 1), theirs.examples(other, rows, 1).starts
        scored = true.scored & ~rows.marked(other, [UNSCORED])[0]
        ranks = found * _scores_at_starts(other, behaviors, rows)
        comparisons.append(Comparison(str(path), rows, true.starts, found, ranks, scored))
    return behaviors, comparisons


def evaluate_files(
    job: EvaluateJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the report. Returns the figures."""
    path, settings, doubts = report_path(job.folder), job.settings, list[str]()
    require_tolerance(1 if job.tolerance is None else job.tolerance)
    progress("Reading")
    if not job.against:
        one_for_each(job.labels.paths, len(job.recordings.tracks), "--labels")
    if job.against:
        title, (behaviors, comparisons) = "one list against another", _between_lists(job)
    elif job.model:
        model, title = read_model(job.model), f"{job.model} against the labels"
        recordings = job.recordings.read(model.perception.shape, progress)
        labels, settings = job.labels.read(recordings), model.detector.settings
        behaviors, doubts = job.labels.among(model.behaviors, labels)
        doubts += model.perception.flattery(recordings)
        progress("Detecting")
        labelling = Labelling.of(labels, behaviors)
        comparisons = [
            _compared(model, *p, labelling) for p in zip(recordings, labels, strict=True)
        ]
    else:
        recordings, folds = read_for_folds(job.recordings, job.folds, progress)
        title = f"{settings.method}, cross-validated over {folds} folds of whole recordings"
        labels = job.labels.read(recordings)
        labelling = Labelling.of(labels, behaviors := job.labels.names_in(labels))
        _, comparisons = cross_validated(
            recordings,
            labels,
            folds,
            lambda some, theirs: Model.trained(some, theirs, behaviors, settings)[0],
            lambda model, recording, own: _compared(model, recording, own, labelling),
            progress,
        )
    for doubt in doubts:
        warn(doubt)
    figures = agreement(comparisons, behaviors, job.tolerance or settings.tolerance)
    if not any(own["labelled"] for own in figures["behaviors"]):
        raise InputError("no start is labelled and scored.", "Check the labels, and --unscored.")
    write_together({path: onsets_report(figures := figures | {"title": title}, doubts)})
    return figures | {"written": [str(path)]}
