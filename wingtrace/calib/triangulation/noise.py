"""Pixel noise, measured from how much the views disagree."""

import numpy as np

from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.core.arrays import Floats, Ints


def noise_per_point(error_px: Floats, views: Ints) -> Floats:
    """Each point's estimate of the noise in one pixel coordinate, scaled to be right in the median.

    n views leave 2n - 3 degrees of freedom; Wilson and Hilferty's formula gives the median of
    that chi-square distribution.
    """
    freedom = np.maximum(2 * views - 3, 1)
    noise: Floats = error_px * np.sqrt(views / (freedom * (1 - 2 / (9 * freedom)) ** 3))
    return noise


def noise_of(result: Triangulation) -> Floats:
    return noise_per_point(result.error_px, result.views)
