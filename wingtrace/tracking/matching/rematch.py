"""Matching a whole recording under a rig that is somewhat wrong, in order to refine that rig."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing import resampling
from wingtrace.calib.triangulation.result import TriangulatedPoints
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, is_seen, norm, unit
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections, at_common_frames
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.reconstruction import join_detections

_GAP_FRAMES = 10  # for which an animal may be unseen
_MATCHED_SHARE = 0.75  # of its detections: a camera that matches so many need not be turned
_GUESSES, _MAX_SCORED_ROWS = 400, 20_000  # rotations tried, and rows that score each; for speed
_MIN_FRAMES = 8  # that a track and an animal share, to suggest a rotation
_INLIER_SHARE = 0.008  # of the image: how closely a turned camera must agree
_MAX_LAG_FRAMES = 40  # that are voted on
_ZOOMS = (0.93, 0.945, 0.96, 0.975, 0.9875, 1.0125, 1.025, 1.04, 1.055, 1.07)
_TILTS_DEG = (0.7, -0.7, 1.4, -1.4, 2.5, -2.5, 4.0, -4.0)  # about the baseline of two cameras


def match_animals(rig: Rig, found: Sequence[Detections]) -> list[Detections]:
    """Match the cameras' detections. The rows stay, with the animals as their `tracks`."""
    retimed, standing = zip(*map(at_common_frames, rig.cameras, found), strict=True)
    matched = Matcher(rig, _GAP_FRAMES, examined=False).match(retimed)
    return [
        replace(view, tracks=np.append(theirs.tracks, -1)[rows])  # type: ignore[arg-type]
        for view, theirs, rows in zip(found, matched, standing, strict=True)
    ]


def _turn_camera(camera: Camera, turn: Floats) -> Camera:
    return replace(camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation)


def _align_rays(rays: Floats, directions: Floats) -> Floats:
    """The rotation from `directions` to `rays` (Kabsch), with a weak prior that fixes the roll."""
    left, _, right = np.linalg.svd(rays.T @ directions + 1e-3 * len(rays) * np.eye(3))
    rotation: Floats = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return rotation


def _reorient_camera(camera: Camera, found: Detections, views: Views, points: Floats) -> Camera:
    """Turn a camera by consensus: each pairing of a track with an animal suggests a rotation."""
    found = at_common_frames(camera, found)[0]
    rays = camera.lens.rays_from_pixels(found.centers)
    rays = unit(np.column_stack([rays, np.ones(len(found))]))
    directions = unit(points @ camera.rotation.T + camera.translation)
    seen = pd.DataFrame({"frame": found.frames, "track": found.tracks}).reset_index()[is_seen(rays)]
    known = pd.DataFrame({"frame": views.frames, "animal": views.series}).reset_index()
    known = known[is_seen(points)]
    meetings = seen[seen["track"] >= 0].merge(known, on="frame", suffixes=("", "_known"))
    rays, directions = rays[meetings["index"]], directions[meetings["index_known"]]
    groups = meetings.groupby(["track", "animal"]).indices.values()
    pairs = [rows for rows in groups if len(rows) >= _MIN_FRAMES]
    pairs.sort(key=lambda rows: (rays[rows] - directions[rows]).std(axis=0).sum() / len(rows))
    limit = _INLIER_SHARE * max(camera.lens.size) / camera.lens.focal_px[0]

    def misses(turn: Floats, step: int = 1) -> Floats:
        return norm(directions[::step] @ turn.T - rays[::step])

    step = len(rays) // _MAX_SCORED_ROWS + 1
    turns = [np.eye(3), *(_align_rays(rays[rows], directions[rows]) for rows in pairs[:_GUESSES])]
    turn = max(turns, key=lambda guess: np.maximum(1 - misses(guess, step) / (2 * limit), 0).sum())
    for reach in (2, 1):
        if len(rows := np.flatnonzero(misses(turn) < reach * limit)):
            turn = _align_rays(rays[rows], directions[rows])
    return _turn_camera(camera, turn)


def _triangulate_centers(
    rig: Rig, matched: Sequence[Detections]
) -> tuple[Views, TriangulatedPoints]:
    centers = [replace(view, keypoints=None, confidence=None) for view in matched]
    views = resampling.resample_views(join_detections(centers, ["center"]), rig)
    return views, triangulate_robust(rig.packed, views.pixels, np.inf)


def _replace_camera(rig: Rig, index: int, camera: Camera) -> Rig:
    return replace(rig, cameras=(*rig.cameras[:index], camera, *rig.cameras[index + 1 :]))


def _tilt_second(rig: Rig, angle: float) -> Rig:
    camera, baseline = rig.cameras[1], unit(rig.positions[1] - rig.positions[0])
    turn = Rotation.from_rotvec(angle * camera.rotation @ baseline).as_matrix()
    return _replace_camera(rig, 1, _turn_camera(camera, turn))


