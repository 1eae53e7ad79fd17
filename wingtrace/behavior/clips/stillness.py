"""The first stage: telling still clips by the area that moves (Sandikci, chapter 2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask

_CLEAR = 2.0  # times the area of any still clip that all others have, if none is named


@dataclass(frozen=True)
class Stillness:
    """One Gaussian for the area of the class `kind`, and one for all the others."""

    kind: int
    means: Sequence[float]
    deviations: Sequence[float]

    @classmethod
    def fitted(cls, areas: Floats, classes: Ints, kind: int) -> "Stillness":
        groups = areas[classes == kind], areas[classes != kind]
        means = [float(own.mean()) for own in groups]
        # Clips in which nothing at all moves would leave no room for one with a twitch.
        least = max(0.1 * (float(groups[1].min()) - means[0]), 1e-6)
        return cls(kind, means, [max(float(own.std()), least) for own in groups])

    def is_still(self, areas: Floats) -> Mask:
        still, other = (
            -0.5 * ((np.maximum(areas, self.means[0]) - mean) / deviation) ** 2 - np.log(deviation)
            for mean, deviation in zip(self.means, self.deviations, strict=True)
        )
        is_still: Mask = (still > other) & (areas < self.means[1])
        return is_still


def plainly_still(areas: Floats, classes: Ints) -> int | None:
    """The class whose clips all move far less than any other, if there is one."""
    kind = int(classes[areas.argmin()])
    is_clear = _CLEAR * areas[classes == kind].max() < areas[classes != kind].min()
    return kind if is_clear else None
