"""What every label reader returns: a row for each animal in each image, not yet loaded."""

from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import numpy as np

from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.errors import InputError


@dataclass(frozen=True)
class Picture:
    """Where an image is. Two are equal if they are the same pixels, however they were named."""

    path: Path  # as the labels give it, unless `found`
    frame: int | None = None  # None for an image file
    dataset: str | None = None  # where the frames are, in an HDF5 file
    found: bool = True
    title: PurePosixPath | None = field(default=None, compare=False)  # if `path` would not tell
    size: Size | None = field(default=None, compare=False)  # what the labels say it is

    @property
    def source(self) -> tuple[Path, str]:
        """What the frames of one video share."""
        return self.path, self.dataset or ""

    def named(self, depth: int) -> str:
        """With the last `depth` parts of its path."""
        tail = PurePosixPath(*(self.title or self.path).parts[-depth:])
        return str(tail) if self.frame is None else f"{tail}, frame {self.frame}"

    def __str__(self) -> str:
        return self.named(2 if self.frame is None else 1)


@dataclass(frozen=True, eq=False)
class Row:
    file: Path
    place: str  # in the file: "line 7", "annotation 12"
    picture: Picture
    landmarks: tuple[str, ...]
    points: Floats  # (landmarks, 2) in our pixels, NaN where there is no label
    occluded: Mask
    individual: str = ""
    one_of_a_kind: bool = True  # whether an image can hold only one animal of that name

    @property
    def is_labelled(self) -> bool:
        return not np.isnan(self.points).all()

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.file, self.place)

    def agrees_with(self, other: "Row") -> bool:
        """Whether both hold the same labels, allowing for the rounding of a saved CSV."""
        mine, theirs = self._labels(), other._labels()
        return mine.keys() == theirs.keys() and all(
            np.abs(mine[name] - theirs[name]).max() < 1e-3 for name in mine
        )

    def _labels(self) -> dict[str, Floats]:
        named = zip(self.landmarks, self.points, strict=True)
        return {name: point for name, point in named if not np.isnan(point).all()}


def with_visibility(points: Floats, flags: Floats) -> tuple[Floats, Mask]:
    """The points, and which are occluded, given flags of 0 unlabelled, 1 hidden and 2 visible."""
    is_placeholder = (flags == 1) & (points == 0).all(axis=-1)
    return np.where(((flags == 0) | is_placeholder)[..., None], np.nan, points), flags == 1
