"""How far a camera that shook or drifted has moved its pixels from their calibrated places."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Floats, Ints, Points


def _as_complex(pixels: Floats) -> Points:
    return np.asarray(pixels[..., 0] + 1j * pixels[..., 1], np.complex128)


@dataclass(frozen=True, eq=False)
class Shifts:
    """In `frames[i]`, the calibrated pixel z = x + iy is moved by `offsets[i] + slopes[i] * z`.

    Other frames are interpolated. The default is a still camera.
    """

    frames: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    offsets: Points = field(default_factory=lambda: np.zeros(1, np.complex128))
    slopes: Points = field(default_factory=lambda: np.zeros(1, np.complex128))

    @classmethod
    def fit(cls, frames: Ints, pixels: Floats, shifts: Floats) -> "Shifts":
        """Fit to the (n, 2) `shifts` of calibrated `pixels`. Two in a frame give its roll too."""
        if not shifts.any():
            return cls()
        known, rows, counts = np.unique(frames, return_inverse=True, return_counts=True)

        def mean(values: Points) -> Points:
            sums: Points = np.bincount(rows, values.real) + 1j * np.bincount(rows, values.imag)
            return sums / counts

        places, moves = _as_complex(pixels), _as_complex(shifts)
        middles = mean(places)
        apart = places - middles[rows]
        # One more square pixel gives a lone point no roll.
        slopes = mean(apart.conj() * moves) / (mean(apart.conj() * apart) + 1)
        return cls(known, mean(moves) - slopes * middles, slopes)

    def at(self, frames: ArrayLike, pixels: Floats) -> Floats:
        """What to add to (..., 2) calibrated pixels, in one frame or in a frame for each."""
        after = np.minimum(np.searchsorted(self.frames, np.asarray(frames)), len(self.frames) - 1)
        before = np.maximum(after - 1, 0)
        gaps = np.maximum(self.frames[after] - self.frames[before], 1)
        share = np.clip((self.frames[after] - np.asarray(frames)) / gaps, 0, 1)
        offset, slope = (
            term[after] + share * (term[before] - term[after])
            for term in (self.offsets, self.slopes)
        )
        moves = offset + slope * _as_complex(pixels)
        return np.stack([moves.real, moves.imag], axis=-1)

    def add_to(self, frames: ArrayLike, pixels: Floats) -> Floats:
        """Where calibrated pixels lie in the frames."""
        return pixels + self.at(frames, pixels)
