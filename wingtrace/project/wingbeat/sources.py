"""Each track's signal, from a folder's patches or from a file of keypoints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.behavior.wingbeat.from_keypoints import keypoint_signal
from wingtrace.behavior.wingbeat.from_shapes import Prototypes
from wingtrace.behavior.wingbeat.signals import Signal
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.errors import InputError, warn
from wingtrace.core.patches import Patches
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.shifts import shifts_in
from wingtrace.video.reader import open_video

Key = tuple[int, str]  # a track, and its camera if each has its own tracks
Signals = Iterator[tuple[Key, Signal | None]]
FromPatches = Callable[[Ints, Floats, Patches], Signal]

_BATCH = 500  # animals whose patches are in memory together
_SURE = 0.5


def _mask_in(path: Path) -> Mask:
    with open_video(path) as image:
        grey = image.frame(0).astype(np.float64)
    contrast = np.abs(grey - np.median([*grey[0], *grey[-1], *grey[:, 0], *grey[:, -1]]))
    mask: Mask = contrast > 0.25 * contrast.max()
    if mask.sum() < 6:
        raise InputError("no animal shows here.", "Give one animal on a plain background.", path)
    return mask


def prototypes_in(paths: Sequence[Path]) -> Prototypes:
    if len(paths) != 3:
        raise InputError(
            f"there are {len(paths)} prototypes.", "Give three images: up, down and neutral."
        )
    return Prototypes.of(list(map(_mask_in, paths)))


def _in_view(
    folder: Path, source: results.Source, animals: range, method: FromPatches
) -> dict[int, Signal]:
    table, patches = results.read_view(results.view_path(folder, source.name), animals)
    if patches is None:
        raise InputError(
            "these tracks were made from tables, so there are no pictures.",
            "Use --method keypoints.",
            folder,
        )
    width, height = source.size or (0, 0)
    left, top, across, down = patches.boxes.T
    is_whole = (left > 0) & (top > 0) & (left + across < width) & (top + down < height)
    # Shake is no part of a path. Whole pixels keep each centre at its place in its patch.
    shifts = np.rint(shifts_in(table)).astype(np.int64)
    patches = replace(patches, boxes=patches.boxes - np.pad(shifts, ((0, 0), (0, 2))))
    table[["x", "y"]] -= shifts
    table = source.at_common_frames(table[is_whole & ~patches.touching])
    return {
        int(animal): method(
            rows["frame"].to_numpy(),
            rows[["x", "y"]].to_numpy(np.float64),
            patches.only(rows.index.to_numpy()),
        )
        for animal, rows in table.groupby("animal")
    }


def signals_from_patches(
    folder: Path, recording: results.Recording, keys: Sequence[Key], method: FromPatches
) -> Signals:
    """`keys` are sorted by camera and then by track."""
    batch, views = ("", range(0)), list[dict[int, Signal]]()
    for track, camera in keys:
        if camera != batch[0] or track not in batch[1]:
            batch = camera, range(track, min(track + _BATCH, max(key[0] for key in keys) + 1))
            views = [
                _in_view(folder, s, batch[1], method)
                for s in recording.sources
                if camera in ("", s.name)
            ]
        parts = [view[track] for view in views if track in view]
        yield (track, camera), Signal.joined(parts) if parts else None


def keys_of(tracks: Tracks) -> list[Key]:
    return [
        (track, camera)
        for camera, view in zip(tracks.cameras or [""], tracks.per_camera(), strict=True)
        for track in np.unique(view.table["track"]).tolist()
    ]


def signals_from_keypoints(tracks: Tracks, keys: Sequence[Key]) -> Signals:
    table = tracks.table.assign(keypoint=tracks.codes("keypoint"))
    if "confidence" in table:
        is_unsure = table["confidence"] < _SURE
        if is_unsure.mean() > 0.5:
            warn(
                f"{is_unsure.mean():.0%} of the points have a confidence under {_SURE}, and are "
                "not used."
            )
        table = table[~is_unsure]
    cameras = table["camera"].astype(str) if tracks.cameras else pd.Series("", table.index)
    groups = table.groupby([table["track"], cameras]).indices
    frames, keypoints, positions = (
        table["frame"].to_numpy(),
        table["keypoint"].to_numpy(),
        table[tracks.axes].to_numpy(np.float64),
    )
    for key in keys:
        if (rows := groups.get(key)) is None:
            yield key, None
            continue
        own, places = np.unique(frames[rows], return_inverse=True)
        points = np.full((len(own), len(tracks.keypoints), len(tracks.axes)), np.nan)
        points[places, keypoints[rows]] = positions[rows]
        yield key, keypoint_signal(own, points)
