"""The wingbeat signal of keypoints of any names, in the image or in space."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter

from wingtrace.behavior.wingbeat.signals import (
    BeatSignal,
    compute_spectrum,
    correlated_deviation,
    find_candidate_rates,
    local_mean,
)
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, norm
from wingtrace.core.tracks import Tracks

# Running medians of an animal's radius, of a keypoint's step, and of its place.
_SIZE_FRAMES, _STEP_FRAMES, _SPIKE_FRAMES = 101, 21, 5
_MAX_DISTANCE = 2.5  # radii from the animal's middle; further out, a point is an outlier
_MIN_JUMP = 0.3  # radii; a smaller jump is never an outlier
_JUMP_STEPS = 3.0  # nor is one of fewer than this many of the keypoint's usual steps
_MIN_FRAMES = 12  # to judge whether the animal is rigid
_MAX_PAIRED_KEYPOINTS = 12  # limits the number of distances, and so the time
_MIN_SHAPE_KEYPOINTS = 4  # three points on one stiff wing keep their shape as it beats
_RIGID_DEVIATION = 0.03  # of the animal's size
_MAX_STRIDE = 25.0  # sizes flown in a beat; bats and birds fly about 2 to 4 wingspans
_MIN_BOB_CYCLES = 5  # with fewer, bobbing cannot be told from the path


def _running_median(values: Floats, frames: int) -> Floats:
    table = pd.DataFrame(values.reshape(len(values), -1))
    medians: Floats = table.rolling(frames, min_periods=1, center=True).median().to_numpy()
    return medians.reshape(values.shape)


def _remove_outliers(points: Floats) -> Floats:
    """Blank the points that are far from the rest, or that jump and return."""
    any_seen = is_seen(points).any(axis=1)
    offsets = points.copy()
    offsets[any_seen] -= np.nanmedian(points[any_seen], axis=1, keepdims=True)
    distances = norm(offsets)
    radius = np.fmax.reduce(_running_median(distances, _SIZE_FRAMES), axis=1, keepdims=True)
    steps = _running_median(norm(np.diff(offsets, axis=0, append=np.nan)), _STEP_FRAMES)
    jumps = norm(offsets - _running_median(offsets, _SPIKE_FRAMES))
    is_jump = jumps > np.maximum(_JUMP_STEPS * steps, _MIN_JUMP * radius)
    is_outlier = is_jump | (distances > _MAX_DISTANCE * radius)
    return np.where(is_outlier[..., None], np.nan, points)


def _interpolate_gaps(points: Floats) -> Floats:
    rows, columns = np.arange(len(points)), points.reshape(len(points), -1).T
    lines = [
        np.interp(rows, rows[known], column[known]) if known.any() else np.zeros(len(rows))
        for column, known in zip(columns, np.isfinite(columns), strict=True)
    ]
    return np.column_stack(lines).reshape(points.shape)


def _bobbing_signal(first: int, path: Floats, up: Floats) -> BeatSignal:
    """Make a signal of a lone point's motion about its smooth path."""
    velocity = np.diff(path, axis=0, append=np.nan)
    spectrum = compute_spectrum(velocity)
    standing_out = np.where(spectrum.rates > 1 / len(path), spectrum.power / spectrum.floor, 0)
    rate = spectrum.rates[standing_out.argmax()]
    if rate * len(path) < _MIN_BOB_CYCLES or np.isnan(path).any(axis=1).mean() > 0.2:
        # A body gains upward speed through the downstroke, so it sinks fastest at the top.
        return BeatSignal(first, velocity, -velocity @ up)
    # Gaps are bridged in the velocity, since a straight line would cut the corner of a turn.
    travelled = np.cumsum(_interpolate_gaps(velocity), axis=0)
    window = int(np.clip(3 / rate, 9, len(path) - 1)) | 1
    rest = travelled - savgol_filter(travelled, window, 4, axis=0)
    rest = np.where(np.isnan(path), np.nan, np.roll(rest, 1, axis=0))
    rest[0] = np.nan
    return BeatSignal(first, rest, -np.gradient(rest @ up))


def _center(points: Floats) -> Floats:
    # A missing keypoint must not move the middle: it keeps its place beside the most seen one.
    offsets = points - points[:, [is_seen(points).sum(axis=0).argmax()]]
    around: Floats = offsets - _interpolate_gaps(offsets).mean(axis=1, keepdims=True)
    return around


