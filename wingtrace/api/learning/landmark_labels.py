"""Labelled images: reading them, checking them for a training, and a model's errors in them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Evaluation
from wingtrace.api.learning.landmark_tracks import LandmarkDetector
from wingtrace.api.options.learning import EvaluateLandmarksOptions, LandmarkLabelOptions
from wingtrace.api.result import Contents, Summary, format_table
from wingtrace.core.arrays import Floats, Image, is_seen
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import require_folder
from wingtrace.core.landmarks import LabelledImages, Peaks
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.formats.points import as_tracks
from wingtrace.formats.text.files import encode_table
from wingtrace.pose3d.landmarks.scores import (
    measure_errors_px,
    summarize_errors,
    tabulate_reliability,
)
from wingtrace.video.pixels import to_grey, to_uint8
from wingtrace.video.reader import open_video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_IMAGES = 5  # with fewer a training is refused
_LEAST_LABELS = 3  # of one landmark; likewise
_FEW_IMAGES = 30  # under it a training warns
_WORST = 8  # images that an evaluation lists and shows


def _label_frames(
    tracks: Tracks, source: Any, name: str, landmarks: Sequence[str]
) -> Iterator[tuple[Image, str, Floats]]:
    """A row for each animal in each labelled frame of one camera."""
    with open_video(source) as video:
        if tracks.frames.max(initial=0) >= len(video):
            cause = f"{name} has {len(video)} frames, but labels in frame {tracks.frames.max()}."
            raise InputError(cause, "Give the videos that were labelled, whole and in order.")
        for frame, animals in tracks.table.groupby("frame"):
            image = video.frame(frame, color=True)
            is_grey = image.ndim == 2 or not np.ptp(image, axis=2).any()
            image = to_grey(image) if is_grey else image
            for _, points in animals.groupby("track"):
                pixels = points.set_index("keypoint")[["x", "y"]].reindex(landmarks)
                yield image, f"{name}, frame {frame}", pixels.to_numpy(np.float64)


def _from_memory(options: LandmarkLabelOptions) -> LabelledImages:
    """From tracks in the pixels of `videos`."""
    if isinstance(options.labels, Path) or options.images or options.origin:
        raise InputError(
            "a file of labels, `images` and `origin` go only with videos that are paths.",
            "Give paths throughout, or give the labels as `read_tracks` returns them.",
        )
    tracks = as_tracks(options.labels)
    if options.individual:
        numbers = [n for n, name in tracks.individuals.items() if name == options.individual]
        tracks = wrap_table(tracks.table[tracks.table["track"].isin(numbers)])
    names = tracks.cameras or ["the video"]
    if not len(tracks) or "z" in tracks.axes or len(names) != len(options.videos):
        raise InputError(
            f"there are {len(tracks)} labels in {len(tracks.axes)}D from {len(names)} cameras, and "
            f"{len(options.videos)} of `videos`.",
            "Give labels in pixels, and a video for each of their cameras, in order.",
        )
    cameras = zip(tracks.per_camera(), options.videos, names, strict=True)
    rows = [row for camera in cameras for row in _label_frames(*camera, tracks.keypoints)]
    images, titles, points = map(list, zip(*rows, strict=True))
    none_hidden = np.zeros((len(rows), len(tracks.keypoints)), bool)
    return LabelledImages(tuple(tracks.keypoints), images, titles, np.array(points), none_hidden)


def read_labelled_images(options: LandmarkLabelOptions) -> LabelledImages:
    """The labels with their images, in 8 bits."""
    if isinstance(options.labels, Path) and all(isinstance(v, Path) for v in options.videos):
        labelled = read_labels(
            options.labels,
            videos=options.videos,
            images=options.images,
            origin=options.origin,
            individual=options.individual,
        )
    else:
        labelled = _from_memory(options)
    return replace(labelled, images=list(map(to_uint8, labelled.images)))


def fingerprint(image: Image) -> str:
    """A hash by which a model knows the images that it learnt from, whatever they are called."""
    return hashlib.blake2b(np.ascontiguousarray(image).data, digest_size=8).hexdigest()


def hold_out_images(labelled: LabelledImages, step: int) -> LabelledImages:
    """Leave out the `step`-th image, and every `step`-th after it."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(labelled.names), 1)}
    return labelled.subset(np.flatnonzero([numbers[name] % step for name in labelled.names]))


