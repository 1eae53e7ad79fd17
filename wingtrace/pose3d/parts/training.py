"""The order of training: a usable model first, then what time allows to improve and check it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Ints, Singles, is_seen, spread_evenly
from wingtrace.core.errors import InputError, listing, require_positive
from wingtrace.core.landmarks import Labelled
from wingtrace.pose3d.landmarks.confidence import held_out_rows
from wingtrace.pose3d.landmarks.interface import Training
from wingtrace.pose3d.parts.auxiliary import Auxiliary
from wingtrace.pose3d.parts.calibration import Calibration, calibrated
from wingtrace.pose3d.parts.discovery import discovered
from wingtrace.pose3d.parts.examples import Examples
from wingtrace.pose3d.parts.grids import STEP
from wingtrace.pose3d.parts.layout import Layout
from wingtrace.pose3d.parts.locator import Sightings
from wingtrace.pose3d.parts.mixture import Mixture, landmark_windows
from wingtrace.pose3d.parts.model import Model
from wingtrace.pose3d.parts.patches import Patches, patches_of
from wingtrace.pose3d.parts.predictiveness import parts_of, verified
from wingtrace.pose3d.parts.springs import pose_clusters
from wingtrace.pose3d.parts.whitening import Whitening

_LEAST_ROWS = 2
# The first model cannot be cut short, so a small budget limits its rows instead.
_ROWS_A_MINUTE, _ROWS_IN_ANY_CASE = 400, 50
_BACKGROUND_ROWS, _BACKGROUND_WINDOWS = 100, 20_000


class _Budget:
    """The time that is left of a training which began at `began`."""

    def __init__(self, training: Training, began: float) -> None:
        self._start, self._training = time.monotonic(), training
        self._seconds = began + 60 * training.minutes - self._start

    def until(self, share: float) -> Callable[[], bool]:
        """Tells when that share of the time is spent, or the user wants to stop."""
        end = self._start + self._seconds * share
        return lambda: time.monotonic() >= end or self._training.should_stop()


def _whitening(examples: Examples, rng: np.random.Generator) -> Whitening:
    greys = examples.subset(spread_evenly(np.arange(len(examples)), _BACKGROUND_ROWS)).greys
    return Whitening.of(greys, examples.contrast, _BACKGROUND_WINDOWS // len(greys), rng)


@dataclass(frozen=True, eq=False)
class _Material:
    """What the final model and the one that is checked have in common."""

    layout: Layout
    examples: Examples
    whitening: Whitening
    sightings: Sightings
    features: Singles

    @classmethod
    def of(cls, labelled: Labelled, rng: np.random.Generator) -> "_Material":
        layout = Layout.of(labelled)
        examples = Examples.of(labelled, layout)
        whitening = _whitening(examples, rng)
        sightings = Sightings.of(labelled, layout, examples.contrast, rng)
        return cls(layout, examples, whitening, sightings, landmark_windows(examples))

    def mixture(self, rows: Ints) -> Model:
        points = self.examples.points[rows]
        centres = np.nanmean(points - self.layout.shape / self.layout.pixel_px, axis=1)
        poses = (points - centres[:, None]) / STEP
        clusters = pose_clusters(poses)
        locator = self.sightings.locator([rows[cluster] for cluster in clusters])
        mixture = Mixture.fitted(poses, clusters, self.features[rows], self.whitening)
        return Model(self.layout, locator, mixture)


@dataclass(frozen=True, eq=False)
class _PartMaterial:
    """Parts are found at half the scale, where they see what a landmark's own patch cannot."""

    examples: Examples
    whitening: Whitening
    patches: Patches

    @classmethod
    def of(
        cls, examples: Examples, rng: np.random.Generator, is_over: Callable[[], bool]
    ) -> "_PartMaterial | None":
        examples = examples.halved()
        patches = None if is_over() else patches_of(examples, rng, is_over)
        return None if patches is None else cls(examples, _whitening(examples, rng), patches)

    def auxiliary(self, rows: Ints, seed: int, budget: _Budget, share: float) -> Auxiliary | None:
        """From some rows, within a share of the budget."""
        rng, examples = np.random.default_rng(seed), self.examples
        clusters = discovered(self.patches, examples.points, rows, rng, budget.until(share - 0.17))
        auxiliary = parts_of(clusters, examples, self.whitening, budget.until(share - 0.1))
        if auxiliary is None:
            return None
        return verified(auxiliary, examples.subset(rng.permutation(rows)), budget.until(share))


def _usable(labelled: Labelled, training: Training) -> Labelled:
    require_positive(training.minutes, "The training time in minutes")
    if training.options:
        raise InputError(
            f"The methods mixture and parts have no option {listing(training.options)}.",
            "Leave it out.",
        )
    seen = is_seen(labelled.points)
    rows = np.flatnonzero(seen.any(axis=1))
    if len(rows) < _LEAST_ROWS:
        raise InputError(
            f"At least {_LEAST_ROWS} labelled animals are needed, and there are {len(rows)}.",
            "Label more images.",
        )
    if unseen := [name for i, name in enumerate(labelled.landmarks) if not seen[:, i].any()]:
        raise InputError(
            f"No image has a label for {listing(unseen)}.", "Label each landmark, or remove it."
        )
    most = int(max(_ROWS_A_MINUTE * training.minutes, _ROWS_IN_ANY_CASE))
    if len(rows) > most:
        training.progress(f"There is time for about {most} of {len(rows)} labelled animals")
        rows = np.union1d(spread_evenly(rows, most), seen.argmax(axis=0))
    return labelled.subset(rows)


def _split(labelled: Labelled) -> tuple[Ints, Ints]:
    """`held_out_rows`, but an image is fitted if a landmark is labelled in no fitted one."""
    fitted, held = held_out_rows(labelled)
    seen, names = is_seen(labelled.points), np.asarray(labelled.names)
    needed = seen.argmax(axis=0)[~seen[fitted].any(axis=0)]
    is_needed = np.isin(names[held], names[needed])
    return np.union1d(fitted, held[is_needed]), held[~is_needed]


def trained_model(
    labelled: Labelled, training: Training, with_parts: bool
) -> tuple[Model, Calibration]:
    """A model of all rows, and the calibration of its twin that never saw the held-out ones."""
    began, rng = time.monotonic(), np.random.default_rng(training.seed)
    labelled = _usable(labelled, training)
    material, everything = _Material.of(labelled, rng), np.arange(len(labelled))
    model = material.mixture(everything)
    training.progress(
        f"Fitted {len(model.mixture.offsets)} poses and {len(model.mixture.detectors)} appearances"
    )
    budget = _Budget(training, began)
    parts = _PartMaterial.of(material.examples, rng, budget.until(0.25)) if with_parts else None
    if parts is not None:
        auxiliary = parts.auxiliary(everything, training.seed, budget, 0.55)
        model = replace(model, auxiliary=auxiliary)
    if with_parts:
        count = 0 if model.auxiliary is None else len(model.auxiliary.detectors)
        training.progress(f"Found {count} auxiliary parts")
    fitted, held = _split(labelled)
    if not len(held) or budget.until(0.85)():
        return model, Calibration()
    twin = material.mixture(fitted)
    if parts is not None and model.auxiliary is not None:
        auxiliary = parts.auxiliary(fitted, training.seed, budget, 0.88)
        twin = replace(twin, auxiliary=auxiliary)
    calibration = calibrated(twin, labelled, held, budget.until(0.95))
    if calibration.held_out_px is not None:
        training.progress(f"Mean error on held-out images: {calibration.held_out_px:.1f} px")
    return model, calibration
