"""The built-in detector: what changes against the background, and what stands out by its shape."""

from collections.abc import Iterable, Iterator

import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.choices import Shade
from wingtrace.tracking.detection.blobs import Blobs, Tray, demote_satellites
from wingtrace.tracking.detection.changes import find_changes
from wingtrace.tracking.detection.completing import LEVEL, complete_parts, empty_parts
from wingtrace.tracking.detection.difference import BRIGHT, DARK, Change
from wingtrace.tracking.detection.learning import grey_step
from wingtrace.tracking.detection.prominences import find_prominences
from wingtrace.tracking.detection.runs import NEXT
from wingtrace.tracking.detection.scene import Scene
from wingtrace.tracking.detection.summits import find_summits
from wingtrace.tracking.detection.top_view import Segmenter

_SIGNS: dict[Shade | None, int] = {Shade.BRIGHT: BRIGHT, Shade.DARK: DARK}


def _in_frame(parts: Floats, change: Change, wanted: int) -> Floats:
    parts = parts[parts[:, LEVEL] * wanted >= 0]
    if change.shift:
        places = (parts[:, 0] + 1j * parts[:, 1] - change.shift) / change.turn
        parts[:, 0], parts[:, 1] = places.real, places.imag
    return parts


class Spotter:
    """It is for one camera, whose `scene` says where and how to look."""

    def __init__(self, scene: Scene | None = None) -> None:
        self.scene = scene or Scene()
        self.swamped = 0  # frames in which too much changed for all of it to be looked at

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
                if (count > 0 or len(self.scene.flutters)) and search.background is None:
                    flutters = _in_frame(self.scene.flutters, change, wanted)
                    seeds = [*parts[: max(count, 0)], *flutters]
                    complete_parts(now.pyramid, change, seeds, step, wholes, tray)
            blobs = tray.take(now.aim, now.shot)
            demote_satellites(blobs.spots)
            yield segmenter.segment(blobs, frame) if segmenter else blobs
