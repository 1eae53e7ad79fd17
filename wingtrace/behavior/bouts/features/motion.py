"""Each frame's posture, motion and neighbour, whatever the animal's place, heading and size.

Vectors are (2 or 3, rows). Left and right count alike, so sideways quantities have no sign.
Stored models name these signals: one may be added, but none renamed or redefined.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.features.intervals import running
from wingtrace.behavior.bouts.features.keypoints import Animals, Skeleton
from wingtrace.behavior.bouts.features.signals import Signals, change
from wingtrace.behavior.kinematics.paths import nearest_neighbours
from wingtrace.core.arrays import Singles, finite_median, spread_evenly

Named = Iterator[tuple[str, Singles]]
_PATH_S = 0.06  # either side of a frame, for the velocity of the whole animal
_BEAT_WINDOWS_S = (0.25, 1.0)
_MOST_MET = 5  # keypoints whose distance to a neighbour's is measured
_MOST_FOLLOWED = 16  # keypoints whose own place and speed are signals


def _dot(one: Singles, other: Singles) -> Singles:
    products: Singles = np.einsum("ir,ir->r", one, other)
    return products


def _length(vectors: Singles) -> Singles:
    lengths: Singles = np.sqrt(np.einsum("ir,ir->r", vectors, vectors))
    return lengths


def _unit(vectors: Singles) -> Singles:
    """Zero, not NaN, for an animal that stands still."""
    units: Singles = np.divide(vectors, np.maximum(_length(vectors), 1e-20))
    return units


def _angle(one: Singles, other: Singles) -> Singles:
    angles: Singles = np.arccos(np.clip(_dot(_unit(one), _unit(other)), -1, 1))
    return angles


def _across(heading: Singles, vectors: Singles) -> Singles:
    offsets: Singles = np.abs(heading[0] * vectors[1] - heading[1] * vectors[0])
    return offsets


@dataclass(frozen=True, eq=False)
class _Body:
    """Lengths are in bodies, if the animal has an axis, and rates are per second."""

    animals: Animals
    skeleton: Skeleton
    points: Singles
    centre: Singles
    velocity: Singles
    forward: Singles  # without an axis, the way that it moves

    def rate(self, values: Singles, span_s: float = 0.0) -> Singles:
        reach = max(round(span_s * self.animals.fps), 1)
        return change(values, self.animals.rows.bounds, reach) * np.float32(self.animals.fps)


def _body(animals: Animals, skeleton: Skeleton) -> _Body:
    points = animals.points
    if skeleton.axis:
        back, front = skeleton.axis
        size = finite_median(_length(points[front] - points[back]).astype(np.float64))
        points = points / np.float32(size if size > 0 else 1)
        centre = (points[back] + points[front]) / 2
    else:
        centre = points[0].copy()
    lost = np.flatnonzero(np.isnan(centre[0]))
    counts = np.isfinite(points[:, 0, lost]).sum(axis=0)
    centre[:, lost] = np.nansum(points[..., lost], axis=0) / np.where(counts, counts, np.nan)
    reach = max(round(_PATH_S * animals.fps), 1)
    velocity = change(centre, animals.rows.bounds, reach) * np.float32(animals.fps)
    forward = _unit(points[front] - points[back] if skeleton.axis else velocity)
    return _Body(animals, skeleton, points, centre, velocity, forward)


def _floor(body: _Body) -> np.float32:
    """The height that the animal's lowest point seldom goes below."""
    heights = body.points[:, 2, spread_evenly(np.arange(body.points.shape[2]), 20_000)]
    lowest = np.fmin.reduce(heights)
    return np.float32(np.nanquantile(lowest, 0.1) if np.isfinite(lowest).any() else 0)


def _travel(body: _Body, floor: np.float32) -> Named:
    velocity, heading = body.velocity, _unit(body.forward[:2])
    yield "speed", _length(velocity)
    yield "acceleration", _length(body.rate(velocity, _PATH_S))
    yield "turning of the path", _length(body.rate(_unit(velocity[:2]), _PATH_S))
    yield "share of keypoints seen", body.animals.seen
    if len(velocity) == 3:
        yield "height", body.centre[2] - floor
        yield "climb", velocity[2]
        yield "pitch", np.arcsin(np.clip(body.forward[2], -1, 1))
    if body.skeleton.axis:
        yield "forward speed", _dot(velocity[:2], heading)
        yield "sideways speed", _across(heading, velocity)
        yield "turning of the body", _length(body.rate(heading, _PATH_S))


