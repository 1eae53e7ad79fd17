"""Matching whole stretches under a rig that is somewhat wrong, for the sake of mending it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing import resampling
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, Ints, is_seen, length_of, unit
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections, at_common_frames
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.reconstruction import joined_views

_GAP = 10
_MOST = 0.75  # of its detections: a camera that matches so many need not be turned
_GUESSES, _LEAST_FRAMES, _MOST_MEETINGS = 400, 8, 20_000
_NEAR = 0.008  # of the image: how closely a turned camera must agree
_TILTS_DEG = (0.7, -0.7, 1.4, -1.4, 2.5, -2.5, 4.0, -4.0)


def animals_of(rig: Rig, found: Sequence[Detections]) -> list[Detections]:
    """The same rows, in their cameras' own frames, with the animals as their `tracks`."""
    retimed, standing = zip(*map(at_common_frames, rig.cameras, found), strict=True)
    matched = Matcher(rig, _GAP, find_lags=False, unsure_facing=False).match(retimed)
    return [
        replace(own, tracks=np.append(theirs.tracks, -1)[rows])  # type: ignore[arg-type]
        for own, theirs, rows in zip(found, matched, standing, strict=True)
    ]


def _turned(camera: Camera, turn: Floats) -> Camera:
    return replace(camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation)


def _turned_to_fit(camera: Camera, found: Detections, views: Views, points: Floats) -> Camera:
    """Each pairing of a track with an animal suggests a turn; most agree on the right one."""
    own = at_common_frames(camera, found)[0]
    rays = unit(np.column_stack([camera.lens.rays_from_pixels(own.centers), np.ones(len(own))]))
    directions = unit(points @ camera.rotation.T + camera.translation)
    seen = pd.DataFrame({"frame": own.frames, "track": own.tracks}).reset_index()[is_seen(rays)]
    known = pd.DataFrame({"frame": views.frames, "animal": views.series}).reset_index()[
        is_seen(points)
    ]
    meetings = seen[seen["track"] >= 0].merge(known, on="frame", suffixes=("", "_known"))
    rays, directions = rays[meetings["index"]], directions[meetings["index_known"]]
    pairs = [
        rows
        for rows in meetings.groupby(["track", "animal"]).indices.values()
        if len(rows) >= _LEAST_FRAMES
    ]
    limit = _NEAR * max(camera.lens.size) / camera.lens.focal_px[0]

    def turn_of(rows: Ints) -> Floats:
        # With a little of no turn at all, which settles the roll about a short track.
        left, _, right = np.linalg.svd(
            rays[rows].T @ directions[rows] + 1e-3 * len(rows) * np.eye(3)
        )
        turn: Floats = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        return turn

    def misses(turn: Floats, rows: Ints | slice) -> Floats:
        return length_of(directions[rows] @ turn.T - rays[rows])

    pairs.sort(
        key=lambda rows: float((rays[rows] - directions[rows]).std(axis=0).sum()) / len(rows)
    )
    sample = slice(None, None, len(rays) // _MOST_MEETINGS + 1)
    turns = [np.eye(3), *map(turn_of, pairs[:_GUESSES])]
    turn = max(turns, key=lambda own: np.maximum(1 - misses(own, sample) / (2 * limit), 0).sum())
    for reach in (2, 1):
        if len(rows := np.flatnonzero(misses(turn, slice(None)) < reach * limit)):
            turn = turn_of(rows)
    return _turned(camera, turn)


def _with(rig: Rig, index: int, camera: Camera) -> Rig:
    return replace(rig, cameras=(*rig.cameras[:index], camera, *rig.cameras[index + 1 :]))


def _options(rig: Rig, found: Sequence[Detections]) -> Iterator[Rig]:
    """The rig with one camera turned so that it may match again."""
    if len(rig) == 2:
        camera, baseline = rig.cameras[1], unit(rig.positions[1] - rig.positions[0])
        for tilt in np.radians(_TILTS_DEG):
            turn = Rotation.from_rotvec(tilt * camera.rotation @ baseline).as_matrix()
            yield _with(rig, 1, _turned(camera, turn))
        return
    for index, camera in enumerate(rig.cameras):
        others = [own for own in range(len(rig)) if own != index]
        rest = rig.subset(others)
        matched = animals_of(
            rest, [replace(found[own], keypoints=None, confidence=None) for own in others]
        )
        views = resampling.at_common_frames(joined_views(matched, ["center"]), rest)
        points = triangulate_robust(rest.packed, views.pixels, np.inf).points
        if is_seen(points).sum() >= _LEAST_FRAMES:
            yield _with(rig, index, _turned_to_fit(camera, found[index], views, points))


def _evidence(rig: Rig, matched: Sequence[Detections]) -> float:
    """Grows with every matched coordinate, the more the closer it fits."""
    plain = [replace(own, keypoints=None, confidence=None) for own in matched]
    views = resampling.at_common_frames(joined_views(plain, ["center"]), rig)
    result = triangulate_robust(rig.packed, views.pixels, np.inf)
    closeness = np.log(3 * _NEAR * max(rig.cameras[0].lens.size) / (result.error_px + 0.5))
    return float(np.nansum((2 * result.views - 3) * np.maximum(closeness, 0)))


def regained(rigs: Sequence[Rig], found: Sequence[Detections]) -> Rig:
    """The first rig; or another, or one with a camera turned, that matches clearly better."""
    best, matched = rigs[0], animals_of(rigs[0], found)
    if all(
        own.tracks is not None and (own.tracks >= 0).sum() > _MOST * len(own) for own in matched
    ):
        return best
    most = 1.2 * _evidence(best, matched)
    for option in chain(rigs[1:], *(_options(rig, found) for rig in rigs)):
        if (evidence := _evidence(option, animals_of(option, found))) > most:
            best, most = option, evidence
    return best
