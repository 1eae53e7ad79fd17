"""What each pixel of the scene looks like without an animal: a Gaussian that follows slow change."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Ints, Mask, Singles
from wingtrace.core.jit import inlined, kernel, summing
from wingtrace.tracking.detection.learning import learn_pixels, sample_row
from wingtrace.tracking.detection.runs import empty_marks
from wingtrace.tracking.detection.stabilising import STILL, Aim

BRIGHT, DARK = 1, -1
ANIMAL, GHOST = 2, 3  # further marks; a ghost is where an animal sat while the scene was learnt
EDGE = 3.0  # standard deviations beyond which a pixel may belong to an animal
_TURNS = 16  # a frame updates one row in this many, which is all that slow change needs
_MEAN_RATE, _VARIANCE_RATE = 1 / 6, 1 / 32
_OUTLIER = 4.0
_GHOST_TURNS, _RESTING_TURNS = 3, 40  # after which a pixel that stays an outlier is background
_PROBES = 256
_ALIEN = 4.0  # a frame that misses by this many times the noise shows another scene
_HAZE_PX, _HAZE_RATE = 16, 0.5
_SLIP_PX, _SHAKEN_SLIP_PX = 0.05, 0.2  # how far a sharp edge seems to stray


class Change(NamedTuple):
    """A frame less its background. Its pixel z lies at `turn * z + shift` in `sigma`."""

    contrast: Singles
    marks: NDArray[np.int8]  # BRIGHT, DARK or 0
    sigma: Singles  # empty if there is no background
    turn: complex
    shift: complex

    @classmethod
    def unknown(cls, frame: Image) -> "Change":
        marks, sigma = empty_marks(*frame.shape), np.empty((0, 0), np.float32)
        return cls(np.zeros(frame.shape, np.float32), marks, sigma, *STILL)


@inlined
def sigma_at(change: Change, x: float, y: float) -> float:
    """The background's noise at a pixel of the frame; infinite where it is not known."""
    there = change.turn * complex(x, y) + change.shift + (0.5 + 0.5j)
    if 0 <= there.real < change.sigma.shape[1] and 0 <= there.imag < change.sigma.shape[0]:
        return float(change.sigma[int(there.imag), int(there.real)])
    return np.inf


@inlined
def _stretch(tiles: Singles, row: Singles) -> None:
    for tile in range(len(tiles) - 1):
        level, slope = tiles[tile], (tiles[tile + 1] - tiles[tile]) / np.float32(_HAZE_PX)
        for x in range(_HAZE_PX):
            row[np.uint64(tile * _HAZE_PX + x)] = level + slope * np.float32(x)


