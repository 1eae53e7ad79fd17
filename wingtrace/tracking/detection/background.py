"""The background model: a slowly changing Gaussian for each pixel (Breslav 2016).

It is learnt by order statistics, so animals may be in view, and follows the camera's gain.
"""

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Points, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.resampling import sample_row
from wingtrace.tracking.detection.stabilising import Warp
from wingtrace.tracking.detection.subtraction import (
    ANIMAL,
    GHOST,
    TILE,
    Change,
    subtract_background,
    threshold_marks,
)
from wingtrace.tracking.detection.surround import select_rank

_POOLING_PX = 32  # the side of a tile whose pixels share one estimate of the noise
_EDGE_SIGMAS = 6.0  # a step between neighbouring pixels that counts as an edge

_OUTLIER_SIGMAS = 4.0  # Gaussian noise exceeds this once in 16,000 pixels
_PROBES = 256  # pixels at which gain and offset are measured; more are slower

_FOREGROUND_SIGMAS = 3.0  # beyond this a pixel may belong to an animal
_ROW_STEP = 16  # a frame updates one row in this many, which is enough for slow change
_MEAN_RATE, _VARIANCE_RATE = 1 / 6, 1 / 32  # learning rates, per update of a row
_GHOST_UPDATES, _RESTING_UPDATES = 3, 40  # until an outlier becomes background
_MAX_MISFIT_SIGMAS = 4.0  # a frame with a larger residual shows another scene
_JITTER_PX, _SHAKEN_JITTER_PX = 0.05, 0.2  # of an edge, with a still or shaking camera


@lean
def _sort_rows(rows: Singles) -> None:
    """Sort all columns at once by exchanging whole rows (Batcher's merge exchange)."""
    count, top = len(rows), 1
    while 2 * top < count:
        top *= 2
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            for i in range(count - d):
                if i & p == r:
                    lower, upper = rows[i], rows[i + d]
                    for x in range(len(lower)):
                        a, b = lower[x], upper[x]
                        lower[x], upper[x] = (a if a < b else b), (b if a < b else a)
            d, q, r = q - p, q // 2, p
        p //= 2


