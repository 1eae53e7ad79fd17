"""Whole animals of which only a part has changed.

The body of one that hovers or creeps is learnt as background, and only its wings are a change. What
adjoins those in the frame and has their shade is the rest of it, provided that it ends somewhere.
"""

import math

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import (
    BLOB,
    CHANGE,
    CONTRAST,
    MOST_REACH,
    SIZE,
    Tray,
    X,
    Y,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.difference import Change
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
_RESTLESS, _MOST_FLUTTERS = 10.0, 6  # times the usual noise; and how many such places are tried
_LARGE = 2000  # texture seldom keeps one shade over such an area
_LEAST_GAIN, _LEAST_PROMINENCE = 1.2, 1.8


def empty_parts() -> Floats:
    return np.empty((32, AREA + 1))


def find_flutters(mean: Singles, sigma: Singles, least: Singles, noise: float) -> Floats:
    """Parts for the places in a background that flutter amid calm, as wings that never leave do."""
    mean, pairs = mean[:-1:2, :-1:2], np.maximum(sigma[:-1:2, :-1:2], sigma[1::2, 1::2])
    is_restless = pairs > _RESTLESS * noise
    is_restless &= pairs > 2 * np.maximum(least[:-1:2, :-1:2], least[1::2, 1::2])  # no mere edge
    if not is_restless.any():
        return empty_parts()[:0]
    near = cv2.dilate(is_restless.view(np.uint8), np.ones((5, 5), np.uint8))
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(near)
    parts = []
    for label in 1 + np.argsort(-boxes[1:, cv2.CC_STAT_AREA], kind="stable")[:_MOST_FLUTTERS]:
        left, top, across, down, _ = boxes[label].tolist()
        x, y = max(left - across, 0), max(top - down, 0)
        around = np.s_[y : top + 2 * down, x : left + 2 * across]
        is_own = labels[around] == label
        count = np.count_nonzero(is_restless[around] & is_own)
        if count < 2 or np.count_nonzero(is_restless[around]) > 2.5 * count or is_own.all():
            continue
        stirring = np.sort(pairs[around][labels[around] == 0], axis=None)
        if not len(stirring) or stirring[len(stirring) * 9 // 10] > _RESTLESS * noise / 3:
            continue  # a twig among others
        contrast = cv2.blur(mean[around], (2, 2)) - np.median(mean[around][~is_own])
        v, u = np.unravel_index(np.argmax(np.abs(contrast) * is_own), is_own.shape)
        calm = max(stirring[len(stirring) // 2], noise)
        parts.append((2 * (x + u), 2 * (y + v), contrast[v, u], calm, 2 * max(across, down), 1))
    return np.array(parts, np.float64).reshape(-1, AREA + 1)


@lean
def _complete(
    frame: Image,
    image: Image,
    scale: int,
    change: Change,
    part: Floats,
    step: float,
    first: int,
    changes: int,
    tray: Tray,
) -> bool:
    x, y, sign = int(part[X]), int(part[Y]), 1 if part[LEVEL] > 0 else -1
    if not (0 <= x < frame.shape[1] and 0 <= y < len(frame)):
        return False
    for spot in tray.spots[: tray.counts[0]]:
        if spot[BLOB] < first and max(abs(spot[X] - x), abs(spot[Y] - y)) < 1.2 * spot[SIZE]:
            # Its shape alone has shown it, but it lives too.
            spot[CHANGE] = max(spot[CHANGE], spot[CONTRAST] / part[NOISE])
            return True
    if is_taken(tray, first, changes, x, y):
        return True
    shade, reach = mean_at(frame, x, y), int(_REACH * part[SIDE] / scale) + 4
    flat = shade - _SHADE * part[LEVEL], 0.0, 0.0
    count = fill(image, flat, sign, x // scale, y // scale, reach, 0.0, tray)
    box, area = bound(tray.queue, count, scale, frame.shape), count * scale**2
    left, top, across, down = box
    if (
        area < _LEAST_GAIN * part[AREA]
        or min(left, top, frame.shape[1] - left - across, len(frame) - top - down) <= scale
    ):
        return False
    u, v, rx, ry = left + across / 2, top + down / 2, radius_for(across), radius_for(down)
    plane, texture = fit_surround(frame, u, v, rx, ry, tray.rings)
    near, earlier = max(texture, step / 2), tray.counts[0]
    needed = _LEAST_PROMINENCE * (1 if area < _LARGE else 0.7)
    margin = open_patch(tray, box, area)
    if not margin or sign * above(plane, shade, x, y) < needed * near:
        return False
    paint(frame, plane, sign, _SHADE * abs(part[LEVEL]) / 2, count, scale, box, margin, tray)
    far = max(measure_wide(frame, u, v, max(rx, ry), tray.rings), near)
    looks = float(sign), 1 / part[NOISE], 1 / near, 1 / far, 0.0
    if not add_blob(tray, box, margin, area, looks, part[NOISE], frame.shape):
        return False
    claim(change, box)
    kept = 0
    for index in range(tray.counts[0]):  # the whole takes the place of its parts
        spot = tray.spots[index]
        if index >= earlier or not (
            left <= spot[X] < left + across and top <= spot[Y] < top + down
        ):
            for column in range(BLOB + 1):
                tray.spots[kept, column] = spot[column]
            kept += 1
    tray.counts[0] = kept
    return True


def complete_parts(
    pyramid: Pyramid, change: Change, parts: Floats, step: float, first: int, tray: Tray
) -> Mask:
    """Put whole animals in the place of the spots of these parts. Returns which had a whole.

    The tray's blobs up to `first` are whole already, and those after it changes.
    """
    changes, has_whole = tray.counts[1], np.empty(len(parts), np.bool_)
    for index in np.argsort(-parts[:, AREA], kind="stable"):
        part = parts[index]
        k = min(math.ceil(math.log2(_REACH * part[SIDE] / MOST_REACH)), len(pyramid.layout) - 1)
        image, scale = (pyramid.level(k), 1 << k) if k > 0 else (pyramid.frame, 1)
        has_whole[index] = _complete(
            pyramid.frame, image, scale, change, part, step, first, changes, tray
        )
    return has_whole
