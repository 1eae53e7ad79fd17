"""Which frames are worth labelling: those that differ most, or in which a model does worst."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from wingtrace.core.arrays import Floats, Image, Ints, Mask, norm, sample_evenly

_THUMBNAIL_PX = 400  # bounds the memory of many frames
_PATCH_PX = 20  # enough for a pose, and too coarse for texture
_PLACE_WEIGHT = 0.3  # how much the animal's place counts, beside its appearance
_SHORTLIST = 3  # uncertain frames to choose among, for each that is wanted


def make_thumbnail(image: Image) -> Image:
    grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    scale = min(_THUMBNAIL_PX / max(grey.shape), 1.0)
    small: Image = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return small


@dataclass(frozen=True, eq=False)
class FrameFeatures:
    features: Floats  # (frames, n), of about unit spread
    has_animal: Mask


def _find_mover(change: Image, noise: float) -> tuple[float, float, float, float]:
    """Return the middle (x, y), radius and mass of what differs clearly from the background."""
    smooth = cv2.GaussianBlur(np.abs(change), (0, 0), 1.0)
    clear = np.where(smooth > max(4 * noise, 0.3 * smooth.max()), smooth, 0).astype(np.float32)
    moments = cv2.moments(clear)
    if not (mass := moments["m00"]):
        return change.shape[1] / 2, change.shape[0] / 2, np.nan, 0.0
    radius = np.sqrt((moments["mu20"] + moments["mu02"]) / mass)
    return moments["m10"] / mass, moments["m01"] / mass, radius, mass


def describe_frames(thumbnails: Sequence[Image]) -> FrameFeatures:
    """Describe a patch around whatever moves, so that a small animal outweighs its background."""
    sample = np.array([thumbnails[i] for i in sample_evenly(np.arange(len(thumbnails)), 41)])
    background = np.median(sample, axis=0).astype(np.float32)
    noise = 1.5 * float(np.median(np.abs(sample - background))) + 0.5

    def change(image: Image) -> Image:
        difference = image - background
        return difference - np.median(difference[::4, ::4])

    movers = np.array([_find_mover(change(image), noise) for image in thumbnails])
    has_animal = movers[:, 3] > 0.05 * np.quantile(movers[:, 3], 0.98)
    radius = np.median(movers[has_animal, 2]) if has_animal.any() else max(background.shape)
    side = int(np.clip(4 * radius, 8, max(background.shape)))
    patches = np.empty((len(thumbnails), _PATCH_PX**2))
    for patch, image, (x, y) in zip(patches, thumbnails, movers[:, :2], strict=True):
        crop = cv2.getRectSubPix(change(image), (side, side), (x, y))
        patch[:] = cv2.resize(crop, (_PATCH_PX, _PATCH_PX), interpolation=cv2.INTER_AREA).ravel()
    patches /= np.sqrt(patches.var(axis=0).sum()) + 1e-9
    places = _PLACE_WEIGHT * movers[:, :2] / (0.3 * max(background.shape))
    return FrameFeatures(np.hstack([patches, places]), has_animal)


def _eligible_frames(frames: FrameFeatures, count: int) -> Ints:
    return np.flatnonzero(frames.has_animal | (frames.has_animal.sum() < count))


def _pick_from_clusters(features: Floats, count: int, seed: int, merit: Floats | None) -> Ints:
    """Pick from each of `count` clusters the row of most merit; by default, the most typical."""
    if len(features) <= count:
        return np.arange(len(features))
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)  # identical frames
        clusters = KMeans(count, n_init=2, random_state=seed).fit(features)
    if merit is None:
        merit = -norm(features - clusters.cluster_centers_[clusters.labels_])
    order = np.argsort(-merit, kind="stable")
    best = order[np.unique(clusters.labels_[order], return_index=True)[1]]
    others = sample_evenly(np.setdiff1d(order, best), count - len(best))
    return np.sort(np.concatenate([best, others]))


def select_varied_frames(frames: FrameFeatures, count: int, seed: int) -> Ints:
    pool = _eligible_frames(frames, count)
    return pool[_pick_from_clusters(frames.features[pool], count, seed, None)]


def select_uncertain_frames(
    frames: FrameFeatures, uncertainty: Floats, count: int, seed: int
) -> Ints:
    """Pick the most uncertain frames, without taking the same difficulty many times over."""
    pool = _eligible_frames(frames, count)
    pool = np.sort(pool[np.argsort(-uncertainty[pool], kind="stable")[: _SHORTLIST * count]])
    return pool[_pick_from_clusters(frames.features[pool], count, seed, uncertainty[pool])]
