"""The losses of Kwak et al. (2020). Tensors are (sequences, behaviors, time); scores lie in [0, 1].

Each loss is summed over behaviours and time, and averaged over the sequences.
"""

import numpy as np
import torch
from torch import Tensor

from wingtrace.behavior.onsets.matching import matched, peaks
from wingtrace.core.choices import Loss
from wingtrace.core.tensors import floats

TRUE_POSITIVE, FALSE_POSITIVE, FALSE_NEGATIVE = 4.0, 1.0, 2.0
_THRESHOLD, _EPSILON = 0.3, 1e-3
_DECAYS = 80  # the paper has one every five of its 400 epochs


def per_frame(scores: Tensor, bells: Tensor) -> Tensor:
    return (scores - bells).square().sum() / len(scores)


def wasserstein(scores: Tensor, bells: Tensor, epsilon: float = _EPSILON) -> Tensor:
    """The squared difference of the cumulative shares."""
    found, true = ((own + epsilon).cumsum(dim=-1) for own in (scores, bells))
    return (found / found[..., -1:] - true / true[..., -1:]).square().sum() / len(scores)


def matching(
    scores: Tensor, starts: Tensor, tolerance: float, threshold: float = _THRESHOLD
) -> Tensor:
    """With the best matching held fixed: a reward for each matched peak, and costs for the rest."""
    sequences, behaviors, length = scores.shape
    places = (np.arange(sequences * behaviors)[:, None] * 2 * length + np.arange(length)).ravel()
    found = peaks(floats(scores).ravel(), places, threshold, min(tolerance, length))
    true = np.flatnonzero(floats(starts))
    own, other = matched(places[true], places[found], min(tolerance, length))
    slopes, misses = np.zeros((2, len(places)))
    slopes[found], misses[true] = FALSE_POSITIVE, FALSE_NEGATIVE
    slopes[found[other]] = -TRUE_POSITIVE * (tolerance - np.abs(true[own] - found[other]))
    misses[true[own]] = 0
    slope, miss = (scores.new_tensor(costs).reshape(scores.shape) for costs in (slopes, misses))
    weights = 1 / starts.sum(dim=-1, keepdim=True).clamp(min=1)
    return (weights * (slope * scores + miss)).sum() / sequences


def per_frame_share(loss: Loss, done: float) -> float:
    """The paper's lambda, when that share of the training is done."""
    if loss is Loss.MATCHING:  # at first there are no peaks to match
        return max(0.99 * 0.9 ** int(done * _DECAYS), 0.5)
    return 0.5 if loss is Loss.WASSERSTEIN else 1.0


def combined(
    loss: Loss, scores: Tensor, bells: Tensor, starts: Tensor, tolerance: float, done: float
) -> Tensor:
    share, structured = per_frame_share(loss, done), torch.zeros(())
    if loss is Loss.MATCHING:
        structured = matching(scores, starts, tolerance)
    elif loss is Loss.WASSERSTEIN:
        structured = wasserstein(scores, bells)
    return share * per_frame(scores, bells) + (1 - share) * structured
