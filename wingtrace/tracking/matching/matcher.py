"""Matching a recording's views, and diagnosing a late camera or a rig that was read wrongly."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.core.arrays import Floats, finite_median
from wingtrace.core.errors import listing
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.animals import AnimalIdentifier
from wingtrace.tracking.matching.epipolar import (
    MAX_ERROR_SHARE,
    MIN_NOISE_PX,
    CameraView,
    measure_pair_noises,
)
from wingtrace.tracking.matching.stretches import Matches, match_leftovers, match_stretches

_MAX_LAG_FRAMES = 8  # each lag that is tried costs one matching of the sample
_SHARPEST_PX = 0.03  # a floor for the noise, low enough that exact views still rank
_SAMPLE_ROWS, _MIN_SAMPLE_FRAMES = 2500, 24  # rows are a camera's

_ENOUGH_ROWS = 40  # in two cameras, before the rig and the lags are examined
_LEFT_OUT_SHARE = 0.25  # of the best camera's share of matched detections
_UNTRUSTED_SHARE, _HOPELESS_SHARE = 0.005, 0.012  # noise, as a share of the image's longer side
_RIG_ADVICE = (
    "Check that the rig is this recording's. `calibrate refine` mends a camera that has moved, "
    "or is out of step."
)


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


def _find_lags(views: Sequence[CameraView], now: _MatchQuality) -> list[int]:
    """How many frames later than the others each camera shows the same instant."""
    lags, views = [0] * len(views), list(views)

    def best_of(options: Sequence[int]) -> tuple[_MatchQuality, int, int]:
        trials = (
            (_rate_matching([*views[:c], _delayed(views[c], lag), *views[c + 1 :]]), c, lag)
            for c in range(len(views) == 2, len(views))
            for lag in options
            if lag and not lags[c]
        )
        return max(trials, key=lambda trial: trial[0].evidence, default=(now, 0, 0))

    # With no third view to confirm it, a lag could be mimicked by a camera that is tilted.
    clearly = 1.1 if len(views) > 2 else 1.25
    while now.matched < 0.7 or now.witnessed < 0.7 or best_of((-1, 1))[0].evidence > now.evidence:
        # A best lag at either end only shows that the true one lies further out.
        best, camera, lag = best_of(range(-_MAX_LAG_FRAMES - 1, _MAX_LAG_FRAMES + 2))
        if (
            best.evidence <= clearly * now.evidence
            or best.matched < 0.4
            or abs(lag) > _MAX_LAG_FRAMES
        ):
            break
        # A camera that has been turned fits no lag, though some do less harm than others.
        camera_px = np.fmin.reduce(best.pairs_px[camera])
        if not camera_px <= max(4 * np.fmin.reduce(best.pairs_px, None), 2.0):
            break
        now, lags[camera], views[camera] = best, lag, _delayed(views[camera], lag)
    return lags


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
    if fit.evidence > 2 * now.evidence and fit.matched > 0.4:
        return f"the views match far better after {why}. Do not use this result."
    return None


def _faces_backward(
    cameras: Sequence[Camera], found: Sequence[Detections], now: _MatchQuality
) -> bool:
    """Whether the cameras look the other way, which DLT coefficients do not tell."""
    turned = list(map(CameraView.of, [camera.facing_back() for camera in cameras], found))
    return now.matched < 0.4 and _rate_matching(turned).evidence > 2 * now.evidence


def _footage_advice(hindrances: Mapping[str, str], names: Iterable[str]) -> str | None:
    """Advice from what is known to be wrong with these cameras' footage, if anything is."""
    causes = "; ".join(f"{name} is {hindrances[name]}" for name in names if name in hindrances)
    return f"The likely cause is the footage: {causes}. Deal with that first." if causes else None


def _match_usable_views(
    views: list[CameraView], noises_px: Floats
) -> tuple[list[CameraView], Matches]:
    """Match, but leave out a camera that matches little and so only adds ghosts."""
    matches = match_stretches(views, noises_px)
    shares = np.sum(matches.rows >= 0, axis=0) / np.maximum(list(map(len, views)), 1)
    is_wrong = shares < _LEFT_OUT_SHARE * shares.max()
    if shares[is_wrong].any() and np.mean(matches.unseen > 0) > 0.5:
        views = [view.only(slice(0)) if is_wrong[c] else view for c, view in enumerate(views)]
        matches = match_stretches(views, noises_px)
    return views, match_leftovers(views, noises_px, matches)


