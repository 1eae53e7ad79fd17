"""The wingbeat signal of an animal's image patches, by either of two methods.

`patches` follows the image's moments, for any species and heading. `shapes` matches key shapes of a
side view (Breslav 2016, chapter 3).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment

from wingtrace.behavior.wingbeat.signals import (
    BeatSignal,
    attenuate_noisy_channels,
    compute_spectrum,
    correlated_deviation,
    find_candidate_rates,
    local_mean,
)
from wingtrace.body.mesh import Mesh, draw_silhouette
from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats, Image, Ints, Mask, norm
from wingtrace.core.errors import InputError
from wingtrace.core.jit import kernel
from wingtrace.core.patches import Patches

_WEIGHTS = np.sqrt(np.arange(256) / 255).astype(np.float32)  # by grey level, so dim wings count
_MIN_PIXELS = 3  # fewer have no shape
_MIN_FRAMES = 20  # to estimate the roll, or to call an animal rigid
_MIN_ROLL_FRAMES = 12.0  # over fewer, the wings' axis is mostly noise
_RIGID_DEVIATION = 0.012  # of a glider's mass and spread; a beat gives several times this
_MIN_RADIUS_PX = 3.0  # a blurred speck shows no wings
_MIN_RADII_FLOWN = 12.0  # a shorter flight may be just a part of one stroke

_NEITHER = 3  # the class after up, down and neutral
_NEITHER_SCORE = 0.4  # what a prototype must beat, from 0 to 1
_MIN_SHAPE_SCORE = 0.3  # four equal classes would have 0.25 each
_OUTLINE_POINTS = 40  # more are slower to match
_ANGLES, _RADII = 12, np.geomspace(0.125, 2, 5)  # a shape context's bins; radii in mean distances
_DUMMY_COST = 0.5  # of an unmatched point: half of the greatest chi-square distance
_PROTOTYPE_PX = 64  # the side of a drawn silhouette
_PROTOTYPE_TILT = np.radians(20)  # from below, so level wings show; `prototype` gives other views


def _moments(patches: Patches, index: int, center: Floats) -> list[float]:
    """Return the mass, its centre's offset from the body's, and its central moments."""
    grey = patches.grey(index)
    if np.count_nonzero(grey) < _MIN_PIXELS:
        return [np.nan] * 10
    # As a picture: OpenCV would take an array of two columns for a list of points.
    m = cv2.moments(np.pad(_WEIGHTS[grey], ((0, 0), (0, 2))) / _WEIGHTS[grey.max()])
    (x, y), mass = center - patches.boxes[index, :2], m["m00"]
    central = (m[f"mu{order}"] / mass for order in ("20", "11", "02", "30", "21", "12", "03"))
    return [mass, m["m10"] / mass - x, m["m01"] / mass - y, *central]


def _roll(stretch: NDArray[np.complex128], period: float) -> Floats:
    """Estimate how the wings' axis turns from beat to beat; 0 if there is no clear axis."""
    # A tight turn smears the axis within a beat. It shows over less, but must then be plainer.
    for frames, clear in ((period / 2, 0.3), (period / 4, 0.6)):
        usual, typical = local_mean(stretch, frames), local_mean(np.abs(stretch), frames)
        rows = np.flatnonzero(np.isfinite(stretch) & (np.abs(usual) > clear * typical))
        if len(rows) > 0.7 * np.isfinite(stretch).sum():
            angles = np.interp(np.arange(len(stretch)), rows, np.unwrap(np.angle(usual[rows])) / 2)
            return local_mean(angles - angles.mean(), period / 3)
    return np.zeros(len(stretch))


