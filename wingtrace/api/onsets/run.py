"""The work of `wingtrace onsets train` and `predict`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.behavior.labels import LabelFiles
from wingtrace.api.behavior.predict import scores_table
from wingtrace.api.behavior.recordings import RecordingFiles, one_for_each
from wingtrace.api.onsets.model import KIND, Model, read_model
from wingtrace.behavior.onsets.detector import scorers_of
from wingtrace.behavior.onsets.matching import agreement, peak_scores
from wingtrace.behavior.onsets.task import Settings, require_threshold
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats import models
from wingtrace.formats.text.files import table_bytes

_POOR_F1 = 0.4


def train_files(
    files: RecordingFiles,
    label_files: LabelFiles,
    folder: Path,
    settings: Settings,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the model's folder. Returns a summary."""
    one_for_each(label_files.paths, len(files.tracks), "--labels")
    scorers_of(settings.method)
    models.require_room_for_model(folder, KIND)
    progress("Reading")
    recordings = files.read(progress=progress)
    labels = label_files.read(recordings)
    behaviors = label_files.names_in(labels)
    model, comparisons = Model.trained(recordings, labels, behaviors, settings, progress)
    model.write(folder)
    figures = agreement(comparisons, behaviors, settings.tolerance)
    if poor := [f"{b['name']} ({b['f1']:.2f})" for b in figures["behaviors"] if b["f1"] < _POOR_F1]:
        warn(
            f"in frames that it had not learnt from, the model has a poor F1 for {listing(poor)}. "
            "Label more starts; if they are hard to place by eye, give a larger --tolerance."
        )
    return figures | {
        "method": str(settings.method),
        "recordings": len(recordings),
        "thresholds": dict(zip(behaviors, model.detector.thresholds, strict=True)),
        "written": [str(folder)],
    }


@dataclass(frozen=True)
class PredictJob:
    model: Path
    recording: RecordingFiles
    output: Path
    scores: Path | None = None
    threshold: float | None = None


def predict_files(
    job: PredictJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the onsets. Returns a summary."""
    require_threshold(job.threshold)
    refuse_overwriting([job.output, job.scores], job.recording.paths)
    if job.scores and job.scores.resolve() == job.output.resolve():
        raise InputError("both tables would go here.", "Give --scores another name.", job.scores)
    model = read_model(job.model)
    progress("Reading")
    (recording,) = job.recording.read(model.perception.shape, progress)
    progress("Detecting")
    signals, detector = model.perception.signals(recording), model.detector
    scores, rows = detector.scores(signals), signals.rows
    ranks = peak_scores(scores, rows, detector.settings.tolerance)
    kinds, at = np.nonzero(ranks > np.reshape(job.threshold or detector.thresholds, (-1, 1)))
    tracks = {} if rows.is_lone or rows.tracks[0] == EVERY_TRACK else {"track": rows.tracks}
    onsets = pd.DataFrame(
        {
            "behavior": np.array(model.behaviors)[kinds],
            "frame": rows.frames[at],
            "score": scores[kinds, at].round(4),
            **{name: own[at] for name, own in tracks.items()},
        }
    )
    files = {job.output: table_bytes(onsets.sort_values("frame", kind="stable"), job.output)}
    if job.scores:
        files[job.scores] = table_bytes(scores_table(rows, scores, model.behaviors), job.scores)
    write_together(files)
    counts = np.bincount(kinds, minlength=len(scores)).tolist()
    return {
        "frames": len(recording.tracked or range(recording.length)),
        "onsets": len(at),
        "behaviors": [
            {"name": n, "onsets": c} for n, c in zip(model.behaviors, counts, strict=True)
        ],
        "written": list(map(str, files)),
    }
