"""One frame's blobs, and the bodies in them.

A body is warmer or thicker than its wings. Cubing the contrast and blurring it by a share of the
blob's size lets both count, so the peaks of that surface stay put while the wings beat.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.core.patches import OUTLINE
from wingtrace.tracking.detection.stabilising import STILL, Warp
from wingtrace.tracking.detection.surround import RING_SAMPLES
from wingtrace.tracking.detections import ATTACHED, CLEAR, FAINT

_MAX_BODIES = 64  # in one blob
_BLUR_SHARE = 0.09  # the blur's sigma over the root of the blob's area
_CENTROID_SHARE = 0.5  # the part of a peak above this share of its height gives its centre
_SADDLE_SHARE = 0.8  # a peak counts if every way to a higher one falls below this share of it
_MIN_PEAK_SHARE = 0.002  # of the highest peak; in contrast, which is cubed, an eighth

# A spot is a place in a blob that may be an animal. From SIGN to LEAK, its columns are a
# detection's `features`.
X, Y, SIZE, CONTRAST, ROLE, SIGN, CHANGE, PROMINENCE, SOLITUDE, LEAK, BLOB = range(11)
LEFT, TOP, WIDTH, HEIGHT, PEAK = range(5)  # the columns of a blob's box
FAINT_SIGMAS, CLEAR_SIGMAS = 2.0, 2.7  # the contrast that a FAINT or CLEAR spot needs
_LARGE_AREA_PX = 50  # only a larger blob can be a flat silhouette
_FLAT_SHARE, _FLAT_BLUR = 0.4, 6  # a flat blob's mean over its peak; and its factor on the blur
_WINGED_RATIO = 80.0  # a bird's area over the square of its area over its outline
_WORKING_AREA_PX = 600  # a larger blob is subsampled to find its bodies
_WING_SHARE = 0.7  # of the brightest spot in a blob; a dimmer one may be a wing
MAX_REACH_PX = 64  # of a flood fill from its seed
_BORDER_PX, _BORDER_SHARE = 32, 0.08  # where cameras burn in their clocks; the wider counts
_MAX_SPOTS = 5_000  # in one frame


@lean
def _blur_stride(done: int) -> int:
    return 1 << (done // 2)


@lean
def _plan_blur(area: int) -> tuple[int, int]:
    """How many passes of blur a blob gets, and the empty margin that they need."""
    passes, variance = 1, 0.5
    while variance + 0.25 * _blur_stride(passes) ** 2 < _BLUR_SHARE**2 * area:
        variance += 0.5 * _blur_stride(passes) ** 2
        passes += 1
    return passes, _blur_stride(passes - 1) + 1


@lean
def _blur_along(source: Singles, target: Singles, step: int) -> None:
    count = len(source) - 2 * step
    before, center, after, blurred = (
        source[:count],
        source[step:],
        source[2 * step :],
        target[step:],
    )
    for i in range(count):
        blurred[i] = np.float32(0.25) * (before[i] + after[i]) + np.float32(0.5) * center[i]
    target[:step] = 0
    target[step + count :] = 0


@lean
def _peak_centroid(
    surface: Singles, width: int, peak_at: int, share: float, marks: Singles, queue: Ints
) -> tuple[float, float]:
    """The centroid of what lies above `share` of a peak; NaN if that has a higher point."""
    top, level = surface[peak_at], share * surface[peak_at]
    queue[0], marks[peak_at], count, done = peak_at, -1, 1, 0
    total = x = y = 0.0
    while done < count:
        here = queue[done]
        if surface[here] > top or (surface[here] == top and here < peak_at):
            total = np.nan
            break
        weight, done = surface[here] - level, done + 1
        total, x, y = total + weight, x + weight * (here % width), y + weight * (here // width)
        for there in (here - 1, here + 1, here - width, here + width):
            if 0 <= there < len(surface) and marks[there] >= 0 and surface[there] > level:
                queue[count], marks[there], count = there, -1, count + 1
    for i in range(count):
        marks[queue[i]] = 0
    return x / total, y / total


@lean
def _find_bodies(
    contrast: Singles, width: int, passes: int, work: Singles, queue: Ints, bodies: Floats
) -> int:
    """Fill `bodies` with x, y, height (0 to 1), whether it stands apart, and the peak's index.

    `contrast` is a flattened patch that peaks at 1. Returns how many bodies it has.
    """
    size = len(contrast)
    surface, marks = work[:size], work[size : 2 * size]
    for i in range(size):
        surface[i] = contrast[i] * contrast[i] * contrast[i]
    for done in range(passes):
        _blur_along(surface, marks, _blur_stride(done))
        _blur_along(marks, surface, _blur_stride(done) * width)
    inner = size - 2 * width - 2
    center, left, right = surface[width + 1 :], surface[width:], surface[width + 2 :]
    up, down, is_peak = surface[1:], surface[2 * width + 1 :], marks[width + 1 :]
    for i in range(inner):
        is_peak[i] = (center[i] > max(left[i], up[i])) & (center[i] >= max(right[i], down[i]))
    count, highest = 0, 0.0
    peaks = queue[size:]
    for i in range(inner):
        if is_peak[i]:
            peaks[count], count, highest = i + width + 1, count + 1, max(highest, center[i])
    found = 0
    for peak_at in peaks[:count]:
        if surface[peak_at] < _MIN_PEAK_SHARE * highest or found == _MAX_BODIES:
            continue
        x, y = _peak_centroid(surface, width, peak_at, _CENTROID_SHARE, marks, queue)
        apart = not np.isnan(x)
        if not apart:
            x, y = _peak_centroid(surface, width, peak_at, _SADDLE_SHARE, marks, queue)
        if not np.isnan(x):
            bodies[found, 0], bodies[found, 1] = x, y
            bodies[found, 2], bodies[found, 3] = (surface[peak_at] / highest) ** (1 / 3), apart
            bodies[found, 4] = peak_at
            found += 1
    return found


@dataclass(frozen=True, eq=False)
class Blobs:
    """The blobs of one frame or several, and the spots in them.

    `patches` holds each box's contrast row by row: 0 outside its blob, and 255 at its PEAK. A
    spot's BLOB is a row of `boxes`; further columns may follow. `shot` counts the cuts so far.
    """

    spots: Floats
    boxes: Floats
    patches: NDArray[np.uint8]
    motion: Warp = STILL
    shot: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Blobs"]) -> "Blobs":
        spots = np.concatenate([part.spots for part in parts])
        counts = np.array([len(part.boxes) for part in parts])
        spots[:, BLOB] += np.repeat(np.cumsum(counts) - counts, [len(part.spots) for part in parts])
        boxes = np.concatenate([part.boxes for part in parts])
        return cls(spots, boxes, np.concatenate([part.patches for part in parts]))

    def within(self, watched: Mask) -> "Blobs":
        """The same blobs, with only the spots that lie on `watched` pixels."""
        x, y = np.clip(np.rint(self.spots[:, [X, Y]]), 0, np.array(watched.shape[::-1]) - 1).T
        return replace(self, spots=self.spots[watched[y.astype(np.int64), x.astype(np.int64)]])

    @property
    def offsets(self) -> Ints:
        """Where each patch begins, and the last ends."""
        sizes = self.boxes[:, WIDTH] * self.boxes[:, HEIGHT]
        return np.append(0, np.cumsum(sizes)).astype(np.int64)


class BlobBuffer(NamedTuple):
    """Preallocated arrays for one frame. `counts` are the spots, boxes and pixels in use."""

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
    def for_frames(cls, frame: Image) -> "BlobBuffer":
        size = max(frame.size, 1 << 16)
        return cls(
            np.empty((_MAX_SPOTS, BLOB + 1)),
            np.empty((_MAX_SPOTS, PEAK + 1)),
            np.empty(2 * size, np.uint8),
            np.zeros(3, np.int64),
            np.empty(4 * size, np.float32),
            np.empty(2 * size, np.int64),
            np.empty((_MAX_BODIES, 5)),
            np.empty((4, RING_SAMPLES), np.float32),
            np.empty((2 * MAX_REACH_PX + 1, 2 * MAX_REACH_PX + 1), np.uint8),
        )

    def take(self, motion: Warp = STILL, shot: int = 0) -> Blobs:
        """Return the blobs so far, and empty the buffer."""
        spots, boxes, pixels = self.counts.tolist()
        self.counts[:] = 0
        found = self.spots[:spots].copy(), self.boxes[:boxes].copy(), self.patches[:pixels].copy()
        return Blobs(*found, motion, shot)


Box = tuple[int, int, int, int]  # left, top, width and height


@lean
def _subsampling_step(area: int) -> int:
    return max(int(math.sqrt(area / _WORKING_AREA_PX)), 1)


@lean
def open_patch(buffer: BlobBuffer, box: Box, area: int) -> int:
    """Clear a padded box at the start of `buffer.work`. Returns its margin, or 0 if it is full."""
    step = _subsampling_step(area)
    margin = step * _plan_blur((_FLAT_BLUR if area > _LARGE_AREA_PX else 1) * area // step**2)[1]
    size = (box[2] + 2 * margin) * (box[3] + 2 * margin)
    has_room = 3 * size <= len(buffer.work) and buffer.counts[2] + size <= len(buffer.patches)
    if not has_room or buffer.counts[0] + _MAX_BODIES > len(buffer.spots):
        return 0
    for at in range(size):
        buffer.work[at] = 0
    return margin


@lean
def _clip_spikes(patch: Singles, width: int, held: Singles) -> tuple[float, float]:
    """Clip blinking pixels, lest they pass for a body. Returns the patch's peak and sum."""
    center, below = patch[width:], patch[2 * width :]
    before, after = patch[width - 1 :], patch[width + 1 :]
    bits, peak, total = held.view(np.int32), np.int32(0), np.float32(0)
    for i in range(len(below)):
        beside = max(max(before[i], after[i]), max(patch[i], below[i]))
        held[i] = min(center[i], np.float32(2.5) * beside)
    for i in range(len(below)):
        center[i], peak, total = held[i], max(peak, bits[i]), total + held[i]
    bits[0] = peak  # positive floats are ordered as their bits, whose maximum can use SIMD
    return float(held[0]), float(total)


