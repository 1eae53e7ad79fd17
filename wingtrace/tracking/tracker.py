"""A whole recording, in overlapping windows of frames, so that memory does not grow with it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Ints
from wingtrace.core.limits import require_few_animals
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detection.top_view import orient_skeletons
from wingtrace.tracking.detections import Detections, at_common_frames
from wingtrace.tracking.feeds import Feed
from wingtrace.tracking.identities import Identities
from wingtrace.tracking.linking.linker import Linker
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.reconstruction import in_image, in_space

_WINDOW, _LEAST_MARGIN = 288, 40


def margin_for(longest_gap: int) -> int:
    """How many frames before and after a window bear on it."""
    return max(_LEAST_MARGIN, 2 * longest_gap)


@dataclass(frozen=True, eq=False)
class Sightings:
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
    cameras: list[Sightings]


class Tracker:
    """Without a `matcher` each camera is tracked on its own, in pixels.

    `linker` makes each camera's.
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
        self._margin = margin_for(longest_gap)
        self._linkers = [linker() if linker else Linker(longest_gap, top_view) for _ in names]
        self._reject_numbers = [Identities(self._margin) for _ in names]
        self._own_numbers = [Identities(self._margin) for _ in names]
        self._numbers = Identities(self._margin)
        self._timings = (
            [c.timing for c in matcher.rig.cameras] if matcher else [Timing()] * len(names)
        )

    def _linked(
        self, camera: int, found: Detections, start: int, stop: int
    ) -> tuple[Detections, Ints]:
        """With tracks numbered from 0, and each row's lasting number."""
        require_few_animals(found.frames)
        linked = self._linkers[camera].link(found)
        linked = orient_skeletons(linked) if self._top_view and len(linked) else linked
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
        retimed, standing = zip(*map(at_common_frames, matcher.rig.cameras, linked), strict=True)
        matched = matcher.match(retimed)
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
        pairs = zip(animals, standing, strict=True)
        return Tracks(table), [numbers[np.append(own, -1)[rows]] for own, rows in pairs]

    def _sightings(
        self,
        camera: int,
        view: Detections,
        animals: Ints,
        blobs: Blobs | None,
        start: int,
        stop: int,
    ) -> Sightings:
        assert view.tracks is not None
        is_inside, rejected = (view.frames >= start) & (view.frames < stop), None
        rows, left = np.flatnonzero(is_inside & (view.tracks >= 0)), is_inside & (view.tracks < 0)
        if view.rejects is not None:
            numbers = self._reject_numbers[camera].number(
                view.serials, view.frames, view.rejects, start, stop
            )
            rejected = replace(view, tracks=numbers[view.rejects]).rows(left & (view.rejects >= 0))
        unlinked = int(left.sum()) - len(rejected or ())
        return Sightings(view.rows(rows), animals[rows], blobs, rows, rejected, unlinked)

    def _own_frames(self, *common: int) -> list[list[int]]:
        """Each camera's nearest to these."""
        return [[round(timing.own(1.0 * frame)) for frame in common] for timing in self._timings]

    def _window(self, feeds: Sequence[Feed], start: int, stop: int) -> Window:
        own_frames = self._own_frames(start - self._margin, start, stop, stop + self._margin)
        found, blobs = zip(
            *(feed.window(at[0], at[3]) for feed, at in zip(feeds, own_frames, strict=True)),
            strict=True,
        )
        linked, own = zip(
            *(self._linked(c, v, *own_frames[c][1:3]) for c, v in enumerate(found)), strict=True
        )
        numbered = [replace(view, tracks=tracks) for view, tracks in zip(linked, own, strict=True)]
        if self._matcher:
            tracks, animals = self._in_space(self._matcher, linked, start, stop)
        else:
            shown = [view.as_shown() for view in numbered]
            tracks = in_image(shown, self._names, self._keypoints, self._longest_gap)
            animals = list(own)
        cameras = [
            self._sightings(c, numbered[c], animals[c], blobs[c], *own_frames[c][1:3])
            for c in range(len(feeds))
        ]
        inside = (tracks.frames >= start) & (tracks.frames < stop) & (tracks.table["track"] >= 0)
        return Window(stop, Tracks(tracks.table[inside]), cameras)

    def track(self, feeds: Sequence[Feed], stretch: range | None = None) -> Iterator[Window]:
        """At least one window, even if nothing was seen."""
        start, length = stretch.start if stretch else 0, max(_WINDOW, 6 * self._margin)
        while True:
            stop = min(start + length, stretch.stop) if stretch else start + length
            yield self._window(feeds, start, stop)
            start = stop
            coming = [
                int(timing.common(1.0 * frame))
                for feed, timing, (at,) in zip(
                    feeds, self._timings, self._own_frames(start), strict=True
                )
                if (frame := feed.next_frame(at)) is not None
            ]
            if not coming:
                return
            start = max(start, min(coming) - self._margin)
            if stretch and start >= stretch.stop:
                return
