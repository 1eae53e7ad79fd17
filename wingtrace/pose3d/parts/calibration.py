"""Checking a model on images that it was not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen, length_of
from wingtrace.core.landmarks import Labelled, near_px
from wingtrace.pose3d.landmarks.confidence import Odds
from wingtrace.pose3d.parts.model import Model
from wingtrace.pose3d.parts.views import grey_of

_USUAL_ODDS = Odds(0.3, -3.5)


@dataclass(frozen=True)
class Calibration:
    odds: Odds = _USUAL_ODDS
    held_out_px: float | None = None


def _nearest_animal(pose: Floats, animals: Floats) -> Floats:
    """A model finds one animal in an image, and any of the labelled ones will do."""
    nearest: Floats = animals[np.nanmean(length_of(animals - pose), axis=1).argmin()]
    return nearest


def calibrated(
    model: Model, labelled: Labelled, rows: Ints, is_over: Callable[[], bool]
) -> Calibration:
    """On as many of the images of `rows` as there is time for."""
    names, checks = np.asarray(labelled.names)[rows], []
    for first in np.unique(names, return_index=True)[1]:
        if is_over():
            break
        places, scores = model.candidates(*model.searched(grey_of(labelled.images[rows[first]])))
        truth = _nearest_animal(places[:, 0], labelled.points[rows[names == names[first]]])
        checks.append((places, scores, truth))
    if not checks:
        return Calibration()
    places, scores, truth = (np.array(column) for column in zip(*checks, strict=True))
    odds = Calibration().odds.refitted(scores, places, truth, near_px(model.layout.size_px))
    return Calibration(odds, float(length_of(places[:, :, 0] - truth)[is_seen(truth)].mean()))
