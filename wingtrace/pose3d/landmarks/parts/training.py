"""The methods `mixture` and `parts`: a usable model first, then what time allows to improve it."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from wingtrace.core.arrays import Image, Ints, is_seen, sample_evenly
from wingtrace.core.errors import InputError, listing, require_positive
from wingtrace.core.landmarks import LabelledImages, Peaks
from wingtrace.core.state import ModelState
from wingtrace.pose3d.landmarks.confidence import split_held_out
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.parts.alignment import CoarseFeatures, Examples, MeanShape
from wingtrace.pose3d.landmarks.parts.auxiliary import (
    AuxiliaryParts,
    cluster_patches,
    train_parts,
    verify_parts,
)
from wingtrace.pose3d.landmarks.parts.features import STEP, Whitening, to_grey
from wingtrace.pose3d.landmarks.parts.mixture import Mixture, cluster_poses, landmark_windows
from wingtrace.pose3d.landmarks.parts.model import (
    PartsModel,
    calibrate_odds,
    restore_model,
    store_model,
)
from wingtrace.pose3d.landmarks.parts.patches import PatchDescriptors, sample_patches
from wingtrace.render.part_votes import Voters, render_votes

_MIN_ROWS = 2  # a spring's variance needs as many
# The first model cannot be cut short, so a small budget limits its rows instead.
_ROWS_A_MINUTE, _ROWS_IN_ANY_CASE = 400, 50
_BACKGROUND_ROWS, _BACKGROUND_WINDOWS = 100, 20_000  # the whitening's sample; they bound its time
_SHOWN_PARTS = 5  # for each landmark, in the picture of the votes


class _Budget:
    """The time that is left of a training which began at `began`."""

    def __init__(self, training: Training, began: float) -> None:
        self._start, self._training = time.monotonic(), training
        self._seconds = began + 60 * training.minutes - self._start

    def until(self, share: float) -> Callable[[], bool]:
        """Return a test of whether that share of the time is spent, or the user wants to stop."""
        end = self._start + self._seconds * share
        return lambda: time.monotonic() >= end or self._training.should_stop()


def _fit_whitening(examples: Examples, rng: np.random.Generator) -> Whitening:
    greys = examples.subset(sample_evenly(np.arange(len(examples)), _BACKGROUND_ROWS)).greys
    return Whitening.fit(greys, examples.contrast, _BACKGROUND_WINDOWS // len(greys), rng)


class _MixtureTrainer:
    """Holds the features that the final model and the validated one have in common."""

    def __init__(self, labelled: LabelledImages, rng: np.random.Generator) -> None:
        self.layout = MeanShape.from_labels(labelled)
        self.examples = Examples.from_labels(labelled, self.layout)
        self.whitening = _fit_whitening(self.examples, rng)
        self.coarse = CoarseFeatures.from_labels(labelled, self.layout, self.examples.contrast, rng)
        self.features = landmark_windows(self.examples)

    def fit(self, rows: Ints) -> PartsModel:
        points = self.examples.points[rows]
        centres = np.nanmean(points - self.layout.shape / self.layout.pixel_px, axis=1)
        poses = (points - centres[:, None]) / STEP
        clusters = cluster_poses(poses)
        locator = self.coarse.locator([rows[cluster] for cluster in clusters])
        mixture = Mixture.fit(poses, clusters, self.features[rows], self.whitening)
        return PartsModel(self.layout, locator, mixture)


@dataclass(frozen=True, eq=False)
class _PartTrainer:
    """Parts are found at half the scale, where they see what a landmark's own patch cannot."""

    examples: Examples
    whitening: Whitening
    patches: PatchDescriptors

    @classmethod
    def prepare(
        cls, examples: Examples, rng: np.random.Generator, is_over: Callable[[], bool]
    ) -> Self | None:
        examples = examples.halved()
        patches = None if is_over() else sample_patches(examples, rng, is_over)
        return None if patches is None else cls(examples, _fit_whitening(examples, rng), patches)

    def fit(self, rows: Ints, seed: int, budget: _Budget, share: float) -> AuxiliaryParts | None:
        """Discover parts in some rows, by the time that `share` of the budget is spent."""
        rng, examples = np.random.default_rng(seed), self.examples
        clusters = cluster_patches(
            self.patches, examples.points, rows, rng, budget.until(share - 0.17)
        )
        auxiliary = train_parts(clusters, examples, self.whitening, budget.until(share - 0.1))
        if auxiliary is None:
            return None
        return verify_parts(auxiliary, examples.subset(rng.permutation(rows)), budget.until(share))


