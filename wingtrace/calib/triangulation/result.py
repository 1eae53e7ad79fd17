"""What every triangulation method returns, and the pixel noise that its residuals imply."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask

Outputs = tuple[Floats, Floats, Mask]  # points, error_px and used, for a kernel to fill


@dataclass(eq=False)
class TriangulatedPoints:
    """Points in the world, and how well the views agreed on them.

    `points` is (..., 3), NaN where there is no answer. `error_px` is the root mean square
    distance between a point's projections and the pixels used (with `dltdv`, DLTdv's residual).
    `used` is (cameras, ...): the views that made each point. `sigma` is like `points`: the standard
    deviations from pixel noise and calibration together, if they were asked for.
    """

    points: Floats
    error_px: Floats
    used: Mask
    warnings: Sequence[str] = ()
    sigma: Floats | None = None

    @property
    def views(self) -> Ints:
        """How many views made each point."""
        views: Ints = self.used.sum(axis=0, dtype=np.int64)
        return views

    @classmethod
    def unfilled(cls, cameras: int, count: int) -> "TriangulatedPoints":
        """Make room for a kernel's results.

        Args:
            cameras: How many cameras there are.
            count: How many points there are.
        """
        return cls(np.empty((count, 3)), np.empty(count), np.empty((cameras, count), dtype=bool))

    def rows(self, chosen: Mask | Ints) -> "TriangulatedPoints":
        """Give some of the points of a flat list.

        Args:
            chosen: Their indices, or (points,) booleans.
        """
        sigma = None if self.sigma is None else self.sigma[chosen]
        arrays = self.points[chosen], self.error_px[chosen], self.used[:, chosen]
        return TriangulatedPoints(*arrays, self.warnings, sigma)

    def discard(self, unwanted: Mask | slice) -> None:
        """Set points to NaN in the arrays, in place.

        Args:
            unwanted: Booleans in the shape of `error_px`, or a slice.
        """
        self.points[unwanted] = np.nan
        self.error_px[unwanted] = np.nan
        self.used[:, unwanted] = False
        if self.sigma is not None:
            self.sigma[unwanted] = np.nan


def noise_per_point(error_px: Floats, views: Ints) -> Floats:
    """Each point's estimate of the noise in one pixel coordinate, scaled to be right in the median.

    n views leave 2n - 3 degrees of freedom; Wilson and Hilferty's formula gives the median of
    that chi-square distribution.
    """
    freedom = np.maximum(2 * views - 3, 1)
    noise: Floats = error_px * np.sqrt(views / (freedom * (1 - 2 / (9 * freedom)) ** 3))
    return noise


def estimate_noise_px(result: TriangulatedPoints) -> Floats:
    return noise_per_point(result.error_px, result.views)