@lean
def _subsample(patch: Singles, width: int, step: int, scale: float, small: Singles) -> None:
    across = width // step
    if step == 1:
        for at in range(len(small)):
            small[at] = np.float32(scale) * patch[at]
        return
    for y in range(len(small) // across):
        for x in range(across):
            at = (y * step + step // 2) * width + x * step + step // 2
            small[y * across + x] = np.float32(scale) * patch[at]


@lean
def _flatten(patch: Singles, width: int) -> int:
    """Take out a silhouette's markings, and give the area by which to blur it.

    That follows its thickness, so that animals that touch are not blurred into one.
    """
    area = edges = 0
    for at in range(width, len(patch)):
        patch[at] = min(patch[at], np.float32(_FLAT_SHARE))
        inside = patch[at] > 0
        area += inside
        edges += (inside != (patch[at - 1] > 0)) + (inside != (patch[at - width] > 0))
    return int(_FLAT_BLUR * min(area, _WINGED_RATIO * (area / max(edges, 1)) ** 2))


@lean
def _local_contrast(patch: Singles, width: int, at: int) -> float:
    """The mean contrast around a pixel, to which that pixel alone cannot add much."""
    sides = patch[at - 1] + patch[at + 1] + patch[at - width] + patch[at + width]
    corners = patch[at - width - 1] + patch[at - width + 1]
    corners += patch[at + width - 1] + patch[at + width + 1]
    return float(4 * min(patch[at], sides) + 2 * sides + corners) / 16


@lean
def add_blob(
    buffer: BlobBuffer,
    box: Box,
    margin: int,
    area: int,
    features: tuple[float, float, float, float, float],
    noise: float,
    shape: tuple[int, int],
) -> float:
    """Keep the open patch, if it has a body whose contrast stands out from the `noise`.

    `features` are the blob's SIGN, CHANGE, PROMINENCE, SOLITUDE and LEAK; the middle three are
    per grey level of contrast. Returns its strongest spot's contrast in sigmas.
    """
    left, top, across, down = box
    sign, change, prominence, solitude, leak = features
    is_closed = leak < 0.5
    width, step, bodies = across + 2 * margin, _subsampling_step(area), buffer.bodies
    size = width * (down + 2 * margin)
    patch, work = buffer.work[:size], buffer.work[size:]
    peak, total = _clip_spikes(patch, width, work)
    if not peak > 0.7 * FAINT_SIGMAS * noise:
        return 0.0
    # A plain silhouette has no warm body, and only a wider blur finds its thickest part.
    is_flat = is_closed and area > _LARGE_AREA_PX and total > _FLAT_SHARE * peak * area
    is_flat = is_flat and peak > 20 * noise / math.log10(area)
    # What the frame's edge cuts off may go on beyond it.
    is_cut = min(left, top, shape[1] - left - across, shape[0] - top - down) <= 0
    leak = max(leak, 0.7 * is_cut)
    size_px, border = 0, max(_BORDER_PX, _BORDER_SHARE * min(shape))
    for at in range(size):
        size_px += patch[at] > np.float32(OUTLINE * peak)
    narrow, strongest = width // step, 0.0
    small = work[: narrow * ((down + 2 * margin) // step)]
    _subsample(patch, width, step, 1 / peak, small)
    bulk = _flatten(small, narrow) if is_flat else area // step**2
    # A blade is no animal, but one that touches it must not be blurred away.
    passes = _plan_blur(bulk if is_closed else min(bulk, _LARGE_AREA_PX))[0]
    count = _find_bodies(small, narrow, passes, work[len(small) :], buffer.queue, bodies)
    for body in range(count):
        x = bodies[body, 0] * step + step // 2 - margin + left
        y = bodies[body, 1] * step + step // 2 - margin + top
        peak_at, inset = int(bodies[body, 4]), margin // step
        column = min(max(peak_at % narrow, inset), narrow - 1 - inset)
        line = min(max(peak_at // narrow, inset), len(small) // narrow - 1 - inset)
        at = (line * step + step // 2) * width + column * step + step // 2
        level = max(_local_contrast(patch, width, at), is_flat * (peak + total / area) / 2)
        # A peak at the very edge is the root of a wing whose body is out of sight.
        room = min(x, y, shape[1] - 1 - x, shape[0] - 1 - y)
        if level < FAINT_SIGMAS * noise or room < min(0.2 * math.sqrt(area), 6.0):
            continue
        spot, strongest = buffer.spots[buffer.counts[0]], max(strongest, level / noise)
        spot[X], spot[Y], spot[SIZE], spot[CONTRAST] = x, y, math.sqrt(size_px), level
        spot[SIGN], spot[CHANGE], spot[PROMINENCE] = sign, level * change, level * prominence
        side = 1 if room > border or 4 * size_px > border**2 else -1
        spot[SOLITUDE], spot[LEAK], spot[BLOB] = side * level * solitude, leak, buffer.counts[1]
        spot[ROLE] = CLEAR if level >= CLEAR_SIGMAS * noise else FAINT
        if not bodies[body, 3] or bodies[body, 2] < _WING_SHARE:
            spot[ROLE] = ATTACHED
        buffer.counts[0] += 1
    if strongest:
        stored, scale = buffer.boxes[buffer.counts[1]], np.float32(255 / peak)
        stored[LEFT], stored[TOP], stored[WIDTH], stored[HEIGHT], stored[PEAK] = (
            left,
            top,
            across,
            down,
            peak,
        )
        for y in range(down):
            source, target = (y + margin) * width + margin, buffer.counts[2] + y * across
            for x in range(across):
                grey = patch[np.uint64(source + x)] * scale + np.float32(0.5)
                buffer.patches[np.uint64(target + x)] = np.int32(grey)
        buffer.counts[1] += 1
        buffer.counts[2] += across * down
    return strongest


@lean
def demote_satellites(spots: Floats) -> None:
    """Mark dim specks beside an animal as ATTACHED: they are wings, or compression artefacts.

    A second peak very close by is the rest of a body that a wing divides.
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
