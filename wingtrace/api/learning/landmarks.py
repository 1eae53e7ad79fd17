"""`train_landmarks` and its model, which finds an animal's landmarks in images."""

import hashlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from wingtrace.api.learning.base import Evaluation, TrainedModel, model_method
from wingtrace.api.learning.landmark_labels import (
    check_training_labels,
    evaluate_landmarks,
    fingerprint,
    hold_out_images,
    read_labelled_images,
)
from wingtrace.api.learning.landmark_tracks import LandmarkDetector, Landmarks, track_landmarks
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.options.learning import (
    EvaluateLandmarksOptions,
    PredictLandmarksOptions,
    TrainLandmarksOptions,
)
from wingtrace.api.result import Summary, command
from wingtrace.core.choices import LandmarkMethod, parse_choice
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.landmarks import LabelledImages
from wingtrace.core.state import ModelState
from wingtrace.formats import models
from wingtrace.formats.models import read_torch_weights
from wingtrace.pose3d.landmarks.methods import Training, import_finder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KIND = "landmarks"
_METHOD_OPTIONS = {
    "heatmap": ("steps", "mirror", "weights"),
    "vgg": ("steps", "weights", "depth", "freeze", "init", "augment", "batch", "input_size"),
}


class LandmarkModel(TrainedModel):
    """Finds an animal's landmarks in images. From `train_landmarks` or `read_model`.

    Attributes:
        landmarks: Their names.
        method: The name of its method.
    """

    _kind = _KIND

    def __init__(self, detector: LandmarkDetector, finished: bool) -> None:
        self.landmarks = self._targets = list(detector.landmarks)
        self.method = str(detector.method)
        self._detector, self._finished = detector, finished

    def _to_state(self) -> ModelState:
        detector, state = self._detector, self._detector.finder.state()
        facts = {
            "settings": state.settings,
            "method": self.method,
            "landmarks": self.landmarks,
            "animal_px": detector.animal_px,
            "in_colour": detector.in_colour,
            "finished": self._finished,
            "image_sizes": detector.image_sizes,
            "fingerprints": detector.fingerprints,
        }
        return ModelState(facts, state.arrays)

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        facts, method = state.settings, parse_choice(LandmarkMethod, state.settings["method"])
        finder = import_finder(method).from_state(ModelState(facts["settings"], state.arrays))
        keys = "landmarks", "animal_px", "in_colour", "image_sizes", "fingerprints"
        return cls(LandmarkDetector(method, finder, *(facts[k] for k in keys)), facts["finished"])

    @staticmethod
    def _describe_training(summary: Summary) -> Iterator[str]:
        yield (
            f"{'Stopped' if summary['stopped'] else 'Trained'} {summary['method']} on "
            f"{len(summary['landmarks'])} landmarks in {summary['images']} images, "
            f"after {summary['seconds']:.0f} s"
            + ", going on from a checkpoint"
            * summary["resumed"]
        )
        if summary["held_out_px"] is not None:
            yield (
                f"Mean error in images that it had not yet seen: {summary['held_out_px']:.2f} px, "
                f"on an animal of {summary['animal_px']:.0f} px"
            )
        if summary["kept_out"]:
            yield f"{summary['kept_out']} images were kept out for `wingtrace landmarks evaluate`"
        if summary["resumable"]:
            yield "The same command goes on from here"

    def plot(self) -> "Figure":
        """Draw its mean error on held-out images, beside the error that still counts as right."""
        from wingtrace.render.plots import plot_bars

        held_out_px = self._detector.finder.state().settings["held_out_px"]
        bars = {"held-out error": held_out_px, "counts as right": self._detector.near_px}
        return plot_bars(pd.Series(bars, dtype=float).to_frame("pixels"))

    def save(self, path: PathLike) -> list[Path]:
        """Write the model's folder, which `read_model` opens, and return it in a list.

        Args:
            path: The folder. A training that was stopped never replaces a finished model there.
        """
        if not self._finished and models.is_finished(Path(path)):
            warn(f"{path} holds a finished model, which this half-trained one does not replace.")
            return []
        return super().save(path)

    @model_method(PredictLandmarksOptions, _KIND)
    def predict(self, options: PredictLandmarksOptions) -> Landmarks:
        """Find the landmarks in every frame: in 3D with a rig, else in each video's pixels.

        tracks = model.predict(["cam1.mp4", "cam2.mp4"], rig="rig.toml").tracks
        """
        return track_landmarks(self._detector, options)

    @model_method(EvaluateLandmarksOptions, _KIND)
    def evaluate(self, options: EvaluateLandmarksOptions) -> Evaluation:
        """Measure the model's errors in the labelled images that it has not learnt from.

        errors = model.evaluate("labels.csv").table
        """
        return evaluate_landmarks(self._detector, options)


@contextmanager
def _catching_interrupt() -> Iterator[Callable[[], bool]]:
    """Tells whether Ctrl-C, or a scheduler's SIGTERM, has come. A second one acts as usual."""
    asked = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    usual = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for kind, handler in usual.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)

    def note(*_: object) -> None:
        asked.set()
        restore()

    for kind in usual:
        signal.signal(kind, note)
    try:
        yield asked.is_set
    finally:
        restore()


