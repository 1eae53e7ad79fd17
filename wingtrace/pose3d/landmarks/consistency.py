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
_SAME, _SURE, _ATTEMPTS = 8.0, 0.5, 3  # peaks within so many deviations are one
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


@dataclass(frozen=True, eq=False)
class _Offer:
    """(cameras, frames, candidates): a landmark's own, and then its twin's best."""

    pixels: Floats
    confidence: Floats
    weights: Floats


def _offer(views: Sequence[Peaks], landmark: int, twin: int) -> _Offer:
    pixels = np.array(
        [np.hstack([v.positions[:, landmark], v.positions[:, twin, :1]]) for v in views], np.float64
    )
    rated = np.array(
        [np.hstack([v.confidence[:, landmark], v.confidence[:, twin, :1]]) for v in views],
        np.float64,
    )
    return _Offer(
        pixels, rated, rated * np.append(np.ones(CANDIDATES), _TWIN_SHARE * (twin != landmark))
    )


def _picked(values: Floats, picks: Ints) -> Floats:
    picked: Floats = values[*np.indices(picks.shape), picks]
    picked[picks < 0] = np.nan
    return picked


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


def _shared_out(rig: Rig, offers: Sequence[_Offer], noise_px: float) -> list[Ints]:
    """A hidden wing tip must not settle on the other wing's, unless the method is sure of both."""
    picks = [_picks(rig, offer.pixels, offer.weights, noise_px) for offer in offers]
    for attempts_left in range(_ATTEMPTS * (len(offers) - 1))[::-1]:
        pixels = [_picked(offer.pixels, own) for offer, own in zip(offers, picks, strict=True)]
        weights = [_picked(offer.weights, own) for offer, own in zip(offers, picks, strict=True)]
        is_shared = (length_of(pixels[0] - pixels[1]) < _SAME * noise_px).sum(axis=0) >= 2
        weaker = np.argmin(np.nansum(weights, axis=1), axis=0)
        for side, offer in enumerate(offers):
            yields = is_shared & (weaker == side) & (np.fmin.reduce(weights[side]) < _SURE)
            is_taken = length_of(offer.pixels - pixels[1 - side][:, :, None]) < _SAME * noise_px
            offer.weights[is_taken & yields[:, None] & (offer.weights < _SURE)] = 0
            if yields.any() and attempts_left:
                picks[side] = _picks(rig, offer.pixels, offer.weights, noise_px)
            else:
                picks[side][:, yields] = -1
    return picks


def consistent_choice(rig: Rig, views: Sequence[Peaks], partners: Ints) -> Choice:
    """`views` hold the same consecutive frames; `partners` is each landmark's mirror twin."""
    noise_px = finite_median(disagreement_px(rig, views, 0.5))
    if np.isnan(noise_px):
        noise_px = finite_median(disagreement_px(rig, views, 0.0))
    assumed_px = float(np.fmax(noise_px, _LEAST_NOISE_PX))
    shape = (len(views), *views[0].confidence.shape[:2])
    choice = Choice(np.empty((*shape, 2)), np.empty(shape), np.empty(shape, np.int64), noise_px)
    for group in sorted({tuple(sorted({own, twin})) for own, twin in enumerate(partners.tolist())}):
        offers = [_offer(views, landmark, partners[landmark]) for landmark in group]
        for landmark, offer, picks in zip(
            group, offers, _shared_out(rig, offers, assumed_px), strict=True
        ):
            choice.picks[..., landmark] = picks
            choice.pixels[:, :, landmark] = _picked(offer.pixels, picks)
            choice.confidence[..., landmark] = _picked(offer.confidence, picks)
    return choice
