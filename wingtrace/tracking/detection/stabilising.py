"""Video stabilisation: a camera's motion against the scenery, and its shake, drift and cuts."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from wingtrace.core.arrays import Image, Mask, Points, Singles
from wingtrace.tracking.detection import registration
from wingtrace.tracking.detection.resampling import Pyramid

_STILL_PX = 0.06  # in the level that is searched; a smaller change is an error of measurement
_RENEW_SHARE, _LOST_SHARE = 0.6, 0.2  # of a keyframe's windows that still agree
_TRIAL_FRAMES = 10  # no flock stays rigid for so long, and no blade keeps its angle
_CUT_CORRELATION = 0.8  # consecutive frames that correlate less show different views
_LEAPS = 3  # peaks of the phase correlation that are tried
_MANY_WINDOWS = 14  # so many are spread more widely than a flock

OPENING_FRAMES = 256  # they tell where the camera stood when it was calibrated
_CALM_FRAMES, _CALM_PX = 24, 0.25  # a camera that begins so calmly is at rest in frame 0
_SMOOTHING_RATE = 1 / 32  # per frame, of the running mean of the motion; what is quicker is shake
_MOVED_PX = 0.5  # less motion leaves the scenery on the same pixels
_KNOCK_RATIO = 4.0  # a knock's step over a large step of the shake
TURNED_SHARE = 0.02  # of the frame's longer side; beyond it a turn is no plain shift of the image


class Warp(NamedTuple):
    """A shift, roll and zoom: what lay at the pixel z = x + iy now lies at `turn * z + shift`."""

    turn: complex = 1 + 0j
    shift: complex = 0j

    def after(self, other: "Warp") -> "Warp":
        return Warp(self.turn * other.turn, self.turn * other.shift + self.shift)

    def since(self, other: "Warp") -> "Warp":
        """The motion from a frame that has moved by `other` to one that has moved by this."""
        turn = self.turn / other.turn
        return Warp(turn, self.shift - turn * other.shift)

    def displacement(self, pixel: complex) -> complex:
        return (self.turn - 1) * pixel + self.shift

    def reach_px(self, shape: tuple[int, ...]) -> float:
        """About how far it moves the pixels of a frame."""
        middle = complex(shape[1], shape[0]) / 2
        return abs(self.displacement(middle)) + abs((self.turn - 1) * middle) / 2


STILL = Warp()


@dataclass(eq=False)
class StabilisedFrame:
    """A frame, and the camera's motion since the first frame."""

    pyramid: Pyramid
    motion: Warp = STILL
    shot: int = 0  # counts the cuts
    is_measured: bool = False  # otherwise the motion is the last one that was measured


