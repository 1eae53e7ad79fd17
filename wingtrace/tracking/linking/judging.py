"""Whether a track is an animal's, by what it does and how it looks from end to end.

Evidence has two sources. Flight: each length of its own that a thing moves along a smooth path
counts by how plainly it showed, so a faint animal needs a longer path. Shape: a closed blob far
above its surround counts even where it stays, if it shows some life.
"""

from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints, Mask, length_of
from wingtrace.tracking.detections import ATTACHED, CHANGE, LEAK, PROMINENCE, SOLITUDE, Detections

ENOUGH = 5.0  # evidence; a track that has just so much scores 0.5
_NOISE, _CERTAIN = 1.6, 30.0  # strengths that tell nothing, and that leave no doubt
_NOTHING, _NOISY = 0.25, 6.0  # less evidence and strength than this is the sensor's or the codec's
_CLEAR = 1.8  # a strength that texture alone seldom keeps up
_PLAIN_SKY = 5.0  # times the scatter of the plainest surrounds
_STRIKING = 14.0  # a strength that is enough alone
_STRETCH = 8  # frames over which progress is measured, so that jitter is none
_FLICKER = 0.04  # the change of size or contrast that wings cause at the least
_LAGS = 2, 7  # no wingbeat is in step with both
_LEAST_BODY_PX = 4.0  # a smaller thing that never changes is a fault of the sensor
_LEAF_PX, _LEAF_CHANGE = 50.0, 40.0  # a size and a change that no leaf has
_NEAR_PX, _ALIKE, _LOOKALIKES = 32.0, 1.7, 25  # so many rows, as near and alike, halve evidence
_LEAST_STAY = 10  # frames; what goes nowhere in fewer is a scrap of something else
_VAST = 2.0**24  # beyond any place or strength
_PART = 0.7  # of its frames
_LIFELESS = 0.5  # the share of its evidence that a thing without any sign of life keeps


class Reason(StrEnum):
    """Why a track was rejected."""

    FAINT = "faint"  # too faint for so short a path
    STILL = "still"  # it stays with the scenery, or with the lens
    ATTACHED = "attached"  # it is part of something larger


def score_of(evidence: Floats) -> Floats:
    """From 0 to 1. It ranks tracks, and is no probability."""
    scores: Floats = 1 - 1 / (1 + (evidence / ENOUGH) ** 2)
    return scores


def _medians(values: Floats, tracks: Ints, share: float = 0.5) -> Floats:
    """Of each track's values that are numbers. `tracks` rise from 0, leaving none out."""
    starts = np.flatnonzero(np.diff(tracks, prepend=-1))
    counts = np.bincount(tracks, np.isfinite(values))
    # One sort of keys is many times quicker than sorting by two columns.
    keys = np.sort(4 * _VAST * tracks + np.clip(np.nan_to_num(values, nan=_VAST), -_VAST, _VAST))
    rows = starts + np.rint(share * np.maximum(counts - 1, 0)).astype(np.int64)
    return np.where(counts > 0, keys[rows] - 4 * _VAST * tracks[starts], 0.0)


def _extents(points: Floats, tracks: Ints) -> Floats:
    """The diagonal of the box around most of each track."""
    sides = [_medians(own, tracks, 0.97) - _medians(own, tracks, 0.03) for own in points.T]
    return length_of(np.column_stack(sides))


