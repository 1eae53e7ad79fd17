"""The work of `wingtrace landmarks evaluate`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.landmarks.labels import LabelFiles, fingerprint, with_landmarks
from wingtrace.api.landmarks.model import Model, read_model
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.files import write_together
from wingtrace.core.landmarks import Labelled, Peaks
from wingtrace.formats.text.writing import guarded_table
from wingtrace.pose3d.landmarks.parts.training import PartsFinder
from wingtrace.pose3d.landmarks.scores import errors_px, reliability, statistics
from wingtrace.render.drawing import png_bytes
from wingtrace.render.landmark_report import error_plot, landmark_report, worst_sheet

_WORST = 8


@dataclass(frozen=True)
class EvaluateJob:
    model: Path
    labels: LabelFiles
    folder: Path | None = None
    within_px: float | None = None
    with_learnt: bool = False


def _to_score(job: EvaluateJob, model: Model) -> tuple[Labelled, int]:
    """The rows to score, and how many of their images the model learnt from."""
    given, wanted = job.labels.read(), model.facts.landmarks
    labelled = with_landmarks(given, wanted)
    if not len(labelled):
        raise InputError(
            f"these labels are of {listing(given.landmarks)}, "
            f"but the model finds {listing(wanted)}.",
            "Give labels with the model's names.",
            job.labels.path,
        )
    if unknown := [name for name in given.landmarks if name not in wanted]:
        warn(f"the model does not know {listing(unknown)}, so those labels are not scored.")
    known = set(model.facts.fingerprints)
    is_learnt = np.array([fingerprint(image) in known for image in labelled.images])
    if is_learnt.all() or job.with_learnt:
        return labelled, len(set(compress(labelled.names, is_learnt)))
    return labelled.subset(np.flatnonzero(~is_learnt)), 0


def _table(labelled: Labelled, peaks: Peaks, errors: Floats) -> str:
    row, landmark = np.nonzero(np.isfinite(errors))
    columns = {
        "image": np.asarray(labelled.names)[row],
        "landmark": np.asarray(labelled.landmarks)[landmark],
        **dict(zip(("x", "y"), peaks.best[row, landmark].T, strict=True)),
        **dict(zip(("label_x", "label_y"), labelled.points[row, landmark].T, strict=True)),
        "error_px": errors[row, landmark],
        "confidence": peaks.confidence[row, landmark, 0],
        "occluded": labelled.occluded[row, landmark].astype(int),
    }
    return str(
        pd.DataFrame(columns).round(4).pipe(guarded_table).to_csv(index=False, lineterminator="\n")
    )


def evaluate_files(
    job: EvaluateJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the report's folder. Returns the figures."""
    require_positive(job.within_px, "--within")
    folder = job.folder or job.model / "evaluation"
    if folder.is_file():
        raise InputError("this is a file.", "Name a folder for the report.", folder)
    model = read_model(job.model)
    progress("Reading the labels")
    labelled, learnt = _to_score(job, model)
    doubts = [
        f"the model learnt from {learnt} of these images, so it does better here than on new ones. "
        "For a fair figure, train with --hold-out 5, or give other labels."
    ] * bool(learnt)
    for doubt in doubts:
        warn(doubt)
    progress("Finding landmarks")
    peaks = Peaks.joined(list(model.find(labelled.images)))
    errors, within_px = errors_px(labelled, peaks.best), job.within_px or model.near_px
    largest = np.nan_to_num(errors, nan=-1.0).max(axis=1)
    worst = [row for row in np.argsort(-largest, kind="stable")[:_WORST] if largest[row] >= 0]
    summary = statistics(errors, within_px) | {
        "method": str(model.facts.method),
        "images": len(set(labelled.names)),
        "learnt_images": learnt,
        "within_px": within_px,
        "landmarks": [
            {"name": name} | statistics(own, within_px)
            for name, own in zip(labelled.landmarks, errors.T, strict=True)
        ],
        "occluded": statistics(errors[labelled.occluded], within_px),
        "confidence": reliability(errors, peaks.confidence[..., 0], model.near_px),
        "worst": [
            {
                "image": labelled.names[row],
                "landmark": labelled.landmarks[np.nanargmax(errors[row])],
                "error_px": float(largest[row]),
            }
            for row in worst
        ],
    }
    progress("Drawing")
    pictures = {
        "errors.png": error_plot(labelled.landmarks, errors, within_px),
        "worst.png": png_bytes(
            worst_sheet(labelled.subset(np.array(worst)), peaks.best[worst], errors[worst])
        ),
    }
    if isinstance(model.finder, PartsFinder):
        pictures["parts.png"] = png_bytes(model.finder.drawn(model.prepared(labelled.images[0])))
    texts: dict[str, str | bytes] = {
        "report.html": landmark_report(summary, doubts, pictures),
        "errors.csv": _table(labelled, peaks, errors),
    }
    files = {folder / name: content for name, content in (texts | pictures).items()}
    write_together(files)
    return summary | {"written": list(map(str, files))}
