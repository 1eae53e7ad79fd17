"""Scoring tracks: whether each is an animal's, by its motion and appearance from end to end.

Evidence has two sources. Flight: each body length that a thing moves along a smooth path counts by
how clearly it showed, so a faint animal needs a longer path. Shape: a closed blob far above its
surround counts even where it stays, if it shows some life. The thresholds were set by trial on the
recordings that docs/benchmarks.md names.
"""

from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints, Mask, norm
from wingtrace.tracking.detections import ATTACHED, CHANGE, LEAK, PROMINENCE, SOLITUDE, Detections

# A strength is a contrast in sigmas of the local noise.
MIN_EVIDENCE = 5.0  # a track that has just so much is kept, and scores 0.5
_NOISE_SIGMAS, _CERTAIN_SIGMAS = 1.6, 30.0  # strengths that tell nothing, and everything
_NO_EVIDENCE, _ARTEFACT_SIGMAS = 0.25, 6.0  # a track below both is the sensor's or the codec's
_TEXTURE_SIGMAS = 1.8  # texture alone seldom keeps this up
_PLAIN_SKY_RATIO = 5.0  # times the scatter of the plainest surrounds
_STRIKING_SIGMAS = 14.0  # enough without any flight
_PROGRESS_FRAMES = 8  # over which progress is measured, so that jitter is none
_FLICKER_SHARE = 0.04  # the least change of size or contrast that wings cause
_FLICKER_LAGS = 2, 7  # frames; no wingbeat is in step with both
_MIN_BODY_PX = 4.0  # a smaller thing that never changes is a fault of the sensor
_LEAF_PX, _LEAF_CHANGE = 50.0, 40.0  # a size and a strength that no leaf has
_NEAR_PX, _ALIKE_RATIO = 32.0, 1.7  # a lookalike is this near, and within this ratio of contrast
_LOOKALIKES = 25  # so many rows of clutter halve a track's evidence
_MIN_STAY_FRAMES = 10  # what goes nowhere in fewer is a scrap of something else
_SORT_BOUND = 2.0**24  # beyond any place or strength
_PART_SHARE = 0.7  # of its frames; a track that spends more on a larger animal is its wing
_LIFELESS_SHARE = 0.5  # of its evidence, which a thing without any sign of life keeps


class Reason(StrEnum):
    """Why a track was rejected."""

    FAINT = "faint"  # too faint for so short a path
    STILL = "still"  # it stays with the scenery, or with the lens
    ATTACHED = "attached"  # it is part of something larger


def evidence_to_score(evidence: Floats) -> Floats:
    """Map evidence to a score from 0 to 1. It ranks tracks, and is no probability."""
    scores: Floats = 1 - 1 / (1 + (evidence / MIN_EVIDENCE) ** 2)
    return scores


def _quantiles(values: Floats, tracks: Ints, share: float = 0.5) -> Floats:
    """The quantile `share` of each track's finite values. `tracks` ascend from 0 without holes."""
    starts = np.flatnonzero(np.diff(tracks, prepend=-1))
    counts = np.bincount(tracks, np.isfinite(values))
    # One sort of keys is many times quicker than sorting by two columns.
    keys = np.sort(
        4 * _SORT_BOUND * tracks
        + np.clip(np.nan_to_num(values, nan=_SORT_BOUND), -_SORT_BOUND, _SORT_BOUND)
    )
    rows = starts + np.rint(share * np.maximum(counts - 1, 0)).astype(np.int64)
    return np.where(counts > 0, keys[rows] - 4 * _SORT_BOUND * tracks[starts], 0.0)


def _extents(points: Floats, tracks: Ints) -> Floats:
    """The diagonal of the box around most of each track."""
    sides = [_quantiles(axis, tracks, 0.97) - _quantiles(axis, tracks, 0.03) for axis in points.T]
    return norm(np.column_stack(sides))


