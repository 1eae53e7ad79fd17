"""Whether a track is an animal's, by what it does and how it looks from end to end.

Evidence has two sources. Flight: each length of its own that a thing moves along a smooth path
counts by how plainly it showed, so a faint animal needs a longer path. Shape: a closed blob far
above its surround counts even where it stays, if it shows some life.
"""

from enum import StrEnum

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, length_of
from wingtrace.tracking.detections import ATTACHED, CHANGE, LEAK, PROMINENCE, Detections

ENOUGH = 5.0  # evidence; a track that has just so much scores 0.5
_NOISE, _PLAIN = 1.6, 30.0  # strengths that tell nothing, and that leave no doubt
_STRIKING = 14.0  # a strength that is enough alone
_STRETCH = 8  # frames over which progress is measured, so that jitter is none
_FLICKER = 0.04  # the change of size or contrast that wings cause at the least
_LAGS = 2, 7  # no wingbeat is in step with both
_LEAST_BODY_PX = 4.0  # a smaller thing that never changes is a fault of the sensor
_LIFELESS = 0.5  # the share of its evidence that a larger one keeps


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
    ordered = values[np.lexsort((values, tracks))]
    return np.nan_to_num(
        ordered[starts + np.rint(share * np.maximum(counts - 1, 0)).astype(np.int64)]
    )


def _extents(points: Floats, tracks: Ints) -> Floats:
    """The diagonal of the box around most of each track."""
    sides = [_medians(own, tracks, 0.97) - _medians(own, tracks, 0.03) for own in points.T]
    return length_of(np.column_stack(sides))


def _flight(found: Detections, tracks: Ints, strengths: Floats, travel: Floats) -> Floats:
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
    lengths = np.bincount(stretches, found.sizes_px + 2) / counts
    places = np.minimum(progress / lengths, np.bincount(stretches, is_smooth))
    worth = np.bincount(stretches, strengths) / counts
    passed, evidence = (np.bincount(tracks[is_first], own) for own in (places, places * worth))
    # What swings to and fro passes the same places again.
    flight: Floats = evidence * np.minimum(travel / np.maximum(passed, 1e-9), 1)
    return flight


def _flicker(found: Detections, tracks: Ints, strength: Floats, size: Floats) -> Floats:
    """How much size or contrast changes beyond what noise explains, in units of _FLICKER."""
    most = np.zeros(len(size))
    for values, jitter in ((found.contrasts, 0.0), (found.sizes_px, 0.15 / size)):
        for lag in _LAGS:
            changes = np.abs(np.log(values / np.roll(values, lag)))
            changes[(tracks != np.roll(tracks, lag)) | (np.arange(len(tracks)) < lag)] = np.nan
            most = np.maximum(most, _medians(changes, tracks, 0.6) - jitter - 0.7 / strength)
    return most / _FLICKER


def weigh_tracks(found: Detections, keep_resting: bool = False) -> pd.DataFrame:
    """Each track's `evidence`, and the `reason` that speaks most against it.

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
    closed = np.clip(1 - looks[:, LEAK], 0, 1) * np.where(found.roles == ATTACHED, 0.3, 1)
    strengths = np.maximum(np.maximum(looks[:, CHANGE], looks[:, PROMINENCE]), _NOISE)
    size, strength = _medians(found.sizes_px, tracks), _medians(strengths, tracks)
    travel = _extents(found.centers, tracks)
    worth = np.log(np.minimum(strengths, _PLAIN) / _NOISE) * closed**2
    flight = _flight(found, tracks, worth, travel / (size + 2))
    prominent = _medians(looks[:, PROMINENCE] * closed, tracks)
    # Before texture only change shows a shape, and it must last: clutter flashes up too.
    changed = _medians(np.minimum(looks[:, CHANGE], 10 * looks[:, PROMINENCE]) * closed, tracks)
    counts = np.bincount(tracks)
    shape = np.maximum(prominent * np.minimum(counts / 6, 1), changed * np.minimum(counts / 30, 1))
    shape = ENOUGH * (shape / _STRIKING) ** 2
    # Dust keeps its place in the frame while the camera turns.
    roamed = travel if found.shifts is None else _extents(found.centers + found.shifts, tracks)
    life = np.minimum(travel, roamed) / (0.25 * size + 1.5) - 1
    life = np.clip(np.maximum(life, _flicker(found, tracks, strength, size)), 0, 1)
    is_body = (size >= _LEAST_BODY_PX) & (roamed > 0.5 * travel - 0.25)
    resting = is_body * _LIFELESS * ENOUGH * (prominent / _STRIKING) ** 2
    if keep_resting:
        resting += is_body * ENOUGH * (_medians(looks[:, CHANGE], tracks) / 5) ** 2
    evidence = np.maximum(life * (flight + shape), np.minimum(resting, 1.5 * ENOUGH))
    reasons = np.select(
        [_medians(closed, tracks) < 0.5, (travel < 2 * size + 2) | (life < 1)],
        [Reason.ATTACHED, Reason.STILL],
        Reason.FAINT,
    )
    return pd.DataFrame({"evidence": evidence, "reason": reasons})
