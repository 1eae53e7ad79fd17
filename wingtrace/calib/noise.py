"""What the views' disagreement says of a point's error: how large it is, and how much repeats.

Noise that is new in every row shows in the residuals in full. An error that repeats, from the rig,
its timing or a detector's habits, is mostly taken up by the point, and only its rest shows.
"""

import numpy as np

from wingtrace.calib.triangulation.normal import invert_symmetric
from wingtrace.core.arrays import Floats, Ints

_UNSEEN_RATIO = 1.5  # an error that repeats, over what the residuals show of it
_SHARED_RATIO = 0.7  # what all views get wrong alike, over the same
_CHANCE_SIGMAS = 3.0  # by which signs must agree more often than by chance
_POOLED_FREEDOM = 4.0  # what the usual noise counts for, against a point's own residuals


def degrees_of_freedom(views: Ints) -> Ints:
    return np.maximum(2 * views - 3, 0)


def repeating_share(misses: Floats, groups: Ints) -> Floats:
    """For each group, the correlation of (cameras, rows, 2) residuals with the next row's.

    It is taken from their signs, which wrong clicks cannot sway. Unused views have zeros.
    """
    agree = np.sign(misses[:, 1:] * misses[:, :-1]) * (groups[1:] == groups[:-1])[:, None]
    sums, counts = (np.einsum("cni->n", values) for values in (agree, np.abs(agree)))
    per_row = (sums / np.maximum(counts, 1), counts > 0)
    total, rows = (np.bincount(groups[1:], v, groups.max(initial=0) + 1) for v in per_row)
    # The signs of one row depend on each other, so only its degrees of freedom count.
    freedom = np.bincount(groups[1:], np.maximum(counts - 3, 0), len(rows))
    excess = total / np.maximum(rows, 1) - _CHANCE_SIGMAS / np.sqrt(np.maximum(freedom, 1))
    share: Floats = np.sin(np.pi / 2 * np.maximum(excess, 0.0))
    return share


def raise_noise(usual_px: Floats, squares: Floats, freedom: Floats | Ints) -> Floats:
    """The usual noise, or more where the summed squares of a row's residuals call for it."""
    own = (_POOLED_FREEDOM * usual_px**2 + squares) / (_POOLED_FREEDOM + freedom)
    noise_px: Floats = np.fmax(usual_px, np.sqrt(own))
    return noise_px


def unit_variances(information: Floats, weights: Floats) -> Floats:
    """(2, rows, 3) variances for residuals of 1 px: if they are fresh, and if they repeat.

    `information` is (rows, 3, 3), from views that have these (cameras, rows) `weights`.
    """
    fresh = np.einsum("nii->ni", invert_symmetric(information))
    pixel_area = 2 * weights.sum(axis=0) / np.fmax(np.einsum("nii->n", information), 1e-300)
    return np.array([fresh, _UNSEEN_RATIO**2 * fresh + _SHARED_RATIO**2 * pixel_area[:, None]])
