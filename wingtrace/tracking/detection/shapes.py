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

_TOUCHING_SHARE = 0.08  # of a blob's contrast; an animal that yields more touches another
_FAINTEST_SHARE = 0.03  # of the peak; fainter pixels are noise, and would double the stored size


@kernel
def _yield_to(
    patch: NDArray[np.uint8], width: int, box: Floats, spot: Floats, other: Floats
) -> float:
    """Clear the pixels that are nearer to the other spot, and return their share of the contrast.

    Distances count by contrast, so that a faint, distant animal takes only a small hole.
    """
    total = lost = 0
    for at in range(len(patch)):
        x, y = box[LEFT] + at % width, box[TOP] + at // width
        to_spot = ((x - spot[X]) ** 2 + (y - spot[Y]) ** 2) * other[CONTRAST] ** 2
        total += patch[at]
        if ((x - other[X]) ** 2 + (y - other[Y]) ** 2) * spot[CONTRAST] ** 2 < to_spot:
            lost, patch[at] = lost + patch[at], 0
    return lost / max(total, 1)


@kernel
def _divide_blobs(
    spots: Floats, boxes: Floats, sources: Ints, patches: NDArray[np.uint8], targets: Ints
) -> tuple[NDArray[np.uint8], Floats, Floats]:
    """Divide the blobs among their spots, which are sorted by blob.

    Returns each spot's pixels, its moments (1, x, y, xx, xy, yy), and the share that it yielded.
    """
    pixels, sums = np.empty(targets[-1], np.uint8), np.empty((len(spots), 6))
    lost, first, stop = np.zeros(len(spots)), 0, 0
    for i in range(len(spots)):
        if i == stop:
            first = i
            while stop < len(spots) and spots[stop, BLOB] == spots[i, BLOB]:
                stop += 1
        box = boxes[int(spots[i, BLOB])]
        width, height = int(box[WIDTH]), int(box[HEIGHT])
        source, patch = patches[sources[int(spots[i, BLOB])] :], pixels[targets[i] : targets[i + 1]]
        for at in range(len(patch)):
            patch[at] = source[at]
        for other in range(first, stop):
            if other != i:
                lost[i] += _yield_to(patch, width, box, spots[i], spots[other])
        peak = 1
        for at in range(len(patch)):
            peak = max(peak, patch[at])
        faintest = np.uint8(_FAINTEST_SHARE * peak)
        for at in range(len(patch)):
            patch[at] = patch[at] if patch[at] > faintest else 0
        level, n, sx, sy, sxx, sxy, syy = int(OUTLINE * peak), 0, 0, 0, 0, 0, 0
        for y in range(height):
            line, count, total, squares = patch[y * width :], 0, 0, 0
            for x in range(width):
                inside = 1 if line[x] > level else 0
                count, total, squares = count + inside, total + inside * x, squares + inside * x * x
            n, sx, sy = n + count, sx + total, sy + count * y
            sxx, sxy, syy = sxx + squares, sxy + total * y, syy + count * y * y
        sums[i, 0], sums[i, 1], sums[i, 2] = n, sx, sy
        sums[i, 3], sums[i, 4], sums[i, 5] = sxx, sxy, syy
    return pixels, sums, lost


def measure_shapes(blobs: Blobs, rows: Ints) -> tuple[Patches, dict[str, Floats]]:
    """The patches of the spots at the ascending `rows`, and the ellipses of their silhouettes."""
    spots = blobs.spots[rows]
    owners = spots[:, BLOB].astype(np.int64)
    boxes = blobs.boxes[owners]
    corners = boxes[:, [LEFT, TOP, WIDTH, HEIGHT]].astype(np.int64)
    targets = np.append(0, np.cumsum(corners[:, 2] * corners[:, 3]))
    pixels, sums, lost = _divide_blobs(spots, blobs.boxes, blobs.offsets, blobs.patches, targets)
    x, y, xx, xy, yy = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
    xx, xy, yy = xx - x * x + 1 / 12, xy - x * y, yy - y * y + 1 / 12
    mean, excess = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    measures = {
        "area_px": sums[:, 0],
        "length_px": 4 * np.sqrt(mean + excess),
        "breadth_px": 4 * np.sqrt(np.maximum(mean - excess, 0)),
        "angle_deg": np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
    }
    return Patches(corners, targets, pixels, boxes[:, PEAK], lost > _TOUCHING_SHARE), measures
