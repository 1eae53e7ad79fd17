"""The `wavelet` method: an image of each pixel's activity, and HMMs (Sandikci, chapter 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import cv2
import numpy as np
import pywt

from wingtrace.behavior.clips.clip import Clip
from wingtrace.behavior.clips.hmm import Hmm, fitted_hmm, log_likelihood
from wingtrace.behavior.clips.interface import Arrays, best_of_each_class
from wingtrace.behavior.visual.volumes import brightness
from wingtrace.core.arrays import Floats, Image, Ints

_STATES, _BINS, _GRID, _OVERLAP = 4, 5, 8, 0.75
_LEAST_DETAIL, _LEAST_REGION = 0.03, 12


def summary_image(volume: Image) -> Ints:
    """How often each pixel's high band crosses zero. Small regions are clutter, and are cleared."""
    details = pywt.dwt(brightness(volume), "db4", axis=0)[1]
    least = max(_LEAST_DETAIL, 4.5 * float(np.median(np.abs(details[:, ::4, ::4]))))
    crossings, last = np.zeros((2, *volume.shape[1:]), np.int64)
    for own in details:
        signs = np.sign(own).astype(np.int64) * (np.abs(own) > least)
        crossings += signs * last < 0
        last = np.where(signs, signs, last)
    _, regions, boxes, _ = cv2.connectedComponentsWithStats((crossings > 0).view(np.uint8))
    summary: Ints = crossings * (boxes[regions, cv2.CC_STAT_AREA] >= _LEAST_REGION)
    return summary


def observations_of(summary: Ints) -> Floats:
    """The histograms of overlapping parts of its box, row by row."""
    left, top, width, height = cv2.boundingRect((summary > 0).view(np.uint8))
    box = summary[top : top + max(height, 1), left : left + max(width, 1)]
    levels = np.ceil(box * (_BINS - 1) / max(box.max(), 1)).astype(np.int64)
    begins = np.arange(_GRID) * (1 - _OVERLAP)
    rows, columns = (
        [slice(int(b * size), int(np.ceil((b + 1) * size))) for b in begins]
        for size in np.array(box.shape) / (begins[-1] + 1)
    )
    parts = (levels[row, column].ravel() for row in rows for column in columns)
    return np.array([np.bincount(part, minlength=_BINS) / len(part) for part in parts])


@dataclass(frozen=True, eq=False)
class Wavelet:
    """One HMM for each training clip."""

    least_frames: ClassVar[int] = 16
    classes: Ints
    first: Floats
    steps: Floats
    means: Floats
    covariances: Floats

    @staticmethod
    def described(clip: Clip) -> Arrays:
        observations = observations_of(summary_image(clip.volume))
        return {"observations": observations, **fitted_hmm(observations, _STATES)._asdict()}

    @classmethod
    def fitted(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        return cls(classes, *(np.array([own[name] for own in clips]) for name in Hmm._fields))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        hmms = Hmm(self.first, self.steps, self.means, self.covariances)
        likelihoods = np.array([log_likelihood(hmms, own["observations"]) for own in clips])
        return best_of_each_class(likelihoods, self.classes)
