"""Blobs that differ from the background."""

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import (
    CLEAR_STRENGTH,
    LEAST_STRENGTH,
    Tray,
    X,
    Y,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.difference import (
    ANIMAL,
    FIRST,
    GHOST,
    MARK,
    NEXT,
    ROOT,
    ROW,
    STOP,
    Change,
    extent,
    find_runs,
    sigma_at,
)
from wingtrace.tracking.detection.outlines import AREA, LEVEL, NOISE, SIDE
from wingtrace.tracking.detection.surround import (
    SAMPLES,
    Plane,
    above,
    fit_surround,
    mean_at,
    measure_scatter,
    measure_wide,
    radius_for,
    ranked,
    sample_ring,
)

_LEAST_AREA, _SPECK = 3, 12
_GHOSTLY = 2.0  # how much sharper a ghost's outline is in the background than in the frame
_SLENDER = 10.0  # the square of a diagonal over the area; a disc has 2.5
_SURE = 9.0  # a strength that noise and clutter seldom reach


@lean
def _find_peak(change: Change, runs: Ints, run: int) -> tuple[int, int]:
    """Where a region differs most."""
    peak, at, sign = -1.0, (0, 0), runs[run, MARK]
    while run >= 0:
        y, step = runs[run, ROW], 1 + (runs[run, STOP] - runs[run, FIRST]) // 16
        for x in range(runs[run, FIRST], runs[run, STOP], step):
            contrast = sign * change.contrast[y, x]
            if contrast > peak:
                peak, at = contrast, (x, y)
        run = runs[run, NEXT]
    return at


@lean
def _is_ghost(frame: Image, change: Change, runs: Ints, run: int) -> bool:
    now = before = 0.0
    while run >= 0:
        y, first, last = runs[run, ROW], runs[run, FIRST], runs[run, STOP] - 1
        inset = min((last - first) // 2, 3)
        for inner, outer in ((first + inset, first - 2), (last - inset, last + 2)):
            if 0 <= outer < frame.shape[1]:
                step = float(frame[y, inner]) - float(frame[y, outer])
                now += abs(step)
                before += abs(step - change.contrast[y, inner] + change.contrast[y, outer])
        run = runs[run, NEXT]
    return before > _GHOSTLY * now


@lean
def _measure_leak(
    frame: Image, change: Change, plane: Plane, runs: Ints, run: int, gap: int
) -> float:
    """The most that the frame shows just beside a region: a blade goes on, a bird does not."""
    most, sign = 0.0, runs[run, MARK]
    while run >= 0:
        row, first, last = runs[run, ROW], runs[run, FIRST], runs[run, STOP] - 1
        middle = (first + last) // 2
        for x, y in (
            (first - gap, row),
            (last + gap, row),
            (middle, row - gap),
            (middle, row + gap),
        ):
            if 0 <= x < frame.shape[1] and 0 <= y < len(frame) and not change.marks[y, x]:
                most = max(most, sign * above(plane, frame[y, x], x, y))
        run = runs[run, NEXT]
    return most


@lean
def _mark(change: Change, runs: Ints, run: int, mark: int) -> None:
    while run >= 0:
        for x in range(runs[run, FIRST], runs[run, STOP]):
            change.marks[np.uint64(runs[run, ROW]), np.uint64(x)] = mark
        run = runs[run, NEXT]


@lean
def find_changes(
    frame: Image,
    change: Change,
    wanted: int,
    step: float,
    gain: float,
    runs: Ints,
    parts: Floats,
    tray: Tray,
) -> int:
    """Add the blobs of the `wanted` sign, or of both for 0.

    Returns how many of them went into `parts` as well, or -1 if too much has changed.
    `step` is the distance between grey levels, and `gain` multiplies all evidence.
    """
    count, rings = find_runs(change.marks, runs), tray.rings
    part_count = 0
    for root in range(count):
        sign = runs[root, MARK]
        is_speck = runs[root, NEXT] < 0 and runs[root, STOP] - runs[root, FIRST] < _LEAST_AREA
        if runs[root, ROOT] != root or sign == ANIMAL or is_speck:
            continue
        left, top, across, down, area = extent(runs, root)
        px, py = _find_peak(change, runs, root)
        sigma, box = sigma_at(change, px, py), (left, top, across, down)
        level = sign * mean_at(change.contrast, px, py)
        most = gain * level / (0.8 * LEAST_STRENGTH)  # the noise in which it could still count
        if area < _LEAST_AREA or sigma > most:
            continue
        if sign == -wanted or (area >= _SPECK and _is_ghost(frame, change, runs, root)):
            _mark(change, runs, root, GHOST)
            continue
        x, y, rx, ry = left + across / 2, top + down / 2, radius_for(across), radius_for(down)
        sample_ring(change.contrast, x, y, rx, ry, rings)
        noise = 2 * measure_scatter(rings[0], sigma / 2, most / 2)
        if noise >= most:
            continue
        if area < _SPECK and _is_ghost(frame, change, runs, root):
            _mark(change, runs, root, GHOST)
            continue
        plane, texture = fit_surround(frame, x, y, rx, ry, rings)
        shown = sign * above(plane, mean_at(frame, px, py), px, py)
        # Texture explains some of it, unless the blob is as slender as a blade.
        leak = _measure_leak(frame, change, plane, runs, root, 2 + (across + down) // 64)
        is_part = leak > 0.8 * shown > 0.4 * level and level > _SURE * sigma
        is_part = is_part and level > 4 * ranked(rings[1], SAMPLES // 2, 4)
        if is_part and part_count < len(parts):
            part, part_count = parts[part_count], part_count + 1
            part[X], part[Y], part[LEVEL], part[NOISE] = px, py, sign * level, sigma
            part[SIDE], part[AREA] = max(across, down), area
        leak = max(leak - 2 * texture * (across**2 + down**2 < _SLENDER * area), 0.0) / level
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
        share, near = max(min(shown / level, 1.0), 0.0), max(texture, step / 2)
        far = (
            measure_wide(frame, x, y, max(rx, ry), rings) if shown > CLEAR_STRENGTH * near else near
        )
        looks = float(sign), 1 / noise, share / near, share / max(far, near), leak
        if add_blob(tray, box, margin, area, looks, noise / gain, frame.shape) > _SURE:
            _mark(change, runs, root, ANIMAL)
    return part_count if count >= 0 else -1
