"""The built-in detector: what changes against the background, and what stands out by its shape."""

from collections.abc import Iterable, Iterator

import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.choices import Shade
from wingtrace.tracking.detection.background import BRIGHT, DARK
from wingtrace.tracking.detection.blobs import Blobs, Tray, demote_satellites
from wingtrace.tracking.detection.changes import find_changes
from wingtrace.tracking.detection.learning import grey_step
from wingtrace.tracking.detection.prominences import find_prominences
from wingtrace.tracking.detection.runs import NEXT
from wingtrace.tracking.detection.scene import Scene
from wingtrace.tracking.detection.top_view import Segmenter

_SIGNS: dict[Shade | None, int] = {Shade.BRIGHT: BRIGHT, Shade.DARK: DARK}


class Spotter:
    """It is for one camera, whose `scene` says where and how to look."""

    def __init__(self, scene: Scene | None = None) -> None:
        self.scene = scene or Scene()
        self.swamped = 0  # frames in which too much changed for all of it to be looked at

    def detect(self, frames: Iterable[Image]) -> Iterator[Blobs]:
        """Each frame's blobs, in order."""
        search, tray = self.scene.search, None
        segmenter = Segmenter() if search.top_view else None
        for now, change in self.scene.compare(frames):
            frame = now.pyramid.frame
            if tray is None:
                tray = Tray.for_frames(frame)
                runs = np.empty((frame.size // 16 + 2 * frame.shape[1] + 64, NEXT + 1), np.int64)
                rules = _SIGNS.get(search.animals, 0), grey_step(frame), float(search.sensitivity)
            find_prominences(now.pyramid, change, *rules, tray)
            if change.sigma.size:
                self.swamped += not find_changes(frame, change, *rules, runs, tray)
            blobs = tray.take(now.aim, now.shot)
            demote_satellites(blobs.spots)
            yield segmenter.segment(blobs, frame) if segmenter else blobs
