"""Which keypoints give an animal's axis, wings, distances and angles, from how they move."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from wingtrace.behavior.bouts.features.animals import Animals
from wingtrace.behavior.kinematics.roles import named_roles
from wingtrace.behavior.kinematics.strokes import mean_of_known
from wingtrace.core.arrays import Floats, finite_median, length_of, spread_evenly
from wingtrace.core.names import mirror_partners

_SAMPLE, _MOST_PAIRS, _MOST_ANGLES = 4000, 45, 16


@dataclass(frozen=True)
class Skeleton:
    """Numbers are places in `keypoints`. An animal of one point has no axis."""

    keypoints: Sequence[str]
    axis: Sequence[int]  # back, front
    wings: Sequence[int]  # left and right tip
    pairs: Sequence[Sequence[int]]
    joints: Sequence[Sequence[int]]  # the angle is at the middle one


def _axis(
    keypoints: Sequence[str], now: Floats, step: Floats, lengths: Floats, wobble: Floats
) -> list[int]:
    """A long, stiff and well seen pair on the midline, which points where the animal goes."""
    travel = np.nan_to_num(mean_of_known(step, 1))
    travel /= np.maximum(length_of(travel), np.quantile(length_of(travel), 0.8) + 1e-30)[:, None]
    is_seen, ahead = np.isfinite(now[..., 0]) * 1.0, np.nan_to_num(now @ travel[..., None])[..., 0]
    # [back, front]: how far the front leads, in the pair's own length
    lead = (is_seen.T @ ahead - ahead.T @ is_seen) / lengths + 0.02 * (is_seen.T @ is_seen)
    merit = np.nan_to_num(lead * lengths**0.15 / (1 + 2 * wobble / lengths))
    on_midline = mirror_partners(keypoints) == np.arange(len(keypoints))
    if on_midline.sum() >= 2:
        merit *= np.outer(on_midline, on_midline)
    roles = {role: keypoints.index(name) for role, name in named_roles(keypoints).items()}
    if "head" in roles:
        merit[:, roles["head"]] = 3 * np.abs(merit[:, roles["head"]])
    if "tail" in roles and not re.search("tail.?(tip|end)", keypoints[roles["tail"]].casefold()):
        merit[roles["tail"]] = 3 * np.abs(merit[roles["tail"]])
    return (
        list(map(int, np.unravel_index(np.argmax(merit), merit.shape))) if merit.max() > 0 else []
    )


def skeleton_of(recordings: Sequence[Animals], keypoints: Sequence[str]) -> Skeleton:
    places, steps = [], []
    for own in recordings:
        rows = spread_evenly(np.arange(len(own.rows)), _SAMPLE // len(recordings) + 1)
        later = np.minimum(rows + max(round(own.fps / 10), 1), own.rows.limits(rows)[1] - 1)
        now, then = (
            np.moveaxis(own.points[..., at], -1, 0).astype(np.float64) for at in (rows, later)
        )
        places.append(now)
        steps.append(then - now)
    now, count = np.concatenate(places), len(keypoints)
    lengths, wobble = np.full((2, count, count), np.nan)
    for one, other in combinations(range(count), 2):
        apart = length_of(now[:, one] - now[:, other])
        lengths[one, other] = lengths[other, one] = usual = finite_median(apart) or np.nan
        wobble[one, other] = wobble[other, one] = finite_median(np.abs(apart - usual))
    axis = _axis(keypoints, now, np.concatenate(steps), lengths, wobble)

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
    roles = named_roles(keypoints)
    tips = [keypoints.index(roles[role]) for role in ("left_tip", "right_tip") if role in roles]
    wings = tips if len(tips) == 2 and axis else []
    return Skeleton(
        list(keypoints), axis, wings, sorted(pairs[:_MOST_PAIRS]), joints[:_MOST_ANGLES]
    )