def _posture(body: _Body, floor: np.float32) -> Named:
    names, points, heading = body.skeleton.keypoints, body.points, _unit(body.forward[:2])
    for one, other in body.skeleton.pairs:
        yield f"distance {names[one]} to {names[other]}", _length(points[one] - points[other])
    for one, middle, other in body.skeleton.joints:
        angle = _angle(points[one] - points[middle], points[other] - points[middle])
        yield f"angle {names[one]}, {names[middle]}, {names[other]}", angle
    if not body.skeleton.axis:
        return
    for index in spread_evenly(np.arange(len(names)), _MOST_FOLLOWED).tolist():
        name, point = names[index], points[index]
        velocity = body.rate(point)
        yield f"speed of {name}", _length(velocity)
        yield f"forward speed of {name}", _dot(velocity[:2], heading)
        if len(point) == 3:
            yield f"height of {name}", point[2] - floor
        if index not in body.skeleton.axis:
            offset = point - body.centre
            yield f"{name} ahead of the centre", _dot(offset, body.forward)
            yield f"{name} beside the centre", _across(heading, offset)


def _wings(body: _Body) -> Named:
    left, right = (body.points[tip] - body.centre for tip in body.skeleton.wings)
    sweeps = np.array([_angle(wing, -body.forward) for wing in (left, right)])
    yield "smaller wing angle", np.fmin.reduce(sweeps)
    yield "larger wing angle", np.fmax.reduce(sweeps)
    yield "mean wing length", (_length(left) + _length(right)) / 2
    stroke = _angle(left, right)
    if len(left) == 3:
        span = _unit(left - right)
        back = np.cross(body.forward, span, axis=0).astype(np.float32)
        yield "bank", np.abs(span[2])
        stroke = np.arctan2(_dot(left + right, back), _dot(left - right, span))
    yield "wing stroke", stroke
    pace = body.rate(stroke)
    for window_s in _BEAT_WINDOWS_S:
        length = max(round(window_s * body.animals.fps), 3)
        swing, rush = (
            running(own, body.animals.rows, "deviation", length) for own in (stroke, pace)
        )
        yield f"wingbeat amplitude in {window_s:g} s", swing
        # A sine's slope swings by 2 pi f times as much as the sine.
        yield (
            f"wingbeat frequency in {window_s:g} s",
            rush / np.maximum(2 * np.pi * swing, 1e-6).astype(np.float32),
        )


def _neighbour(body: _Body) -> Named:
    nearest = nearest_neighbours(body.animals.rows.frames, body.centre.T.astype(np.float64))[0]

    def theirs(values: Singles) -> Singles:
        return np.where(nearest >= 0, values[..., nearest], np.float32(np.nan))

    toward, velocity, forward = (
        theirs(body.centre) - body.centre,
        theirs(body.velocity),
        theirs(body.forward),
    )
    yield "neighbour's distance", _length(toward)
    yield "facing angle", _angle(body.forward, toward)
    yield "neighbour's facing angle", _angle(forward, -toward)
    yield "angle between", _angle(body.forward, forward)
    yield "angle between paths", _angle(body.velocity, velocity)
    yield "speed toward the neighbour", _dot(body.velocity, _unit(toward))
    yield "neighbour's speed", _length(velocity)
    yield "speed relative to the neighbour", _length(body.velocity - velocity)
    if body.skeleton.axis:
        names, (back, front) = body.skeleton.keypoints, body.skeleton.axis
        few = {back, front, *spread_evenly(np.arange(len(names)), _MOST_MET).tolist()}
        others = {index: theirs(body.points[index]) for index in sorted(few)}
        apart = {
            (mine, index): _length(body.points[mine] - other)
            for mine in others
            for index, other in others.items()
        }
        for (mine, index), distance in apart.items():
            if mine in (back, front) or mine == index:
                yield f"{names[mine]} to neighbour's {names[index]}", distance
        yield (
            "front to neighbour's nearest point",
            np.fmin.reduce([apart[front, i] for i in others]),
        )
        yield "nearest points' distance", np.fmin.reduce(list(apart.values()))
        line = _unit(theirs(body.points[front]) - theirs(body.points[back]))
        offset = body.points[front] - theirs(body.centre)
        along = np.clip(_dot(offset, line), -0.5, 0.5)
        yield "front along the neighbour's axis", _dot(offset, line)
        yield "front to the neighbour's axis", _length(offset - along * line)


def signals_of(animals: Animals, skeleton: Skeleton, is_social: bool) -> Signals:
    body = _body(animals, skeleton)
    floor = _floor(body) if len(body.centre) == 3 else np.float32(0)
    values = dict(_travel(body, floor)) | dict(_posture(body, floor))
    values |= dict(_wings(body)) if skeleton.wings else {}
    values |= dict(_neighbour(body)) if is_social else {}
    return Signals(animals.rows, values)
