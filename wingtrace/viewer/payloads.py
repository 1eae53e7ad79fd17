"""What the page draws: the recording's facts, the 3D scene, one frame, the table and the plots.

The keys of these dictionaries are those of the routes' JSON, and stay as they are.
"""

from collections.abc import Iterator
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wingtrace.behavior.kinematics.animals import guess_roles
from wingtrace.body.model import KEYPOINTS
from wingtrace.core.arrays import Floats, Ints, norm, sample_evenly, unit
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.render.page import frustum
from wingtrace.viewer.session import MendedTracks, Session
from wingtrace.viewer.store import next_commands

Payload = dict[str, Any]

# These limits keep the replies small, however long the recording is.
_SCENE_PATHS, _SCENE_POINTS, _SCENE_SAMPLED_ROWS = 200, 20_000, 200_000
_MOST_BOUTS, _MOST_SCORES, _PATH_POINTS = 5000, 12, 5000
_PLOT_BUCKETS = 1500  # about one for each pixel of a plot's width
_PAGE_ROWS = 100
# The order "poor" shows the worst tracks first: its columns, and whether each ascends.
_WORST_FIRST = {"poor_fit": False, "quality": True, "error_px": False, "confidence": True}


def describe_recording(session: Session) -> Payload:
    first, options = next(iter(session.tracks), None), session.options
    tracks, tracked = (first.tracks, first.keypoint_names) if first else (np.zeros(0), [])
    guessed = dict.fromkeys(name for guesses in session.guesses.values() for name in guesses)
    keypoints = guessed or (tracked if len(tracked) > 1 else KEYPOINTS if session.pose else [])
    behaviors = [name for bouts in session.bouts for name in bouts.behaviors if name != UNSCORED]
    cameras = [
        {"name": c.name, "size": c.size, "levels": c.levels, "bounds": c.bounds}
        | {"offset": c.timing.offset, "rate": c.timing.rate, "hasVideo": bool(c.video)}
        for c in session.cameras
    ]
    return {
        "title": session.title,
        "frames": session.length,
        "fps": session.fps,
        "cameras": cameras,
        "hasRig": bool(session.rig),
        "unit": session.unit,
        "hasPose": bool(session.pose),
        "hasTracks": bool(len(tracks)),
        "loneTrack": int(tracks[0]) if len(tracks) and tracks.min() == tracks.max() else None,
        "canMend": session.can_mend,
        "keypoints": tracked,
        "bones": first.bones if first else [],
        "individuals": first.individuals if first else {},
        "bodyKeypoints": KEYPOINTS,
        "level": session.editor.level.as_quat().tolist(),
        "rotations": [c.rotation.tolist() for c in session.editor.rig.cameras],
        "names": {
            "keypoint": options.keypoints or list(keypoints),
            "behavior": options.behaviors or list(dict.fromkeys(behaviors)),
        },
        "suggested": session.suggested,
        "labels": str(session.labels),
        "commands": next_commands(session),
    }


def describe_scene(session: Session) -> Payload:
    """Give the rig, and a sample of the paths from all over the recording."""
    if not (rig := session.rig):
        return {}
    paths = {}
    if session.in_space:
        numbers, centers = session.tracks[0].numbers, session.tracks[0].centers
        sample = numbers[sample_evenly(np.arange(len(numbers)), _SCENE_SAMPLED_ROWS)]
        chosen = sample_evenly(np.setdiff1d(sample, [DELETED]), _SCENE_PATHS)
        rows = sample_evenly(np.flatnonzero(np.isin(numbers, chosen)), _SCENE_POINTS)
        paths = {int(track): centers[rows[numbers[rows] == track]] for track in chosen}
    points = np.vstack([session.editor.find_middle(), *paths.values()])
    middle = np.median(points, axis=0)
    reach = float(np.median(norm(rig.positions - middle)))
    return {
        "middle": middle.tolist(),
        "reach": reach,
        "points": points[sample_evenly(np.arange(len(points)), 500)],
        "cameras": [np.vstack([c.position, frustum(c, 0.09 * reach)]) for c in rig.cameras],
        "paths": [{"track": number, "points": path} for number, path in paths.items()],
    }


def _describe_animals(view: MendedTracks, frame: int, trail: int) -> Payload:
    rows, trails = view.rows_at(frame), view.trails(frame, trail)
    tracks = view.numbers[rows].tolist()
    return {"tracks": tracks, "trails": trails, "keypoints": view.keypoints[rows]}


