"""One camera's detections, linked into tracks."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Ints, Mask, expand_ranges, norm
from wingtrace.tracking.detections import ATTACHED, CHANGE, SIGN, Detections
from wingtrace.tracking.linking.association import associate
from wingtrace.tracking.linking.kalman import MotionModel, Tracklets
from wingtrace.tracking.linking.scoring import MIN_EVIDENCE, evidence_to_score, weigh_tracks
from wingtrace.tracking.linking.stitching import is_repeated, stitch

_DEFAULT_MODEL = MotionModel(noise=0.7, agility=0.15, pace=2.0)  # until one has been fitted
_MIN_NOISE_PX = 0.25  # keeps the gate from closing on very clean tracks
_SHARP_PX = 12.0  # the centre of an animal larger than this is less precise
_MIN_TRACKLET_ROWS, _MIN_TRACK_ROWS = 3, 4  # two rows fit any velocity
_MOVING_SIGMAS = 5.0  # a detection with less CHANGE may be noise, or part of the background


def _variances(found: Detections) -> Floats:
    return 1 + (np.minimum(found.sizes_px, 10 * _SHARP_PX) / _SHARP_PX) ** 2


def _renumber(tracks: Ints, kept: Mask) -> Ints:
    """Number the `kept` rows' tracks in order of appearance, and give the others -1."""
    numbers = np.full(len(tracks), -1)
    numbers[kept] = pd.factorize(tracks[kept])[0]
    return numbers


def _drop_short(tracks: Ints, least: int) -> Ints:
    return _renumber(tracks, (tracks >= 0) & (np.bincount(tracks + 1)[tracks + 1] >= least))


def _to_tracklets(found: Detections, tracks: Ints) -> Tracklets:
    rows = np.flatnonzero(tracks >= 0)
    variances = np.repeat(_variances(found)[rows, None], 2, axis=1)
    return Tracklets.from_rows(tracks[rows], found.frames[rows], found.centers[rows], variances)


