"""Choosing among each camera's peaks those that agree in space and move smoothly in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.noise import noise_of
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, length_of
from wingtrace.core.landmarks import CANDIDATES, Peaks
from wingtrace.pose3d.landmarks.hypotheses import UNSEEN_COST, hypotheses
from wingtrace.pose3d.landmarks.paths import cheapest_path

_TWIN_SHARE = 0.2  # of a twin's confidence that counts for the landmark itself
_LEAST_NOISE_PX, _CHUNK = 0.5, 2048


@dataclass(frozen=True, eq=False)
class Choice:
    """Arrays start with (cameras, frames, landmarks). `picks` is -1 where a view is not used."""

    pixels: Floats
    confidence: Floats
    picks: Ints
    noise_px: float  # by which the cameras' own first choices typically disagree

    @property
    def is_second_choice(self) -> Mask:
        return (self.picks > 0) & (self.picks < CANDIDATES)

    @property
    def is_swapped(self) -> Mask:
        """Where the peak is the one that the method gave to the landmark's twin."""
        return self.picks >= CANDIDATES


def disagreement_px(rig: Rig, views: Sequence[Peaks], least_confidence: float) -> Floats:
    """(frames, landmarks) noise that the views' first choices imply; NaN unless two are sure."""
    sure = np.array(
        [np.where(v.confidence[..., :1] >= least_confidence, v.best, np.nan) for v in views]
    )
    found = triangulate_linear(rig.packed, sure.reshape(len(rig), -1, 2).astype(np.float64))
    return noise_of(found).reshape(sure.shape[1:3])


def _offered(views: Sequence[Peaks], landmark: int, twin: int) -> tuple[Floats, Floats]:
    """A landmark's candidates in every view, and then its twin's best."""
    pixels = [
        np.concatenate([v.positions[:, landmark], v.positions[:, twin, :1]], 1) for v in views
    ]
    rated = [
        np.concatenate([v.confidence[:, landmark], v.confidence[:, twin, :1]], 1) for v in views
    ]
    return np.array(pixels, np.float64), np.array(rated, np.float64)


def _usual_bend(points: Floats, rig: Rig, noise_px: float) -> float:
    """Most accelerations are below it, and it is no less than what noise alone would cause."""
    bends = length_of(np.diff(points, 2, axis=0))
    if not np.isfinite(bends).any():
        return np.inf
    camera = rig.cameras[0]
    pixel_m = finite_median(length_of(points - camera.position)) / camera.lens.focal_px[0]
    return max(float(np.nanquantile(bends, 0.7)), 3 * noise_px * abs(pixel_m))


def _picks(rig: Rig, pixels: Floats, weights: Floats, noise_px: float) -> Ints:
    """(cameras, frames)"""
    parts = [
        hypotheses(rig, pixels[:, at : at + _CHUNK], weights[:, at : at + _CHUNK], noise_px)
        for at in range(0, pixels.shape[1], _CHUNK)
    ]

    def with_none(name: str, value: float) -> np.ndarray:
        """One more state in every frame: that the landmark is not found."""
        own = np.concatenate([getattr(part, name) for part in parts])
        return np.concatenate([own, np.full_like(own[:, :1], value)], axis=1)

    points, costs = with_none("points", np.nan), with_none("costs", len(rig) * UNSEEN_COST)
    path = cheapest_path(points, costs, _usual_bend(points[:, 0], rig, noise_px))
    picks: Ints = with_none("picks", -1)[np.arange(len(path)), path].T
    return picks


def consistent_choice(rig: Rig, views: Sequence[Peaks], partners: Ints) -> Choice:
    """`views` hold the same consecutive frames; `partners` is each landmark's mirror twin."""
    noise_px = finite_median(disagreement_px(rig, views, 0.5))
    if np.isnan(noise_px):
        noise_px = finite_median(disagreement_px(rig, views, 0.0))
    assumed_px = float(np.fmax(noise_px, _LEAST_NOISE_PX))
    shape = (len(views), *views[0].confidence.shape[:2])
    choice = Choice(np.empty((*shape, 2)), np.empty(shape), np.empty(shape, np.int64), noise_px)
    for landmark, twin in enumerate(partners):
        pixels, rated = _offered(views, landmark, twin)
        shares = np.append(np.ones(CANDIDATES), _TWIN_SHARE * (twin != landmark))
        picks = choice.picks[..., landmark] = _picks(rig, pixels, rated * shares, assumed_px)
        chosen = (*np.indices(picks.shape), picks)
        choice.pixels[:, :, landmark] = np.where(picks[..., None] >= 0, pixels[chosen], np.nan)
        choice.confidence[..., landmark] = np.where(picks >= 0, rated[chosen], np.nan)
    return choice
