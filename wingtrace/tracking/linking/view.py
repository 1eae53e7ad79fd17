"""One camera's detections, linked into tracks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, Mask, length_of, ranges
from wingtrace.tracking.detections import ATTACHED, Detections
from wingtrace.tracking.linking.following import follow
from wingtrace.tracking.linking.motion import Motion, Paths
from wingtrace.tracking.linking.stitching import is_repeated, stitch

_UNMEASURED = Motion(noise=0.7, agility=0.15, pace=2.0)
_LEAST_NOISE_PX = 0.25
_SHARP_PX = 12.0  # the centre of an animal larger than this is less sure
_LEAST_PIECE, _LEAST_TRACK = 3, 4
_RESTING_AREA_PX = 30  # a smaller thing that never moves is a fault of the sensor


def _variances(found: Detections) -> Floats:
    return 1 + (np.minimum(found.sizes_px, 10 * _SHARP_PX) / _SHARP_PX) ** 2


def _renumbered(tracks: Ints, kept: Mask) -> Ints:
    """In the order in which they appear, so that nothing depends on the old numbers."""
    numbers = np.full(len(tracks), -1)
    numbers[kept] = pd.factorize(tracks[kept])[0]
    return numbers


def _without_short(tracks: Ints, least: int) -> Ints:
    return _renumbered(tracks, (tracks >= 0) & (np.bincount(tracks + 1)[tracks + 1] >= least))


def _paths(found: Detections, tracks: Ints) -> Paths:
    rows = np.flatnonzero(tracks >= 0)
    variances = np.repeat(_variances(found)[rows, None], 2, axis=1)
    return Paths.of(tracks[rows], found.frames[rows], found.centers[rows], variances)


def _extremes(tracks: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The least and greatest value in each row's track."""
    low, high = (np.full(tracks.max(initial=0) + 2, bound) for bound in (np.inf, -np.inf))
    np.fmin.at(low, tracks, values)
    np.fmax.at(high, tracks, values)
    return low[tracks], high[tracks]


def _is_frozen(found: Detections) -> Mask:
    """Rows of frames that only repeat the last, as while a thermal camera's shutter is closed."""
    frames, starts, counts = np.unique(found.frames, return_index=True, return_counts=True)
    probes = starts[1:, None] + counts[1:, None] * np.arange(1, 8, 2) // 8
    probe, before = ranges(np.repeat(starts[:-1], 4), np.repeat(starts[1:], 4))
    apart = length_of(found.centers.take(probes.ravel()[probe], 0) - found.centers.take(before, 0))
    nearest = np.minimum.reduceat(apart, np.flatnonzero(np.diff(probe, prepend=-1)))
    moved = np.append(np.inf, np.sort(nearest.reshape(-1, 4), axis=1)[:, 2])
    is_still = moved < 0.2
    last_moving = np.maximum.accumulate(np.where(is_still, 0, np.arange(len(frames))))
    frozen: Mask = np.repeat(is_still & (moved[last_moving] > 1.5) & (last_moving > 0), counts)
    return frozen


def _pieces(found: Detections, motion: Motion) -> Ints:
    order = np.lexsort((found.centers[:, 0], found.frames))
    spots = np.column_stack(
        [
            found.centers,
            np.log(found.contrasts),
            np.log(found.sizes_px),
            motion.noise**2 * _variances(found),
            found.roles,
        ]
    )
    bounds = np.searchsorted(found.frames, np.arange(found.frames[0], found.frames[-1] + 2))
    area = np.prod(np.maximum(3.5 * found.centers[:: 1 + len(found) // 2000].std(axis=0), 100.0))
    crowd = len(found) / np.count_nonzero(np.diff(bounds))
    rival = float(np.log(area / crowd / (2 * np.pi))) + 3.0
    tracks = np.empty(len(found), np.int64)
    drift = motion.agility * motion.pace / motion.noise
    tracks[order] = follow(spots[order], bounds, motion.agility, drift, rival)
    # A track that never leaves another animal again has been following its wing.
    _, last = _extremes(tracks, np.where(found.roles == ATTACHED, np.nan, found.frames))
    return _without_short(np.where(found.frames <= last, tracks, -1), _LEAST_PIECE)


class Linker:
    """Links one camera's detections a stretch at a time, and remembers how its animals move."""

    def __init__(self, longest_gap: int, keep_resting: bool = False) -> None:
        self._longest_gap, self._keep_resting = longest_gap, keep_resting
        self._motion: Motion | None = None
        self._measured_on = 0

    def _is_alive(self, found: Detections, tracks: Ints) -> Mask:
        """Blinking pixels and stirring leaves stay where they are."""
        ranges = [_extremes(tracks, values) for values in found.centers.T]
        travel = np.hypot(*(high - low for low, high in ranges))
        size = _extremes(tracks, found.sizes_px)[0]
        alive: Mask = (travel > np.clip(size, 3.0, 20.0)) | (
            self._keep_resting & (size**2 >= _RESTING_AREA_PX)
        )
        return alive

    def _linked(self, found: Detections) -> Ints:
        tracks = _pieces(found, self._motion or _UNMEASURED)
        if len(found) > 2 * self._measured_on:
            alive = _renumbered(tracks, (tracks >= 0) & self._is_alive(found, tracks))
            if measured := _paths(found, alive).measured_motion():
                self._motion = measured.widened(_LEAST_NOISE_PX)
                self._measured_on, tracks = len(found), _pieces(found, self._motion)
        for gap in (self._longest_gap // 4, self._longest_gap):
            chains = stitch(_paths(found, tracks), self._motion or _UNMEASURED, gap)
            tracks = np.append(chains, -1)[tracks]
            tracks[is_repeated(tracks, found.frames)] = -1
        return _without_short(np.where(self._is_alive(found, tracks), tracks, -1), _LEAST_TRACK)

    def link(self, found: Detections) -> Detections:
        """The same rows, with `tracks` numbered from 0. Tracks that they came with are kept."""
        if found.tracks is not None:
            return replace(found, tracks=_renumbered(found.tracks, found.tracks >= 0))
        tracks = np.full(len(found), -1)
        if len(found):
            moving = ~_is_frozen(found) | self._keep_resting
            tracks[moving] = self._linked(found.rows(moving))
        return replace(found, tracks=tracks)