def signal_from_patches(frames: Ints, centers: Floats, patches: Patches) -> BeatSignal:
    """Make a signal of the image's moments. The odd ones tell up from down, which area cannot."""
    moments = np.array([_moments(patches, index, center) for index, center in enumerate(centers)])
    by_frame = BeatSignal.from_frames(frames, moments, moments[:, 0]).values
    mass, x, y, xx, xy, yy, xxx, xxy, xyy, yyy = by_frame.T
    spread = np.log(xx + yy + x**2 + y**2 + 0.5)
    size = np.exp(local_mean(spread, max(min(len(mass) / 6, 100), 1.0)) / 2)[:, None]
    plain = np.column_stack([np.log(mass) / 3, 0.35 * (xx + yy) / size[:, 0] ** 2])
    plain[:, 0] -= 2 / 3 * np.log(size[:, 0])
    # As complex numbers, which a turn of the picture only turns, by 1, 2, 1 and 3 times as much.
    skews = xxx + xyy + 1j * (xxy + yyy), xxx - 3 * xyy + 1j * (3 * xxy - yyy)
    turning = np.column_stack([x + 1j * y, xx - yy + 2j * xy, *skews])
    turning = turning * [2, 0.35, 0.25, 0.15] / size ** np.array([1, 2, 3, 3])
    invariants = np.column_stack([plain, np.abs(turning)])
    is_long = len(frames) > _MIN_FRAMES
    if is_long and (rates := find_candidate_rates(compute_spectrum(invariants), len(mass))):
        roll = _roll(turning[:, 1], max(1 / min(rates), _MIN_ROLL_FRAMES))
        turning *= np.exp(-1j * np.outer(roll, [1, 2, 1, 3]))
    radius = np.median(size)
    is_rigid = bool(
        is_long
        and radius > _MIN_RADIUS_PX
        and norm(np.ptp(centers, axis=0)) > _MIN_RADII_FLOWN * radius
        and correlated_deviation(plain).max() < _RIGID_DEVIATION
    )
    values = attenuate_noisy_channels(np.column_stack([plain, turning.real, turning.imag]))
    return BeatSignal(int(frames.min()), values, -turning[:, 0].imag, is_rigid)


def segment_prototype(image: Image) -> Mask:
    """Return the silhouette of one animal on a plain background."""
    grey = image.astype(np.float64)
    contrast = np.abs(grey - np.median([*grey[0], *grey[-1], *grey[:, 0], *grey[:, -1]]))
    mask: Mask = contrast > 0.25 * contrast.max()
    if mask.sum() < 6:
        raise InputError("no animal shows here.", "Give one animal on a plain background.")
    return mask


