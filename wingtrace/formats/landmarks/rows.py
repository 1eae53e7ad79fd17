"""What every reader of labels returns, a `Row` for each animal in each image, and finding images.

Labels often name their images by another machine's paths. Every video's folder has an img001.png,
so a name alone proves nothing. Each folder that the labels name is therefore matched to one real
folder, and its files are taken from there or not at all.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.errors import InputError, listing, warn

LABELLED_DATA = "labeled-data"  # holds a folder for each video in a DeepLabCut project
_LEVELS_UP = 3  # how many folders above the labels are searched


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
        """Name it by the last `depth` parts of its path."""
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
    is_unique: bool = True  # whether an image can hold only one animal of that name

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


def apply_visibility(points: Floats, flags: Floats) -> tuple[Floats, Mask]:
    """Apply flags (0 unlabelled, 1 hidden, 2 visible). Returns the points and which are hidden."""
    is_placeholder = (flags == 1) & (points == 0).all(axis=-1)
    return np.where(((flags == 0) | is_placeholder)[..., None], np.nan, points), flags == 1


class _Match(NamedTuple):
    folder: Path
    parts: int  # how many of the written folder's last parts the real one shares
    is_certain: bool


def parse_path(text: str) -> PurePosixPath:
    return PurePosixPath(text.strip().replace("\\", "/"))


def _match_tails(written: PurePosixPath, roots: Sequence[Path]) -> Iterator[_Match]:
    """Yield the written folder below each root, with ever more of its beginning left off."""
    parts = written.parts[1:] if written.is_absolute() else written.parts
    for count in range(len(parts), 0, -1):
        tail = parts[-count:]
        for root in roots:
            yield _Match(root.joinpath(*tail), count, count == len(parts) or LABELLED_DATA in tail)


def _list_candidates(
    written: PurePosixPath, home: Path, given: Path | None, usual: Sequence[Path]
) -> Iterator[_Match]:
    if given:
        yield from _match_tails(written, [given])
        is_another_videos = given.parent.name == LABELLED_DATA and given != home
        if given.name == written.name:
            yield _Match(given, 1, False)
        elif not (is_another_videos and written.parts):
            yield _Match(given, 0, not written.parts)
    if written.is_absolute() or ":" in "".join(written.parts[:1]):
        yield _Match(Path(written), len(written.parts), True)
    yield from _match_tails(written, [home, *usual, *home.parents[:_LEVELS_UP]])
    for folder in (home, *usual):
        yield _Match(folder, 0, not written.parts)


def _is_file(path: Path) -> bool:
    """Unlike `Path.is_file`, this does not fail on a path that is too long or closed to us."""
    return os.path.isfile(path)  # noqa: PTH113


def locate(
    written: Iterable[PurePosixPath],
    labels: Path,
    images: Path | None,
    usual: Sequence[Path] = (),
    names_suffice: bool = False,
) -> dict[PurePosixPath, Path]:
    """Find the files that labels name. `usual` are further folders where the format keeps them.

    Unless `names_suffice`, as for videos, files from a folder of another name bring a warning.
    """
    names: dict[PurePosixPath, set[str]] = {}
    for path in written:
        names.setdefault(path.parent, set()).add(path.name)
    home, given = labels.parent.resolve(), images.resolve() if images else None
    matches: dict[PurePosixPath, _Match] = {}
    for folder, files in names.items():
        for match in _list_candidates(folder, home, given, usual):
            if any(_is_file(match.folder / name) for name in files):
                matches[folder] = match._replace(folder=match.folder.resolve())
                break

    def is_contested(folder: PurePosixPath, match: _Match) -> bool:
        return not match.is_certain and any(
            (rival.parts > match.parts and not names_suffice) or names[other] & names[folder]
            for other, rival in matches.items()
            if other != folder and rival.folder == match.folder
        )

    settled = {name: match for name, match in matches.items() if not is_contested(name, match)}
    renamed = [name for name, match in settled.items() if not (match.parts or match.is_certain)]
    if renamed and not names_suffice:
        warn(
            f"{labels} names images in {listing(renamed, 3)}, but images of the same names are "
            f"taken from {settled[renamed[0]].folder}. Check that they are of the same video."
        )
    return {
        folder / name: match.folder / name
        for folder, match in settled.items()
        for name in names[folder]
        if _is_file(match.folder / name)
    }
