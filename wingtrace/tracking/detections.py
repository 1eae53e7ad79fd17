"""Where one camera saw animals, before it is known which is which."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints, Mask

# A CLEAR detection may start a track, and a FAINT one continue it. An ATTACHED one touches a
# brighter animal and may be its wing, so it only carries a track past that animal.
CLEAR, FAINT, ATTACHED = range(3)
# The columns of `looks`. SIGN is 1 for bright and -1 for dark. CHANGE is the contrast with the
# background and PROMINENCE that with the surround, each over its local noise. SOLITUDE is
# PROMINENCE over a wide surround, and negated at the frame's border. LEAK is the share of the
# contrast that goes on beyond the blob.
SIGN, CHANGE, PROMINENCE, SOLITUDE, LEAK = range(5)


@dataclass(frozen=True, eq=False)
class Detections:
    """A row for each animal in each frame, sorted by frame. Sizes and contrasts are 1 if unknown.

    `serials` number the rows through the whole recording. `tracks` are this camera's own, with -1
    for none; they are None until the rows are linked. Places are those that a still camera would
    have seen; adding `shifts` gives those in the frames.
    """

    serials: Ints
    frames: Ints
    centers: Floats  # (rows, 2)
    sizes_px: Floats
    contrasts: Floats
    roles: Ints
    tracks: Ints | None = None
    keypoints: Floats | None = None  # (rows, keypoints, 2)
    confidence: Floats | None = None  # (rows, keypoints)
    looks: Floats | None = None  # (rows, 5); None if another detector vouches for the rows
    shifts: Floats | None = None  # (rows, 2)
    shots: Ints | None = None  # how many cuts came before
    rejects: Ints | None = None  # like `tracks`, for those that were judged to be no animal's
    scores: Floats | None = None  # of each row's track, of either kind
    reasons: NDArray[np.object_] | None = None  # what speaks most against it

    @classmethod
    def of_points(cls, frames: Ints, centers: Floats, **known: Any) -> "Detections":
        ones, roles = np.ones(len(frames)), np.full(len(frames), CLEAR)
        return cls(np.arange(len(frames)), frames, centers, ones, ones, roles, **known)

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def points(self) -> Floats:
        """(rows, keypoints, 2); an animal without keypoints has just its centre."""
        return self.centers[:, None] if self.keypoints is None else self.keypoints

    def rows(self, chosen: Mask | Ints | slice) -> "Detections":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        picked: dict[str, Any] = {k: v if v is None else v[chosen] for k, v in values.items()}
        return Detections(**picked)

    def as_shown(self) -> "Detections":
        """At their places in the frames."""
        if self.shifts is None:
            return self
        keypoints = None if self.keypoints is None else self.keypoints + self.shifts[:, None]
        return replace(self, centers=self.centers + self.shifts, keypoints=keypoints, shifts=None)

    def between(self, start: int, stop: int) -> "Detections":
        return self.rows(slice(*np.searchsorted(self.frames, [start, stop])))
