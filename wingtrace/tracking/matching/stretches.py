"""Stretches over which a track in one camera keeps to the epipolar line of a track in another.

The best stretch takes its detections first, and no detection serves twice. A coincidence is short,
or unseen by the other cameras, so it finds its detections gone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.matching.epipolar import (
    CameraView,
    find_epipolar_pairs,
    find_witnesses,
    pair_keys,
)

_GATE_SIGMAS, _WITNESS_GATE_SIGMAS = 6.0, 12.0  # about the epipolar line, and in a further view
_WITNESS_SCALE_SIGMAS = 4.0  # a further view's score begins to fall here
_MIN_ROWS = 3  # two tracks agree in fewer frames by chance
_HOLE_COST = 0.4  # what a frame without agreement takes from a stretch's score
# The cost of a camera that should see the animal and does not, and the score needed. The second
# round lets through what such a camera has lost.
_ROUNDS = ((1.0, 2.0), (0.1, 0.7))
_CONTRADICTED_SHARE = 0.3  # of a stretch's length, for which its tracks may go on and disagree
# The second try multiplies the noise, up to a limit, and asks for longer stretches.
_LOOSE_FACTOR, _LOOSEST_PX, _MIN_LOOSE_ROWS = 5.0, 1.5, 12


@dataclass(frozen=True, eq=False)
class Matches:
    """One animal in one frame is `rows[i]` of each view, or -1. `stretches` count from 0."""

    stretches: Ints
    frames: Ints
    rows: Ints  # (matches, cameras)
    unseen: Ints  # how many cameras have the place in view, and no detection there

    def only(self, kept: Mask) -> "Matches":
        stretches = np.unique(self.stretches[kept], return_inverse=True)[1]
        return Matches(stretches, self.frames[kept], self.rows[kept], self.unseen[kept])


def _find_candidates(
    views: Sequence[CameraView], a: int, b: int, noises_px: Floats
) -> tuple[Ints, Ints, Floats]:
    """The epipolar pairs of views a and b: their tracks' keys, and each view's row and score."""
    first, second, distances = find_epipolar_pairs(
        views[a], views[b], _GATE_SIGMAS * noises_px[a, b]
    )
    keys = pair_keys(views[a], views[b], first, second)
    counts = np.unique(keys, return_counts=True)[1]
    kept = np.flatnonzero(np.repeat(counts >= _MIN_ROWS, counts))
    pixels = np.array([views[a].pixels.take(first[kept], 0), views[b].pixels.take(second[kept], 0)])
    points = triangulate_linear(np.array([views[a].camera.packed, views[b].camera.packed]), pixels)
    in_front = is_seen(points.points)
    kept, places = kept[in_front], points.points[in_front]
    rows, scores = np.empty((len(kept), len(views)), np.int64), np.empty((len(kept), len(views)))
    rows[:, a], rows[:, b] = first[kept], second[kept]
    scores[:, a] = scores[:, b] = (1 - 0.6 * np.log1p((distances[kept] / noises_px[a, b]) ** 2)) / 4
    for c in (c for c in range(len(views)) if c not in (a, b)):
        noise_px = min(np.fmax.reduce(noises_px[[a, a, b], [b, c, c]]), 2 * noises_px[a, b])
        frames = views[a].frames[rows[:, a]]
        rows[:, c], off = find_witnesses(views[c], frames, places, _WITNESS_GATE_SIGMAS * noise_px)
        scores[:, c] = 1 - 0.5 * np.log1p((off / (_WITNESS_SCALE_SIGMAS * noise_px)) ** 2)
    return keys[kept], rows, scores


@inlined
def _is_free(rows: Ints, taken: Mask, pair: Ints, i: int) -> bool:
    return not (taken[pair[0], rows[i, pair[0]]] or taken[pair[1], rows[i, pair[1]]])


@kernel
def _best_run(
    frames: Ints, rows: Ints, scores: Floats, taken: Mask, group: Ints, unseen_cost: float
) -> tuple[float, int, int]:
    """The run with the highest sum (Kadane). `group` is its two cameras, first row and stop."""
    best, best_first, best_stop, total, first, last = 0.0, 0, 0, 0.0, 0, -1
    for i in range(group[2], group[3]):
        if not _is_free(rows, taken, group, i):
            continue
        total -= _HOLE_COST * (frames[i] - frames[last] - 1)
        if last < 0 or total <= 0:
            total, first = 0.0, i
        for view in range(rows.shape[1]):
            if rows[i, view] >= 0:
                total += 0.0 if taken[view, rows[i, view]] else scores[i, view]
            elif not math.isnan(scores[i, view]):
                total -= unseen_cost
        if total > best:
            best, best_first, best_stop = total, first, i + 1
        last = i
    return best, best_first, best_stop


@inlined
def _take(taken: Mask, earlier: Ints, row: int, latest: int) -> None:
    """Take a row, and if its track passes through `latest`, also the rows between the two."""
    reached = row
    while reached > latest >= 0:
        reached = earlier[reached]
    taken[row] = True
    while reached == latest and row > latest >= 0:
        taken[row], row = True, earlier[row]


@kernel
def _claim(
    frames: Ints,
    rows: Ints,
    scores: Floats,
    groups: Ints,
    earlier: Ints,
    taken: Mask,
    limits: Floats,
    level: float,
    unseen_cost: float,
    stretches: Ints,
) -> None:
    """Accept every run that reaches `level`. `limits` bound what each group can still reach."""
    latest = np.full(rows.shape[1], -1)
    for index, group in enumerate(groups):
        while limits[index] >= level:
            limits[index], first, stop = _best_run(frames, rows, scores, taken, group, unseen_cost)
            latest[:] = -1
            for i in range(first, stop if limits[index] >= level else first):
                if not _is_free(rows, taken, group, i):
                    continue
                stretches[i] = first
                for view in range(rows.shape[1]):
                    if rows[i, view] >= 0 and taken[view, rows[i, view]]:
                        rows[i, view], scores[i, view] = -1, np.nan
                    elif rows[i, view] >= 0:
                        _take(taken[view], earlier[view], rows[i, view], latest[view])
                        latest[view] = rows[i, view]


def _earlier_rows(view: CameraView, width: int) -> Ints:
    """The row before each in its track, or -1."""
    order, earlier = np.argsort(view.tracks, kind="stable"), np.full(width, -1)
    earlier[order[1:]] = np.where(np.diff(view.tracks[order]) == 0, order[:-1], -1)
    return earlier


def _is_contradicted(
    views: Sequence[CameraView], matches: Matches, pairs: Ints, taken: Mask
) -> Mask:
    """Stretches without a third view whose two tracks go on, unmatched, and no longer agree."""
    lengths = np.bincount(matches.stretches)
    witnessed = np.bincount(matches.stretches, np.sum(matches.rows >= 0, axis=1) > 2)
    firsts = np.unique(matches.stretches, return_index=True)[1]
    wrong = np.zeros(len(lengths), dtype=bool)
    for _ in range(2):  # what one ghost takes must not excuse another
        free = []
        freed = matches.rows[wrong[matches.stretches]].T
        for view, rows, is_taken in zip(views, freed, taken, strict=True):
            is_taken[rows[rows >= 0]] = False
            left = np.flatnonzero(~is_taken[: len(view)])
            left = left[np.argsort(view.tracks[left], kind="stable")]
            free.append((view.tracks[left], view.frames[left]))
        for stretch in np.flatnonzero(~wrong & (witnessed < 0.3 * lengths)):
            times = []
            for camera in pairs[firsts[stretch]]:
                track = views[camera].tracks[matches.rows[firsts[stretch], camera]]
                tracks, frames = free[camera]
                times.append(frames[slice(*np.searchsorted(tracks, [track, track + 1]))])
            shared = len(set(times[0].tolist()) & set(times[1].tolist()))
            wrong[stretch] = shared > 2 + _CONTRADICTED_SHARE * lengths[stretch]
    return wrong


def match_stretches(views: Sequence[CameraView], noises_px: Floats) -> Matches:
    """Match the views greedily. `noises_px` is (cameras, cameras), NaN for a pair to skip."""
    pairs = [p for p in combinations(range(len(views)), 2) if np.isfinite(noises_px[p])]
    found = [_find_candidates(views, a, b, noises_px) for a, b in pairs]
    rows = np.concatenate([np.empty((0, len(views)), np.int64), *(part[1] for part in found)])
    scores = np.concatenate([np.empty((0, len(views))), *(part[2] for part in found)])
    frames, groups, done = np.empty(len(rows), np.int64), [np.empty((0, 4), np.int64)], 0
    for (a, b), (keys, pair_rows, _) in zip(pairs, found, strict=True):
        frames[done : done + len(keys)] = views[a].frames[pair_rows[:, a]]
        bounds = done + np.flatnonzero(np.diff(keys, prepend=-1, append=-2))
        pair = np.tile([a, b], (len(bounds) - 1, 1))
        groups.append(np.column_stack([pair, bounds[:-1], bounds[1:]]))
        done += len(keys)
    every, stretches = np.concatenate(groups), np.full(len(rows), -1)
    taken = np.zeros((len(views), max(map(len, views))), dtype=bool)
    earlier = np.array([_earlier_rows(view, taken.shape[1]) for view in views])
    for unseen_cost, least in _ROUNDS:
        limits = (every[:, 3] - every[:, 2]) * float(len(views))
        while (top := limits.max(initial=0)) >= least:
            level = max(0.85 * top, least)
            _claim(
                frames, rows, scores, every, earlier, taken, limits, level, unseen_cost, stretches
            )
    kept = stretches >= 0
    unseen = np.sum((rows[kept] < 0) & ~np.isnan(scores[kept]), axis=1)
    numbers = np.unique(stretches[kept], return_inverse=True)[1]
    matches = Matches(numbers, frames[kept], rows[kept], unseen)
    cameras = np.repeat(every[:, :2], every[:, 3] - every[:, 2], axis=0)[kept]
    return matches.only(~_is_contradicted(views, matches, cameras, taken)[numbers])


def match_leftovers(views: Sequence[CameraView], noises_px: Floats, matches: Matches) -> Matches:
    """Also match, more loosely, the tracks that found no partner.

    A rig is least exact near the cameras and in the corners, and so is a near animal's centre.
    Only a long stretch that no camera misses is believed.
    """
    left = [
        np.flatnonzero(~np.isin(view.tracks, view.tracks[rows[rows >= 0]]))
        for view, rows in zip(views, matches.rows.T, strict=True)
    ]
    rest = [view.only(rows) for view, rows in zip(views, left, strict=True)]
    loose_px = np.minimum(_LOOSE_FACTOR * noises_px, np.maximum(noises_px, _LOOSEST_PX))
    loose = match_stretches(rest, loose_px)
    lengths, unseen = (np.bincount(loose.stretches, weights) for weights in (None, loose.unseen))
    loose = loose.only(((lengths >= _MIN_LOOSE_ROWS) & (unseen < 0.3 * lengths))[loose.stretches])
    rows = np.column_stack([np.append(left[c], -1)[loose.rows[:, c]] for c in range(len(views))])
    return Matches(
        np.append(matches.stretches, loose.stretches + matches.stretches.max(initial=-1) + 1),
        np.append(matches.frames, loose.frames),
        np.concatenate([matches.rows, rows]),
        np.append(matches.unseen, loose.unseen),
    )