@summing
def _follow_haze(contrast: Singles, noise: Singles, tiles: Singles, work: Singles) -> None:
    """Move a row of tiles toward one row's contrasts, passing over what is plainly an animal."""
    single, shifted = np.float32, work[_HAZE_PX // 2 :]
    for x in range(len(contrast)):
        off, reach = contrast[x], single(2) * noise[x]
        shifted[x] = max(min(off, reach), -reach) if abs(off) < single(3) * reach else single(0)
    for tile in range(len(tiles)):
        total = single(0)
        for x in range(_HAZE_PX):
            total += work[np.uint64(tile * _HAZE_PX + x)]
        tiles[tile] += single(_HAZE_RATE / _HAZE_PX) * total


@kernel
def _subtract(
    frame: Image, mean: Singles, offset: float, edge: float, haze: Singles, change: Change
) -> None:
    """Fill `change`. `haze` is the light that cloud and exposure add, on a coarse grid."""
    single, (height, width) = np.float32, frame.shape
    work = np.zeros((5, (haze.shape[1] + 1) * _HAZE_PX), single)
    upper, lower, expected, noise = work[0], work[1], work[2], work[3]
    is_still = change.turn == 1 and change.shift == 0
    _stretch(haze[0], lower)
    for y in range(height):
        if y % _HAZE_PX == 0:
            upper, lower = lower, upper
            _stretch(haze[y // _HAZE_PX + 1], lower)
        values, contrast, marks = frame[y], change.contrast[y], change.marks[y]
        means, sigmas = mean[y], change.sigma[y]
        if not is_still:
            means, sigmas = expected, noise
            for x in range(width):
                means[x], sigmas[x] = np.nan, 0
            sample_row(mean, y, change.turn, change.shift, means)
            sample_row(change.sigma, y, change.turn, change.shift, sigmas)
        down = single(y % _HAZE_PX / _HAZE_PX)
        for x in range(width):
            light = single(offset) + upper[x] + down * (lower[x] - upper[x])
            off, reach = single(values[x]) - means[x] - light, single(edge) * sigmas[x]
            contrast[x] = off if off == off else single(0)
            marks[x] = np.int8(off > reach) - np.int8(off < -reach)
        if y % _HAZE_PX == 0 or y == height - 1:
            _follow_haze(contrast, sigmas, haze[-(-y // _HAZE_PX)], work[4])


@kernel
def _update(
    change: Change,
    mean: Singles,
    least: Singles,
    turns: NDArray[np.uint8],
    resting_turns: int,
    first: int,
) -> None:
    single, (height, width) = np.float32, mean.shape
    length = int(min(max(0.5 / (abs(change.turn - 1) + 1e-9), 32), width))
    for y in range(first, height, _TURNS):
        for start in range(0, width, length):
            middle = (start + min(start + length, width)) / 2
            seen = (complex(middle, y) - change.shift) / change.turn - middle
            left, top = round(seen.real), round(seen.imag)
            begin, stop = max(start, -left), min(start + length, width, width - left)
            if not 0 <= top < height:
                continue
            offs, marks = change.contrast[top, begin + left :], change.marks[top, begin + left :]
            means, sigmas = mean[y, begin:], change.sigma[y, begin:]
            floors, counts = least[y, begin:], turns[y, begin:]
            for x in range(stop - begin):
                off, spread = offs[x], sigmas[x]
                reach = single(_OUTLIER) * spread
                count = (np.int32(counts[x]) + 1) * (abs(off) > reach) & 255
                stays = (count >= resting_turns) | ((marks[x] == GHOST) & (count >= _GHOST_TURNS))
                rate = single(1) if stays else single(0) if count else single(_MEAN_RATE)
                square = spread * spread if marks[x] == ANIMAL else min(off * off, reach * reach)
                variance = spread * spread + single(_VARIANCE_RATE) * (square - spread * spread)
                means[x] += rate * off
                sigmas[x] = max(np.sqrt(variance), floors[x])
                counts[x] = 0 if stays else count


@kernel
def _measure_exposure(
    frame: Image, mean: Singles, change: Change, haze: Singles, probes: Ints
) -> tuple[float, float, float, float]:
    """Gain and offset, the remaining noise over that expected, and the share of outliers."""
    work, count, (height, width) = np.empty((4, len(probes))), 0, frame.shape
    for probe in probes:
        x, y = probe % width, probe // width
        there = change.turn * complex(x, y) + change.shift
        left, top = int(np.floor(there.real)), int(np.floor(there.imag))
        if 0 <= left < width - 1 and 0 <= top < height - 1:
            u, v = there.real - left, there.imag - top
            level = (1 - v) * ((1 - u) * mean[top, left] + u * mean[top, left + 1])
            level += v * ((1 - u) * mean[top + 1, left] + u * mean[top + 1, left + 1])
            light = haze[(y + _HAZE_PX // 2) // _HAZE_PX, (x + _HAZE_PX // 2) // _HAZE_PX]
            work[0, count], work[1, count] = level, frame[y, x] - level - light
            work[2, count], count = change.sigma[top, left], count + 1
    if not count:
        return 1.0, 0.0, np.inf, 1.0
    levels, offs, noise, misses = work[0, :count], work[1, :count], work[2, :count], work[3, :count]
    slope, offset, typical = 0.0, float(np.median(offs)), 0.0
    for fitting in (True, True, False):
        for i in range(count):
            misses[i] = abs(offs[i] - offset - slope * levels[i]) / noise[i]
        typical = 1.4826 * np.median(misses)
        if not fitting:
            break
        w = x = y = xx = xy = 0.0
        for i in range(count):
            weight = (misses[i] <= 3 * max(typical, 1.0)) / noise[i] ** 2
            w, x, y = w + weight, x + weight * levels[i], y + weight * offs[i]
            xx, xy = xx + weight * levels[i] ** 2, xy + weight * levels[i] * offs[i]
        evidence, spread = xy - x * y / w, max(xx - x * x / w, 1e-9)
        is_real = evidence**2 > 25 * max(typical, 1.0) ** 2 * spread
        slope = evidence / spread if is_real and abs(evidence) < 0.5 * spread else 0.0
        offset = (y - slope * x) / w
        if slope == 0.0 and typical < 1.2:
            break
    return 1 + slope, offset, typical, float(np.mean(misses > _OUTLIER))


@cache
def probes_for(size: int) -> Ints:
    return np.sort(np.random.default_rng(0).integers(0, size, _PROBES))


class Background:
    """Learnt from frames that may hold animals, as long as those move.

    It lies as the middle frame does. `spare` is a change whose memory may be used.
    """

    def __init__(self, frames: Sequence[Image], aims: Sequence[Aim], spare: Change) -> None:
        self.aim, shape = aims[len(aims) // 2], frames[0].shape
        self.probes, moves = probes_for(frames[0].size), [aim.since(self.aim) for aim in aims]
        is_shaken = max(move.reach_px(shape) for move in moves) > 0.3
        self.mean, self.sigma, self._least = learn_pixels(
            frames,
            np.array([move.turn for move in moves]),
            np.array([move.shift for move in moves]),
            self.probes,
            _SHAKEN_SLIP_PX if is_shaken else _SLIP_PX,
        )
        self._haze = np.zeros([side // _HAZE_PX + 2 for side in shape], np.float32)
        self._turns, self._updates = np.zeros(shape, np.uint8), 0
        self._change = spare._replace(sigma=self.sigma)
        self._gain, self._offset, self.misfit, self._outliers = 1.0, 0.0, 1.0, 0.0
        self.is_abrupt = False  # whether the last frame exposed fits far worse than the one before

    def expose(self, frame: Image, aim: Aim) -> None:
        """Measure a change of the whole frame's brightness or gain, and what is left after it."""
        before, self._change = self.misfit, Change(*self._change[:3], *self.aim.since(aim))
        self._gain, self._offset, self.misfit, self._outliers = _measure_exposure(
            frame, self.mean, self._change, self._haze, self.probes
        )
        self.is_abrupt = self.misfit > 1.3 * before

    @property
    def has_jumped(self) -> bool:
        """Whether the last frame exposed shows another background."""
        return self.misfit > 1.5 or self._outliers > 0.4

    @property
    def is_usable(self) -> bool:
        return self.misfit < _ALIEN

    def fits(self, frame: Image) -> bool:
        self.expose(frame, self.aim)
        return not self.has_jumped and self._outliers < 0.05

    def adopt(self, empty: Image, aim: Aim) -> bool:
        """Remove whatever an `empty` view lacks. Returns whether that shows the same scene."""
        self.expose(empty, aim)
        move = aim.since(self.aim)
        bare = self.mean * np.float32(self._gain) + np.float32(self._offset)
        for y, row in enumerate(bare):
            sample_row(empty, y, *move, row)
        bare = (bare - np.float32(self._offset)) / np.float32(self._gain)
        hidden = np.abs(bare - self.mean) > _OUTLIER * self._least
        is_same = self.misfit < _ALIEN and hidden.mean() < 0.4
        if is_same:
            self._lay_bare(hidden | (self.sigma > _OUTLIER * self._least), bare)
        return bool(is_same)

    def _lay_bare(self, hidden: Mask, bare: Singles) -> None:
        covered = cv2.dilate(hidden.astype(np.uint8), np.ones((5, 5), np.uint8)) > 0
        self.mean[covered], self.sigma[covered] = bare[covered], 1.2 * self._least[covered]

    def subtract(self, frame: Image, sensitivity: float) -> Change:
        """Of the frame that was last exposed. The result holds until the next call."""
        if self._gain != 1:
            self.mean *= self._gain
            self.mean += self._offset
            self._gain, self._offset = 1.0, 0.0
        edge = EDGE / min(sensitivity, 2) ** 0.5 * (self.misfit if self.has_jumped else 1)
        _subtract(frame, self.mean, self._offset, edge, self._haze, self._change)
        return self._change

    def update(self, keep_resting: bool) -> None:
        """Learn from the last change, once its animals and ghosts are marked."""
        first, self._updates = self._updates % _TURNS, self._updates + 1
        resting_turns = 256 if keep_resting else _RESTING_TURNS
        _update(self._change, self.mean, self._least, self._turns, resting_turns, first)

    def uncover(self, frames: Sequence[Image]) -> None:
        """Remove animals that sat or crept during learning, given frames from other times."""
        lit = []
        for frame in frames:
            self.expose(frame, self.aim)
            lit.append(
                (frame.astype(np.float32) - np.float32(self._offset)) / np.float32(self._gain)
            )
        count, small = len(lit), cv2.resize(self.mean, (15, 15), interpolation=cv2.INTER_AREA)
        low, middle, high = np.sort(lit, axis=0)[[count // 6, count // 2, count - 1 - count // 6]]
        # Of the two things that a pixel shows in turn, the ground is the more like its surround.
        around = cv2.resize(cv2.medianBlur(small, 5), self.mean.shape[::-1])
        is_low = np.abs(low - around) < np.abs(high - around)
        bare = np.where(is_low, low + self._least, high - self._least)
        hidden = np.where(is_low, self.mean - bare, bare - self.mean) > 8 * self._least
        hidden |= (self.sigma > 2 * self._least) & (np.abs(middle - bare) < 3 * self._least)
        if hidden.mean() < 0.25:  # more is a change of the light or the clouds
            self._lay_bare(hidden, bare)
