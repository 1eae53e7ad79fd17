"""Finding the images and videos that labels name, often by another machine's paths.

Every video's folder has an img001.png, so a name alone proves nothing. Each folder that the labels
name is therefore matched to one real folder, and its files are taken from there or not at all.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from wingtrace.core.errors import listing, warn

LABELLED_DATA = "labeled-data"  # holds a folder for each video in a DeepLabCut project
_LEVELS_UP = 3


class _Match(NamedTuple):
    folder: Path
    parts: int  # how many of the written folder's last parts the real one shares
    is_sure: bool


def written_path(text: str) -> PurePosixPath:
    return PurePosixPath(text.strip().replace("\\", "/"))


def _tails(written: PurePosixPath, roots: Sequence[Path]) -> Iterator[_Match]:
    """The written folder below each root, with ever more of its beginning left off."""
    parts = written.parts[1:] if written.is_absolute() else written.parts
    for count in range(len(parts), 0, -1):
        tail = parts[-count:]
        for root in roots:
            yield _Match(root.joinpath(*tail), count, count == len(parts) or LABELLED_DATA in tail)


def _candidates(
    written: PurePosixPath, home: Path, given: Path | None, usual: Sequence[Path]
) -> Iterator[_Match]:
    if given:
        yield from _tails(written, [given])
        is_another_videos = given.parent.name == LABELLED_DATA and given != home
        if given.name == written.name:
            yield _Match(given, 1, False)
        elif not (is_another_videos and written.parts):
            yield _Match(given, 0, not written.parts)
    if written.is_absolute() or ":" in "".join(written.parts[:1]):
        yield _Match(Path(written), len(written.parts), True)
    yield from _tails(written, [home, *usual, *home.parents[:_LEVELS_UP]])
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
    """The files that were found. `usual` are further folders in which the format keeps them.

    Unless `names_suffice`, as for videos, files from a folder of another name bring a warning.
    """
    names: dict[PurePosixPath, set[str]] = {}
    for path in written:
        names.setdefault(path.parent, set()).add(path.name)
    home, given = labels.parent.resolve(), images.resolve() if images else None
    matches: dict[PurePosixPath, _Match] = {}
    for folder, files in names.items():
        for match in _candidates(folder, home, given, usual):
            if any(_is_file(match.folder / name) for name in files):
                matches[folder] = match._replace(folder=match.folder.resolve())
                break

    def is_contested(folder: PurePosixPath, match: _Match) -> bool:
        return not match.is_sure and any(
            (rival.parts > match.parts and not names_suffice) or names[other] & names[folder]
            for other, rival in matches.items()
            if other != folder and rival.folder == match.folder
        )

    settled = {name: match for name, match in matches.items() if not is_contested(name, match)}
    renamed = [name for name, match in settled.items() if not (match.parts or match.is_sure)]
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