def _pairwise_distances(points: Floats) -> Floats:
    """Return distances between keypoints, which neither travel nor turning changes."""
    count = points.shape[1]
    chosen = np.unique(np.arange(_MAX_PAIRED_KEYPOINTS) * count // _MAX_PAIRED_KEYPOINTS)
    one, other = chosen[np.array(np.triu_indices(len(chosen), 1))]
    return norm(points[:, one] - points[:, other])


def _speed(points: Floats) -> float:
    """Return the distance per frame of the keypoint that moves least."""
    steps = norm(points[5:] - points[:-5]) / 5  # over several frames, to outrun the noise
    return float(np.nan_to_num(np.fmin.reduce([finite_median(step) for step in steps.T])))


def _remove_turning(around: Floats, period: float) -> Floats:
    """Rotate the points back by the turn of a beat's mean shape, if that steadies it."""
    usual = local_mean(around, period / 2)
    reference = usual[np.sum(usual**2, axis=(1, 2)).argmax()]
    left, _, right = np.linalg.svd(usual.transpose(0, 2, 1) @ reference)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]  # never a mirror image
    turns = left @ right
    # From the side, a turn changes the picture's shape instead, and cannot be undone.
    is_steadier = np.var(usual @ turns, axis=0).sum() < 0.3 * np.var(usual, axis=0).sum()
    return around @ turns if is_steadier else around


def _lift(heights: Floats, period: float) -> Floats:
    """Return the wings' height over the body's. Wings are what moves most within a beat."""
    filled = _interpolate_gaps(heights - heights[:, [np.isfinite(heights).sum(axis=0).argmax()]])
    quick = heights - local_mean(heights, period / 2)
    quick -= local_mean(quick, period / 2)
    motion = np.ma.masked_invalid(quick**2).mean(axis=0).filled(0)
    return np.where(np.isfinite(heights).any(axis=1), filled @ (motion - motion.mean()), np.nan)


def signal_from_keypoints(frames: Ints, points: Floats) -> BeatSignal:
    """Make a signal of (rows, keypoints, axes) points' places on the animal."""
    points = points[:, is_seen(points).mean(axis=0) >= 0.3 * is_seen(points).mean(axis=0).max()]
    up = np.array([0, 0, 1.0]) if points.shape[2] == 3 else np.array([0, -1.0])
    grid = BeatSignal.from_frames(frames, points.reshape(len(frames), -1), np.zeros(len(frames)))
    points = grid.values.reshape(len(grid.lift), *points.shape[1:])
    if points.shape[1] == 1:
        return _bobbing_signal(grid.first, points[:, 0], up)
    points = _remove_outliers(points)
    around, distances = _center(points), _pairwise_distances(points)
    min_rate = 0.0
    known_frames = np.isfinite(distances).any(axis=1).sum()
    if points.shape[1] >= _MIN_SHAPE_KEYPOINTS and known_frames >= _MIN_FRAMES:
        size = np.nanquantile(distances, 0.9)
        if correlated_deviation(distances).max() <= _RIGID_DEVIATION * size:
            # What is left is banking and circling, whose rhythm is no wingbeat.
            return BeatSignal(grid.first, 0 * distances, grid.lift, is_rigid=True)
        min_rate = _speed(points) / (_MAX_STRIDE * size)
    rates = find_candidate_rates(compute_spectrum(distances), len(points), min_rate)
    period = 1 / min(rates) if rates else len(points) / 4
    # The distances may beat twice a stroke, and a mean over half a stroke still rocks.
    around = _remove_turning(around, 2 * period) if rates else around
    lift = _lift(points @ up, period)
    return BeatSignal(grid.first, around.reshape(len(points), -1), lift, min_rate=min_rate)


def signals_from_tracks(
    tracks: Tracks, keys: Iterable[tuple[int, str]], is_used: Mask
) -> Iterator[BeatSignal | None]:
    """Yield each (track, camera)'s signal from the rows that are used, or None."""
    table = tracks.table.assign(keypoint=tracks.codes("keypoint"))[is_used]
    cameras = table["camera"].astype(str) if tracks.cameras else pd.Series("", table.index)
    groups = table.groupby([table["track"], cameras]).indices
    frames, keypoints = table["frame"].to_numpy(), table["keypoint"].to_numpy()
    positions = table[tracks.axes].to_numpy(np.float64)
    for key in keys:
        if (rows := groups.get(key)) is None:
            yield None
            continue
        seen_frames, places = np.unique(frames[rows], return_inverse=True)
        points = np.full((len(seen_frames), len(tracks.keypoints), len(tracks.axes)), np.nan)
        points[places, keypoints[rows]] = positions[rows]
        yield signal_from_keypoints(seen_frames, points)
