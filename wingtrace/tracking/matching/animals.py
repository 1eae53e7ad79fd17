"""From matched stretches to one identity for each animal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.normal import invert_symmetric, normal_equations
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, norm
from wingtrace.tracking.linking.kalman import MotionModel, Tracklets
from wingtrace.tracking.linking.stitching import is_repeated, stitch
from wingtrace.tracking.matching.epipolar import CameraView
from wingtrace.tracking.matching.stretches import Matches

_MIN_FRAMES = 4  # of an animal in space
_DUPLICATE_SHARE = 0.7  # of its frames; a track that spends more on a longer one is its duplicate
_DUPLICATE_LAG_FRAMES = 4  # by which a late camera's copy may trail
_DUPLICATE_STEP = 2  # one frame in so many is tested, for speed


@dataclass(frozen=True, eq=False)
class _MatchPoints:
    """Matches as points, with their variances along axes in which errors are nearly independent."""

    matches: Matches
    points: Floats
    variances: Floats

    @classmethod
    def of(
        cls, rig: Rig, views: Sequence[CameraView], matches: Matches, noise_px: float
    ) -> "_MatchPoints":
        padded = (np.append(view.pixels, [[np.nan, np.nan]], axis=0) for view in views)
        pixels = np.array([view.take(matches.rows[:, c], axis=0) for c, view in enumerate(padded)])
        found = triangulate_linear(rig.packed, pixels)
        weights = found.used.astype(float)
        information = normal_equations(rig.packed, found.points, pixels, weights)[0]
        covariances = invert_symmetric(information).reshape(-1, 9)
        kept = is_seen(found.points) & np.isfinite(covariances.sum(axis=1))
        usual = np.median(covariances[kept][::16], axis=0) if kept.any() else np.ones(9)
        axes = np.linalg.eigh(usual.reshape(3, 3))[1]
        variances = covariances[kept] @ np.einsum("ia,ja->ija", axes, axes).reshape(9, 3)
        return cls(matches.only(kept), found.points[kept] @ axes, noise_px**2 * variances)

    def split_at_jumps(self) -> Ints:
        """Number the stretches anew, cut where no animal could fly so far in one step."""
        stretches, frames = self.matches.stretches, self.matches.frames
        order = np.lexsort((frames, stretches))
        is_same = np.diff(stretches[order]) == 0
        gaps = np.maximum(np.diff(frames[order]), 1)
        steps = norm(np.diff(self.points[order], axis=0)) / gaps
        sigma = np.sqrt(self.variances[order].sum(axis=1))
        longest = 3 * finite_median(steps[is_same]) + 6 * np.minimum(sigma[1:], sigma[:-1])
        is_same &= ~(steps > longest)
        pieces = np.empty_like(stretches)
        pieces[order] = np.append(0, np.cumsum(~is_same))
        return pieces

    def tracklets(self, owners: Ints) -> Tracklets:
        frames = self.matches.frames
        rows = np.flatnonzero(~is_repeated(owners, frames))
        return Tracklets.from_rows(
            owners[rows], frames[rows], self.points[rows], self.variances[rows]
        )


def _owners(view: CameraView, rows: Ints, animals: Ints) -> Ints:
    owners = np.full(len(view) + 1, -1)
    owners[rows] = animals
    return owners[:-1]


def _neighbours_in_track(view: CameraView, owners: Ints) -> tuple[Ints, Ints]:
    """The owner of the last owned row before each row in its track, and of the next; or -1."""
    order = np.argsort(view.tracks, kind="stable")
    owned = np.flatnonzero(owners[order] >= 0)
    padded_owners, padded_tracks = (np.append(v[order][owned], -1) for v in (owners, view.tracks))
    marks = np.cumsum(owners[order] >= 0)
    found = np.empty((2, len(view)), np.int64)
    for side, places in enumerate((marks - 1 - (owners[order] >= 0), marks)):
        is_same = padded_tracks[places] == view.tracks[order]
        found[side, order] = np.where(is_same, padded_owners[places], -1)
    return found[0], found[1]


def _successions(views: Sequence[CameraView], matches: Matches, animals: Ints) -> Ints:
    """(n, 2) animals that follow one another on one camera's track."""
    pairs = []
    for view, rows in zip(views, matches.rows.T, strict=True):
        owners = _owners(view, rows, animals)
        later = _neighbours_in_track(view, owners)[1]
        changes = (owners >= 0) & (later >= 0) & (later != owners)
        pairs.append(np.column_stack([owners[changes], later[changes]]))
    return np.concatenate(pairs)


