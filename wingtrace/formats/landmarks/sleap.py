"""SLEAP's projects (.slp) and packages (.pkg.slp)."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from wingtrace.calib.rig import Size
from wingtrace.core.errors import InputError, listing, refusing
from wingtrace.formats.landmarks.rows import Picture, Row, locate, parse_path

_HDF5_SUFFIXES = (".h5", ".hdf5", ".slp")

_USER_INSTANCE = 0  # the instance_type of a label; others are predictions
_FIRST_CENTRED_VERSION = 1.1  # before it, (0, 0) was the first pixel's corner
_FIRST_UNKNOWN_VERSION = 3.0


@dataclass(frozen=True)
class _ProjectVideo:
    """A video as the project lists it: a file, a list of images, or frames in the package."""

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


def _parse_video(file: h5py.File, entry: dict[str, Any], crop: Sequence[int]) -> _ProjectVideo:
    backend = entry["backend"]
    name = backend.get("filename") or entry["filename"]
    stills = backend.get("filenames") or (name if isinstance(name, list) else [])
    is_embedded, name = name == ".", stills[0] if stills else name
    in_hdf5 = is_embedded or name.casefold().endswith(_HDF5_SUFFIXES)
    # The images of a list may differ in size, and embedded frames need no check.
    shape = None if stills or is_embedded else backend.get("shape")
    return _ProjectVideo(
        parse_path(_source_name(file, backend["dataset"]) if is_embedded else name),
        tuple(map(parse_path, stills)),
        backend.get("dataset") if in_hdf5 else None,
        is_embedded,
        (shape[2], shape[1]) if shape else None,
        (crop[0], crop[1]),
    )


def _read_videos(file: h5py.File, used: set[int]) -> dict[int, _ProjectVideo]:
    """Read the videos, by the numbers that frames refer to them with. Those are `used`."""
    cuts = json.loads(file["video_crops"][()]) if "video_crops" in file else []
    crops = {cut["video"]: cut["crop"] for cut in cuts}
    listed = [
        _parse_video(file, json.loads(text), crops.get(index, (0, 0)))
        for index, text in enumerate(file["videos_json"][()])
    ]
    if max(used, default=0) < len(listed):
        return dict(enumerate(listed))
    # A package of part of a project can keep the project's numbers, in its datasets' names.
    numbers = [re.match("video([0-9]+)/", footage.dataset or "") for footage in listed]
    return {int(n[1]) if n else index: listed[index] for index, n in enumerate(numbers)}


def _match_videos(
    footage: Mapping[int, _ProjectVideo], labelled: set[int], videos: Sequence[Path]
) -> dict[int, Path]:
    """Match the user's videos to the project's: by name if that settles it, else by order."""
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
        "Give `videos` once for each of them, in that order, or keep their names.",
    )


def _find_pictures(
    path: Path,
    footage: Mapping[int, _ProjectVideo],
    frames: set[tuple[int, int]],
    videos: Sequence[Path],
    images: Path | None,
) -> dict[tuple[int, int], Picture]:
    """Find the picture of each (video, frame)."""
    labelled = {number for number, _ in frames}
    given = _match_videos(footage, labelled, videos)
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


def is_sleap_project(file: h5py.File) -> bool:
    return all(name in file for name in ("metadata", "frames", "instances", "videos_json"))


def _read_columns(dataset: h5py.Dataset) -> dict[str, NDArray[Any]]:
    """SLEAP in a browser writes a plain array, and names its columns in an attribute."""
    table = dataset[()]
    if table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    names = json.loads(dataset.attrs["field_names"])
    return dict(zip(names, table.reshape(-1, len(names)).T, strict=True))


def _read_skeletons(file: h5py.File) -> list[tuple[str, ...]]:
    """Points are stored in their skeleton's order, which is not that of the list of nodes."""
    metadata = json.loads(file["metadata"].attrs["json"])
    return [
        tuple(metadata["nodes"][node["id"]]["name"] for node in graph["nodes"])
        for graph in (skeleton.get("nx_graph", skeleton) for skeleton in metadata["skeletons"])
    ]


def _read_user_instances(file: h5py.File) -> list[tuple[int, int, dict[str, int]]]:
    """List the video, the frame and the fields of each instance that a person placed."""
    frames, instances = _read_columns(file["frames"]), _read_columns(file["instances"])
    fields = ("skeleton", "track", "point_id_start", "point_id_end")
    spans = (frames[key] for key in ("video", "frame_idx", "instance_id_start", "instance_id_end"))
    placed = [
        (int(video), int(frame), {name: int(instances[name][index]) for name in fields})
        for video, frame, start, stop in zip(*spans, strict=True)
        for index in range(int(start), int(stop))
        if instances["instance_type"][index] == _USER_INSTANCE
    ]
    if not placed and (predicted := len(instances["instance_type"])):
        raise InputError(
            f"all {predicted} instances here are a model's predictions; none is a label.",
            "In SLEAP, double-click a prediction to make it a label, and correct it. To learn from "
            "the predictions anyway, export an analysis h5 and give it with its `videos`.",
        )
    return placed


@refusing(
    (KeyError, IndexError, TypeError, ValueError),
    "its parts do not fit together as a SLEAP project's do ({!r}).",
    "Open it in SLEAP and save it again.",
)
def read_project(
    path: Path, file: h5py.File, videos: Sequence[Path], images: Path | None
) -> list[Row]:
    """Make a row for each instance that a person placed. Its track names it."""
    version = float(file["metadata"].attrs["format_id"])
    if version >= _FIRST_UNKNOWN_VERSION:
        raise InputError(
            f"it has version {version:g} of SLEAP's format, which is newer than wingtrace knows.",
            "Update wingtrace, or export the labels as COCO keypoints.",
        )
    if not (placed := _read_user_instances(file)):
        return []
    footage = _read_videos(file, set(map(int, _read_columns(file["frames"])["video"])))
    pictures = _find_pictures(path, footage, {entry[:2] for entry in placed}, videos, images)
    skeletons, nodes = _read_skeletons(file), _read_columns(file["points"])
    tracks = [str(json.loads(text)[1]) for text in file["tracks_json"][()]]
    positions = np.column_stack([nodes["x"], nodes["y"]]).astype(np.float64)
    positions -= 0.5 if version < _FIRST_CENTRED_VERSION else 0.0
    # An invisible node stays wherever SLEAP first dropped it, so its position is not even a guess.
    hidden = nodes["visible"] == 0
    positions[hidden] = np.nan
    rows = []
    for video, frame, instance in placed:
        span = slice(instance["point_id_start"], instance["point_id_end"])
        landmarks = skeletons[instance["skeleton"]]
        rows.append(
            Row(
                path,
                f"video {video + 1}, frame {frame}",
                pictures[video, frame],
                landmarks,
                positions[span].reshape(len(landmarks), 2) + footage[video].corner,
                hidden[span],
                tracks[instance["track"]] if instance["track"] >= 0 else "",
                is_unique=False,
            )
        )
    return rows
