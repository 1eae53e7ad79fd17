"""The work of `wingtrace clips evaluate`: a method by cross-validation, or a model."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.clips.collection import Collection
from wingtrace.api.clips.model import figures_of, held_out, read_model
from wingtrace.api.clips.reading import Reading
from wingtrace.api.models import report_path
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import write_together
from wingtrace.render.behavior_reports import clips_report


@dataclass(frozen=True)
class EvaluateJob:
    collection: Collection
    reading: Reading
    folder: Path
    model: Path | None = None
    folds: int | None = None


def evaluate_files(
    job: EvaluateJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the report. Returns the figures."""
    path, doubts = report_path(job.folder), []
    if job.folds is not None and job.folds < 2:
        raise InputError(f"--folds is {job.folds}.", "Give 2 or more.")
    with blaming(job.collection.folder):
        labelled = job.collection.read()
        behaviors, true = labelled.behaviors, labelled.classes
        if job.model:
            model, title = read_model(job.model), f"{job.model} against the folders"
            if unknown := [name for name in behaviors if name not in model.behaviors]:
                remedy = f"It knows {listing(model.behaviors, 40)}. Rename or move the folder."
                raise InputError(f"the model does not know {listing(unknown)}.", remedy)
            true = np.array(list(map(model.behaviors.index, behaviors)))[true]
            behaviors, (found, _, described) = (
                model.behaviors,
                model.classified(labelled.paths, progress),
            )
            if count := sum(own in model.learnt for own in described.fingerprints):
                doubts.append(f"the model learnt from {count} of these clips, which flatters it.")
        else:
            labelled.require_examples()
            labelled.still_class(job.reading.still)
            described = job.reading.read(labelled.paths, progress)
            progress("Cross-validating")
            found = held_out(labelled, described, job.reading, job.folds)[0]
            unit = "subject" if labelled.subjects else "clip"
            title = f"{job.reading.method}, cross-validated by {unit}"
            if not labelled.subjects:
                doubts.append(
                    "clips of one animal may be both learnt and tested, which flatters a method. "
                    "If there are several animals, give --subject or --subjects."
                )
    for doubt in doubts:
        warn(doubt)
    subjects = labelled.subjects or [""] * len(true)
    figures = figures_of(behaviors, true, found) | {
        "title": title,
        "results": [
            {
                "clip": str(clip),
                "subject": who,
                "behavior": behaviors[own],
                "found": behaviors[said],
            }
            for clip, who, own, said in zip(labelled.paths, subjects, true, found, strict=True)
        ],
    }
    write_together({path: clips_report(figures, doubts)})
    return figures | {"written": [str(path)]}
