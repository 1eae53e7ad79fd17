"""A whole recording, in overlapping windows of frames, so that memory does not grow with it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Ints
from wingtrace.core.limits import require_few_animals
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detection.top_view import orient_skeletons
from wingtrace.tracking.detections import Detections, at_common_frames
from wingtrace.tracking.feeds import Feed
from wingtrace.tracking.identities import WindowNumbering
from wingtrace.tracking.linking.linker import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.reconstruction import assemble_2d, reconstruct_3d

_WINDOW_FRAMES = 288  # a longer one spends less time on margins, and holds more in memory
_MIN_MARGIN_FRAMES = 40  # on either side, so that a track at the cut is scored with its context


def window_margin(longest_gap: int) -> int:
    """How many frames before and after a window bear on it."""
    return max(_MIN_MARGIN_FRAMES, 2 * longest_gap)


@dataclass(frozen=True, eq=False)
class CameraTracks:
    """One camera's tracked detections. `rows` are their spots in `blobs`.

    `found.tracks` are the camera's own, and `animals` the result's, or -1. The `tracks` of the
    `rejected` have numbers of their own. `unlinked` detections belong to no track of either kind.
    """

    found: Detections
    animals: Ints
    blobs: Blobs | None
    rows: Ints
    rejected: Detections | None = None
    unlinked: int = 0


@dataclass(frozen=True, eq=False)
class Window:
    """The results for the frames up to `stop`, from the last window's on."""

    stop: int
    tracks: Tracks
    cameras: list[CameraTracks]


class Tracker:
    """Links, matches and reconstructs. Without a `matcher` each camera is tracked alone, in 2D.

    `linker` makes each camera's `Linker`.
    """

    def __init__(
        self,
        names: Sequence[str],
        keypoints: Sequence[str],
        matcher: Matcher | None,
        longest_gap: int,
        top_view: bool = False,
        linker: Callable[[], Linker] | None = None,
    ) -> None:
        self._names, self._keypoints, self._matcher = names, keypoints, matcher
        self._longest_gap, self._top_view = longest_gap, top_view
        self._margin = window_margin(longest_gap)
        self._linkers = [linker() if linker else Linker(longest_gap, top_view) for _ in names]
        self._reject_numbers = [WindowNumbering(self._margin) for _ in names]
        self._camera_numbers = [WindowNumbering(self._margin) for _ in names]
        self._numbers = WindowNumbering(self._margin)
        cameras = matcher.rig.cameras if matcher else []
        self._timings = [camera.timing for camera in cameras] or [Timing()] * len(names)

    def _link(
        self, camera: int, found: Detections, start: int, stop: int
    ) -> tuple[Detections, Ints]:
        """Link a camera's detections, and also return each row's lasting track number."""
        require_few_animals(found.frames)
        linked = self._linkers[camera].link(found)
        linked = orient_skeletons(linked) if self._top_view and len(linked) else linked
        if found.tracks is not None:
            return linked, found.tracks
        assert linked.tracks is not None
        numbering = self._camera_numbers[camera]
        numbers = numbering.number(found.serials, found.frames, linked.tracks, start, stop)
        return linked, numbers[linked.tracks]

    def _match(
        self, matcher: Matcher, linked: Sequence[Detections], start: int, stop: int
    ) -> tuple[Tracks, list[Ints]]:
        retimed, new_rows = zip(*map(at_common_frames, matcher.rig.cameras, linked), strict=True)
        matched = matcher.match(retimed)
        rig, gap = matcher.rig, self._longest_gap
        tracks = reconstruct_3d(rig, matched, self._keypoints, matcher.noise_px, gap)
        matcher.measure_ray_angle(tracks)
        animals = [view.tracks for view in matched if view.tracks is not None]
        keys = np.concatenate([view.serials * len(matched) + c for c, view in enumerate(matched)])
        frames = np.concatenate([view.frames for view in matched])
        numbers = self._numbers.number(keys, frames, np.concatenate(animals), start, stop)
        table = tracks.table.assign(track=numbers[tracks.table["track"].to_numpy()])
        pairs = zip(animals, new_rows, strict=True)
        return wrap_table(table), [numbers[np.append(column, -1)[rows]] for column, rows in pairs]

    def _camera_tracks(
        self,
        camera: int,
        view: Detections,
        animals: Ints,
        blobs: Blobs | None,
        start: int,
        stop: int,
    ) -> CameraTracks:
        assert view.tracks is not None
        is_inside, rejected = (view.frames >= start) & (view.frames < stop), None
        rows, left = np.flatnonzero(is_inside & (view.tracks >= 0)), is_inside & (view.tracks < 0)
        if view.rejects is not None:
            numbering = self._reject_numbers[camera]
            numbers = numbering.number(view.serials, view.frames, view.rejects, start, stop)
            rejected = replace(view, tracks=numbers[view.rejects]).rows(left & (view.rejects >= 0))
        unlinked = int(left.sum()) - len(rejected or ())
        return CameraTracks(view.rows(rows), animals[rows], blobs, rows, rejected, unlinked)

    def _camera_frames(self, *common: int) -> list[list[int]]:
        """Each camera's frames that are nearest to these common ones."""
        return [
            [round(timing.to_camera_frames(1.0 * frame)) for frame in common]
            for timing in self._timings
        ]

    def _track_window(self, feeds: Sequence[Feed], start: int, stop: int) -> Window:
        camera_frames = self._camera_frames(start - self._margin, start, stop, stop + self._margin)
        linked, numbered, blobs = [], [], []
        for camera, (first, inner_start, inner_stop, end) in enumerate(camera_frames):
            found, camera_blobs = feeds[camera].window(first, end)
            view, numbers = self._link(camera, found, inner_start, inner_stop)
            linked.append(view)
            numbered.append(replace(view, tracks=numbers))
            blobs.append(camera_blobs)
        if self._matcher:
            tracks, animals = self._match(self._matcher, linked, start, stop)
        else:
            shown = [view.in_frame_pixels() for view in numbered]
            tracks = assemble_2d(shown, self._names, self._keypoints, self._longest_gap)
            animals = [view.tracks for view in numbered if view.tracks is not None]
        cameras = [
            self._camera_tracks(c, numbered[c], animals[c], blobs[c], *camera_frames[c][1:3])
            for c in range(len(feeds))
        ]
        inside = (tracks.frames >= start) & (tracks.frames < stop) & (tracks.table["track"] >= 0)
        return Window(stop, wrap_table(tracks.table[inside]), cameras)

    def track(self, feeds: Sequence[Feed], stretch: range | None = None) -> Iterator[Window]:
        """Yield the results window by window; at least one, even if nothing was seen."""
        start, length = stretch.start if stretch else 0, max(_WINDOW_FRAMES, 6 * self._margin)
        while True:
            stop = min(start + length, stretch.stop) if stretch else start + length
            yield self._track_window(feeds, start, stop)
            start = stop
            coming = []
            for feed, timing in zip(feeds, self._timings, strict=True):
                if (
                    frame := feed.next_frame(round(timing.to_camera_frames(1.0 * start)))
                ) is not None:
                    coming.append(int(timing.to_common_frames(1.0 * frame)))
            if not coming:
                return
            start = max(start, min(coming) - self._margin)
            if stretch and start >= stretch.stop:
                return
