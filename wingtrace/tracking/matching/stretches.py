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
from wingtrace.tracking.matching.epipolar import View, coincidences, pair_keys, witnesses

_GATE, _WITNESS_GATE, _WITNESS_SCALE = 6.0, 12.0, 4.0  # in standard deviations
_LEAST_ROWS = 3
_HOLE = 0.4  # what a frame without agreement takes from a stretch's score
# The cost of a camera that should see the animal and does not, and the score needed. The second
# round lets through what such a camera has lost.
_ROUNDS = ((1.0, 2.0), (0.1, 0.7))
_CONTRADICTED = 0.3
_LOOSER, _LOOSEST_PX, _LEAST_LOOSE_ROWS = 5.0, 1.5, 12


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


def _candidates(
    views: Sequence[View], a: int, b: int, noises_px: Floats
) -> tuple[Ints, Ints, Floats]:
    """Keys of the pairs of tracks, and for every view its row and what that adds to the score."""
    first, second, distances = coincidences(views[a], views[b], _GATE * noises_px[a, b])
    keys = pair_keys(views[a], views[b], first, second)
    counts = np.unique(keys, return_counts=True)[1]
    kept = np.flatnonzero(np.repeat(counts >= _LEAST_ROWS, counts))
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
        rows[:, c], off = witnesses(views[c], frames, places, _WITNESS_GATE * noise_px)
        scores[:, c] = 1 - 0.5 * np.log1p((off / (_WITNESS_SCALE * noise_px)) ** 2)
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
        total -= _HOLE * (frames[i] - frames[last] - 1)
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
    hopes: Floats,
    level: float,
    unseen_cost: float,
    stretches: Ints,
) -> None:
    """Accept every run that reaches `level`. `hopes` bound what each group can still reach."""
    latest = np.full(rows.shape[1], -1)
    for index, group in enumerate(groups):
        while hopes[index] >= level:
            hopes[index], first, stop = _best_run(frames, rows, scores, taken, group, unseen_cost)
            latest[:] = -1
            for i in range(first, stop if hopes[index] >= level else first):
                if not _is_free(rows, taken, group, i):
                    continue
                stretches[i] = first
                for view in range(rows.shape[1]):
                    if rows[i, view] >= 0 and taken[view, rows[i, view]]:
                        rows[i, view], scores[i, view] = -1, np.nan
                    elif rows[i, view] >= 0:
                        _take(taken[view], earlier[view], rows[i, view], latest[view])
                        latest[view] = rows[i, view]


def _earlier_rows(view: View, width: int) -> Ints:
    """The row before each in its track, or -1."""
    order, earlier = np.argsort(view.tracks, kind="stable"), np.full(width, -1)
    earlier[order[1:]] = np.where(np.diff(view.tracks[order]) == 0, order[:-1], -1)
    return earlier


def _contradicted(views: Sequence[View], matches: Matches, pairs: Ints, taken: Mask) -> Mask:
    """Stretches without a third view whose two tracks go on, unmatched, and no longer agree."""
    lengths = np.bincount(matches.stretches)
    witnessed = np.bincount(matches.stretches, np.sum(matches.rows >= 0, axis=1) > 2)
    firsts = np.unique(matches.stretches, return_index=True)[1]
    wrong = np.zeros(len(lengths), dtype=bool)
    for _ in range(2):  # what one ghost takes must not excuse another
        free = []
        for view, rows, is_taken in zip(
            views, matches.rows[wrong[matches.stretches]].T, taken, strict=True
        ):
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
            wrong[stretch] = shared > 2 + _CONTRADICTED * lengths[stretch]
    return wrong


def match_stretches(views: Sequence[View], noises_px: Floats) -> Matches:
    pairs = [p for p in combinations(range(len(views)), 2) if np.isfinite(noises_px[p])]
    found = [_candidates(views, a, b, noises_px) for a, b in pairs]
    rows = np.concatenate([np.empty((0, len(views)), np.int64), *(part[1] for part in found)])
    scores = np.concatenate([np.empty((0, len(views))), *(part[2] for part in found)])
    frames, groups, done = np.empty(len(rows), np.int64), [np.empty((0, 4), np.int64)], 0
    for (a, b), (keys, own_rows, _) in zip(pairs, found, strict=True):
        frames[done : done + len(keys)] = views[a].frames[own_rows[:, a]]
        bounds = done + np.flatnonzero(np.diff(keys, prepend=-1, append=-2))
        groups.append(
            np.column_stack([np.tile([a, b], (len(bounds) - 1, 1)), bounds[:-1], bounds[1:]])
        )
        done += len(keys)
    every, stretches = np.concatenate(groups), np.full(len(rows), -1)
    taken = np.zeros((len(views), max(map(len, views))), dtype=bool)
    earlier = np.array([_earlier_rows(view, taken.shape[1]) for view in views])
    for unseen_cost, least in _ROUNDS:
        hopes = (every[:, 3] - every[:, 2]) * float(len(views))
        while (top := hopes.max(initial=0)) >= least:
            level = max(0.85 * top, least)
            _claim(
                frames, rows, scores, every, earlier, taken, hopes, level, unseen_cost, stretches
            )
    kept = stretches >= 0
    unseen = np.sum((rows[kept] < 0) & ~np.isnan(scores[kept]), axis=1)
    numbers = np.unique(stretches[kept], return_inverse=True)[1]
    matches = Matches(numbers, frames[kept], rows[kept], unseen)
    cameras = np.repeat(every[:, :2], every[:, 3] - every[:, 2], axis=0)[kept]
    return matches.only(~_contradicted(views, matches, cameras, taken)[numbers])


def with_stragglers(views: Sequence[View], noises_px: Floats, matches: Matches) -> Matches:
    """Also match, more loosely, the tracks that found no partner.

    A rig is least exact near the cameras and in the corners, and so is a near animal's centre.
    Only a long stretch that no camera misses is believed.
    """
    left = [
        np.flatnonzero(~np.isin(view.tracks, view.tracks[rows[rows >= 0]]))
        for view, rows in zip(views, matches.rows.T, strict=True)
    ]
    rest = [view.only(rows) for view, rows in zip(views, left, strict=True)]
    loose = match_stretches(
        rest, np.minimum(_LOOSER * noises_px, np.maximum(noises_px, _LOOSEST_PX))
    )
    lengths, unseen = (np.bincount(loose.stretches, weights) for weights in (None, loose.unseen))
    loose = loose.only(((lengths >= _LEAST_LOOSE_ROWS) & (unseen < 0.3 * lengths))[loose.stretches])
    rows = np.column_stack(
        [np.append(own, -1)[r] for own, r in zip(left, loose.rows.T, strict=True)]
    )
    return Matches(
        np.append(matches.stretches, loose.stretches + matches.stretches.max(initial=-1) + 1),
        np.append(matches.frames, loose.frames),
        np.concatenate([matches.rows, rows]),
        np.append(matches.unseen, loose.unseen),
    )