def _describe_bodies(session: Session, mends: Mends, frame: int) -> tuple[Payload, Floats]:
    nothing: tuple[Payload, Floats] = {"posed": [], "poor": []}, np.zeros((0, 0, 3))
    if (pose := session.ready_pose) is None:
        return nothing
    rows = pose.iloc[slice(*np.searchsorted(pose["frame"].to_numpy(), [frame, frame + 1]))]
    if not len(rows):
        return nothing
    numbers = mends.numbers(rows["track"].to_numpy(), rows["frame"].to_numpy())
    kept, poor = numbers != DELETED, rows["poor_fit"].to_numpy() > 0
    facts = {"posed": numbers[kept].tolist(), "poor": poor[kept].tolist()}
    return facts, session.editor.outlines(rows)[kept]


def describe_frame(session: Session, mends: Mends, frame: int, trail: int) -> Payload:
    """Give what is drawn on one frame, in each camera's pixels and in space."""
    animals = [_describe_animals(view, frame, trail) for view in session.tracks]
    bodies, outlines = _describe_bodies(session, mends, frame)
    empty: Payload = {"tracks": [], "trails": [], "keypoints": []}
    space, cameras = animals[0] if session.in_space else empty, []
    for index, camera in enumerate(session.cameras):
        drawn = animals[index] if animals and not session.in_space else empty
        shift = partial(session.shifts[index].add_to, frame)
        if session.rig and session.in_space:
            project = session.rig.cameras[index].project
            drawn = space | {name: shift(project(space[name])) for name in ("trails", "keypoints")}
        drawn = drawn | bodies | {"outlines": []}
        if len(outlines):
            drawn["outlines"] = shift(session.editor.rig.cameras[index].project(outlines))
        shown = camera.camera_frame(frame)
        drawn |= {"frame": shown, "index": camera.find_index(shown)}
        cameras.append(drawn | {"guesses": session.guesses.get((index, shown), {})})
    return {"frame": frame, "cameras": cameras, "space": space | bodies | {"outlines": outlines}}


def _summarize_tracks(session: Session, mends: Mends) -> pd.DataFrame:
    columns = (
        {"track": view.numbers, "frame": view.frames, "speed": view.speeds, **view.measures}
        for view in session.tracks
    )
    parts = [pd.DataFrame(part, copy=False) for part in columns]
    groups = (pd.concat(parts) if len(parts) > 1 else parts[0]).groupby("track")
    table = groups.mean().drop(columns="frame")
    table["speed"] *= session.fps or 1
    table.insert(0, "start", groups["frame"].min())
    table.insert(1, "frames", groups["frame"].max() + 1 - table["start"])
    if (pose := session.ready_pose) is not None:
        numbers = mends.numbers(pose["track"].to_numpy(), pose["frame"].to_numpy())
        table = table.join(pose[["quality", "poor_fit"]].groupby(numbers).mean())
    return table.drop(index=DELETED, errors="ignore").reset_index()


class TrackTable:
    """A row for each track. It is computed again after a mend, and once the pose has been read."""

    def __init__(self, session: Session) -> None:
        self._session, self._lock = session, Lock()
        self._made_for: object = None
        self._table = pd.DataFrame({"track": np.zeros(0, np.int64)})

    def page(self, mends: Mends, by: str, descending: bool, first: int) -> Payload:
        with self._lock:
            wanted = mends, self._session.ready_pose is None
            if self._session.tracks and wanted != self._made_for:
                self._table, self._made_for = _summarize_tracks(self._session, mends), wanted
            table = self._table
        if by == "poor":
            order = {k: up for k, up in (_WORST_FIRST | {"frames": True}).items() if k in table}
        elif by in table:
            order = {by: not descending}
        else:
            raise InputError(f"there is no column {by}.", f"There are {listing(table)}.")
        table = table.sort_values(list(order), ascending=list(order.values()), kind="stable")
        rows = table.iloc[first : first + _PAGE_ROWS].to_dict("records")
        return {"count": len(table), "columns": list(table), "rows": rows}


