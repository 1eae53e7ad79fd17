"""Paths of least reprojection error and little jerk, fitted to every view at once.

How far each view is from a path, and how much it then counts.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.projection import image_of, into_camera, rotate_back
from wingtrace.calib.smoothing import paths, strength
from wingtrace.calib.smoothing.band import ORDER, Band, bending_force
from wingtrace.calib.smoothing.bones import Bones
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.smoothing.strength import Groups
from wingtrace.calib.triangulation.normal import EMPTY, covariance_from, with_equation
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, length_of
from wingtrace.core.jit import in_chunks, kernel

_CAUCHY = 3.0  # in standard deviations: where a view's weight has fallen to a half
# Stiff at first, so that a wrong detection stands out from its neighbours; then supple enough to
# follow a fast wing, so that smaller mistakes stand out too.
_SCREENING_WIDTHS = (2.0, 2.0, 2.0, 1.4, 1.0, 1.0, 0.7)
_UNSETTLED = 0.002  # the share of views whose weight may still jump when screening stops
# A bridged point may be this many times less sure than a triangulated one; or, in a short gap,
# unsure by this share of one frame's travel.
_WORST_GUESS, _WORST_STRIDE = 10.0, 0.5
_ALWAYS_BRIDGED, _SHORT_GAP = 3, 10
_BONE_HOLDS = (3.0, 30.0, 100.0, 100.0)  # times a point's information, step by step
_BATCH_ROWS = 3000  # small enough to stay in the cache


@kernel
def least_misses_px(cameras: Floats, points: Floats, pixels: Floats, rows: Ints) -> Floats:
    """For each of the rows, the miss of its best view."""
    least = np.full(len(rows), np.inf)
    for view in range(len(cameras)):
        camera = cameras[view]
        for i, row in enumerate(rows):
            u, v, _, _ = image_of(
                camera, into_camera(camera, points[row, 0], points[row, 1], points[row, 2])
            )
            square = (pixels[view, row, 0] - u) ** 2 + (pixels[view, row, 1] - v) ** 2
            least[i] = np.sqrt(square) if square < least[i] ** 2 else least[i]
    return least


@kernel
def weigh_views(
    cameras: Floats, points: Floats, pixels: Floats, trust: Floats, certain: Mask, half_px: Floats
) -> tuple[Floats, Floats, Floats]:
    """Cauchy weights, which fall to half the trust at a miss of each row's `half_px`.

    Returns the (cameras, rows) weights, and with them each row's (3, 3) information and pull.
    """
    weights = np.zeros_like(trust)
    information, pull = np.empty((len(points), 3, 3)), np.empty((len(points), 3))
    for row in range(len(points)):
        normal, per_square = EMPTY, 1.0 / half_px[row] ** 2
        for view in range(len(cameras)):
            if not trust[view, row] > 0.0:
                continue
            camera = cameras[view]
            local = into_camera(camera, points[row, 0], points[row, 1], points[row, 2])
            if not local[2] > 0.0:
                continue
            u, v, u_gradient, v_gradient = image_of(camera, local)
            du, dv, weight = pixels[view, row, 0] - u, pixels[view, row, 1] - v, trust[view, row]
            if not certain[view, row]:
                weight /= 1.0 + (du * du + dv * dv) * per_square
            normal = with_equation(normal, rotate_back(camera, u_gradient), du, weight)
            normal = with_equation(normal, rotate_back(camera, v_gradient), dv, weight)
            weights[view, row] = weight
        xx, xy, xz, yy, yz, zz, pull[row, 0], pull[row, 1], pull[row, 2] = normal
        information[row, 0, 0], information[row, 0, 1], information[row, 0, 2] = xx, xy, xz
        information[row, 1, 0], information[row, 1, 1], information[row, 1, 2] = xy, yy, yz
        information[row, 2, 0], information[row, 2, 1], information[row, 2, 2] = xz, yz, zz
    return weights, information, pull


class _Fit:
    """The state of one batch of paths, all of whose rows can be reached from a known point."""

    def __init__(
        self,
        cameras: Floats,
        pixels: Floats,
        weights: Floats,
        start: Triangulation,
        timeline: Timeline,
    ) -> None:
        self.cameras, self.pixels, self.timeline = cameras, pixels, timeline
        self.trust, self.anchored, self.can_bend = weights, is_seen(start.points), timeline.can_bend
        self.confirmed = start.used & (start.views >= np.minimum(np.sum(weights > 0, axis=0), 3))
        self.certain = np.zeros_like(self.confirmed)
        self.groups = groups = Groups(timeline, self.anchored)
        self.points = paths.interpolated(timeline, start.points, self.anchored)
        self.weights, self.information, self.pull = weigh_views(
            cameras,
            self.points,
            pixels,
            weights * start.used,
            start.used,
            np.ones(len(self.points)),
        )
        misses = np.where(start.used[..., None], self.misses() * np.sqrt(weights)[..., None], 0.0)
        self.noise_px, self.quick_noise_px = strength.measure_noise(
            groups, timeline.runs, misses, start.used
        )
        sampled = self.information[groups.sample[:, ::4]]
        self.typical_information = groups.median(np.einsum("gnii->gn", sampled) / 3)
        self.typical_variance = groups.median(np.einsum("gnii->gn", covariance_from(sampled)))

    def misses(self) -> Floats:
        return projection.project(self.cameras, self.points) - self.pixels

    def stiffness(self, widths: Floats | float) -> Floats:
        per_group = self.typical_information * widths ** (2 * ORDER)
        stiffness: Floats = per_group[self.groups.of_row] * self.can_bend
        return stiffness

    def band(self, stiffness: Floats) -> Band:
        return Band(self.information, stiffness, self.typical_information[self.groups.of_row])

    def step(self, stiffness: Floats) -> None:
        self.points += self.band(stiffness).solve(self.pull + bending_force(self.points, stiffness))

    def reweigh(self, noise_px: Floats) -> None:
        half_px = _CAUCHY * noise_px[self.groups.of_row]
        self.weights, self.information, self.pull = weigh_views(
            self.cameras, self.points, self.pixels, self.trust, self.certain, half_px
        )

    def screen(self) -> None:
        """Take the weight off views that disagree with the neighbouring frames."""
        rows, scale_px = self.groups.sample[:, ::4], self.noise_px
        for done, width in enumerate(_SCREENING_WIDTHS):
            before = self.weights
            self.step(self.stiffness(width))
            # A path that is too stiff misses every row, which is no fault of the views.
            misfit_px = least_misses_px(self.cameras, self.points, self.pixels, rows.ravel())
            scale_px = np.fmax(self.noise_px, self.groups.median(misfit_px.reshape(rows.shape)))
            self.reweigh(scale_px)
            is_settled = np.mean(np.abs(self.weights - before) > 0.5 * self.trust) < _UNSETTLED
            if done and is_settled and (scale_px <= self.noise_px).all():
                break
        # What three views, or all, agree on in consecutive frames is real, however abrupt.
        believed = self.confirmed & (self.weights >= 0.5 * self.trust)
        doubted = np.any(self.confirmed, axis=0) & ~np.any(believed, axis=0)
        self.certain = self.confirmed & doubted & (np.roll(doubted, 1) | np.roll(doubted, -1))
        if self.certain.any():
            self.reweigh(scale_px)

    def too_unsure(self, stiffness: Floats) -> Mask:
        """Rows without a point of their own that their neighbours cannot place either."""
        gaps = np.add(*paths.distances(self.timeline.runs, self.anchored)) - 1
        unsure: Mask = gaps > _ALWAYS_BRIDGED
        if unsure.any():
            rows, group = self.groups.sample, self.groups.of_row
            strides = self.groups.median(length_of(self.points[rows] - self.points[rows - 1]))
            by_stride = np.where(
                gaps <= _SHORT_GAP, (_WORST_STRIDE * strides / self.noise_px)[group], 0
            )
            worst = np.fmax(_WORST_GUESS**2 * self.typical_variance[group], by_stride**2)
            unsure &= ~(np.einsum("nii->n", self.band(stiffness).covariances()) <= worst)
        return unsure

    def hold(self, bones: Sequence[tuple[int, int]], stiffness: Floats) -> None:
        held = Bones.measured(self.timeline, bones, self.points, self.anchored)
        for hold in _BONE_HOLDS if len(held.lengths) else ():
            holds = hold * self.typical_information[self.groups.of_row]
            self.points += held.step(self.points, self.information, self.pull, stiffness, holds)
            self.reweigh(self.noise_px)

    def sigma(self, stiffness: Floats) -> Floats:
        """From pixel noise alone. Smoothing averages its quick part, but not the slow."""
        group, smoothed = (
            self.groups.of_row,
            np.einsum("nii->ni", self.band(stiffness).covariances()),
        )
        alone = np.fmin(
            np.einsum("nii->ni", covariance_from(self.information)),
            self.typical_variance[group, None],
        )
        whole, quick = (own[group, None] ** 2 for own in (self.noise_px, self.quick_noise_px))
        sigma: Floats = np.sqrt(quick * smoothed + (whole - quick) * np.fmax(alone, smoothed))
        return sigma

    def solve(self, bones: Sequence[tuple[int, int]], sigma: bool) -> Triangulation:
        self.screen()
        evidence = self.information, self.pull, self.typical_information, self.quick_noise_px
        stiffness = self.stiffness(
            strength.best_widths(self.timeline, self.groups, self.points, *evidence)
        )
        # Left in, their one view would draw the path toward the camera, where it has less jerk.
        unsure = self.too_unsure(stiffness)
        self.trust[:, unsure] = self.information[unsure] = self.pull[unsure] = 0.0
        for _ in range(2):
            self.step(stiffness)
            self.reweigh(self.noise_px)
        if bones:
            self.hold(bones, stiffness)
        used: Mask = self.weights > 0.1 * self.trust
        squares, views = np.where(used, length_of(self.misses()), 0.0) ** 2, used.sum(axis=0)
        error_px = np.sqrt(squares.sum(axis=0) / np.where(views > 0, views, np.nan))
        result = Triangulation(
            self.points, error_px, used, (), self.sigma(stiffness) if sigma else None
        )
        result.discard(unsure)
        return result


def _batches(timeline: Timeline, whole_tracks: bool) -> list[slice]:
    """Slices that keep each series, or each track, in one piece."""
    owners = timeline.tracks[timeline.series] if whole_tracks else timeline.series
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    cuts = starts[np.unique(starts // _BATCH_ROWS, return_index=True)[1]]
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(owners)])]


def smooth_paths(
    cameras: Floats,
    pixels: Floats,
    weights: Floats,
    start: Triangulation,
    timeline: Timeline,
    longest_gap: int,
    bones: Sequence[tuple[int, int]] = (),
    sigma: bool = False,
) -> Triangulation:
    """Fit paths to (cameras, rows, 2) pixels, starting from their frame-by-frame triangulation.

    `weights` is (cameras, rows), zero where unseen. `bones` are pairs of keypoint numbers.
    The result's `sigma`, if it is asked for, is from pixel noise alone.
    """
    result = Triangulation.unfilled(*pixels.shape[:2])
    result = replace(result, sigma=np.empty_like(result.points) if sigma else None)
    result.discard(slice(None))
    batches = _batches(timeline, bool(bones))

    def fit_batch(batch: slice) -> None:
        anchored, seen = is_seen(start.points[batch]), np.any(weights[:, batch] > 0, axis=0)
        kept = paths.reachable(timeline.rows(batch), anchored, seen, longest_gap)
        if not kept.any():
            return
        rows = batch.start + np.flatnonzero(kept)
        own_pixels, own_weights, used = (
            np.take(a, rows, axis=1) for a in (pixels, weights, start.used)
        )
        own_start = Triangulation(np.take(start.points, rows, axis=0), start.error_px[rows], used)
        fit = _Fit(cameras, own_pixels, own_weights, own_start, timeline.rows(batch).rows(kept))
        found = fit.solve(bones, sigma)
        result.points[rows], result.error_px[rows] = found.points, found.error_px
        result.used[:, rows] = found.used
        if result.sigma is not None:
            result.sigma[rows] = found.sigma

    in_chunks(lambda first, last: list(map(fit_batch, batches[first:last])), len(batches), 1)
    return result
