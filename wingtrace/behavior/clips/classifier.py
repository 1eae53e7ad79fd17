"""Classifying clips in two stages, and cross-validating that.

The first stage tells still clips by the area that moves (Sandikci, chapter 2). The second is one of
the methods.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from wingtrace.behavior.clips.clip import Arrays, Clip, ClipScorer
from wingtrace.behavior.clips.methods import BagSvm, Combined, Gradients, NearestBag, Poses
from wingtrace.behavior.clips.wavelet import Wavelet
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median
from wingtrace.core.choices import ClipMethod
from wingtrace.core.state import ModelState

_STILL_AREA_RATIO = 2.0  # by which all other clips must exceed a class that is guessed to be still

METHODS: dict[ClipMethod, type[ClipScorer]] = {
    ClipMethod.COMBINED: Combined,
    ClipMethod.WAVELET: Wavelet,
    ClipMethod.POSES: Poses,
    ClipMethod.GRADIENTS: Gradients,
    ClipMethod.POINTS_NN: NearestBag,
    ClipMethod.POINTS_SVM: BagSvm,
}
AUTOMATIC, NO_CLASS = -1, -2


@dataclass(frozen=True)
class StillnessStage:
    """One Gaussian for the area of the class `kind`, and one for all the others."""

    kind: int
    means: Sequence[float]
    deviations: Sequence[float]

    @classmethod
    def fit(cls, areas: Floats, classes: Ints, kind: int) -> Self:
        groups = areas[classes == kind], areas[classes != kind]
        means = [float(group.mean()) for group in groups]
        # Clips in which nothing at all moves would leave no room for one with a twitch.
        least = max(0.1 * (float(groups[1].min()) - means[0]), 1e-6)
        return cls(kind, means, [max(float(group.std()), least) for group in groups])

    def is_still(self, areas: Floats) -> Mask:
        still, other = (
            -0.5 * ((np.maximum(areas, self.means[0]) - mean) / deviation) ** 2 - np.log(deviation)
            for mean, deviation in zip(self.means, self.deviations, strict=True)
        )
        is_still: Mask = (still > other) & (areas < self.means[1])
        return is_still


def find_still_class(areas: Floats, classes: Ints) -> int | None:
    """Return the class whose clips all move far less than any other, if there is one."""
    kind = int(classes[areas.argmin()])
    is_clear = _STILL_AREA_RATIO * areas[classes == kind].max() < areas[classes != kind].min()
    return kind if is_clear else None


def describe_clip(clip: Clip, method: ClipMethod) -> Arrays:
    return {**METHODS[method].describe(clip), "area": np.array(clip.survey.area)}


def _areas(clips: Sequence[Arrays]) -> Floats:
    return np.array([clip["area"] for clip in clips])


@dataclass(frozen=True, eq=False)
class ClipClassifier:
    """The second stage knows the classes `kinds`. It is None if there is just one."""

    method: ClipMethod
    first: StillnessStage | None
    second: ClipScorer | None
    kinds: Sequence[int]

    @classmethod
    def fit(
        cls, clips: Sequence[Arrays], classes: Ints, method: ClipMethod, still: int, seed: int
    ) -> Self:
        """Learn both stages. `still` is the first stage's class, or AUTOMATIC or NO_CLASS."""
        areas = _areas(clips)
        first = None
        if len(set(classes)) > 1:
            kind = find_still_class(areas, classes) if still == AUTOMATIC else still
            if kind is not None and kind in classes:
                first = StillnessStage.fit(areas, classes, kind)
        rest = np.flatnonzero(classes != (first.kind if first else NO_CLASS)).tolist()
        kinds, numbers = np.unique(classes[rest], return_inverse=True)
        if len(kinds) == 1:
            return cls(method, first, None, kinds.tolist())
        second = METHODS[method].fit([clips[index] for index in rest], numbers, seed)
        return cls(method, first, second, kinds.tolist())

    def classify(self, clips: Sequence[Arrays]) -> tuple[Ints, Floats]:
        """Return each clip's class, and its lead over the next; NaN if the first stage decided."""
        classes, leads = np.full(len(clips), self.kinds[0]), np.full(len(clips), np.nan)
        if self.second:
            scores = self.second.scores(clips)
            classes = np.array(self.kinds)[scores.argmax(axis=1)]
            leads = np.diff(np.sort(scores)[:, -2:])[:, 0]
        if self.first:
            is_still = self.first.is_still(_areas(clips))
            classes[is_still], leads[is_still] = self.first.kind, np.nan
        return classes, leads

    def state(self) -> ModelState:
        first = self.first and asdict(self.first)
        facts = {"method": self.method, "first": first, "kinds": self.kinds}
        return ModelState(facts, vars(self.second) if self.second else {})

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        facts, method = state.settings, ClipMethod(state.settings["method"])
        second = METHODS[method](**state.arrays) if len(facts["kinds"]) > 1 else None
        return cls(
            method, facts["first"] and StillnessStage(**facts["first"]), second, facts["kinds"]
        )


def assign_folds(classes: Ints, subjects: Sequence[str], count: int | None) -> Ints:
    """Give each clip its fold: by subject if there are any, else by dealing out each class."""
    if subjects:
        numbers = np.unique(subjects, return_inverse=True)[1]
        return numbers % (count or len(subjects))
    return np.argsort(np.argsort(classes, kind="stable")) % (count or 5)


def cross_validate(
    clips: Sequence[Arrays], classes: Ints, folds: Ints, method: ClipMethod, still: int, seed: int
) -> tuple[Ints, Floats]:
    found, leads = np.empty_like(classes), np.empty(len(classes))
    for fold in np.unique(folds):
        rest, held = (np.flatnonzero(mask).tolist() for mask in (folds != fold, folds == fold))
        classifier = ClipClassifier.fit(
            [clips[i] for i in rest], classes[rest], method, still, seed
        )
        found[held], leads[held] = classifier.classify([clips[i] for i in held])
    return found, leads


@dataclass(frozen=True)
class PlattScaling:
    """Platt scaling, from a clip's lead to the probability that its class is right."""

    slope: float
    offset: float
    first_stage: float

    @classmethod
    def of(cls, leads: Floats, is_right: Mask) -> Self:
        """Fit to cross-validated leads. Two ties are added, one right and one wrong."""
        is_first = np.isnan(leads)
        first_stage = float((is_right[is_first].sum() + 1) / (is_first.sum() + 2))
        known, unit = leads[~is_first], finite_median(leads) or 1.0
        if not len(known):
            return cls(0.0, 0.0, first_stage)
        fit = LogisticRegression().fit(
            np.append(known / unit, [0, 0])[:, None],
            np.append(is_right[~is_first], [False, True]),
            np.full(len(known) + 2, 30.0),  # weakens the penalty, whose argument differs by version
        )
        return cls(float(fit.coef_[0, 0] / unit), float(fit.intercept_[0]), first_stage)

    def chances(self, leads: Floats) -> Floats:
        chances: Floats = expit(self.slope * leads + self.offset)
        return np.nan_to_num(chances, nan=self.first_stage)
