"""Matching a recording's views, and noticing a late camera or a rig that was read wrongly."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.core.arrays import Floats, finite_median
from wingtrace.core.checks import Check
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detections import Detections, at_common_frames
from wingtrace.tracking.matching.animals import AnimalIdentifier
from wingtrace.tracking.matching.epipolar import (
    MAX_ERROR_SHARE,
    MIN_NOISE_PX,
    CameraView,
    measure_pair_noises,
)
from wingtrace.tracking.matching.stretches import Matches, match_leftovers, match_stretches

_MAX_LAG_FRAMES = 12  # each lag that is tried costs one matching of the sample
_SHARPEST_PX = 0.03  # a floor for the noise, low enough that exact views still rank
_SAMPLE_ROWS, _MIN_SAMPLE_FRAMES = 2500, 24  # rows are a camera's

_ENOUGH_ROWS = 40  # in two cameras, before the rig is examined
LEFT_OUT_SHARE = 0.25  # of the best camera's share of matched detections
_HOPELESS_SHARE = 0.012  # noise, as a share of the image's longer side
MISREAD = "the views match far better after"


@dataclass(frozen=True)
class _MatchQuality:
    """How well views match. `evidence` grows with each matched coordinate, and its closeness."""

    evidence: float
    noise_px: float
    witnessed: float  # the share of matches that no camera fails to see; NaN for two cameras
    matched: float  # the share of the emptiest view's detections
    pairs_px: Floats  # (cameras, cameras) noises


def _rate_matching(views: Sequence[CameraView]) -> _MatchQuality:
    noises_px = measure_pair_noises(views, _SHARPEST_PX)
    matches = match_stretches(views, np.maximum(noises_px, MIN_NOISE_PX))
    if not len(matches.frames):
        return _MatchQuality(0.0, np.inf, 0.0, 0.0, noises_px)
    seen = matches.rows >= 0
    widest_px = MAX_ERROR_SHARE * max(views[0].camera.lens.size)
    return _MatchQuality(
        float(np.sum(2 * seen.sum(axis=1) - 3) * np.nanmean(np.log(widest_px / noises_px))),
        finite_median(noises_px),
        float(np.mean(matches.unseen == 0)) if len(views) > 2 else np.nan,
        len(seen) / max(sorted(map(len, views))[-2], 1),
        noises_px,
    )


def _sample_frames(found: Sequence[Detections]) -> list[Detections]:
    """A short run of frames with enough in it to try many explanations quickly."""
    frames = np.sort(np.concatenate([view.frames for view in found]))
    middle, half = len(frames) // 2, _SAMPLE_ROWS * len(found) // 2
    first, last = frames[max(middle - half, 0)], frames[min(middle + half, len(frames) - 1)]
    spare = max(_MIN_SAMPLE_FRAMES - (last - first), 0) // 2
    return [view.between(first - spare, last + spare + 1) for view in found]


def _delayed(view: CameraView, lag: int) -> CameraView:
    return replace(view, frames=view.frames - lag)


def find_lags(rig: Rig, found: Sequence[Detections]) -> Rig:
    """The rig with the whole lags at which its cameras' detections match clearly better, if any."""
    common = [at_common_frames(c, view)[0] for c, view in zip(rig.cameras, found, strict=True)]
    views = list(map(CameraView.of, rig.cameras, _sample_frames(common)))
    lags, now = [0] * len(views), _rate_matching(views)

    def best_of(options: Sequence[int]) -> tuple[_MatchQuality, int, int]:
        trials = (
            (_rate_matching([*views[:c], _delayed(views[c], lag), *views[c + 1 :]]), c, lag)
            for c in range(len(views) == 2, len(views))
            for lag in options
            if lag and not lags[c]
        )
        return max(trials, key=lambda trial: trial[0].evidence, default=(now, 0, 0))

    for _ in views[1:]:
        best, camera, lag = best_of(range(-_MAX_LAG_FRAMES, _MAX_LAG_FRAMES + 1))
        if best.evidence <= 1.1 * now.evidence or best.matched < 0.4:
            break
        now, lags[camera], views[camera] = best, lag, _delayed(views[camera], lag)
        if now.matched > 0.7 and not now.witnessed < 0.7:
            break
    pairs = zip(rig.cameras, lags, strict=True)
    return (
        rig.timed(c.timing.shifted(lag * c.timing.rate) for c, lag in pairs) if any(lags) else rig
    )


def _other_readings(
    cameras: Sequence[Camera], found: Sequence[Detections]
) -> Iterator[tuple[list[CameraView], str]]:
    """The views under each common mistake in reading a rig, with words that tell the remedy."""
    flipped = [
        replace(view, centers=view.centers * [1, -1] + [0, camera.lens.size[1] - 1])
        for camera, view in zip(cameras, found, strict=True)
    ]
    why = (
        "flipping y: the rig counts pixels from the other end. DLT coefficients made with DLTdv "
        '5-7 or Argus need `origin="bottom-left"`'
    )
    yield list(map(CameraView.of, cameras, flipped)), why
    for order in list(permutations(cameras))[1:] if len(cameras) <= 4 else []:
        names = ",".join(camera.name for camera in order)
        why = f'taking the views to be {names}: give `cameras="{names}"`'
        yield list(map(CameraView.of, order, found)), why


def _find_misreading(
    cameras: Sequence[Camera], found: Sequence[Detections], now: _MatchQuality
) -> str | None:
    """A warning, if the views match far better with y flipped or in another order."""
    fits = ((_rate_matching(views), why) for views, why in _other_readings(cameras, found))
    fit, why = max(fits, key=lambda reading: reading[0].evidence)
    is_close = fit.noise_px < _HOPELESS_SHARE / 2 * max(cameras[0].lens.size)
    if is_close and fit.evidence > 2 * now.evidence and fit.matched > 0.4:
        return f"{MISREAD} {why}. Do not use this result."
    return None


