"""Both stages together, and their cross-validation.

The first stage: telling still clips by the area that moves (Sandikci, chapter 2).
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from wingtrace.behavior.clips.bags import BagSvm, NearestBag
from wingtrace.behavior.clips.clip import Arrays, Clip, Method
from wingtrace.behavior.clips.combined import Combined
from wingtrace.behavior.clips.gradients import Gradients
from wingtrace.behavior.clips.poses import Poses
from wingtrace.behavior.clips.wavelet import Wavelet
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median
from wingtrace.core.choices import ClipMethod
from wingtrace.core.state import State

_CLEAR = 2.0  # times the area of any still clip that all others have, if none is named

METHODS: dict[ClipMethod, type[Method]] = {
    ClipMethod.COMBINED: Combined,
    ClipMethod.WAVELET: Wavelet,
    ClipMethod.POSES: Poses,
    ClipMethod.GRADIENTS: Gradients,
    ClipMethod.POINTS_NN: NearestBag,
    ClipMethod.POINTS_SVM: BagSvm,
}
AUTOMATIC, NO_CLASS = -1, -2


@dataclass(frozen=True)
class Stillness:
    """One Gaussian for the area of the class `kind`, and one for all the others."""

    kind: int
    means: Sequence[float]
    deviations: Sequence[float]

    @classmethod
    def fitted(cls, areas: Floats, classes: Ints, kind: int) -> "Stillness":
        groups = areas[classes == kind], areas[classes != kind]
        means = [float(own.mean()) for own in groups]
        # Clips in which nothing at all moves would leave no room for one with a twitch.
        least = max(0.1 * (float(groups[1].min()) - means[0]), 1e-6)
        return cls(kind, means, [max(float(own.std()), least) for own in groups])

    def is_still(self, areas: Floats) -> Mask:
        still, other = (
            -0.5 * ((np.maximum(areas, self.means[0]) - mean) / deviation) ** 2 - np.log(deviation)
            for mean, deviation in zip(self.means, self.deviations, strict=True)
        )
        is_still: Mask = (still > other) & (areas < self.means[1])
        return is_still


def plainly_still(areas: Floats, classes: Ints) -> int | None:
    """The class whose clips all move far less than any other, if there is one."""
    kind = int(classes[areas.argmin()])
    is_clear = _CLEAR * areas[classes == kind].max() < areas[classes != kind].min()
    return kind if is_clear else None


def described(clip: Clip, method: ClipMethod) -> Arrays:
    return {**METHODS[method].described(clip), "area": np.array(clip.survey.area)}


def _areas(clips: Sequence[Arrays]) -> Floats:
    return np.array([own["area"] for own in clips])


@dataclass(frozen=True, eq=False)
class Classifier:
    """The second stage knows the classes `kinds`. It is None if there is just one."""

    method: ClipMethod
    first: Stillness | None
    second: Method | None
    kinds: Sequence[int]

    @classmethod
    def fitted(
        cls, clips: Sequence[Arrays], classes: Ints, method: ClipMethod, still: int, seed: int
    ) -> "Classifier":
        """`still` is the class of the first stage, or AUTOMATIC or NO_CLASS."""
        first, areas = None, _areas(clips)
        if len(set(classes)) > 1:
            kind = plainly_still(areas, classes) if still == AUTOMATIC else still
            if kind is not None and kind in classes:
                first = Stillness.fitted(areas, classes, kind)
        rest = np.flatnonzero(classes != (first.kind if first else NO_CLASS)).tolist()
        kinds, own = np.unique(classes[rest], return_inverse=True)
        if len(kinds) == 1:
            return cls(method, first, None, kinds.tolist())
        second = METHODS[method].fitted([clips[index] for index in rest], own, seed)
        return cls(method, first, second, kinds.tolist())

    def classified(self, clips: Sequence[Arrays]) -> tuple[Ints, Floats]:
        """Each one's class, and its lead over the next best; NaN if the first stage decided."""
        classes, leads = np.full(len(clips), self.kinds[0]), np.full(len(clips), np.nan)
        if self.second:
            scores = self.second.scores(clips)
            classes = np.array(self.kinds)[scores.argmax(axis=1)]
            leads = np.diff(np.sort(scores)[:, -2:])[:, 0]
        if self.first:
            is_still = self.first.is_still(_areas(clips))
            classes[is_still], leads[is_still] = self.first.kind, np.nan
        return classes, leads

    def state(self) -> State:
        first = self.first and asdict(self.first)
        facts = {"method": self.method, "first": first, "kinds": self.kinds}
        return State(facts, vars(self.second) if self.second else {})

    @classmethod
    def restored(cls, state: State) -> "Classifier":
        facts, method = state.settings, ClipMethod(state.settings["method"])
        second = METHODS[method](**state.arrays) if len(facts["kinds"]) > 1 else None
        return cls(method, facts["first"] and Stillness(**facts["first"]), second, facts["kinds"])


def folds_of(classes: Ints, subjects: Sequence[str], count: int | None) -> Ints:
    """Each clip's: by subject, one each unless `count` is given; else each class dealt out."""
    if subjects:
        numbers = np.unique(subjects, return_inverse=True)[1]
        return numbers % (count or len(subjects))
    return np.argsort(np.argsort(classes, kind="stable")) % (count or 5)


def cross_validated(
    clips: Sequence[Arrays], classes: Ints, folds: Ints, method: ClipMethod, still: int, seed: int
) -> tuple[Ints, Floats]:
    found, leads = np.empty_like(classes), np.empty(len(classes))
    for fold in np.unique(folds):
        rest, held = (np.flatnonzero(own).tolist() for own in (folds != fold, folds == fold))
        classifier = Classifier.fitted([clips[i] for i in rest], classes[rest], method, still, seed)
        found[held], leads[held] = classifier.classified([clips[i] for i in held])
    return found, leads


@dataclass(frozen=True)
class Trust:
    """From a clip's lead to the chance that its class is right."""

    slope: float
    offset: float
    first_stage: float

    @classmethod
    def of(cls, leads: Floats, is_right: Mask) -> "Trust":
        """From cross-validation. Two ties are added, one right and one wrong."""
        is_first = np.isnan(leads)
        first_stage = float((is_right[is_first].sum() + 1) / (is_first.sum() + 2))
        own, unit = leads[~is_first], finite_median(leads) or 1.0
        if not len(own):
            return cls(0.0, 0.0, first_stage)
        fit = LogisticRegression().fit(
            np.append(own / unit, [0, 0])[:, None],
            np.append(is_right[~is_first], [False, True]),
            np.full(len(own) + 2, 30.0),  # weakens the penalty, whose argument differs by version
        )
        return cls(float(fit.coef_[0, 0] / unit), float(fit.intercept_[0]), first_stage)

    def chances(self, leads: Floats) -> Floats:
        chances: Floats = expit(self.slope * leads + self.offset)
        return np.nan_to_num(chances, nan=self.first_stage)
