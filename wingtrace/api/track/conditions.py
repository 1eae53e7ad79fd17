"""What a video's camera did, and what it could see."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Mask

# Times the least contrast in the clear part of the view: with animals to compare with, and without.
_WELL_ABOVE, _FAR_ABOVE = 3.0, 8.0


@dataclass(frozen=True, eq=False)
class Conditions:
    """Of one camera in the frames that were asked for. Frame numbers are the video's own."""

    size: tuple[int, int]
    frames: int
    detections: int  # in a track or not
    swamped: int  # frames in which too much changed to look at all of it
    unfit_from: int | None  # the frame from which the user's background is no use
    shake_px: float
    drift_px: float
    measured: float  # the share of the frames in which the motion was
    cuts: list[int]
    least_contrast: Floats  # grey levels, on a grid of tiles; NaN where nothing is watched
    turned_at: int | None = None  # the frame from which it had turned far
    unsteady: int = 0  # frames that no background fitted

    @classmethod
    def joined(cls, parts: Sequence["Conditions"]) -> "Conditions":
        """Of consecutive parts of a recording."""

        def mean(values: list[Any]) -> Any:
            return np.average(values, axis=0, weights=[part.frames for part in filmed])

        filmed = [part for part in parts if part.frames] or [replace(parts[0], frames=1)]
        return cls(
            parts[0].size,
            sum(part.frames for part in parts),
            sum(part.detections for part in parts),
            sum(part.swamped for part in parts),
            next((part.unfit_from for part in parts if part.unfit_from is not None), None),
            float(np.sqrt(mean([part.shake_px**2 for part in filmed]))),
            max(part.drift_px for part in parts),
            float(mean([part.measured for part in filmed])),
            sorted({cut for part in parts for cut in part.cuts}),
            mean([part.least_contrast for part in filmed]),
            next((part.turned_at for part in parts if part.turned_at is not None), None),
            sum(part.unsteady for part in parts),
        )

    @property
    def clear_contrast(self) -> float:
        """The least contrast in the clear part of the view, which may be less than half of it."""
        return float(np.nanquantile(self.least_contrast, 0.25))

    def blind_tiles(self, animal_contrast: float) -> Mask:
        """Where an animal of that contrast would be missed, unlike elsewhere. It may be NaN."""
        if np.isnan(animal_contrast):
            return self.least_contrast > _FAR_ABOVE * self.clear_contrast
        return self.least_contrast > max(_WELL_ABOVE * self.clear_contrast, animal_contrast)

    def box_around(self, tiles: Mask) -> Floats:
        """(2, 2) the first and last pixel of the largest connected area of `tiles`."""
        areas = cv2.connectedComponentsWithStats(tiles.astype(np.uint8))[2][1:]
        corner, sides = areas[areas[:, cv2.CC_STAT_AREA].argmax(), :4].reshape(2, 2)
        box: Floats = np.array([corner, corner + sides]) * self.size / tiles.shape[::-1]
        return box - [[0], [1]]

    def summary(self, animal_contrast: float) -> dict[str, Any]:
        watched = max(np.count_nonzero(np.isfinite(self.least_contrast)), 1)
        return {
            "shake_px": round(self.shake_px, 2),
            "drift_px": round(self.drift_px, 2),
            "cuts": self.cuts,
            "measured": round(self.measured, 3),
            "blind": round(float(self.blind_tiles(animal_contrast).sum() / watched), 3),
        }


def conditions_text(cameras: Sequence[Conditions]) -> str:
    return json.dumps(list(map(asdict, cameras)), default=np.ndarray.tolist)


def parse_conditions(text: str) -> list[Conditions]:
    return [
        Conditions(
            **facts
            | {"size": tuple(facts["size"]), "least_contrast": np.array(facts["least_contrast"])}
        )
        for facts in json.loads(text)
    ]
