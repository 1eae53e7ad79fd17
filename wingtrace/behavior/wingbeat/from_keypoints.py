"""A signal from keypoints of any names, in the image or in space.

Keypoints that a detector put in the wrong place, whatever confidence it gave them.
"""

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter

from wingtrace.behavior.wingbeat.signals import (
    Signal,
    likely_rates,
    local_mean,
    spectrum_of,
    wander,
)
from wingtrace.core.arrays import Floats, Ints, finite_median, is_seen, length_of

_SIZE_FRAMES, _STEP_FRAMES, _SPIKE_FRAMES = 101, 21, 5
_FAR, _LEAST_JUMP = 2.5, 0.3  # in the animal's reach from its middle
_SUDDEN = 3.0  # times a keypoint's usual step

_LEAST_FRAMES = 12
_MOST_PAIRED = 12  # keypoints between which all distances are taken
_LEAST_FOR_A_SHAPE = 4  # three points on one stiff wing keep their shape as it beats
_RIGID = 0.03  # of the animal's size
_LONGEST_STRIDE = 25.0  # sizes flown in a beat; bats and birds fly about 2 to 4 wingspans
_LEAST_BOBS = 5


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


def _filled(points: Floats) -> Floats:
    """With straight lines across the gaps."""
    rows, columns = np.arange(len(points)), points.reshape(len(points), -1).T
    lines = [
        np.interp(rows, rows[known], column[known]) if known.any() else np.zeros(len(rows))
        for column, known in zip(columns, np.isfinite(columns), strict=True)
    ]
    return np.column_stack(lines).reshape(points.shape)


def _bobbing(first: int, path: Floats, up: Floats) -> Signal:
    """A lone point about its smooth path."""
    velocity = np.diff(path, axis=0, append=np.nan)
    spectrum = spectrum_of(velocity)
    standing_out = np.where(spectrum.rates > 1 / len(path), spectrum.power / spectrum.floor, 0)
    rate = spectrum.rates[standing_out.argmax()]
    if rate * len(path) < _LEAST_BOBS or np.isnan(path).any(axis=1).mean() > 0.2:
        # A body gains upward speed through the downstroke, so it sinks fastest at the top.
        return Signal(first, velocity, -velocity @ up)
    # Gaps are bridged in the velocity, since a straight line would cut the corner of a turn.
    travelled = np.cumsum(_filled(velocity), axis=0)
    window = int(np.clip(3 / rate, 9, len(path) - 1)) | 1
    rest = travelled - savgol_filter(travelled, window, 4, axis=0)
    rest = np.where(np.isnan(path), np.nan, np.roll(rest, 1, axis=0))
    rest[0] = np.nan
    return Signal(first, rest, -np.gradient(rest @ up))


def _about_the_middle(points: Floats) -> Floats:
    # A missing keypoint must not move the middle: it keeps its place beside the most seen one.
    offsets = points - points[:, [is_seen(points).sum(axis=0).argmax()]]
    around: Floats = offsets - _filled(offsets).mean(axis=1, keepdims=True)
    return around


def _distances(points: Floats) -> Floats:
    """Between keypoints, which neither travel nor turning changes."""
    count = points.shape[1]
    chosen = np.unique(np.arange(_MOST_PAIRED) * count // _MOST_PAIRED)
    one, other = chosen[np.array(np.triu_indices(len(chosen), 1))]
    return length_of(points[:, one] - points[:, other])


def _speed(points: Floats) -> float:
    """The distance a frame of the keypoint that moves least."""
    steps = length_of(points[5:] - points[:-5]) / 5  # over several frames, to outrun the noise
    return float(np.nan_to_num(np.fmin.reduce([finite_median(own) for own in steps.T])))


def _without_turning(around: Floats, period: float) -> Floats:
    """Turned back by as much as the mean shape of a beat has turned, if that steadies it."""
    usual = local_mean(around, period / 2)
    reference = usual[np.sum(usual**2, axis=(1, 2)).argmax()]
    left, _, right = np.linalg.svd(usual.transpose(0, 2, 1) @ reference)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]  # never a mirror image
    turns = left @ right
    # From the side, a turn changes the picture's shape instead, and cannot be undone.
    is_steadier = np.var(usual @ turns, axis=0).sum() < 0.3 * np.var(usual, axis=0).sum()
    return around @ turns if is_steadier else around


def _lift(heights: Floats, period: float) -> Floats:
    """The wings' height over the body's. Wings are what moves most within a beat."""
    filled = _filled(heights - heights[:, [np.isfinite(heights).sum(axis=0).argmax()]])
    quick = heights - local_mean(heights, period / 2)
    quick -= local_mean(quick, period / 2)
    motion = np.ma.masked_invalid(quick**2).mean(axis=0).filled(0)
    return np.where(np.isfinite(heights).any(axis=1), filled @ (motion - motion.mean()), np.nan)


def keypoint_signal(frames: Ints, points: Floats) -> Signal:
    """The places of (rows, keypoints, axes) points on the animal, or a lone one's bobbing."""
    points = points[:, is_seen(points).mean(axis=0) >= 0.3 * is_seen(points).mean(axis=0).max()]
    up = np.array([0, 0, 1.0]) if points.shape[2] == 3 else np.array([0, -1.0])
    grid = Signal.of(frames, points.reshape(len(frames), -1), np.zeros(len(frames)))
    points = grid.values.reshape(len(grid.lift), *points.shape[1:])
    if points.shape[1] == 1:
        return _bobbing(grid.first, points[:, 0], up)
    points = without_strays(points)
    around, distances = _about_the_middle(points), _distances(points)
    slowest = 0.0
    if (
        points.shape[1] >= _LEAST_FOR_A_SHAPE
        and np.isfinite(distances).any(axis=1).sum() >= _LEAST_FRAMES
    ):
        size = np.nanquantile(distances, 0.9)
        if wander(distances).max() <= _RIGID * size:
            # What is left is banking and circling, whose rhythm is no wingbeat.
            return Signal(grid.first, 0 * distances, grid.lift, keeps_shape=True)
        slowest = _speed(points) / (_LONGEST_STRIDE * size)
    rates = likely_rates(spectrum_of(distances), len(points), slowest)
    period = 1 / min(rates) if rates else len(points) / 4
    # The distances may beat twice a stroke, and a mean over half a stroke still rocks.
    around = _without_turning(around, 2 * period) if rates else around
    return Signal(
        grid.first, around.reshape(len(points), -1), _lift(points @ up, period), slowest=slowest
    )
