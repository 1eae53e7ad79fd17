"""One frame's blobs, and the spots in them that may be animals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles
from wingtrace.core.jit import inlined, kernel, summing
from wingtrace.tracking.detection.bodies import MOST_BODIES, blurring, find_bodies
from wingtrace.tracking.detection.stabilising import STILL, Aim
from wingtrace.tracking.detections import ATTACHED, CLEAR, FAINT

# A spot's columns. From SIGN to LEAK they are a detection's `looks`.
X, Y, SIZE, CONTRAST, ROLE, SIGN, CHANGE, PROMINENCE, LEAK, BLOB = range(10)
LEFT, TOP, WIDTH, HEIGHT, PEAK = range(5)  # a blob's
LEAST_STRENGTH, CLEAR_STRENGTH = 2.0, 3.0
_WIDE, _FLAT, _FLAT_BLUR = 400, 0.6, 6
_DETAIL = 600  # pixels of a blob that are enough to find its bodies
_EQUAL = 0.7  # a spot this bright beside the brightest is no wing
_MOST_SPOTS = 5_000


@dataclass(frozen=True, eq=False)
class Blobs:
    """`patches` holds each box's contrast row by row: 0 outside its blob, and 255 at its PEAK.

    A spot's BLOB is a row of `boxes`. Further columns may follow it. `aim` is the camera's, and
    `shot` counts the cuts so far.
    """

    spots: Floats
    boxes: Floats
    patches: NDArray[np.uint8]
    aim: Aim = STILL
    shot: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Blobs"]) -> "Blobs":
        spots = np.concatenate([part.spots for part in parts])
        counts = np.array([len(part.boxes) for part in parts])
        spots[:, BLOB] += np.repeat(np.cumsum(counts) - counts, [len(part.spots) for part in parts])
        boxes = np.concatenate([part.boxes for part in parts])
        return cls(spots, boxes, np.concatenate([part.patches for part in parts]))

    def within(self, watched: Mask) -> "Blobs":
        """Without the spots on other pixels."""
        x, y = np.clip(np.rint(self.spots[:, [X, Y]]), 0, np.array(watched.shape[::-1]) - 1).T
        return replace(self, spots=self.spots[watched[y.astype(np.int64), x.astype(np.int64)]])

    @property
    def offsets(self) -> Ints:
        """Where each patch begins, and the last ends."""
        return np.append(0, np.cumsum(self.boxes[:, WIDTH] * self.boxes[:, HEIGHT])).astype(
            np.int64
        )


class Tray(NamedTuple):
    """Room for one frame's blobs. `counts` are of the spots, boxes and patches' pixels so far."""

    spots: Floats
    boxes: Floats
    patches: NDArray[np.uint8]
    counts: Ints
    work: Singles
    queue: Ints

    @classmethod
    def for_frames(cls, frame: Image) -> "Tray":
        size = max(frame.size, 1 << 16)
        return cls(
            np.empty((_MOST_SPOTS, BLOB + 1)),
            np.empty((_MOST_SPOTS, PEAK + 1)),
            np.empty(2 * size, np.uint8),
            np.zeros(3, np.int64),
            np.empty(4 * size, np.float32),
            np.empty(2 * size, np.int64),
        )

    def take(self, aim: Aim = STILL, shot: int = 0) -> Blobs:
        """Empty it."""
        spots, boxes, pixels = self.counts.tolist()
        self.counts[:] = 0
        found = self.spots[:spots].copy(), self.boxes[:boxes].copy(), self.patches[:pixels].copy()
        return Blobs(*found, aim, shot)


Box = tuple[int, int, int, int]  # left, top, width and height


@inlined
def _thinning(area: int) -> int:
    return max(int(math.sqrt(area / _DETAIL)), 1)


@inlined
def open_patch(tray: Tray, box: Box, area: int) -> int:
    """Clear the start of `tray.work` for a box with a margin. Returns that, or 0 if it is full."""
    thinning = _thinning(area)
    margin = thinning * blurring((_FLAT_BLUR if area > _WIDE else 1) * area // thinning**2)[1]
    size = (box[2] + 2 * margin) * (box[3] + 2 * margin)
    has_room = 3 * size <= len(tray.work) and tray.counts[2] + size <= len(tray.patches)
    if not has_room or tray.counts[0] + MOST_BODIES > len(tray.spots):
        return 0
    for at in range(size):
        tray.work[at] = 0
    return margin


@summing
def _hold_down(patch: Singles, width: int, held: Singles) -> tuple[float, float]:
    """A blinking pixel in or beside an animal must not pass for its body. Gives peak and sum."""
    own, before, after, below = (
        patch[width:],
        patch[width - 1 :],
        patch[width + 1 :],
        patch[2 * width :],
    )
    bits, peak, total = held.view(np.int32), np.int32(0), np.float32(0)
    for i in range(len(below)):
        beside = max(max(before[i], after[i]), max(patch[i], below[i]))
        held[i] = min(own[i], np.float32(2.5) * beside)
    for i in range(len(below)):
        own[i], peak, total = held[i], max(peak, bits[i]), total + held[i]
    bits[0] = peak  # positive floats are ordered as their bits, whose maximum can use SIMD
    return float(held[0]), float(total)


@inlined
def _thin(patch: Singles, width: int, thinning: int, scale: float, thinned: Singles) -> None:
    across = width // thinning
    for y in range(len(thinned) // across):
        for x in range(across):
            at = np.uint64((y * thinning + thinning // 2) * width + x * thinning + thinning // 2)
            thinned[y * across + x] = np.float32(scale) * patch[at]


@inlined
def _level(patch: Singles, width: int, at: int) -> float:
    """The mean contrast around a pixel, to which that pixel alone cannot add much."""
    sides = patch[at - 1] + patch[at + 1] + patch[at - width] + patch[at + width]
    corners = patch[at - width - 1] + patch[at - width + 1]
    corners += patch[at + width - 1] + patch[at + width + 1]
    return float(4 * min(patch[at], sides) + 2 * sides + corners) / 16


@kernel
def add_blob(
    tray: Tray,
    box: Box,
    margin: int,
    area: int,
    looks: tuple[float, float, float, float],
    noise: float,
    shape: tuple[int, int],
) -> float:
    """Keep the open patch, if it has a body whose contrast stands out from the `noise`.

    `looks` are the blob's SIGN and LEAK, and between them its CHANGE and PROMINENCE for each grey
    level of contrast. Returns the greatest strength of its spots.
    """
    left, top, across, down = box
    width, thinning, bodies = across + 2 * margin, _thinning(area), np.empty((MOST_BODIES, 5))
    size = width * (down + 2 * margin)
    patch, work = tray.work[:size], tray.work[size:]
    peak, total = _hold_down(patch, width, work)
    if not peak > 0.7 * LEAST_STRENGTH * noise:
        return 0.0
    # A plain silhouette has no warm body, and only a wider blur finds its thickest part.
    is_flat = area > _WIDE and total > _FLAT * peak * area
    passes = blurring((_FLAT_BLUR if is_flat else 1) * area // thinning**2)[0]
    narrow, strongest = width // thinning, 0.0
    thinned = work[: narrow * ((down + 2 * margin) // thinning)]
    _thin(patch, width, thinning, 1 / peak, thinned)
    for body in range(
        find_bodies(thinned, narrow, passes, work[len(thinned) :], tray.queue, bodies)
    ):
        x, y = (
            bodies[body, 0] * thinning + thinning // 2 - margin + left,
            bodies[body, 1] * thinning + thinning // 2 - margin + top,
        )
        summit, inset = int(bodies[body, 4]), margin // thinning
        column = min(max(summit % narrow, inset), narrow - 1 - inset)
        line = min(max(summit // narrow, inset), len(thinned) // narrow - 1 - inset)
        level = peak * _level(thinned, narrow, line * narrow + column)
        # A summit at the very edge is the root of a wing whose body is out of sight.
        room = min(x, y, shape[1] - 1 - x, shape[0] - 1 - y)
        if level < LEAST_STRENGTH * noise or room < min(0.2 * math.sqrt(area), 6.0):
            continue
        spot, strongest = tray.spots[tray.counts[0]], max(strongest, level / noise)
        spot[X], spot[Y], spot[SIZE], spot[CONTRAST] = x, y, math.sqrt(area), level
        spot[SIGN], spot[CHANGE], spot[PROMINENCE] = looks[0], level * looks[1], level * looks[2]
        spot[LEAK], spot[BLOB] = looks[3], tray.counts[1]
        spot[ROLE] = CLEAR if level >= CLEAR_STRENGTH * noise else FAINT
        if not bodies[body, 3] or bodies[body, 2] < _EQUAL:
            spot[ROLE] = ATTACHED
        tray.counts[0] += 1
    if strongest:
        own, scale = tray.boxes[tray.counts[1]], np.float32(255 / peak)
        own[LEFT], own[TOP], own[WIDTH], own[HEIGHT], own[PEAK] = left, top, across, down, peak
        for y in range(down):
            source, target = (y + margin) * width + margin, tray.counts[2] + y * across
            for x in range(across):
                grey = patch[np.uint64(source + x)] * scale + np.float32(0.5)
                tray.patches[np.uint64(target + x)] = np.int32(grey)
        tray.counts[1] += 1
        tray.counts[2] += across * down
    return strongest


@kernel
def demote_satellites(spots: Floats) -> None:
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
            hosts += (
                (apart < 1.5 * reach[j]) & (contrast[i] < contrast[j]) & (16 * reach[i] < reach[j])
            )
            hosts += (apart < 0.2 * reach[j]) & (contrast[i] < contrast[j])
        if hosts:
            spots[i, ROLE] = ATTACHED
