"""Where one camera saw animals, before it is known which is which."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, Ints, Mask

# A CLEAR detection may start a track, and a FAINT one continue it. An ATTACHED one touches a
# brighter animal and may be its wing, so it only carries a track past that animal.
CLEAR, FAINT, ATTACHED = range(3)


@dataclass(frozen=True, eq=False)
class Detections:
    """A row for each animal in each frame, sorted by frame. Sizes and contrasts are 1 if unknown.

    `serials` number the rows through the whole recording. `tracks` are this camera's own, with -1
    for none; they are None until the rows are linked.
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

    def between(self, start: int, stop: int) -> "Detections":
        return self.rows(slice(*np.searchsorted(self.frames, [start, stop])))
