"""What each pixel of the scene looks like without an animal: a Gaussian that changes slowly."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.difference import (
    ANIMAL,
    GHOST,
    TILE,
    Change,
    settle_marks,
    subtract_mean,
)
from wingtrace.tracking.detection.exposure import OUTLIER, measure_exposure, probes_for
from wingtrace.tracking.detection.learning import learn_pixels, sample_row
from wingtrace.tracking.detection.stabilising import Aim

EDGE = 3.0  # standard deviations beyond which a pixel may belong to an animal
_TURNS = 16  # a frame updates one row in this many, which is all that slow change needs
_MEAN_RATE, _VARIANCE_RATE = 1 / 6, 1 / 32
_GHOST_TURNS, _RESTING_TURNS = 3, 40  # after which a pixel that stays an outlier is background
_ALIEN = 4.0  # a frame that misses by this many times the noise shows another scene
_SLIP_PX, _SHAKEN_SLIP_PX = 0.05, 0.2  # how far a sharp edge seems to stray


@lean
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
                reach = single(OUTLIER) * spread
                count = (np.int32(counts[x]) + 1) * (abs(off) > reach) & 255
                stays = (count >= resting_turns) & (marks[x] != ANIMAL)
                stays |= (marks[x] == GHOST) & (count >= _GHOST_TURNS)
                rate = single(1) if stays else single(0) if count else single(_MEAN_RATE)
                square = spread * spread if marks[x] == ANIMAL else min(off * off, reach * reach)
                variance = spread * spread + single(_VARIANCE_RATE) * (square - spread * spread)
                means[x] += rate * off
                sigmas[x] = max(np.sqrt(variance), floors[x])
                counts[x] = 0 if stays else count


def _is_white(one: Image, other: Image, probes: Ints, noise: float) -> bool:
    """Whether neighbouring pixels change independently between two frames."""
    pairs = probes[0], np.array([probes[1], probes[1] - 1])
    changes = one[pairs].astype(np.float64) - other[pairs]
    own, beside = np.clip(changes - np.median(changes), -4 * noise, 4 * noise)
    return bool(own @ beside < 0.3 * (own @ own) and np.mean(own != 0) > 0.5)


class Background:
    """Learnt from frames that may hold animals, as long as those move.

    It lies as the middle frame does. `spare` is a change whose memory may be used.
    """

    def __init__(self, frames: Sequence[Image], aims: Sequence[Aim], spare: Change) -> None:
        self.aim, shape = aims[len(aims) // 2], frames[0].shape
        self.probes, moves = probes_for(shape), [aim.since(self.aim) for aim in aims]
        is_shaken = max(move.reach_px(shape) for move in moves) > 0.3
        self.mean, self.sigma, self.least, edges = learn_pixels(
            frames,
            np.array([move.turn for move in moves]),
            np.array([move.shift for move in moves]),
            self.probes,
            _SHAKEN_SLIP_PX if is_shaken else _SLIP_PX,
        )
        self._is_plain = np.convolve(edges > 0, np.ones(7))[3:-3] == 0
        self._tiles = np.zeros((2, shape[0] // TILE + 2, shape[1] // TILE + 2), np.float32)
        self._sums = np.empty((4, spare.marks.shape[1] + 2), np.int8)
        self.noise = float(np.sort(self.sigma[*self.probes])[self.probes.shape[1] // 2])
        # Compression leaves little noise, and what it leaves comes in patches.
        self._is_grainy = _is_white(frames[0], frames[-1], self.probes, self.noise)
        self._probed = np.empty((4, self.probes.shape[1]), np.float32)
        self._work = np.zeros((8, shape[1] + 3 * TILE), np.float32)
        self._turns, self._updates = np.zeros(shape, np.uint8), 0
        self._change = spare._replace(sigma=self.sigma)
        self._gain, self._offset, self.misfit, self._outliers = 1.0, 0.0, 1.0, 0.0
        self.is_abrupt = False  # whether the last frame exposed fits far worse than the one before

    def expose(self, frame: Image, aim: Aim) -> None:
        """Measure a change of the whole frame's brightness or gain, and what is left after it."""
        before, move = self.misfit, self.aim.since(aim)
        self._change = Change(*self._change[:3], *move)
        self._gain, self._offset, self.misfit, self._outliers = measure_exposure(
            frame, self.mean, self.sigma, *move, self._tiles, TILE, self.probes, self._probed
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
            sample_row(empty, y, *move, row, False)
        bare = (bare - np.float32(self._offset)) / np.float32(self._gain)
        hidden = np.abs(bare - self.mean) > OUTLIER * self.least
        is_same = self.misfit < _ALIEN and hidden.mean() < 0.4
        if is_same:
            self._lay_bare(hidden | (self.sigma > OUTLIER * self.least), bare)
        return bool(is_same)

    def _lay_bare(self, hidden: Mask, bare: Singles) -> None:
        covered = cv2.dilate(hidden.astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
        self.mean[covered], self.sigma[covered] = bare[covered], 1.2 * self.least[covered]

    def subtract(self, frame: Image, sensitivity: float) -> Change:
        """Of the frame that was last exposed. The result holds until the next call."""
        if self._gain != 1:
            self.mean *= self._gain
            self.mean += self._offset
            self._gain, self._offset = 1.0, 0.0
        edge = EDGE / min(sensitivity, 2) ** 0.5 * (self.misfit if self.has_jumped else 1)
        subtract_mean(
            frame,
            self.mean,
            self._is_plain,
            self._offset,
            edge,
            self._tiles,
            self._work,
            self._change,
        )
        settle_marks(self._change.marks, self._is_grainy, self._sums)
        return self._change

    def update(self, keep_resting: bool) -> None:
        """Learn from the last change, once its animals and ghosts are marked."""
        first, self._updates = self._updates % _TURNS, self._updates + 1
        resting_turns = 256 if keep_resting else _RESTING_TURNS
        _update(self._change, self.mean, self.least, self._turns, resting_turns, first)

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
        bare = np.where(is_low, low + self.least, high - self.least)
        hidden = np.where(is_low, self.mean - bare, bare - self.mean) > 8 * self.least
        hidden |= (self.sigma > 2 * self.least) & (np.abs(middle - bare) < 3 * self.least)
        if hidden.mean() < 0.25:  # more is a change of the light or the clouds
            self._lay_bare(hidden, bare)
