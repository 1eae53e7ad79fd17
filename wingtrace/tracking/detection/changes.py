"""Blobs that differ from the background."""

import numpy as np

from wingtrace.core.arrays import Image, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.detection.background import ANIMAL, GHOST, Change, sigma_at
from wingtrace.tracking.detection.blobs import (
    CLEAR_STRENGTH,
    LEAST_STRENGTH,
    Tray,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.runs import FIRST, MARK, NEXT, ROOT, ROW, STOP, extent, find_runs
from wingtrace.tracking.detection.surround import (
    SAMPLES,
    above,
    fit_surround,
    mean_at,
    measure_leak,
    measure_scatter,
    radius_for,
    sample_ring,
)

_LEAST_AREA, _SPECK = 3, 12
_GHOSTLY = 2.0  # how much sharper a ghost's outline is in the background than in the frame
_SURE = 3 * CLEAR_STRENGTH


@inlined
def _find_peak(change: Change, runs: Ints, run: int) -> tuple[int, int, float]:
    """Where a region differs most, and the sum of its contrast."""
    peak, total, at, sign = 0.0, 0.0, (0, 0), runs[run, MARK]
    while run >= 0:
        y, step = runs[run, ROW], 1 + (runs[run, STOP] - runs[run, FIRST]) // 16
        for x in range(runs[run, FIRST], runs[run, STOP], step):
            contrast = sign * change.contrast[y, x]
            total += contrast * step
            if contrast > peak:
                peak, at = contrast, (x, y)
        run = runs[run, NEXT]
    return at[0], at[1], total


@inlined
def _is_ghost(frame: Image, change: Change, runs: Ints, run: int) -> bool:
    now = before = 0.0
    while run >= 0:
        y, first, last = runs[run, ROW], runs[run, FIRST], runs[run, STOP] - 1
        inset = min((last - first) // 2, 3)
        for inner, outer in ((first + inset, first - 2), (last - inset, last + 2)):
            if 0 <= outer < frame.shape[1]:
                step = np.float32(frame[y, inner]) - np.float32(frame[y, outer])
                now += abs(step)
                before += abs(step - change.contrast[y, inner] + change.contrast[y, outer])
        run = runs[run, NEXT]
    return before > _GHOSTLY * now


@inlined
def _mark(change: Change, runs: Ints, run: int, mark: int) -> None:
    while run >= 0:
        for x in range(runs[run, FIRST], runs[run, STOP]):
            change.marks[np.uint64(runs[run, ROW]), np.uint64(x)] = mark
        run = runs[run, NEXT]


@kernel
def find_changes(
    frame: Image, change: Change, wanted: int, step: float, gain: float, runs: Ints, tray: Tray
) -> bool:
    """Add the blobs of the `wanted` sign, or of both for 0. Returns whether there was room.

    `step` is the distance between grey levels, and `gain` multiplies all evidence.
    """
    count, rings = find_runs(change.marks, runs), np.empty((2, SAMPLES), np.float32)
    for root in range(count):
        sign = runs[root, MARK]
        is_speck = runs[root, NEXT] < 0 and runs[root, STOP] - runs[root, FIRST] < _LEAST_AREA
        if runs[root, ROOT] != root or sign == ANIMAL or is_speck:
            continue
        left, top, across, down, area = extent(runs, root)
        px, py, total = _find_peak(change, runs, root)
        sigma, box = sigma_at(change, px, py), (left, top, across, down)
        if area < _LEAST_AREA or (area < _SPECK and gain * total < 4 * LEAST_STRENGTH * sigma):
            continue
        if sign == -wanted or _is_ghost(frame, change, runs, root):
            _mark(change, runs, root, GHOST)
            continue
        x, y, level = left + across / 2, top + down / 2, sign * mean_at(change.contrast, px, py)
        rx, ry = radius_for(across), radius_for(down)
        sample_ring(change.contrast, x, y, rx, ry, rings[0])
        noise = max(sigma, 2 * measure_scatter(rings[0]))
        if gain * level < 0.8 * LEAST_STRENGTH * noise:
            continue
        plane, texture = fit_surround(frame, x, y, rx, ry, rings)
        shown = sign * above(plane, mean_at(frame, px, py), px, py)
        leak = measure_leak(frame, plane, sign, box, area, texture) / level
        margin = open_patch(tray, box, area)
        if not margin:
            continue
        run = root
        while run >= 0:
            row, first = np.uint64(runs[run, ROW]), runs[run, FIRST]
            start = (runs[run, ROW] - top + margin) * (across + 2 * margin) + margin - left + first
            for i in range(runs[run, STOP] - first):
                contrast = change.contrast[row, np.uint64(first + i)]
                tray.work[np.uint64(start + i)] = abs(contrast)
            run = runs[run, NEXT]
        prominence = max(min(shown / level, 1.0), 0.0) / max(texture, step / 2)
        looks = float(sign), 1 / noise, prominence, leak
        if add_blob(tray, box, margin, area, looks, noise / gain, frame.shape) > _SURE:
            _mark(change, runs, root, ANIMAL)
    return count >= 0
