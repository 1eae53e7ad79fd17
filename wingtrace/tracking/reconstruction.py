"""The detections of identified animals, as tracks: smooth in space, or as seen in an image."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wingtrace.calib.rig import Rig
from wingtrace.calib.smoothing.fit import smooth_paths
from wingtrace.calib.smoothing.paths import Timeline, interpolated
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.uncertainty import with_sigma
from wingtrace.core.arrays import is_seen
from wingtrace.core.tracks import Label, Tracks, categorical
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections

_LIMIT, _LEAST_LIMIT_PX = 10.0, 5.0  # times the noise of a centre
_LEAST_CONFIDENCE = 0.1


def joined_views(found: Sequence[Detections], keypoints: Sequence[str]) -> Views:
    """`tracks` of the detections are the animals, the same in every view."""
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
        confidence[cameras, places] = np.concatenate(
            [
                np.ones(len(v) * count) if v.confidence is None else v.confidence.ravel()
                for v in owned
            ]
        )
    labels = [
        Label(name, track) for track in range(animals.max(initial=0) + 1) for name in keypoints
    ]
    return Views(labels, joined // span, joined % span + first, pixels, confidence, 0)


def in_space(
    rig: Rig,
    found: Sequence[Detections],
    keypoints: Sequence[str],
    noise_px: float,
    longest_gap: int,
) -> Tracks:
    views = joined_views(found, keypoints).with_gaps(longest_gap)
    trust = is_seen(views.pixels).astype(np.float64)
    if views.confidence is not None:
        confidence = np.minimum(np.nan_to_num(views.confidence, nan=1.0), 1.0)
        trust *= (confidence >= _LEAST_CONFIDENCE) * confidence**2
    pixels = np.where(trust[..., None] > 0, views.pixels, np.nan)
    # Single keypoints scatter more than the centre that is made from all of them.
    limit_px = np.fmax(_LIMIT * noise_px * np.sqrt(min(len(keypoints), 4)), _LEAST_LIMIT_PX)
    start = triangulate_robust(rig.packed, pixels, limit_px, trust)
    start.discard(start.error_px > limit_px)
    tracks, kinds = np.divmod(np.arange(len(views.labels)), len(keypoints))
    timeline = Timeline(views.series, views.frames, kinds, tracks)
    result = smooth_paths(rig.packed, pixels, trust, start, timeline, longest_gap, sigma=True)
    result = with_sigma(rig, result, pixels, trust, None)
    return views.placed(result.points, result.used, result.error_px, result.sigma)


def _bridged(found: Detections, keypoints: Sequence[str], longest_gap: int) -> pd.DataFrame:
    views = joined_views([found], keypoints).with_gaps(longest_gap)
    pixels, known = views.pixels[0].copy(), is_seen(views.pixels[0])
    if len(keypoints) == 1 and known.any():  # a straight line would not do for a wing tip
        timeline = Timeline(views.series, views.frames, views.series, views.series)
        pixels = interpolated(timeline, pixels, known)
    return views.placed(pixels, known[None], np.zeros(len(pixels))).table.drop(columns="error_px")


def in_image(
    found: Sequence[Detections], names: Sequence[str], keypoints: Sequence[str], longest_gap: int
) -> Tracks:
    """Each camera's own tracks. Points in a gap lie on a straight line, and have no `views`."""
    tables = [_bridged(view, keypoints, longest_gap) for view in found]
    table = pd.concat(tables, ignore_index=True)
    table["keypoint"] = pd.Categorical(table["keypoint"], keypoints)
    if len(names) > 1:
        table["camera"] = categorical(
            names, np.repeat(np.arange(len(names)), list(map(len, tables)))
        )
    return Tracks(table)
