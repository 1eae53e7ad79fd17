"""A signal from the key shapes of a side view (Breslav 2016, chapter 3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment

from wingtrace.behavior.wingbeat.signals import Signal
from wingtrace.body.mesh import Mesh, silhouette
from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats, Ints, Mask, length_of
from wingtrace.core.jit import kernel
from wingtrace.core.patches import Patches

UP, DOWN, NEUTRAL, NEITHER = range(4)
_MOST_POINTS, _ANGLES, _RADII = 40, 12, np.geomspace(0.125, 2, 5)
_DUMMY_COST, _NEITHER_SCORE, _CONFIDENT = 0.5, 0.4, 0.3
_SIDE_PX, _FROM_BELOW = 64, np.radians(20)


def shape_contexts(mask: Mask) -> Floats:
    """A log-polar histogram of the outline about each of its points, turned with the tangent."""
    outlines = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=len)[:, 0].astype(np.float64)
    along = np.roll(outline, -2, axis=0) - np.roll(outline, 2, axis=0)
    chosen = np.unique(np.arange(_MOST_POINTS) * len(outline) // _MOST_POINTS)
    offsets, count = outline[chosen] - outline[chosen, None], len(chosen)
    distances = length_of(offsets)
    angles = (
        np.arctan2(offsets[..., 1], offsets[..., 0])
        - np.arctan2(along[chosen, 1], along[chosen, 0])[:, None]
    )
    rings = np.searchsorted(_RADII, distances / (distances.mean() + 1e-9))
    bins = (np.arange(count)[:, None] * len(_RADII) + rings) * _ANGLES + (
        angles / (2 * np.pi) % 1 * _ANGLES
    ).astype(np.int64) % _ANGLES
    counts = np.bincount(
        bins[(rings < len(_RADII)) & (distances > 0)], minlength=count * len(_RADII) * _ANGLES
    ).reshape(count, -1)
    contexts: Floats = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return contexts


@kernel
def _chi_squares(one: Floats, others: Floats) -> Floats:
    """Between each row of `one` and each column of `others`."""
    costs = np.zeros((len(one), others.shape[1]))
    for i in range(len(one)):
        for k in range(len(others)):
            for j in range(others.shape[1]):
                costs[i, j] += (one[i, k] - others[k, j]) ** 2 / (
                    2 * (one[i, k] + others[k, j]) + 1e-12
                )
    return costs


def shape_distance(one: Floats, other: Floats) -> float:
    """The mean chi-square cost of the best matching; a point left over is matched to a dummy."""
    costs = _chi_squares(one, np.ascontiguousarray(other.T))
    spare = abs(len(one) - len(other))
    return float(costs[linear_sum_assignment(costs)].sum() + _DUMMY_COST * spare) / max(
        len(one), len(other)
    )


@dataclass(frozen=True, eq=False)
class Prototypes:
    """Shape contexts of the up, down and neutral silhouettes, each also flying the other way."""

    contexts: list[list[Floats]]

    @classmethod
    def of(cls, masks: Sequence[Mask]) -> "Prototypes":
        return cls([[shape_contexts(mask), shape_contexts(mask[:, ::-1])] for mask in masks])

    @classmethod
    def of_body(cls, body: Body) -> "Prototypes":
        mesh, postures = Mesh(body), body.postures_at(np.arange(40) / 40)
        heights = body.keypoints(postures)[:, 3, 2]
        level = np.argmin(np.abs(heights) + (np.gradient(heights) > 0))
        view = np.array([[1, 0, 0], [0, np.sin(_FROM_BELOW), -np.cos(_FROM_BELOW)], [0, 1, 0]])
        shapes = mesh.vertices(postures[[heights.argmax(), heights.argmin(), level]]) @ view.T
        masks = (
            silhouette((0.7 * shape + 0.5) * _SIDE_PX, mesh.faces, (_SIDE_PX, _SIDE_PX))
            for shape in shapes
        )
        # A camera's blur fattens a silhouette.
        return cls.of(
            [cv2.dilate(mask.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0 for mask in masks]
        )

    def scores(self, mask: Mask) -> Floats:
        own = shape_contexts(mask)
        distances = np.array(
            [min(shape_distance(own, other) for other in pair) for pair in self.contexts]
        )
        scores = np.append(1 - distances / (distances.sum() + 1e-12), _NEITHER_SCORE)
        shares: Floats = scores / scores.sum()
        return shares


def wing_ratio(pixels: Floats, on_path: Floats, above: Floats) -> float:
    """Area times reach on the upper side of the body's path, over the same on the lower."""
    heights = (pixels - on_path) @ above
    upper, lower = (max(np.sum(side > 0) * side.max(), 1.0) for side in (heights, -heights))
    return float(upper / lower)


def _ratio_scores(ratio: float) -> Floats:
    up = ratio / (ratio + 1)
    shares: Floats = np.array([up**2, (1 - up) ** 2, 2 * up * (1 - up), 0.1]) / 1.1
    return shares


def _path(frames: Ints, centers: Floats) -> tuple[Floats, Floats]:
    """Fifth-order polynomials through the centres, piece by piece, and their upward normals."""
    points, normals = centers.copy(), np.tile([0.0, -1.0], (len(frames), 1))
    for rows in np.array_split(np.arange(len(frames)), 1 + len(frames) // 150):
        curves = (
            [
                np.polynomial.Polynomial.fit(frames[rows], x, min(5, len(rows) // 4))
                for x in centers[rows].T
            ]
            if len(rows) > 3
            else []
        )
        if curves:
            points[rows] = np.column_stack([curve(frames[rows]) for curve in curves])
            dx, dy = (curve.deriv()(frames[rows]) for curve in curves)
            normals[rows] = np.column_stack([dy * np.sign(dx), -np.abs(dx) - 1e-9])
    return points, normals / length_of(normals)[:, None]


def shape_signal(frames: Ints, centers: Floats, patches: Patches, prototypes: Prototypes) -> Signal:
    """A pulse at the middle of each run of confident frames: up for "up", and down for "down"."""
    scores = np.full((len(frames), NEITHER + 1), 0.0)
    for i, (on_path, above) in enumerate(zip(*_path(frames, centers), strict=True)):
        if (mask := patches.silhouette(i)).any():
            pixels = np.argwhere(mask)[:, ::-1] + patches.boxes[i, :2]
            scores[i] = (
                prototypes.scores(mask)
                + _ratio_scores(wing_ratio(pixels.astype(np.float64), on_path, above))
            ) / 2
    poses = np.where(scores.max(axis=1) >= _CONFIDENT, scores.argmax(axis=1), NEITHER)
    starts = np.flatnonzero((np.diff(poses, prepend=-1) != 0) | (np.diff(frames, prepend=0) > 2))
    middles = (frames[starts] + frames[np.append(starts[1:], len(frames)) - 1]) / 2 - frames[0]
    pulses = np.zeros(frames[-1] + 1 - frames[0])
    for nearest in (np.floor, np.ceil):
        np.add.at(pulses, nearest(middles).astype(np.int64), np.array([1, -1, 0, 0])[poses[starts]])
    run = len(frames) / len(starts)
    wave = gaussian_filter1d(pulses, max(0.5 * run, 0.5), mode="constant")[frames - frames[0]]
    return Signal.of(frames, wave[:, None], wave)
