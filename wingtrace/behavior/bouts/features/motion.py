"""Signals of posture, motion and the nearest neighbour, whatever an animal's place and size.

Vectors are (2 or 3, rows). Left and right count alike, so sideways quantities have no sign. Stored
models name these signals: one may be added, but none renamed or redefined.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wingtrace.behavior.bouts.features.keypoints import (
    LONGEST_ABSENCE_S,
    KeypointSeries,
    Skeleton,
    infer_skeleton,
)
from wingtrace.behavior.bouts.features.signals import Signals, differentiate, running_statistic
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.kinematics.paths import find_nearest_neighbours
from wingtrace.core.arrays import Floats, Ints, Singles, finite_median, sample_evenly
from wingtrace.core.bouts import EVERY_TRACK

_Named = Iterator[tuple[str, Singles]]
_VELOCITY_REACH_S = 0.06  # either side of a frame, for the velocity of the whole animal
_BEAT_WINDOWS_S = (0.25, 1.0)  # for fast and for slow wings
_MAX_CONTACT_KEYPOINTS = 5  # whose distance to a neighbour's is a signal
_MAX_KEYPOINTS = 16  # whose own place and speed are signals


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

    animals: KeypointSeries
    skeleton: Skeleton
    points: Singles
    centre: Singles
    velocity: Singles
    forward: Singles  # without an axis, the way that it moves

    def rate(self, values: Singles, span_s: float = 0.0) -> Singles:
        reach = max(round(span_s * self.animals.fps), 1)
        return differentiate(values, self.animals.rows.bounds, reach) * np.float32(self.animals.fps)


def _normalize_body(animals: KeypointSeries, skeleton: Skeleton) -> _Body:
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
    reach = max(round(_VELOCITY_REACH_S * animals.fps), 1)
    velocity = differentiate(centre, animals.rows.bounds, reach) * np.float32(animals.fps)
    forward = _unit(points[front] - points[back] if skeleton.axis else velocity)
    return _Body(animals, skeleton, points, centre, velocity, forward)


def _floor(body: _Body) -> np.float32:
    """Return the height that the animal's lowest point seldom goes below."""
    heights = body.points[:, 2, sample_evenly(np.arange(body.points.shape[2]), 20_000)]
    lowest = np.fmin.reduce(heights)
    return np.float32(np.nanquantile(lowest, 0.1) if np.isfinite(lowest).any() else 0)


def _travel(body: _Body, floor: np.float32) -> _Named:
    velocity, heading = body.velocity, _unit(body.forward[:2])
    yield "speed", _length(velocity)
    yield "acceleration", _length(body.rate(velocity, _VELOCITY_REACH_S))
    yield "turning of the path", _length(body.rate(_unit(velocity[:2]), _VELOCITY_REACH_S))
    yield "share of keypoints seen", body.animals.seen
    if len(velocity) == 3:
        yield "height", body.centre[2] - floor
        yield "climb", velocity[2]
        yield "pitch", np.arcsin(np.clip(body.forward[2], -1, 1))
    if body.skeleton.axis:
        yield "forward speed", _dot(velocity[:2], heading)
        yield "sideways speed", _across(heading, velocity)
        yield "turning of the body", _length(body.rate(heading, _VELOCITY_REACH_S))


def _posture(body: _Body, floor: np.float32) -> _Named:
    names, points, heading = body.skeleton.keypoints, body.points, _unit(body.forward[:2])
    for one, other in body.skeleton.pairs:
        yield f"distance {names[one]} to {names[other]}", _length(points[one] - points[other])
    for one, middle, other in body.skeleton.joints:
        angle = _angle(points[one] - points[middle], points[other] - points[middle])
        yield f"angle {names[one]}, {names[middle]}, {names[other]}", angle
    if not body.skeleton.axis:
        return
    for index in sample_evenly(np.arange(len(names)), _MAX_KEYPOINTS).tolist():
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


def _wings(body: _Body) -> _Named:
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
        swing = running_statistic(stroke, body.animals.rows, "deviation", length)
        slope_swing = running_statistic(pace, body.animals.rows, "deviation", length)
        yield f"wingbeat amplitude in {window_s:g} s", swing
        # A sine's slope swings by 2 pi f times as much as the sine.
        frequency = slope_swing / np.maximum(2 * np.pi * swing, 1e-6).astype(np.float32)
        yield f"wingbeat frequency in {window_s:g} s", frequency


