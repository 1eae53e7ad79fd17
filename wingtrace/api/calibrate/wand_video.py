"""The work of `wingtrace calibrate wand` on videos: finding the wand before calibrating."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.api.calibrate.filmed import Filmed, in_each
from wingtrace.calib.lens import Lens
from wingtrace.calib.timing.clock import Timing, timings_for
from wingtrace.calib.timing.lags import lag_between
from wingtrace.calib.wand.calibrate import calibrate_wand
from wingtrace.calib.wand.timing import steady_ends
from wingtrace.core.arrays import Floats, is_seen, spread_evenly
from wingtrace.core.choices import Ends
from wingtrace.core.errors import InputError, warn
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.rematch import animals_of
from wingtrace.tracking.reconstruction import joined_views
from wingtrace.tracking.wand import ends_by_length, ends_by_looks, likeliest_spotter, linked_spots
from wingtrace.video.reader import Video

_SAMPLES, _LEAST_FRAMES = 15, 12
_CLEARLY = 2.0  # how much better a lag must fit than none


@dataclass(frozen=True, eq=False)
class Waved:
    """`ends` is (cameras, frames, 2, 2), in each camera's own frames."""

    names: Sequence[str]
    sizes: Sequence[tuple[int, int]]
    lenses: Sequence[Lens] | None
    timings: Sequence[Timing]
    ends: Floats


def _spots_in(video: Video, ends: Ends | None) -> tuple[list[int], list[Floats]]:
    chosen = spread_evenly(np.arange(len(video)), _SAMPLES).tolist()
    spotter = likeliest_spotter([video.frame(index, color=True) for index in chosen], ends)
    spots = list(map(spotter.spots, video.frames(color=spotter.ends is Ends.COLORED)))
    return video.ticks[: len(spots)].tolist(), spots


def _with_lags(ends: Floats, timings: Sequence[Timing], names: Sequence[str]) -> list[Timing]:
    frames, found = np.arange(ends.shape[1]), [timings[0]]
    common = np.arange(round(len(frames) / min(timing.rate for timing in timings)), dtype=float)
    paths = [
        np.column_stack(
            [np.interp(t.own(common), frames, v, np.nan, np.nan) for v in own.reshape(-1, 4).T]
        ).reshape(-1, 2, 2)
        for t, own in zip(timings, steady_ends(ends), strict=True)
    ]
    for camera, timing in enumerate(timings[1:], 1):
        lag, gain = lag_between(paths[0], paths[camera])
        found.append(timing.shifted(lag * timing.rate) if gain > _CLEARLY else timing)
        if gain > _CLEARLY and abs(lag) > 1:
            warn(
                f"{names[camera]} shows each instant about {abs(lag)} frames "
                f"{'later' if lag > 0 else 'earlier'} than {names[0]}. The rig keeps that, so give "
                "--offsets with any recording that was started anew."
            )
    return found


def find_wand(
    filmed: Filmed,
    rates: Sequence[float],
    length_m: float,
    ends: Ends | None,
    fisheye: bool,
    progress: Callable[[str], None],
) -> Waved:
    """A first rig, from what looks most like the wand, then tells it from whatever else moves."""
    if len(filmed.paths) < 2:
        raise InputError(
            "one video cannot be calibrated.", "Give one for each camera.", filmed.paths[0]
        )
    with ExitStack() as stack:
        opened = filmed.open(stack)
        videos, lenses = opened.videos, filmed.lenses(opened.videos)
        progress("Finding the wand")
        spots = in_each(videos, lambda camera: _spots_in(videos[camera], ends))
    found: list[Detections] = [linked_spots(*own) for own in spots]
    count = max(frames[-1] for frames, _ in spots) + 1
    pixels = np.array([ends_by_looks(own, count) for own in found])
    for video, own in zip(videos, pixels, strict=True):
        if (seen := int(is_seen(own[:, 0]).sum())) < _LEAST_FRAMES:
            raise InputError(
                f"a wand is found in {seen} frames.",
                "Its ends must be round, move, and be brighter, warmer or more colourful than what "
                "is around them. --ends says which.",
                video.path,
            )
    timings = timings_for(len(videos), (), rates, opened.timings)
    timings = timings if filmed.offsets else _with_lags(pixels, timings, opened.names)
    waved = Waved(opened.names, [video.size for video in videos], lenses, timings, pixels)
    progress("Telling it from the clutter")
    try:
        rig = calibrate_wand(
            pixels,
            length_m,
            lenses,
            size=waved.sizes,
            fisheye=fisheye,
            names=opened.names,
            lens_terms=filmed.optics.lens_terms,
            offsets=[timing.offset for timing in timings],
            rates=[timing.rate for timing in timings],
        ).rig
    except InputError as error:
        error.remedy = (
            "Film the wand for longer, and all over the shared view. Give --offsets from "
            "`wingtrace sync`, --ends if something else was followed, or --fisheye."
        )
        raise
    sure = ends_by_length(rig, joined_views(animals_of(rig, found), ["center"]), length_m, count)
    return replace(waved, ends=sure) if is_seen(sure).sum() > 0.5 * is_seen(pixels).sum() else waved
