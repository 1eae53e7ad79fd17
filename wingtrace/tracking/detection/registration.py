"""Image registration: finding small windows of sharp scenery again in another frame.

Each is found by Lucas and Kanade's method, in the inverse compositional form of Baker and Matthews
(2004). The shift, roll and zoom on which most of them agree is the camera's. Pixels are complex
numbers here, x + iy.
"""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask, Points, Singles
from wingtrace.core.jit import kernel, lean
from wingtrace.tracking.detection.surround import select_rank

TILE, _SIDE = 8, 16  # pixels; a window is 2 x 2 tiles
MIN_WINDOWS = 3  # two fit any shift, roll and zoom exactly
_CELLS = 10, 8  # across and down; each has one window at most
_MIN_SHARPNESS = 0.12  # of the strong windows'; softer ones are cloud or sensor pattern
_MIN_CORNERNESS = 0.04  # of a window's gradient, across its main edge, lest it slide along it
_MIN_CORRELATION = 0.85  # of a window with the place where it is found
_INLIER_PX, _ROBUST_SCALE_PX = 0.25, 0.08  # of a window's residual from the camera's motion
_STILL_BONUS = 2.0  # scenery that stands still outweighs as much that drifts, which may be cloud
_FAR_SHARE = 0.12  # of the image; what moves in a smaller part of it is one thing
_MAX_ROLL_RAD = 0.01  # per frame; what turns faster is a rotor


@lean
def _measure_tiles(image: Image, tiles: Singles, sums: Singles) -> None:
    """Add to each tile its gx gx, gx gy, gy gy and squared Laplacian."""
    down, across = tiles.shape[:2]
    single, xx, xy, yy, fine = np.float32, sums[0], sums[1], sums[2], sums[3]
    for row in range(down):
        sums[:] = 0
        for y in range(row * TILE + 1, row * TILE + 1 + TILE):
            above, below = image[y - 1, 1:], image[y + 1, 1:]
            left, center, right = image[y], image[y, 1:], image[y, 2:]
            for x in range(across * TILE):
                a, b, c, d = single(left[x]), single(right[x]), single(above[x]), single(below[x])
                xx[x] += (b - a) * (b - a)
                xy[x] += (b - a) * (d - c)
                yy[x] += (d - c) * (d - c)
                fine[x] += (a + b + c + d - single(4) * single(center[x])) ** 2
        for kind in range(4):
            for column in range(across):
                for x in range(TILE):
                    tiles[row, column, kind] += sums[kind, column * TILE + x]


