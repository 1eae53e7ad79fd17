"""What a camera would have seen at the common frames, from what it saw at its own."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, expand_ranges, is_seen
from wingtrace.core.views import Views

_MAX_STEP_FRAMES = 5  # between two samples that a curve may span
# How far from a sample its path is trusted, in the camera's frames.
_REACH_WITHIN = 0.75  # toward a neighbouring sample
_REACH_BEYOND = 0.3  # past the end of a run
_REACH_ALONE = 0.05  # around a sample without neighbours
_STENCIL = 4  # samples, which make a cubic
_FRAME_BITS = 34  # of a key that sorts by series and then by frame


def series_frame_keys(series: Ints, frames: Ints) -> Ints:
    return (series << _FRAME_BITS) + frames


@dataclass(frozen=True, eq=False)
class Resampled:
    """Interpolated pixels; NaN, with a `source` of -1, where no sample is near in time."""

    pixels: Floats
    noise_gain: Floats  # of the variance, which interpolation lowers
    source: Ints  # the sample that is nearest in time


class PathInterpolator:
    """One camera's (n, 2) pixels, sorted by series and then frame, as cubics through time."""

    def __init__(self, camera: Camera, series: Ints, frames: Ints, pixels: Floats) -> None:
        self._timing, self._series, self._pixels = camera.timing, series, pixels
        self._keys = series_frame_keys(series, frames)
        self._times = times = camera.timing.exposed(frames, pixels, camera.lens.size)
        is_joined = (np.diff(self._keys) <= _MAX_STEP_FRAMES) & (np.diff(times) > 0)
        follows, leads = (
            np.insert(is_joined, at, False)[: len(times)] for at in (0, len(is_joined))
        )
        firsts, run = np.flatnonzero(~follows), np.cumsum(~follows) - 1
        self._first, self._after = firsts[run], np.append(firsts[1:], len(times))[run]
        outer = np.where(follows | leads, _REACH_BEYOND, _REACH_ALONE)
        self._from = times - np.where(follows, _REACH_WITHIN, outer) / camera.timing.rate
        self._until = times + np.where(leads, _REACH_WITHIN, outer) / camera.timing.rate

    def instants(self) -> tuple[Ints, Ints]:
        """Every series and common frame that there is a pixel for, in order."""
        row, frames = expand_ranges(
            *(np.ceil(end).astype(np.int64) for end in (self._from, self._until))
        )
        kept = np.unique(series_frame_keys(self._series[row], frames), return_index=True)[1]
        return self._series[row[kept]], frames[kept]

    def _nearest(self, series: Ints, frames: Ints) -> Ints:
        wanted = np.round(self._timing.to_camera_frames(1.0 * frames)).astype(np.int64)
        near = np.searchsorted(self._keys, series_frame_keys(series, wanted))[:, None] + np.arange(
            -2, 3
        )
        near, now = near.clip(0, len(self._keys) - 1), frames[:, None]
        reaches = (self._from[near] <= now) & (now < self._until[near])
        apart = np.abs(self._times[near] - now)
        apart[~reaches | (self._series[near] != series[:, None])] = np.inf
        best = near[np.arange(len(near)), apart.argmin(axis=1)]
        return np.where(np.isfinite(apart.min(axis=1)), best, -1)

    def at(self, series: Ints, frames: Ints) -> Resampled:
        pixels, gains = np.full((len(frames), 2), np.nan), np.full(len(frames), np.nan)
        source = self._nearest(series, frames) if len(self._keys) else np.full(len(frames), -1)
        row, now = source[source >= 0], frames[source >= 0]
        first, after = self._first[row], self._after[row]
        begin = np.maximum(np.minimum(row - 1 - (self._times[row] > now), after - _STENCIL), first)
        knots = begin + np.arange(_STENCIL)[:, None]
        is_knot, knots = knots < after, np.minimum(knots, after - 1)
        times, weights = self._times[knots] - now, 1.0 * is_knot
        for one, other in permutations(range(_STENCIL), 2):  # Lagrange's weights
            counts = is_knot[one] & is_knot[other]
            weights[one, counts] *= times[other, counts] / (times[other] - times[one])[counts]
        pixels[source >= 0] = np.einsum("kn,kni->ni", weights, self._pixels[knots])
        gains[source >= 0] = (weights**2).sum(axis=0)
        return Resampled(pixels, gains, source)

    def speeds_at(self, series: Ints, frames: Ints) -> Floats:
        """Pixels in one of the camera's frames; NaN at a path's ends.

        From both neighbours alike, so that their noise is not correlated with the pixel's own.
        A curve's slope is, and would draw a fit toward the offsets at which noise averages best.
        """
        before, after = (self.at(series, frames + step).pixels for step in (-1, 1))
        return (after - before) / (2 * self._timing.rate)


def make_paths(views: Views, rig: Rig) -> list[PathInterpolator]:
    return [
        PathInterpolator(camera, views.series[seen], views.frames[seen], pixels[seen])
        for camera, pixels, seen in zip(
            rig.cameras, views.pixels, is_seen(views.pixels), strict=True
        )
    ]


def resample_views(views: Views, rig: Rig) -> Views:
    """Resample views from each camera's own frames to the common ones, from frame 0 on."""
    if not rig.is_timed:
        return views
    paths = make_paths(views, rig)
    series, frames = map(np.concatenate, zip(*(view.instants() for view in paths), strict=True))
    kept = np.unique(series_frame_keys(series, frames), return_index=True)[1]
    kept = kept[frames[kept] >= 0]
    found, confidence = [view.at(series[kept], frames[kept]) for view in paths], None
    if views.confidence is not None:
        sources = zip(views.confidence, is_seen(views.pixels), found, strict=True)
        confidence = np.array(
            [np.append(c[seen], np.nan)[view.source] for c, seen, view in sources]
        )
    count = round(rig.cameras[0].timing.to_common_frames(1.0 * views.frame_count))
    return replace(
        views,
        series=series[kept],
        frames=frames[kept],
        pixels=np.array([view.pixels for view in found]),
        confidence=confidence,
        frame_count=max(count, int(frames.max(initial=-1)) + 1),
    )
