"""The work of `wingtrace landmarks train`."""

import hashlib
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wingtrace.api.landmarks.labels import LabelFiles, fingerprint, fit_to_learn_from, without_every
from wingtrace.api.landmarks.model import KIND, Facts, Model
from wingtrace.api.landmarks.stopping import stop_requests
from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.landmarks import Labelled, near_px
from wingtrace.core.state import State
from wingtrace.formats import models
from wingtrace.formats.torch_weights import read_torch_weights
from wingtrace.pose3d.landmarks.methods import Training, finder_class

_OPTIONS = {
    LandmarkMethod.HEATMAP: ("steps", "mirror", "weights"),
    LandmarkMethod.VGG: (
        "steps",
        "depth",
        "freeze",
        "init",
        "augment",
        "batch",
        "input_size",
        "weights",
    ),
}


@dataclass(frozen=True)
class TrainJob:
    """`options` are those of the method, by their names on the command line."""

    labels: LabelFiles
    folder: Path
    method: LandmarkMethod = LandmarkMethod.HEATMAP
    minutes: float = 10.0
    seed: int = 0
    hold_out: int | None = None
    restart: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)


def _check(job: TrainJob) -> None:
    require_positive(job.minutes, "--minutes")
    for name in ("steps", "batch", "input_size"):
        require_positive(job.options.get(name), f"--{name.replace('_', '-')}")
    if job.hold_out is not None and job.hold_out < 2:
        raise InputError(f"--hold-out is {job.hold_out}.", "Give 2 or more; 5 keeps out a fifth.")
    if job.seed < 0:
        raise InputError(f"--seed is {job.seed}.", "Give 0 or more.")
    if foreign := [name for name in job.options if name not in _OPTIONS.get(job.method, ())]:
        flags = listing(f"--{name.replace('_', '-')}" for name in foreign)
        raise InputError(f"--method {job.method} has no {flags}.", "Leave out one or the other.")
    if "init" in job.options and "weights" in job.options:
        raise InputError("--init is for training without --weights.", "Give one of them.")


def _run_key(job: TrainJob, labelled: Labelled, fingerprints: list[str]) -> str:
    """The same for two runs if one can go on from the other. The budget may differ."""
    options = sorted((name, str(value)) for name, value in job.options.items() if name != "steps")
    terms = (str(job.method), job.seed, options, labelled.landmarks, fingerprints)
    return hashlib.sha256(repr(terms).encode() + labelled.points.tobytes()).hexdigest()


def _earlier_state(job: TrainJob, key: str) -> State | None:
    if job.restart or not (stored := models.read_checkpoint(job.folder, KIND)):
        return None
    facts, arrays = stored
    if facts.get("run") != key:
        raise InputError(
            "this unfinished training had other labels or settings.",
            "Repeat its command to finish it, give --restart to drop it, or name another folder.",
            job.folder / models.CHECKPOINT,
        )
    return State(facts["settings"], arrays)


def train_files(job: TrainJob, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Write the model's folder. Returns a summary."""
    _check(job)
    kind, folder, options = finder_class(job.method), job.folder, dict(job.options)
    progress("Reading the labels")
    everything = job.labels.read()
    with blaming(job.labels.path):
        labelled = fit_to_learn_from(
            without_every(everything, job.hold_out) if job.hold_out else everything
        )
    models.require_room_for_model(folder, KIND)
    fingerprints = list(map(fingerprint, labelled.images))
    key = _run_key(job, labelled, fingerprints)
    resume = _earlier_state(job, key)
    if "weights" in options:
        used = "features." if job.method == LandmarkMethod.VGG else ""
        options["weights"] = read_torch_weights(options["weights"], used)

    def checkpoint(state: State) -> None:
        models.write_checkpoint(
            folder, KIND, {"run": key, "settings": state.settings}, state.arrays
        )

    began, steps = time.monotonic(), options.pop("steps", None)
    with stop_requests() as is_asked:
        progress("Going on from the checkpoint" if resume else "Training")
        finder = kind.trained(
            labelled,
            Training(job.minutes, steps, job.seed, options, resume, progress, is_asked, checkpoint),
        )
        facts = Facts(
            job.method,
            labelled.landmarks,
            labelled.size_px,
            in_colour=any(image.ndim == 3 for image in labelled.images),
            finished=not is_asked(),
            image_sizes=sorted({image.shape[1::-1] for image in labelled.images}),
            fingerprints=sorted(set(fingerprints)),
        )
        # A half-trained model never takes the place of a finished one.
        is_kept = facts.finished or not models.is_finished(folder)
        if is_kept:
            Model(facts, finder).write(folder)
        if facts.finished:
            (folder / models.CHECKPOINT).unlink(missing_ok=True)
    held_out_px, limit_px = finder.state().settings["held_out_px"], near_px(facts.animal_px)
    if held_out_px and held_out_px > limit_px:
        warn(
            f"the model is {held_out_px:.1f} px off in images that it had not seen, which is much "
            f"for an animal of {facts.animal_px:.0f} px. Train for longer, label more frames, and "
            "look for wrong labels with `wingtrace landmarks evaluate`."
        )
    return {
        "method": str(job.method),
        "landmarks": list(facts.landmarks),
        "images": len(set(labelled.names)),
        "kept_out": len(set(everything.names)) - len(set(labelled.names)),
        "animal_px": facts.animal_px,
        "held_out_px": held_out_px,
        "seconds": time.monotonic() - began,
        "resumed": resume is not None,
        "stopped": not facts.finished,
        "resumable": (folder / models.CHECKPOINT).exists(),
        "written": [str(folder if is_kept else folder / models.CHECKPOINT)]
        * (is_kept or (folder / models.CHECKPOINT).exists()),
    }
