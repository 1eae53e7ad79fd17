"""Animals seen from above, cut into body, wings and legs (Eyjolfsdottir 2014, section 3.1).

The body has the most contrast, legs are too thin to survive an opening, and the rest is wings.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, norm, unit
from wingtrace.core.viterbi import viterbi
from wingtrace.tracking.detection.blobs import BLOB, CONTRAST, ROLE, SIGN, SIZE, Blobs, X, Y
from wingtrace.tracking.detections import CLEAR, Detections

KEYPOINTS = ("center", "head", "tail", "left_tip", "right_tip")
_BODY_SHARE, _OUTLINE_SHARE = 0.62, 0.13  # of the greatest contrast
_MIN_BODY_PX, _MIN_BODY_SHARE = 6, 0.35  # an area, and its share of the usual one
_MERGED_RATIO = 1.6  # a body this many times the usual area is several

_FLIPPED = [0, 2, 1, 4, 3]  # the KEYPOINTS, with head and tail and the two tips exchanged
_FLIP_COST = 6.0  # frames of plain evidence that a sudden about-turn costs
_BRISK_SPEED = 0.05  # body lengths per frame; at this speed, motion fully tells the heading


def _open_mask(mask: Mask, radius: int) -> Image:
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))
    opened: Image = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_OPEN, disk, borderValue=0)
    return opened


def _pixel_coordinates(mask: Mask) -> Floats:
    return np.argwhere(mask)[:, ::-1].astype(np.float64)


def _connected_components(mask: Image) -> list[Floats]:
    """The (n, 2) pixels of each connected piece."""
    count, labels = cv2.connectedComponents(mask)
    return [_pixel_coordinates(labels == label) for label in range(1, count)]


def _mahalanobis_squared(points: Floats, means: Floats, covariances: Floats) -> Floats:
    """(..., groups, points) squared Mahalanobis distances."""
    offsets = points - means[..., None, :]
    squares: Floats = np.sum(offsets @ np.linalg.inv(covariances) * offsets, axis=-1)
    return squares


def _split_by_mixture(points: Floats, count: int) -> Ints:
    """Assign points to `count` Gaussians of equal weight, by EM from several starts."""
    angles = np.arange(6) * np.pi / 6
    ranks = np.argsort(np.argsort(np.column_stack([np.cos(angles), np.sin(angles)]) @ points.T))
    shares = (ranks[:, None] * count // len(points) == np.arange(count)[:, None]) * 1.0
    for _ in range(25):
        weights = shares / (shares.sum(axis=-1, keepdims=True) + 1e-9)
        means = weights @ points
        offsets = points - means[..., None, :]
        covariances = (weights[..., None] * offsets).swapaxes(-1, -2) @ offsets + np.eye(2) / 12
        densities = np.exp(-_mahalanobis_squared(points, means, covariances) / 2) + 1e-300
        densities /= np.sqrt(np.linalg.det(covariances))[..., None]
        shares = densities / densities.sum(axis=1, keepdims=True)
    parts: Ints = shares[np.log(densities.sum(axis=1)).sum(axis=1).argmax()].argmax(axis=0)
    return parts


def _fit_skeleton(body: Floats, wings: Floats, others: Floats) -> Floats:
    """(5, 2) KEYPOINTS, though head and left may yet be exchanged with tail and right.

    A wing that ends on the pixels of `others` may go on beneath them, so its tip is unknown.
    """
    center = body.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(body.T))
    ahead = axes[:, 1]
    reach, left = 2 * np.sqrt(variances[1]) * ahead, np.array([ahead[1], -ahead[0]])
    tips = np.full((2, 2), np.nan)
    for tip, sign in zip(tips, (1, -1), strict=True):
        wing = wings[sign * (wings - center) @ left > 0.5]
        if len(wing) >= max(0.03 * len(body), 3):
            distances = norm(wing - center)
            tip[:] = wing[distances > distances.max() - 0.7].mean(axis=0)
    tips[np.any(norm(tips[:, None] - others) < 4, axis=1)] = np.nan
    return np.array([center, center + reach, center - reach, *tips])


class Segmenter:
    """Splits blobs into animals with keypoints. It learns the usual area of a body as it goes."""

    def __init__(self) -> None:
        self._areas: deque[int] = deque(maxlen=500)

    def _animals(self, contrast: Floats) -> Iterator[tuple[int, Floats]]:
        """Each animal's body area and skeleton."""
        top = np.quantile(contrast[contrast > 0], 0.97)
        is_body = contrast > _BODY_SHARE * top
        radius = round(0.07 * np.sqrt(np.median(self._areas) if self._areas else is_body.sum()))
        trunk = _open_mask(is_body, radius)
        pieces = [piece for piece in _connected_components(trunk) if len(piece) >= _MIN_BODY_PX]
        self._areas.extend(map(len, pieces))
        if not pieces:
            return
        # By area, so that specks do not count.
        areas = np.array(self._areas)
        usual = np.median(areas[areas >= 0.15 * np.quantile(areas, 0.98)])
        bodies = []
        for piece in (piece for piece in pieces if len(piece) >= _MIN_BODY_SHARE * usual):
            count = round(len(piece) / usual) if len(piece) >= _MERGED_RATIO * usual else 1
            parts = _split_by_mixture(piece, count) if count > 1 else np.zeros(len(piece))
            bodies += [b for part in range(count) if len(b := piece[parts == part]) >= _MIN_BODY_PX]
        if not bodies:
            return
        legless = _open_mask(contrast > _OUTLINE_SHARE * top, max(round(0.1 * np.sqrt(usual)), 1))
        wings = _pixel_coordinates(legless > cv2.dilate(trunk, np.ones((5, 5), np.uint8)))
        means = np.array([body.mean(axis=0) for body in bodies])
        spreads = np.array([np.cov(body.T) + np.eye(2) for body in bodies])
        owners = _mahalanobis_squared(wings, means, spreads).argmin(axis=0)
        for index, body in enumerate(bodies):
            others = np.concatenate([wings[owners != index], *bodies[:index], *bodies[index + 1 :]])
            yield len(body), _fit_skeleton(body, wings[owners == index], others)

    def segment(self, blobs: Blobs, frame: Image) -> Blobs:
        """Return the blobs with a spot for each body, and its keypoints in ten further columns.

        A dark animal's contrast is a share of the light behind it, and so is divided by it.
        """
        spots, offsets = [np.empty((0, BLOB + 1 + 2 * len(KEYPOINTS)))], blobs.offsets
        for index, (*box, peak) in enumerate(blobs.boxes):
            left, top, width, height = map(int, box)
            patch = blobs.patches[offsets[index] : offsets[index + 1]]
            contrast = patch.reshape(height, width).astype(np.float64)
            members = blobs.spots[blobs.spots[:, BLOB] == index]
            if not len(members):
                continue
            row = members[members[:, CONTRAST].argmax()].copy()
            if row[SIGN] < 0:
                shown = frame[top : top + height, left : left + width]
                contrast /= np.maximum(shown + contrast * peak / 255, 1)
            for area, skeleton in self._animals(contrast):
                placed = skeleton + np.array([left, top])
                row[[X, Y, SIZE, CONTRAST, ROLE]] = *placed[0], np.sqrt(area), peak, CLEAR
                spots.append(np.append(row, placed)[None])
        return replace(blobs, spots=np.concatenate(spots))


