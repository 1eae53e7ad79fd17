"""The built-in detector: what changes against the background, and what stands out by its shape."""

from collections.abc import Iterable, Iterator

import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.choices import Shade
from wingtrace.tracking.detection.blobs import Blobs, Tray, demote_satellites
from wingtrace.tracking.detection.changes import find_changes
from wingtrace.tracking.detection.difference import BRIGHT, DARK, NEXT, Change
from wingtrace.tracking.detection.learning import grey_step
from wingtrace.tracking.detection.outlines import LEVEL, complete_parts, empty_parts
from wingtrace.tracking.detection.prominences import find_prominences, find_summits
from wingtrace.tracking.detection.pyramid import Pyramid
from wingtrace.tracking.detection.scene import Scene
from wingtrace.tracking.detection.top_view import Segmenter

_SIGNS: dict[Shade | None, int] = {Shade.BRIGHT: BRIGHT, Shade.DARK: DARK}
_PATIENCE = 8  # frames


def _in_frame(parts: Floats, change: Change) -> Floats:
    places, moved = (parts[:, 0] + 1j * parts[:, 1] - change.shift) / change.turn, parts.copy()
    moved[:, 0], moved[:, 1] = places.real, places.imag
    return moved


class Spotter:
    """It is for one camera, whose `scene` says where and how to look."""

    def __init__(self, scene: Scene | None = None) -> None:
        self.scene = scene or Scene()
        self.swamped = 0  # frames in which too much changed for all of it to be looked at
        self._flutters, self._patience = empty_parts(), np.empty(0, np.int64)

    def _complete(
        self, pyramid: Pyramid, change: Change, parts: Floats, step: float, wholes: int, tray: Tray
    ) -> None:
        """Of this frame's `parts`, and of the scene's flutters until those keep failing."""
        if self._flutters is not self.scene.flutters:
            self._flutters, wanted = self.scene.flutters, _SIGNS.get(self.scene.search.animals, 0)
            self._patience = _PATIENCE * (self._flutters[:, LEVEL] * wanted >= 0)
        tried = self._patience.nonzero()[0]
        if len(tried):
            parts = np.concatenate([_in_frame(self._flutters[tried], change), parts])
        if len(parts):
            has_whole = complete_parts(pyramid, change, parts, step, wholes, tray)[: len(tried)]
            self._patience[tried] = np.where(has_whole, _PATIENCE, self._patience[tried] - 1)

    def detect(self, frames: Iterable[Image]) -> Iterator[Blobs]:
        """Each frame's blobs, in order."""
        search, tray, parts = self.scene.search, None, empty_parts()
        wanted, gain = _SIGNS.get(search.animals, 0), float(search.sensitivity)
        segmenter = Segmenter() if search.top_view else None
        for now, change in self.scene.compare(frames):
            frame = now.pyramid.frame
            if tray is None:
                tray, step = Tray.for_frames(frame), grey_step(frame)
                runs = np.empty((frame.size // 16 + 3 * change.marks.shape[1], NEXT + 1), np.int64)
            summits = find_summits(now.pyramid, wanted, max(2 / gain, 1) * step)
            find_prominences(now.pyramid, change, summits, step, gain, tray)
            if change.sigma.size:
                wholes = int(tray.counts[1])
                count = find_changes(frame, change, wanted, step, gain, runs, parts, tray)
                self.swamped += count < 0
                if search.background is None:
                    self._complete(now.pyramid, change, parts[: max(count, 0)], step, wholes, tray)
            blobs = tray.take(now.aim, now.shot)
            demote_satellites(blobs.spots)
            yield segmenter.segment(blobs, frame) if segmenter else blobs