def _extremes(tracks: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The least and greatest value in each row's track."""
    low, high = (np.full(tracks.max(initial=0) + 2, bound) for bound in (np.inf, -np.inf))
    np.fmin.at(low, tracks, values)
    np.fmax.at(high, tracks, values)
    return low[tracks], high[tracks]


def _is_frozen(found: Detections, longest: int) -> Mask:
    """Rows of frames that only repeat the last, as while a thermal camera's shutter is closed."""
    changes = np.full(len(found), np.inf) if found.features is None else found.features[:, CHANGE]
    is_mover = changes > _MOVING_SIGMAS
    movers = found.rows(is_mover)
    frames, starts, counts = np.unique(movers.frames, return_index=True, return_counts=True)
    if len(frames) < 2:
        return np.zeros(len(found), np.bool_)
    probes = starts[1:, None] + counts[1:, None] * np.arange(1, 8, 2) // 8
    probe, before = expand_ranges(np.repeat(starts[:-1], 4), np.repeat(starts[1:], 4))
    centers = movers.centers
    apart = norm(centers.take(probes.ravel()[probe], 0) - centers.take(before, 0))
    nearest = np.minimum.reduceat(apart, np.flatnonzero(np.diff(probe, prepend=-1)))
    moved = np.r_[np.inf, np.sort(nearest.reshape(-1, 4), axis=1)[:, 2], 1.0]
    is_still, places = moved < 0.2, np.arange(len(moved))
    last = np.maximum.accumulate(np.where(is_still, 0, places))
    following = np.minimum.accumulate(np.where(is_still, len(frames), places)[::-1])[::-1]
    is_abrupt = (np.minimum(moved[last], moved[following]) > 1.5) & (last > 0)
    is_frozen = (is_still & is_abrupt & (following - last <= longest))[:-1]
    rows = np.flatnonzero(is_mover & np.isin(found.frames, frames[is_frozen]))
    frozen = np.zeros(len(found), np.bool_)
    if len(rows):  # what was at its place before the others stopped is merely resting
        earlier = frames[last[np.searchsorted(frames, found.frames[rows])] - 1]
        tree = KDTree(np.column_stack([found.centers, 9.0 * found.frames]), balanced_tree=False)
        frozen[rows] = tree.query(np.column_stack([found.centers[rows], 9.0 * earlier]))[0] > 1
    return frozen


def _link_frames(found: Detections, motion: MotionModel) -> Ints:
    """Link detections from frame to frame. Returns each row's tracklet, or -1."""
    order = np.lexsort((found.centers[:, 0], found.frames))
    signs = np.ones(len(found)) if found.features is None else found.features[:, SIGN]
    appearance = np.log(found.contrasts), np.log(found.sizes_px), signs
    variances = motion.noise**2 * _variances(found)
    spots = np.column_stack([found.centers, *appearance, variances, found.roles])
    bounds = np.searchsorted(found.frames, np.arange(found.frames[0], found.frames[-1] + 2))
    area = np.prod(np.maximum(3.5 * found.centers[:: 1 + len(found) // 2000].std(axis=0), 100.0))
    crowd = len(found) / np.count_nonzero(np.diff(bounds))
    miss_cost = float(np.log(area / crowd / (2 * np.pi))) + 3.0
    tracks = np.empty(len(found), np.int64)
    drift = motion.agility * motion.pace / motion.noise
    tracks[order] = associate(spots[order], bounds, motion.agility, drift, miss_cost)
    # A track that never leaves another animal again has been following its wing.
    _, last = _extremes(tracks, np.where(found.roles == ATTACHED, np.nan, found.frames))
    return _drop_short(np.where(found.frames <= last, tracks, -1), _MIN_TRACKLET_ROWS)


def _travels(found: Detections, tracks: Ints) -> Mask:
    """Rows of the tracks that leave their place."""
    travel = np.hypot(*(np.subtract(*_extremes(tracks, axis)) for axis in found.centers.T))
    travels: Mask = travel > np.clip(_extremes(tracks, found.sizes_px)[0], 3.0, 20.0)
    return travels


class Linker:
    """Links one camera's detections a window at a time, and remembers how its animals move.

    Detections that have `features` are scored, with their evidence multiplied by `sensitivity`. Of
    others, those that never move are left out, unless `keep_resting`.
    """

    def __init__(
        self, longest_gap: int, keep_resting: bool = False, sensitivity: float = 1.0
    ) -> None:
        self._longest_gap, self._keep_resting = longest_gap, keep_resting
        self._sensitivity = sensitivity
        self._motion = _DEFAULT_MODEL
        self._fitted_rows = 0
        self._proven = pd.Series(dtype=float)  # the last window's animals' evidence, by serial

    def _fit_motion_model(self, found: Detections, tracks: Ints) -> bool:
        """Refit the motion model if there is twice as much data. Returns whether it changed."""
        is_model = (tracks >= 0) & _travels(found, tracks)
        if found.features is not None:
            evidence = weigh_tracks(replace(found, tracks=tracks))["evidence"].to_numpy()
            is_model &= np.append(evidence, 0)[tracks] >= MIN_EVIDENCE
        if is_model.sum() <= 2 * self._fitted_rows:
            return False
        if measured := _to_tracklets(found, _renumber(tracks, is_model)).fit_motion_model():
            self._motion, self._fitted_rows = measured.widened(_MIN_NOISE_PX), is_model.sum()
        return bool(measured)

    def _link_shot(self, found: Detections) -> Ints:
        tracks = _link_frames(found, self._motion)
        if len(found) > 2 * self._fitted_rows and self._fit_motion_model(found, tracks):
            tracks = _link_frames(found, self._motion)
        for gap in (self._longest_gap // 4, self._longest_gap):
            chains = stitch(_to_tracklets(found, tracks), self._motion, gap)
            tracks = np.append(chains, -1)[tracks]
            tracks[is_repeated(tracks, found.frames)] = -1
        return tracks

    def _score_tracks(self, found: Detections, tracks: Ints) -> Detections:
        verdicts = weigh_tracks(replace(found, tracks=tracks), self._keep_resting)
        evidence = np.append(self._sensitivity * verdicts["evidence"].to_numpy(), 0)
        # An animal that has landed is still an animal.
        np.fmax.at(evidence, tracks, self._proven.reindex(found.serials).to_numpy())
        evidence, reasons = evidence[tracks], np.append(verdicts["reason"].to_numpy(), "")[tracks]
        is_animal = (tracks >= 0) & (evidence >= MIN_EVIDENCE)
        self._proven = pd.Series(evidence[is_animal], found.serials[is_animal])
        return replace(
            found,
            tracks=_renumber(tracks, is_animal),
            rejects=_renumber(tracks, (reasons != "") & ~is_animal),
            scores=evidence_to_score(evidence),
            reasons=reasons,
        )

    def link(self, found: Detections) -> Detections:
        """Return the same rows with `tracks` numbered from 0. Tracks that they came with stay."""
        if found.tracks is not None:
            return replace(found, tracks=_renumber(found.tracks, found.tracks >= 0))
        tracks = np.full(len(found), -1)
        is_live = ~_is_frozen(found, self._longest_gap)
        shots = np.zeros(len(found), np.int64) if found.shots is None else found.shots
        for shot in np.unique(shots[is_live]):
            in_shot = self._link_shot(found.rows(rows := is_live & (shots == shot)))
            tracks[rows] = np.where(in_shot < 0, -1, in_shot + tracks.max() + 1)
        tracks = _drop_short(tracks, _MIN_TRACK_ROWS)
        if found.features is not None:
            return self._score_tracks(found, tracks)
        is_kept = (tracks >= 0) & (self._keep_resting | _travels(found, tracks))
        return replace(found, tracks=_renumber(tracks, is_kept))
