"""The order of training: a usable model first, then what time allows to improve and check it.

The landmark methods `mixture` and `parts`.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from wingtrace.core.arrays import Image, Ints, Singles, is_seen, spread_evenly
from wingtrace.core.errors import InputError, listing, require_positive
from wingtrace.core.landmarks import Labelled, Peaks
from wingtrace.core.state import State
from wingtrace.pose3d.landmarks.confidence import held_out_rows
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.parts.auxiliary import Auxiliary
from wingtrace.pose3d.landmarks.parts.discovery import discovered, parts_of, verified
from wingtrace.pose3d.landmarks.parts.examples import Examples, Layout
from wingtrace.pose3d.landmarks.parts.grids import STEP, grey_of
from wingtrace.pose3d.landmarks.parts.hog import Whitening
from wingtrace.pose3d.landmarks.parts.locator import Sightings
from wingtrace.pose3d.landmarks.parts.mixture import Mixture, landmark_windows
from wingtrace.pose3d.landmarks.parts.model import (
    Calibration,
    Model,
    calibrated,
    contents_of,
    state_of,
)
from wingtrace.pose3d.landmarks.parts.patches import Patches, patches_of
from wingtrace.pose3d.landmarks.parts.springs import pose_clusters
from wingtrace.render.part_votes import Voters, votes_picture

_LEAST_ROWS = 2
# The first model cannot be cut short, so a small budget limits its rows instead.
_ROWS_A_MINUTE, _ROWS_IN_ANY_CASE = 400, 50
_BACKGROUND_ROWS, _BACKGROUND_WINDOWS = 100, 20_000

_SHOWN_PARTS = 5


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


@dataclass(frozen=True, eq=False)
class MixtureFinder:
    """A mixture of pictorial structures."""

    landmarks: tuple[str, ...]
    model: Model
    calibration: Calibration
    with_parts: ClassVar[bool] = False

    @classmethod
    def trained(cls, labelled: Labelled, training: Training) -> Self:
        return cls(labelled.landmarks, *trained_model(labelled, training, cls.with_parts))

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(*contents_of(state))

    def state(self) -> State:
        return state_of(self.landmarks, self.model, self.calibration)

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for image in images:
            places, scores = self.model.candidates(*self.model.searched(grey_of(image)))
            yield Peaks(places[None], self.calibration.odds(scores)[None])


class PartsFinder(MixtureFinder):
    """The same, with the votes of parts discovered in unlabelled regions of the animal."""

    with_parts = True

    def drawn(self, image: Image) -> Image:
        """A BGR picture of each landmark's strongest parts, where they fired, and their votes."""
        look, explanations = self.model.searched(grey_of(image))
        pose = self.model.candidates(look, explanations)[0][:, 0]
        auxiliary, firings = self.model.auxiliary, look.firings
        if auxiliary is None or firings is None:
            return votes_picture(image, self.landmarks, pose, [Voters.none()] * len(pose))
        voters = []
        for landmark, weights in enumerate(auxiliary.weights(firings).T):
            best = np.argsort(-weights, kind="stable")[: min(_SHOWN_PARTS, (weights > 0).sum())]
            parts, places = firings.parts[best], firings.places[best]
            voted = look.to_image(2 * (places + auxiliary.offsets[parts, landmark]))
            voters.append(
                Voters(parts, auxiliary.pictures[parts], look.to_image(2 * places), voted)
            )
        return votes_picture(image, self.landmarks, pose, voters)