def _flight(
    found: Detections, tracks: Ints, worths: Floats, travel: Floats, lengths: Floats
) -> Floats:
    """The places that each track passes smoothly, by its rows' `worths`.

    `lengths` are how far each track must move to be at a new place.
    """
    gaps = np.diff(found.frames, prepend=0)
    steps = np.diff(found.centers, axis=0, prepend=found.centers[:1])
    follows = (np.diff(tracks, prepend=-1) == 0) & (gaps <= 2)
    speeds = steps / np.maximum(gaps, 1)[:, None]
    swerves = length_of(speeds - np.roll(speeds, 1, axis=0))
    is_smooth = follows & np.roll(follows, 1)
    is_smooth &= swerves < 0.35 * length_of(speeds) + 0.2 * found.sizes_px + 1
    is_first = (np.diff(tracks, prepend=-1) != 0) | (
        np.diff(found.frames // _STRETCH, prepend=0) != 0
    )
    stretches, counts = (
        np.cumsum(is_first) - 1,
        np.diff(np.flatnonzero(is_first), append=len(tracks)),
    )
    progress = np.hypot(*(np.bincount(stretches, own * is_smooth) for own in steps.T))
    places = np.minimum(progress / lengths[tracks[is_first]], np.bincount(stretches, is_smooth))
    worth = np.bincount(stretches, worths) / counts
    passed, evidence = (np.bincount(tracks[is_first], own) for own in (places, places * worth))
    # What swings to and fro passes the same places again.
    return np.asarray(
        evidence * np.minimum(travel / lengths / np.maximum(passed, 1e-9), 1), np.float64
    )


def _flicker(found: Detections, tracks: Ints, strength: Floats, size: Floats) -> Floats:
    """How much size or contrast changes beyond what noise explains, in units of _FLICKER."""
    most = np.zeros(len(size))
    for values, jitter in ((found.contrasts, 0.0), (found.sizes_px, 0.15 / size)):
        for lag in _LAGS:
            changes = np.abs(np.log(values / np.roll(values, lag)))
            changes[(tracks != np.roll(tracks, lag)) | (np.arange(len(tracks)) < lag)] = np.nan
            most = np.maximum(most, _medians(changes, tracks, 0.6) - jitter - 0.7 / strength)
    return most / _FLICKER


def _is_part(found: Detections, tracks: Ints, evidence: Floats) -> Mask:
    """Tracks that hardly ever leave an animal with a longer one: its wing, or its head."""
    counts = np.bincount(tracks)
    rows = np.flatnonzero((evidence[tracks] >= ENOUGH / 2) & (found.frames % 2 == 0))
    if len(rows) < 2:
        return np.zeros(len(counts), np.bool_)
    reach = found.sizes_px[rows].max() + 2
    places = np.column_stack([found.centers[rows], 2 * reach * found.frames[rows]])
    apart, near = KDTree(places, balanced_tree=False).query(
        places, [2, 3], distance_upper_bound=reach
    )
    hosts, own = rows[np.minimum(near, len(rows) - 1)], tracks[rows]
    weights = counts * np.sqrt(np.bincount(tracks, found.sizes_px * found.contrasts) / counts)
    is_on = (apart < found.sizes_px[hosts] - 4) & (weights[tracks[hosts]] > weights[own, None])
    shared, sampled = (np.bincount(own, w, len(counts)) for w in (is_on.any(axis=1), None))
    return shared > _PART * sampled


def _count_lookalikes(found: Detections, tracks: Ints, others: Mask, is_asked: Mask) -> Floats:
    """For each track that `is_asked`, how many `others` lie near it and look like it."""
    places = np.column_stack(
        [
            found.centers / _NEAR_PX,
            np.log(found.contrasts) / np.log(_ALIKE),
            np.log(found.sizes_px) / np.log(2 * _ALIKE),
        ]
    )
    counts, rows = np.full(len(found), np.nan), is_asked[tracks] & (found.frames % 2 == 0)
    tree = KDTree(places[others], balanced_tree=False)
    counts[rows] = tree.query_ball_point(places[rows], 1.0, return_length=True)
    return _medians(counts, tracks)


def _weigh(
    found: Detections, tracks: Ints, looks: Floats, keep_resting: bool
) -> tuple[Floats, NDArray[Any], Mask]:
    """Evidence, reasons, and whether a track is on a plain sky; for rows by track and by frame."""

    def median(values: Floats) -> Floats:
        return _medians(values, tracks)

    closed = np.clip(1 - looks[:, LEAK], 0, 1) * np.where(found.roles == ATTACHED, 0.3, 1)
    counts, size, change = np.bincount(tracks), median(found.sizes_px), median(looks[:, CHANGE])
    strength = np.maximum(np.maximum(change, median(looks[:, PROMINENCE])), _NOISE)
    solitudes = np.abs(looks[:, SOLITUDE])
    solitude, travel = median(solitudes * closed), _extents(found.centers, tracks)
    roamed = travel if found.shifts is None else _extents(found.centers + found.shifts, tracks)

    # Any texture has specks, and they pass by when the camera turns unmeasured.
    alone = np.clip(np.maximum(looks[:, CHANGE], solitudes), _NOISE, _CERTAIN)
    # A speck that is new on a plain sky is placed so surely that less of a move will do.
    is_clear = np.minimum(change, median(looks[:, PROMINENCE] * closed)) > _CLEAR
    textures = found.contrasts / np.maximum(looks[:, PROMINENCE], 0.1)
    is_plain = median(textures) < _PLAIN_SKY * np.quantile(textures, 0.05)
    lengths = np.where(is_clear & is_plain & (size < _LEAST_BODY_PX + 1), 0.35, 1) * (size + 2)
    flight = _flight(found, tracks, np.log(alone / _NOISE) * closed**2, travel, lengths)

    # Before texture only change shows a shape, and it must last: clutter flashes up too.
    changed = median(np.minimum(looks[:, CHANGE], 10 * looks[:, PROMINENCE]) * closed)
    prominent = median(looks[:, PROMINENCE] * closed)
    stays = travel < 2 * size + 2
    lasting = np.minimum(counts / np.where(stays, 20, 6), 1)
    shape = np.maximum(prominent * lasting, changed * np.minimum(counts / 30, 1))

    # Dust keeps its place in the frame, and scenery its place in the world.
    is_on_lens = (roamed < 1) & (travel > 2 * size)
    flicker = _flicker(found, tracks, strength, size) - is_on_lens
    stir = np.maximum(travel * (roamed >= 1) / (0.15 * size + 1.5) - 1, flicker)
    # Beside other scenery, a speck that stirs a little is a leaf; at the border it is a clock.
    life = stir * np.clip(np.maximum(solitude / _STRIKING, size / _LEAF_PX - 0.25), 0.15, 1)
    life = np.maximum(life, flicker * np.clip(change / _LEAF_CHANGE - 0.25, 0, 1))
    life = np.clip(life, 0, 1) + np.clip(life / 3 - 1, 0, 1)
    is_at_border = _medians(looks[:, SOLITUDE], tracks, 0.9) < 0
    life[stays & is_at_border] = 0

    resting = (
        _LIFELESS * (solitude * ~is_at_border / _STRIKING) ** 2
        + keep_resting * (change / _NOISY) ** 2
    )
    resting *= (size >= _LEAST_BODY_PX) & (roamed > 0.5 * travel - 0.25)
    evidence = np.clip(stir, 0, 1) * flight + ENOUGH * life * (shape / _STRIKING) ** 2
    evidence = np.maximum(evidence, ENOUGH * np.minimum(resting, 1.5))
    evidence[stays & (counts < _LEAST_STAY)] /= 5
    reasons = np.select(
        [(evidence < _NOTHING) & (strength < _NOISY), median(closed) < 0.5, stays | (life < 1)],
        ["", Reason.ATTACHED, Reason.STILL],
        Reason.FAINT,
    )
    return evidence, reasons, is_plain


def weigh_tracks(found: Detections, keep_resting: bool = False) -> pd.DataFrame:
    """Each track's `evidence`, and the `reason` that speaks most against it; none for mere noise.

    With `keep_resting`, the background is known to be empty, so life needs no proof.
    """
    assert found.tracks is not None
    order = np.lexsort((found.frames, found.tracks))
    found = found.rows(order[found.tracks[order] >= 0])
    tracks, looks = found.tracks, found.looks
    assert tracks is not None
    assert looks is not None
    if not len(found):
        return pd.DataFrame({"evidence": np.empty(0), "reason": np.empty(0, object)})
    evidence, reasons, is_plain = _weigh(found, tracks, looks, keep_resting)
    is_part, is_kept = _is_part(found, tracks, evidence), evidence >= ENOUGH
    # Where clutter keeps coming up, as under a rotor, one more of its kind proves little. Within a
    # swarm, one more of its kind needs less proof.
    is_clutter = (~is_kept & ~is_part & (reasons != ""))[tracks] & (looks[:, CHANGE] > _NOISY / 2)
    is_clutter &= np.abs(looks[:, SOLITUDE]) * (1 - looks[:, LEAK]) < _NOISE
    is_doubtful, is_sure = is_kept & (evidence < 8 * ENOUGH), (evidence >= 2 * ENOUGH)[tracks]
    is_sure &= (looks[:, PROMINENCE] > _CLEAR) & (looks[:, LEAK] < 0.5)
    is_doubtful &= _medians(np.abs(looks[:, SOLITUDE]) * (1 - looks[:, LEAK]), tracks) < 2 * _NOISE
    clutter = _count_lookalikes(found, tracks, is_clutter, is_doubtful)
    swarm = _count_lookalikes(found, tracks, is_sure, is_plain & ~is_kept & (evidence > ENOUGH / 4))
    evidence *= np.minimum(1 + swarm / (3 * _LOOKALIKES), 4) / (1 + clutter / _LOOKALIKES)
    evidence[is_part], reasons[is_part] = np.minimum(evidence[is_part], ENOUGH) / 3, Reason.ATTACHED
    return pd.DataFrame({"evidence": evidence, "reason": reasons})
