"""Hidden Markov models with one Gaussian a state. Arrays may hold many models at once."""

from typing import NamedTuple

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.vectors import nearest_of, typical_vectors

_ROUNDS = 10
_RIDGE = 2e-3  # histograms sum to 1, so their covariance is singular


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
