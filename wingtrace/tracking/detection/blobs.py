"""One frame's blobs, and the spots in them that may be animals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.detection.background import Background, Plane
from wingtrace.tracking.detection.bodies import MOST_BODIES, blurring, find_bodies
from wingtrace.tracking.detection.regions import FIRST, NEXT, ROOT, ROW, STOP, extent, find_runs
from wingtrace.tracking.detections import ATTACHED, CLEAR, FAINT

X, Y, SIZE, CONTRAST, STRENGTH, ROLE, BLOB = range(7)  # a spot's columns
LEFT, TOP, WIDTH, HEIGHT, PEAK = range(5)  # a blob's
_LEAST_AREA, _SPECK, _WIDE = 3, 12, 400
_FLAT, _FLAT_BLUR = 0.6, 6
_CLEAR = 1.5  # times the least strength
_EQUAL = 0.7  # a spot this bright beside the brightest is no wing
_MOST_SPOTS = 20_000


@dataclass(frozen=True, eq=False)
class Blobs:
    """`patches` holds each box's contrast row by row: 0 outside its blob, and 255 at its PEAK.

    A spot's BLOB is a row of `boxes`. Further columns may follow it.
    """

    spots: Floats
    boxes: Floats
    patches: NDArray[np.uint8]

    @classmethod
    def joined(cls, parts: Sequence["Blobs"]) -> "Blobs":
        spots = np.concatenate([part.spots for part in parts])
        counts = np.array([len(part.boxes) for part in parts])
        spots[:, BLOB] += np.repeat(np.cumsum(counts) - counts, [len(part.spots) for part in parts])
        boxes = np.concatenate([part.boxes for part in parts])
        return cls(spots, boxes, np.concatenate([part.patches for part in parts]))

    @property
    def offsets(self) -> Ints:
        """Where each patch begins, and the last ends."""
        return np.append(0, np.cumsum(self.boxes[:, WIDTH] * self.boxes[:, HEIGHT])).astype(
            np.int64
        )


@inlined
def _strength(patch: Plane, width: int, at: int) -> float:
    """The mean contrast around a pixel, to which that pixel alone cannot add much."""
    sides = patch[at - 1] + patch[at + 1] + patch[at - width] + patch[at + width]
    corners = patch[at - width - 1] + patch[at - width + 1]
    corners += patch[at + width - 1] + patch[at + width + 1]
    return float(4 * min(patch[at], sides) + 2 * sides + corners) / 16


@inlined
def _total(frame: Image, mean: Plane, runs: Ints, run: int) -> float:
    total = 0.0
    while run >= 0:
        for x in range(runs[run, FIRST], runs[run, STOP]):
            total += frame[runs[run, ROW], x] - mean[runs[run, ROW], x]
        run = runs[run, NEXT]
    return total


@inlined
def _is_flat(frame: Image, mean: Plane, offset: float, sign: float, runs: Ints, run: int) -> bool:
    total, peak, area = 0.0, 0.0, 0
    while run >= 0:
        for x in range(runs[run, FIRST], runs[run, STOP]):
            contrast = sign * (frame[runs[run, ROW], x] - offset - mean[runs[run, ROW], x])
            total, peak, area = total + contrast, max(peak, contrast), area + 1
        run = runs[run, NEXT]
    return total > _FLAT * peak * area


@kernel
def _demote_satellites(spots: Floats) -> None:
    """A dim speck beside an animal is probably its wing, or an echo of the compression.

    A second summit very close by is the rest of a body that a wing divides.
    """
    x, y, contrast = spots[:, X].copy(), spots[:, Y].copy(), spots[:, CONTRAST].copy()
    reach = (1.3 * spots[:, SIZE] + 2) ** 2
    for i in range(len(spots)):
        hosts = 0
        for j in range(len(spots)):
            apart = (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2
            hosts += (apart < reach[j]) & (contrast[i] < 0.5 * contrast[j])
            hosts += (apart < 0.2 * reach[j]) & (contrast[i] < contrast[j])
        if hosts:
            spots[i, ROLE] = ATTACHED


@kernel
def _describe(
    frame: Image,
    mean: Plane,
    sigma: Plane,
    offset: float,
    sign: float,
    least: float,
    runs: Ints,
    work: Plane,
    queue: Ints,
    spots: Floats,
    boxes: Floats,
    patches: NDArray[np.uint8],
) -> tuple[int, int, int]:
    bodies = np.empty((MOST_BODIES, 5))
    spot_count = box_count = filled = 0
    for root in range(len(runs)):
        if runs[root, ROOT] != root:
            continue
        left, top, across, down, area = extent(runs, root)
        noise = sigma[top + down // 2, left + across // 2]
        if area < _LEAST_AREA or (
            area < _SPECK
            and sign * (_total(frame, mean, runs, root) - area * offset) < 4 * least * noise
        ):
            continue
        # A plain silhouette has no warm body, and only a wider blur finds its thickest part.
        is_flat = area > _WIDE and _is_flat(frame, mean, offset, sign, runs, root)
        passes, margin = blurring(_FLAT_BLUR * area if is_flat else area)
        width = across + 2 * margin
        size = width * (down + 2 * margin)
        has_room = 3 * size <= len(work) and filled + across * down <= len(patches)
        if not has_room or spot_count + MOST_BODIES > len(spots):
            continue
        patch, peak, run = work[:size], np.float32(0), root
        patch[:] = 0
        while run >= 0:
            y, first, stop = runs[run, ROW], runs[run, FIRST], runs[run, STOP]
            start = (y - top + margin) * width + margin - left
            for x in range(first, stop):
                patch[start + x] = max(sign * (frame[y, x] - offset - mean[y, x]), 0.0)
            run = runs[run, NEXT]
        # A blinking pixel in or beside an animal must not pass for its body.
        own, held, inner = patch[width:], work[size + width :], size - 2 * width
        before, after, below = patch[width - 1 :], patch[width + 1 :], patch[2 * width :]
        for i in range(inner):
            beside = max(max(before[i], after[i]), max(patch[i], below[i]))
            held[i] = min(own[i], np.float32(2.5) * beside)
        for i in range(inner):
            own[i], peak = held[i], max(peak, held[i])
        if not peak > 0.7 * least * noise:
            continue
        patch *= np.float32(1) / peak
        before_count = spot_count
        count = find_bodies(patch, width, passes, work[size:], queue, bodies)
        for x, y, height, apart, summit in bodies[:count]:
            column = min(max(int(summit) % width - margin, 0), across - 1)
            line = min(max(int(summit) // width - margin, 0), down - 1)
            level = peak * _strength(patch, width, (line + margin) * width + column + margin)
            strength = level / sigma[top + line, left + column]
            x, y = x - margin + left, y - margin + top
            # A summit at the very edge is the root of a wing whose body is out of sight.
            room = min(x, y, frame.shape[1] - 1 - x, frame.shape[0] - 1 - y)
            if strength < least or room < min(0.2 * np.sqrt(area), 6.0):
                continue
            spot, spot_count = spots[spot_count], spot_count + 1
            spot[X], spot[Y], spot[SIZE] = x, y, np.sqrt(area)
            spot[CONTRAST], spot[STRENGTH], spot[BLOB] = level, strength, box_count
            spot[ROLE] = CLEAR if strength >= _CLEAR * least else FAINT
            if not apart or height < _EQUAL:
                spot[ROLE] = ATTACHED
        if spot_count == before_count:
            continue
        box, box_count = boxes[box_count], box_count + 1
        box[LEFT], box[TOP], box[WIDTH], box[HEIGHT], box[PEAK] = left, top, across, down, peak
        for line in range(down):
            source, target = patch[(line + margin) * width + margin :], patches[filled:]
            for x in range(across):
                target[x] = np.int32(source[x] * np.float32(255) + np.float32(0.5))
            filled += across
    _demote_satellites(spots[:spot_count])
    return spot_count, box_count, filled


class BlobFinder:
    """Holds the scratch memory for frames of one size."""

    def __init__(self, frame: Image) -> None:
        self._runs = np.empty((frame.size // 16 + 2 * frame.shape[1], NEXT + 1), np.int64)
        self._work = np.empty(3 * frame.size, np.float32)
        self._queue = np.empty(2 * frame.size, np.int64)
        self._found = (
            np.empty((_MOST_SPOTS, BLOB + 1)),
            np.empty((_MOST_SPOTS, PEAK + 1)),
            np.empty(2 * frame.size, np.uint8),
        )

    def find(self, frame: Image, background: Background, polarity: int, least: float) -> Blobs:
        """Spots whose strength, which is their contrast over the noise, is `least` or more."""
        sign = 1.0 - 2 * polarity
        shift = round(sign * background.offset)
        limits, flip = background.limits[polarity], background.top * polarity
        count = find_runs(frame, limits, flip, shift, self._runs)
        counts = _describe(
            frame,
            background.mean,
            background.sigma,
            background.offset,
            sign,
            least,
            self._runs[: max(count, 0)],
            self._work,
            self._queue,
            *self._found,
        )
        spots, boxes, patches = self._found
        return Blobs(
            spots[: counts[0]].copy(), boxes[: counts[1]].copy(), patches[: counts[2]].copy()
        )
