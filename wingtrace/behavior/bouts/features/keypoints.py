"""Keypoints on a timeline, and the skeleton that is inferred from how they move."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.kinematics.animals import guess_roles
from wingtrace.behavior.kinematics.beats import nan_mean
from wingtrace.core.arrays import Floats, Ints, Singles, finite_median, norm, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.names import find_mirror_partners
from wingtrace.core.tracks import Tracks

LONGEST_ABSENCE_S = 10.0  # after a longer one a track starts anew, and nothing is said in between
_MAX_BRIDGED_S = 0.5  # a straight line across a longer gap could hide a whole action
_MIN_CONFIDENCE = 0.2  # from 0 to 1; low, since a rough point is worth more here than a gap
_SAMPLE_ROWS = 4000  # from which the skeleton is inferred
_MAX_PAIRS, _MAX_ANGLES = 45, 16  # limit the number of signals; 10 keypoints have 45 pairs


@dataclass(frozen=True, eq=False)
class KeypointSeries:
    """The keypoints of a recording's animals, with short gaps bridged."""

    rows: Rows
    points: Singles  # (keypoints, 2 or 3, rows), NaN where unseen
    seen: Singles  # (rows,): the share of the keypoints that were there before bridging
    fps: float
    origin: Sequence[float] = ()  # what was subtracted from the points

    @classmethod
    def unseen(cls, frames: int, fps: float) -> Self:
        """Make one animal without keypoints, for a recording that has no tracks."""
        rows = Rows(np.zeros(frames, np.int64), np.arange(frames))
        return cls(rows, np.empty((0, 2, frames), np.float32), np.ones(frames, np.float32), fps)

    @property
    def middles(self) -> Floats:
        """(rows, 2 or 3), where the tracks had them; NaN if no keypoint is known."""
        return nan_mean(self.points, 0).T + self.origin


@kernel
def _bridge(series: Singles, bounds: Ints, longest: int) -> None:
    for run in range(len(bounds) - 1):
        last = -1
        for row in range(bounds[run], bounds[run + 1]):
            if series[row] == series[row]:
                if last >= 0 and 1 < row - last <= longest + 1:
                    slope = (series[row] - series[last]) / (row - last)
                    for between in range(last + 1, row):
                        series[between] = series[last] + slope * (between - last)
                last = row


def gather_keypoints(tracks: Tracks, keypoints: Sequence[str], fps: float) -> KeypointSeries:
    table = tracks.table
    places = np.array([keypoints.index(k) if k in keypoints else -1 for k in tracks.keypoints])
    kinds = places.astype(np.int16)[table["keypoint"].cat.codes.to_numpy()]
    is_used = kinds >= 0
    if "confidence" in table:
        is_low = table["confidence"].to_numpy() < _MIN_CONFIDENCE
        # A point that smoothing bridged has no view to be confident of.
        is_used &= ~(is_low & (table["views"].to_numpy() > 0) if "views" in table else is_low)
    used = slice(None) if is_used.all() else is_used
    owners, frames = table["track"].to_numpy(np.int64)[used], tracks.frames[used]
    # Tables list an animal's keypoints together, which spares most of the searching.
    is_new = np.ones(len(frames), bool)
    is_new[1:] = (owners[1:] != owners[:-1]) | (frames[1:] != frames[:-1])
    owners, frames = owners[is_new], frames[is_new]
    rows = Rows.covering(owners, frames, frames + 1, round(LONGEST_ABSENCE_S * fps))
    cells = kinds[used].astype(np.int64), rows.find(owners, frames)[0][np.cumsum(is_new) - 1]
    points = np.full((len(keypoints), len(tracks.axes), len(rows)), np.nan, np.float32)
    origin = []
    for index, axis in enumerate(tracks.axes):
        values = table[axis].to_numpy(np.float64)[used]
        if len(values):  # single precision would blur a path that lies far from the origin
            points[:, index][cells] = values - values[0]
            origin.append(float(values[0]))
    seen = np.isfinite(points[:, 0]).mean(axis=0, dtype=np.float32)
    for series in points.reshape(len(keypoints) * len(tracks.axes), len(rows)):
        _bridge(series, rows.bounds, round(_MAX_BRIDGED_S * fps))
    return KeypointSeries(rows, points, seen, fps, origin)


