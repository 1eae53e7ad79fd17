"""The work of `wingtrace behavior train`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wingtrace.api.behavior.labels import LabelFiles
from wingtrace.api.behavior.model import KIND, Model
from wingtrace.api.behavior.recordings import RecordingFiles, one_for_each
from wingtrace.behavior.bouts.agreement import agreement
from wingtrace.behavior.bouts.detector import Settings
from wingtrace.core.errors import listing, warn
from wingtrace.formats import models

_POOR_F1 = 0.4


@dataclass(frozen=True)
class TrainJob:
    recordings: RecordingFiles
    labels: LabelFiles
    folder: Path
    settings: Settings


def train_files(job: TrainJob, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Write the model's folder. Returns a summary."""
    one_for_each(job.labels.paths, len(job.recordings.tracks), "--labels")
    models.require_room_for_model(job.folder, KIND)
    progress("Reading")
    recordings = job.recordings.read(progress=progress)
    labels = job.labels.read(recordings)
    behaviors = job.labels.names_in(labels)
    model, comparisons = Model.trained(recordings, labels, behaviors, job.settings, progress)
    model.write(job.folder)
    figures = agreement(comparisons, behaviors)
    if poor := [
        f"{own['name']} ({own['frame_f1']:.2f})"
        for own in figures["behaviors"]
        if own["frame_f1"] < _POOR_F1
    ]:
        warn(
            f"in frames that it had not learnt from, the model has a poor F1 for {listing(poor)}. "
            "Label more bouts, and check that labels and tracks are in step."
        )
    return {
        "method": str(job.settings.method),
        "post": list(map(str, job.settings.steps)),
        "recordings": len(recordings),
        "frames": figures["frames"],
        "exclusive": len(model.detector.groups) == 1,
        "gapless": model.gapless,
        "pooled": model.perception.senses.is_pooled,
        "behaviors": figures["behaviors"],
        "written": [str(job.folder)],
    }
