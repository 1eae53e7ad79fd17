"""Leaving out the 3D points that lie outside the watched volumes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Ints, Mask
from wingtrace.core.regions import Region, is_watched
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tracker import Window


def _is_inside(places: pd.DataFrame, animals: Ints, frames: Ints) -> Mask:
    """Going by each animal's nearest frame, since a camera's instant may have no point."""
    rows = pd.DataFrame({"frame": frames, "track": animals}).astype(np.int64)
    nearest = pd.merge_asof(rows, places, on="frame", by="track", direction="nearest")
    inside: Mask = nearest["inside"].eq(True).to_numpy()
    return inside


class VolumeFilter:
    """Counts the `points` that it leaves out from `first_counted` on, and each camera's `rows`."""

    def __init__(self, volumes: Sequence[Region], cameras: int, first_counted: int) -> None:
        self._volumes, self._first_counted = volumes, first_counted
        self.points, self.rows = 0, [0] * cameras

    def filter(self, windows: Iterable[Window], matcher: Matcher | None) -> Iterator[Window]:
        for window in windows:
            yield self._filter_window(window, matcher) if self._volumes and matcher else window

    def _filter_window(self, window: Window, matcher: Matcher) -> Window:
        tracks = window.tracks
        inside = is_watched(self._volumes, *tracks.positions.T)
        self.points += int(np.count_nonzero(~inside & (tracks.frames >= self._first_counted)))
        points = tracks.table[["frame", "track"]].astype(np.int64).assign(inside=inside)
        places = points.groupby(["frame", "track"], as_index=False).any()
        cameras = []
        for index, (seen, camera) in enumerate(
            zip(window.cameras, matcher.rig.cameras, strict=True)
        ):
            frames = camera.timing.nearest_common(seen.found.frames) - matcher.lags[index]
            animals = np.where(_is_inside(places, seen.animals, frames), seen.animals, -1)
            self.rows[index] += int(np.count_nonzero(animals != seen.animals))
            cameras.append(replace(seen, animals=animals))
        return replace(window, tracks=Tracks(tracks.table[inside]), cameras=cameras)
