"""The clicks that a wand calibration works from."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, spread_evenly


@dataclass(frozen=True, eq=False)
class Clicks:
    """(cameras, rows, 2, 2) pixels. A background point is a row that has only a first end."""

    pixels: Floats
    is_wand: Mask
    length_m: float

    @classmethod
    def of(cls, wand: Floats, background: Floats, length_m: float) -> "Clicks":
        singles = np.stack([background, np.full_like(background, np.nan)], axis=2)
        pixels = np.concatenate([wand, singles], axis=1)
        pixels[~is_seen(pixels)] = np.nan
        return cls(pixels, np.arange(pixels.shape[1]) < wand.shape[1], length_m)

    @property
    def seen(self) -> Mask:
        return is_seen(self.pixels)

    @property
    def is_shared(self) -> Mask:
        """Rows that two cameras see something of."""
        shared: Mask = np.any(self.seen, axis=2).sum(axis=0) >= 2
        return shared

    @property
    def whole_wands(self) -> Mask:
        """(cameras, rows): where a camera sees both ends."""
        whole: Mask = np.all(self.seen, axis=2)
        return whole

    @property
    def measurable(self) -> Mask:
        """Rows whose ends are both seen twice, so that they give a length."""
        measurable: Mask = np.all(self.seen.sum(axis=0) >= 2, axis=1)
        return measurable

    def rows(self, chosen: Mask | Ints) -> "Clicks":
        return replace(self, pixels=self.pixels[:, chosen], is_wand=self.is_wand[chosen])

    def cameras(self, chosen: list[int]) -> "Clicks":
        return replace(self, pixels=self.pixels[chosen])

    def sample(self, per_pair: int) -> Mask:
        """Rows enough to give each pair of cameras `per_pair` wands and as many single points."""
        sees = np.any(self.seen, axis=2)
        chosen = np.zeros(len(self.is_wand), dtype=bool)
        for first, second in combinations(sees, 2):
            for kind in (self.is_wand, ~self.is_wand):
                shared = first & second & kind
                wanted = max(per_pair - int((shared & chosen).sum()), 0)
                chosen[spread_evenly(np.flatnonzero(shared & ~chosen), wanted)] = True
        return chosen
