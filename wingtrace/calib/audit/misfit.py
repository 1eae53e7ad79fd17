"""How far a recording's views miss each other, and how that depends on each camera's numbers."""

from dataclasses import dataclass

import numpy as np

from wingtrace.calib.bundle.parameters import COUNT, TIMING, linearize
from wingtrace.calib.geometry import longest_side_px
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import from_middle
from wingtrace.calib.timing.resampling import make_paths, resample_views
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import estimate_noise_px, noise_per_point
from wingtrace.calib.uncertainty import in_view
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, norm
from wingtrace.core.views import Views

MIN_NOISE_PX = 0.03  # keeps exact pixels from getting an infinite weight
_CHANCE_SHARE = 0.02  # of the image's longer side; views that miss by so much tell nothing
_NEAREST = 100.0  # times nearer to a camera than the typical point
_ROBUST_SIGMAS = 3.0  # a view that misses by this has half its weight


def chance_px(rig: Rig) -> float:
    return _CHANCE_SHARE * longest_side_px(rig)


@dataclass(frozen=True, eq=False)
class Agreement:
    """Each point that two cameras or more saw, and how well they agree on it."""

    frames: Ints  # common ones
    series: Ints
    seen: Mask  # (cameras, points)
    missed: Mask  # likewise: a camera has the point in its image, and did not see it
    noises_px: Floats
    scores: Floats  # grow with each matched coordinate, and with its closeness

    @classmethod
    def measure(cls, rig: Rig, views: Views) -> "Agreement":
        common = resample_views(views, rig)
        common = common.rows(is_seen(common.pixels).sum(axis=0) >= 2)
        result = triangulate_linear(rig.packed, common.pixels)
        noises_px = np.fmin(estimate_noise_px(result) + MIN_NOISE_PX, chance_px(rig))
        seen = is_seen(common.pixels)
        scores = (2 * seen.sum(axis=0) - 3) * np.log(chance_px(rig) / noises_px)
        missed = in_view(rig, result.points) & ~seen
        return cls(common.frames, common.series, seen, missed, noises_px, scores)

    @property
    def score(self) -> float:
        return float(self.scores.sum())


def measure_jitter_px(views: Views) -> float:
    """The noise that each camera shows by itself, about smooth paths; NaN if there are none."""
    # A third difference has 20 times the variance, and half of all lie within 0.6745 sigma.
    return finite_median(np.abs(views.differences(3))) / 0.6745 / 20**0.5