class _Keyframe:
    """The windows of a frame whose motion is known. They are on trial until they prove rigid."""

    def __init__(self, image: Image, stride: int, motion: Warp, usable: Mask) -> None:
        step = 1.0 if image.dtype == np.uint8 else max(float(np.ptp(image)) / 255, 1.0)
        self._corners, self._weights = registration.choose_windows(image, usable, step)
        self._windows = registration.cut_windows(image, self._corners)
        self._agreeing = np.zeros(len(self._corners), np.bool_)
        self._misses = np.zeros(len(self._corners), np.int64)
        self._stride, self._motion, self.age = stride, motion, 0
        self.is_on_trial = True

    def __bool__(self) -> bool:
        return len(self._corners) >= registration.MIN_WINDOWS

    def register(self, image: Image, guess: Warp, last: Warp) -> tuple[Warp, float]:
        """A frame's motion, and the share of the scenery that agrees with it."""
        near, held = guess.since(self._motion), last.since(self._motion)
        near_px, held_px = ((m.turn, m.shift / self._stride) for m in (near, held))
        turn, shift, share = registration.register(
            image, self._corners, self._weights, self._windows, near_px, held_px, self._agreeing
        )
        if self.is_on_trial:  # most of its windows may yet be animals
            share = max(share, _RENEW_SHARE * (self._agreeing.sum() > registration.MIN_WINDOWS))
        elif abs(shift) > 4 * registration.TILE and self._agreeing.sum() < _MANY_WINDOWS * 2 // 3:
            share = min(share, 0.9 * _RENEW_SHARE)  # in a pan, so few may all be gone in a moment
        return Warp(turn, shift * self._stride).after(self._motion), share

    @property
    def is_broad(self) -> bool:
        return bool(np.count_nonzero(self._misses == 0) >= _MANY_WINDOWS)

    def drop_outliers(self) -> None:
        """Drop the windows that have often disagreed, counting the last registration."""
        self.age, self._misses = self.age + 1, self._misses + ~self._agreeing
        if not (kept := self._misses <= _TRIAL_FRAMES // 4).all():
            self._corners, self._weights = self._corners[kept], self._weights[kept]
            self._windows, self._agreeing = self._windows[kept], self._agreeing[kept]
            self._misses = self._misses[kept]


def _find_leaps(before: Singles, after: Singles) -> list[complex]:
    """The likeliest shifts, roughly but however large, by phase correlation.

    The sensor's own pattern, or a flock that the camera follows, may give the highest peak.
    """
    height, width = map(cv2.getOptimalDFTSize, before.shape)
    spectra = [fft.rfft2(cv2.Laplacian(image, -1), (height, width)) for image in (before, after)]
    product = spectra[1] * spectra[0].conj()
    surface = fft.fftshift(fft.irfft2(product / np.sqrt(np.abs(product) + 1e-6), (height, width)))
    leaps = []
    for _ in range(_LEAPS):
        x, y = cv2.minMaxLoc(surface)[3]
        surface[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = 0
        leaps.append(complex(x - width // 2, y - height // 2))
    return leaps


class _Stabiliser:
    """Registers each frame to a keyframe, and tries a new one when too little of it is left."""

    def __init__(self, first: Pyramid, watched: Mask | None) -> None:
        self._shape = first.frame.shape
        self._level = min(1 + (max(self._shape) > 1400), len(first.layout) - 1)
        self._coarse = min(2 * self._level, len(first.layout) - 1)
        tiles = np.maximum((first.layout[self._level, :0:-1] - 2) // registration.TILE, 1).tolist()
        mask = np.ones((1, 1), np.float32) if watched is None else watched.astype(np.float32)
        self._usable = cv2.resize(mask, tiles, interpolation=cv2.INTER_AREA) > 0.99
        self._last, self._step = StabilisedFrame(first), STILL
        self._leaps: list[complex] = []
        self._home: _Keyframe | None = None
        self._key: _Keyframe | None = None
        self._trial: _Keyframe | None = None
        self._unproven: list[StabilisedFrame] = []  # measured against the keyframe on trial
        self._proven, self._count, self._next_trial = STILL, 0, 0

    def _coarse_pair(self, now: StabilisedFrame) -> list[Image]:
        return [frame.pyramid.level(self._coarse).astype(np.float32) for frame in (self._last, now)]

    def _measure(self, key: _Keyframe, now: StabilisedFrame) -> tuple[Warp, float]:
        image, last = now.pyramid.level(self._level), self._last.motion
        guess = self._step.after(last)
        found = key.register(image, guess, last)
        if found[1] > _LOST_SHARE or not self._last.is_measured:
            return found
        self._leaps = self._leaps or _find_leaps(*self._coarse_pair(now))
        for leap in self._leaps:
            other = Warp(1 + 0j, leap * (1 << self._coarse)).after(last)
            if (leapt := key.register(image, other, last))[1] > found[1]:
                guess, found = other, leapt
        return key.register(image, guess, last)

    def _end_trial(self, has_held: bool) -> None:
        for frame in [] if has_held else self._unproven:
            frame.motion, frame.is_measured = self._proven, False
        if has_held and self._trial:
            self._trial.is_on_trial = False
            self._key, self._home = self._trial, self._home or self._trial
            self._next_trial = self._count + 1
        elif self._trial is not None:
            self._next_trial = self._count + _TRIAL_FRAMES // 2
        self._trial, self._unproven = None, []

    def finish(self) -> None:
        """A trial that the last frame cuts short stands if other scenery came before it."""
        self._end_trial(bool(self._key and self._trial))

    def _test_keyframe(self, trial: _Keyframe, now: StabilisedFrame) -> None:
        motion, share = self._measure(trial, now)
        trial.drop_outliers()
        if not now.is_measured:
            self._unproven.append(now)
            if share > _LOST_SHARE:
                now.motion, now.is_measured = motion, True
        # In a fast pan no window stays in view for long, but no flock fills a frame so.
        if not trial or trial.age == _TRIAL_FRAMES or (trial.age >= 2 and trial.is_broad):
            self._end_trial(bool(trial))

    def _is_cut(self, now: StabilisedFrame) -> bool:
        """Whether the frame is unlike the last, wherever the camera may have leapt."""
        before, after = self._coarse_pair(now)
        for leap in (0j, *self._leaps):
            x, y = int(leap.real), int(leap.imag)
            one = before[max(-y, 0) : len(before) - y, max(-x, 0) : before.shape[1] - x]
            other = after[max(y, 0) :, max(x, 0) :][: len(one), : one.shape[1]]
            if 2 * one.size >= before.size:
                correlation = cv2.matchTemplate(one, other, cv2.TM_CCOEFF_NORMED).item()
                if correlation == 0 or correlation >= _CUT_CORRELATION:  # a blank frame is like any
                    return False
        return True

    def follow(self, pyramid: Pyramid) -> StabilisedFrame:
        """The next frame and its motion, which may be revised during the next _TRIAL_FRAMES."""
        last, image, self._leaps = self._last, pyramid.level(self._level), []
        now, share = StabilisedFrame(pyramid, last.motion, last.shot), 0.0
        if self._key:
            motion, share = self._measure(self._key, now)
            # The opening view is returned to whenever it can be, so that no errors add up.
            if self._home and self._key is not self._home and self._count % _TRIAL_FRAMES == 0:
                at_home = self._home.register(image, motion if share else last.motion, last.motion)
                if at_home[1] >= _RENEW_SHARE:
                    (motion, share), self._key = at_home, self._home
            if share > _LOST_SHARE:
                now.motion, now.is_measured, self._proven = motion, True, motion
        if self._trial:
            self._test_keyframe(self._trial, now)
        if not now.is_measured:
            now.motion = last.motion
            if last.is_measured and self._key and self._is_cut(now):
                self._end_trial(False)
                now.shot, self._key, self._next_trial = last.shot + 1, None, 0
        step = now.motion.since(last.motion)
        if step.reach_px(self._shape) < _STILL_PX * (1 << self._level):
            now.motion, step = last.motion if self._step == STILL else now.motion, STILL
        middle = complex(*self._shape[::-1]) / 2  # a turn seldom goes on as a shift does
        self._step = Warp(1 + 0j, step.displacement(middle)) if now.is_measured else STILL
        if share < _RENEW_SHARE and not self._trial and self._count >= self._next_trial:
            self._trial = _Keyframe(image, 1 << self._level, now.motion, self._usable)
            self._next_trial = self._count + _TRIAL_FRAMES
            if self._trial and not now.is_measured and not self._key:
                now.is_measured, self._unproven = True, [now]
        self._last, self._count = now, self._count + 1
        return now


def stabilise(
    pyramids: Iterable[Pyramid], watched: Mask | None = None
) -> Iterator[StabilisedFrame]:
    """Yield each frame with the camera's motion since the first. Only `watched` pixels count."""
    held: deque[StabilisedFrame] = deque()
    stabiliser = None
    for pyramid in pyramids:
        stabiliser = stabiliser or _Stabiliser(pyramid, watched)
        held.append(stabiliser.follow(pyramid))
        if len(held) > _TRIAL_FRAMES:
            yield held.popleft()
    if stabiliser:
        stabiliser.finish()
    yield from held


def _fit_rest(motions: list[Warp], middle: complex) -> Warp:
    """Estimate the resting position: shake goes to both sides of it, and drift leads away."""
    turns, shifts = np.array(motions).T
    places = (turns - 1) * middle + shifts
    steps = np.abs(np.diff(places, append=places[-1]))
    is_far = np.abs(places) > 4 * TURNED_SHARE * middle.real
    knocks = np.flatnonzero((steps > _KNOCK_RATIO * np.quantile(steps, 0.8) + _MOVED_PX) | is_far)
    count = knocks[0] + 1 if len(knocks) else len(places)
    turns, shifts, places = turns[:count], shifts[:count], places[:count]
    if count < 3 or np.abs(places[:_CALM_FRAMES]).max() < _CALM_PX:
        return STILL
    times = np.linspace(-0.5, 0.5, count)

    def slope_of(values: Points) -> complex:
        return complex(values @ times / (times @ times))

    scatter = places - places.mean() - slope_of(places) * times
    power = np.vdot(scatter, scatter).real + 1e-12
    autocorrelation = min(max(np.vdot(scatter[1:], scatter[:-1]).real / power, 0), 0.9)
    # The squared slope that shake alone would give, as its frames are not independent.
    by_chance = power / count / (times @ times) * (1 + autocorrelation) / (1 - autocorrelation)
    shrinkage = max(1 - 2.5 * by_chance / (abs(slope_of(places)) ** 2 + 1e-12), 0)
    return Warp(
        *(complex(values.mean() - shrinkage * slope_of(values) / 2) for values in (turns, shifts))
    )


class MotionLog:
    """A camera's shake, drift and cuts in `counted` frames, in pixels at the frame's middle."""

    def __init__(self, counted: int | None = None) -> None:
        self._counted = math.inf if counted is None else counted
        self.turned_at: int | None = None  # the frame in which it was first far from the start
        self.cuts: list[int] = []
        self.frames = self.measured = 0
        self.has_moved = False
        self._opening: list[Warp] = []
        self._rest: Warp | None = None
        self._shot, self._squares, self._drift_px, self._zoom_px = 0, 0.0, 0.0, 0.0
        self._middle = self._settled = self._pace = 0j

    def add(self, now: StabilisedFrame, index: int) -> None:
        """Record a frame. Those of a negative `index` only serve to find the resting position."""
        height, width = now.pyramid.frame.shape
        self._middle = complex(width, height) / 2
        if now.shot != self._shot:
            self._shot, self.cuts = now.shot, [*self.cuts, max(index, 0)]
        if len(self._opening) < OPENING_FRAMES and not now.shot:
            self._opening.append(now.motion)
            self._rest = None
        if not 0 <= index < self._counted:
            return
        place = now.motion.displacement(self._middle)
        self.frames, self.measured = self.frames + 1, self.measured + now.is_measured
        self._settled += max(_SMOOTHING_RATE, 1 / self.frames) * (place - self._settled)
        self._pace += max(4 * _SMOOTHING_RATE, 1 / self.frames) * (
            place - self._settled - self._pace
        )
        shake = abs(place - self._settled)
        self._squares += 0.0 if self._lag() else shake**2
        self.has_moved |= abs(place) > _MOVED_PX
        self._zoom_px = abs((now.motion.turn - 1) * self._middle) / 2
        is_far = abs(place) + self._zoom_px > TURNED_SHARE * max(width, height)
        if is_far and self.turned_at is None:
            self.turned_at = index
        if self.frames % 32 == 0:
            self._drift_px = self.drift_px

    @property
    def rest(self) -> Warp:
        """The position about which the camera shook at first, as a motion since frame 0."""
        if self._rest is None:
            self._rest = _fit_rest(self._opening, self._middle) if self._opening else STILL
        return self._rest

    @property
    def drift_px(self) -> float:
        """The greatest drift from the resting position, without the shake."""
        rested = self.rest.displacement(self._middle)
        now_px = max(abs(self._settled + self._lag() - rested), self._zoom_px)
        return max(self._drift_px, now_px) if self.frames else 0.0

    def _lag(self) -> complex:
        """How far the running mean lags behind a steady pan, which is no shake."""
        return self._pace if abs(self._pace) > 0.02 * self._middle.real else 0j

    @property
    def shake_px(self) -> float:
        """The standard deviation along each axis."""
        return math.sqrt(self._squares / max(2 * self.frames, 1))
