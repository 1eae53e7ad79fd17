"""From frame to frame in one view: predict every track, and share out the detections optimally."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.detections import ATTACHED, CLEAR
from wingtrace.tracking.linking.assignment import assign
from wingtrace.tracking.linking.kalman import corrected, predicted, surprise

# A detection's columns. LOOKS and BULK are the logarithms of its contrast and size.
X, Y, LOOKS, BULK, SIGN, VARIANCE, ROLE = range(7)
# A track has the first five of those, then these. _STRAYING widens the gate of an erratic animal.
_VX, _VY, _PP, _PV, _VV, _ERROR, _LAST_SEEN, _STRAYING, _NUMBER = range(5, 14)
_GATE = 30.0
_COASTING = 4  # frames; across a longer gap, position alone is too weak a proof
_ATTACHED_COST, _SLIP_COST, _FLIP_COST = 2.0, 1.5, 3.0
_NEIGHBOURS = 10
_MOST_OPTIONS = 16


@inlined
def _unlikeness(one: Floats, other: Floats) -> float:
    """Touching another animal changes the size much, and the contrast little."""
    looks, bulk = (one[LOOKS] - other[LOOKS]) / 0.2, (one[BULK] - other[BULK]) / 0.3
    cost = 1.5 * math.log1p(looks * looks / 2) + 0.5 * math.log1p(bulk * bulk)
    cost += _FLIP_COST if one[SIGN] != other[SIGN] else 0.0
    return cost + (_ATTACHED_COST if other[ROLE] == ATTACHED else 0.0)


@inlined
def _slip2(track: Floats) -> float:
    """When a wing hides the body, the centre slips by a share of the animal's size."""
    return 0.08 * math.exp(2 * track[BULK])


@inlined
def _cost(track: Floats, x: float, y: float, variance: float, spot: Floats) -> float:
    apart2, slip2 = (spot[X] - x) ** 2 + (spot[Y] - y) ** 2, _slip2(track)
    if apart2 > _GATE * variance + 4 * slip2:
        return np.inf
    steady = surprise(apart2 / variance, 2) + math.log(variance)
    slipped = surprise(apart2 / (variance + slip2), 2) + math.log(variance + slip2) + _SLIP_COST
    return min(steady, slipped) + _unlikeness(track, spot)


@kernel
def _first_from(spots: Floats, low: int, high: int, x: float) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if spots[middle, X] < x else (low, middle)
    return low


@kernel
def _gain_ahead(
    spots: Floats,
    bounds: Ints,
    frame: int,
    first: int,
    second: int,
    agility: float,
    drift: float,
    rival: float,
) -> float:
    """How much likelier the next frames are if `first`, in `frame`, and `second` are one animal."""
    vx, vy = spots[second, X] - spots[first, X], spots[second, Y] - spots[first, Y]
    x, y, error = spots[second, X], spots[second, Y], spots[first, VARIANCE]
    speed2 = vx * vx + vy * vy + error
    spread, wander = (error, error, 2 * error), agility**2 * speed2 + drift**2 * error
    gain = rival - math.log(10 * speed2) - _unlikeness(spots[first], spots[second])
    gain, hits = min(gain, 3.0) + 0.1 * gain, 0
    for later in range(frame + 2, min(frame + 5, len(bounds) - 1)):
        x, y, spread = x + vx, y + vy, predicted(spread, 1.0, wander)
        best, least, reach = -1, rival, math.sqrt(_GATE * (spread[0] + error))
        for row in range(
            _first_from(spots, bounds[later], bounds[later + 1], x - reach), bounds[later + 1]
        ):
            if spots[row, X] > x + reach:
                break
            cost = _cost(spots[first], x, y, spread[0] + error, spots[row])
            best, least = (row, cost) if cost < least else (best, least)
        if best >= 0:
            spread, to_position, to_velocity = corrected(spread, error)
            dx, dy = spots[best, X] - x, spots[best, Y] - y
            x, y = x + to_position * dx, y + to_position * dy
            vx, vy = vx + to_velocity * dx, vy + to_velocity * dy
            gain, hits = gain + rival - least, hits + 1
        gain -= 2.0
    return gain if hits else 0.0


@kernel
def _successor(
    spots: Floats, bounds: Ints, frame: int, row: int, agility: float, drift: float, rival: float
) -> int:
    """A newcomer has no velocity yet, so each near detection of the next frame is tried out."""
    nearest, distances = np.full(_NEIGHBOURS, -1), np.full(_NEIGHBOURS, np.inf)
    for other in range(bounds[frame + 1], bounds[frame + 2]):
        distance = (spots[other, X] - spots[row, X]) ** 2 + (spots[other, Y] - spots[row, Y]) ** 2
        distance *= 1 + ((spots[other, LOOKS] - spots[row, LOOKS]) / 0.4) ** 2
        place = _NEIGHBOURS - 1
        if distance < distances[place]:
            while place and distances[place - 1] > distance:
                nearest[place], distances[place] = nearest[place - 1], distances[place - 1]
                place -= 1
            nearest[place], distances[place] = other, distance
    best, most = -1, 0.0
    for other in nearest:
        gain = (
            _gain_ahead(spots, bounds, frame, row, other, agility, drift, rival)
            if other >= 0
            else 0.0
        )
        best, most = (other, gain) if gain > most else (best, most)
    return best