@kernel
def choose_windows(image: Image, usable: Mask, step: float) -> tuple[Points, Floats]:
    """The top left pixel of each cell's best window by Shi and Tomasi's measure, and its weight."""
    rows, columns = max(len(image) - 2, 0) // TILE, max(image.shape[1] - 2, 0) // TILE
    tiles = np.zeros((rows, columns, 4), np.float32)
    _measure_tiles(image, tiles, np.empty((4, image.shape[1]), np.float32))
    down, across = rows - 1, columns - 1
    corners = np.zeros(_CELLS[0] * _CELLS[1], np.complex128)
    weights = np.zeros(len(corners))
    if min(down, across) < 1:
        return corners[:0], weights[:0]
    fine = tiles[:, :, 3].flatten()
    quiet = select_rank(fine, len(fine) // 10, 4)
    least = max(min(9 * quiet, 36 * step**2 * TILE**2), 4 * step**2 * TILE**2)
    for y in range(down):
        for x in range(across):
            xx = xy = yy = 0.0
            sharp = 0
            for row, column in ((y, x), (y, x + 1), (y + 1, x), (y + 1, x + 1)):
                xx, xy = xx + tiles[row, column, 0], xy + tiles[row, column, 1]
                yy, sharp = yy + tiles[row, column, 2], sharp + (tiles[row, column, 3] > least)
            weight = math.sqrt(max((xx + yy) / 2 - math.sqrt((xx - yy) ** 2 / 4 + xy * xy), 0.0))
            cell = y * _CELLS[1] // down * _CELLS[0] + x * _CELLS[0] // across
            is_corner = weight**2 > _MIN_CORNERNESS * (xx + yy)
            if sharp < 2 or weight <= weights[cell] or not (is_corner and usable[y, x]):
                continue
            # Scenery goes on beyond the window. An animal, a hot pixel or dust does not.
            around = 0
            for row in range(max(y - 1, 0), min(y + 3, down + 1)):
                for column in range(max(x - 1, 0), min(x + 3, across + 1)):
                    around += tiles[row, column, 3] > least
            if around - sharp >= 3:
                corners[cell], weights[cell] = complex(x * TILE + 1, y * TILE + 1), weight
    for one in range(len(corners)):
        for other in range(len(corners) if weights[one] else 0):
            if weights[other] > weights[one] and _is_within(corners[one] - corners[other], _SIDE):
                weights[one] = 0
    strong = select_rank(weights.astype(np.float32), len(weights) - MIN_WINDOWS, 4)
    kept = weights > 1e-9 + _MIN_SHARPNESS * strong
    return corners[kept], np.sqrt(weights[kept])


@kernel
def cut_windows(image: Image, corners: Points) -> Singles:
    """Each window's grey levels, and two filters that give its shift. All have a mean of 0."""
    windows = np.empty((len(corners), 3, _SIDE * _SIDE), np.float32)
    for index in range(len(corners)):
        grey, gx, gy = windows[index, 0], windows[index, 1], windows[index, 2]
        left, top = int(corners[index].real), int(corners[index].imag)
        for at in range(_SIDE * _SIDE):
            x, y = left + at % _SIDE, top + at // _SIDE
            grey[at] = image[y, x]
            gx[at] = (np.float32(image[y, x + 1]) - np.float32(image[y, x - 1])) / 2
            gy[at] = (np.float32(image[y + 1, x]) - np.float32(image[y - 1, x])) / 2
        grey -= grey.mean()
        power = _dot(grey, grey)
        for slope in (gx, gy):  # so that neither offset nor gain looks like a shift
            mean, share = slope.mean(), _dot(slope, grey) / power
            for at in range(len(slope)):
                slope[at] -= mean + share * grey[at]
        xx, xy, yy = _dot(gx, gx), _dot(gx, gy), _dot(gy, gy)
        size = math.sqrt(power) / (xx * yy - xy * xy)
        for at in range(len(grey)):
            gx[at], gy[at] = size * (yy * gx[at] - xy * gy[at]), size * (xx * gy[at] - xy * gx[at])
            grey[at] /= math.sqrt(power)
    return windows


@lean
def _dot(one: Singles, other: Singles) -> float:
    total = np.float32(0)
    for at in range(len(one)):
        total += one[at] * other[at]
    return float(total)


@lean
def _find_window(image: Image, window: Singles, corner: complex, work: Singles) -> complex:
    """Where the window's corner lies now, starting from a guess; NaN if it is not found."""
    single, wide = np.float32, _SIDE + 1
    raw, sample = work[: wide * wide], work[wide * wide :]
    grey, gx, gy, held = window[0], window[1], window[2], (-1, -1)
    for _ in range(8):
        if not (0 <= corner.real < image.shape[1] - wide and 0 <= corner.imag < len(image) - wide):
            break
        left, top = int(corner.real), int(corner.imag)
        u, v = single(corner.real - left), single(corner.imag - top)
        if (left, top) != held:
            held, base = (left, top), single(image[top, left])
            for y in range(wide):
                pixels = image[top + y, left:]
                for x in range(wide):
                    raw[y * wide + x] = single(pixels[x]) - base
        for y in range(_SIDE):
            for x in range(_SIDE):
                at = y * wide + x
                upper = raw[at] + u * (raw[at + 1] - raw[at])
                lower = raw[at + wide] + u * (raw[at + wide + 1] - raw[at + wide])
                sample[y * _SIDE + x] = upper + v * (lower - upper)
        total = squares = like = dx = dy = single(0)
        for at in range(_SIDE * _SIDE):
            total, squares = total + sample[at], squares + sample[at] * sample[at]
            like += sample[at] * grey[at]
            dx, dy = dx + sample[at] * gx[at], dy + sample[at] * gy[at]
        if not like > 0:
            break
        step = complex(dx / like, dy / like)
        corner -= step
        if step.real**2 + step.imag**2 < 0.05**2:
            is_like = like * like > _MIN_CORRELATION**2 * (squares - total * total / _SIDE**2)
            return corner if is_like else complex(np.nan, 0)
    return complex(np.nan, 0)


@lean
def _is_within(miss: complex, reach: float) -> bool:
    return miss.real**2 + miss.imag**2 < reach**2


@lean
def _fit_motion(
    was: Points, now: Points, weights: Floats, turn: complex, shift: complex, reach: float
) -> tuple[complex, complex, float]:
    """Refit a motion to its inliers by least squares. Returns it, and their total weight."""
    total, before, after = 0.0, 0j, 0j
    for i in range(len(was)):
        if _is_within(now[i] - turn * was[i] - shift, reach):
            total += weights[i]
            before, after = before + weights[i] * was[i], after + weights[i] * now[i]
    if not total:
        return turn, shift, 0.0
    before, after = before / total, after / total
    spread = total * (_SIDE / 2) ** 2  # windows that lie close together say little of roll
    product = spread * turn
    for i in range(len(was)):
        if _is_within(now[i] - turn * was[i] - shift, reach):
            arm = was[i] - before
            spread += weights[i] * (arm.real**2 + arm.imag**2)
            product += weights[i] * (now[i] - after) * arm.conjugate()
    return product / spread, after - product / spread * before, total


@lean
def _is_supported(
    was: Points,
    now: Points,
    new: tuple[complex, complex],
    last: tuple[complex, complex],
    apart: float,
    agreeing: Mask,
) -> bool:
    """Whether each window that a new motion fits better than the last has several such far off.

    One thing in a corner, like a clock, and one that moves would fit a turn exactly.
    """
    is_any = False
    for i in range(len(was)):
        miss, before = now[i] - new[0] * was[i] - new[1], now[i] - last[0] * was[i] - last[1]
        is_nearer = miss.real**2 + miss.imag**2 < before.real**2 + before.imag**2
        agreeing[i] = is_nearer and _is_within(miss, _INLIER_PX)
    for i in range(len(was)):
        far, is_any = 0, is_any or agreeing[i]
        for j in range(len(was) if agreeing[i] else 0):
            far += agreeing[j] and not _is_within(was[i] - was[j], apart)
            if far == MIN_WINDOWS:
                break
        if agreeing[i] and far < MIN_WINDOWS:
            return False
    return is_any


@kernel
def register(
    image: Image,
    corners: Points,
    weights: Floats,
    windows: Singles,
    guess: tuple[complex, complex],
    last: tuple[complex, complex],
    agreeing: Mask,
) -> tuple[complex, complex, float]:
    """The turn and shift since the windows were cut, and the share of them that is `agreeing`."""
    middle, work = complex(_SIDE - 1, _SIDE - 1) / 2, np.empty(3 * _SIDE**2, np.float32)
    was, now, firm = corners + middle, np.empty_like(corners), np.empty_like(weights)
    for i in range(len(was)):
        start = guess[0] * was[i] + guess[1] - middle
        now[i] = _find_window(image, windows[i], start, work) + middle
    turn, shift, most = _fit_motion(was, now, weights, last[0], last[1], _INLIER_PX / 2)
    best, everything, apart = _STILL_BONUS * most, weights.sum(), _FAR_SHARE * max(image.shape)
    for i in range(len(was)):
        if best > 0.8 * everything:
            break
        trial = guess[0], now[i] - guess[0] * was[i], 0.0
        for reach in (4.0, 2.0, 1.0):
            trial = _fit_motion(was, now, weights, trial[0], trial[1], reach * _INLIER_PX)
        is_better = trial[2] > best and abs((trial[0] / guess[0]).imag) < _MAX_ROLL_RAD
        if is_better and _is_supported(was, now, (trial[0], trial[1]), last, apart, agreeing):
            turn, shift, best = trial
    turn, shift, most = _fit_motion(was, now, weights, turn, shift, _INLIER_PX)
    for _round in range(3):  # reweighting favours firm scenery over what sways
        for i in range(len(was)):
            miss = (now[i] - turn * was[i] - shift) / _ROBUST_SCALE_PX
            firm[i] = weights[i] / (1 + miss.real**2 + miss.imag**2) ** 2
        turn, shift, _ = _fit_motion(was, now, firm, turn, shift, _INLIER_PX)
    if not _is_supported(was, now, (turn, shift), last, apart, agreeing):
        turn, shift = last
    most = 0.0
    for i in range(len(was)):
        agreeing[i] = _is_within(now[i] - turn * was[i] - shift, _INLIER_PX)
        most += agreeing[i] * weights[i]
    return turn, shift, most / everything
