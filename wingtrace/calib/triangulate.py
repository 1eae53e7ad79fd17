"""Pixels in, points out: choosing the method, applying the limits, and saying what went wrong."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.calib.smoothing.fit import smooth_paths
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.triangulation.diagnosis import diagnose
from wingtrace.calib.triangulation.dltdv import triangulate_dltdv
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.uncertainty import with_sigma
from wingtrace.core.arrays import Floats, Ints, is_seen, spread_evenly
from wingtrace.core.choices import LONGEST_GAP, Method, chosen
from wingtrace.core.errors import InputError, require_positive
from wingtrace.core.views import Views

_SAMPLE_PER_CAMERA = 120
_GROSS = 4.0  # times the automatic limit: views that far apart do not show the same point
# Weighing and outvoting cope with doubtful detections; the plain methods need them removed.
_LEAST_CONFIDENCE = {Method.ROBUST: 0.1, Method.LINEAR: 0.5, Method.DLTDV: 0.5}
_UNTIMED = "the cameras of this rig are not in step, which only timed=True allows for."

_METHODS: dict[Method, Callable[[Rig, Floats, float, Floats | None], Triangulation]] = {
    Method.ROBUST: lambda rig, pixels, limit, weights: triangulate_robust(
        rig.packed, pixels, limit, weights
    ),
    Method.LINEAR: lambda rig, pixels, _limit, _weights: triangulate_linear(rig.packed, pixels),
    Method.DLTDV: lambda rig, pixels, _limit, _weights: triangulate_dltdv(rig, pixels),
}


@dataclass(frozen=True)
class Settings:
    method: Method = Method.ROBUST
    min_confidence: float | None = None
    max_error_px: float | None = None
    min_views: int = 2
    max_gap: int = LONGEST_GAP
    bones: Sequence[tuple[int, int]] = ()
    sigma: bool = False

    def __post_init__(self) -> None:
        require_positive(self.max_error_px, "the largest error")
        if self.min_views < 2:
            raise InputError(f"{self.min_views} views cannot fix a point.", "Ask for 2 or more.")
        if self.max_gap < 0:
            raise InputError(f"the longest gap is {self.max_gap}.", "Give 0 frames or more.")
        if self.min_confidence is not None and not 0 <= self.min_confidence <= 1:
            raise InputError(f"the least confidence is {self.min_confidence}.", "Give 0 to 1.")

    @property
    def least_confidence(self) -> float:
        return (
            _LEAST_CONFIDENCE[self.method] if self.min_confidence is None else self.min_confidence
        )


def _sample(pixels: Floats) -> Floats:
    """Points seen twice or more, found without reading all of a large array if they are common."""
    count, wanted = pixels.shape[1], _SAMPLE_PER_CAMERA * max(len(pixels), 4)
    # Drawn at random, because even steps could fall on the same keypoint every time.
    rows = np.sort(np.random.default_rng(0).choice(count, min(count, 2 * wanted), replace=False))
    rows = rows[is_seen(np.take(pixels, rows, axis=1)).sum(axis=0) >= 2]
    if len(rows) < wanted / 5:
        rows = np.flatnonzero(is_seen(pixels).sum(axis=0) >= 2)
    return np.take(pixels, spread_evenly(rows, wanted), axis=1)


def _apply_limits(
    result: Triangulation, pixels: Floats, settings: Settings, limit_px: float
) -> Iterator[str]:
    """Discard the points that fail, and tell of every kind of loss."""
    if len(lost := np.flatnonzero(np.isnan(result.error_px))):
        views = sum(is_seen(np.take(view, lost, axis=0)).astype(np.int64) for view in pixels)
        if count := np.count_nonzero(np.asarray(views) >= 2):
            yield (
                f"{count} points are left out because their rays do not meet in front of the "
                "cameras, or lie beyond the reach of the lens model."
            )
    worst_px = settings.max_error_px or (
        _GROSS * limit_px if settings.method is Method.ROBUST else np.inf
    )
    if count := np.count_nonzero(wrong := result.error_px > worst_px):
        result.discard(wrong)
        yield f"{count} points are left out because their views disagree by over {worst_px:.3g} px."
    if settings.min_views > 2:
        few = (result.views > 0) & (result.views < settings.min_views)
        result.discard(few)
        if few.any():
            yield (
                f"{few.sum()} points are left out because fewer than {settings.min_views} views "
                f"see them and agree within {limit_px:.3g} px."
            )


def _smoothing_losses(result: Triangulation, trust: Floats) -> Iterator[str]:
    seen_twice = np.count_nonzero(trust, axis=0) >= 2
    if count := np.count_nonzero(seen_twice & ~is_seen(result.points)):
        yield f"{count} points are left out because their views disagree and no path reaches them."
    if (overruled := np.count_nonzero(seen_twice & (result.views == 0))) > 0.05 * seen_twice.sum():
        yield (
            f"in {overruled} points the path follows none of the views. Look for tracks that jump "
            "between animals, or for left and right exchanged."
        )


def triangulate_rows(
    rig: Rig,
    pixels: Floats,
    confidence: Floats | None,
    settings: Settings,
    timeline: Timeline | None = None,
    kinds: Ints | None = None,
) -> Triangulation:
    """Triangulate (cameras, rows, 2) pixels; with a `timeline`, as smooth paths.

    Rows of one of the `kinds`, such as a keypoint, are taken to be equally noisy.
    """
    weights = None
    if confidence is not None:
        confidence = np.nan_to_num(confidence, nan=1.0)
        pixels = np.where((confidence >= settings.least_confidence)[..., None], pixels, np.nan)
        weights = np.clip(confidence, 0.01, 1.0) ** 2
    sample = _sample(pixels)
    verdict = diagnose(rig, sample, settings.max_error_px, settings.method is Method.ROBUST)
    warnings = [*([MIRRORED_WARNING] if rig.mirrored else []), *verdict.warnings]
    if verdict.unusable:
        pixels = pixels.copy()
        pixels[list(verdict.unusable)] = np.nan
    result = _METHODS[settings.method](rig, pixels, verdict.limit_px, weights)
    losses = list(_apply_limits(result, pixels, settings, verdict.limit_px))
    doubtful = result.error_px > verdict.limit_px
    if timeline is not None:
        result.discard(doubtful)
        trust = np.where(is_seen(pixels), 1.0 if weights is None else weights, 0.0)
        result = smooth_paths(
            rig.packed,
            pixels,
            trust,
            result,
            timeline,
            settings.max_gap,
            settings.bones,
            settings.sigma,
        )
        losses = losses if np.isnan(result.points).all() else list(_smoothing_losses(result, trust))
    elif count := np.count_nonzero(doubtful):
        losses.append(
            f"in {count} points the views disagree by over {verdict.limit_px:.3g} px. They are "
            "kept, and error_px shows them; --max-error leaves them out."
        )
    warnings += losses
    if settings.sigma:
        result = with_sigma(rig, result, pixels, weights, kinds)
    if not sample.shape[1]:
        sure = (
            ""
            if confidence is None
            else f" with a confidence of {settings.least_confidence} or more"
        )
        warnings.append(f"no point is seen by two cameras in the same frame{sure}.")
    return replace(result, warnings=tuple(warnings))


def _timeline_of(shape: tuple[int, ...], bones: Sequence[tuple[int, int]]) -> Timeline:
    """For (frames, ..., keypoints) points, once the frames are moved to the last axis."""
    keypoints, count = shape[-1] if len(shape) > 1 else 1, int(np.prod(shape[1:]))
    if not all(0 <= a < keypoints and 0 <= b < keypoints and a != b for a, b in bones):
        raise InputError(f"a bone must join two of the keypoints 0 to {keypoints - 1}.")
    series, frames = np.divmod(np.arange(count * shape[0]), max(shape[0], 1))
    tracks, kinds = np.divmod(np.arange(count), max(keypoints, 1))
    return Timeline(series, frames, kinds, tracks)


def _at_common_frames(
    rig: Rig, clicks: Floats, rated: Floats | None
) -> tuple[Floats, Floats | None]:
    grid = clicks.reshape(*clicks.shape[:2], -1, 2)
    views = Views.of_grid(grid, None if rated is None else rated.reshape(grid.shape[:3]))
    views = at_common_frames(views, rig).until(grid.shape[1])
    if views.confidence is not None:
        rated = np.full(grid.shape[:3], np.nan)
        rated[:, views.frames, views.series] = views.confidence
        rated = rated.reshape(clicks.shape[:-1])
    return views.grid().reshape(clicks.shape), rated


def triangulate(
    rig: Rig,
    pixels: ArrayLike,
    method: str = "robust",
    *,
    confidence: ArrayLike | None = None,
    min_confidence: float | None = None,
    max_error_px: float | None = None,
    min_views: int = 2,
    smooth: bool = False,
    max_gap: int = LONGEST_GAP,
    bones: Sequence[tuple[int, int]] = (),
    sigma: bool = False,
    timed: bool = False,
) -> Triangulation:
    """Points in the world from (cameras, ..., 2) pixels, NaN where unseen.

    `method` is "robust", "linear" or "dltdv". `confidence` is (cameras, ...), from 0 to 1.
    With `smooth`, pixels are (cameras, frames, ..., keypoints, 2), gaps up to `max_gap` frames
    are bridged, and each pair of keypoint indices in `bones` keeps its distance.
    `sigma` asks for error bars. With `timed` or `smooth` the axis after cameras is each one's own
    frames, and the rig's timing is allowed for; the result is at as many common frames.
    Read the result's `warnings`: they say when it cannot be trusted.
    """
    settings = Settings(
        chosen(Method, method),
        min_confidence,
        max_error_px,
        min_views,
        max_gap,
        tuple(bones),
        sigma,
    )
    clicks = np.asarray(pixels, dtype=np.float64)
    rated = None if confidence is None else np.asarray(confidence, dtype=np.float64)
    if (
        clicks.ndim < 2 + (smooth or timed)
        or (len(clicks), clicks.shape[-1]) != (len(rig), 2)
        or len(rig) < 2
    ):
        raise InputError(
            f"the pixels have shape {clicks.shape}, and the rig has {len(rig)} cameras.",
            f"Give (cameras, {'frames, ' * (smooth or timed)}..., 2), with two cameras or more.",
        )
    if rated is not None and rated.shape != clicks.shape[:-1]:
        raise InputError(f"the confidence has shape {rated.shape}.", f"Give {clicks.shape[:-1]}.")
    if settings.bones and not smooth:
        raise InputError("bones are kept only in smooth paths.", "Add smooth=True.")
    unheeded = [_UNTIMED] if rig.is_timed and not (smooth or timed) else []
    if rig.is_timed and not unheeded:
        clicks, rated = _at_common_frames(rig, clicks, rated)
    timeline = _timeline_of(clicks.shape[1:-1], settings.bones) if smooth else None
    if smooth:
        clicks, rated = (
            np.moveaxis(clicks, 1, -2),
            None if rated is None else np.moveaxis(rated, 1, -1),
        )
    shape, rated = clicks.shape[1:-1], None if rated is None else rated.reshape(len(rig), -1)
    found = triangulate_rows(rig, clicks.reshape(len(rig), -1, 2), rated, settings, timeline)

    def shaped(values: NDArray[Any]) -> NDArray[Any]:
        """From (rows, ...)."""
        grid = values.reshape((*shape, *values.shape[1:]))
        return np.moveaxis(grid, len(shape) - 1, 0) if smooth else grid

    return Triangulation(
        shaped(found.points),
        shaped(found.error_px),
        np.moveaxis(shaped(found.used.T), -1, 0),
        (*found.warnings, *unheeded),
        None if found.sigma is None else shaped(found.sigma),
    )