def shape_contexts(mask: Mask) -> Floats:
    """Return a log-polar histogram of the outline at each of its points, along the tangent."""
    outlines = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=len)[:, 0].astype(np.float64)
    chosen = np.unique(np.arange(_OUTLINE_POINTS) * len(outline) // _OUTLINE_POINTS)
    along = (np.roll(outline, -2, axis=0) - np.roll(outline, 2, axis=0))[chosen, None]
    offsets = outline[chosen] - outline[chosen, None]
    distances = norm(offsets)
    angles = np.arctan2(offsets[..., 1], offsets[..., 0]) - np.arctan2(along[..., 1], along[..., 0])
    sectors = (angles / (2 * np.pi) % 1 * _ANGLES).astype(np.int64) % _ANGLES
    rings = np.searchsorted(_RADII, distances / (distances.mean() + 1e-9))
    bins = (np.arange(len(chosen))[:, None] * len(_RADII) + rings) * _ANGLES + sectors
    bins = bins[(rings < len(_RADII)) & (distances > 0)]
    counts = np.bincount(bins, minlength=len(chosen) * len(_RADII) * _ANGLES)
    counts = counts.reshape(len(chosen), -1)
    contexts: Floats = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return contexts


@kernel
def _chi_squares(one: Floats, others: Floats) -> Floats:
    """Return the distance between each row of `one` and each column of `others`."""
    costs = np.zeros((len(one), others.shape[1]))
    for i in range(len(one)):
        for k in range(len(others)):
            for j in range(others.shape[1]):
                a, b = one[i, k], others[k, j]
                costs[i, j] += (a - b) ** 2 / (2 * (a + b) + 1e-12)
    return costs


def shape_distance(one: Floats, other: Floats) -> float:
    """Return the mean cost of the best matching; a point left over is matched to a dummy."""
    costs = _chi_squares(one, np.ascontiguousarray(other.T))
    spare = abs(len(one) - len(other))
    total = float(costs[linear_sum_assignment(costs)].sum() + _DUMMY_COST * spare)
    return total / max(len(one), len(other))


@dataclass(frozen=True, eq=False)
class Prototypes:
    """Shape contexts of the up, down and neutral silhouettes, each also flying the other way."""

    contexts: list[list[Floats]]

    @classmethod
    def from_masks(cls, masks: Sequence[Mask]) -> Self:
        return cls([[shape_contexts(mask), shape_contexts(mask[:, ::-1])] for mask in masks])

    @classmethod
    def from_body(cls, body: Body) -> Self:
        mesh, postures = Mesh(body), body.postures_at(np.arange(40) / 40)
        heights = body.keypoints(postures)[:, 3, 2]
        level = np.argmin(np.abs(heights) + (np.gradient(heights) > 0))
        sine, cosine = np.sin(_PROTOTYPE_TILT), np.cos(_PROTOTYPE_TILT)
        view = np.array([[1, 0, 0], [0, sine, -cosine], [0, 1, 0]])
        shapes = mesh.vertices(postures[[heights.argmax(), heights.argmin(), level]]) @ view.T
        masks = (
            draw_silhouette(
                (0.7 * shape + 0.5) * _PROTOTYPE_PX, mesh.faces, (_PROTOTYPE_PX, _PROTOTYPE_PX)
            )
            for shape in shapes
        )
        # A camera's blur fattens a silhouette.
        square = np.ones((3, 3), np.uint8)
        return cls.from_masks([cv2.dilate(mask.astype(np.uint8), square) > 0 for mask in masks])

    def scores(self, mask: Mask) -> Floats:
        """Return the shares of up, down, neutral and neither in a silhouette."""
        shape = shape_contexts(mask)
        distances = np.min([[shape_distance(shape, c) for c in pair] for pair in self.contexts], 1)
        scores = np.append(1 - distances / (distances.sum() + 1e-12), _NEITHER_SCORE)
        shares: Floats = scores / scores.sum()
        return shares


def wing_ratio(pixels: Floats, on_path: Floats, above: Floats) -> float:
    """Return area times reach above the body's path, divided by the same below it."""
    heights = (pixels - on_path) @ above
    upper, lower = (max(np.sum(side > 0) * side.max(), 1.0) for side in (heights, -heights))
    return float(upper / lower)


def _ratio_scores(ratio: float) -> Floats:
    up = ratio / (ratio + 1)
    shares: Floats = np.array([up**2, (1 - up) ** 2, 2 * up * (1 - up), 0.1]) / 1.1
    return shares


def _fit_path(frames: Ints, centers: Floats) -> tuple[Floats, Floats]:
    """Fit quintics to the centres, piece by piece; return their points and upward normals."""
    points, normals = centers.copy(), np.tile([0.0, -1.0], (len(frames), 1))
    for rows in np.array_split(np.arange(len(frames)), 1 + len(frames) // 150):
        if degree := min(5, len(rows) // 4):
            curves = [Polynomial.fit(frames[rows], x, degree) for x in centers[rows].T]
            points[rows] = np.column_stack([curve(frames[rows]) for curve in curves])
            dx, dy = (curve.deriv()(frames[rows]) for curve in curves)
            normals[rows] = np.column_stack([dy * np.sign(dx), -np.abs(dx) - 1e-9])
    return points, normals / norm(normals)[:, None]


def signal_from_shapes(
    frames: Ints, centers: Floats, patches: Patches, prototypes: Prototypes
) -> BeatSignal:
    """Make a signal with a pulse in each run of "up" frames, and a dip for "down"."""
    scores = np.full((len(frames), _NEITHER + 1), 0.0)
    for i, (on_path, above) in enumerate(zip(*_fit_path(frames, centers), strict=True)):
        if (mask := patches.silhouette(i)).any():
            pixels = np.argwhere(mask)[:, ::-1] + patches.boxes[i, :2]
            ratio = wing_ratio(pixels.astype(np.float64), on_path, above)
            scores[i] = (prototypes.scores(mask) + _ratio_scores(ratio)) / 2

    poses = np.where(scores.max(axis=1) >= _MIN_SHAPE_SCORE, scores.argmax(axis=1), _NEITHER)
    starts = np.flatnonzero((np.diff(poses, prepend=-1) != 0) | (np.diff(frames, prepend=0) > 2))
    middles = (frames[starts] + frames[np.append(starts[1:], len(frames)) - 1]) / 2 - frames[0]
    pulses = np.zeros(frames[-1] + 1 - frames[0])
    for nearest in (np.floor, np.ceil):
        np.add.at(pulses, nearest(middles).astype(np.int64), np.array([1, -1, 0, 0])[poses[starts]])
    run = len(frames) / len(starts)
    wave = gaussian_filter1d(pulses, max(0.5 * run, 0.5), mode="constant")[frames - frames[0]]
    return BeatSignal.from_frames(frames, wave[:, None], wave)
