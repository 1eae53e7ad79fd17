"""Points that name no image, only a frame: DLTdv's clicks, our tracks, and predictions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.tracks import Tracks, replace_table
from wingtrace.formats.landmarks.rows import Picture, Row
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.points import read_stored_points, to_opencv_pixels
from wingtrace.video.reader import open_video

_MIN_CONFIDENCE = 0.6  # higher gives fewer wrong labels, but also fewer labels


def _has_confidence(tracks: Tracks) -> bool:
    return "confidence" in tracks.table and bool((tracks.table["confidence"] < 1).any())


def _require_videos(stored: StoredPoints, videos: Sequence[Path]) -> None:
    tracks = stored.tracks
    if "z" in tracks.axes:
        raise InputError(
            "these points are in 3D, but labels are pixels.",
            "Give the xypts file, or tracks without z, and the videos with `videos`.",
        )
    if not videos and _has_confidence(tracks):
        raise InputError(
            "this file holds a model's predictions for a video, not labelled images.",
            "Give the labels, such as DeepLabCut's CollectedData file or SLEAP's .slp. To learn "
            "from these predictions anyway, add their video with `videos`.",
        )
    # Columns without names are shared out among the videos; only the offsets can contradict that.
    with_offsets = 0 if stored.offsets is None or stored.sizes else stored.offsets.shape[1]
    if len(videos) != (count := max(len(tracks.cameras), with_offsets, 1)):
        seen = f"{count} cameras" if count > 1 else "one camera"
        seen += f" ({listing(tracks.cameras)})" * (count == len(tracks.cameras))
        raise InputError(
            f"these are points in the videos of {seen}, but `videos` has {len(videos) or 'none'}.",
            "Give `videos` once for each camera, in order.",
        )


def _order_videos(videos: Sequence[Path], stored: StoredPoints) -> Sequence[Path]:
    """Order the videos by name, if they are called as the cameras are. DLTdv's have no names."""
    if len({video.resolve() for video in videos}) < len(videos):
        raise InputError("one video is given twice.", "Give each camera's own with `videos`.")
    named, cameras = {video.stem: video for video in videos}, stored.tracks.cameras
    if stored.origin is None and set(named) == set(cameras):
        return [named[camera] for camera in cameras]
    return videos


def _read_size(path: Path) -> Size:
    with open_video(path) as video:
        return video.size


def _keep_confident(stored: StoredPoints) -> StoredPoints:
    """Drop weak predictions, since a model gives a position even for what it cannot see."""
    if not _has_confidence(stored.tracks):
        return stored
    table = stored.tracks.table
    is_weak = table["confidence"] < _MIN_CONFIDENCE
    warn(
        f"{stored.path} holds a model's predictions, whose mistakes will be learnt. "
        f"{is_weak.sum()} of {len(table)} points have a confidence below {_MIN_CONFIDENCE}, and "
        "are left out."
    )
    return replace(stored, tracks=replace_table(stored.tracks, table[~is_weak]))


def _find_video_frames(stored: StoredPoints, frames: Ints, cameras: Ints) -> Ints:
    """Find the frame that DLTdv showed for each row. It counts from 1, and rounds halves up."""
    offsets: Floats = np.zeros(len(frames))
    if (table := stored.offsets) is not None:
        listed = (frames < table.shape[0]) & (cameras < table.shape[1])
        offsets[listed] = table[frames[listed], cameras[listed]]
        shifted = np.isin(cameras, np.flatnonzero(table.any(axis=0)))
        if (lacking := shifted & (offsets == 0)).any():
            first = lacking.argmax()
            warn(
                f"{stored.path}: camera {cameras[first] + 1} has a frame offset, but not in "
                f"{lacking.sum()} of the clicked rows, such as row {frames[first] + 1}. Those are "
                "read with none; check that their labels lie on the animal."
            )
    ratios = 1.0 if stored.rate_ratios is None else stored.rate_ratios[cameras]
    return np.floor((frames + 1) * ratios + offsets + 0.5).astype(np.int64) - 1


def _warn_of_origin(stored: StoredPoints) -> None:
    """Version 8.4 and a project prove the top left. Older tables look the same either way up."""
    numbered = all(name.removeprefix("pt").isdigit() for name in stored.tracks.keypoints)
    if stored.origin is Origin.TOP_LEFT and not stored.sizes and numbered:
        warn(
            f"{stored.path} does not say where y starts, and is read as DLTdv 8's, from the top. "
            'Give `origin="bottom-left"` for DLTdv 5 to 7, or `origin="top-left"` to confirm it.'
        )


def _read_clicks(path: Path, videos: Sequence[Path]) -> StoredPoints:
    try:
        stored = read_stored_points(path, Layout(cameras=len(videos) or 1))
    except InputError as error:
        if videos or error.place:
            raise
        raise InputError(
            f"this is not a file of labels, nor of clicks: {error.cause}",
            "Give DeepLabCut's CollectedData or its project, COCO keypoints, SLEAP's .slp, or "
            "DLTdv's clicks with `videos` for each camera.",
        ) from error
    _require_videos(stored, videos)
    return stored


def read_clicks(path: Path, videos: Sequence[Path], origin: Origin | None) -> list[Row]:
    """Make a row for each animal in each frame of each camera, if it has a click there."""
    stored = _read_clicks(path, videos)
    paths = [video.resolve() for video in _order_videos(videos, stored)]
    sizes = [_read_size(video) for video in paths]
    if origin is None:
        _warn_of_origin(stored)
    tracks = to_opencv_pixels(_keep_confident(stored), origin, sizes)
    cameras = tracks.codes("camera") if tracks.cameras else np.zeros(len(tracks), dtype=np.int64)
    # By the video's frame, since a slower camera shows one frame in several of the file's rows.
    shown = _find_video_frames(stored, tracks.frames, cameras)
    row_of_click, keys = pd.MultiIndex.from_arrays(
        [shown, cameras, tracks.table["track"]]
    ).factorize()
    points = np.full((len(keys), len(tracks.keypoints), 2), np.nan)
    points[row_of_click, tracks.codes("keypoint")] = tracks.positions
    listed_at = tracks.frames[np.unique(row_of_click, return_index=True)[1]].tolist()
    landmarks, names = tuple(tracks.keypoints), tracks.individuals
    none_hidden, labelled_sizes = np.zeros(len(landmarks), dtype=bool), stored.sizes or sizes
    return [
        Row(
            path,
            f"data row {listed + 1}" if stored.origin else f"frame {listed}, track {track}",
            Picture(paths[camera], frame, size=labelled_sizes[camera]),
            landmarks,
            clicks,
            none_hidden,
            names.get(track, str(track)),
        )
        for (frame, camera, track), listed, clicks in zip(keys, listed_at, points, strict=True)
    ]
