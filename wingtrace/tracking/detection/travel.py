"""What a camera did during a recording: where it rested, and how it shook, drifted and cut."""

import math

import numpy as np

from wingtrace.core.arrays import Points
from wingtrace.tracking.detection.stabilising import STILL, Aim, Exposure

OPENING_FRAMES = 256  # they tell where the camera stood when it was calibrated
_CALM_FRAMES, _CALM_PX = 24, 0.25
_SETTLING = 1 / 32  # of the way to each frame's aim; what is quicker is shake
_MOVED_PX = 0.5
_KNOCK = 4.0  # times a large step of the shake
TURNED_SHARE = 0.02  # of the frame's longer side; beyond it a turn is no plain shift of the image


def _fit_rest(aims: list[Aim], middle: complex) -> Aim:
    """Shake goes to both sides of the rest, whereas drift or a knock leads away from it."""
    turns, shifts = np.array(aims).T
    places = (turns - 1) * middle + shifts
    steps = np.abs(np.diff(places, append=places[-1]))
    is_far = np.abs(places) > 4 * TURNED_SHARE * middle.real
    knocks = np.flatnonzero((steps > _KNOCK * np.quantile(steps, 0.8) + _MOVED_PX) | is_far)
    count = knocks[0] + 1 if len(knocks) else len(places)
    turns, shifts, places = turns[:count], shifts[:count], places[:count]
    if count < 3 or np.abs(places[:_CALM_FRAMES]).max() < _CALM_PX:
        return STILL
    times = np.linspace(-0.5, 0.5, count)

    def slope_of(values: Points) -> complex:
        return complex(values @ times / (times @ times))

    scatter = places - places.mean() - slope_of(places) * times
    power = np.vdot(scatter, scatter).real + 1e-12
    likeness = min(max(np.vdot(scatter[1:], scatter[:-1]).real / power, 0), 0.9)
    # The squared slope that shake alone would give, as its frames are not independent.
    by_chance = power / count / (times @ times) * (1 + likeness) / (1 - likeness)
    belief = max(1 - 2.5 * by_chance / (abs(slope_of(places)) ** 2 + 1e-12), 0)
    return Aim(*(complex(own.mean() - belief * slope_of(own) / 2) for own in (turns, shifts)))


class Travel:
    """Of the first `counted` frames. Distances are those of the frame's middle, in pixels."""

    def __init__(self, counted: int | None = None) -> None:
        self._counted = math.inf if counted is None else counted
        self.turned_at: int | None = None  # the frame in which it was first far from the start
        self.cuts: list[int] = []
        self.frames = self.measured = 0
        self.has_moved = False
        self._opening: list[Aim] = []
        self._rest: Aim | None = None
        self._shot, self._squares, self._farthest_px, self._zoom_px = 0, 0.0, 0.0, 0.0
        self._middle = self._settled = self._pace = 0j

    def add(self, now: Exposure, index: int) -> None:
        """Frames of a negative `index` only show the opening."""
        height, width = now.pyramid.frame.shape
        self._middle = complex(width, height) / 2
        if now.shot != self._shot:
            self._shot, self.cuts = now.shot, [*self.cuts, max(index, 0)]
        if len(self._opening) < OPENING_FRAMES and not now.shot:
            self._opening.append(now.aim)
            self._rest = None
        if not 0 <= index < self._counted:
            return
        place = (now.aim.turn - 1) * self._middle + now.aim.shift
        self.frames, self.measured = self.frames + 1, self.measured + now.is_measured
        self._settled += max(_SETTLING, 1 / self.frames) * (place - self._settled)
        self._pace += max(4 * _SETTLING, 1 / self.frames) * (place - self._settled - self._pace)
        shake = abs(place - self._settled)
        self._squares += 0.0 if self._lag() else shake**2
        self.has_moved |= abs(place) > _MOVED_PX
        self._zoom_px = abs((now.aim.turn - 1) * self._middle) / 2
        if self.turned_at is None and abs(place) + self._zoom_px > TURNED_SHARE * max(
            width, height
        ):
            self.turned_at = index
        if self.frames % 32 == 0:
            self._farthest_px = self.farthest_px

    @property
    def rest(self) -> Aim:
        """The aim about which the camera shook at first."""
        if self._rest is None:
            self._rest = _fit_rest(self._opening, self._middle) if self._opening else STILL
        return self._rest

    @property
    def farthest_px(self) -> float:
        """From the rest, shake aside."""
        rested = (self.rest.turn - 1) * self._middle + self.rest.shift
        now_px = max(abs(self._settled + self._lag() - rested), self._zoom_px)
        return max(self._farthest_px, now_px) if self.frames else 0.0

    def _lag(self) -> complex:
        """A pan lags steadily behind where it would settle, and that is no shake."""
        return self._pace if abs(self._pace) > 0.02 * self._middle.real else 0j

    @property
    def shake_px(self) -> float:
        """The standard deviation along each axis."""
        return math.sqrt(self._squares / max(2 * self.frames, 1))
