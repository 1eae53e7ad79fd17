"""One frame's blobs, and the spots in them that may be animals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.core.patches import OUTLINE
from wingtrace.tracking.detection.bodies import MOST_BODIES, blurring, find_bodies
from wingtrace.tracking.detection.stabilising import STILL, Aim
from wingtrace.tracking.detection.surround import SAMPLES
from wingtrace.tracking.detections import ATTACHED, CLEAR, FAINT

# A spot's columns. From SIGN to LEAK they are a detection's `looks`.
X, Y, SIZE, CONTRAST, ROLE, SIGN, CHANGE, PROMINENCE, SOLITUDE, LEAK, BLOB = range(11)
LEFT, TOP, WIDTH, HEIGHT, PEAK = range(5)  # a blob's
LEAST_STRENGTH, CLEAR_STRENGTH = 2.0, 2.7
_WIDE, _FLAT, _FLAT_BLUR = 50, 0.4, 6
_WINGED = 80.0  # a bird's area over the square of its area over its outline
_DETAIL = 600  # pixels of a blob that are enough to find its bodies
_EQUAL = 0.7  # a spot this bright beside the brightest is no wing
MOST_REACH = 64  # pixels from its start that an outline is traced
_BORDER_PX, _BORDER = 32, 0.08  # where cameras burn in their clocks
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
    bodies: Floats
    rings: Singles
    seen: NDArray[np.uint8]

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
            np.empty((MOST_BODIES, 5)),
            np.empty((4, SAMPLES), np.float32),
            np.empty((2 * MOST_REACH + 1, 2 * MOST_REACH + 1), np.uint8),
        )

    def take(self, aim: Aim = STILL, shot: int = 0) -> Blobs:
        """Empty it."""
        spots, boxes, pixels = self.counts.tolist()
        self.counts[:] = 0
        found = self.spots[:spots].copy(), self.boxes[:boxes].copy(), self.patches[:pixels].copy()
        return Blobs(*found, aim, shot)


Box = tuple[int, int, int, int]  # left, top, width and height


@lean
def _thinning(area: int) -> int:
    return max(int(math.sqrt(area / _DETAIL)), 1)


@lean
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


@lean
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


@lean
def _thin(patch: Singles, width: int, thinning: int, scale: float, thinned: Singles) -> None:
    across = width // thinning
    if thinning == 1:
        for at in range(len(thinned)):
            thinned[at] = np.float32(scale) * patch[at]
        return
    for y in range(len(thinned) // across):
        for x in range(across):
            at = (y * thinning + thinning // 2) * width + x * thinning + thinning // 2
            thinned[y * across + x] = np.float32(scale) * patch[at]


@lean
def _flatten(patch: Singles, width: int) -> int:
    """Take out a silhouette's markings, and give the area by which to blur it.

    That follows its thickness, so that animals that touch are not blurred into one.
    """
    area = edges = 0
    for at in range(width, len(patch)):
        patch[at] = min(patch[at], np.float32(_FLAT))
        inside = patch[at] > 0
        area, edges = (
            area + inside,
            edges + (inside != (patch[at - 1] > 0)) + (inside != (patch[at - width] > 0)),
        )
    return int(_FLAT_BLUR * min(area, _WINGED * (area / max(edges, 1)) ** 2))


@lean
def _level(patch: Singles, width: int, at: int) -> float:
    """The mean contrast around a pixel, to which that pixel alone cannot add much."""
    sides = patch[at - 1] + patch[at + 1] + patch[at - width] + patch[at + width]
    corners = patch[at - width - 1] + patch[at - width + 1]
    corners += patch[at + width - 1] + patch[at + width + 1]
    return float(4 * min(patch[at], sides) + 2 * sides + corners) / 16


@lean
def add_blob(
    tray: Tray,
    box: Box,
    margin: int,
    area: int,
    looks: tuple[float, float, float, float, float],
    noise: float,
    shape: tuple[int, int],
) -> float:
    """Keep the open patch, if it has a body whose contrast stands out from the `noise`.

    `looks` are the blob's SIGN and LEAK, and between them its CHANGE, PROMINENCE and SOLITUDE for
    each grey level of contrast. Returns the greatest strength of its spots.
    """
    left, top, across, down = box
    width, thinning, bodies = across + 2 * margin, _thinning(area), tray.bodies
    size = width * (down + 2 * margin)
    patch, work = tray.work[:size], tray.work[size:]
    peak, total = _hold_down(patch, width, work)
    if not peak > 0.7 * LEAST_STRENGTH * noise:
        return 0.0
    # A plain silhouette has no warm body, and only a wider blur finds its thickest part.
    is_flat = (
        looks[4] < 0.5
        and area > _WIDE
        and total > _FLAT * peak * area
        and peak > 20 * noise / math.log10(area)
    )
    # What the frame's edge cuts off may go on beyond it.
    is_cut = min(left, top, shape[1] - left - across, shape[0] - top - down) <= 0
    leak = max(looks[4], 0.7 * is_cut)
    size_px, border = 0, max(_BORDER_PX, _BORDER * min(shape))
    for at in range(size):
        size_px += patch[at] > np.float32(OUTLINE * peak)
    narrow, strongest = width // thinning, 0.0
    thinned = work[: narrow * ((down + 2 * margin) // thinning)]
    _thin(patch, width, thinning, 1 / peak, thinned)
    bulk = _flatten(thinned, narrow) if is_flat else area // thinning**2
    # A blade is no animal, but one that touches it must not be blurred away.
    passes = blurring(bulk if looks[4] < 0.5 else min(bulk, _WIDE))[0]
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
        at = (line * thinning + thinning // 2) * width + column * thinning + thinning // 2
        level = max(_level(patch, width, at), is_flat * (peak + total / area) / 2)
        # A summit at the very edge is the root of a wing whose body is out of sight.
        room = min(x, y, shape[1] - 1 - x, shape[0] - 1 - y)
        if level < LEAST_STRENGTH * noise or room < min(0.2 * math.sqrt(area), 6.0):
            continue
        spot, strongest = tray.spots[tray.counts[0]], max(strongest, level / noise)
        spot[X], spot[Y], spot[SIZE], spot[CONTRAST] = x, y, math.sqrt(size_px), level
        spot[SIGN], spot[CHANGE], spot[PROMINENCE] = looks[0], level * looks[1], level * looks[2]
        side = 1 if room > border or 4 * size_px > border**2 else -1
        spot[SOLITUDE], spot[LEAK], spot[BLOB] = side * level * looks[3], leak, tray.counts[1]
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


@lean
def demote_satellites(spots: Floats) -> None:
    """A dim speck beside an animal is probably its wing, or an echo of the compression.

    A second summit very close by is the rest of a body that a wing divides.
    """
    for host in spots:
        is_animal = host[LEAK] < 0.5 and host[PROMINENCE] > 1
        # What is itself part of the scenery, like a blade, has no satellites far off.
        reach = 1.3 * (host[SIZE] if is_animal else math.sqrt(host[SIZE])) + 2
        for spot in spots:
            apart = ((spot[X] - host[X]) ** 2 + (spot[Y] - host[Y]) ** 2) / reach**2
            if apart < 1.5 and spot[CONTRAST] < host[CONTRAST]:
                is_dim = apart < 1 and spot[CONTRAST] < 0.5 * host[CONTRAST]
                if is_dim or apart < 0.2 or 4 * (1.3 * spot[SIZE] + 2) < reach:
                    spot[ROLE] = ATTACHED
