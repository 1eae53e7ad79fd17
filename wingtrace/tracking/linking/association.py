"""Data association from frame to frame: Kalman prediction, gating and optimal assignment."""

import math

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import inlined, kernel
from wingtrace.tracking.detections import ATTACHED, CLEAR
from wingtrace.tracking.linking.assignment import assign
from wingtrace.tracking.linking.kalman import kalman_predict, kalman_update, student_t_cost

# A detection's columns.
X, Y, LOG_CONTRAST, LOG_SIZE, SIGN, VARIANCE, ROLE = range(7)
# A track has the first five of those, then these. _GATE_SCALE widens the gate of an erratic animal.
_VX, _VY, _PP, _PV, _VV, _ERROR, _LAST_SEEN, _GATE_SCALE, _NUMBER = range(5, 14)
_GATE = 30.0  # a squared Mahalanobis distance; wide, as real turns have long tails
_MAX_COAST_FRAMES = 4  # across a longer gap, position alone is too weak a proof
# Negative log-likelihoods: of an ATTACHED detection, a slip of the centre, and a change of sign.
_ATTACHED_COST, _SLIP_COST, _FLIP_COST = 2.0, 1.5, 3.0
_NEIGHBOURS = 10  # detections that are tried as a new track's second; more are slower
_MAX_CANDIDATES = 16  # in the gates, on average for a track


@inlined
def _appearance_cost(one: Floats, other: Floats) -> float:
    """The cost of a change of contrast, and of size, which touching another animal changes more."""
    contrast, size = (
        (one[LOG_CONTRAST] - other[LOG_CONTRAST]) / 0.2,
        (one[LOG_SIZE] - other[LOG_SIZE]) / 0.3,
    )
    cost = 1.5 * math.log1p(contrast * contrast / 2) + 0.5 * math.log1p(size * size)
    cost += _FLIP_COST if one[SIGN] != other[SIGN] else 0.0
    return cost + (_ATTACHED_COST if other[ROLE] == ATTACHED else 0.0)


@inlined
def _slip_variance(track: Floats) -> float:
    """The variance of a centre that slips, by a share of the size, as a wing hides the body."""
    return 0.08 * math.exp(2 * track[LOG_SIZE])


@inlined
def _match_cost(track: Floats, x: float, y: float, variance: float, spot: Floats) -> float:
    apart2, slip2 = (spot[X] - x) ** 2 + (spot[Y] - y) ** 2, _slip_variance(track)
    if apart2 > _GATE * variance + 4 * slip2:
        return np.inf
    steady = student_t_cost(apart2 / variance, 2) + math.log(variance)
    slipped = (
        student_t_cost(apart2 / (variance + slip2), 2) + math.log(variance + slip2) + _SLIP_COST
    )
    return min(steady, slipped) + _appearance_cost(track, spot)


@kernel
def _bisect_x(spots: Floats, low: int, high: int, x: float) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if spots[middle, X] < x else (low, middle)
    return low


@kernel
def _look_ahead(
    spots: Floats,
    bounds: Ints,
    frame: int,
    first: int,
    second: int,
    agility: float,
    drift: float,
    miss_cost: float,
) -> float:
    """How much likelier the next frames are if `first`, in `frame`, and `second` are one animal."""
    vx, vy = spots[second, X] - spots[first, X], spots[second, Y] - spots[first, Y]
    x, y, error = spots[second, X], spots[second, Y], spots[first, VARIANCE]
    speed2 = vx * vx + vy * vy + error
    covariance, process_noise = (error, error, 2 * error), agility**2 * speed2 + drift**2 * error
    gain = miss_cost - math.log(10 * speed2) - _appearance_cost(spots[first], spots[second])
    gain, hits = min(gain, 3.0) + 0.1 * gain, 0
    for later in range(frame + 2, min(frame + 5, len(bounds) - 1)):
        x, y, covariance = x + vx, y + vy, kalman_predict(covariance, 1.0, process_noise)
        best, least, reach = -1, miss_cost, math.sqrt(_GATE * (covariance[0] + error))
        stop = bounds[later + 1]
        for row in range(_bisect_x(spots, bounds[later], stop, x - reach), stop):
            if spots[row, X] > x + reach:
                break
            cost = _match_cost(spots[first], x, y, covariance[0] + error, spots[row])
            best, least = (row, cost) if cost < least else (best, least)
        if best >= 0:
            covariance, to_position, to_velocity = kalman_update(covariance, error)
            dx, dy = spots[best, X] - x, spots[best, Y] - y
            x, y = x + to_position * dx, y + to_position * dy
            vx, vy = vx + to_velocity * dx, vy + to_velocity * dy
            gain, hits = gain + miss_cost - least, hits + 1
        gain -= 2.0
    return gain if hits else 0.0


@kernel
def _find_successor(
    spots: Floats,
    bounds: Ints,
    frame: int,
    row: int,
    agility: float,
    drift: float,
    miss_cost: float,
) -> int:
    """The best next detection for a new track, or -1. It has no velocity yet, so each is tried."""
    nearest, distances = np.full(_NEIGHBOURS, -1), np.full(_NEIGHBOURS, np.inf)
    for other in range(bounds[frame + 1], bounds[frame + 2]):
        distance = (spots[other, X] - spots[row, X]) ** 2 + (spots[other, Y] - spots[row, Y]) ** 2
        distance *= 1 + ((spots[other, LOG_CONTRAST] - spots[row, LOG_CONTRAST]) / 0.4) ** 2
        place = _NEIGHBOURS - 1
        if distance < distances[place]:
            while place and distances[place - 1] > distance:
                nearest[place], distances[place] = nearest[place - 1], distances[place - 1]
                place -= 1
            nearest[place], distances[place] = other, distance
    best, most = -1, 0.0
    for other in nearest:
        if other < 0:
            break
        gain = _look_ahead(spots, bounds, frame, row, other, agility, drift, miss_cost)
        best, most = (other, gain) if gain > most else (best, most)
    return best


