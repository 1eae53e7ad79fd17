"""The series under the videos, thinned to what a screen can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.behavior.kinematics.animals import named_roles
from wingtrace.core.arrays import Floats, Ints, length_of, spread_evenly, unit
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.paths import Paths

_BUCKETS, _MOST_BOUTS, _MOST_SCORES, _PATH_POINTS = 1500, 5000, 12, 5000


@dataclass(frozen=True, eq=False)
class Line:
    plot: str
    name: str
    frames: Ints
    values: Floats

    def thinned(self, start: int, stop: int) -> dict[str, Any]:
        """Each stretch's least and greatest value, so that no peak is lost."""
        rows = slice(*np.searchsorted(self.frames, [start - 1, stop + 1]))
        frames, values = self.frames[rows], self.values[rows]
        step = max((stop - start) // _BUCKETS, 1)
        if step > 2 and len(frames):
            firsts = np.flatnonzero(np.diff(frames // step, prepend=-1))
            ends = [extreme.reduceat(values, firsts) for extreme in (np.fmin, np.fmax)]
            frames, values = frames[firsts].repeat(2), np.column_stack(ends).ravel()
        return vars(self) | {"frames": frames.tolist(), "values": values, "step": step}


def wing_angles_deg(paths: Paths, rows: Ints) -> tuple[str, Floats] | None:
    """From keypoints whose names tell what they are."""
    at = {
        role: paths.figures.keypoints[rows, paths.keypoints.index(name)]
        for role, name in named_roles(paths.keypoints).items()
    }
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
            raised = np.arctan2(((left + right) * back).sum(axis=1), length_of(left - right))
            return "raised", np.degrees(raised)
        between = np.arccos((unit(left) * unit(right)).sum(axis=1).clip(-1, 1))
    return "between the tips", np.degrees(between)


def _of_track(contents: Contents, mends: Mends, track: int) -> Iterator[Line]:
    per = "s" if contents.fps else "frame"
    for paths, camera in zip(contents.paths, contents.cameras, strict=False):
        rows, name = paths.rows_of(track), camera.name * (len(contents.paths) > 1)
        frames, title = paths.frames[rows], f"Speed, {'m' if contents.in_space else 'px'}/{per}"
        yield Line(title, name, frames, paths.speeds[rows] * (contents.fps or 1))
        if not contents.pose and (angles := wing_angles_deg(paths, rows)):
            yield Line("Wing angle, °", name or angles[0], frames, angles[1])
        if "error_px" in paths.measures:
            yield Line("Error, px", name, frames, paths.measures["error_px"][rows])
    if (pose := contents.ready_pose) is not None:
        own = pose[mends.numbers(pose["track"].to_numpy(), pose["frame"].to_numpy()) == track]
        for name in ("shoulder", "wrist"):
            yield Line(
                "Wing angle, °", name, own["frame"].to_numpy(), own[f"{name}_deg"].to_numpy()
            )


def _crowds(contents: Contents) -> Iterator[Line]:
    for paths, camera in zip(contents.paths, contents.cameras, strict=False):
        frames, counts = np.unique(paths.frames[paths.numbers != DELETED], return_counts=True)
        yield Line(
            "Animals", camera.name * (len(contents.paths) > 1), frames, counts.astype(np.float64)
        )


def _scores(contents: Contents, mends: Mends, track: int | None) -> Iterator[Line]:
    if contents.scores is None:
        return
    tracks, frames = (contents.scores.index.get_level_values(level).to_numpy() for level in (0, 1))
    rows = np.flatnonzero((tracks == EVERY_TRACK) | (mends.numbers(tracks, frames) == track))
    rows = rows[np.argsort(frames[rows], kind="stable")]
    for name in contents.scores.columns[: _MOST_SCORES if len(rows) else 0]:
        yield Line("Scores", name, frames[rows], contents.scores[name].to_numpy(np.float64)[rows])


def _bouts(
    contents: Contents, mends: Mends, track: int | None, start: int, stop: int
) -> Iterator[dict[str, Any]]:
    sources = [EVERY_TRACK, track, *(own.track for own in mends.pieces if own.becomes == track)]
    for table in (own.table for own in contents.bouts):
        near = table[
            table["track"].isin(sources) & (table["stop"] > start) & (table["start"] < stop)
        ]
        for row in near.iloc[spread_evenly(np.arange(len(near)), _MOST_BOUTS)].itertuples():
            for number, first, after in mends.spans(row.track, row.start, row.stop):
                if number in (EVERY_TRACK, track):
                    yield {"behavior": row.behavior, "start": first, "stop": after}


def plots(
    contents: Contents, mends: Mends, track: int | None, start: int, stop: int
) -> dict[str, Any]:
    """Of one track, or with None of the whole recording."""
    lines = [
        *(_crowds(contents) if track is None else _of_track(contents, mends, track)),
        *_scores(contents, mends, track),
    ]
    found = {
        "lines": [line.thinned(start, stop) for line in lines],
        "bouts": list(_bouts(contents, mends, track, start, stop)),
    }
    if track is None or not contents.paths or not len(rows := contents.paths[0].rows_of(track)):
        return found
    own = contents.paths[0]
    path: Any = own.figures.centers[spread_evenly(rows, _PATH_POINTS)] if contents.in_space else []
    return found | {"life": [int(own.frames[rows[0]]), int(own.frames[rows[-1]]) + 1], "path": path}
