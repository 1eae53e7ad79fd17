"""Small pictures of animals, each cut out of its frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints, Mask

OUTLINE = 0.14  # a silhouette is what exceeds this share of its patch's greatest value


@dataclass(frozen=True, eq=False)
class Patches:
    """Patch i is `pixels[offsets[i]:offsets[i + 1]]`, row by row.

    It holds an animal's contrast with the background, whether bright or dark: 255 stands for
    `contrasts[i]` grey levels, and 0 for background or for another animal that is `touching`.
    """

    boxes: Ints  # (n, 4) left, top, width and height in the frame
    offsets: Ints
    pixels: NDArray[np.uint8]
    contrasts: Floats
    touching: Mask

    @classmethod
    def joined(cls, parts: Sequence["Patches"]) -> "Patches":
        sizes = np.concatenate([np.diff(part.offsets) for part in parts])
        boxes, pixels, contrasts, touching = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("boxes", "pixels", "contrasts", "touching")
        )
        return cls(boxes, np.append(0, np.cumsum(sizes)), pixels, contrasts, touching)

    def only(self, rows: Ints) -> "Patches":
        starts, stops = self.offsets[rows], self.offsets[rows + 1]
        pixels = np.concatenate(
            [self.pixels[:0], *(self.pixels[a:b] for a, b in zip(starts, stops, strict=True))]
        )
        offsets = np.append(0, np.cumsum(stops - starts))
        return Patches(self.boxes[rows], offsets, pixels, self.contrasts[rows], self.touching[rows])

    def __len__(self) -> int:
        return len(self.boxes)

    def grey(self, index: int) -> NDArray[np.uint8]:
        _, _, width, height = self.boxes[index]
        return self.pixels[self.offsets[index] : self.offsets[index + 1]].reshape(height, width)

    def silhouette(self, index: int) -> Mask:
        grey = self.grey(index)
        inside: Mask = grey > int(OUTLINE * grey.max())
        return inside
