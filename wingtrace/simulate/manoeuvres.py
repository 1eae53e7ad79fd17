"""Bats that flap, glide, turn, dive and chase, with what each is doing in every frame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.alignment import GRAVITY
from wingtrace.calib.lens import Lens
from wingtrace.core.arrays import Floats, Image, Ints, norm
from wingtrace.core.bouts import Bouts
from wingtrace.simulate.anatomy import WINGSPAN_M
from wingtrace.simulate.flocks import Flock, wander
from wingtrace.simulate.rigs import camera_looking_at
from wingtrace.simulate.thermal import film

BEHAVIORS = ("flap", "glide", "turn", "dive", "chase")
CLIP_BEHAVIORS = ("flap", "glide", "turn", "hover")
FPS, SIZE = 100.0, (400, 300)  # of clips

# The columns of a flight, which has a row a frame. Angles are radians; a positive bank turns right.
POSITION, YAW, CONTROLS = slice(0, 3), 3, slice(4, 8)
SPEED, BANK, CLIMB, AMPLITUDE = range(4, 8)

_EASE_S = 0.16  # from one manoeuvre's controls to the next one's
_MAX_BANK_RAD = 1.1
_SPEEDS_M_S = (2.4, 4.2)  # the same in every manoeuvre, so that speed gives none away
_AMPLITUDES_RAD = (0.65, 0.95)
_HOVERING_PITCH_RAD = 0.7

# How often each is tried first. A dive needs height and a chase a quarry, while a turn always fits.
_PRIORITIES = np.array([1.0, 1.0, 0.15, 1.5, 8.0])
_TRIES = 12  # random versions of a manoeuvre, before the next is tried
_CLEARANCE_M = 0.35  # between bats: a little over a wingspan
_CHASE_S, _CHASE_M = (0.8, 1.6), 2.5  # how long a chase lasts, and from how far
_NOTICED_RAD, _AHEAD_RAD = 1.7, 1.0  # a quarry's widest bearing, before and after `_SWING_S`
_SWING_S = 0.4  # for the chaser to swing round


@dataclass(frozen=True)
class _Ranges:
    seconds: tuple[float, float]
    bank: tuple[float, float]  # to either side
    climb: tuple[float, float]
    amplitude: tuple[float, float]


_RANGES = {
    "flap": _Ranges((0.4, 1.1), (0.0, 0.15), (-0.05, 0.35), _AMPLITUDES_RAD),
    "glide": _Ranges((0.35, 0.9), (0.0, 0.15), (-0.2, -0.03), (0.02, 0.06)),
    "turn": _Ranges((0.35, 0.9), (0.65, _MAX_BANK_RAD), (-0.05, 0.3), _AMPLITUDES_RAD),
    "dive": _Ranges((0.35, 0.65), (0.0, 0.25), (-0.85, -0.55), (0.15, 0.6)),
}


def _integrate(last: Floats, controls: Floats, fps: float) -> Floats:
    """Integrate (frames, 4) controls into the rows that follow `last`. Turns are coordinated."""
    speed, bank, climb, _ = controls.T
    yaw = last[YAW] - np.cumsum(GRAVITY * np.tan(bank) / speed) / fps
    along = np.array([np.cos(climb) * np.cos(yaw), np.cos(climb) * np.sin(yaw), np.sin(climb)])
    positions = last[POSITION] + np.cumsum(speed * along, axis=1).T / fps
    return np.column_stack([positions, yaw, controls])


def _start_level(rng: np.random.Generator, position: Floats, yaw: float) -> Floats:
    """Return one row to start from."""
    return np.array(
        [*position, yaw, rng.uniform(*_SPEEDS_M_S), 0.0, 0.0, rng.uniform(*_AMPLITUDES_RAD)]
    )


def _fly_manoeuvre(rng: np.random.Generator, behavior: str, last: Floats, fps: float) -> Floats:
    """Fly a random flap, glide, turn or dive that carries on from the row `last`."""
    ranges, before = _RANGES[behavior], last[CONTROLS]
    speed = np.clip(rng.uniform(*_SPEEDS_M_S), last[SPEED] - 0.8, last[SPEED] + 0.8)
    bank = rng.uniform(*ranges.bank) * (1 if rng.random() < 0.5 else -1)
    wanted = np.array([speed, bank, rng.uniform(*ranges.climb), rng.uniform(*ranges.amplitude)])
    time = np.arange(1, np.ceil(rng.uniform(*ranges.seconds) * fps) + 1)[:, None] / fps
    # Speed takes longer to change than attitude does.
    done = np.minimum(time / (_EASE_S * np.array([2.0, 1.0, 1.0, 1.0])), 1.0)
    return _integrate(last, before + (wanted - before) * done**2 * (3 - 2 * done), fps)


def _bearing(row: Floats, point: Floats) -> float:
    """Measure how far to the left of the bat's course a point lies, seen from above."""
    x, y, _ = point - row[POSITION]
    return float((np.arctan2(y, x) - row[YAW] + np.pi) % (2 * np.pi) - np.pi)


