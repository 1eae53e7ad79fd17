"""What happened to a camera while it filmed, and undoing that in its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen
from wingtrace.core.views import Views


@dataclass(frozen=True, eq=False)
class Change:
    """Just before its own `frame`, a camera `skipped` some, or was knocked and is now `turned`.

    A negative number skipped are frames that it gained, from `frame` on.
    """

    camera: int
    frame: int
    skipped: int = 0
    turned: Camera | None = None


def transfer_pixels(pixels: Floats, source: Camera, target: Camera) -> Floats:
    """Where `target` shows what (..., 2) pixels of `source` do; the two stand in one place."""
    rays = source.lens.rays_from_pixels(pixels)
    directions = np.concatenate([rays, np.ones_like(rays[..., :1])], axis=-1) @ source.rotation
    return target.project(target.position + directions)


def undo_skips(changes: Sequence[Change], frames: Ints) -> Ints:
    """One camera's frames, numbered as if it had kept those that it skipped."""
    return frames + sum(change.skipped * (frames >= change.frame) for change in changes)


def is_gained(changes: Sequence[Change], frames: Ints) -> Mask:
    """Which of one camera's frames show no instant of their own."""
    gained = np.zeros(frames.shape, bool)
    for change in changes:
        gained |= (change.frame <= frames) & (frames < change.frame - change.skipped)
    return gained


def undo_knocks(changes: Sequence[Change], camera: Camera, frames: Ints, pixels: Floats) -> Floats:
    """One camera's (frames, ..., 2) pixels, as it would have seen them unmoved."""
    steady = pixels.copy()
    for change in changes:
        if change.turned:
            later = frames >= change.frame
            steady[later] = transfer_pixels(pixels[later], change.turned, camera)
    return steady


def undo_changes(changes: Sequence[Change], rig: Rig, views: Views) -> Views:
    """The views that the cameras would have given without these changes."""
    if not changes:
        return views
    seen = is_seen(views.pixels)
    for change in changes:
        seen[change.camera] &= ~is_gained([change], views.frames)
    cameras, rows = np.nonzero(seen)
    frames, pixels = views.frames[rows], views.pixels[cameras, rows]
    for index, camera in enumerate(rig.cameras):
        own, its = [change for change in changes if change.camera == index], cameras == index
        pixels[its] = undo_knocks(own, camera, frames[its], pixels[its])
        frames[its] = undo_skips(own, frames[its])
    keys, places = np.unique([views.series[rows], frames], axis=1, return_inverse=True)
    joined, confidence = np.full((len(rig), keys.shape[1], 2), np.nan), None
    joined[cameras, places] = pixels
    if views.confidence is not None:
        confidence = np.full(joined.shape[:2], np.nan)
        confidence[cameras, places] = views.confidence[cameras, rows]
    count = max(views.frame_count, int(frames.max(initial=-1)) + 1)
    return replace(
        views,
        series=keys[0],
        frames=keys[1],
        pixels=joined,
        confidence=confidence,
        frame_count=count,
    )