def _find_duplicates(located: _MatchPoints, animals: Ints, body_m: float) -> Mask:
    """Animals that spend their lives on top of a longer track: a wing, or a late camera's copy."""
    tracklets, lengths = located.tracklets(animals), np.bincount(animals)
    counts = np.zeros((len(lengths), located.matches.rows.shape[1]))
    np.add.at(counts, animals, located.matches.rows >= 0)
    cameras = counts > 0.3 * lengths[:, None]
    owners, frames, points = tracklets.sample(_DUPLICATE_STEP)
    stride = finite_median(norm(np.diff(points, axis=0))[np.diff(owners) == 0]) / _DUPLICATE_STEP
    reach = max(body_m, _DUPLICATE_LAG_FRAMES * np.nan_to_num(stride) * (cameras.shape[1] >= 4))
    tree = KDTree(np.column_stack([points, frames * reach]), balanced_tree=False)
    one, other = tree.query_pairs(reach, output_type="ndarray").T
    is_near = norm(points[one] - points[other]) <= body_m
    is_near |= ~np.any(cameras[owners[one]] & cameras[owners[other]], axis=1)
    pairs = np.array([owners[one], owners[other]])[:, is_near]
    keys, together = np.unique(pairs[0] * len(lengths) + pairs[1], return_counts=True)
    first, second = np.divmod(keys, len(lengths))
    shorter = np.where(lengths[first] < lengths[second], first, second)
    duplicates = np.zeros(len(lengths), dtype=bool)
    duplicates[shorter[together > _DUPLICATE_SHARE * np.bincount(owners)[shorter]]] = True
    return duplicates


def _extend_along_tracks(view: CameraView, owners: Ints, lives: Ints) -> Ints:
    """Give unmatched rows the animal of their 2D track. `lives` are its first and last frame."""
    before, after = _neighbours_in_track(view, owners)
    first, last = np.append(lives, [[1], [0]], axis=1)
    before[last[before] < view.frames], after[first[after] > view.frames] = -1, -1
    heirs = np.where((before == after) | (after < 0), before, np.where(before < 0, after, -1))
    order = np.argsort(owners < 0, kind="stable")  # a matched row outranks an adopted one
    owners = np.where(owners < 0, heirs, owners)
    owners[order[is_repeated(owners[order], view.frames[order])]] = -1
    return owners


class AnimalIdentifier:
    """Joins stretches into animals, and remembers how those move."""

    def __init__(self, longest_gap: int) -> None:
        self._longest_gap = longest_gap
        self._motion, self._fitted_rows = MotionModel(noise=2.0, agility=0.1, pace=2.0), 0

    def identify(
        self,
        rig: Rig,
        views: Sequence[CameraView],
        matches: Matches,
        noise_px: float,
        body_px: float,
    ) -> list[Ints]:
        """For each view, every row's animal, or -1."""
        located = _MatchPoints.of(rig, views, matches, noise_px)
        if not len(located.points):
            return [np.full(len(view), -1) for view in views]
        matches, animals = located.matches, located.split_at_jumps()
        is_due = len(animals) > 2 * self._fitted_rows
        if is_due and (measured := located.tracklets(animals).fit_motion_model()):
            self._motion, self._fitted_rows = measured.widened(), len(animals)
        for gap in (0, self._longest_gap // 4, self._longest_gap):
            hints = _successions(views, matches, animals)
            animals = stitch(located.tracklets(animals), self._motion, gap, hints)[animals]
        across_m, _, deep_m = np.sqrt(np.median(located.variances[::16], axis=0))
        unwanted = _find_duplicates(
            located, animals, max(3 * body_px * across_m / noise_px, 3 * deep_m)
        )
        unwanted |= np.bincount(animals) < _MIN_FRAMES
        lives = np.array([np.full(len(unwanted), f(matches.frames)) for f in (np.max, np.min)])
        np.minimum.at(lives[0], animals, matches.frames)
        np.maximum.at(lives[1], animals, matches.frames)
        animals = np.where(unwanted[animals], -1, animals)
        return [
            _extend_along_tracks(view, _owners(view, rows, animals), lives)
            for view, rows in zip(views, matches.rows.T, strict=True)
        ]
