"""Every camera's tracks as a witness against the rig, and feeds that undo what it has shown."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from wingtrace.calib.audit.changes import Change, is_gained, undo_knocks, undo_skips
from wingtrace.calib.audit.history import count_by_bin
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Ints, finite_median, is_seen
from wingtrace.core.views import Views
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.feeds import Feed
from wingtrace.tracking.matching.matcher import find_lags
from wingtrace.tracking.matching.rematch import (
    match_animals,
    recover_rig,
    vote_on_lag,
    vote_on_tilt,
)
from wingtrace.tracking.reconstruction import join_detections
from wingtrace.tracking.tracker import Window

_SPOOL_BYTES = 1 << 24  # that stay in memory
_ROW = np.dtype(
    [("frame", "i8"), ("track", "i8"), ("animal", "i4"), ("size", "f4"), ("center", "f4", 2)]
)


class Sightings:
    """Keeps the linked centres of a whole recording in a `file`, so that memory does not grow.

    `rig` has the cameras' whole timing. Unless it `has_all_animals`, it is always matched anew.
    """

    def __init__(self, rig: Rig, file: IO[bytes], has_all_animals: bool = True) -> None:
        self._rig, self._file, self._has_all_animals = rig, file, has_all_animals
        self._parts: list[list[tuple[range, int, int]]] = [[] for _ in rig.cameras]  # byte, rows
        self._sizes_px: list[float] = []
        self.counts = Counter[int]()

    @property
    def size_px(self) -> float:
        return float(np.nan_to_num(finite_median(np.array(self._sizes_px))))

    def add(self, camera: int, found: Detections, animals: Ints) -> None:
        """Keep a camera's next rows, which have its own frames."""
        if not len(found):
            return
        rows, frames = np.empty(len(found), _ROW), found.frames
        columns = frames, found.tracks, animals, found.sizes_px, found.centers
        for name, column in zip(_ROW.names or (), columns, strict=True):
            rows[name] = column
        self._parts[camera].append((range(frames[0], frames[-1] + 1), self._file.tell(), len(rows)))
        self._file.write(rows.tobytes())
        self._sizes_px.append(finite_median(found.sizes_px))
        self.counts.update(count_by_bin(self._rig.cameras[camera].timing.nearest_common(frames)))

    def add_window(self, window: Window) -> Window:
        for index, (camera, seen) in enumerate(zip(self._rig.cameras, window.cameras, strict=True)):
            frames = seen.found.frames + round(camera.timing.offset)  # which the feed took off
            self.add(index, replace(seen.found, frames=frames), seen.animals)
        return window

    def _read(
        self, rig: Rig, stretches: Sequence[range]
    ) -> Iterator[tuple[Detections, Detections]]:
        """Each camera's rows with its own tracks, and with the animals that they were given."""
        edges = np.ravel([(stretch.start, stretch.stop) for stretch in stretches]) - 0.5
        for camera, parts in zip(rig.cameras, self._parts, strict=True):
            own, read = camera.timing.to_camera_frames(edges), [np.empty(0, _ROW)]
            for frames, byte, count in parts:
                first, last = np.searchsorted(own, [frames[0], frames[-1]])
                if first % 2 or first != last:
                    self._file.seek(byte)
                    read.append(np.frombuffer(self._file.read(count * _ROW.itemsize), _ROW))
            rows = np.concatenate(read)
            rows = rows[np.searchsorted(own, rows["frame"]) % 2 == 1]
            found = Detections.from_points(rows["frame"].copy(), rows["center"].astype(np.float64))
            tracks = np.unique(rows["track"], return_inverse=True)[1]
            found = replace(found, tracks=tracks, sizes_px=rows["size"].astype(np.float64))
            yield found, replace(found, tracks=rows["animal"].astype(np.int64))

    def pair(self, rig: Rig, stretches: Sequence[range], anew: bool = True) -> Views:
        found, before = zip(*self._read(rig, stretches), strict=True)
        matched = match_animals(rig, found) if anew or not self._has_all_animals else before
        keys = []
        for camera, (own, view) in enumerate(zip(found, matched, strict=True)):
            tracks, animals = np.asarray(own.tracks), np.asarray(view.tracks)
            keys.append(np.where(animals >= 0, animals, -1 - camera - len(rig) * tracks))
        known = np.unique(np.concatenate(keys))
        numbered = (
            replace(v, tracks=known.searchsorted(k)) for v, k in zip(found, keys, strict=True)
        )
        views = join_detections(list(numbered), ["center"])
        return views.rows(is_seen(views.pixels).sum(axis=0) > 0)

    def guess(self, rig: Rig, stretches: Sequence[range]) -> Iterator[Rig]:
        found = [own for own, _ in self._read(rig, stretches)]
        if not sorted(map(len, found))[-2]:
            return
        if len(rig) == 2:
            yield vote_on_tilt(rig, found)
        if (lagged := find_lags(rig, found)) is not rig:
            yield lagged
        if (turned := recover_rig([rig], found)) is not rig:
            yield turned
        if len(rig) > 2 and (lagged := vote_on_lag(rig, found)) is not rig:
            yield recover_rig([lagged], found)


@contextmanager
def keeping_sightings(
    rig: Rig, folder: Path | None, has_all_animals: bool = True
) -> Iterator[Sightings]:
    """They spill into the `folder`, since the system's own may be held in memory."""
    with SpooledTemporaryFile(_SPOOL_BYTES, dir=str(folder) if folder else None) as file:
        yield Sightings(rig, file, has_all_animals)


class MendedFeed:
    """A feed as it would be without a camera's `changes`. `offset` is what it takes off frames."""

    def __init__(self, feed: Feed, changes: Sequence[Change], camera: Camera, offset: int) -> None:
        self._feed, self._camera = feed, camera
        self._changes = [replace(change, frame=change.frame - offset) for change in changes]

    def _unmend(self, frame: int) -> int:
        """The first frame of the feed that shows this one or a later."""
        for change in self._changes:
            if frame >= change.frame:
                frame -= min(frame - change.frame, change.skipped)
        return frame

    def window(self, start: int, stop: int) -> tuple[Detections, Blobs | None]:
        found, blobs = self._feed.window(self._unmend(start), self._unmend(stop))
        if (gained := is_gained(self._changes, found.frames)).any():
            found, blobs = found.rows(~gained), blobs and replace(blobs, spots=blobs.spots[~gained])
        if any(change.turned for change in self._changes):
            shown, knocks = (
                found.in_frame_pixels().centers,
                (self._changes, self._camera, found.frames),
            )
            centers = undo_knocks(*knocks, found.centers)
            centers = np.where(is_seen(centers)[:, None], centers, found.centers)
            keypoints = None if found.keypoints is None else undo_knocks(*knocks, found.keypoints)
            found = replace(found, centers=centers, keypoints=keypoints, shifts=shown - centers)
        return replace(found, frames=undo_skips(self._changes, found.frames)), blobs

    def next_frame(self, start: int) -> int | None:
        frame = self._feed.next_frame(self._unmend(start))
        return (
            None if frame is None else max(int(undo_skips(self._changes, np.array(frame))), start)
        )
