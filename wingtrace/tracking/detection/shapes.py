"""Each tracked animal's own part of its blob, and the ellipse that fits it."""

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel
from wingtrace.core.patches import OUTLINE, Patches
from wingtrace.tracking.detection.blobs import (
    BLOB,
    CONTRAST,
    HEIGHT,
    LEFT,
    PEAK,
    TOP,
    WIDTH,
    Blobs,
    X,
    Y,
)

_TOUCHING = 0.08
_HAZE = 0.03  # fainter pixels are noise, and would double the size of the stored patch


@kernel
def _yield_to(
    own: NDArray[np.uint8], width: int, box: Floats, spot: Floats, other: Floats
) -> float:
    """Clear the pixels that are nearer to the other spot, and return their share of the contrast.

    Distances count by contrast, so that a faint, distant animal takes only a small hole.
    """
    total = lost = 0
    for at in range(len(own)):
        x, y = box[LEFT] + at % width, box[TOP] + at // width
        to_own = ((x - spot[X]) ** 2 + (y - spot[Y]) ** 2) * other[CONTRAST] ** 2
        total += own[at]
        if ((x - other[X]) ** 2 + (y - other[Y]) ** 2) * spot[CONTRAST] ** 2 < to_own:
            lost, own[at] = lost + own[at], 0
    return lost / max(total, 1)


@kernel
def _cut_out(
    spots: Floats, boxes: Floats, sources: Ints, patches: NDArray[np.uint8], targets: Ints
) -> tuple[NDArray[np.uint8], Floats, Floats]:
    """Each spot's pixels, its silhouette's sums of 1, x, y, xx, xy and yy, and the share of its
    blob's contrast that went to other spots. `spots` are sorted by blob."""
    pixels, sums = np.empty(targets[-1], np.uint8), np.empty((len(spots), 6))
    lost, first, stop = np.zeros(len(spots)), 0, 0
    for i in range(len(spots)):
        if i == stop:
            first = i
            while stop < len(spots) and spots[stop, BLOB] == spots[i, BLOB]:
                stop += 1
        box = boxes[int(spots[i, BLOB])]
        width, height = int(box[WIDTH]), int(box[HEIGHT])
        source, own = patches[sources[int(spots[i, BLOB])] :], pixels[targets[i] : targets[i + 1]]
        for at in range(len(own)):
            own[at] = source[at]
        for other in range(first, stop):
            if other != i:
                lost[i] += _yield_to(own, width, box, spots[i], spots[other])
        peak = 1
        for at in range(len(own)):
            peak = max(peak, own[at])
        haze = np.uint8(_HAZE * peak)
        for at in range(len(own)):
            own[at] = own[at] if own[at] > haze else 0
        level, n, sx, sy, sxx, sxy, syy = int(OUTLINE * peak), 0, 0, 0, 0, 0, 0
        for y in range(height):
            line, count, total, squares = own[y * width :], 0, 0, 0
            for x in range(width):
                inside = 1 if line[x] > level else 0
                count, total, squares = count + inside, total + inside * x, squares + inside * x * x
            n, sx, sy = n + count, sx + total, sy + count * y
            sxx, sxy, syy = sxx + squares, sxy + total * y, syy + count * y * y
        sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3], sums[i, 4], sums[i, 5] = (
            n,
            sx,
            sy,
            sxx,
            sxy,
            syy,
        )
    return pixels, sums, lost


def shapes_of(blobs: Blobs, rows: Ints) -> tuple[Patches, dict[str, Floats]]:
    """The patches of the spots at the rising `rows`, and measures of their silhouettes."""
    spots = blobs.spots[rows]
    owners = spots[:, BLOB].astype(np.int64)
    boxes = blobs.boxes[owners]
    corners = boxes[:, [LEFT, TOP, WIDTH, HEIGHT]].astype(np.int64)
    targets = np.append(0, np.cumsum(corners[:, 2] * corners[:, 3]))
    pixels, sums, lost = _cut_out(spots, blobs.boxes, blobs.offsets, blobs.patches, targets)
    x, y, xx, xy, yy = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
    xx, xy, yy = xx - x * x + 1 / 12, xy - x * y, yy - y * y + 1 / 12
    mean, excess = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    measures = {
        "area_px": sums[:, 0],
        "length_px": 4 * np.sqrt(mean + excess),
        "breadth_px": 4 * np.sqrt(np.maximum(mean - excess, 0)),
        "angle_deg": np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
    }
    return Patches(corners, targets, pixels, boxes[:, PEAK], lost > _TOUCHING), measures