def _neighbour(body: _Body) -> _Named:
    nearest = find_nearest_neighbours(body.animals.rows.frames, body.centre.T.astype(np.float64))[0]

    def theirs(values: Singles) -> Singles:
        return np.where(nearest >= 0, values[..., nearest], np.float32(np.nan))

    toward = theirs(body.centre) - body.centre
    velocity, forward = theirs(body.velocity), theirs(body.forward)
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
        few = {back, front, *sample_evenly(np.arange(len(names)), _MAX_CONTACT_KEYPOINTS).tolist()}
        others = {index: theirs(body.points[index]) for index in sorted(few)}
        apart = {
            (mine, index): _length(body.points[mine] - other)
            for mine in others
            for index, other in others.items()
        }
        for (mine, index), distance in apart.items():
            if mine in (back, front) or mine == index:
                yield f"{names[mine]} to neighbour's {names[index]}", distance
        from_front = [apart[front, index] for index in others]
        yield "front to neighbour's nearest point", np.fmin.reduce(from_front)
        yield "nearest points' distance", np.fmin.reduce(list(apart.values()))
        line = _unit(theirs(body.points[front]) - theirs(body.points[back]))
        offset = body.points[front] - theirs(body.centre)
        along = np.clip(_dot(offset, line), -0.5, 0.5)
        yield "front along the neighbour's axis", _dot(offset, line)
        yield "front to the neighbour's axis", _length(offset - along * line)


def _compute_signals(animals: KeypointSeries, skeleton: Skeleton, is_social: bool) -> Signals:
    body = _normalize_body(animals, skeleton)
    floor = _floor(body) if len(body.centre) == 3 else np.float32(0)
    values = dict(_travel(body, floor)) | dict(_posture(body, floor))
    values |= dict(_wings(body)) if skeleton.wings else {}
    values |= dict(_neighbour(body)) if is_social else {}
    return Signals(animals.rows, values)


@dataclass(frozen=True, eq=False)
class ExtraFeatures:
    """More features for each frame. A row of `EVERY_TRACK` holds for all animals."""

    names: Sequence[str]
    tracks: Ints
    frames: Ints
    values: Floats | Singles  # (rows, names)
    source: str = "extra"

    @property
    def is_shared(self) -> bool:
        return bool((self.tracks == EVERY_TRACK).all())

    def on(self, rows: Rows) -> dict[str, Singles]:
        order = np.lexsort((self.frames, self.tracks))
        tracks = np.full(len(rows), EVERY_TRACK) if self.is_shared else rows.tracks
        found, is_there = Rows(self.tracks[order], self.frames[order]).find(tracks, rows.frames)
        source = order[found]
        return {
            f"{self.source}: {name}": np.where(is_there, column[source], np.nan).astype(np.float32)
            for name, column in zip(self.names, self.values.T, strict=True)
        }


def has_several_animals(animals: KeypointSeries) -> bool:
    """Tell whether there are often several animals at once, not only by a tracker's error."""
    return len(np.unique(animals.rows.frames)) < 0.95 * len(animals.rows)


@dataclass(frozen=True)
class SignalExtractor:
    """Turns a recording into a model's signals. Its field names are stored in models."""

    skeleton: Skeleton | None  # None if the tracks themselves are not used
    is_social: bool  # there are signals of the nearest neighbour
    is_pooled: bool  # the labels belong to a whole group, and not to one of its animals

    @classmethod
    def of(
        cls, recordings: Sequence[KeypointSeries], keypoints: Sequence[str], by_animal: bool
    ) -> Self:
        is_social = any(map(has_several_animals, recordings))
        skeleton = infer_skeleton(recordings, keypoints) if keypoints else None
        return cls(skeleton, is_social, is_social and not by_animal)

    @classmethod
    def from_state(cls, stored: Mapping[str, Any]) -> Self:
        skeleton = stored["skeleton"] and Skeleton(**stored["skeleton"])
        return cls(skeleton, stored["is_social"], stored["is_pooled"])

    def signals(self, animals: KeypointSeries, extras: Sequence[ExtraFeatures] = ()) -> Signals:
        signals = Signals(animals.rows, {})
        if self.skeleton:
            signals = _compute_signals(animals, self.skeleton, self.is_social)
        for extra in extras:
            signals = signals if extra.is_shared else signals.extended(extra.on(signals.rows))
        if self.is_pooled:
            signals = signals.pooled(round(LONGEST_ABSENCE_S * animals.fps))
        for extra in extras:
            signals = signals.extended(extra.on(signals.rows)) if extra.is_shared else signals
        return signals
