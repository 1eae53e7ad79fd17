"""Pixels in, points out: choosing the method, applying the limits, and saying what went wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.calib.audit.keypoints import audit_points
from wingtrace.calib.audit.verdict import Audit
from wingtrace.calib.dlt import triangulate_dltdv
from wingtrace.calib.rig import MIRRORED_WARNING, Rig
from wingtrace.calib.smoothing.fit import smooth_paths
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.triangulation.diagnosis import (
    DISAGREEMENT_ADVICE,
    diagnose,
    explain_misreading,
)
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import TriangulatedPoints
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.uncertainty import add_sigma
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, sample_evenly
from wingtrace.core.checks import Check, check, extract_warnings, record_checks
from wingtrace.core.choices import MAX_GAP_FRAMES, TriangulationMethod
from wingtrace.core.errors import InputError
from wingtrace.core.views import Views

_SAMPLE_PER_CAMERA = 120  # points on which the noise and the cameras are judged
_GROSS_FACTOR = 4.0  # times the automatic limit: views that far apart do not show the same point
_USUAL_LOSS = 0.05  # of the points: sound detections have so many outliers
LEFT_OUT = "points left out"
# Weighing and outvoting cope with unlikely detections; the plain methods need them removed.
_MIN_CONFIDENCE = {
    TriangulationMethod.ROBUST: 0.1,
    TriangulationMethod.LINEAR: 0.5,
    TriangulationMethod.DLTDV: 0.5,
}
_UNTIMED = "the cameras of this rig are not in step, which only `timed=True` allows for."


@dataclass(frozen=True)
class TriangulationSettings:
    """The options of `wingtrace.triangulate` that do not depend on where the pixels come from."""

    method: TriangulationMethod = TriangulationMethod.ROBUST
    min_confidence: float | None = None
    max_error_px: float | None = None
    min_views: int = 2
    max_gap: int = MAX_GAP_FRAMES
    bones: Sequence[tuple[int, int]] = ()
    sigma: bool = False

    @property
    def least_confidence(self) -> float:
        return _MIN_CONFIDENCE[self.method] if self.min_confidence is None else self.min_confidence


def _sample(pixels: Floats) -> Floats:
    """Points seen twice or more, found without reading all of a large array if they are common."""
    count, wanted = pixels.shape[1], _SAMPLE_PER_CAMERA * max(len(pixels), 4)
    # Drawn at random, because even steps could fall on the same keypoint every time.
    rows = np.sort(np.random.default_rng(0).choice(count, min(count, 2 * wanted), replace=False))
    rows = rows[is_seen(np.take(pixels, rows, axis=1)).sum(axis=0) >= 2]
    if len(rows) < wanted / 5:
        rows = np.flatnonzero(is_seen(pixels).sum(axis=0) >= 2)
    return np.take(pixels, sample_evenly(rows, wanted), axis=1)


def audit_views(rig: Rig, views: Views, settings: TriangulationSettings) -> Audit | None:
    """Check the rig against the views, unless they are misread, which a turn can imitate."""
    views = replace(views.drop_unlikely(settings.least_confidence), confidence=None)
    is_misread = explain_misreading(rig, _sample(resample_views(views, rig).pixels))
    return None if is_misread else audit_points(rig, views)


def _check_loss(points: Mask, reason: str, why: str, most: int) -> Check:
    count = np.count_nonzero(points)
    return check(f"{LEFT_OUT} {reason}", count, f"{count} points are left out {why}.", most=most)


def _apply_limits(
    result: TriangulatedPoints,
    pixels: Floats,
    settings: TriangulationSettings,
    limit_px: float,
    most: int,
) -> Iterator[Check]:
    """Discard the points that fail, and count each kind of loss. The user's limits always warn."""
    lost = np.flatnonzero(np.isnan(result.error_px))
    views = np.sum([is_seen(np.take(view, lost, axis=0)) for view in pixels], axis=0)
    why = (
        "because their rays do not meet in front of the cameras, or lie beyond the reach of the "
        "lens model"
    )
    yield _check_loss(views >= 2, "as impossible", why, most)
    worst_px = settings.max_error_px or (
        _GROSS_FACTOR * limit_px if settings.method is TriangulationMethod.ROBUST else np.inf
    )
    if (wrong := result.error_px > worst_px).any():
        result.discard(wrong)
    why = f"because their views disagree by over {worst_px:.3g} px"
    yield _check_loss(wrong, "as wrong", why, 0 if settings.max_error_px else most)
    if settings.min_views > 2:
        result.discard(few := (result.views > 0) & (result.views < settings.min_views))
        why = (
            f"because fewer than {settings.min_views} views see them and agree within "
            f"{limit_px:.3g} px"
        )
        yield _check_loss(few, "for want of views", why, 0)


