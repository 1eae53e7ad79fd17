"""Which end of a body is its head: the one away from the wings, leading the way, and as before."""

from dataclasses import replace

import numpy as np

from wingtrace.core.arrays import Floats, Mask, length_of, unit
from wingtrace.core.viterbi import viterbi
from wingtrace.tracking.detections import Detections

_EXCHANGED = [0, 2, 1, 4, 3]  # head with tail, and left with right
_STEADINESS = 6.0  # frames of plain evidence that a sudden about-turn costs
_BRISK = 0.05  # body lengths a frame


def _flips(evidence: Floats, agreement: Floats) -> Mask:
    """`evidence` is for leaving a row as it is, and `agreement` for treating it like the last."""
    scores = np.nan_to_num(evidence)[:, None] * [0.5, -0.5]
    steps = np.nan_to_num(agreement)[:, None, None] * [[0.5, -0.5], [-0.5, 0.5]]
    path = viterbi(scores[0], [(scores[1:], steps[1:])]) if len(scores) else np.empty(0)
    return path.astype(np.bool_)


def headed(found: Detections) -> Detections:
    """Linked top-view detections, with every skeleton the right way round."""
    assert found.tracks is not None
    order = np.lexsort((found.frames, found.tracks))
    skeletons, tracks, frames = found.points[order], found.tracks[order], found.frames[order]
    centers, axes = skeletons[:, 0], skeletons[:, 1] - skeletons[:, 2]
    ahead, before = unit(axes), np.maximum(np.arange(len(order)) - 1, 0)
    follows = (tracks == tracks[before]) & (tracks >= 0) & (frames > frames[before])
    steps = np.sum((centers - centers[before]) * ahead, axis=1) / length_of(axes)
    leading = np.clip(follows * steps / np.maximum(frames - frames[before], 1) / _BRISK, -1, 1)
    # A wing held out sideways says nothing.
    behind = -np.nansum(unit(skeletons[:, 3:] - centers[:, None]) * ahead[:, None], axis=(1, 2))
    agreement = _STEADINESS * follows * np.sum(ahead * ahead[before], axis=1)
    flipped = order[_flips(behind + 0.7 * leading, agreement)]
    keypoints = found.points.copy()
    keypoints[flipped] = keypoints[flipped][:, _EXCHANGED]
    return replace(found, keypoints=keypoints)
