"""The scales and windows of the two networks, chosen from the labels."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, length_of, spread_evenly
from wingtrace.core.landmarks import Labelled, boxes_around
from wingtrace.pose3d.networks.crops import Window, cut
from wingtrace.pose3d.networks.images import Exposure

_NATURAL_PX = 128.0  # an animal of this size is seen as it is; others are scaled half-way to it
_LARGEST_PX, _MOST_ENLARGED, _MARGIN = 320.0, 2.5, 1.25
_SPOTTED_PX, _SPOTTING_WINDOW_PX = 36.0, 192


@dataclass(frozen=True)
class Layout:
    """`wide` is the window that spots the animal; None if `close` holds the whole image."""

    close: Window
    wide: Window | None
    exposure: Exposure

    def settings(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_settings(cls, stored: dict[str, Any]) -> "Layout":
        def window(own: dict[str, Any]) -> Window:
            return Window((int(own["size"][0]), int(own["size"][1])), float(own["scale"]))

        wide = window(stored["wide"]) if stored["wide"] else None
        return cls(window(stored["close"]), wide, Exposure(**stored["exposure"]))


def window_over(reach: Floats, scale: float) -> Window:
    """In whole cells of the coarsest map."""
    width, height = np.maximum(np.ceil(reach * scale / 16), 3).astype(np.int64) * 16
    return Window((int(width), int(height)), scale)


def layout_for(labelled: Labelled, turns_freely: bool) -> Layout:
    size_px, (low, high) = labelled.size_px, boxes_around(labelled.points)
    frame = np.max([image.shape[1::-1] for image in labelled.images], axis=0)
    extents = np.tile(length_of(high - low)[:, None], 2) if turns_freely else high - low
    extent = np.maximum(np.quantile(extents, 0.95, axis=0), 0.6 * size_px)
    largest_px = max(size_px, float(extent.max()))
    scale = min((_NATURAL_PX / size_px) ** 0.5, _LARGEST_PX / largest_px, _MOST_ENLARGED)
    close = window_over(np.minimum(_MARGIN * extent, frame), scale)
    wide = None
    if close.reach.prod() > 0.6 * frame.prod():
        close = window_over(frame, scale)
    else:
        far = min(_SPOTTED_PX / size_px, 1.0)
        wide = window_over(np.minimum(frame, _SPOTTING_WINDOW_PX / far), far)
    greys = np.array(
        [
            (crop.mean(), crop.std())
            for row in spread_evenly(np.arange(len(labelled)), 30)
            for image in [labelled.images[row]]
            for crop in [cut(image, close, close.centre_within(image, (low + high)[row] / 2), 128)]
        ]
    )
    middle, deviation = np.median(greys, axis=0)
    return Layout(close, wide, Exposure(round(middle), float(np.clip(2 * deviation, 16, 128))))