def _smoothing_losses(result: TriangulatedPoints, trust: Floats, most: int) -> Iterator[Check]:
    seen_twice = np.count_nonzero(trust, axis=0) >= 2
    why = "because their views disagree and no path reaches them"
    yield _check_loss(seen_twice & ~is_seen(result.points), "as wrong", why, most)
    overruled = np.count_nonzero(seen_twice & (result.views == 0))
    warning = (
        f"in {overruled} points the path follows none of the views. Look for tracks that jump "
        "between animals, or for left and right exchanged."
    )
    yield check("points that follow no view", overruled, warning, most=most)


def triangulate_rows(
    rig: Rig,
    pixels: Floats,
    confidence: Floats | None,
    settings: TriangulationSettings,
    timeline: Timeline | None = None,
    kinds: Ints | None = None,
    audit: Audit | None = None,
) -> TriangulatedPoints:
    """Triangulate (cameras, rows, 2) pixels; with a `timeline`, as smooth paths.

    Rows of one of the `kinds`, such as a keypoint, are taken to be equally noisy. Without an
    `audit` of the rig, one is made if the misses show a pattern.
    """
    weights = None
    if confidence is not None:
        confidence = np.nan_to_num(confidence, nan=1.0)
        pixels = np.where((confidence >= settings.least_confidence)[..., None], pixels, np.nan)
        weights = np.clip(confidence, 0.01, 1.0) ** 2
    sample = _sample(pixels)
    diagnosis = diagnose(
        rig, sample, settings.max_error_px, settings.method is TriangulationMethod.ROBUST
    )
    findings = [*([MIRRORED_WARNING] if rig.mirrored else []), *diagnosis.findings]
    if not extract_warnings(diagnosis.findings):
        if audit:
            findings += audit.check_noise(DISAGREEMENT_ADVICE)
        elif diagnosis.has_pattern:
            findings += audit_points(rig, Views.of_grid(sample[:, None])).check_faults(False)
    warnings = record_checks(findings)
    if diagnosis.unusable:
        pixels = pixels.copy()
        pixels[list(diagnosis.unusable)] = np.nan
    if settings.method is TriangulationMethod.ROBUST:
        result = triangulate_robust(rig.packed, pixels, diagnosis.limit_px, weights)
    elif settings.method is TriangulationMethod.LINEAR:
        result = triangulate_linear(rig.packed, pixels)
    else:
        result = triangulate_dltdv(rig, pixels)
    most = int(_USUAL_LOSS * np.count_nonzero(np.isfinite(result.error_px)))
    losses = list(_apply_limits(result, pixels, settings, diagnosis.limit_px, most))
    is_outlier = result.error_px > diagnosis.limit_px
    if timeline is not None:
        result.discard(is_outlier)
        trust = np.where(is_seen(pixels), 1.0 if weights is None else weights, 0.0)
        options = settings.max_gap, settings.bones, settings.sigma
        result = smooth_paths(rig.packed, pixels, trust, result, timeline, *options)
        if not np.isnan(result.points).all():
            losses = list(_smoothing_losses(result, trust, most))
    else:
        warning = (
            f"in {(count := np.count_nonzero(is_outlier))} points the views disagree by over "
            f"{diagnosis.limit_px:.3g} px. They are kept, and error_px shows them; `max_error_px` "
            "leaves them out."
        )
        losses.append(check("doubtful points kept", count, warning, most=most))
    warnings += record_checks(losses)
    if settings.sigma:
        result = add_sigma(rig, result, pixels, weights, kinds)
    if not sample.shape[1]:
        likely = f" with a confidence of {settings.least_confidence} or more"
        likely *= confidence is not None
        warnings.append(f"no point is seen by two cameras in the same frame{likely}.")
    return replace(result, warnings=tuple(warnings))


