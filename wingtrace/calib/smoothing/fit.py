"""Paths of least reprojection error and little jerk, fitted to every view at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg

from wingtrace.calib import noise, projection
from wingtrace.calib.projection import project_local, rotate_back, to_camera_frame
from wingtrace.calib.smoothing import paths, strength
from wingtrace.calib.smoothing.band import ORDER, Band, bending_force
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.smoothing.strength import Groups
from wingtrace.calib.triangulation.normal import EMPTY, add_equation, invert_symmetric
from wingtrace.calib.triangulation.result import TriangulatedPoints
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, norm
from wingtrace.core.jit import in_chunks, kernel

_CAUCHY_SIGMAS = 3.0  # where a view's weight has fallen to a half
# Stiff at first, so that a wrong detection stands out from its neighbours; then supple enough to
# follow a fast wing, so that smaller mistakes stand out too.
_SCREENING_WIDTHS_FRAMES = (2.0, 2.0, 2.0, 1.4, 1.0, 1.0, 0.7)
_UNSETTLED_SHARE = 0.002  # of the views, whose weight may still jump when screening stops
_ALWAYS_BRIDGED_FRAMES = 3  # a gap this short is filled however unsure
# In a longer gap, a point's standard deviation may be this many times a triangulated one's.
_MAX_SIGMA_RATIO = 10.0
_SHORT_GAP_FRAMES = 10  # the longest gap to which the next limit applies
_MAX_SIGMA_STRIDES = 0.5  # in a short gap it may also be this share of one frame's travel
_BONE_HOLDS = (3.0, 30.0, 100.0, 100.0)  # times a point's information, step by step
_NOISE_REACH_FRAMES = 4  # either side of a row, whose residuals tell its noise
_NOISE_ROWS = 3.0  # the independent rows that those count as
_BATCH_ROWS = 3000  # small enough to stay in the cache


@kernel
def _least_misses_px(cameras: Floats, points: Floats, pixels: Floats, rows: Ints) -> Floats:
    """For each of the rows, the miss of its best view."""
    least = np.full(len(rows), np.inf)
    for view in range(len(cameras)):
        camera = cameras[view]
        for i, row in enumerate(rows):
            u, v, _, _ = project_local(
                camera, to_camera_frame(camera, points[row, 0], points[row, 1], points[row, 2])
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
            local = to_camera_frame(camera, points[row, 0], points[row, 1], points[row, 2])
            if not local[2] > 0.0:
                continue
            u, v, u_gradient, v_gradient = project_local(camera, local)
            du, dv, weight = pixels[view, row, 0] - u, pixels[view, row, 1] - v, trust[view, row]
            if not certain[view, row]:
                weight /= 1.0 + (du * du + dv * dv) * per_square
            normal = add_equation(normal, rotate_back(camera, u_gradient), du, weight)
            normal = add_equation(normal, rotate_back(camera, v_gradient), dv, weight)
            weights[view, row] = weight
        xx, xy, xz, yy, yz, zz, pull[row, 0], pull[row, 1], pull[row, 2] = normal
        information[row, 0, 0], information[row, 0, 1], information[row, 0, 2] = xx, xy, xz
        information[row, 1, 0], information[row, 1, 1], information[row, 1, 2] = xy, yy, yz
        information[row, 2, 0], information[row, 2, 1], information[row, 2, 2] = xz, yz, zz
    return weights, information, pull


@dataclass(frozen=True, eq=False)
class _Bones:
    """Pairs of rows, and how far apart each pair should be."""

    first: Ints
    second: Ints
    lengths: Floats

    @classmethod
    def measured(
        cls, timeline: Timeline, bones: Sequence[tuple[int, int]], points: Floats, anchored: Mask
    ) -> "_Bones":
        """Each track's own median length for each pair of keypoints."""
        tracks = np.unique(timeline.tracks[timeline.series], return_inverse=True)[1]
        keypoints = timeline.keypoints[timeline.series]
        instants = tracks * (int(timeline.frames.max()) + 1) + timeline.frames
        found = []
        for bone in bones:
            one, other = (np.flatnonzero(keypoints == keypoint) for keypoint in bone)
            _, i, j = np.intersect1d(instants[one], instants[other], return_indices=True)
            first, second = one[i], other[j]
            apart = norm(points[second] - points[first])
            apart[~(anchored[first] & anchored[second])] = np.nan
            lengths = pd.Series(apart).groupby(tracks[first]).transform("median").to_numpy()
            found.append([column[lengths > 0] for column in (first, second, lengths)])
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def step(
        self, points: Floats, information: Floats, pull: Floats, stiffness: Floats, hold: Floats
    ) -> Floats:
        """A Gauss-Newton step in which each bone has the information `hold` of its first row.

        Bones join different paths, which breaks the band; the band still preconditions the solve.
        """
        along = points[self.second] - points[self.first]
        apart, root = np.maximum(norm(along), 1e-12), np.sqrt(hold[self.first])
        gradient = along * (root / apart)[:, None]
        columns = 3 * np.column_stack([self.first, self.second])[:, :, None] + np.arange(3)
        values, starts = np.hstack([-gradient, gradient]).ravel(), 6 * np.arange(len(root) + 1)
        jacobian = scipy.sparse.csr_array(
            (values, columns.ravel(), starts), (len(root), points.size)
        )
        band, transposed = Band(information, stiffness, hold * 1e-2), jacobian.T.tocsr()
        force = pull + bending_force(points, stiffness)
        force += (transposed @ (root * (self.lengths - apart))).reshape(-1, 3)

        def apply(flat: Floats) -> Floats:
            step = flat.reshape(-1, 3)
            banded = np.einsum("nij,nj->ni", information, step) - bending_force(step, stiffness)
            of_bones = transposed @ (jacobian @ flat)
            result: Floats = (banded + band.ridge[:, None] * step).ravel() + of_bones
            return result

        matrix, inverse = (
            scipy.sparse.linalg.LinearOperator((points.size, points.size), action, dtype=np.float64)
            for action in (apply, band.solve)
        )
        step: Floats = scipy.sparse.linalg.cg(
            matrix, force.ravel(), rtol=1e-3, maxiter=100, M=inverse
        )[0]
        return step.reshape(-1, 3)


