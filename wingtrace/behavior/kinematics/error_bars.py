"""The standard errors of speed and acceleration. docs/error-bars.md gives the method."""

from functools import partial

import numpy as np

from wingtrace.behavior.kinematics.animals import Animals
from wingtrace.behavior.kinematics.paths import SmoothedPath
from wingtrace.calib.smoothing.paths import running_mean
from wingtrace.core.arrays import Floats, Ints, is_seen, norm

_STRAIN_SIGMAS = 2.0  # by which a position's error changes across the volume that was flown
_SWAY_SIGMAS = 1.15  # the largest sway that is taken for an error
_SWAY_REACHES = 4  # either side of a row, over which the sway is measured


def _sigma_of_length(vectors: Floats, variances: Floats) -> Floats:
    """An error across a vector counts too, once it is not small beside the vector's length."""
    total, squares = variances.sum(axis=1), vectors**2
    weighted = (squares * variances).sum(axis=1) + total**2
    sigma: Floats = np.sqrt(weighted / np.maximum(squares.sum(axis=1) + total, 1e-300))
    return sigma


def _measure_sway(
    tracks: Ints, frames: Ints, acceleration: Floats, sigmas: Floats, reach: int
) -> Floats:
    """(2, rows, axes) variances of velocity and acceleration, from a to and fro that the fit keeps.

    As far as it lies within the positions' error bars, it may be the wings' pull on the centre.
    """
    variances, known = np.zeros((2, *sigmas.shape)), is_seen(acceleration)
    tracks, frames, values = tracks[known], frames[known], acceleration[known].T
    mean = partial(running_mean, tracks, reach=_SWAY_REACHES * reach)
    jerks = np.zeros_like(values)
    jerks[:, 1:] = np.diff(values) / np.where(np.diff(tracks) == 0, np.diff(frames), np.inf)
    power = np.maximum(mean((values - mean(values)) ** 2), 1e-300)
    rate_squared = np.maximum(mean(jerks**2) / power, (_SWAY_REACHES * reach) ** -2.0)
    swing = np.minimum(power / rate_squared**2, (_SWAY_SIGMAS * sigmas[known].T) ** 2)
    variances[:, known] = (swing * rate_squared).T, (swing * rate_squared**2).T
    return variances


def sigma_columns(
    animals: Animals, path: SmoothedPath, reach: int, fps: float
) -> dict[str, Floats]:
    """Compute both columns. `reach` is the rows either side of the window's middle."""
    unit, seen = "m" if animals.in_space else "px", is_seen(path.values)
    squares, scatter = (animals.centers - path.values)[seen] ** 2, np.zeros_like(path.values)
    scatter[seen] = running_mean(animals.tracks[seen], squares.T, 2 * reach).T.clip(0)
    variances = scatter * path.noise_gains[..., None] ** 2
    if animals.sigmas is not None and (animals.sigmas[seen] > 0).any():
        sigmas, speed = np.nan_to_num(animals.sigmas), norm(path.velocity)
        variances += _measure_sway(animals.tracks, animals.frames, path.acceleration, sigmas, reach)
        extent = float(norm(path.values[seen].std(axis=0))) or np.inf
        sizes = np.array([speed, np.hypot(norm(path.acceleration), speed**2 / extent)])
        variances += (_STRAIN_SIGMAS * sigmas / extent * sizes[..., None]) ** 2
    return {
        f"sigma_speed_{unit}_s": fps * _sigma_of_length(path.velocity, variances[0]),
        f"sigma_acceleration_{unit}_s2": fps**2 * _sigma_of_length(path.acceleration, variances[1]),
    }
