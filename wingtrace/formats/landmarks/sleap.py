"""SLEAP's projects (.slp) and packages (.pkg.slp)."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError
from wingtrace.formats.landmarks.rows import Row
from wingtrace.formats.landmarks.sleap_videos import find_pictures, read_footage

_USER_INSTANCE = 0
_FIRST_CENTRED_VERSION = 1.1  # before it, (0, 0) was the first pixel's corner
_FIRST_UNKNOWN_VERSION = 3.0


def is_sleap_project(file: h5py.File) -> bool:
    return all(name in file for name in ("metadata", "frames", "instances", "videos_json"))


def _columns(dataset: h5py.Dataset) -> dict[str, NDArray[Any]]:
    """SLEAP in a browser writes a plain array, and names its columns in an attribute."""
    table = dataset[()]
    if table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    names = json.loads(dataset.attrs["field_names"])
    return dict(zip(names, table.reshape(-1, len(names)).T, strict=True))


def _skeletons(file: h5py.File) -> list[tuple[str, ...]]:
    """Points are stored in their skeleton's order, which is not that of the list of nodes."""
    metadata = json.loads(file["metadata"].attrs["json"])
    return [
        tuple(metadata["nodes"][node["id"]]["name"] for node in graph["nodes"])
        for graph in (skeleton.get("nx_graph", skeleton) for skeleton in metadata["skeletons"])
    ]


def _user_instances(file: h5py.File) -> list[tuple[int, int, dict[str, int]]]:
    """The video, the frame and the fields of each instance that a person placed."""
    frames, instances = _columns(file["frames"]), _columns(file["instances"])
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
            "the predictions anyway, export an analysis h5 and give it with its --video.",
        )
    return placed


def _rows(path: Path, file: h5py.File, videos: Sequence[Path], images: Path | None) -> list[Row]:
    version = float(file["metadata"].attrs["format_id"])
    if version >= _FIRST_UNKNOWN_VERSION:
        raise InputError(
            f"it has version {version:g} of SLEAP's format, which is newer than wingtrace knows.",
            "Update wingtrace, or export the labels as COCO keypoints.",
        )
    if not (placed := _user_instances(file)):
        return []
    footage = read_footage(file, set(map(int, _columns(file["frames"])["video"])))
    pictures = find_pictures(path, footage, {entry[:2] for entry in placed}, videos, images)
    skeletons, nodes = _skeletons(file), _columns(file["points"])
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
                one_of_a_kind=False,
            )
        )
    return rows


def sleap_rows(
    path: Path, file: h5py.File, videos: Sequence[Path], images: Path | None
) -> list[Row]:
    """A row for each instance that a person placed. Its track names it."""
    try:
        return _rows(path, file, videos, images)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"its parts do not fit together as a SLEAP project's do ({error!r}).",
            "Open it in SLEAP and save it again.",
        ) from error
