"""Keypoints that a detector put in the wrong place, whatever confidence it gave them."""

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, is_seen, length_of

_SIZE_FRAMES, _STEP_FRAMES, _SPIKE_FRAMES = 101, 21, 5
_FAR, _LEAST_JUMP = 2.5, 0.3  # in the animal's reach from its middle
_SUDDEN = 3.0  # times a keypoint's usual step


def _running_median(values: Floats, frames: int) -> Floats:
    table = pd.DataFrame(values.reshape(len(values), -1))
    medians: Floats = table.rolling(frames, min_periods=1, center=True).median().to_numpy()
    return medians.reshape(values.shape)


def without_strays(points: Floats) -> Floats:
    """(frames, keypoints, axes), NaN where a point is far from the rest or jumps and returns."""
    any_seen, offsets = is_seen(points).any(axis=1), points.copy()
    offsets[any_seen] -= np.nanmedian(points[any_seen], axis=1, keepdims=True)
    distances = length_of(offsets)
    reach = np.fmax.reduce(_running_median(distances, _SIZE_FRAMES), axis=1, keepdims=True)
    steps = _running_median(length_of(np.diff(offsets, axis=0, append=np.nan)), _STEP_FRAMES)
    jumps = length_of(offsets - _running_median(offsets, _SPIKE_FRAMES))
    is_stray = (distances > _FAR * reach) | (
        jumps > np.maximum(_SUDDEN * steps, _LEAST_JUMP * reach)
    )
    return np.where(is_stray[..., None], np.nan, points)
