"""Animals seen from above, cut into body, wings and legs (Eyjolfsdottir 2014, section 3.1).

The body has the most contrast, legs are too thin to survive an opening, and the rest is wings.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Mask, length_of
from wingtrace.tracking.detection.blobs import BLOB, CONTRAST, ROLE, SIGN, SIZE, Blobs, X, Y
from wingtrace.tracking.detections import CLEAR

KEYPOINTS = ("center", "head", "tail", "left_tip", "right_tip")
_BODY, _OUTLINE = 0.62, 0.13  # shares of the greatest contrast
_LEAST_BODY_PX, _LEAST_SHARE = 6, 0.35
_CROWDED = 1.6  # a body this many times the usual area is several


def _opened(mask: Mask, radius: int) -> Image:
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))
    opened: Image = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_OPEN, disk, borderValue=0)
    return opened


def _pixels(mask: Mask) -> Floats:
    return np.argwhere(mask)[:, ::-1].astype(np.float64)


def _pieces(mask: Image) -> list[Floats]:
    """The (n, 2) pixels of each connected piece."""
    count, labels = cv2.connectedComponents(mask)
    return [_pixels(labels == label) for label in range(1, count)]


def _squares(points: Floats, means: Floats, covariances: Floats) -> Floats:
    """(..., groups, points) squared Mahalanobis distances."""
    offsets = points - means[..., None, :]
    squares: Floats = np.sum(offsets @ np.linalg.inv(covariances) * offsets, axis=-1)
    return squares


def split_evenly(points: Floats, count: int) -> Ints:
    """Each point's part in a mixture of equally large Gaussians, by EM from several starts."""
    angles = np.arange(6) * np.pi / 6
    ranks = np.argsort(np.argsort(np.column_stack([np.cos(angles), np.sin(angles)]) @ points.T))
    shares = (ranks[:, None] * count // len(points) == np.arange(count)[:, None]) * 1.0
    for _ in range(25):
        weights = shares / (shares.sum(axis=-1, keepdims=True) + 1e-9)
        means = weights @ points
        offsets = points - means[..., None, :]
        covariances = (weights[..., None] * offsets).swapaxes(-1, -2) @ offsets + np.eye(2) / 12
        densities = np.exp(-_squares(points, means, covariances) / 2) + 1e-300
        densities /= np.sqrt(np.linalg.det(covariances))[..., None]
        shares = densities / densities.sum(axis=1, keepdims=True)
    parts: Ints = shares[np.log(densities.sum(axis=1)).sum(axis=1).argmax()].argmax(axis=0)
    return parts


def _skeleton(body: Floats, wings: Floats, others: Floats) -> Floats:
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
            distances = length_of(wing - center)
            tip[:] = wing[distances > distances.max() - 0.7].mean(axis=0)
    tips[np.any(length_of(tips[:, None] - others) < 4, axis=1)] = np.nan
    return np.array([center, center + reach, center - reach, *tips])


class Segmenter:
    """Learns the area of one body from those that it has seen."""

    def __init__(self) -> None:
        self._areas: deque[int] = deque(maxlen=500)

    def _animals(self, contrast: Floats) -> Iterator[tuple[int, Floats]]:
        """Each animal's body area and skeleton."""
        top = np.quantile(contrast[contrast > 0], 0.97)
        is_body = contrast > _BODY * top
        radius = round(0.07 * np.sqrt(np.median(self._areas) if self._areas else is_body.sum()))
        trunk = _opened(is_body, radius)
        pieces = [piece for piece in _pieces(trunk) if len(piece) >= _LEAST_BODY_PX]
        self._areas.extend(map(len, pieces))
        if not pieces:
            return
        # By area, so that specks do not count.
        areas = np.array(self._areas)
        usual = np.median(areas[areas >= 0.15 * np.quantile(areas, 0.98)])
        bodies = []
        for piece in (piece for piece in pieces if len(piece) >= _LEAST_SHARE * usual):
            count = round(len(piece) / usual) if len(piece) >= _CROWDED * usual else 1
            parts = split_evenly(piece, count) if count > 1 else np.zeros(len(piece))
            bodies += [
                b for part in range(count) if len(b := piece[parts == part]) >= _LEAST_BODY_PX
            ]
        if not bodies:
            return
        legless = _opened(contrast > _OUTLINE * top, max(round(0.1 * np.sqrt(usual)), 1))
        wings = _pixels(legless > cv2.dilate(trunk, np.ones((5, 5), np.uint8)))
        means = np.array([body.mean(axis=0) for body in bodies])
        spreads = np.array([np.cov(body.T) + np.eye(2) for body in bodies])
        owners = _squares(wings, means, spreads).argmin(axis=0)
        for index, body in enumerate(bodies):
            others = np.concatenate([wings[owners != index], *bodies[:index], *bodies[index + 1 :]])
            yield len(body), _skeleton(body, wings[owners == index], others)

    def segment(self, blobs: Blobs, frame: Image) -> Blobs:
        """A spot for each body, with its skeleton in ten further columns.

        A dark animal's contrast is a share of the light behind it, and so is divided by it.
        """
        spots, offsets = [np.empty((0, BLOB + 1 + 2 * len(KEYPOINTS)))], blobs.offsets
        for index, (*box, peak) in enumerate(blobs.boxes):
            left, top, width, height = map(int, box)
            patch = blobs.patches[offsets[index] : offsets[index + 1]]
            contrast = patch.reshape(height, width).astype(np.float64)
            own = blobs.spots[blobs.spots[:, BLOB] == index]
            if not len(own):
                continue
            row = own[own[:, CONTRAST].argmax()].copy()
            if row[SIGN] < 0:
                shown = frame[top : top + height, left : left + width]
                contrast /= np.maximum(shown + contrast * peak / 255, 1)
            for area, skeleton in self._animals(contrast):
                placed = skeleton + np.array([left, top])
                row[[X, Y, SIZE, CONTRAST, ROLE]] = *placed[0], np.sqrt(area), peak, CLEAR
                spots.append(np.append(row, placed)[None])
        return replace(blobs, spots=np.concatenate(spots))
