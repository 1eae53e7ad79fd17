"""Named parts of an image or of the world, and which points lie in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from wingtrace.core.arrays import Floats, Mask


class Use(StrEnum):
    IGNORE = "ignore"
    KEEP = "keep"
    COUNT = "count"


@dataclass(frozen=True, eq=False)
class Region:
    """A polygon, or a line if `corners` (n, 2) has only two.

    It is in pixels, unless it has a `z_range`: then it stands upright in the world, from the
    lower z to the higher, so that a polygon is a volume and a line is a gate.
    """

    name: str
    use: Use
    corners: Floats
    camera: str | None = None  # None is every camera that the file is given for
    z_range: tuple[float, float] | None = None

    def contains(self, x: Floats, y: Floats, z: Floats | None = None) -> Mask:
        """Whether each point is inside or on the edge. The coordinates broadcast together."""
        inside = in_polygon(self.corners, x, y)
        if self.z_range and z is not None:
            inside &= (self.z_range[0] <= z) & (z <= self.z_range[1])
        return inside


def in_polygon(corners: Floats, x: Floats, y: Floats) -> Mask:
    """By the even-odd rule, with the edges. A row of x and a column of y give an image."""
    inside, on_edge = np.zeros((2, *np.broadcast_shapes(x.shape, y.shape)), np.bool_)
    for edge in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        (x0, y0), (x1, y1) = sorted(edge, key=lambda corner: (corner[1], corner[0]))
        if y0 == y1:
            on_edge |= (y == y0) & ((x0 <= x) & (x <= x1))
            continue
        crossing = np.where((y0 <= y) & (y <= y1), x0 + (y - y0) * (x1 - x0) / (y1 - y0), np.nan)
        on_edge |= x == crossing
        inside ^= x < np.where(y < y1, crossing, np.nan)
    covered: Mask = inside | on_edge
    return covered


def crosses_itself(corners: Floats) -> bool:
    """Whether two edges of a polygon pass through each other; touching does not count."""
    ends = np.roll(corners, -1, axis=0)
    along = (ends - corners)[:, None]

    def sides(points: Floats) -> Floats:
        """(edges, points): positive on one side of the edge's line, negative on the other."""
        away = points - corners[:, None]
        return along[..., 0] * away[..., 1] - along[..., 1] * away[..., 0]

    straddles = sides(corners) * sides(ends) < 0
    return bool((straddles & straddles.T).any())


def is_watched(regions: Sequence[Region], *coordinates: Floats) -> Mask:
    """Whether each point is in a region to keep, if there are any, and in none to ignore."""
    shape = np.broadcast_shapes(*(axis.shape for axis in coordinates))
    kept = [region for region in regions if region.use is Use.KEEP]
    watched = np.full(shape, not kept)
    for region in kept:
        watched |= region.contains(*coordinates)
    for region in regions:
        if region.use is Use.IGNORE:
            watched &= ~region.contains(*coordinates)
    return watched