def _faces_backward(
    cameras: Sequence[Camera], found: Sequence[Detections], now: _MatchQuality
) -> bool:
    """Whether the cameras look the other way, which DLT coefficients do not tell."""
    turned = list(map(CameraView.of, [camera.facing_back() for camera in cameras], found))
    return now.matched < 0.4 and _rate_matching(turned).evidence > 2 * now.evidence


def _match_usable_views(
    views: list[CameraView], noises_px: Floats
) -> tuple[list[CameraView], Matches]:
    """Match, but leave out a camera that matches little and so only adds ghosts."""
    matches = match_stretches(views, noises_px)
    shares = np.sum(matches.rows >= 0, axis=0) / np.maximum(list(map(len, views)), 1)
    is_wrong = shares < LEFT_OUT_SHARE * shares.max()
    if shares[is_wrong].any() and np.mean(matches.unseen > 0) > 0.5:
        views = [view.only(slice(0)) if is_wrong[c] else view for c, view in enumerate(views)]
        matches = match_stretches(views, noises_px)
    return views, match_leftovers(views, noises_px, matches)


class Matcher:
    """Matches a recording's views window by window, and keeps what is needed to judge the rig.

    With `unsure_facing`, the rig came from DLT coefficients, and may have to be turned round.
    Unless it is `examined`, nothing else is tried.
    """

    def __init__(
        self, rig: Rig, longest_gap: int, unsure_facing: bool = False, examined: bool = True
    ) -> None:
        self.rig, self.noise_px, self._unsure_facing = rig, np.nan, unsure_facing
        self._identifier, self._is_examined = AnimalIdentifier(longest_gap), not examined
        self.misreading: str | None = None
        self._noises: deque[tuple[int, Floats]] = deque(maxlen=15)
        self._angle_deg, self._matches, self._unseen = np.nan, 0, 0

    def _examine(self, found: Sequence[Detections]) -> None:
        sample = _sample_frames(found)
        views = list(map(CameraView.of, self.rig.cameras, sample))
        fit = _rate_matching(views)
        if self._unsure_facing and _faces_backward(self.rig.cameras, sample, fit):
            self.rig = replace(self.rig, cameras=tuple(c.facing_back() for c in self.rig.cameras))
            views = list(map(CameraView.of, self.rig.cameras, sample))
            fit = _rate_matching(views)
        if fit.witnessed < 0.7 or fit.matched < 0.6 or fit.noise_px > 2:
            self.misreading = _find_misreading(self.rig.cameras, sample, fit)

    def _usual_noises_px(self, views: Sequence[CameraView]) -> Floats:
        """The median noise over recent windows, weighted by rows, as a sparse one misleads."""
        self._noises.append((sorted(map(len, views))[-2], measure_pair_noises(views)))
        counts, history = (np.array(column) for column in zip(*self._noises, strict=True))
        order = np.argsort(history, axis=0)
        is_known = np.isfinite(np.take_along_axis(history, order, 0))
        weights = np.cumsum(counts[order] * is_known, axis=0)
        middle = np.take_along_axis(order, np.argmax(2 * weights >= weights[-1], axis=0)[None], 0)
        noises: Floats = np.take_along_axis(history, middle, 0)[0]
        # A pair that fits far worse than the best shares no animals, or has a wrong camera.
        worst = min(
            max(5 * np.fmin.reduce(noises.ravel()), 3.0),
            _HOPELESS_SHARE * geometry.longest_side_px(self.rig),
        )
        return np.where(noises <= worst, noises, np.nan)

    def match(self, found: Sequence[Detections]) -> list[Detections]:
        """Return the same rows at the common frames, with the animals as their `tracks`."""
        linked = sorted(np.count_nonzero(v.tracks >= 0) for v in found if v.tracks is not None)
        if not self._is_examined and linked[-2] >= _ENOUGH_ROWS:
            self._is_examined = True
            self._examine(found)
        animals = [np.full(len(view), -1) for view in found]
        if linked[-2]:
            views = list(map(CameraView.of, self.rig.cameras, found))
            noises_px = self._usual_noises_px(views)
            views, matches = _match_usable_views(views, noises_px)
            if len(matches.frames):
                self.noise_px = finite_median(noises_px)
                self._matches += len(matches.frames)
                self._unseen += int(np.count_nonzero(matches.unseen))
                body_px = finite_median(np.concatenate([view.sizes_px for view in found]))
                owners = self._identifier.identify(self.rig, views, matches, self.noise_px, body_px)
                for column, view, numbers in zip(animals, views, owners, strict=True):
                    column[view.rows] = numbers
        return [replace(view, tracks=column) for view, column in zip(found, animals, strict=True)]

    def measure_ray_angle(self, tracks: Tracks) -> None:
        if len(tracks) and np.isnan(self._angle_deg):
            everyone = np.ones((len(self.rig), len(tracks)), dtype=bool)
            self._angle_deg = geometry.typical_ray_angle_deg(self.rig, tracks.positions, everyone)

    def check_rig(self) -> Iterator[Check | str]:
        if self.rig.mirrored:
            yield MIRRORED_WARNING
        yield self.misreading or geometry.check_ray_angle(self._angle_deg)

    @property
    def missed(self) -> float:
        """The share of the matches that a camera has in view, and does not see."""
        return self._unseen / max(self._matches, 1)