@dataclass(frozen=True)
class Skeleton:
    """The keypoints that signals are made of, as indices. One point has no axis."""

    keypoints: Sequence[str]
    axis: Sequence[int]  # back, front
    wings: Sequence[int]  # left and right tip
    pairs: Sequence[Sequence[int]]
    joints: Sequence[Sequence[int]]  # the angle is at the middle one


def _choose_axis(
    keypoints: Sequence[str], now: Floats, step: Floats, lengths: Floats, wobble: Floats
) -> list[int]:
    """Choose a long, stiff, well seen pair on the midline that points where the animal goes."""
    travel = np.nan_to_num(nan_mean(step, 1))
    travel /= np.maximum(norm(travel), np.quantile(norm(travel), 0.8) + 1e-30)[:, None]
    is_seen = np.isfinite(now[..., 0]) * 1.0
    ahead = np.nan_to_num(now @ travel[..., None])[..., 0]
    # [back, front]: how far the front leads, in the pair's own length
    lead = (is_seen.T @ ahead - ahead.T @ is_seen) / lengths + 0.02 * (is_seen.T @ is_seen)
    merit = np.nan_to_num(lead * lengths**0.15 / (1 + 2 * wobble / lengths))
    on_midline = find_mirror_partners(keypoints) == np.arange(len(keypoints))
    if on_midline.sum() >= 2:
        merit *= np.outer(on_midline, on_midline)
    roles = {role: keypoints.index(name) for role, name in guess_roles(keypoints).items()}
    if "head" in roles:
        merit[:, roles["head"]] = 3 * np.abs(merit[:, roles["head"]])
    if "tail" in roles and not re.search("tail.?(tip|end)", keypoints[roles["tail"]].casefold()):
        merit[roles["tail"]] = 3 * np.abs(merit[roles["tail"]])
    return list(divmod(int(merit.argmax()), len(merit))) if merit.max() > 0 else []


def infer_skeleton(recordings: Sequence[KeypointSeries], keypoints: Sequence[str]) -> Skeleton:
    places, steps = [], []
    for animals in recordings:
        rows = sample_evenly(np.arange(len(animals.rows)), _SAMPLE_ROWS // len(recordings) + 1)
        later = np.minimum(rows + max(round(animals.fps / 10), 1), animals.rows.limits(rows)[1] - 1)
        points = np.moveaxis(animals.points, -1, 0)
        places.append(points[rows].astype(np.float64))
        steps.append(points[later] - places[-1])
    now, count = np.concatenate(places), len(keypoints)
    lengths, wobble = np.full((2, count, count), np.nan)
    for one, other in combinations(range(count), 2):
        apart = norm(now[:, one] - now[:, other])
        lengths[one, other] = lengths[other, one] = usual = finite_median(apart) or np.nan
        wobble[one, other] = wobble[other, one] = finite_median(np.abs(apart - usual))
    axis = _choose_axis(keypoints, now, np.concatenate(steps), lengths, wobble)

    tree = minimum_spanning_tree(np.nan_to_num(lengths)).toarray()
    is_bone = (tree + tree.T) > 0
    joints = [
        (int(one), middle, int(other))
        for middle in range(count)
        for one, other in combinations(np.flatnonzero(is_bone[middle]), 2)
    ]
    # Of a large skeleton's pairs, the bones come first, and then those that vary most.
    pairs = [pair for pair in combinations(range(count), 2) if np.isfinite(lengths[pair])]
    pairs.sort(key=lambda pair: (not is_bone[pair], -wobble[pair] / lengths[pair]))
    roles = guess_roles(keypoints)
    tips = [keypoints.index(roles[role]) for role in ("left_tip", "right_tip") if role in roles]
    wings = tips if len(tips) == 2 and axis else []
    return Skeleton(list(keypoints), axis, wings, sorted(pairs[:_MAX_PAIRS]), joints[:_MAX_ANGLES])