def _grid_timeline(shape: tuple[int, ...], bones: Sequence[tuple[int, int]]) -> Timeline:
    """The timeline of (frames, ..., keypoints) points, once the frames are the last axis."""
    keypoints, count = shape[-1] if len(shape) > 1 else 1, int(np.prod(shape[1:]))
    if not all(end in range(keypoints) for bone in bones for end in bone):
        cause = f"a bone must join two of the keypoints 0 to {keypoints - 1}."
        raise InputError(cause, "Give indices for an array; only tables have names.")
    series, frames = np.divmod(np.arange(count * shape[0]), max(shape[0], 1))
    tracks, kinds = np.divmod(np.arange(count), max(keypoints, 1))
    return Timeline(series, frames, kinds, tracks)


def _resample_grid(rig: Rig, clicks: Floats, rated: Floats | None) -> tuple[Floats, Floats | None]:
    grid = clicks.reshape(*clicks.shape[:2], -1, 2)
    views = Views.of_grid(grid, None if rated is None else rated.reshape(grid.shape[:3]))
    views = resample_views(views, rig).until(grid.shape[1])
    if views.confidence is not None:
        rated = np.full(grid.shape[:3], np.nan)
        rated[:, views.frames, views.series] = views.confidence
        rated = rated.reshape(clicks.shape[:-1])
    return views.grid().reshape(clicks.shape), rated


def triangulate_array(
    rig: Rig,
    clicks: Floats,
    confidence: ArrayLike | None,
    settings: TriangulationSettings,
    smooth: bool,
    timed: bool,
) -> TriangulatedPoints:
    """Triangulate (cameras, ..., 2) pixels; with `smooth` or `timed`, (cameras, frames, ..., 2)."""
    try:
        rated = None if confidence is None else np.asarray(confidence, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError("`confidence` is no array of numbers.", "Give one, from 0 to 1.") from None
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
    unheeded = [_UNTIMED] if rig.is_timed and not (smooth or timed) else []
    if rig.is_timed and not unheeded:
        clicks, rated = _resample_grid(rig, clicks, rated)
    timeline = _grid_timeline(clicks.shape[1:-1], settings.bones) if smooth else None
    if smooth:
        clicks = np.moveaxis(clicks, 1, -2)
        rated = None if rated is None else np.moveaxis(rated, 1, -1)
    shape, rated = clicks.shape[1:-1], None if rated is None else rated.reshape(len(rig), -1)
    found = triangulate_rows(rig, clicks.reshape(len(rig), -1, 2), rated, settings, timeline)

    def shaped(values: NDArray[Any]) -> NDArray[Any]:
        """Give (rows, ...) values the shape of the input."""
        grid = values.reshape((*shape, *values.shape[1:]))
        return np.moveaxis(grid, len(shape) - 1, 0) if smooth else grid

    return TriangulatedPoints(
        shaped(found.points),
        shaped(found.error_px),
        np.moveaxis(shaped(found.used.T), -1, 0),
        (*found.warnings, *unheeded),
        None if found.sigma is None else shaped(found.sigma),
    )
