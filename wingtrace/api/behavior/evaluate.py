"""The work of `wingtrace behavior evaluate`: a model, a method, or one rater against another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.behavior.folds import cross_validated, read_for_folds
from wingtrace.api.behavior.labels import (
    LabelFiles,
    for_everyone,
    has_tracks,
    subjects_of,
    with_tracks,
)
from wingtrace.api.behavior.model import Model, read_model
from wingtrace.api.behavior.recordings import Recording, RecordingFiles, one_for_each
from wingtrace.api.models import report_path
from wingtrace.behavior.bouts.agreement import OVERLAP, Comparison, agreement, precision_recall
from wingtrace.behavior.bouts.detector import Settings
from wingtrace.behavior.bouts.timeline import Rows, label_every_frame, marks_of, runs_of
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import write_together
from wingtrace.render.behavior_reports import Ethogram, behavior_report

_MOST_ETHOGRAMS, _MOST_ROWS = 12, 200_000_000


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
    overlap: float = OVERLAP


@dataclass(frozen=True)
class _Outcome:
    title: str
    behaviors: Sequence[str]
    comparisons: Sequence[Comparison]
    fps: float | None
    importance: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    doubts: Sequence[str] = ()


def compared(
    model: Model, recording: Recording, labels: Bouts, behaviors: Sequence[str]
) -> Comparison:
    """A labelled frame in which the animal was not tracked counts as missed."""
    rows, found = model.find(recording)
    labels, wider, places = model.perception.beside(labels, rows)
    kept = list(map(model.behaviors.index, behaviors))
    marks, chances = np.zeros((len(kept), len(wider)), bool), np.zeros((len(kept), len(wider)))
    for row, index in enumerate(kept):
        marks[row, places[found.marks[index]]] = True
        np.maximum.at(chances[row], places, found.chances[index])
    true = marks_of(
        labels,
        model.behaviors,
        wider,
        model.gapless and label_every_frame([labels], model.behaviors),
    )
    return Comparison(str(recording.path), wider, true.on[kept], marks, true.scored, chances)


def _importance(model: Model) -> dict[str, dict[str, float]]:
    names = (
        listing(model.behaviors[member] for member in group.members)
        for group in model.detector.groups
    )
    return dict(zip(names, model.detector.importance(), strict=True))


def _of_model(job: EvaluateJob, folder: Path, progress: Callable[[str], None]) -> _Outcome:
    model = read_model(folder)
    recordings = job.recordings.read(model.perception.shape, progress)
    labels = job.labels.read(recordings)
    behaviors, doubts = job.labels.among(model.behaviors, labels)
    doubts += model.perception.flattery(recordings)
    progress("Detecting")
    comparisons = [
        compared(model, *pair, behaviors) for pair in zip(recordings, labels, strict=True)
    ]
    return _Outcome(
        f"{folder} against the labels",
        behaviors,
        comparisons,
        model.perception.shape.fps,
        _importance(model),
        doubts,
    )


def _cross_validated(job: EvaluateJob, progress: Callable[[str], None]) -> _Outcome:
    recordings, folds = read_for_folds(job.recordings, job.folds, progress)
    labels = job.labels.read(recordings)
    behaviors = job.labels.names_in(labels)
    model, comparisons = cross_validated(
        recordings,
        labels,
        folds,
        lambda some, theirs: Model.trained(some, theirs, behaviors, job.settings)[0],
        lambda model, recording, own: compared(model, recording, own, behaviors),
        progress,
    )
    title = f"{job.settings.method}, cross-validated over {folds} folds of whole recordings"
    return _Outcome(
        title,
        behaviors,
        comparisons,
        model.perception.shape.fps,
        _importance(model),
    )


def comparable(name: Path, one: Bouts, other: Bouts) -> tuple[Bouts, Bouts, Rows]:
    """Two scorings of one recording with the same tracks, and the rows of both."""
    subjects = sorted({*subjects_of(one), *subjects_of(other)})
    if subjects_of(one) and subjects_of(other):
        numbers = {subject: number for number, subject in enumerate(subjects)}
        one, other = with_tracks(one, numbers), with_tracks(other, numbers)
    if not (has_tracks(one) and has_tracks(other)):
        one, other = for_everyone(one), for_everyone(other)
    counts = [own.frame_count for own in (one, other) if own.frame_count is not None]
    if len(set(counts)) > 1:
        warn(
            f"the two scorings of {name} have {listing(counts)} frames; "
            "only the shorter is compared."
        )
    length = min(
        counts, default=max(int(own.column("stop").max(initial=1)) for own in (one, other))
    )
    tracks = np.unique(
        np.concatenate([own.column("track") for own in (one, other)] + [[EVERY_TRACK]])
    )
    tracks = tracks[1:] if len(tracks) > 1 else tracks
    if length * len(tracks) > _MOST_ROWS:
        raise InputError(
            f"{len(tracks)} tracks of {length} frames are too many to compare.",
            "Compare a part.",
            name,
        )
    return one, other, Rows.covering(tracks, 0 * tracks, np.full(len(tracks), length))


def _of_raters(
    name: Path, one: Bouts, other: Bouts, behaviors: Sequence[str], gapless: bool
) -> Comparison:
    one, other, rows = comparable(name, one, other)
    true = marks_of(one, behaviors, rows, gapless)
    scored = true.scored & ~rows.marked(other, [UNSCORED])[0]
    return Comparison(str(name), rows, true.on, rows.marked(other, behaviors), scored)


def _between_raters(job: EvaluateJob) -> _Outcome:
    paths, fps = job.labels.paths, job.recordings.fps
    one_for_each(job.against, len(paths), "--against")
    first, second = (
        [job.labels.read_one(path, fps) for path in own] for own in (paths, job.against)
    )
    rates = {own.fps for own in (*first, *second) if own.fps}
    for path, one, other in zip(job.against, first, second, strict=True):
        if one.fps and other.fps and abs(one.fps / other.fps - 1) > 0.002:
            cause = f"this has {other.fps:g} frames a second, and the labels {one.fps:g}."
            raise InputError(cause, "Check that they are of one recording, and give --fps.", path)
    behaviors = job.labels.names_in([*first, *second])
    gapless = label_every_frame(first, behaviors)
    comparisons = [
        _of_raters(*own, behaviors, gapless) for own in zip(paths, first, second, strict=True)
    ]
    return _Outcome(
        "one scoring against another",
        behaviors,
        comparisons,
        fps or (rates.pop() if len(rates) == 1 else None),
    )


def _ethograms(comparisons: Sequence[Comparison]) -> list[Ethogram]:
    drawn = []
    for own in comparisons:
        rows, tracks = own.rows, np.unique(own.rows.tracks[own.scored])
        for track in tracks[: max(_MOST_ETHOGRAMS // len(comparisons), 1)]:
            lanes = [
                [
                    np.column_stack([rows.frames[starts], stops - starts])
                    for starts, stops in (
                        runs_of(is_on & (rows.tracks == track), rows.bounds) for is_on in marks
                    )
                ]
                for marks in (own.true, own.found, [~own.scored])
            ]
            name = own.name if track == EVERY_TRACK else f"{own.name}, track {track}"
            drawn.append(Ethogram(name, lanes[0], lanes[1], lanes[2][0]))
    return drawn[:_MOST_ETHOGRAMS]


def evaluate_files(
    job: EvaluateJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the report. Returns the figures."""
    if not 0 <= job.overlap < 1:
        raise InputError(f"--overlap is {job.overlap:g}.", "Give 0 or more, and under 1.")
    path = report_path(job.folder)
    progress("Reading")
    if job.against:
        outcome = _between_raters(job)
    else:
        one_for_each(job.labels.paths, len(job.recordings.tracks), "--labels")
        outcome = (
            _of_model(job, job.model, progress) if job.model else _cross_validated(job, progress)
        )
    for doubt in outcome.doubts:
        warn(doubt)
    comparisons = outcome.comparisons
    figures = agreement(comparisons, outcome.behaviors, job.overlap) | {
        "title": outcome.title,
        "fps": outcome.fps,
    }
    if not figures["frames"]:
        raise InputError("no frame is scored.", "Check the labels, and --unscored.")
    progress("Drawing")
    has_chances = comparisons[0].chances is not None
    curves = [
        precision_recall(comparisons, i, job.overlap)
        for i in range(len(outcome.behaviors))
        if has_chances
    ]
    write_together(
        {
            path: behavior_report(
                figures, outcome.doubts, _ethograms(comparisons), curves, outcome.importance
            )
        }
    )
    return figures | {"written": [str(path)]}