def _vote(rig: Rig, found: Sequence[Detections], lags: Sequence[int]) -> tuple[float, Rig]:
    """The most votes for a tilt and a lag of the second of two cameras, and the rig with those."""
    baseline, tables = unit(rig.positions[1] - rig.positions[0]), []
    up = unit(np.cross(baseline, rig.cameras[0].rotation[2]))
    for camera, view in zip(rig.cameras, found, strict=True):
        view = at_common_frames(camera, view)[0]
        rays = np.column_stack([camera.lens.rays_from_pixels(view.centers), np.ones(len(view))])
        heights, depths = [up, np.cross(up, baseline)] @ (rays @ camera.rotation).T
        tables.append(pd.DataFrame({"frame": view.frames, "angle": np.arctan2(heights, depths)}))
    reach, focal_px = np.radians(max(_TILTS_DEG)), rig.cameras[1].lens.focal_px[0]
    bins = np.arange(-reach, reach, 0.5 / focal_px)
    votes = np.zeros((len(lags), len(bins) - 1))
    for row, lag in zip(votes, lags, strict=True):
        pairs = tables[0].assign(frame=tables[0]["frame"] + lag).merge(tables[1], on="frame")
        row[:] = np.histogram((pairs["angle_y"] - pairs["angle_x"]).dropna(), bins)[0]
    peaks = gaussian_filter1d(votes, 2) - gaussian_filter1d(votes, 12)
    best, peak = divmod(int(peaks.argmax()), peaks.shape[1])
    first, second = (camera.timing for camera in rig.cameras)
    tilted = _tilt_second(rig, bins[peak : peak + 2].mean())
    return peaks.max(), tilted.timed([first, second.shifted(lags[best] * second.rate)])


def vote_on_tilt(rig: Rig, found: Sequence[Detections]) -> Rig:
    """Tilt, delay or zoom one of two cameras, so that most of their rays meet.

    Every two detections of a frame vote, since in a crowd a wrong rig matches many animals too.
    """
    zoomed = (
        _replace_camera(rig, index, replace(camera, lens=camera.lens.scaled_focal(factor)))
        for index, camera in enumerate(rig.cameras)
        for factor in _ZOOMS
    )
    plain = _vote(rig, found, range(-_MAX_LAG_FRAMES, _MAX_LAG_FRAMES + 1))
    return max(plain, *(_vote(each, found, [0]) for each in zoomed), key=lambda vote: vote[0])[1]


def vote_on_lag(rig: Rig, found: Sequence[Detections]) -> Rig:
    """Delay the camera that matches least, as a vote with the best one says; it may have turned."""
    matched = [np.count_nonzero(np.asarray(v.tracks) >= 0) for v in match_animals(rig, found)]
    shares = np.divide(matched, [len(view) or np.nan for view in found])
    best, worst = int(np.nanargmax(shares)), int(np.nanargmin(shares))
    if best == worst:
        return rig
    camera = rig.cameras[worst]
    voted = vote_on_tilt(rig.subset([best, worst]), [found[best], found[worst]]).cameras[1].timing
    if voted == camera.timing:
        return rig
    return _replace_camera(rig, worst, replace(camera, timing=voted))


def _candidate_rigs(rig: Rig, found: Sequence[Detections]) -> Iterator[Rig]:
    """Yield the rig with one camera turned, in each way that may let it match again."""
    if len(rig) == 2:
        yield from (_tilt_second(rig, tilt) for tilt in np.radians(_TILTS_DEG))
        return
    for index, camera in enumerate(rig.cameras):
        others = [other for other in range(len(rig)) if other != index]
        rest = rig.subset(others)
        centers = [replace(found[other], keypoints=None, confidence=None) for other in others]
        views, result = _triangulate_centers(rest, match_animals(rest, centers))
        if is_seen(result.points).sum() >= _MIN_FRAMES:
            yield _replace_camera(
                rig, index, _reorient_camera(camera, found[index], views, result.points)
            )


def _score_rig(rig: Rig, matched: Sequence[Detections]) -> float:
    """A score that grows with each matched coordinate, and with its closeness."""
    result = _triangulate_centers(rig, matched)[1]
    closeness = np.log(3 * _INLIER_SHARE * max(rig.cameras[0].lens.size) / (result.error_px + 0.5))
    return float(np.nansum((2 * result.views - 3) * np.maximum(closeness, 0)))


def recover_rig(rigs: Sequence[Rig], found: Sequence[Detections]) -> Rig:
    """The first rig; or another, or one with a camera turned, that matches clearly better."""
    best, matched = rigs[0], match_animals(rigs[0], found)
    if all(
        v.tracks is not None and (v.tracks >= 0).sum() > _MATCHED_SHARE * len(v) for v in matched
    ):
        return best
    most = 1.2 * _score_rig(best, matched)
    for option in chain(rigs[1:], *(_candidate_rigs(rig, found) for rig in rigs)):
        if (evidence := _score_rig(option, match_animals(option, found))) > most:
            best, most = option, evidence
    return best