class _Fit:
    """The state of one batch of paths, all of whose rows can be reached from a known point."""

    def __init__(
        self,
        cameras: Floats,
        pixels: Floats,
        weights: Floats,
        start: TriangulatedPoints,
        timeline: Timeline,
    ) -> None:
        self.cameras, self.pixels, self.timeline = cameras, pixels, timeline
        self.trust, self.anchored, self.can_bend = weights, is_seen(start.points), timeline.can_bend
        self.confirmed = start.used & (start.views >= np.minimum(np.sum(weights > 0, axis=0), 3))
        self.certain = np.zeros_like(self.confirmed)
        self.groups = groups = Groups(timeline, self.anchored)
        self.points = paths.interpolate_gaps(timeline, start.points, self.anchored)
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
        self.unsmoothed = misses, self.information.copy(), self.weights
        sampled = self.information[groups.sample[:, ::4]]
        self.typical_information = groups.median(np.einsum("gnii->gn", sampled) / 3)
        self.typical_variance = groups.median(np.einsum("gnii->gn", invert_symmetric(sampled)))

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
        half_px = _CAUCHY_SIGMAS * noise_px[self.groups.of_row]
        self.weights, self.information, self.pull = weigh_views(
            self.cameras, self.points, self.pixels, self.trust, self.certain, half_px
        )

    def screen(self) -> None:
        """Take the weight off views that disagree with the neighbouring frames."""
        rows, scale_px = self.groups.sample[:, ::4], self.noise_px
        for done, width in enumerate(_SCREENING_WIDTHS_FRAMES):
            before = self.weights
            self.step(self.stiffness(width))
            # A path that is too stiff misses every row, which is no fault of the views.
            misfit_px = _least_misses_px(self.cameras, self.points, self.pixels, rows.ravel())
            scale_px = np.fmax(self.noise_px, self.groups.median(misfit_px.reshape(rows.shape)))
            self.reweigh(scale_px)
            is_settled = (
                np.mean(np.abs(self.weights - before) > 0.5 * self.trust) < _UNSETTLED_SHARE
            )
            if done and is_settled and (scale_px <= self.noise_px).all():
                break
        # What three views, or all, agree on in consecutive frames is real, however abrupt.
        kept = self.confirmed & (self.weights >= 0.5 * self.trust)
        outvoted = np.any(self.confirmed, axis=0) & ~np.any(kept, axis=0)
        self.certain = self.confirmed & outvoted & (np.roll(outvoted, 1) | np.roll(outvoted, -1))
        if self.certain.any():
            self.reweigh(scale_px)

    def unplaceable(self, stiffness: Floats) -> Mask:
        """Rows without a point of their own that their neighbours cannot place either."""
        gaps = np.add(*paths.distances_to_marked(self.timeline.runs, self.anchored)) - 1
        unsure: Mask = gaps > _ALWAYS_BRIDGED_FRAMES
        if unsure.any():
            rows, group = self.groups.sample, self.groups.of_row
            strides = self.groups.median(norm(self.points[rows] - self.points[rows - 1]))
            by_stride = np.where(
                gaps <= _SHORT_GAP_FRAMES, (_MAX_SIGMA_STRIDES * strides / self.noise_px)[group], 0
            )
            worst = np.fmax(_MAX_SIGMA_RATIO**2 * self.typical_variance[group], by_stride**2)
            unsure &= ~(np.einsum("nii->n", self.band(stiffness).covariances()) <= worst)
        return unsure

    def hold(self, bones: Sequence[tuple[int, int]], stiffness: Floats) -> None:
        held = _Bones.measured(self.timeline, bones, self.points, self.anchored)
        for hold in _BONE_HOLDS if len(held.lengths) else ():
            holds = hold * self.typical_information[self.groups.of_row]
            self.points += held.step(self.points, self.information, self.pull, stiffness, holds)
            self.reweigh(self.noise_px)

    def sigma(self, stiffness: Floats, least_px: float) -> Floats:
        """The error from what the views get wrong. Smoothing averages only what does not repeat."""
        (misses, information, weights), group = self.unsmoothed, self.groups.of_row
        freedom = noise.degrees_of_freedom(np.count_nonzero(weights, axis=0))
        residuals = np.array([np.einsum("cni,cni->n", misses, misses), freedom])
        nearby = _NOISE_ROWS * paths.running_mean(
            self.timeline.runs, residuals, _NOISE_REACH_FRAMES
        )
        noise_px = noise.raise_noise(np.fmax(self.noise_px, least_px)[group], *nearby)
        fresh = np.einsum("nii->ni", self.band(stiffness).covariances())
        repeating = noise.unit_variances(information, weights)[1]
        repeating = np.fmax(paths.interpolate_gaps(self.timeline, repeating, self.anchored), fresh)
        share = noise.repeating_share(misses, group)[group, None]
        sigma: Floats = noise_px[:, None] * np.sqrt(fresh + share * (repeating - fresh))
        return sigma

    def solve(
        self, bones: Sequence[tuple[int, int]], sigma: bool, least_px: float
    ) -> TriangulatedPoints:
        self.screen()
        evidence = self.information, self.pull, self.typical_information, self.quick_noise_px
        stiffness = self.stiffness(
            strength.choose_widths(self.timeline, self.groups, self.points, *evidence)
        )
        # Left in, their one view would draw the path toward the camera, where it has less jerk.
        unsure = self.unplaceable(stiffness)
        self.trust[:, unsure] = self.information[unsure] = self.pull[unsure] = 0.0
        for _ in range(2):
            self.step(stiffness)
            self.reweigh(self.noise_px)
        if bones:
            self.hold(bones, stiffness)
        used: Mask = self.weights > 0.1 * self.trust
        squares, views = np.where(used, norm(self.misses()), 0.0) ** 2, used.sum(axis=0)
        error_px = np.sqrt(squares.sum(axis=0) / np.where(views > 0, views, np.nan))
        result = TriangulatedPoints(
            self.points, error_px, used, (), self.sigma(stiffness, least_px) if sigma else None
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
    start: TriangulatedPoints,
    timeline: Timeline,
    longest_gap: int,
    bones: Sequence[tuple[int, int]] = (),
    sigma: bool = False,
    least_noise_px: float = 0.0,
) -> TriangulatedPoints:
    """Fit paths to (cameras, rows, 2) pixels, starting from their frame-by-frame triangulation.

    `weights` is (cameras, rows), zero where unseen. `bones` are pairs of keypoint numbers.
    The result's `sigma`, if it is asked for, is from the views' disagreement alone, which is taken
    to be at least `least_noise_px`.
    """
    result = TriangulatedPoints.unfilled(*pixels.shape[:2])
    result = replace(result, sigma=np.empty_like(result.points) if sigma else None)
    result.discard(slice(None))
    batches = _batches(timeline, bool(bones))

    def fit_batch(batch: slice) -> None:
        anchored, seen = is_seen(start.points[batch]), np.any(weights[:, batch] > 0, axis=0)
        kept = paths.reachable(timeline.rows(batch), anchored, seen, longest_gap)
        if not kept.any():
            return
        rows = batch.start + np.flatnonzero(kept)
        batch_pixels, batch_weights, used = (
            np.take(a, rows, axis=1) for a in (pixels, weights, start.used)
        )
        batch_start = TriangulatedPoints(
            np.take(start.points, rows, axis=0), start.error_px[rows], used
        )
        fit = _Fit(
            cameras, batch_pixels, batch_weights, batch_start, timeline.rows(batch).rows(kept)
        )
        found = fit.solve(bones, sigma, least_noise_px)
        result.points[rows], result.error_px[rows] = found.points, found.error_px
        result.used[:, rows] = found.used
        if result.sigma is not None:
            result.sigma[rows] = found.sigma

    in_chunks(lambda first, last: list(map(fit_batch, batches[first:last])), len(batches), 1)
    return result
