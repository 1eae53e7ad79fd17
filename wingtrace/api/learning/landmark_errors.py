"""A landmark model's errors against labels."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Evaluation, require_folder
from wingtrace.api.learning.landmark_labels import (
    fingerprint,
    read_labelled_images,
    select_landmarks,
)
from wingtrace.api.learning.landmark_tracks import LandmarkDetector
from wingtrace.api.options.learning import EvaluateLandmarksOptions
from wingtrace.api.result import Contents, Summary, format_table
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import Labelled, Peaks
from wingtrace.formats.text.writing import table_bytes
from wingtrace.pose3d.landmarks.scores import errors_px, reliability, statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORST = 8  # images that are listed and shown


class _LandmarkEvaluation(Evaluation):
    _kind = "landmarks"

    def __init__(
        self,
        detector: LandmarkDetector,
        labelled: Labelled,
        within_px: float,
        learnt: int,
        caveats: Sequence[str],
    ) -> None:
        self._detector, self._labelled = detector, labelled
        self._peaks = Peaks.joined(list(detector.find(labelled.images)))
        self._errors = errors = errors_px(labelled, self._peaks.best)
        largest = np.nan_to_num(errors, nan=-1.0).max(axis=1)
        self._worst = [r for r in np.argsort(-largest, kind="stable")[:_WORST] if largest[r] >= 0]
        summary = statistics(errors, within_px) | {
            "method": str(detector.method),
            "images": len(set(labelled.names)),
            "learnt_images": learnt,
            "within_px": within_px,
            "landmarks": [
                {"name": name} | statistics(column, within_px)
                for name, column in zip(labelled.landmarks, errors.T, strict=True)
            ],
            "occluded": statistics(errors[labelled.occluded], within_px),
            "confidence": reliability(errors, self._peaks.confidence[..., 0], detector.near_px),
            "worst": [
                {
                    "image": labelled.names[row],
                    "landmark": labelled.landmarks[np.nanargmax(errors[row])],
                    "error_px": float(largest[row]),
                }
                for row in self._worst
            ],
        }
        super().__init__(summary, caveats)

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        unseen = "" if summary["learnt_images"] else " that it did not learn from"
        yield f"{summary['method']} on {summary['images']} images{unseen}"
        keys = "name", "labels", "mean_px", "sd_px", "mse", "pck"
        rows = (
            [r[key] for key in keys] for r in [*summary["landmarks"], summary | {"name": "all"}]
        )
        pck = f"PCK at {summary['within_px']:.1f} px"
        yield from format_table(("landmark", "labels", "mean px", "deviation", "MSE", pck), rows)
        yield "Worst:"
        for row in summary["worst"][:3]:
            yield "  {image}: {landmark}, {error_px:.1f} px".format(**row)

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each label, as in errors.csv."""
        labelled, peaks = self._labelled, self._peaks
        row, landmark = np.nonzero(np.isfinite(self._errors))
        columns = {
            "image": np.asarray(labelled.names)[row],
            "landmark": np.asarray(labelled.landmarks)[landmark],
            **dict(zip(("x", "y"), peaks.best[row, landmark].T, strict=True)),
            **dict(zip(("label_x", "label_y"), labelled.points[row, landmark].T, strict=True)),
            "error_px": self._errors[row, landmark],
            "confidence": peaks.confidence[row, landmark, 0],
            "occluded": labelled.occluded[row, landmark].astype(int),
        }
        return pd.DataFrame(columns)

    def plot(self) -> "Figure":
        """Draw each landmark's errors, and the share of labels within each distance (PCK)."""
        from wingtrace.render.landmark_report import plot_errors

        return plot_errors(self._labelled.landmarks, self._errors, self._summary["within_px"])

    def _contents(self, path: Path) -> Contents:
        from wingtrace.pose3d.landmarks.parts.training import PartsFinder
        from wingtrace.render.drawing import png_bytes
        from wingtrace.render.figures import figure_bytes
        from wingtrace.render.landmark_report import draw_worst_images, landmark_report

        require_folder(path, "the report")
        labelled, worst = self._labelled, np.array(self._worst)
        sheet = draw_worst_images(
            labelled.subset(worst), self._peaks.best[worst], self._errors[worst]
        )
        pictures = {"errors.png": figure_bytes(self.plot()), "worst.png": png_bytes(sheet)}
        if isinstance(finder := self._detector.finder, PartsFinder):
            image = self._detector.prepare(labelled.images[0])
            pictures["parts.png"] = png_bytes(finder.drawn(image))
        files: dict[str, str | bytes] = {
            "report.html": landmark_report(self._summary, self._caveats, pictures),
            "errors.csv": table_bytes(self.errors.round(4), Path("errors.csv")),
        }
        return {path / name: content for name, content in (files | pictures).items()}


def evaluate_landmarks(detector: LandmarkDetector, options: EvaluateLandmarksOptions) -> Evaluation:
    """Score the images that the model has not learnt from; if there are none, all."""
    require_folder(options.output, "the report")
    options.progress("Reading the labels")
    given, known = read_labelled_images(options), detector.landmarks
    if not len(labelled := select_landmarks(given, known)):
        raise InputError(
            f"these labels are of {listing(given.landmarks)}, but the model finds {listing(known)}.",
            "Give labels with the model's names.",
            options.labels if isinstance(options.labels, Path) else None,
        )
    if unknown := [name for name in given.landmarks if name not in known]:
        warn(f"the model does not know {listing(unknown)}, so those labels are not scored.")
    is_learnt = np.isin(list(map(fingerprint, labelled.images)), detector.fingerprints)
    learnt, caveats = len(set(compress(labelled.names, is_learnt))), []
    if not (is_learnt.all() or options.all_images):
        labelled, learnt = labelled.subset(np.flatnonzero(~is_learnt)), 0
    if learnt:
        caveats.append(
            f"the model learnt from {learnt} of these images, so it does better here than on new "
            "ones. For a fair figure, train with `hold_out=5`, or give other labels."
        )
        warn(caveats[0])
    options.progress("Finding landmarks")
    within_px = options.within or detector.near_px
    return _LandmarkEvaluation(detector, labelled, within_px, learnt, caveats)
