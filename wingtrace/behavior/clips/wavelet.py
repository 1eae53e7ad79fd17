"""The `wavelet` method: an image of each pixel's activity, and HMMs (Sandikci, chapter 3).

Hidden Markov models with one Gaussian a state. Arrays may hold many models at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import cv2
import numpy as np
import pywt

from wingtrace.behavior.clips.clip import Arrays, Clip, best_of_each_class
from wingtrace.behavior.video_features.points import brightness
from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.vectors import nearest_of, typical_vectors

_ROUNDS = 10
_RIDGE = 2e-3  # histograms sum to 1, so their covariance is singular

_STATES, _BINS, _GRID, _OVERLAP = 4, 5, 8, 0.75
_LEAST_DETAIL, _LEAST_REGION = 0.03, 12


class Hmm(NamedTuple):
    first: Floats  # (..., states)
    steps: Floats  # (..., from, to)
    means: Floats  # (..., states, length)
    covariances: Floats


def _log_densities(hmm: Hmm, sequence: Floats) -> Floats:
    """(time, ..., states)"""
    offsets = sequence - hmm.means[..., None, :]
    distances = ((offsets @ np.linalg.inv(hmm.covariances)) * offsets).sum(axis=-1)
    sizes = np.linalg.slogdet(2 * np.pi * hmm.covariances)[1]
    logs: Floats = -0.5 * (distances + sizes[..., None])
    return np.moveaxis(logs, -1, 0)


def _forward(hmm: Hmm, densities: Floats) -> tuple[Floats, Floats]:
    """Each moment's chances of the states, given all so far, and the chance of that moment."""
    beliefs, totals, prior = np.empty_like(densities), np.empty(densities.shape[:-1]), hmm.first
    for time, own in enumerate(densities):
        totals[time] = (prior * own).sum(axis=-1)
        beliefs[time] = prior * own / totals[time][..., None]
        prior = (beliefs[time][..., None, :] @ hmm.steps)[..., 0, :]
    return beliefs, totals


def log_likelihood(hmm: Hmm, sequence: Floats) -> Floats:
    logs = _log_densities(hmm, sequence)
    most = logs.max(axis=-1)
    totals = _forward(hmm, np.exp(logs - most[..., None]))[1]
    likelihood: Floats = (np.log(totals) + most).sum(axis=0)
    return likelihood


def _estimated(sequence: Floats, shares: Floats, pairs: Floats) -> Hmm:
    """From (time, states) shares. Nothing becomes impossible: one sequence is little to go by."""
    weights = (shares + 1e-6) / (shares + 1e-6).sum(axis=0)
    means = weights.T @ sequence
    offsets = sequence - means[:, None]
    covariances = np.einsum("ts,sti,stj->sij", weights, offsets, offsets)
    first, steps = shares[0] + 0.1, pairs + 0.1
    steps /= steps.sum(axis=1, keepdims=True)
    return Hmm(first / first.sum(), steps, means, covariances + _RIDGE * np.eye(len(means[0])))


def fitted_hmm(sequence: Floats, states: int) -> Hmm:
    """By Baum and Welch's method, from the clusters of k-means."""
    vectors = sequence.astype(np.float32)
    shares = np.eye(states)[nearest_of(typical_vectors(vectors, states, 0), vectors)]
    hmm = _estimated(sequence, shares, shares[:-1].T @ shares[1:])
    for _ in range(_ROUNDS):
        logs = _log_densities(hmm, sequence)
        densities = np.exp(logs - logs.max(axis=1, keepdims=True))
        (beliefs, totals), backward = _forward(hmm, densities), np.ones_like(densities)
        densities /= totals[:, None]
        for time in range(len(sequence) - 1, 0, -1):
            backward[time - 1] = hmm.steps @ (densities[time] * backward[time])
        pairs = hmm.steps * (beliefs[:-1].T @ (densities * backward)[1:])
        hmm = _estimated(sequence, beliefs * backward, pairs)
    return hmm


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