@kernel
def _gate_and_assign(
    tracks: Floats, spots: Floats, low: int, high: int, frame: int, miss_cost: float
) -> Ints:
    """Gate the detections `low:high` for each track, and assign them. Returns -1 for a miss."""
    starts, count = np.full(len(tracks) + 1, 0), 0
    columns, gains = (
        np.full(_MAX_CANDIDATES * len(tracks), 0),
        np.zeros(_MAX_CANDIDATES * len(tracks)),
    )
    for index, track in enumerate(tracks):
        x, y, missed = track[X], track[Y], frame - track[_LAST_SEEN] - 1
        variance = track[_PP] * track[_GATE_SCALE]
        reach = math.sqrt(_GATE * (variance + 4 * track[_ERROR]) + 4 * _slip_variance(track))
        for row in range(_bisect_x(spots, low, high, x - reach), high):
            if spots[row, X] > x + reach or count == len(columns):
                break
            cost = _match_cost(track, x, y, variance + spots[row, VARIANCE], spots[row]) + min(
                missed, 2
            )
            if cost < miss_cost:
                columns[count], gains[count], count = row - low, miss_cost - cost, count + 1
        starts[index + 1] = count
    return assign(starts, columns, gains, high - low)


@inlined
def _update_track(track: Floats, spot: Floats, frame: int) -> None:
    dx, dy = spot[X] - track[X], spot[Y] - track[Y]
    square = (dx * dx + dy * dy) / (track[_PP] + spot[VARIANCE]) / 2
    covariance = (track[_PP], track[_PV], track[_VV])
    slip2 = min((dx * dx + dy * dy) / 3, _slip_variance(track)) if square > 3 else 0.0
    covariance, to_position, to_velocity = kalman_update(covariance, spot[VARIANCE] + slip2)
    track[_PP], track[_PV], track[_VV] = covariance
    track[X], track[Y] = track[X] + to_position * dx, track[Y] + to_position * dy
    track[_VX], track[_VY] = track[_VX] + to_velocity * dx, track[_VY] + to_velocity * dy
    track[LOG_CONTRAST] += 0.3 * (spot[LOG_CONTRAST] - track[LOG_CONTRAST])
    track[LOG_SIZE] += 0.3 * (spot[LOG_SIZE] - track[LOG_SIZE])
    track[_GATE_SCALE] = max(
        track[_GATE_SCALE] + 0.25 * (min(square, 12.0) - track[_GATE_SCALE]), 1.0
    )
    track[_LAST_SEEN], track[_ERROR], track[SIGN] = frame, spot[VARIANCE], spot[SIGN]


@kernel
def associate(spots: Floats, bounds: Ints, agility: float, drift: float, miss_cost: float) -> Ints:
    """Each detection's track, or -1. Frame f is the rows `bounds[f]:bounds[f + 1]`, sorted by x.

    In a frame, velocity changes by about `agility` times the speed, and `drift` times a detection's
    error. `miss_cost` is the cost of a detection that belongs to no track.
    """
    numbers, most = np.full(len(spots), -1), 0
    for frame in range(len(bounds) - 1):
        most = max(most, bounds[frame + 1] - bounds[frame])
    tracks, alive, started = np.zeros((most * (_MAX_COAST_FRAMES + 2), _NUMBER + 1)), 0, 0
    for frame in range(len(bounds) - 1):
        low, high, kept = bounds[frame], bounds[frame + 1], 0
        for index in range(alive):
            if frame - tracks[index, _LAST_SEEN] > _MAX_COAST_FRAMES:
                continue
            track, kept = tracks[kept], kept + 1
            for column in range(len(track)):
                track[column] = tracks[index, column]
            process_noise = (
                agility**2 * (track[_VX] ** 2 + track[_VY] ** 2) + drift**2 * track[_ERROR]
            )
            covariance = kalman_predict((track[_PP], track[_PV], track[_VV]), 1.0, process_noise)
            track[_PP], track[_PV], track[_VV] = covariance
            track[X], track[Y] = track[X] + track[_VX], track[Y] + track[_VY]
        alive = kept
        for index, column in enumerate(
            _gate_and_assign(tracks[:alive], spots, low, high, frame, miss_cost)
        ):
            if column >= 0:
                _update_track(tracks[index], spots[low + column], frame)
                numbers[low + column] = int(tracks[index, _NUMBER])
        for row in range(low, high if frame + 3 < len(bounds) else low):
            if numbers[row] >= 0 or spots[row, ROLE] != CLEAR:
                continue
            following = _find_successor(spots, bounds, frame, row, agility, drift, miss_cost)
            if following >= 0:
                track, spot, error = tracks[alive], spots[row], spots[row, VARIANCE]
                for column in range(SIGN + 1):
                    track[column] = spot[column]
                track[_VX] = spots[following, X] - spot[X]
                track[_VY] = spots[following, Y] - spot[Y]
                track[_PP], track[_PV], track[_VV], track[_ERROR] = error, 0.0, 2 * error, error
                track[_LAST_SEEN], track[_GATE_SCALE], track[_NUMBER] = frame, 1.0, started
                numbers[row], alive, started = started, alive + 1, started + 1
    return numbers
