"""Which end of a body is its head: the one away from the wings, leading the way, and as before."""

from dataclasses import replace

import numpy as np

from wingtrace.core.arrays import Floats, Mask, length_of, unit
from wingtrace.core.jit import kernel
from wingtrace.tracking.detections import Detections

_EXCHANGED = [0, 2, 1, 4, 3]  # head with tail, and left with right
_STEADINESS = 6.0  # frames of plain evidence that a sudden about-turn costs
_BRISK = 0.05  # body lengths a frame


@kernel
def _flips(evidence: Floats, agreement: Floats) -> Mask:
    """Viterbi over two states. `evidence` is for leaving a row as it is, and `agreement` for
    treating it like the row before."""
    leads, flips, lead = np.empty(len(evidence)), np.empty(len(evidence), np.bool_), 0.0
    for row in range(len(evidence)):
        bond = abs(agreement[row])
        lead = leads[row] = evidence[row] + np.sign(agreement[row]) * min(max(lead, -bond), bond)
    for row in range(len(evidence) - 1, -1, -1):
        pull = agreement[row + 1] * (1 - 2 * flips[row + 1]) if row + 1 < len(evidence) else 0.0
        flips[row] = leads[row] + pull < 0
    return flips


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
