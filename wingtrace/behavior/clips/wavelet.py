"""The `wavelet` method: an image of each pixel's activity, and HMMs (Sandikci, chapter 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import cv2
import numpy as np
import pywt

from wingtrace.behavior.clips.clip import Arrays, Clip, best_of_each_class
from wingtrace.behavior.video_features.points import to_float
from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.vectors import assign_clusters, fit_kmeans

_STATES, _EM_ROUNDS = 4, 10  # of each clip's HMM
_RIDGE = 2e-3  # histograms sum to 1, so their covariance is singular
_BINS, _GRID, _OVERLAP = 5, 8, 0.75  # a histogram's bins; the parts along a side, and their overlap
_MIN_DETAIL = 0.03  # of the range of grey; a smaller wavelet coefficient is noise
_MIN_REGION_PIXELS = 12  # a smaller region is clutter


class Hmm(NamedTuple):
    """One or many hidden Markov models with one Gaussian a state."""

    first: Floats  # (..., states)
    steps: Floats  # (..., from, to)
    means: Floats  # (..., states, length)
    covariances: Floats


def _log_densities(hmm: Hmm, sequence: Floats) -> Floats:
    """Return each state's log density as (time, ..., states)."""
    offsets = sequence - hmm.means[..., None, :]
    distances = ((offsets @ np.linalg.inv(hmm.covariances)) * offsets).sum(axis=-1)
    sizes = np.linalg.slogdet(2 * np.pi * hmm.covariances)[1]
    logs: Floats = -0.5 * (distances + sizes[..., None])
    return np.moveaxis(logs, -1, 0)


def _forward(hmm: Hmm, densities: Floats) -> tuple[Floats, Floats]:
    """Return the filtered probabilities of the states, and each observation's likelihood."""
    beliefs, totals, prior = np.empty_like(densities), np.empty(densities.shape[:-1]), hmm.first
    for time, density in enumerate(densities):
        totals[time] = (prior * density).sum(axis=-1)
        beliefs[time] = prior * density / totals[time][..., None]
        prior = (beliefs[time][..., None, :] @ hmm.steps)[..., 0, :]
    return beliefs, totals


def log_likelihood(hmm: Hmm, sequence: Floats) -> Floats:
    logs = _log_densities(hmm, sequence)
    most = logs.max(axis=-1)
    totals = _forward(hmm, np.exp(logs - most[..., None]))[1]
    likelihood: Floats = (np.log(totals) + most).sum(axis=0)
    return likelihood


def _estimate_hmm(sequence: Floats, shares: Floats, pairs: Floats) -> Hmm:
    """Estimate from (time, states) shares, smoothed since one sequence is little to go by."""
    weights = (shares + 1e-6) / (shares + 1e-6).sum(axis=0)
    means = weights.T @ sequence
    offsets = sequence - means[:, None]
    covariances = np.einsum("ts,sti,stj->sij", weights, offsets, offsets)
    first, steps = shares[0] + 0.1, pairs + 0.1
    steps /= steps.sum(axis=1, keepdims=True)
    return Hmm(first / first.sum(), steps, means, covariances + _RIDGE * np.eye(len(means[0])))


def fit_hmm(sequence: Floats, states: int) -> Hmm:
    """Fit by Baum-Welch, starting from the clusters of k-means."""
    vectors = sequence.astype(np.float32)
    shares = np.eye(states)[assign_clusters(fit_kmeans(vectors, states, 0), vectors)]
    hmm = _estimate_hmm(sequence, shares, shares[:-1].T @ shares[1:])
    for _ in range(_EM_ROUNDS):
        logs = _log_densities(hmm, sequence)
        densities = np.exp(logs - logs.max(axis=1, keepdims=True))
        beliefs, totals = _forward(hmm, densities)
        backward = np.ones_like(densities)
        densities /= totals[:, None]
        for time in range(len(sequence) - 1, 0, -1):
            backward[time - 1] = hmm.steps @ (densities[time] * backward[time])
        pairs = hmm.steps * (beliefs[:-1].T @ (densities * backward)[1:])
        hmm = _estimate_hmm(sequence, beliefs * backward, pairs)
    return hmm


def summary_image(volume: Image) -> Ints:
    """Count how often each pixel's high band crosses zero, and clear the small regions."""
    details = pywt.dwt(to_float(volume), "db4", axis=0)[1]
    least = max(_MIN_DETAIL, 4.5 * float(np.median(np.abs(details[:, ::4, ::4]))))
    crossings, last = np.zeros((2, *volume.shape[1:]), np.int64)
    for detail in details:
        signs = np.sign(detail).astype(np.int64) * (np.abs(detail) > least)
        crossings += signs * last < 0
        last = np.where(signs, signs, last)
    _, regions, boxes, _ = cv2.connectedComponentsWithStats((crossings > 0).view(np.uint8))
    summary: Ints = crossings * (boxes[regions, cv2.CC_STAT_AREA] >= _MIN_REGION_PIXELS)
    return summary


def _observations(summary: Ints) -> Floats:
    """Return the histograms of overlapping parts of the image's box, row by row."""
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
    """One HMM for each training clip. The likeliest gives the class."""

    least_frames: ClassVar[int] = 16
    classes: Ints
    first: Floats
    steps: Floats
    means: Floats
    covariances: Floats

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        observations = _observations(summary_image(clip.volume))
        return {"observations": observations, **fit_hmm(observations, _STATES)._asdict()}

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        return cls(classes, *(np.array([clip[name] for clip in clips]) for name in Hmm._fields))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        hmms = Hmm(self.first, self.steps, self.means, self.covariances)
        likelihoods = np.array([log_likelihood(hmms, clip["observations"]) for clip in clips])
        return best_of_each_class(likelihoods, self.classes)