def _select_rows(labelled: LabelledImages, training: Training) -> LabelledImages:
    require_positive(training.minutes, "The training time in minutes")
    if training.options:
        raise InputError(
            f"The methods mixture and parts have no option {listing(training.options)}.",
            "Leave it out.",
        )
    seen = is_seen(labelled.points)
    rows = np.flatnonzero(seen.any(axis=1))
    if len(rows) < _MIN_ROWS:
        raise InputError(
            f"At least {_MIN_ROWS} labelled animals are needed, and there are {len(rows)}.",
            "Label more images.",
        )
    if unseen := [name for i, name in enumerate(labelled.landmarks) if not seen[:, i].any()]:
        raise InputError(
            f"No image has a label for {listing(unseen)}.", "Label each landmark, or remove it."
        )
    most = int(max(_ROWS_A_MINUTE * training.minutes, _ROWS_IN_ANY_CASE))
    if len(rows) > most:
        training.progress(f"There is time for about {most} of {len(rows)} labelled animals")
        rows = np.union1d(sample_evenly(rows, most), seen.argmax(axis=0))
    return labelled.subset(rows)


def _split(labelled: LabelledImages) -> tuple[Ints, Ints]:
    """Split as `split_held_out` does, but keep a label of every landmark among the fitted rows."""
    fitted, held = split_held_out(labelled)
    seen, names = is_seen(labelled.points), np.asarray(labelled.names)
    needed = seen.argmax(axis=0)[~seen[fitted].any(axis=0)]
    is_needed = np.isin(names[held], names[needed])
    return np.union1d(fitted, held[is_needed]), held[~is_needed]


def _train_model(labelled: LabelledImages, training: Training, with_parts: bool) -> PartsModel:
    """Fit a model to all rows, and calibrate it by a twin that never saw the held-out ones."""
    began, rng = time.monotonic(), np.random.default_rng(training.seed)
    labelled = _select_rows(labelled, training)
    mixtures, everything = _MixtureTrainer(labelled, rng), np.arange(len(labelled))
    model = mixtures.fit(everything)
    training.progress(
        f"Fitted {len(model.mixture.offsets)} poses and {len(model.mixture.detectors)} appearances"
    )
    budget = _Budget(training, began)
    parts = _PartTrainer.prepare(mixtures.examples, rng, budget.until(0.25)) if with_parts else None
    if parts is not None:
        model = replace(model, auxiliary=parts.fit(everything, training.seed, budget, 0.55))
    if with_parts:
        count = 0 if model.auxiliary is None else len(model.auxiliary.detectors)
        training.progress(f"Found {count} auxiliary parts")
    fitted, held = _split(labelled)
    if not len(held) or budget.until(0.85)():
        return model
    twin = mixtures.fit(fitted)
    if parts is not None and model.auxiliary is not None:
        twin = replace(twin, auxiliary=parts.fit(fitted, training.seed, budget, 0.88))
    odds, held_out_px = calibrate_odds(twin, labelled, held, budget.until(0.95))
    if held_out_px is not None:
        training.progress(f"Mean error on held-out images: {held_out_px:.1f} px")
    return replace(model, odds=odds, held_out_px=held_out_px)


@dataclass(frozen=True, eq=False)
class MixtureFinder:
    """A mixture of pictorial structures."""

    landmarks: tuple[str, ...]
    model: PartsModel
    with_parts: ClassVar[bool] = False

    @classmethod
    def trained(cls, labelled: LabelledImages, training: Training) -> Self:
        return cls(labelled.landmarks, _train_model(labelled, training, cls.with_parts))

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        return cls(*restore_model(state))

    def state(self) -> ModelState:
        return store_model(self.landmarks, self.model)

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        for image in images:
            places, scores = self.model.candidates(self.model.search(to_grey(image)))
            yield Peaks(places[None], self.model.odds(scores)[None])


class PartsFinder(MixtureFinder):
    """The same, with the votes of parts discovered in unlabelled regions of the animal."""

    with_parts = True

    def draw_votes(self, image: Image) -> Image:
        """Draw each landmark's strongest parts, where they fired, and their votes, in BGR."""
        found = self.model.search(to_grey(image))
        pose = self.model.candidates(found)[0][:, 0]
        auxiliary, firings = self.model.auxiliary, found.firings
        if auxiliary is None or firings is None:
            return render_votes(image, self.landmarks, pose, [Voters.none()] * len(pose))
        voters = []
        for landmark, weights in enumerate(auxiliary.weights(firings).T):
            best = np.argsort(-weights, kind="stable")[: min(_SHOWN_PARTS, (weights > 0).sum())]
            parts, places = firings.parts[best], firings.places[best]
            voted = found.to_image(2 * (places + auxiliary.offsets[parts, landmark]))
            fired = found.to_image(2 * places)
            voters.append(Voters(parts, auxiliary.pictures[parts], fired, voted))
        return render_votes(image, self.landmarks, pose, voters)