def select_landmarks(labelled: LabelledImages, wanted: Sequence[str]) -> LabelledImages:
    """Keep these, in this order; one that the labels lack is unlabelled throughout."""
    known = labelled.landmarks
    columns = [known.index(name) if name in known else -1 for name in wanted]
    points = np.pad(labelled.points, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)[:, columns]
    occluded = np.pad(labelled.occluded, [(0, 0), (0, 1)])[:, columns]
    kept = replace(labelled, landmarks=tuple(wanted), points=points, occluded=occluded)
    return kept.subset(np.flatnonzero(is_seen(points).any(axis=1)))


def check_training_labels(labelled: LabelledImages) -> LabelledImages:
    """Refuse too few labels, and leave out landmarks that have none."""
    images, seen = list(dict.fromkeys(labelled.names)), is_seen(labelled.points)
    if len(images) < _LEAST_IMAGES:
        raise InputError(
            f"too few images are labelled: only the rows of {listing(images)}.",
            f"Label at least {_LEAST_IMAGES}, and 100 to 200 for a good model. "
            "`wingtrace landmarks suggest` picks them.",
        )
    for name, rows in zip(labelled.landmarks, seen.T, strict=True):
        if 0 < rows.sum() < _LEAST_LABELS:
            where = listing(compress(labelled.names, rows))
            raise InputError(
                f"{name} has too few labels: only in the rows of {where}.",
                f"Label it in at least {_LEAST_LABELS} images, or remove it.",
            )
    is_used = dict(zip(labelled.landmarks, seen.sum(axis=0), strict=True))
    if unused := [name for name, used in is_used.items() if not used]:
        warn(f"no image has a label for {listing(unused)}, so the model goes without.")
    if len(images) < _FEW_IMAGES:
        warn(f"{len(images)} labelled images are few; a model needs 100 to 200 to be dependable.")
    if len(images) < len(labelled):
        warn("some images have several animals. All are learnt from, but `predict` finds one.")
    return select_landmarks(labelled, [name for name, used in is_used.items() if used])


class _LandmarkEvaluation(Evaluation):
    _kind = "landmarks"

    def __init__(
        self,
        detector: LandmarkDetector,
        labelled: LabelledImages,
        within_px: float,
        learnt: int,
        caveats: Sequence[str],
    ) -> None:
        self._detector, self._labelled = detector, labelled
        self._peaks = Peaks.joined(list(detector.find(labelled.images)))
        self._errors = errors = measure_errors_px(labelled, self._peaks.best)
        largest = np.nan_to_num(errors, nan=-1.0).max(axis=1)
        self._worst = [r for r in np.argsort(-largest, kind="stable")[:_WORST] if largest[r] >= 0]
        summary = summarize_errors(errors, within_px) | {
            "method": str(detector.method),
            "images": len(set(labelled.names)),
            "learnt_images": learnt,
            "within_px": within_px,
            "landmarks": [
                {"name": name} | summarize_errors(column, within_px)
                for name, column in zip(labelled.landmarks, errors.T, strict=True)
            ],
            "occluded": summarize_errors(errors[labelled.occluded], within_px),
            "confidence": tabulate_reliability(
                errors, self._peaks.confidence[..., 0], detector.near_px
            ),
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
        rows = map(itemgetter(*keys), [*summary["landmarks"], summary | {"name": "all"}])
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
        from wingtrace.render.drawing import encode_png
        from wingtrace.render.figures import figure_bytes
        from wingtrace.render.landmark_report import draw_worst_images, landmark_report

        require_folder(path, "the report")
        labelled, rows = self._labelled, np.array(self._worst)
        sheet = draw_worst_images(labelled.subset(rows), self._peaks.best[rows], self._errors[rows])
        pictures = {"errors.png": figure_bytes(self.plot()), "worst.png": encode_png(sheet)}
        if isinstance(finder := self._detector.finder, PartsFinder):
            image = self._detector.prepare(labelled.images[0])
            pictures["parts.png"] = encode_png(finder.draw_votes(image))
        files: dict[str, str | bytes] = {
            "report.html": landmark_report(self._summary, self._caveats, pictures),
            "errors.csv": encode_table(self.errors.round(4), Path("errors.csv")),
        }
        return {path / name: content for name, content in (files | pictures).items()}


def evaluate_landmarks(detector: LandmarkDetector, options: EvaluateLandmarksOptions) -> Evaluation:
    """Score the images that the model has not learnt from; if there are none, all."""
    require_folder(options.output, "the report")
    options.progress("Reading the labels")
    given, known = read_labelled_images(options), detector.landmarks
    if not len(labelled := select_landmarks(given, known)):
        raise InputError(
            f"these labels are of {listing(given.landmarks)}, but the model finds "
            f"{listing(known)}.",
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
    options.progress("Finding landmarks")
    within_px = options.within or detector.near_px
    return _LandmarkEvaluation(detector, labelled, within_px, learnt, caveats)
