"""A few bats that stay near the world's origin, with what each is doing in every frame."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.arrays import Floats, Ints, length_of
from wingtrace.core.bouts import Bouts
from wingtrace.simulate import piloting
from wingtrace.simulate.flocks import Flock, wander
from wingtrace.simulate.piloting import AMPLITUDE, BANK, CLIMB, POSITION, SPEED, YAW

BEHAVIORS = ("flap", "glide", "turn", "dive", "chase")
# How keen a bat is on each. A dive needs height and a chase a quarry, while a turn always fits.
_KEENNESS = np.array([1.0, 1.0, 0.15, 1.5, 8.0])
_TRIES = 12
_CLEARANCE_M = 0.35
_CHASE_S, _CHASE_M = (0.8, 1.6), 2.5
_NOTICED, _AHEAD = 1.7, 1.0  # a quarry's widest bearing, before and after the chaser swings round
_SWING_S = 0.4


@dataclass(frozen=True)
class Arena:
    """An upright cylinder around the origin."""

    radius_m: float = 2.5
    half_height_m: float = 1.0

    def overshoot_m(self, flight: Floats) -> float:
        """How far a flight strays outside, or must in the tightest turn that can follow it."""
        last, positions = flight[-1], flight[:, POSITION]
        cos, sin = np.cos(last[YAW]), np.sin(last[YAW])
        coasted = last[SPEED] * piloting.EASE_S
        turn_m = last[SPEED] ** 2 / (GRAVITY * np.tan(0.9 * piloting.STEEPEST_BANK))
        pivots = last[:2] + coasted * np.array([cos, sin]) + np.outer([-1, 1], [-sin, cos]) * turn_m
        widest = max(length_of(positions[:, :2]).max(), length_of(pivots).min() + turn_m)
        highest = max(np.abs(positions[:, 2]).max(), abs(last[2] + coasted * np.sin(last[CLIMB])))
        return float(max(widest - self.radius_m, highest - self.half_height_m, 0.0))


class _Plans:
    """Every bat's flight so far, and the index into BEHAVIORS of each of its rows."""

    def __init__(self, rng: np.random.Generator, count: int, fps: float, arena: Arena) -> None:
        self._rng, self._fps, self._arena = rng, fps, arena
        around = 2 * np.pi * (rng.random() + np.arange(count) / count)
        heights = rng.uniform(-0.8, 0.8, count) * arena.half_height_m
        starts = 0.5 * arena.radius_m * np.column_stack([np.cos(around), np.sin(around)])
        self.flights = [
            piloting.level_flight(rng, np.append(start, height), angle + 0.7 * np.pi)[None]
            for start, height, angle in zip(starts, heights, around, strict=True)
        ]
        self.codes = [[BEHAVIORS.index("flap")] for _ in range(count)]

    def extend(self, bat: int, may_chase: bool = True) -> None:
        """By the first manoeuvre, in a random order, that is safe; else by the least unsafe."""
        waits = self._rng.exponential(1 / _KEENNESS)
        waits[self.codes[bat][-1]] = np.inf  # more of the same is the last resort
        least, best = np.inf, None
        for code in np.argsort(waits):
            if BEHAVIORS[code] == "chase":
                options = iter(self._chases(bat) if may_chase else [])
            else:
                last = self.flights[bat][-1]
                options = (
                    piloting.solo(self._rng, BEHAVIORS[code], last, self._fps)
                    for _ in range(_TRIES)
                )
            for flight in options:
                if (risk := self._risk_m(bat, flight)) < least:
                    least, best = risk, (int(code), flight)
                if not least:
                    break
            if not least:
                break
        assert best is not None
        self.codes[bat] += [best[0]] * len(best[1])
        self.flights[bat] = np.concatenate([self.flights[bat], best[1]])

    def _risk_m(self, bat: int, flight: Floats) -> float:
        """How far it leaves the arena, and comes too near the flights that are already planned."""
        now, nearest = len(self.flights[bat]), _CLEARANCE_M
        for other in self.flights:
            theirs = other[now : now + len(flight), POSITION]
            nearest = length_of(theirs - flight[: len(theirs), POSITION]).min(initial=nearest)
        return self._arena.overshoot_m(flight) + 3 * (_CLEARANCE_M - nearest)

    def _chases(self, bat: int) -> list[Floats]:
        """The pursuits of those ahead of it that do not lose their quarry."""
        now, last, chases = len(self.flights[bat]), self.flights[bat][-1], []
        for other in range(len(self.flights)):
            if other == bat or not _is_within(last, self.flights[other][now - 1], _NOTICED):
                continue
            stop = now + round(self._rng.uniform(*_CHASE_S) * self._fps)
            while len(self.flights[other]) < stop:
                self.extend(other, may_chase=False)
            quarry = self.flights[other][now:stop]
            flight = piloting.pursuit(self._rng, last, quarry, self._fps)
            widest = np.where(np.arange(len(flight)) < _SWING_S * self._fps, _NOTICED, _AHEAD)
            if all(map(_is_within, flight, quarry, widest)):
                chases.append(flight)
        return chases