def _flight_evidence(
    found: Detections, tracks: Ints, worths: Floats, travel: Floats, lengths: Floats
) -> Floats:
    """The evidence of flight: the places that a track passes smoothly, weighted by `worths`.

    `lengths` are how far each track must move to be at a new place.
    """
    gaps = np.diff(found.frames, prepend=0)
    steps = np.diff(found.centers, axis=0, prepend=found.centers[:1])
    follows = (np.diff(tracks, prepend=-1) == 0) & (gaps <= 2)
    speeds = steps / np.maximum(gaps, 1)[:, None]
    swerves = norm(speeds - np.roll(speeds, 1, axis=0))
    is_smooth = follows & np.roll(follows, 1)
    is_smooth &= swerves < 0.35 * norm(speeds) + 0.2 * found.sizes_px + 1
    is_first = np.diff(tracks, prepend=-1) != 0
    is_first |= np.diff(found.frames // _PROGRESS_FRAMES, prepend=0) != 0
    stretches = np.cumsum(is_first) - 1
    counts = np.bincount(stretches)
    progress = np.hypot(*(np.bincount(stretches, values * is_smooth) for values in steps.T))
    places = np.minimum(progress / lengths[tracks[is_first]], np.bincount(stretches, is_smooth))
    worth = np.bincount(stretches, worths) / counts
    passed, evidence = (
        np.bincount(tracks[is_first], values) for values in (places, places * worth)
    )
    # What swings to and fro passes the same places again.
    new_share: Floats = np.minimum(travel / lengths / np.maximum(passed, 1e-9), 1)
    return new_share * evidence


def _measure_flicker(found: Detections, tracks: Ints, strength: Floats, size: Floats) -> Floats:
    """How much size or contrast changes beyond what noise explains, in units of _FLICKER_SHARE."""
    most = np.zeros(len(size))
    for values, jitter in ((found.contrasts, 0.0), (found.sizes_px, 0.15 / size)):
        for lag in _FLICKER_LAGS:
            changes = np.abs(np.log(values / np.roll(values, lag)))
            changes[(tracks != np.roll(tracks, lag)) | (np.arange(len(tracks)) < lag)] = np.nan
            most = np.maximum(most, _quantiles(changes, tracks, 0.6) - jitter - 0.7 / strength)
    return most / _FLICKER_SHARE


def _is_part(found: Detections, tracks: Ints, evidence: Floats) -> Mask:
    """Tracks that hardly ever leave an animal with a longer one: its wing, or its head."""
    counts = np.bincount(tracks)
    rows = np.flatnonzero((evidence[tracks] >= MIN_EVIDENCE / 2) & (found.frames % 2 == 0))
    if len(rows) < 2:
        return np.zeros(len(counts), np.bool_)
    reach = found.sizes_px[rows].max() + 2
    places = np.column_stack([found.centers[rows], 2 * reach * found.frames[rows]])
    tree = KDTree(places, balanced_tree=False)
    apart, near = tree.query(places, [2, 3], distance_upper_bound=reach)
    hosts, owners = rows[np.minimum(near, len(rows) - 1)], tracks[rows]
    weights = counts * np.sqrt(np.bincount(tracks, found.sizes_px * found.contrasts) / counts)
    is_on = (apart < found.sizes_px[hosts] - 4) & (weights[tracks[hosts]] > weights[owners, None])
    shared, sampled = (np.bincount(owners, w, len(counts)) for w in (is_on.any(axis=1), None))
    return shared > _PART_SHARE * sampled


def _count_lookalikes(found: Detections, tracks: Ints, others: Mask, is_asked: Mask) -> Floats:
    """For each track that `is_asked`, how many `others` lie near it and look like it."""
    contrasts = np.log(found.contrasts) / np.log(_ALIKE_RATIO)
    sizes = np.log(found.sizes_px) / np.log(2 * _ALIKE_RATIO)
    places = np.column_stack([found.centers / _NEAR_PX, contrasts, sizes])
    counts, rows = np.full(len(found), np.nan), is_asked[tracks] & (found.frames % 2 == 0)
    tree = KDTree(places[others], balanced_tree=False)
    counts[rows] = tree.query_ball_point(places[rows], 1.0, return_length=True)
    return _quantiles(counts, tracks)


def _weigh_alone(
    found: Detections, tracks: Ints, features: Floats, keep_resting: bool
) -> tuple[Floats, NDArray[Any], Mask]:
    """Each track's evidence, reason, and whether it is on plain sky. Rows go by track and frame."""

    def median(values: Floats) -> Floats:
        return _quantiles(values, tracks)

    closed = np.clip(1 - features[:, LEAK], 0, 1) * np.where(found.roles == ATTACHED, 0.3, 1)
    counts, size, change = np.bincount(tracks), median(found.sizes_px), median(features[:, CHANGE])
    strength = np.maximum(np.maximum(change, median(features[:, PROMINENCE])), _NOISE_SIGMAS)
    solitudes = np.abs(features[:, SOLITUDE])
    solitude, travel = median(solitudes * closed), _extents(found.centers, tracks)
    roamed = travel if found.shifts is None else _extents(found.centers + found.shifts, tracks)

    # Any texture has specks, and they pass by when the camera turns unmeasured.
    alone = np.clip(np.maximum(features[:, CHANGE], solitudes), _NOISE_SIGMAS, _CERTAIN_SIGMAS)
    # A speck that is new on a plain sky is placed so surely that less of a move will do.
    is_clear = np.minimum(change, median(features[:, PROMINENCE] * closed)) > _TEXTURE_SIGMAS
    textures = found.contrasts / np.maximum(features[:, PROMINENCE], 0.1)
    is_plain = median(textures) < _PLAIN_SKY_RATIO * np.quantile(textures, 0.05)
    lengths = np.where(is_clear & is_plain & (size < _MIN_BODY_PX + 1), 0.35, 1) * (size + 2)
    flight = _flight_evidence(
        found, tracks, np.log(alone / _NOISE_SIGMAS) * closed**2, travel, lengths
    )

    # Before texture only change shows a shape, and it must last: clutter flashes up too.
    changed = median(np.minimum(features[:, CHANGE], 10 * features[:, PROMINENCE]) * closed)
    prominent = median(features[:, PROMINENCE] * closed)
    stays = travel < 2 * size + 2
    lasting = np.minimum(counts / np.where(stays, 20, 6), 1)
    shape = np.maximum(prominent * lasting, changed * np.minimum(counts / 30, 1))

    # Dust keeps its place in the frame, and scenery its place in the world.
    is_on_lens = (roamed < 1) & (travel > 2 * size)
    flicker = _measure_flicker(found, tracks, strength, size) - is_on_lens
    stir = np.maximum(travel * (roamed >= 1) / (0.15 * size + 1.5) - 1, flicker)
    # Beside other scenery, a speck that stirs a little is a leaf; at the border it is a clock.
    life = stir * np.clip(np.maximum(solitude / _STRIKING_SIGMAS, size / _LEAF_PX - 0.25), 0.15, 1)
    life = np.maximum(life, flicker * np.clip(change / _LEAF_CHANGE - 0.25, 0, 1))
    life = np.clip(life, 0, 1) + np.clip(life / 3 - 1, 0, 1)
    is_at_border = _quantiles(features[:, SOLITUDE], tracks, 0.9) < 0
    life[stays & is_at_border] = 0

    resting = _LIFELESS_SHARE * (solitude * ~is_at_border / _STRIKING_SIGMAS) ** 2
    resting += keep_resting * (change / _ARTEFACT_SIGMAS) ** 2
    resting *= (size >= _MIN_BODY_PX) & (roamed > 0.5 * travel - 0.25)
    evidence = np.clip(stir, 0, 1) * flight + MIN_EVIDENCE * life * (shape / _STRIKING_SIGMAS) ** 2
    evidence = np.maximum(evidence, MIN_EVIDENCE * np.minimum(resting, 1.5))
    evidence[stays & (counts < _MIN_STAY_FRAMES)] /= 5
    reasons = np.select(
        [
            (evidence < _NO_EVIDENCE) & (strength < _ARTEFACT_SIGMAS),
            median(closed) < 0.5,
            stays | (life < 1),
        ],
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
    tracks, features = found.tracks, found.features
    assert tracks is not None
    assert features is not None
    if not len(found):
        return pd.DataFrame({"evidence": np.empty(0), "reason": np.empty(0, object)})
    evidence, reasons, is_plain = _weigh_alone(found, tracks, features, keep_resting)
    is_part, is_kept = _is_part(found, tracks, evidence), evidence >= MIN_EVIDENCE
    # Where clutter keeps coming up, as under a rotor, one more of its kind proves little. Within a
    # swarm, one more of its kind needs less proof.
    is_clutter = (~is_kept & ~is_part & (reasons != ""))[tracks] & (
        features[:, CHANGE] > _ARTEFACT_SIGMAS / 2
    )
    solitudes = np.abs(features[:, SOLITUDE]) * (1 - features[:, LEAK])
    is_clutter &= solitudes < _NOISE_SIGMAS
    is_marginal, is_certain = (
        is_kept & (evidence < 8 * MIN_EVIDENCE),
        (evidence >= 2 * MIN_EVIDENCE)[tracks],
    )
    is_certain &= (features[:, PROMINENCE] > _TEXTURE_SIGMAS) & (features[:, LEAK] < 0.5)
    is_marginal &= _quantiles(solitudes, tracks) < 2 * _NOISE_SIGMAS
    clutter = _count_lookalikes(found, tracks, is_clutter, is_marginal)
    swarm = _count_lookalikes(
        found, tracks, is_certain, is_plain & ~is_kept & (evidence > MIN_EVIDENCE / 4)
    )
    evidence *= np.minimum(1 + swarm / (3 * _LOOKALIKES), 4) / (1 + clutter / _LOOKALIKES)
    evidence[is_part], reasons[is_part] = (
        np.minimum(evidence[is_part], MIN_EVIDENCE) / 3,
        Reason.ATTACHED,
    )
    return pd.DataFrame({"evidence": evidence, "reason": reasons})
