"""A whole recording, in overlapping windows of frames, so that memory does not grow with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Ints
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.feeds import Feed
from wingtrace.tracking.identities import Identities
from wingtrace.tracking.linking.headings import headed
from wingtrace.tracking.linking.view import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.reconstruction import in_image, in_space

_WINDOW, _LEAST_MARGIN = 288, 40


@dataclass(frozen=True, eq=False)
class Sightings:
    """One camera's tracked detections. `rows` are their spots in `blobs`.

    `found.tracks` are the camera's own, and `animals` the result's, or -1.
    """

    found: Detections
    animals: Ints
    blobs: Blobs | None
    rows: Ints


@dataclass(frozen=True, eq=False)
class Window:
    """The results for the frames up to `stop`, from the last window's on."""

    stop: int
    tracks: Tracks
    cameras: list[Sightings]


class Tracker:
    """Without a `matcher` each camera is tracked on its own, in pixels."""

    def __init__(
        self,
        names: Sequence[str],
        keypoints: Sequence[str],
        matcher: Matcher | None,
        longest_gap: int,
        top_view: bool = False,
    ) -> None:
        self._names, self._keypoints, self._matcher = names, keypoints, matcher
        self._longest_gap, self._top_view = longest_gap, top_view
        self._margin = max(_LEAST_MARGIN, 2 * longest_gap)
        self._linkers = [Linker(longest_gap, top_view) for _ in names]
        self._own_numbers = [Identities(self._margin) for _ in names]
        self._numbers = Identities(self._margin)

    def _linked(
        self, camera: int, found: Detections, start: int, stop: int
    ) -> tuple[Detections, Ints]:
        """With tracks numbered from 0, and each row's lasting number."""
        linked = self._linkers[camera].link(found)
        linked = headed(linked) if self._top_view and len(linked) else linked
        if found.tracks is not None:
            return linked, found.tracks
        assert linked.tracks is not None
        numbers = self._own_numbers[camera].number(
            found.serials, found.frames, linked.tracks, start, stop
        )
        return linked, numbers[linked.tracks]

    def _in_space(
        self, matcher: Matcher, linked: Sequence[Detections], start: int, stop: int
    ) -> tuple[Tracks, list[Ints]]:
        matched = matcher.match(linked)
        tracks = in_space(
            matcher.rig, matched, self._keypoints, matcher.noise_px, self._longest_gap
        )
        matcher.note(tracks)
        animals = [view.tracks for view in matched if view.tracks is not None]
        numbers = self._numbers.number(
            np.concatenate([view.serials * len(matched) + c for c, view in enumerate(matched)]),
            np.concatenate([view.frames for view in matched]),
            np.concatenate(animals),
            start,
            stop,
        )
        table = tracks.table.assign(track=numbers[tracks.table["track"].to_numpy()])
        return Tracks(table), [numbers[own] for own in animals]

    def _window(self, feeds: Sequence[Feed], start: int, stop: int) -> Window:
        found, blobs = zip(
            *(feed.window(start - self._margin, stop + self._margin) for feed in feeds), strict=True
        )
        linked, own = zip(
            *(self._linked(c, v, start, stop) for c, v in enumerate(found)), strict=True
        )
        numbered = [replace(view, tracks=tracks) for view, tracks in zip(linked, own, strict=True)]
        if self._matcher:
            tracks, animals = self._in_space(self._matcher, linked, start, stop)
        else:
            tracks = in_image(numbered, self._names, self._keypoints, self._longest_gap)
            animals = list(own)
        cameras = []
        for view, numbers, owners, pictures in zip(numbered, own, animals, blobs, strict=True):
            rows = np.flatnonzero((view.frames >= start) & (view.frames < stop) & (numbers >= 0))
            cameras.append(Sightings(view.rows(rows), owners[rows], pictures, rows))
        inside = (tracks.frames >= start) & (tracks.frames < stop) & (tracks.table["track"] >= 0)
        return Window(stop, Tracks(tracks.table[inside]), cameras)

    def track(self, feeds: Sequence[Feed]) -> Iterator[Window]:
        """At least one window, even if nothing was seen."""
        start, length = 0, max(_WINDOW, 6 * self._margin)
        while True:
            yield self._window(feeds, start, start + length)
            start += length
            coming = [frame for feed in feeds if (frame := feed.next_frame(start)) is not None]
            if not coming:
                return
            start = max(start, min(coming) - self._margin)
