"""A witness whose views are paired already, as clicks and keypoints are."""

from collections.abc import Iterator, Sequence

import numpy as np

from wingtrace.calib.audit.history import BIN_FRAMES, cut_views
from wingtrace.calib.audit.misfit import Agreement
from wingtrace.calib.rig import Rig
from wingtrace.core.views import Views

_LAGS = (-48, -24, -12, -6, -3, 3, 6, 12, 24, 48)  # frames, from which a fit finds the rest


class KnownPoints:
    size_px = 0.0

    def __init__(self, rig: Rig, views: Views) -> None:
        self._views = views
        frames = rig.cameras[0].timing.nearest_common(views.frames).clip(0)
        self.counts = 1.0 * np.bincount(frames // BIN_FRAMES)

    def pair(self, rig: Rig, stretches: Sequence[range], anew: bool = True) -> Views:
        return cut_views(self._views, rig, stretches)

    def guess(self, rig: Rig, stretches: Sequence[range]) -> Iterator[Rig]:
        def measure(option: Rig) -> float:
            return Agreement.measure(option, self.pair(option, stretches)).score

        timings = [camera.timing for camera in rig.cameras]
        options = (
            rig.timed([*timings[:c], timings[c].shifted(lag), *timings[c + 1 :]])
            for c in range(len(rig) == 2, len(rig))
            for lag in _LAGS
        )
        if (best := max([rig, *options], key=measure)) is not rig:
            yield best
