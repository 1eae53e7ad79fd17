"""Linked detections, as their camera would have seen them at the common frames."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.calib.camera import Camera
from wingtrace.calib.timing.resampling import Paths, keys_of
from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.tracking.detections import Detections

_MOST_A_ROW = 128  # common frames that one detection can be the nearest to


def at_common_frames(camera: Camera, found: Detections) -> tuple[Detections, Ints]:
    """And for each of the old rows the new one that stands for it, or -1."""
    assert found.tracks is not None
    if not camera.timing:
        return found, np.arange(len(found))
    owners, rows = found.tracks, np.lexsort((found.frames, found.tracks))
    rows = rows[owners[rows] >= 0]

    def paths_of(pixels: Floats) -> Paths:
        seen = rows[is_seen(pixels[rows])]
        return Paths(camera, owners[seen], found.frames[seen], pixels[seen])

    tracks, frames = (centres := paths_of(found.centers)).instants()
    order = np.argsort(frames, kind="stable")
    tracks, frames = tracks[order], frames[order]
    moved = centres.at(tracks, frames)
    kept = moved.source >= 0
    tracks, frames, pixels, source = (
        tracks[kept],
        frames[kept],
        moved.pixels[kept],
        moved.source[kept],
    )
    new = found.rows(rows[source])
    keypoints = new.keypoints
    if found.keypoints is not None:
        each = [paths_of(own).at(tracks, frames).pixels for own in found.keypoints.swapaxes(0, 1)]
        keypoints = np.stack(each, axis=1)
    serials = new.serials * _MOST_A_ROW + frames % _MOST_A_ROW
    wanted = keys_of(owners, camera.timing.nearest_common(found.frames))
    standing = pd.Index(keys_of(tracks, frames)).get_indexer(wanted)
    # A row at a track's end may have no instant of its own, but its animal is known.
    for step in (1, -1):
        nearby = pd.Index(keys_of(tracks, frames)).get_indexer(wanted + step)
        standing = np.where(standing < 0, nearby, standing)
    return replace(
        new, serials=serials, frames=frames, centers=pixels, keypoints=keypoints
    ), standing
