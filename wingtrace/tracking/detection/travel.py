"""What a camera did during a recording: where it rested, and how it shook, drifted and cut."""

import math

import numpy as np

from wingtrace.tracking.detection.stabilising import STILL, Aim, Exposure

OPENING_FRAMES = 128  # they tell where the camera stood when it was calibrated
_SETTLING = 1 / 32  # of the way to each frame's aim; what is quicker is shake
_MOVED_PX = 0.5


class Travel:
    """Distances are those of the frame's middle, in pixels."""

    def __init__(self) -> None:
        self.cuts: list[int] = []
        self.frames = self.measured = 0
        self.drift_px = 0.0  # the farthest from the rest, shake aside
        self.has_moved = False
        self._opening: list[Aim] = []
        self._shot, self._squares, self._settled = 0, 0.0, complex(np.nan)
        self._middle, self._rest = 0j, STILL

    def add(self, now: Exposure, index: int) -> None:
        """Frames of a negative `index` only show the opening."""
        height, width = now.pyramid.frame.shape
        self._middle = complex(width, height) / 2
        if now.shot != self._shot:
            self._shot, self.cuts = now.shot, [*self.cuts, max(index, 0)]
        if (
            len(self._opening) < OPENING_FRAMES
            and not now.shot
            and (index < 0 or index == len(self._opening))
        ):
            self._opening.append(now.aim)
            self._rest = STILL
        if index < 0:
            return
        place = (now.aim.turn - 1) * self._middle + now.aim.shift
        self._settled = place if not self.frames else self._settled
        self._settled += max(_SETTLING, 1 / (self.frames + 1)) * (place - self._settled)
        self.frames, self.measured = self.frames + 1, self.measured + now.is_measured
        self._squares += abs(place - self._settled) ** 2
        self.has_moved |= abs(place) > _MOVED_PX
        if self.frames % OPENING_FRAMES == 0:
            self.drift_px = self.farthest_px

    @property
    def rest(self) -> Aim:
        """The aim about which the camera shook at first."""
        if self._rest is STILL and any(aim != STILL for aim in self._opening):
            turns, shifts = np.array(self._opening).T
            places, times = (turns - 1) * self._middle + shifts, np.linspace(0, 1, len(turns))
            line = np.polynomial.polynomial.polyfit(
                times, np.column_stack([turns, shifts, places]), 1
            )
            scatter = np.abs(places - line[0, 2] - line[1, 2] * times).mean()
            when = 0.0 if abs(line[1, 2]) > 3 * scatter else 0.5
            self._rest = Aim(*map(complex, line[0, :2] + when * line[1, :2]))
        return self._rest

    @property
    def farthest_px(self) -> float:
        rested = (self.rest.turn - 1) * self._middle + self.rest.shift
        return max(self.drift_px, abs(self._settled - rested)) if self.frames else 0.0

    @property
    def shake_px(self) -> float:
        """The standard deviation along each axis."""
        return math.sqrt(self._squares / max(2 * self.frames, 1))