class Line(NamedTuple):
    plot: str
    name: str
    frames: Ints
    values: Floats

    def thinned(self, start: int, stop: int) -> Payload:
        """Keep each bucket's least and greatest value, so that no peak is lost."""
        rows = slice(*np.searchsorted(self.frames, [start - 1, stop + 1]))
        frames, values = self.frames[rows], self.values[rows]
        step = max((stop - start) // _PLOT_BUCKETS, 1)
        if step > 2 and len(frames):
            firsts = np.flatnonzero(np.diff(frames // step, prepend=-1))
            ends = [extreme.reduceat(values, firsts) for extreme in (np.fmin, np.fmax)]
            frames, values = frames[firsts].repeat(2), np.column_stack(ends).ravel()
        thinned = {"frames": frames.tolist(), "values": values, "step": step}
        return {"plot": self.plot, "name": self.name} | thinned


def _measure_wing_angle(view: MendedTracks, rows: Ints) -> tuple[str, Floats] | None:
    """Give the angle's name and its degrees, if the keypoints' names tell which are the tips."""
    roles, names = guess_roles(view.keypoint_names), view.keypoint_names
    at = {role: view.keypoints[rows, names.index(name)] for role, name in roles.items()}
    if not {"left_tip", "right_tip"} <= at.keys():
        return None
    has_axis = {"head", "tail"} <= at.keys()
    middle = at.get("center", (at["head"] + at["tail"]) / 2 if has_axis else None)
    if middle is None:
        return None
    left, right = at["left_tip"] - middle, at["right_tip"] - middle
    with np.errstate(invalid="ignore", divide="ignore"):
        if has_axis and middle.shape[1] == 3:
            back = unit(np.cross(at["head"] - at["tail"], left - right))
            raised = np.arctan2(((left + right) * back).sum(axis=1), norm(left - right))
            return "raised", np.degrees(raised)
        between = np.arccos((unit(left) * unit(right)).sum(axis=1).clip(-1, 1))
    return "between the tips", np.degrees(between)


def _track_lines(session: Session, mends: Mends, track: int) -> Iterator[Line]:
    per = "s" if session.fps else "frame"
    for view, camera in zip(session.tracks, session.cameras, strict=False):
        rows, name = view.rows_of(track), camera.name * (len(session.tracks) > 1)
        frames, title = view.frames[rows], f"Speed, {session.unit}/{per}"
        yield Line(title, name, frames, view.speeds[rows] * (session.fps or 1))
        if not session.pose and (angles := _measure_wing_angle(view, rows)):
            yield Line("Wing angle, °", name or angles[0], frames, angles[1])
        if "error_px" in view.measures:
            yield Line("Error, px", name, frames, view.measures["error_px"][rows])
    if (pose := session.ready_pose) is not None:
        fit = pose[mends.numbers(pose["track"].to_numpy(), pose["frame"].to_numpy()) == track]
        for name in ("shoulder", "wrist"):
            yield Line(
                "Wing angle, °", name, fit["frame"].to_numpy(), fit[f"{name}_deg"].to_numpy()
            )


def _count_lines(session: Session) -> Iterator[Line]:
    for view, camera in zip(session.tracks, session.cameras, strict=False):
        frames, counts = np.unique(view.frames[view.numbers != DELETED], return_counts=True)
        name = camera.name * (len(session.tracks) > 1)
        yield Line("Animals", name, frames, counts.astype(np.float64))


def _score_lines(session: Session, mends: Mends, track: int | None) -> Iterator[Line]:
    if session.scores is None:
        return
    tracks, frames = (session.scores.index.get_level_values(level).to_numpy() for level in (0, 1))
    rows = np.flatnonzero((tracks == EVERY_TRACK) | (mends.numbers(tracks, frames) == track))
    rows = rows[np.argsort(frames[rows], kind="stable")]
    for name in session.scores.columns[: _MOST_SCORES if len(rows) else 0]:
        yield Line("Scores", name, frames[rows], session.scores[name].to_numpy(np.float64)[rows])


def _select_bouts(
    session: Session, mends: Mends, track: int | None, start: int, stop: int
) -> Iterator[Payload]:
    sources = [EVERY_TRACK, track, *(p.track for p in mends.pieces if p.becomes == track)]
    for table in (bouts.table for bouts in session.bouts):
        near = table[(table["stop"] > start) & (table["start"] < stop)]
        near = near[near["track"].isin(sources)]
        for row in near.iloc[sample_evenly(np.arange(len(near)), _MOST_BOUTS)].itertuples():
            for number, first, after in mends.spans(row.track, row.start, row.stop):
                if number in (EVERY_TRACK, track):
                    yield {"behavior": row.behavior, "start": first, "stop": after}


def describe_plots(
    session: Session, mends: Mends, track: int | None, start: int, stop: int
) -> Payload:
    """Give the series under the videos: of one track, or with None of the whole recording."""
    lines = [
        *(_count_lines(session) if track is None else _track_lines(session, mends, track)),
        *_score_lines(session, mends, track),
    ]
    found = {
        "lines": [line.thinned(start, stop) for line in lines],
        "bouts": list(_select_bouts(session, mends, track, start, stop)),
    }
    if track is None or not session.tracks or not len(rows := session.tracks[0].rows_of(track)):
        return found
    view = session.tracks[0]
    path: Any = view.centers[sample_evenly(rows, _PATH_POINTS)] if session.in_space else []
    life = [int(view.frames[rows[0]]), int(view.frames[rows[-1]]) + 1]
    return found | {"life": life, "path": path}