@lean
def _measure_pixels(
    frames: Image,
    turns: Points,
    shifts: Points,
    offsets: Floats,
    step: float,
    mean: Singles,
    variance: Singles,
    work: Singles,
) -> None:
    """Set the mean and variance, without the frames in which an animal covers a pixel."""
    single, (count, height, width), rows = np.float32, frames.shape, work[4:]
    reach, weights, sums, squares = work[0], work[1], work[2], work[3]
    low, middle, high = rows[count // 6], rows[count // 2], rows[count - 1 - count // 6]
    for y in range(height):
        for i in range(count):
            row, offset = rows[i], single(offsets[i])
            if turns[i] != 1 or shifts[i] != 0:  # what this frame does not show is as in the middle
                sample_row(frames[count // 2], y, 1 + 0j, 0j, row, True)
            sample_row(frames[i], y, turns[i], shifts[i], row, False)
            for x in range(width):
                row[x] -= offset
        _sort_rows(rows)
        for x in range(width):
            # Animals widen one side only.
            below, above = middle[x] - low[x], high[x] - middle[x]
            reach[x] = single(4) * min(below, above) + single(2.1 * step)
            reach[x] += min(max(below, above), single(3 * step))
            weights[x] = sums[x] = squares[x] = 0
        for row in rows:
            for x in range(width):
                off = row[x] - middle[x]
                weight = single(abs(off) <= reach[x])
                weights[x] += weight
                sums[x] += weight * off
                squares[x] += weight * off * off
        means, variances = mean[y], variance[y]
        for x in range(width):
            off = sums[x] / weights[x]
            means[x] = middle[x] + off
            variances[x] = (squares[x] - off * sums[x]) / max(weights[x] - single(1), single(1))


@lean
def _apply_noise_floor(
    mean: Singles,
    variance: Singles,
    pooled: Singles,
    step: float,
    jitter_px: float,
    slopes: Singles,
    edges: Ints,
) -> None:
    """Turn `pooled` into a floor for sigma, and `variance` into sigma, in place.

    The floor is higher at edges, which jitter by `jitter_px`. Each row's are counted in `edges`.
    """
    single, (height, width) = np.float32, mean.shape
    for y in range(height):
        above, below = mean[max(y - 1, 0), 1:], mean[min(y + 1, height - 1), 1:]
        left, center, right, inner = mean[y], mean[y, 1:], mean[y, 2:], slopes[1:]
        for x in range(width - 2):
            across = max(abs(left[x] - center[x]), abs(right[x] - center[x]))
            down = max(abs(above[x] - center[x]), abs(below[x] - center[x]))
            inner[x] = across * across + down * down
        least, sigma, count = pooled[y], variance[y], np.int32(0)
        for x in range(width):
            usual = max(least[x], single(step * step / 4))
            count = np.int32(count + (slopes[x] > single(_EDGE_SIGMAS**2) * usual))
            least[x] = np.sqrt(max(usual, single(jitter_px**2) * slopes[x]))
            sigma[x] = max(np.sqrt(single(0.6) * max(sigma[x], single(0))), least[x])
        edges[y] = count


def _pool_variance(variance: Singles, factor: float) -> Singles:
    """The typical variance around each pixel, which is less noisy than the pixel's estimate."""
    height, width = variance.shape
    across, down = max(width // _POOLING_PX, 1), max(height // _POOLING_PX, 1)
    sample = cv2.resize(variance, (5 * across, 5 * down), interpolation=cv2.INTER_NEAREST)
    # Medians, within the tiles and among them, pass over a slow animal's traces.
    tiles = cv2.medianBlur(sample, 5)[2::5, 2::5] * np.float32(factor)
    tiles = np.minimum(tiles, 2 * cv2.medianBlur(tiles, 5))
    pooled: Singles = cv2.resize(tiles, (width, height), interpolation=cv2.INTER_LINEAR)
    return pooled


def measure_grey_step(frame: Image) -> float:
    """The quantisation step in grey levels: above 1 where few bits were stretched over many."""
    if frame.dtype == np.uint8:
        return 1.0
    steps = np.diff(np.unique(frame.ravel()[:: max(frame.size // 20_000, 1)]))
    return float(steps.min()) if len(steps) > 8 else 1.0


def _learn_pixels(
    frames: Sequence[Image], turns: Points, shifts: Points, probes: Ints, jitter_px: float
) -> tuple[Singles, Singles, Singles, Ints]:
    """Each pixel's mean, sigma and floor for sigma, and the number of edges in each row.

    Their pixel z lies at `turns[i] * z + shifts[i]` in frame i, give or take `jitter_px`.
    """
    height, width = frames[0].shape
    there = turns[:, None] * (probes[1] + 1j * probes[0]) + shifts[:, None]
    rows = np.clip(there.imag.round(), 0, height - 1).astype(np.int64)
    columns = np.clip(there.real.round(), 0, width - 1).astype(np.int64)
    seen = np.array([frame[y, x] for frame, y, x in zip(frames, rows, columns, strict=True)], float)
    middle, count = len(frames) // 2, len(frames)
    offsets = np.sort(seen - seen[middle], axis=1)[:, seen.shape[1] // 2]
    ordered, step = np.sort(seen - offsets[:, None], axis=0), measure_grey_step(frames[0])
    # A sensor with many bits has many grey levels of noise.
    usual = np.sort(ordered[count - 1 - count // 6] - ordered[count // 6])[seen.shape[1] // 2] / 2
    mean, sigma = np.empty((2, height, width), np.float32)
    work = np.zeros((count + 4, width), np.float32)
    _measure_pixels(
        np.array(frames), turns, shifts, offsets, max(step, 0.6 * usual), mean, sigma, work
    )
    least = _pool_variance(sigma, 1 + 2 / count)  # allows for the error of the mean
    edges = np.empty(height, np.int64)
    _apply_noise_floor(mean, sigma, least, step, jitter_px, np.zeros(width, np.float32), edges)
    return mean, sigma, least, edges


@cache
def choose_probes(shape: tuple[int, ...]) -> Ints:
    """The rows and the columns of a fixed random sample of a frame's pixels."""
    pixels = np.sort(np.random.default_rng(0).integers(0, shape[0] * shape[1], _PROBES))
    return np.array(np.divmod(pixels, shape[1]))


@lean
def _fit_exposure(
    levels: Singles, offs: Singles, noise: Singles, misses: Singles
) -> tuple[float, float, float, float]:
    """Fit a line to `offs` against `levels` robustly. The slope is 0 unless it is significant."""
    single, count, lowest = np.float32, len(offs), offs[0]
    for off in offs:
        lowest = min(lowest, off)
    for i in range(count):
        misses[i] = offs[i] - lowest
    slope, offset, typical = 0.0, lowest + select_rank(misses, count // 2, 12), 0.0
    for fitting in (True, True, False):
        for i in range(count):
            misses[i] = abs(offs[i] - single(offset) - single(slope) * levels[i]) / noise[i]
        typical = 1.4826 * select_rank(misses, count // 2, 6)
        if not fitting:
            break
        w = x = y = xx = xy = 0.0
        for i in range(count):
            weight = np.float64((misses[i] <= 3 * max(typical, 1.0)) / (noise[i] * noise[i]))
            w, x, y = w + weight, x + weight * levels[i], y + weight * offs[i]
            xx, xy = xx + weight * levels[i] * levels[i], xy + weight * levels[i] * offs[i]
        evidence, spread = xy - x * y / w, max(xx - x * x / w, 1e-9)
        is_real = evidence**2 > 25 * max(typical, 1.0) ** 2 * spread
        slope = evidence / spread if is_real and abs(evidence) < 0.5 * spread else 0.0
        offset = (y - slope * x) / w
        if slope == 0.0 and typical < 1.2:
            break
    outliers = 0
    for i in range(count):
        outliers += misses[i] > _OUTLIER_SIGMAS
    return 1 + slope, offset, typical, outliers / count


@lean
def _measure_exposure(
    frame: Image,
    mean: Singles,
    sigma: Singles,
    turn: complex,
    shift: complex,
    tiles: Singles,
    probes: Ints,
    work: Singles,
) -> tuple[float, float, float, float]:
    """The frame's gain and offset, its residual in sigmas, and its share of outliers.

    The frame's pixel z lies at `turn * z + shift` in `mean`. `tiles` hold the added light and
    the least noise, every TILE pixels.
    """
    count, (height, width) = 0, frame.shape
    for i in range(probes.shape[1]):
        y, x = probes[0, i], probes[1, i]
        there = turn * complex(x, y) + shift
        if 0 <= there.real < width - 1 and 0 <= there.imag < height - 1:
            left, top = int(there.real), int(there.imag)
            u, v = there.real - left, there.imag - top
            level = (1 - v) * ((1 - u) * mean[top, left] + u * mean[top, left + 1])
            level += v * ((1 - u) * mean[top + 1, left] + u * mean[top + 1, left + 1])
            row, column = int(y / TILE + 0.5), int(x / TILE + 0.5)
            work[0, count], work[1, count] = level, frame[y, x] - level - tiles[0, row, column]
            work[2, count], count = max(sigma[top, left], tiles[1, row, column]), count + 1
    if not count:
        return 1.0, 0.0, np.inf, 1.0
    return _fit_exposure(work[0, :count], work[1, :count], work[2, :count], work[3, :count])


@lean
def _update_model(
    change: Change,
    mean: Singles,
    least: Singles,
    streaks: NDArray[np.uint8],
    resting_updates: int,
    first: int,
) -> None:
    """Update the running mean and sigma of every _ROW_STEP-th row, from the row `first` on."""
    single, (height, width) = np.float32, mean.shape
    length = int(min(max(0.5 / (abs(change.turn - 1) + 1e-9), 32), width))
    for y in range(first, height, _ROW_STEP):
        for start in range(0, width, length):
            middle = (start + min(start + length, width)) / 2
            seen = (complex(middle, y) - change.shift) / change.turn - middle
            left, top = round(seen.real), round(seen.imag)
            begin, stop = max(start, -left), min(start + length, width, width - left)
            if not 0 <= top < height:
                continue
            offs, marks = change.contrast[top, begin + left :], change.marks[top, begin + left :]
            means, sigmas = mean[y, begin:], change.sigma[y, begin:]
            floors, counts = least[y, begin:], streaks[y, begin:]
            for x in range(stop - begin):
                off, spread = offs[x], sigmas[x]
                reach = single(_OUTLIER_SIGMAS) * spread
                count = (np.int32(counts[x]) + 1) * (abs(off) > reach) & 255
                stays = (count >= resting_updates) & (marks[x] != ANIMAL)
                stays |= (marks[x] == GHOST) & (count >= _GHOST_UPDATES)
                rate = single(1) if stays else single(0) if count else single(_MEAN_RATE)
                square = spread * spread if marks[x] == ANIMAL else min(off * off, reach * reach)
                variance = spread * spread + single(_VARIANCE_RATE) * (square - spread * spread)
                means[x] += rate * off
                sigmas[x] = max(np.sqrt(variance), floors[x])
                counts[x] = 0 if stays else count


def _is_white_noise(one: Image, other: Image, probes: Ints, noise: float) -> bool:
    """Whether neighbouring pixels change independently between two frames."""
    pairs = probes[0], np.array([probes[1], probes[1] - 1])
    changes = one[pairs].astype(np.float64) - other[pairs]
    center, beside = np.clip(changes - np.median(changes), -4 * noise, 4 * noise)
    return bool(center @ beside < 0.3 * (center @ center) and np.mean(center != 0) > 0.5)


class Background:
    """A Gaussian for each pixel. It is learnt from frames in which any animals move.

    It is aligned with the middle frame. The arrays of `spare` are reused for the results.
    """

    def __init__(self, frames: Sequence[Image], motions: Sequence[Warp], spare: Change) -> None:
        self.motion, shape = motions[len(motions) // 2], frames[0].shape
        self.probes, moves = choose_probes(shape), [motion.since(self.motion) for motion in motions]
        is_shaken = max(move.reach_px(shape) for move in moves) > 0.3
        turns, shifts = np.array(moves).T.copy()
        jitter_px = _SHAKEN_JITTER_PX if is_shaken else _JITTER_PX
        self.mean, self.sigma, self.least, edges = _learn_pixels(
            frames, turns, shifts, self.probes, jitter_px
        )
        self._is_plain = np.convolve(edges > 0, np.ones(7))[3:-3] == 0
        self._tiles = np.zeros((2, shape[0] // TILE + 2, shape[1] // TILE + 2), np.float32)
        self._sums = np.empty((4, spare.marks.shape[1] + 2), np.int8)
        self.noise = float(np.sort(self.sigma[*self.probes])[self.probes.shape[1] // 2])
        # Compression leaves little noise, and what it leaves comes in patches.
        self._is_grainy = _is_white_noise(frames[0], frames[-1], self.probes, self.noise)
        self._probed = np.empty((4, self.probes.shape[1]), np.float32)
        self._work = np.zeros((8, shape[1] + 3 * TILE), np.float32)
        self._outlier_streaks, self._updates = np.zeros(shape, np.uint8), 0
        self._change = spare._replace(sigma=self.sigma)
        self._gain, self._offset, self.misfit, self._outliers = 1.0, 0.0, 1.0, 0.0
        self.is_abrupt = False  # whether the last frame fits far worse than the one before

    def fit_exposure(self, frame: Image, motion: Warp) -> None:
        """Measure the frame's offset and gain, and the `misfit` in sigmas that remains."""
        before, move = self.misfit, self.motion.since(motion)
        self._change = Change(*self._change[:3], *move)
        self._gain, self._offset, self.misfit, self._outliers = _measure_exposure(
            frame, self.mean, self.sigma, *move, self._tiles, self.probes, self._probed
        )
        self.is_abrupt = self.misfit > 1.3 * before

    @property
    def has_jumped(self) -> bool:
        """Whether the last frame given to `fit_exposure` shows another background."""
        return self.misfit > 1.5 or self._outliers > 0.4

    @property
    def is_usable(self) -> bool:
        return self.misfit < _MAX_MISFIT_SIGMAS

    def fits(self, frame: Image) -> bool:
        self.fit_exposure(frame, self.motion)
        return not self.has_jumped and self._outliers < 0.05

    def use_empty_view(self, empty: Image, motion: Warp) -> bool:
        """Remove whatever an `empty` view lacks. Returns whether that shows the same scene."""
        self.fit_exposure(empty, motion)
        move = motion.since(self.motion)
        bare = self.mean * np.float32(self._gain) + np.float32(self._offset)
        for y, row in enumerate(bare):
            sample_row(empty, y, *move, row, False)
        bare = self._undo_exposure(bare)
        hidden = np.abs(bare - self.mean) > _OUTLIER_SIGMAS * self.least
        is_same = self.misfit < _MAX_MISFIT_SIGMAS and hidden.mean() < 0.4
        if is_same:
            self._clear_animals(hidden | (self.sigma > _OUTLIER_SIGMAS * self.least), bare)
        return bool(is_same)

    def _undo_exposure(self, image: Singles) -> Singles:
        return (image - np.float32(self._offset)) / np.float32(self._gain)

    def _clear_animals(self, hidden: Mask, bare: Singles) -> None:
        covered = cv2.dilate(hidden.astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
        self.mean[covered], self.sigma[covered] = bare[covered], 1.2 * self.least[covered]

    def subtract(self, frame: Image, sensitivity: float) -> Change:
        """Subtract from the frame last given to `fit_exposure`. The next call reuses the result."""
        if self._gain != 1:
            self.mean *= self._gain
            self.mean += self._offset
            self._gain, self._offset = 1.0, 0.0
        edge = _FOREGROUND_SIGMAS / min(sensitivity, 2) ** 0.5
        edge *= self.misfit if self.has_jumped else 1
        model = self.mean, self._is_plain, self._offset
        subtract_background(frame, *model, edge, self._tiles, self._work, self._change)
        threshold_marks(self._change.marks, self._is_grainy, self._sums)
        return self._change

    def update(self, keep_resting: bool) -> None:
        """Learn from the last change, once its animals and ghosts are marked."""
        first, self._updates = self._updates % _ROW_STEP, self._updates + 1
        resting_updates = 256 if keep_resting else _RESTING_UPDATES
        _update_model(
            self._change, self.mean, self.least, self._outlier_streaks, resting_updates, first
        )

    def remove_resting(self, frames: Sequence[Image]) -> None:
        """Remove animals that sat or crept during learning, given frames from other times."""
        lit = []
        for frame in frames:
            self.fit_exposure(frame, self.motion)
            lit.append(self._undo_exposure(frame.astype(np.float32)))
        count, small = len(lit), cv2.resize(self.mean, (15, 15), interpolation=cv2.INTER_AREA)
        low, middle, high = np.sort(lit, axis=0)[[count // 6, count // 2, count - 1 - count // 6]]
        # Of the two things that a pixel shows in turn, the ground is the more like its surround.
        around = cv2.resize(cv2.medianBlur(small, 5), self.mean.shape[::-1])
        is_low = np.abs(low - around) < np.abs(high - around)
        bare = np.where(is_low, low + self.least, high - self.least)
        hidden = np.where(is_low, self.mean - bare, bare - self.mean) > 8 * self.least
        hidden |= (self.sigma > 2 * self.least) & (np.abs(middle - bare) < 3 * self.least)
        if hidden.mean() < 0.25:  # more is a change of the light or the clouds
            self._clear_animals(hidden, bare)