def _fly_pursuit(rng: np.random.Generator, last: Floats, quarry: Floats, fps: float) -> Floats:
    """Steer at another bat, for as long as its flight `quarry` lasts, and keep behind it."""
    gap_m, amplitude = rng.uniform(0.6, 0.9), rng.uniform(*_AMPLITUDES_RAD)
    share, rows = 1 - np.exp(-2 / (_EASE_S * fps)), []
    for target in quarry:
        apart = target[POSITION] - last[POSITION]
        distance = float(norm(apart))
        turning = 7.0 * _bearing(last, target[POSITION])  # radians a second
        speed = np.clip(target[SPEED] + 1.5 * (distance - gap_m), *_SPEEDS_M_S)
        bank = np.clip(-np.arctan(turning * last[SPEED] / GRAVITY), -_MAX_BANK_RAD, _MAX_BANK_RAD)
        climb = np.clip(np.arcsin(apart[2] / distance), -0.5, 0.4)
        wanted = np.array([speed, bank, climb, amplitude])
        controls = last[CONTROLS] + share * (wanted - last[CONTROLS])
        last = _integrate(last, controls[None], fps)[0]
        rows.append(last)
    return np.array(rows)


@dataclass(frozen=True)
class Arena:
    """An upright cylinder around the origin."""

    radius_m: float = 2.5
    half_height_m: float = 1.0

    def overshoot_m(self, flight: Floats) -> float:
        """How far a flight strays outside, or must in the tightest turn that can follow it."""
        last, positions = flight[-1], flight[:, POSITION]
        cos, sin = np.cos(last[YAW]), np.sin(last[YAW])
        coasted = last[SPEED] * _EASE_S
        turn_m = last[SPEED] ** 2 / (GRAVITY * np.tan(0.9 * _MAX_BANK_RAD))
        pivots = last[:2] + coasted * np.array([cos, sin]) + np.outer([-1, 1], [-sin, cos]) * turn_m
        widest = max(norm(positions[:, :2]).max(), norm(pivots).min() + turn_m)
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
            _start_level(rng, np.append(start, height), angle + 0.7 * np.pi)[None]
            for start, height, angle in zip(starts, heights, around, strict=True)
        ]
        self.codes = [[BEHAVIORS.index("flap")] for _ in range(count)]

    def extend(self, bat: int, may_chase: bool = True) -> None:
        """Add the first manoeuvre, in a random order, that is safe; else the least unsafe."""
        waits = self._rng.exponential(1 / _PRIORITIES)
        waits[self.codes[bat][-1]] = np.inf  # more of the same is the last resort
        least, best = np.inf, None
        for code in np.argsort(waits):
            if BEHAVIORS[code] == "chase":
                options = iter(self._chases(bat) if may_chase else [])
            else:
                last = self.flights[bat][-1]
                options = (
                    _fly_manoeuvre(self._rng, BEHAVIORS[code], last, self._fps)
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
            nearest = norm(theirs - flight[: len(theirs), POSITION]).min(initial=nearest)
        return self._arena.overshoot_m(flight) + 3 * (_CLEARANCE_M - nearest)

    def _chases(self, bat: int) -> list[Floats]:
        """List the pursuits of the bats ahead that do not lose their quarry."""
        now, last, chases = len(self.flights[bat]), self.flights[bat][-1], []
        for other in range(len(self.flights)):
            if other == bat or not _is_within(last, self.flights[other][now - 1], _NOTICED_RAD):
                continue
            stop = now + round(self._rng.uniform(*_CHASE_S) * self._fps)
            while len(self.flights[other]) < stop:
                self.extend(other, may_chase=False)
            quarry = self.flights[other][now:stop]
            flight = _fly_pursuit(self._rng, last, quarry, self._fps)
            widest = np.where(
                np.arange(len(flight)) < _SWING_S * self._fps, _NOTICED_RAD, _AHEAD_RAD
            )
            if all(map(_is_within, flight, quarry, widest)):
                chases.append(flight)
        return chases


def _is_within(chaser: Floats, quarry: Floats, max_bearing: float) -> bool:
    is_near = norm(quarry[POSITION] - chaser[POSITION]) < _CHASE_M
    return bool(is_near and abs(_bearing(chaser, quarry[POSITION])) < max_bearing)


def _add_body(
    rng: np.random.Generator, flight: Floats, fps: float, wingbeat_hz: float
) -> dict[str, Floats]:
    """Add a beating, nodding body to one bat's flight, and return a Flock's columns."""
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
        "span_m": np.full(len(time), WINGSPAN_M * rng.uniform(0.88, 1.12)),
    }