def _method_options(options: TrainLandmarksOptions) -> dict[str, Any]:
    """Those that were given of the options that only some methods have."""
    names = dict.fromkeys(name for names in _METHOD_OPTIONS.values() for name in names)
    given = {name: getattr(options, name) for name in names if options.is_given(name)}
    if foreign := [f"`{n}`" for n in given if n not in _METHOD_OPTIONS.get(options.method, ())]:
        cause = f'`method="{options.method}"` has no {listing(foreign)}.'
        raise InputError(cause, "Leave out one or the other.")
    if options.init and options.weights:
        raise InputError("`init` is for training without `weights`.", "Give one of them.")
    return {name: value for name, value in given.items() if name != "steps"}


def _run_key(
    options: TrainLandmarksOptions, labelled: LabelledImages, fingerprints: list[str]
) -> str:
    """A hash that two runs share if one can go on from the other. Their budgets may differ."""
    settings = sorted((name, str(value)) for name, value in _method_options(options).items())
    terms = (str(options.method), options.seed, settings, labelled.landmarks, fingerprints)
    return hashlib.sha256(repr(terms).encode() + labelled.points.tobytes()).hexdigest()


def _read_checkpoint(folder: Path, key: str) -> ModelState | None:
    if not (stored := models.read_checkpoint(folder, _KIND)):
        return None
    facts, arrays = stored
    if facts.get("run") != key:
        raise InputError(
            "this unfinished training had other labels or settings.",
            "Repeat its command to finish it, give `restart=True` to drop it, or name another "
            "folder.",
            folder / models.CHECKPOINT,
        )
    return ModelState(facts["settings"], arrays)


def _conclude(model: LandmarkModel, folder: Path) -> bool:
    """Save the model or keep a finished one, and tell whether a checkpoint is left."""
    checkpoint = folder / models.CHECKPOINT
    if model._finished or not (models.is_finished(folder) and checkpoint.exists()):
        model.save(folder)
    else:
        model.written = [checkpoint]
    if model._finished:
        checkpoint.unlink(missing_ok=True)
    return checkpoint.exists()


@command(TrainLandmarksOptions)
def train_landmarks(options: TrainLandmarksOptions) -> LandmarkModel:
    """Learn to find landmarks from labelled frames.

    Ctrl-C ends the training early, and gives the best model so far with `stopped` in its summary.
    With `output`, a network leaves a checkpoint there, from which the same call goes on.

        model = wingtrace.train_landmarks("CollectedData.csv", minutes=5)
        model.predict("cam1.mp4").tracks
    """
    settings, method, folder = _method_options(options), options.method, options.output
    finder_type = import_finder(method)
    options.progress("Reading the labels")
    labelled = everything = read_labelled_images(options)
    if options.hold_out:
        labelled = hold_out_images(everything, options.hold_out)
    with blaming(options.labels if isinstance(options.labels, Path) else None):
        labelled = check_training_labels(labelled)
    if folder:
        models.require_room_for_model(folder, _KIND)
    fingerprints = list(map(fingerprint, labelled.images))
    key = _run_key(options, labelled, fingerprints)
    resume = _read_checkpoint(folder, key) if folder and not options.restart else None
    if options.weights:
        prefix = "features." if method is LandmarkMethod.VGG else ""
        settings["weights"] = read_torch_weights(options.weights, prefix)

    def save(state: ModelState) -> None:
        if folder:
            facts = {"run": key, "settings": state.settings}
            models.write_checkpoint(folder, _KIND, facts, state.arrays)

    began = time.monotonic()
    with _catching_interrupt() as is_stopped:
        options.progress("Going on from the checkpoint" if resume else "Training")
        terms = Training(options.minutes, options.steps, options.seed, settings, resume)
        terms = replace(terms, progress=options.progress, should_stop=is_stopped, checkpoint=save)
        finder = finder_type.trained(labelled, terms)
        detector = LandmarkDetector(
            method,
            finder,
            labelled.landmarks,
            labelled.size_px,
            in_colour=any(image.ndim == 3 for image in labelled.images),
            image_sizes=sorted({image.shape[1::-1] for image in labelled.images}),
            fingerprints=sorted(set(fingerprints)),
        )
        model = LandmarkModel(detector, finished=not is_stopped())
        is_resumable = bool(folder and _conclude(model, folder))
    held_out_px = finder.state().settings["held_out_px"]
    if held_out_px and held_out_px > detector.near_px:
        warn(
            f"the model is {held_out_px:.1f} px off in images that it had not seen, which is much "
            f"for an animal of {detector.animal_px:.0f} px. Train for longer, label more frames, "
            "and look for wrong labels with `wingtrace landmarks evaluate`."
        )
    model._training = {
        "method": model.method,
        "landmarks": model.landmarks,
        "images": len(set(labelled.names)),
        "kept_out": len(set(everything.names)) - len(set(labelled.names)),
        "animal_px": detector.animal_px,
        "held_out_px": held_out_px,
        "seconds": time.monotonic() - began,
        "resumed": resume is not None,
        "stopped": not model._finished,
        "resumable": is_resumable,
    }
    return model