class Matcher:
    """Matches a recording's views window by window, and keeps what is needed to judge the rig.

    With `find_lags`, a camera that is a few frames out of step is put right. With `unsure_facing`,
    the rig came from DLT coefficients, and may have to be turned round.
    """

    def __init__(self, rig: Rig, longest_gap: int, find_lags: bool, unsure_facing: bool) -> None:
        self.rig, self.lags, self.noise_px = rig, [0] * len(rig), np.nan
        self._find_lags, self._unsure_facing = find_lags, unsure_facing
        self._identifier, self._is_examined = AnimalIdentifier(longest_gap), False
        self._misreading: str | None = None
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
            self._misreading = _find_misreading(self.rig.cameras, sample, fit)
        if self._find_lags and not self._misreading:
            self.lags = _find_lags(views, fit)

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
        worst = min(max(5 * np.fmin.reduce(noises.ravel()), 3.0), _HOPELESS_SHARE * self._image_px)
        return np.where(noises <= worst, noises, np.nan)

    @property
    def _image_px(self) -> int:
        return max(max(camera.lens.size) for camera in self.rig.cameras)

    def match(self, found: Sequence[Detections]) -> list[Detections]:
        """Return the same rows at the common frames, with the animals as their `tracks`."""
        linked = sorted(np.count_nonzero(v.tracks >= 0) for v in found if v.tracks is not None)
        if not self._is_examined and linked[-2] >= _ENOUGH_ROWS:
            self._is_examined = True
            self._examine(found)
        found = [replace(v, frames=v.frames - lag) for v, lag in zip(found, self.lags, strict=True)]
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

    def warnings(
        self,
        linked: Sequence[int],
        matched: Sequence[int],
        error_px: float,
        hindrances: Mapping[str, str] | None = None,
    ) -> Iterator[str]:
        """Yield warnings, given each camera's `linked` and `matched` rows and the paths' error.

        `hindrances` say by a camera's name what is wrong with its footage, as "partly blind".
        """
        if self.rig.mirrored:
            yield MIRRORED_WARNING
        if self._misreading:
            yield self._misreading
            return
        for name, lag in zip(self.rig.names, self.lags, strict=True):
            if lag:
                yield (
                    f"{name} shows each instant {abs(lag)} frame{'s' * (abs(lag) > 1)} "
                    f"{'later' if lag > 0 else 'earlier'} than the others, which has been allowed "
                    "for. Check the synchronisation; `offsets` sets it."
                )
        shares = {n: m / k for n, m, k in zip(self.rig.names, matched, linked, strict=True) if k}
        if len(shares) < 2:
            return
        hindrances = hindrances or {}
        advice = _footage_advice(hindrances, shares) or _RIG_ADVICE
        if (best := max(shares.values())) < 0.4:
            yield (
                f"only {best:.0%} of the detections match another camera's, so the tracks may be "
                f"coincidences. {advice}"
            )
        elif left_out := [name for name, share in shares.items() if share < _LEFT_OUT_SHARE * best]:
            cause = _footage_advice(hindrances, left_out)
            cause = cause or f"Unless it looks elsewhere, it is wrong. {_RIG_ADVICE}"
            yield f"hardly any animal in {listing(left_out)} matches the other cameras. {cause}"
        elif self._unseen > 0.5 * self._matches:
            yield (
                f"{self._unseen / self._matches:.0%} of the points are not seen by a camera that "
                f"has them in view. {advice}"
            )
        else:  # many match, so how closely they do is a matter of the rig
            advice = _RIG_ADVICE
        if (worst_px := np.fmax(self.noise_px, error_px)) > _UNTRUSTED_SHARE * self._image_px:
            yield f"the views disagree by {worst_px:.1f} px in a typical point. {advice}"
        if self._angle_deg < geometry.MIN_RAY_ANGLE_DEG:
            yield geometry.narrow_angle_warning(self._angle_deg)
