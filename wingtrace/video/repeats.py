"""Finding the frames that only repeat the one before, also where compression has altered them.

Compression gives noise a rhythm of its own, so only what moves is trusted: in a repeat, the
fastest thing in view stands still.
"""

from array import array
from collections.abc import Iterable

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.video.mended import Slips
from wingtrace.video.timing import Cadence, Ticks, count_true_frames

_MAX_RUN = 4  # repeats in a row; a longer stillness may be the animals' own
_BLOCK_FRAMES = 16  # a picture that comes back within these is a blinking lamp, not motion
_MIN_MOTION = 12.0  # grey levels; compression alone changes a still scene by less
# Shares of the motion around a frame: under the first it surely stands still, over the last not.
_STILL, _QUIET, _MOVING = 0.2, 0.35, 0.5
_MIN_REPEATS, _MIN_STALLS = 5, 4  # fewer may be chance
_MIN_SHARE = 0.01  # of the frames, that a cadence repeats
_MIN_FITTING, _MAX_QUIET = 0.85, 0.3  # the quiet shares of a cadence's repeats, and of the rest
_MAX_CHANCE = 1e-8  # that so many frames are quiet in a rhythm; thousands of rhythms are tried
_PHASES = 1200  # that are tried
_SIMPLE_STEPS = sorted({true / saved for saved in range(2, 13) for true in range(1, saved)})
_CHANCE_VOTES = 1.5  # that a free step can gain over the true and simple one


class ChangeLog:
    """How much each frame differs, where it differs most, from the last and from an earlier one."""

    def __init__(self, frames: Iterable[Image] = ()) -> None:
        self.steps, self._distances = array("d"), array("d")
        self._last: Image | None = None
        for frame in frames:
            self.add(frame)

    def __len__(self) -> int:
        return len(self.steps)

    def add(self, frame: Image) -> None:
        height, width = (side // 2 for side in frame.shape)
        even = frame[: 2 * height, : 2 * width] if height and width else frame
        small = cv2.resize(even, (width or 1, height or 1), interpolation=cv2.INTER_AREA)
        if (place := len(self) % _BLOCK_FRAMES) == 0:
            self._anchor = small
        last, self._last = self._last, small
        self.steps.append(np.nan if last is None else cv2.norm(small, last, cv2.NORM_INF))
        is_apart = place > _MAX_RUN
        self._distances.append(cv2.norm(small, self._anchor, cv2.NORM_INF) if is_apart else np.inf)

    def compare_with_neighbors(self, least: float) -> Floats:
        """Each frame's change as a share of the motion around it; NaN with under `least` of it."""
        steps = np.array(self.steps)
        padded = np.pad(np.nan_to_num(steps), _MAX_RUN)
        most = sliding_window_view(padded, _MAX_RUN).max(axis=1)
        motion = np.minimum(most[: len(steps)], most[_MAX_RUN + 1 :])
        nearest = np.minimum.reduceat(self._distances, np.arange(0, len(steps), _BLOCK_FRAMES))
        nearest = np.nan_to_num(nearest, posinf=0).repeat(_BLOCK_FRAMES)[: len(steps)]
        is_moving = (motion >= least) & (nearest >= _MOVING * motion)
        return np.where(is_moving, steps / motion.clip(least), np.nan)


def _fit_phase(ticks: Ticks, votes: Floats, step: float) -> tuple[float, float]:
    """The most votes that the repeats of this `step` can gather, and the phase that does so."""
    places = ((ticks * step % 1) * _PHASES + 1e-6).astype(np.int64) % _PHASES
    sums = np.cumsum(np.tile(np.bincount(places, votes, _PHASES), 2))
    width = round((1 - step) * _PHASES)
    gathered = sums[width : width + _PHASES] - sums[:_PHASES]
    best = np.flatnonzero(gathered > gathered.max() - 1e-6)
    turns = np.exp(2j * np.pi * best / _PHASES)
    middle = best[np.abs(turns - turns.mean()).argmin()]  # the repeats lie in the bins after it
    return gathered.max(), (step - (middle + 0.999) / _PHASES) % 1


def _fit_cadence(ticks: Ticks, is_quiet: Mask) -> Cadence:
    """The cadence that best tells which of these ticks are quiet."""
    votes, length = is_quiet - is_quiet.mean(), ticks[-1] - ticks[0] + 1
    size = 1 << int(4 * length).bit_length()
    spectrum = np.abs(np.fft.fft(np.bincount(ticks - ticks[0], votes), size))
    # The rhythm's frequency is the share of the repeats, or of the rest; its overtones are not.
    share = is_quiet.mean()
    spectrum[np.abs(np.arange(size) / size - share) > 0.4 * min(share, 1 - share)] = 0
    peak = spectrum.argmax() / size
    fine = np.add.outer([1 - peak, peak], np.linspace(-0.4, 0.4, 65) / length).ravel()
    steps = [*_SIMPLE_STEPS, *fine[(fine > 0) & (fine < 1)].tolist()]
    gathered, phases = np.array([_fit_phase(ticks, votes, step) for step in steps]).T
    gathered[len(_SIMPLE_STEPS) :] -= _CHANCE_VOTES
    return steps[best := int(gathered.argmax())], float(phases[best])


def _find_cadence(ticks: Ticks, changes: Floats) -> Cadence | None:
    is_quiet = changes < _MOVING
    if is_quiet.sum() < max(_MIN_REPEATS, _MIN_SHARE * len(ticks)):
        return None
    cadence = _fit_cadence(ticks, is_quiet)
    is_repeat = count_true_frames(ticks, cadence) == count_true_frames(ticks - 1, cadence)
    fewest = min(is_repeat.sum(), (~is_repeat).sum())
    if fewest < _MIN_REPEATS or np.median(changes[is_repeat]) > _QUIET:
        return None
    # A true frame may well be quiet. The more are, the longer a rhythm must last to be no chance.
    fitting, by_chance = is_quiet[is_repeat].mean(), is_quiet[~is_repeat].mean()
    chance = (by_chance + 0.02) ** is_quiet[is_repeat].sum()
    is_sure = fitting >= _MIN_FITTING and by_chance <= _MAX_QUIET and chance < _MAX_CHANCE
    return cadence if is_sure else None


def _find_stalls(ticks: Ticks, changes: Floats, clear_changes: Floats) -> tuple[int, ...]:
    """With no rhythm to go by, they must be commoner than slow frames and longer pauses."""
    is_still = clear_changes < _STILL
    stalls = np.count_nonzero(np.diff(is_still.astype(int), prepend=0) > 0)
    slow = np.count_nonzero(~is_still & (changes < _MOVING))
    pauses = np.count_nonzero(np.diff(np.flatnonzero(np.isfinite(changes))) > 1)
    is_sure = stalls >= _MIN_STALLS and stalls >= 2 * slow + pauses
    return tuple(ticks[is_still].tolist()) if is_sure else ()


def find_repeats(ticks: Ticks, log: ChangeLog) -> Slips:
    """Find them among the consecutive frames of a `log`, which have the first of these `ticks`."""
    if not len(log):
        return Slips()
    ticks, changes = ticks[: len(log)], log.compare_with_neighbors(_MIN_MOTION)
    if cadence := _find_cadence(ticks[np.isfinite(changes)], changes[np.isfinite(changes)]):
        return Slips(cadence)
    return Slips(stalls=_find_stalls(ticks, changes, log.compare_with_neighbors(2 * _MIN_MOTION)))