@dataclass(frozen=True, eq=False)
class Misfit:
    """The misses of some points, linear in a (cameras, COUNT) step of the rig.

    All is by camera and point, and zero where a point is not `seen`.
    """

    seen: Mask
    misses: Floats  # (..., 2), from the projection to the pixel
    by_camera: Floats  # (..., 2, COUNT)
    by_point: Floats  # (..., 2, 3)

    @classmethod
    def measure(
        cls, rig: Rig, views: Views, series: Ints, frames: Ints, epoch: tuple[float, float]
    ) -> "Misfit":
        """`epoch` is the middle frame and the span that the timing's step refers to."""
        paths = make_paths(views, rig)
        pixels = np.array([path.at(series, frames).pixels for path in paths])
        points = triangulate_linear(rig.packed, pixels).points
        seen = is_seen(pixels) & is_seen(points)
        view, row = map(np.ascontiguousarray, np.nonzero(seen))
        misses, by_camera, by_point = (
            np.zeros((*pixels.shape, *last)) for last in ((), (COUNT,), (3,))
        )
        shown, by_camera[seen], by_point[seen] = linearize(
            rig.packed, np.zeros(len(rig)), view, points[row], True
        )
        misses[seen] = pixels[seen] - shown
        for camera, path, own, derivatives in zip(
            rig.cameras, paths, pixels, by_camera, strict=True
        ):
            places = from_middle(own, camera.lens.size)
            later = np.column_stack([np.ones(len(own)), (frames - epoch[0]) / epoch[1], -places])
            speeds = path.speeds_at(series, frames)
            derivatives[..., TIMING:] = np.nan_to_num(-speeds[..., None] * later[:, None])
        by_camera[~seen] = 0.0
        # Rays that nearly meet in a camera, as a copied camera's do, would outweigh all others.
        nearness = np.abs(by_point).max(axis=(0, 2, 3))
        kept = seen.any(axis=0) & (nearness < _NEAREST * finite_median(nearness[nearness > 0]))
        kept &= np.isfinite(misses + by_camera.sum(axis=3)).all(axis=(0, 2))
        return cls(seen[:, kept], misses[:, kept], by_camera[:, kept], by_point[:, kept])

    def before(self, step: Floats) -> "Misfit":
        """The misfit of the rig as it was before this step."""
        return Misfit(self.seen, self.misses + self.moves(step), self.by_camera, self.by_point)

    def moves(self, step: Floats) -> Floats:
        moved: Floats = (self.by_camera @ step[:, None, :, None])[..., 0]
        return moved

    @property
    def reach_px(self) -> Floats:
        """(cameras, COUNT): how far a unit step moves a typical pixel."""
        squares = np.einsum("cpik,cpik->ck", self.by_camera, self.by_camera)
        reach: Floats = np.sqrt(squares / np.maximum(self.seen.sum(axis=1), 1)[:, None])
        return reach

    def _point_covariances(self, weights: Floats) -> Floats:
        weighted = self.by_point * weights[..., None, None]
        information = (weighted.swapaxes(2, 3) @ self.by_point).sum(axis=0)
        floor = 1e-10 * np.einsum("pii->p", information)[:, None, None] * np.eye(3)
        return np.linalg.inv(information + floor)

    def left_after(self, step: Floats, weights: Floats) -> Floats:
        """The misses that remain after a step, once the points have followed."""
        misses = self.misses - self.moves(step)
        pulls = np.einsum("cpij,cpi->pj", self.by_point, misses * weights[..., None])
        shifts = self._point_covariances(weights) @ pulls[..., None]
        left: Floats = misses - (self.by_point @ shifts)[..., 0]
        return left

    def normal_equations(self, weights: Floats) -> tuple[Floats, Floats]:
        """The information on a flat step and its gradient, with the points eliminated."""
        cameras = len(weights)
        weighted = self.by_camera * weights[..., None, None]
        coupling = (self.by_point.swapaxes(2, 3) @ weighted).transpose(1, 2, 0, 3)
        coupling = coupling.reshape(-1, 3, cameras * COUNT)
        followed = (self._point_covariances(weights) @ coupling).reshape(-1, cameras * COUNT)
        information = -coupling.reshape(followed.shape).T @ followed
        flat, plain = (part.reshape(cameras, -1, COUNT) for part in (weighted, self.by_camera))
        for camera, block in enumerate(flat.swapaxes(1, 2) @ plain):
            own = slice(camera * COUNT, (camera + 1) * COUNT)
            information[own, own] += block
        left = self.left_after(np.zeros((cameras, COUNT)), weights)
        return information, np.einsum("cpik,cpi->ck", weighted, left).ravel()

    def noise_px(self, left: Floats) -> float:
        """The noise in one coordinate of a typical point with these misses."""
        views = self.seen.sum(axis=0)
        errors_px = np.sqrt((left**2).sum(axis=(0, 2)) / views)
        return max(finite_median(noise_per_point(errors_px, views)), MIN_NOISE_PX)

    def weigh(self, left: Floats) -> Floats:
        """Inverse variances, by which neither a wrong view nor a noisy camera sways a fit."""
        lengths_px = np.where(self.seen, norm(left), np.nan)
        usual_px = np.array([finite_median(own) for own in lengths_px])
        ratios = np.fmax(usual_px / max(finite_median(usual_px), MIN_NOISE_PX), 1.0)
        variances = (self.noise_px(left) * ratios[:, None]) ** 2
        weights: Floats = np.nan_to_num(1 / (variances + (lengths_px / _ROBUST_SIGMAS) ** 2))
        return weights
