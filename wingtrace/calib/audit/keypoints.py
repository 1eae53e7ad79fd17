"""A witness whose views are paired already, as clicks and keypoints are."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from wingtrace.calib.audit.history import BIN_FRAMES, cut_views
from wingtrace.calib.audit.misfit import Agreement
from wingtrace.calib.audit.verdict import Audit, audit_recording
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import finite_median
from wingtrace.core.views import Views

_LAGS = (-48, -24, -12, -6, -3, 3, 6, 12, 24, 48)  # frames, from which a fit finds the rest
_SIZE_ROWS = 20_000


def _measure_size_px(views: Views) -> float:
    """How far apart the keypoints of one animal typically lie."""
    frames = np.unique(views.frames)
    rows = np.isin(views.frames, frames[:: len(views.frames) // _SIZE_ROWS + 1])
    tracks = np.array([label.track for label in views.labels] or [0])
    owners = tracks[views.series[rows].clip(max=len(tracks) - 1)]
    animals = pd.DataFrame(np.hstack(list(views.pixels[:, rows]))).groupby(
        [owners, views.frames[rows]]
    )
    return float(np.nan_to_num(finite_median((animals.max() - animals.min()).to_numpy())))


class KnownPoints:
    def __init__(self, rig: Rig, views: Views) -> None:
        self._views, self.size_px = views, _measure_size_px(views)
        frames = rig.cameras[0].timing.nearest_common(views.frames).clip(0)
        self.counts = np.bincount(frames // BIN_FRAMES, minlength=1).astype(np.float64)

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


def audit_points(rig: Rig, views: Views) -> Audit:
    """Check a rig against points in each camera's own frames."""
    return audit_recording(rig, KnownPoints(rig, views), is_matched=False)
