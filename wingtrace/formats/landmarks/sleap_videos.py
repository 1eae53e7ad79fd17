"""The videos of a SLEAP project: files, lists of images, or frames inside the package itself."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from wingtrace.calib.rig import Size
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.landmarks.locating import locate, written_path
from wingtrace.formats.landmarks.rows import Picture

_HDF5_SUFFIXES = (".h5", ".hdf5", ".slp")


@dataclass(frozen=True)
class Footage:
    """A video as the project lists it."""

    written: PurePosixPath  # for embedded frames, the video that they came from
    stills: tuple[PurePosixPath, ...]  # if it is a list of images
    dataset: str | None
    is_embedded: bool
    size: Size | None
    corner: tuple[int, int]  # of the crop in which it was labelled


def _source_name(file: h5py.File, dataset: str) -> str:
    group = dataset.rpartition("/")[0]
    source = file.get(f"{group}/source_video")
    if source is not None and "json" in source.attrs:
        name = json.loads(source.attrs["json"]).get("backend", {}).get("filename")
        if isinstance(name, str) and name != ".":
            return name
    return group or dataset


def _footage(file: h5py.File, entry: dict[str, Any], crop: Sequence[int]) -> Footage:
    backend = entry["backend"]
    name = backend.get("filename") or entry["filename"]
    stills = backend.get("filenames") or (name if isinstance(name, list) else [])
    is_embedded, name = name == ".", stills[0] if stills else name
    in_hdf5 = is_embedded or name.casefold().endswith(_HDF5_SUFFIXES)
    # The images of a list may differ in size, and embedded frames are beyond doubt.
    shape = None if stills or is_embedded else backend.get("shape")
    return Footage(
        written_path(_source_name(file, backend["dataset"]) if is_embedded else name),
        tuple(map(written_path, stills)),
        backend.get("dataset") if in_hdf5 else None,
        is_embedded,
        (shape[2], shape[1]) if shape else None,
        (crop[0], crop[1]),
    )


def read_footage(file: h5py.File, used: set[int]) -> dict[int, Footage]:
    """By the number that labelled frames refer to it with, of which `used` are all that occur."""
    cuts = json.loads(file["video_crops"][()]) if "video_crops" in file else []
    crops = {cut["video"]: cut["crop"] for cut in cuts}
    listed = [
        _footage(file, json.loads(text), crops.get(index, (0, 0)))
        for index, text in enumerate(file["videos_json"][()])
    ]
    if max(used, default=0) < len(listed):
        return dict(enumerate(listed))
    # A package of part of a project can keep the project's numbers, in its datasets' names.
    numbers = [re.match("video([0-9]+)/", footage.dataset or "") for footage in listed]
    return {int(n[1]) if n else index: listed[index] for index, n in enumerate(numbers)}


def _given(
    footage: Mapping[int, Footage], labelled: set[int], videos: Sequence[Path]
) -> dict[int, Path]:
    """Which video each --video is: by name if that settles it, else by order."""
    named = [[n for n in footage if footage[n].written.stem == video.stem] for video in videos]
    if all(len(numbers) == 1 for numbers in named) and len({n[0] for n in named}) == len(videos):
        return {numbers[0]: video for numbers, video in zip(named, videos, strict=True)}
    for numbers in (list(footage), [number for number in footage if number in labelled]):
        if len(numbers) == len(videos):
            given = dict(zip(numbers, videos, strict=True))
            if all(not same or n in same for n, same in zip(numbers, named, strict=True)):
                return given
    raise InputError(
        f"it is unclear which of its videos ({listing(f.written.name for f in footage.values())}) "
        f"is meant by {listing(video.name for video in videos)}.",
        "Give --video once for each of them, in that order, or keep their names.",
    )


def find_pictures(
    path: Path,
    footage: Mapping[int, Footage],
    frames: set[tuple[int, int]],
    videos: Sequence[Path],
    images: Path | None,
) -> dict[tuple[int, int], Picture]:
    """The picture of each (video, frame)."""
    labelled = {number for number, _ in frames}
    given = _given(footage, labelled, videos)
    sought = [footage[n] for n in sorted(labelled - set(given)) if not footage[n].is_embedded]
    home = path.parent.resolve()
    movies = [video.written for video in sought if not video.stills]
    stills = [still for video in sought for still in video.stills]
    found = locate(movies, path, images, [home / "videos"], names_suffice=True)
    found |= locate(stills, path, images, [home / "images"])

    def picture(number: int, frame: int) -> Picture:
        video = footage[number]
        if number in given:
            in_hdf5 = given[number].suffix.casefold() in _HDF5_SUFFIXES
            dataset = video.dataset if in_hdf5 else None
            return Picture(given[number].resolve(), frame, dataset, size=video.size)
        if video.is_embedded:
            return Picture(path, frame, video.dataset, title=video.written)
        name = video.stills[frame] if video.stills else video.written
        file = Picture(found.get(name, Path(name)), found=name in found, size=video.size)
        return file if video.stills else replace(file, frame=frame, dataset=video.dataset)

    return {key: picture(*key) for key in frames}
