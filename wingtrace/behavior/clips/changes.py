"""Where a clip changes in time."""

import numpy as np

from wingtrace.behavior.visual import volumes
from wingtrace.core.arrays import Ints, Mask, Singles

_DIFFERENCE = np.array([-1.0, 0.0, 1.0])


def change_in_time(volume: Singles) -> Singles:
    return volumes.filtered_in_time(volume, _DIFFERENCE)


def is_active(change: Singles) -> Mask:
    """Over one deviation above the mean, in size."""
    sizes = np.abs(change)
    active: Mask = sizes > sizes.mean() + sizes.std()
    return active


def gradients_at(volume: Singles, t: Ints, y: Ints, x: Ints) -> Singles:
    """(2, points): along x and y."""
    _, height, width = volume.shape
    return np.array(
        [
            volume[t, y, np.minimum(x + 1, width - 1)] - volume[t, y, np.maximum(x - 1, 0)],
            volume[t, np.minimum(y + 1, height - 1), x] - volume[t, np.maximum(y - 1, 0), x],
        ]
    )
