"""Whole animals of which only a part has changed.

The body of one that hovers or creeps is learnt as background, and only its wings are a change. What
adjoins those in the frame and has their shade is the rest of it, provided that it ends somewhere.
"""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.background import Change
from wingtrace.tracking.detection.blobs import BLOB, MOST_REACH, Tray, X, Y, add_blob, open_patch
from wingtrace.tracking.detection.outlines import bound, claim, fill, is_taken, paint
from wingtrace.tracking.detection.pyramid import Pyramid
from wingtrace.tracking.detection.surround import (
    above,
    fit_surround,
    mean_at,
    measure_wide,
    radius_for,
)

# A part's columns, after its X and Y: its contrast with a sign, its noise, longest side and area.
LEVEL, NOISE, SIDE, AREA = range(2, 6)
_SHADE = 0.4  # of the part's contrast, by which the rest may be nearer to the background
_REACH = 4  # times the part's longest side
_LARGE = 2000  # texture seldom keeps one shade over such an area
_LEAST_GAIN, _LEAST_PROMINENCE = 1.2, 1.8


def empty_parts() -> Floats:
    return np.empty((32, AREA + 1))


@lean
def _complete(
    frame: Image,
    image: Image,
    scale: int,
    change: Change,
    part: Floats,
    step: float,
    wholes: int,
    tray: Tray,
) -> None:
    """The tray's blobs from `wholes` on are complete already."""
    x, y, sign = int(part[X]), int(part[Y]), 1 if part[LEVEL] > 0 else -1
    if is_taken(tray, wholes, x, y):
        return
    shade, reach = mean_at(frame, x, y), int(_REACH * part[SIDE] / scale) + 4
    flat = shade - _SHADE * part[LEVEL], 0.0, 0.0
    count = fill(image, flat, sign, x // scale, y // scale, reach, 0.0, tray)
    box, area = bound(tray.queue, count, scale, frame.shape), count * scale**2
    left, top, across, down = box
    if (
        area < _LEAST_GAIN * part[AREA]
        or min(left, top, frame.shape[1] - left - across, len(frame) - top - down) <= scale
    ):
        return
    u, v, rx, ry = left + across / 2, top + down / 2, radius_for(across), radius_for(down)
    plane, texture = fit_surround(frame, u, v, rx, ry, tray.rings)
    near, first = max(texture, step / 2), tray.counts[0]
    needed = _LEAST_PROMINENCE * (1 if area < _LARGE else 0.7)
    margin = open_patch(tray, box, area)
    if not margin or sign * above(plane, shade, x, y) < needed * near:
        return
    paint(frame, plane, sign, _SHADE * abs(part[LEVEL]) / 2, count, scale, box, margin, tray)
    far = max(measure_wide(frame, u, v, max(rx, ry), tray.rings), near)
    looks = float(sign), 1 / part[NOISE], 1 / near, 1 / far, 0.0
    if not add_blob(tray, box, margin, area, looks, part[NOISE], frame.shape):
        return
    claim(change, box)
    kept = 0
    for index in range(tray.counts[0]):  # the whole takes the place of its parts
        spot = tray.spots[index]
        if index >= first or not (left <= spot[X] < left + across and top <= spot[Y] < top + down):
            for column in range(BLOB + 1):
                tray.spots[kept, column] = spot[column]
            kept += 1
    tray.counts[0] = kept


def complete_parts(
    pyramid: Pyramid, change: Change, parts: Floats, step: float, tray: Tray
) -> None:
    """Put whole animals in the place of the spots of these parts, the largest first."""
    first = tray.counts[1]
    for part in sorted(parts, key=lambda part: -part[AREA]):
        k = min(math.ceil(math.log2(_REACH * part[SIDE] / MOST_REACH)), len(pyramid.layout) - 1)
        image = pyramid.level(k) if k > 0 else pyramid.frame
        _complete(pyramid.frame, image, 1 << max(k, 0), change, part, step, first, tray)