@kernel
def _choices(tracks: Floats, spots: Floats, low: int, high: int, frame: int, rival: float) -> Ints:
    starts, count = np.full(len(tracks) + 1, 0), 0
    columns, gains = np.full(_MOST_OPTIONS * len(tracks), 0), np.zeros(_MOST_OPTIONS * len(tracks))
    for index, track in enumerate(tracks):
        x, y, missed = track[X], track[Y], frame - track[_LAST_SEEN] - 1
        variance = track[_PP] * track[_STRAYING]
        reach = math.sqrt(_GATE * (variance + 4 * track[_ERROR]) + 4 * _slip2(track))
        for row in range(_first_from(spots, low, high, x - reach), high):
            if spots[row, X] > x + reach or count == len(columns):
                break
            cost = _cost(track, x, y, variance + spots[row, VARIANCE], spots[row]) + min(missed, 2)
            if cost < rival:
                columns[count], gains[count], count = row - low, rival - cost, count + 1
        starts[index + 1] = count
    return assign(starts, columns, gains, high - low)


@inlined
def _correct(track: Floats, spot: Floats, frame: int) -> None:
    dx, dy = spot[X] - track[X], spot[Y] - track[Y]
    square = (dx * dx + dy * dy) / (track[_PP] + spot[VARIANCE]) / 2
    spread = (track[_PP], track[_PV], track[_VV])
    slip2 = min((dx * dx + dy * dy) / 3, _slip2(track)) if square > 3 else 0.0
    (track[_PP], track[_PV], track[_VV]), to_position, to_velocity = corrected(
        spread, spot[VARIANCE] + slip2
    )
    track[X], track[Y] = track[X] + to_position * dx, track[Y] + to_position * dy
    track[_VX], track[_VY] = track[_VX] + to_velocity * dx, track[_VY] + to_velocity * dy
    track[LOOKS] += 0.3 * (spot[LOOKS] - track[LOOKS])
    track[BULK] += 0.3 * (spot[BULK] - track[BULK])
    track[_STRAYING] = max(track[_STRAYING] + 0.25 * (min(square, 12.0) - track[_STRAYING]), 1.0)
    track[_LAST_SEEN], track[_ERROR], track[SIGN] = frame, spot[VARIANCE], spot[SIGN]


@kernel
def follow(spots: Floats, bounds: Ints, agility: float, drift: float, rival: float) -> Ints:
    """Each detection's track, or -1. Frame f is the rows `bounds[f]:bounds[f + 1]`, sorted by x.

    In a frame, velocity changes by about `agility` times the speed, and `drift` times a detection's
    error. `rival` is the surprise of a detection that belongs to no track.
    """
    numbers, most = np.full(len(spots), -1), 0
    for frame in range(len(bounds) - 1):
        most = max(most, bounds[frame + 1] - bounds[frame])
    tracks, alive, started = np.zeros((most * (_COASTING + 2), _NUMBER + 1)), 0, 0
    for frame in range(len(bounds) - 1):
        low, high, kept = bounds[frame], bounds[frame + 1], 0
        for index in range(alive):
            if frame - tracks[index, _LAST_SEEN] > _COASTING:
                continue
            track, kept = tracks[kept], kept + 1
            for column in range(len(track)):
                track[column] = tracks[index, column]
            wander = agility**2 * (track[_VX] ** 2 + track[_VY] ** 2) + drift**2 * track[_ERROR]
            spread = predicted((track[_PP], track[_PV], track[_VV]), 1.0, wander)
            track[_PP], track[_PV], track[_VV] = spread
            track[X], track[Y] = track[X] + track[_VX], track[Y] + track[_VY]
        alive = kept
        for index, column in enumerate(_choices(tracks[:alive], spots, low, high, frame, rival)):
            if column >= 0:
                _correct(tracks[index], spots[low + column], frame)
                numbers[low + column] = int(tracks[index, _NUMBER])
        for row in range(low, high if frame + 3 < len(bounds) else low):
            if numbers[row] >= 0 or spots[row, ROLE] != CLEAR:
                continue
            following = _successor(spots, bounds, frame, row, agility, drift, rival)
            if following >= 0:
                track, spot, error = tracks[alive], spots[row], spots[row, VARIANCE]
                for column in range(SIGN + 1):
                    track[column] = spot[column]
                track[_VX], track[_VY] = (
                    spots[following, X] - spot[X],
                    spots[following, Y] - spot[Y],
                )
                track[_PP], track[_PV], track[_VV], track[_ERROR] = error, 0.0, 2 * error, error
                track[_LAST_SEEN], track[_STRAYING], track[_NUMBER] = frame, 1.0, started
                numbers[row], alive, started = started, alive + 1, started + 1
    return numbers
