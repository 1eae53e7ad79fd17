"""The `combined` method: one SVM on several kinds of description, which count alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from wingtrace.behavior.clips import svm
from wingtrace.behavior.clips.bags import BagSvm, bags_of
from wingtrace.behavior.clips.clip import Arrays, Clip, Survey
from wingtrace.behavior.clips.gradients import Gradients, gradient_histograms
from wingtrace.behavior.clips.poses import pose_words, radial_hog
from wingtrace.behavior.video_features import encoders
from wingtrace.behavior.video_features import points as volumes
from wingtrace.behavior.video_features.encoders import vocabulary_of
from wingtrace.behavior.video_features.framing import Framing
from wingtrace.core.arrays import Floats, Ints, Singles, length_of

_CELLS, _AROUND_PX = 6, 48
_POINT_WORDS, _POSE_WORDS = 300, 60


def _travel(survey: Survey) -> Floats:
    """How fast, evenly and straight the animal goes, in its own sizes, whichever way."""
    path = survey.path / np.nan_to_num(survey.size_px, nan=1.0)
    steps, time = np.diff(path, axis=0), np.linspace(-1, 1, len(path))
    speeds, (bend, line, _) = length_of(steps), np.polyfit(time, path, 2)
    aside = abs(line[0] * bend[1] - line[1] * bend[0]) / (float(length_of(line)) + 0.1)
    rates = [speeds.mean(), speeds.std(), 2 * length_of(line) / len(path), *steps.std(axis=0)]
    bends = np.array([aside, length_of(bend)]) * 4 / len(path)
    return np.log(np.append(rates, bends) + 0.003)


def _around_the_animal(clip: Clip) -> tuple[Floats, Floats]:
    """The mean and deviation over time of HOG, and of HOF."""
    volume, survey = clip.volume, clip.survey
    if not clip.follows:
        scale = volume.shape[2] / survey.frame[0]
        side = np.clip(1.3 * scale * np.nan_to_num(survey.size_px), 16, max(volume.shape[1:]))
        framing = Framing.of(survey.frame, round(side), _AROUND_PX)
        volume = volumes.stacked(map(framing.cut, volume, scale * survey.path))
    flow = clip.flow if clip.follows else volumes.flow_in(volume)
    hog = volumes.stacked(encoders.hog_of(picture, _CELLS) for picture in volume)
    hof = volumes.stacked(encoders.hof_of(own, _CELLS) for own in flow)
    shape, motion = (np.append(own.mean(axis=0), own.std(axis=0)) for own in (hog, hof))
    return shape, motion


def _kinds(clips: Sequence[Arrays], point_words: Singles, pose_words: Singles) -> list[Floats]:
    return [
        np.sqrt(bags_of(clips, "points", point_words)),
        np.sqrt(bags_of(clips, "poses", pose_words)),
        *(np.array([own[k] for own in clips]) for k in ("gradients", "shape", "motion", "travel")),
    ]


@dataclass(frozen=True, eq=False)
class Combined:
    least_frames: ClassVar[int] = Gradients.least_frames
    point_words: Singles
    pose_words: Singles
    scales: Floats
    vectors: Floats
    weights: Floats

    @staticmethod
    def described(clip: Clip) -> Arrays:
        shape, motion = _around_the_animal(clip)
        return {
            **BagSvm.described(clip),
            "poses": radial_hog(clip.volume),
            "gradients": np.sqrt(gradient_histograms(clip.volume, 16)),
            "shape": shape,
            "motion": motion,
            "travel": _travel(clip.survey),
        }

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        points = [own["points"] for own in clips]
        blank = np.zeros((1, points[0].shape[1]), np.float32)  # the rest works without any points
        words = (
            vocabulary_of([*points, blank], _POINT_WORDS, seed),
            pose_words([own["poses"] for own in clips], seed, _POSE_WORDS),
        )
        kinds = _kinds(clips, *words)
        scales = np.concatenate([np.full(k.shape[1], 1 / svm.spread_of(k)) for k in kinds])
        scales /= np.sqrt(len(kinds))
        vectors = np.hstack(kinds) * scales
        return cls(*words, scales, vectors, svm.fitted_weights(vectors, classes))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        vectors = np.hstack(_kinds(clips, self.point_words, self.pose_words)) * self.scales
        return svm.margins(vectors, self.vectors, self.weights)
