"""Paths of least reprojection error and little jerk, fitted to every view at once."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.smoothing import paths, strength
from wingtrace.calib.smoothing.band import Band, bending_force
from wingtrace.calib.smoothing.bones import Bones
from wingtrace.calib.smoothing.paths import Timeline, median_by
from wingtrace.calib.triangulation.normal import covariance_from, normal_equations
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.core.arrays import Floats, Mask, is_seen, length_of
from wingtrace.core.jit import in_chunks

_CAUCHY = 3.0  # in standard deviations: where a view's weight has fallen to a half
# Stiff at first, so that a wrong detection stands out from its neighbours; then supple enough to
# follow a fast wing, so that smaller mistakes stand out too.
_SCREENING_WIDTHS = (2.0, 2.0, 2.0, 1.4, 1.0, 1.0, 0.7)
_OWN_STRENGTH_ROWS = 50  # shorter paths share a strength with the same keypoint of other tracks
# A bridged point may be this many times less sure than a triangulated one; or, in a short gap,
# unsure by this share of one frame's travel.
_WORST_GUESS, _WORST_STRIDE = 10.0, 0.5
_ALWAYS_BRIDGED, _SHORT_GAP = 3, 10
_BONE_HOLDS = (3.0, 30.0, 100.0, 100.0)  # times a point's information, step by step
_BATCH_ROWS = 20_000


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
        self.confirmed = start.used & (start.views >= 3)
        self.certain = np.zeros_like(self.confirmed)
        series = timeline.series
        is_long = np.bincount(series, self.anchored)[series] >= _OWN_STRENGTH_ROWS
        keys = np.where(is_long, series, -1 - timeline.keypoints[series])
        names, self.groups = np.unique(keys, return_inverse=True)
        self.count = len(names)
        self.points = paths.interpolated(timeline, start.points, self.anchored)
        self.weights = weights * start.used
        misses = (projection.project(cameras, self.points) - pixels) * np.sqrt(weights)[..., None]
        misses = np.where(start.used[..., None], misses, 0.0)
        self.noise_px, self.quick_noise_px = strength.noise_by_group(
            timeline, self.groups, misses, start.used, self.count
        )
        information = self.equations()[0]
        self.typical_information = self.typical(np.einsum("nii->n", information) / 3)
        self.typical_variance = self.typical(np.einsum("nii->n", covariance_from(information)))

    def typical(self, values: Floats) -> Floats:
        return median_by(self.groups, np.where(self.anchored, values, np.nan), self.count)

    def equations(self) -> tuple[Floats, Floats]:
        return normal_equations(self.cameras, self.points, self.pixels, self.weights)

    def stiffness(self, widths: Floats) -> Floats:
        stiffness: Floats = (self.typical_information * widths**6)[self.groups] * self.can_bend
        return stiffness

    def step(self, stiffness: Floats) -> None:
        information, pull = self.equations()
        band = Band(information, stiffness, self.typical_information[self.groups])
        self.points += band.solve(pull + bending_force(self.points, stiffness))

    def misses_px(self) -> Floats:
        """(cameras, rows); infinite where unseen or behind the camera."""
        misses = length_of(projection.project(self.cameras, self.points) - self.pixels)
        return np.where(np.isnan(misses), np.inf, misses)

    def reweigh(self, follow_misfit: bool = False) -> None:
        """`follow_misfit` widens the loss to what a too stiff path leaves in a typical row."""
        misses, scale = self.misses_px(), self.noise_px
        if follow_misfit:
            scale = np.fmax(scale, self.typical(misses.min(axis=0)))
        agreement = 1 / (1 + (misses / (_CAUCHY * scale[self.groups])) ** 2)
        self.weights = self.trust * np.where(self.certain & np.isfinite(misses), 1.0, agreement)

    def best_stiffness(self) -> Floats:
        widths = strength.best_widths(
            self.timeline,
            self.groups,
            self.points,
            *self.equations(),
            self.typical_information,
            self.quick_noise_px,
        )
        return self.stiffness(widths)

    def restore_manoeuvres(self) -> None:
        """What three views agree on in consecutive frames is real, however abrupt."""
        believed = self.confirmed & (self.weights >= 0.5 * self.trust)
        doubted = np.any(self.confirmed, axis=0) & ~np.any(believed, axis=0)
        self.certain = self.confirmed & doubted & (np.roll(doubted, 1) | np.roll(doubted, -1))
        self.weights = np.where(self.certain, self.trust, self.weights)

    def too_unsure(self, stiffness: Floats) -> Mask:
        """Rows without a point of their own that their neighbours cannot place either."""
        band = Band(self.equations()[0], stiffness, self.typical_information[self.groups])
        variance = np.einsum("nii->n", band.covariances())
        strides = self.typical(length_of(np.diff(self.points, axis=0, prepend=np.nan)))
        gaps = np.add(*paths.distances(self.timeline.runs, self.anchored)) - 1
        worst = (_WORST_GUESS**2 * self.typical_variance)[self.groups]
        by_stride = ((_WORST_STRIDE * strides / self.noise_px) ** 2)[self.groups]
        worst = np.where(gaps <= _SHORT_GAP, np.fmax(worst, by_stride), worst)
        unsure: Mask = (gaps > _ALWAYS_BRIDGED) & ~(variance <= worst)
        return unsure

    def solve(self, bones: Sequence[tuple[int, int]]) -> Triangulation:
        for width in _SCREENING_WIDTHS:
            self.step(self.stiffness(np.full(self.count, width)))
            self.reweigh(follow_misfit=True)
        self.restore_manoeuvres()
        stiffness = self.best_stiffness()
        # Left in, their one view would draw the path toward the camera, where it has less jerk.
        unsure = self.too_unsure(stiffness)
        self.trust[:, unsure] = self.weights[:, unsure] = 0.0
        for _ in range(3):
            self.step(stiffness)
            self.reweigh()
        if bones and len(
            (held := Bones.measured(self.timeline, bones, self.points, self.anchored)).first
        ):
            for hold in _BONE_HOLDS:
                holds = hold * self.typical_information[self.groups]
                self.points += held.step(self.points, *self.equations(), stiffness, holds)
                self.reweigh()
        used: Mask = self.weights > 0.1 * self.trust
        squares = np.where(used, self.misses_px(), 0.0) ** 2
        views = used.sum(axis=0)
        error_px = np.sqrt(squares.sum(axis=0) / np.where(views > 0, views, np.nan))
        result = Triangulation(self.points, error_px, used)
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
) -> Triangulation:
    """Fit paths to (cameras, rows, 2) pixels, starting from their frame-by-frame triangulation.

    `weights` is (cameras, rows), zero where unseen. `bones` are pairs of keypoint numbers.
    """
    result = Triangulation.unfilled(*pixels.shape[:2])
    result.discard(np.ones(pixels.shape[1], dtype=bool))
    batches = _batches(timeline, bool(bones))

    def fit_batch(batch: slice) -> None:
        anchored, seen = is_seen(start.points[batch]), np.any(weights[:, batch] > 0, axis=0)
        kept = paths.reachable(timeline.rows(batch), anchored, seen, longest_gap)
        if not kept.any():
            return
        rows = batch.start + np.flatnonzero(kept)
        own_start = Triangulation(start.points[rows], start.error_px[rows], start.used[:, rows])
        own_pixels, own_weights = (np.take(values, rows, axis=1) for values in (pixels, weights))
        fit = _Fit(cameras, own_pixels, own_weights, own_start, timeline.rows(batch).rows(kept))
        found = fit.solve(bones)
        result.points[rows], result.error_px[rows] = found.points, found.error_px
        result.used[:, rows] = found.used

    in_chunks(lambda first, last: list(map(fit_batch, batches[first:last])), len(batches), 1)
    return result
