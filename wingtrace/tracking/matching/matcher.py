"""Matching a recording's views window by window, and judging how well that went."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.core.arrays import Floats, finite_median
from wingtrace.core.errors import listing
from wingtrace.core.tracks import Tracks
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching import diagnosis
from wingtrace.tracking.matching.animals import Identifier
from wingtrace.tracking.matching.epipolar import View, pair_noises_px
from wingtrace.tracking.matching.stretches import Matches, match_stretches, with_stragglers

_ENOUGH_ROWS = 40
_LEFT_OUT = 0.25  # of the best camera's share of matched detections
_UNTRUSTED, _HOPELESS = 0.005, 0.012  # noise, as a share of the image's longer side
_CHECKS = (
    "Check that the rig is this recording's. `calibrate refine` mends a camera that has moved, "
    "or is out of step."
)


def _advice(hindrances: Mapping[str, str], names: Iterable[str]) -> str | None:
    """The known reasons why these cameras match badly, which come before doubts of the rig."""
    causes = "; ".join(f"{name} is {hindrances[name]}" for name in names if name in hindrances)
    return f"The likely cause is the footage: {causes}. Deal with that first." if causes else None


def _without_wrong_cameras(views: list[View], noises_px: Floats) -> tuple[list[View], Matches]:
    """A camera that misses what the others match, and matches little itself, only adds ghosts."""
    matches = match_stretches(views, noises_px)
    shares = np.sum(matches.rows >= 0, axis=0) / np.maximum(list(map(len, views)), 1)
    is_wrong = shares < _LEFT_OUT * shares.max()
    if shares[is_wrong].any() and np.mean(matches.unseen > 0) > 0.5:
        views = [
            view.only(slice(0)) if wrong else view
            for view, wrong in zip(views, is_wrong, strict=True)
        ]
        matches = match_stretches(views, noises_px)
    return views, with_stragglers(views, noises_px, matches)


class Matcher:
    """With `find_lags`, a camera that is a few frames out of step is put right.

    With `unsure_facing`, the rig came from DLT coefficients.
    """

    def __init__(self, rig: Rig, longest_gap: int, find_lags: bool, unsure_facing: bool) -> None:
        self.rig, self.lags, self.noise_px = rig, [0] * len(rig), np.nan
        self._find_lags, self._unsure_facing = find_lags, unsure_facing
        self._identifier, self._is_examined = Identifier(longest_gap), False
        self._misreading: str | None = None
        self._noises: deque[tuple[int, Floats]] = deque(maxlen=15)
        self._angle_deg, self._matches, self._unseen = np.nan, 0, 0

    def _examine(self, found: Sequence[Detections]) -> None:
        sample = diagnosis.busiest(found)
        views = list(map(View.of, self.rig.cameras, sample))
        fit = diagnosis.fit_of(views)
        if self._unsure_facing and diagnosis.faces_backward(self.rig.cameras, sample, fit):
            self.rig = replace(self.rig, cameras=tuple(c.facing_back() for c in self.rig.cameras))
            views = list(map(View.of, self.rig.cameras, sample))
            fit = diagnosis.fit_of(views)
        if fit.witnessed < 0.7 or fit.matched < 0.6 or fit.noise_px > 2:
            self._misreading = diagnosis.misreading(self.rig.cameras, sample, fit)
        if self._find_lags and not self._misreading:
            self.lags = diagnosis.lags_of(views, fit)

    def _usual_noises_px(self, views: Sequence[View]) -> Floats:
        """The median over recent windows by their size, as one with little in it can mislead."""
        self._noises.append((sorted(map(len, views))[-2], pair_noises_px(views)))
        counts, history = (np.array(column) for column in zip(*self._noises, strict=True))
        order = np.argsort(history, axis=0)
        weights = np.cumsum(
            counts[order] * np.isfinite(np.take_along_axis(history, order, 0)), axis=0
        )
        middle = np.take_along_axis(order, np.argmax(2 * weights >= weights[-1], axis=0)[None], 0)
        noises: Floats = np.take_along_axis(history, middle, 0)[0]
        # A pair that fits far worse than the best shares no animals, or has a wrong camera.
        worst = min(max(5 * np.fmin.reduce(noises.ravel()), 3.0), _HOPELESS * self._image_px)
        return np.where(noises <= worst, noises, np.nan)

    @property
    def _image_px(self) -> int:
        return max(max(camera.lens.size) for camera in self.rig.cameras)

    def match(self, found: Sequence[Detections]) -> list[Detections]:
        """The same rows at the common frames, with the animals as their `tracks`."""
        linked = sorted(
            np.count_nonzero(view.tracks >= 0) for view in found if view.tracks is not None
        )
        if not self._is_examined and linked[-2] >= _ENOUGH_ROWS:
            self._is_examined = True
            self._examine(found)
        found = [replace(v, frames=v.frames - lag) for v, lag in zip(found, self.lags, strict=True)]
        animals = [np.full(len(view), -1) for view in found]
        if linked[-2]:
            views = list(map(View.of, self.rig.cameras, found))
            noises_px = self._usual_noises_px(views)
            views, matches = _without_wrong_cameras(views, noises_px)
            if len(matches.frames):
                self.noise_px = finite_median(noises_px)
                self._matches += len(matches.frames)
                self._unseen += int(np.count_nonzero(matches.unseen))
                body_px = finite_median(np.concatenate([view.sizes_px for view in found]))
                owners = self._identifier.identify(self.rig, views, matches, self.noise_px, body_px)
                for own, view, numbers in zip(animals, views, owners, strict=True):
                    own[view.rows] = numbers
        return [replace(view, tracks=own) for view, own in zip(found, animals, strict=True)]

    def note(self, tracks: Tracks) -> None:
        if len(tracks) and np.isnan(self._angle_deg):
            everyone = np.ones((len(self.rig), len(tracks)), dtype=bool)
            self._angle_deg = geometry.typical_ray_angle_deg(self.rig, tracks.positions, everyone)

    def doubts(
        self,
        linked: Sequence[int],
        matched: Sequence[int],
        error_px: float,
        hindrances: Mapping[str, str] | None = None,
    ) -> Iterator[str]:
        """Given each camera's rows in its own tracks and in the animals', and the paths' error.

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
                    "for. Check the synchronisation; --offsets sets it."
                )
        shares = {n: m / k for n, m, k in zip(self.rig.names, matched, linked, strict=True) if k}
        if len(shares) < 2:
            return
        hindrances = hindrances or {}
        advice = _advice(hindrances, shares) or _CHECKS
        if (best := max(shares.values())) < 0.4:
            yield (
                f"only {best:.0%} of the detections match another camera's, so the tracks may be "
                f"coincidences. {advice}"
            )
        elif left_out := [name for name, share in shares.items() if share < _LEFT_OUT * best]:
            cause = _advice(hindrances, left_out)
            cause = cause or f"Unless it looks elsewhere, it is wrong. {_CHECKS}"
            yield f"hardly any animal in {listing(left_out)} matches the other cameras. {cause}"
        elif self._unseen > 0.5 * self._matches:
            yield (
                f"{self._unseen / self._matches:.0%} of the points are not seen by a camera that "
                f"has them in view. {advice}"
            )
        else:  # many match, so how closely they do is a matter of the rig
            advice = _CHECKS
        if (worst_px := np.fmax(self.noise_px, error_px)) > _UNTRUSTED * self._image_px:
            yield f"the views disagree by {worst_px:.1f} px in a typical point. {advice}"
        if self._angle_deg < geometry.LEAST_ANGLE_DEG:
            yield geometry.narrow_angle_warning(self._angle_deg)