def _collect_bouts(codes: Ints, fps: float) -> Bouts:
    """Turn the runs in (bats, frames) indices into BEHAVIORS into bouts."""
    frames = codes.shape[1]
    tracks, starts = np.nonzero(np.diff(codes, prepend=-1))
    stops = np.append(starts[1:], 0)
    names = [BEHAVIORS[code] for code in codes[tracks, starts]]
    stops[stops == 0] = frames
    return Bouts.of(names, starts, stops, tracks, behaviors=BEHAVIORS, frame_count=frames, fps=fps)


def simulate_manoeuvres(
    rng: np.random.Generator,
    count: int,
    frames: int,
    fps: float = 131.5,
    *,
    arena: Arena | None = None,
    wingbeat_hz: float = 10.0,
) -> tuple[Flock, Bouts]:
    """Simulate `count` bats that keep to the arena, and each one's behaviour in every frame.

    `flap` and `glide` are nearly straight, with beating and with still wings. A `turn` is banked
    by 37 to 63 degrees, and a `dive` descends at 31 to 49 on a shallow stroke. A bat in a `chase`
    follows another, whatever turns that takes; its quarry keeps a behaviour of its own. One bout
    gives way to the next halfway through the transition.
    """
    plans = _Plans(rng, count, fps, arena or Arena())
    lag = round(_EASE_S * fps / 2)
    # The bat that is planned least far goes next, so it knows where all the others are.
    while min(lengths := [len(flight) for flight in plans.flights]) <= lag + frames:
        plans.extend(int(np.argmin(lengths)))
    bodies = [
        _add_body(rng, flight[1 + lag :][:frames], fps, wingbeat_hz) for flight in plans.flights
    ]
    columns = {
        key: np.stack([body[key] for body in bodies], axis=1).reshape(-1, *column.shape[1:])
        for key, column in bodies[0].items()
    }
    when, who = np.divmod(np.arange(frames * count), count)
    flock = Flock(fps, frames, when, who, **columns)
    return flock, _collect_bouts(np.array([codes[1 : 1 + frames] for codes in plans.codes]), fps)


def film_clip(
    rng: np.random.Generator, behavior: str, build: float, bearing: float, elevation: float
) -> Iterator[Image]:
    """Film one bat that does one thing. `build` scales its wingspan, and slows its beat.

    The camera stands at `bearing` and looks up by `elevation`, both in radians.
    """
    frames = int(rng.integers(32, 45))
    flight = _start_level(rng, np.zeros(3), rng.uniform(0, 2 * np.pi))[None]
    settling = round(_EASE_S * FPS)
    manoeuvre = "flap" if behavior == "hover" else behavior
    while len(longer := _fly_manoeuvre(rng, manoeuvre, flight[0], FPS)) < settling + frames:
        pass
    flight = longer[settling : settling + frames]
    if behavior == "hover":
        time = np.arange(frames) / FPS
        flight[:, POSITION] = 0.03 * np.column_stack([wander(rng, time) for _ in "xyz"])
        flight[:, CLIMB] = _HOVERING_PITCH_RAD
    flight[:, POSITION] -= flight[:, POSITION].mean(axis=0)
    body = _add_body(rng, flight, FPS, 10 / build**0.5)
    body["span_m"] *= build
    flock = Flock(FPS, frames, np.arange(frames), np.zeros(frames, np.int64), **body)
    away = np.array([np.cos(bearing), np.sin(bearing), -np.tan(elevation)]) * np.cos(elevation)
    lens, target = Lens.centered(SIZE, 500), rng.normal(0, 0.1, 3)
    return film(rng, flock, camera_looking_at("cam1", lens, away * rng.uniform(3.5, 5), target))
