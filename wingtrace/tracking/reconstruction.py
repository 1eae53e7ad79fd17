"""Turning the detections of identified animals into smooth tracks, in space or in an image."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wingtrace.calib.rig import Rig
from wingtrace.calib.smoothing.fit import smooth_paths
from wingtrace.calib.smoothing.paths import Timeline, interpolate_gaps
from wingtrace.calib.timing.resampling import series_frame_keys
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.uncertainty import add_sigma
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.tracks import Label, Tracks, categorical, wrap_table
from wingtrace.core.views import Views
from wingtrace.tracking.centering import add_centering
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.epipolar import MIN_NOISE_PX

_OUTLIER_SIGMAS, _MIN_OUTLIER_PX = 10.0, 5.0  # the reprojection error at which a view is dropped
_SIZE_NOISES = 40.0  # the size that an animal is taken to have if a table gives only its centre
_MIN_CONFIDENCE = 0.1  # a keypoint with less would weigh under 1%


def join_detections(found: Sequence[Detections], keypoints: Sequence[str]) -> Views:
    """Join the cameras' detections, whose `tracks` are animals that are numbered alike in all."""
    owned = [view.rows(view.tracks >= 0) for view in found if view.tracks is not None]
    frames, count = np.concatenate([view.frames for view in owned]), len(keypoints)
    first = frames.min(initial=frames.max(initial=0))
    span = int(frames.max(initial=0) - first) + 1
    animals = np.concatenate([view.tracks for view in owned])
    keys = (animals[:, None] * count + np.arange(count)) * span + (frames - first)[:, None]
    joined, places = np.unique(keys.ravel(), return_inverse=True)
    cameras = np.repeat(np.arange(len(owned)), [len(view) * count for view in owned])
    pixels, confidence = np.full((len(owned), len(joined), 2), np.nan), None
    pixels[cameras, places] = np.concatenate([view.points for view in owned]).reshape(-1, 2)
    if any(view.confidence is not None for view in owned):
        confidence = np.full(pixels.shape[:2], np.nan)
        each = (np.ones(len(v) * count) if v.confidence is None else v.confidence for v in owned)
        confidence[cameras, places] = np.concatenate([values.ravel() for values in each])
    tracks = range(animals.max(initial=0) + 1)
    labels = [Label(name, track) for track in tracks for name in keypoints]
    return Views(labels, joined // span, joined % span + first, pixels, confidence, 0)


def _measure_sizes(
    rig: Rig, found: Sequence[Detections], views: Views, points: Floats, noise_px: float
) -> Floats:
    """Each row's size in the rig's unit, as a mean over its views; NaN if it has none."""
    keys, sizes = series_frame_keys(views.series, views.frames), np.zeros(views.pixels.shape[:2])
    for camera, view, own in zip(rig.cameras, found, sizes, strict=True):
        assert view.tracks is not None
        owned = view.tracks >= 0
        rows = np.searchsorted(keys, series_frame_keys(view.tracks[owned], view.frames[owned]))
        sizes_px = view.sizes_px[owned] if np.any(view.sizes_px != 1) else _SIZE_NOISES * noise_px
        depths = np.abs((points[rows] - camera.position) @ camera.rotation[2])
        own[rows] = sizes_px * depths / camera.lens.focal_px[0]
    counts = np.count_nonzero(sizes, axis=0)
    means: Floats = sizes.sum(axis=0) / np.where(counts, counts, np.nan)
    return means


def reconstruct_3d(
    rig: Rig,
    found: Sequence[Detections],
    keypoints: Sequence[str],
    noise_px: float,
    longest_gap: int,
) -> Tracks:
    """Triangulate and smooth matched detections, bridging gaps of up to `longest_gap` frames."""
    views = join_detections(found, keypoints).with_gaps(longest_gap)
    weights = is_seen(views.pixels).astype(np.float64)
    if views.confidence is not None:
        confidence = np.minimum(np.nan_to_num(views.confidence, nan=1.0), 1.0)
        weights *= (confidence >= _MIN_CONFIDENCE) * confidence**2
    pixels = np.where(weights[..., None] > 0, views.pixels, np.nan)
    # Single keypoints scatter more than the centre that is made from all of them.
    limit_px = np.fmax(
        _OUTLIER_SIGMAS * noise_px * np.sqrt(min(len(keypoints), 4)), _MIN_OUTLIER_PX
    )
    start = triangulate_robust(rig.packed, pixels, limit_px, weights)
    start.discard(start.error_px > limit_px)
    tracks, kinds = np.divmod(np.arange(len(views.labels)), len(keypoints))
    timeline = Timeline(views.series, views.frames, kinds, tracks)
    # A few frames may agree by chance, so the whole recording's noise is the least.
    least_px = noise_px if noise_px > MIN_NOISE_PX else 0.0
    result = smooth_paths(
        rig.packed, pixels, weights, start, timeline, longest_gap, (), True, least_px
    )
    if result.sigma is not None and list(keypoints) == ["center"]:
        sizes = _measure_sizes(rig, found, views, result.points, noise_px)
        result.sigma = add_centering(timeline, result.points, result.sigma, sizes)
    sigma = add_sigma(rig, result, pixels, weights, None).sigma
    return views.placed(result.points, result.used, result.error_px, sigma)


def _bridge_gaps(found: Detections, keypoints: Sequence[str], longest_gap: int) -> pd.DataFrame:
    views = join_detections([found], keypoints).with_gaps(longest_gap)
    pixels, known = views.pixels[0].copy(), is_seen(views.pixels[0])
    if len(keypoints) == 1 and known.any():  # a straight line would not do for a wing tip
        timeline = Timeline(views.series, views.frames, views.series, views.series)
        pixels = interpolate_gaps(timeline, pixels, known)
    return views.placed(pixels, known[None], np.zeros(len(pixels))).table.drop(columns="error_px")


def assemble_2d(
    found: Sequence[Detections], names: Sequence[str], keypoints: Sequence[str], longest_gap: int
) -> Tracks:
    """Each camera's own tracks. Points in a gap lie on a straight line, and have no `views`."""
    tables = [_bridge_gaps(view, keypoints, longest_gap) for view in found]
    table = pd.concat(tables, ignore_index=True)
    table["keypoint"] = pd.Categorical(table["keypoint"], keypoints)
    if len(names) > 1:
        cameras = np.repeat(np.arange(len(names)), list(map(len, tables)))
        table["camera"] = categorical(names, cameras)
    return wrap_table(table)