def _is_within(own: Floats, other: Floats, bearing: float) -> bool:
    return bool(
        length_of(other[POSITION] - own[POSITION]) < _CHASE_M
        and abs(piloting.bearing(own, other[POSITION])) < bearing
    )


def body_of(
    rng: np.random.Generator, flight: Floats, fps: float, wingbeat_hz: float
) -> dict[str, Floats]:
    """A Flock's columns for one bat."""
    time, amplitude = np.arange(len(flight)) / fps, flight[:, AMPLITUDE]
    rates_hz = wingbeat_hz * rng.uniform(0.88, 1.12) * (1 + 0.03 * wander(rng, time))
    cycles = rng.random() + np.cumsum(rates_hz) / fps
    beat = amplitude * np.sin(2 * np.pi * cycles)
    # The body is not aligned with its path: it is nose up, slips sideways and nods with the beat.
    angles = [
        flight[:, YAW] + 0.06 * wander(rng, time),
        -(flight[:, CLIMB] + rng.uniform(0.0, 0.25) + 0.06 * beat),
        flight[:, BANK] + 0.06 * wander(rng, time),
    ]
    rotation = Rotation.from_euler("ZYX", np.column_stack(angles)).as_matrix()
    return {
        "positions": flight[:, POSITION] - 0.004 * beat[:, None] * rotation[:, :, 2],
        "world_from_body": rotation,
        "cycles": cycles,
        "amplitude": amplitude * (1 + 0.05 * wander(rng, time)),
        "span_m": np.full(len(time), 0.284 * rng.uniform(0.88, 1.12)),
    }


def _bouts(codes: Ints, fps: float) -> Bouts:
    """The runs in (bats, frames) indices into BEHAVIORS."""
    frames = codes.shape[1]
    tracks, starts = np.nonzero(np.diff(codes, prepend=-1))
    stops = np.append(starts[1:], 0)
    names = [BEHAVIORS[code] for code in codes[tracks, starts]]
    stops[stops == 0] = frames
    return Bouts.of(names, starts, stops, tracks, behaviors=BEHAVIORS, frame_count=frames, fps=fps)


def manoeuvring(
    rng: np.random.Generator,
    count: int,
    frames: int,
    fps: float = 131.5,
    *,
    arena: Arena | None = None,
    wingbeat_hz: float = 10.0,
) -> tuple[Flock, Bouts]:
    """`count` bats that keep to the arena, and bouts that give each one behaviour in every frame.

    `flap` and `glide` are nearly straight, with beating and with still wings. A `turn` is banked
    by 37 to 63 degrees, and a `dive` descends at 31 to 49 on a shallow stroke. A bat in a `chase`
    follows another, whatever turns that takes; its quarry keeps a behaviour of its own. One bout
    gives way to the next halfway through the transition.
    """
    plans = _Plans(rng, count, fps, arena or Arena())
    lag = round(piloting.EASE_S * fps / 2)
    # The bat that is planned least far goes next, so it knows where all the others are.
    while min(lengths := [len(flight) for flight in plans.flights]) <= lag + frames:
        plans.extend(int(np.argmin(lengths)))
    bodies = [body_of(rng, own[1 + lag :][:frames], fps, wingbeat_hz) for own in plans.flights]
    columns = {
        key: np.stack([body[key] for body in bodies], axis=1).reshape(-1, *column.shape[1:])
        for key, column in bodies[0].items()
    }
    when, who = np.divmod(np.arange(frames * count), count)
    flock = Flock(fps, frames, when, who, **columns)
    return flock, _bouts(np.array([codes[1 : 1 + frames] for codes in plans.codes]), fps)