def _choose_flips(evidence: Floats, agreement: Floats) -> Mask:
    """Which rows to flip.

    `evidence` is for leaving one, `agreement` for treating it as the last.
    """
    scores = np.nan_to_num(evidence)[:, None] * [0.5, -0.5]
    steps = np.nan_to_num(agreement)[:, None, None] * [[0.5, -0.5], [-0.5, 0.5]]
    path = viterbi(scores[0], [(scores[1:], steps[1:])]) if len(scores) else np.empty(0)
    return path.astype(np.bool_)


def orient_skeletons(found: Detections) -> Detections:
    """Turn linked skeletons so that the head is away from the wings, leads, and stays so."""
    assert found.tracks is not None
    order = np.lexsort((found.frames, found.tracks))
    skeletons, tracks, frames = found.points[order], found.tracks[order], found.frames[order]
    centers, axes = skeletons[:, 0], skeletons[:, 1] - skeletons[:, 2]
    ahead, before = unit(axes), np.maximum(np.arange(len(order)) - 1, 0)
    follows = (tracks == tracks[before]) & (tracks >= 0) & (frames > frames[before])
    steps = np.sum((centers - centers[before]) * ahead, axis=1) / norm(axes)
    leading = np.clip(
        follows * steps / np.maximum(frames - frames[before], 1) / _BRISK_SPEED, -1, 1
    )
    # A wing held out sideways says nothing.
    behind = -np.nansum(unit(skeletons[:, 3:] - centers[:, None]) * ahead[:, None], axis=(1, 2))
    agreement = _FLIP_COST * follows * np.sum(ahead * ahead[before], axis=1)
    flipped = order[_choose_flips(behind + 0.7 * leading, agreement)]
    keypoints = found.points.copy()
    keypoints[flipped] = keypoints[flipped][:, _FLIPPED]
    return replace(found, keypoints=keypoints)
