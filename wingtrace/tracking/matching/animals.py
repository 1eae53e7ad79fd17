"""From matched stretches to one identity for each animal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.normal import covariance_from, normal_equations
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, length_of
from wingtrace.tracking.linking.kalman import Motion, Paths
from wingtrace.tracking.linking.stitching import is_repeated, stitch
from wingtrace.tracking.matching.epipolar import View
from wingtrace.tracking.matching.stretches import Matches

_LEAST_FRAMES = 4
_TWIN_SHARE, _TWIN_FRAMES, _TWIN_STEP = 0.7, 4, 2


@dataclass(frozen=True, eq=False)
class _Located:
    """Matches as points, with their variances along axes in which errors are nearly independent."""

    matches: Matches
    points: Floats
    variances: Floats

    @classmethod
    def of(cls, rig: Rig, views: Sequence[View], matches: Matches, noise_px: float) -> "_Located":
        pixels = np.array(
            [
                np.append(view.pixels, [[np.nan, np.nan]], axis=0).take(rows, axis=0)
                for view, rows in zip(views, matches.rows.T, strict=True)
            ]
        )
        found = triangulate_linear(rig.packed, pixels)
        information = normal_equations(rig.packed, found.points, pixels, found.used.astype(float))[
            0
        ]
        covariances = covariance_from(information).reshape(-1, 9)
        kept = is_seen(found.points) & np.isfinite(covariances.sum(axis=1))
        usual = np.median(covariances[kept][::16], axis=0) if kept.any() else np.ones(9)
        axes = np.linalg.eigh(usual.reshape(3, 3))[1]
        variances = covariances[kept] @ np.einsum("ia,ja->ija", axes, axes).reshape(9, 3)
        return cls(matches.only(kept), found.points[kept] @ axes, noise_px**2 * variances)

    def unbroken(self) -> Ints:
        """The stretches, cut where no animal could fly so far: both views changed their animal."""
        stretches, frames = self.matches.stretches, self.matches.frames
        order = np.lexsort((frames, stretches))
        is_same = np.diff(stretches[order]) == 0
        steps = length_of(np.diff(self.points[order], axis=0)) / np.maximum(
            np.diff(frames[order]), 1
        )
        doubt = np.sqrt(self.variances[order].sum(axis=1))
        is_same &= ~(
            steps > 3 * finite_median(steps[is_same]) + 6 * np.minimum(doubt[1:], doubt[:-1])
        )
        pieces = np.empty_like(stretches)
        pieces[order] = np.append(0, np.cumsum(~is_same))
        return pieces

    def paths(self, owners: Ints) -> Paths:
        rows = np.flatnonzero(~is_repeated(owners, self.matches.frames))
        return Paths.of(
            owners[rows], self.matches.frames[rows], self.points[rows], self.variances[rows]
        )


def _owners(view: View, rows: Ints, animals: Ints) -> Ints:
    owners = np.full(len(view) + 1, -1)
    owners[rows] = animals
    return owners[:-1]


def _neighbours_in_track(view: View, owners: Ints) -> tuple[Ints, Ints]:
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


def _kin(views: Sequence[View], matches: Matches, animals: Ints) -> Ints:
    """(n, 2) animals that follow one another on one camera's track."""
    pairs = []
    for view, rows in zip(views, matches.rows.T, strict=True):
        owners = _owners(view, rows, animals)
        later = _neighbours_in_track(view, owners)[1]
        changes = (owners >= 0) & (later >= 0) & (later != owners)
        pairs.append(np.column_stack([owners[changes], later[changes]]))
    return np.concatenate(pairs)


def _twins(located: _Located, animals: Ints, body_m: float) -> Mask:
    """Animals that spend their lives on top of a longer track: a wing, or a late camera's copy."""
    paths, lengths = located.paths(animals), np.bincount(animals)
    counts = np.zeros((len(lengths), located.matches.rows.shape[1]))
    np.add.at(counts, animals, located.matches.rows >= 0)
    cameras = counts > 0.3 * lengths[:, None]
    owners, frames, points = paths.sampled(_TWIN_STEP)
    stride = finite_median(length_of(np.diff(points, axis=0))[np.diff(owners) == 0]) / _TWIN_STEP
    reach = max(body_m, _TWIN_FRAMES * np.nan_to_num(stride) * (cameras.shape[1] >= 4))
    tree = KDTree(np.column_stack([points, frames * reach]), balanced_tree=False)
    one, other = tree.query_pairs(reach, output_type="ndarray").T
    is_near = length_of(points[one] - points[other]) <= body_m
    is_near |= ~np.any(cameras[owners[one]] & cameras[owners[other]], axis=1)
    pairs = np.array([owners[one], owners[other]])[:, is_near]
    keys, together = np.unique(pairs[0] * len(lengths) + pairs[1], return_counts=True)
    first, second = np.divmod(keys, len(lengths))
    shorter = np.where(lengths[first] < lengths[second], first, second)
    twins = np.zeros(len(lengths), dtype=bool)
    twins[shorter[together > _TWIN_SHARE * np.bincount(owners)[shorter]]] = True
    return twins


def _adopted(view: View, owners: Ints, lives: Ints) -> Ints:
    """Unmatched rows join the animal that their track belongs to, so one view can carry it."""
    before, after = _neighbours_in_track(view, owners)
    first, last = np.append(lives, [[1], [0]], axis=1)
    before[last[before] < view.frames], after[first[after] > view.frames] = -1, -1
    heirs = np.where((before == after) | (after < 0), before, np.where(before < 0, after, -1))
    order = np.argsort(owners < 0, kind="stable")  # a matched row outranks an adopted one
    owners = np.where(owners < 0, heirs, owners)
    owners[order[is_repeated(owners[order], view.frames[order])]] = -1
    return owners


class Identifier:
    """Joins stretches into animals, and remembers how those move."""

    def __init__(self, longest_gap: int) -> None:
        self._longest_gap = longest_gap
        self._motion, self._measured_on = Motion(noise=2.0, agility=0.1, pace=2.0), 0

    def identify(
        self, rig: Rig, views: Sequence[View], matches: Matches, noise_px: float, body_px: float
    ) -> list[Ints]:
        """For each view, every row's animal, or -1."""
        located = _Located.of(rig, views, matches, noise_px)
        if not len(located.points):
            return [np.full(len(view), -1) for view in views]
        matches, animals = located.matches, located.unbroken()
        is_due = len(animals) > 2 * self._measured_on
        if is_due and (measured := located.paths(animals).measured_motion()):
            self._motion, self._measured_on = measured.widened(), len(animals)
        for gap in (0, self._longest_gap // 4, self._longest_gap):
            kin = _kin(views, matches, animals)
            animals = stitch(located.paths(animals), self._motion, gap, kin)[animals]
        across_m, _, deep_m = np.sqrt(np.median(located.variances[::16], axis=0))
        unwanted = _twins(located, animals, max(3 * body_px * across_m / noise_px, 3 * deep_m))
        unwanted |= np.bincount(animals) < _LEAST_FRAMES
        lives = np.array([np.full(len(unwanted), f(matches.frames)) for f in (np.max, np.min)])
        np.minimum.at(lives[0], animals, matches.frames)
        np.maximum.at(lives[1], animals, matches.frames)
        animals = np.where(unwanted[animals], -1, animals)
        return [
            _adopted(view, _owners(view, rows, animals), lives)
            for view, rows in zip(views, matches.rows.T, strict=True)
        ]
