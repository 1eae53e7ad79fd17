"""When the views match badly: is a camera late, or the rig read wrongly?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, finite_median
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.epipolar import LEAST_PX, WIDEST, View, pair_noises_px
from wingtrace.tracking.matching.stretches import match_stretches

LONGEST_LAG = 8
_SHARPEST_PX = 0.03
_SAMPLE_ROWS, _LEAST_FRAMES = 2500, 24


@dataclass(frozen=True)
class Fit:
    """`evidence` grows with every matched coordinate, the more the closer it fits."""

    evidence: float
    noise_px: float
    witnessed: float  # the share of matches that no camera fails to see; NaN for two cameras
    matched: float  # the share of the emptiest view's detections
    pairs_px: Floats  # (cameras, cameras) noises


def fit_of(views: Sequence[View]) -> Fit:
    noises_px = pair_noises_px(views, _SHARPEST_PX)
    matches, noise_px = (
        match_stretches(views, np.maximum(noises_px, LEAST_PX)),
        finite_median(noises_px),
    )
    if not len(matches.frames):
        return Fit(0.0, np.inf, 0.0, 0.0, noises_px)
    seen = matches.rows >= 0
    widest_px = WIDEST * max(views[0].camera.lens.size)
    return Fit(
        float(np.sum(2 * seen.sum(axis=1) - 3) * np.nanmean(np.log(widest_px / noises_px))),
        noise_px,
        float(np.mean(matches.unseen == 0)) if len(views) > 2 else np.nan,
        len(seen) / max(sorted(map(len, views))[-2], 1),
        noises_px,
    )


def busiest(found: Sequence[Detections]) -> list[Detections]:
    """A short run of frames with enough in it to try many explanations quickly."""
    frames = np.sort(np.concatenate([view.frames for view in found]))
    middle, half = len(frames) // 2, _SAMPLE_ROWS * len(found) // 2
    first, last = frames[max(middle - half, 0)], frames[min(middle + half, len(frames) - 1)]
    spare = max(_LEAST_FRAMES - (last - first), 0) // 2
    return [view.between(first - spare, last + spare + 1) for view in found]


def _delayed(view: View, lag: int) -> View:
    return replace(view, frames=view.frames - lag)


def lags_of(views: Sequence[View], now: Fit) -> list[int]:
    """How many frames later than the others each camera shows the same instant."""
    lags, views = [0] * len(views), list(views)

    def best_of(options: Sequence[int]) -> tuple[Fit, int, int]:
        trials = (
            (fit_of([*views[:c], _delayed(views[c], lag), *views[c + 1 :]]), c, lag)
            for c in range(len(views) == 2, len(views))
            for lag in options
            if lag and not lags[c]
        )
        return max(trials, key=lambda trial: trial[0].evidence, default=(now, 0, 0))

    # With no third view to confirm it, a lag could be mimicked by a camera that is tilted.
    clearly = 1.1 if len(views) > 2 else 1.25
    while now.matched < 0.7 or now.witnessed < 0.7 or best_of((-1, 1))[0].evidence > now.evidence:
        best, camera, lag = best_of(
            range(-LONGEST_LAG - 1, LONGEST_LAG + 2)
        )  # the ends may only point further
        if best.evidence <= clearly * now.evidence or best.matched < 0.4 or abs(lag) > LONGEST_LAG:
            break
        # A camera that has been turned fits no lag, though some do less harm than others.
        own_px, least_px = (
            np.fmin.reduce(own, None) for own in (best.pairs_px[camera], best.pairs_px)
        )
        if not own_px <= max(4 * least_px, 2.0):
            break
        now, lags[camera], views[camera] = best, lag, _delayed(views[camera], lag)
    return lags


def _readings(
    cameras: Sequence[Camera], found: Sequence[Detections]
) -> Iterator[tuple[list[View], str]]:
    flipped = [
        replace(view, centers=view.centers * [1, -1] + [0, camera.lens.size[1] - 1])
        for camera, view in zip(cameras, found, strict=True)
    ]
    yield (
        list(map(View.of, cameras, flipped)),
        "flipping y: the rig counts pixels from the other end. DLT coefficients made with DLTdv "
        "5-7 or Argus need --origin bottom-left",
    )
    for order in list(permutations(cameras))[1:] if len(cameras) <= 4 else []:
        names = ",".join(camera.name for camera in order)
        yield (
            list(map(View.of, order, found)),
            f"taking the views to be {names}: give --cameras {names}",
        )


def misreading(cameras: Sequence[Camera], found: Sequence[Detections], now: Fit) -> str | None:
    fit, why = max(
        ((fit_of(views), why) for views, why in _readings(cameras, found)),
        key=lambda reading: reading[0].evidence,
    )
    if fit.evidence > 2 * now.evidence and fit.matched > 0.4:
        return f"the views match far better after {why}. Do not use this result."
    return None


def faces_backward(cameras: Sequence[Camera], found: Sequence[Detections], now: Fit) -> bool:
    """DLT coefficients do not say which way a camera looks, and the guess can be wrong."""
    turned = [
        View.of(camera.facing_back(), view) for camera, view in zip(cameras, found, strict=True)
    ]
    return now.matched < 0.4 and fit_of(turned).evidence > 2 * now.evidence
