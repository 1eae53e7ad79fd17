"""What the page needs once: the cameras, the names, and the scene.

The table of tracks, a page at a time.
"""

from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.body.model import KEYPOINTS
from wingtrace.core.arrays import length_of, spread_evenly
from wingtrace.core.bouts import UNSCORED
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.render.page import frustum
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.store import next_commands

_PATHS, _PATH_POINTS, _LOOKED_AT = 200, 20_000, 200_000

_PAGE = 100
POOR_FIRST = "poor"


def can_mend(contents: Contents) -> bool:
    """Not where each camera numbers its animals in its own way."""
    return len(contents.paths) == 1 and bool(contents.folder) and not contents.job.footage.tracks


def _default_keypoints(contents: Contents) -> list[str]:
    guessed = [name for own in contents.suggested.guesses.values() for name in own]
    tracked = contents.paths[0].keypoints if contents.paths else []
    posed = list(KEYPOINTS) if contents.pose else []
    return list(dict.fromkeys(guessed)) or (tracked if len(tracked) > 1 else posed)


def _default_behaviors(contents: Contents) -> list[str]:
    found = [name for own in contents.bouts for name in own.behaviors if name != UNSCORED]
    return list(dict.fromkeys(found))


def facts(contents: Contents) -> dict[str, Any]:
    first, job = next(iter(contents.paths), None), contents.job
    tracks = first.figures.tracks if first else np.zeros(0, np.int64)
    cameras = [
        {"name": own.name, "size": own.size, "levels": own.levels, "bounds": own.bounds}
        | {"offset": own.timing.offset, "rate": own.timing.rate, "hasVideo": bool(own.video)}
        for own in contents.cameras
    ]
    return {
        "title": contents.title,
        "frames": contents.length,
        "fps": contents.fps,
        "cameras": cameras,
        "hasRig": bool(contents.rig),
        "hasPose": bool(contents.pose),
        "hasTracks": bool(len(tracks)),
        "loneTrack": int(tracks[0]) if len(tracks) and tracks.min() == tracks.max() else None,
        "canMend": can_mend(contents),
        "keypoints": first.keypoints if first else [],
        "bones": first.figures.bones if first else [],
        "individuals": first.figures.names if first else {},
        "bodyKeypoints": KEYPOINTS,
        "level": contents.poser.level.as_quat().tolist(),
        "rotations": [own.rotation.tolist() for own in contents.poser.rig.cameras],
        "names": {
            "keypoint": list(job.keypoints) or _default_keypoints(contents),
            "behavior": list(job.behaviors) or _default_behaviors(contents),
        },
        "suggested": contents.suggested.frames,
        "labels": str(contents.labels),
        "commands": next_commands(contents),
    }


def scene(contents: Contents) -> dict[str, Any]:
    """The rig, and a sample of the paths from all over the recording."""
    if not (rig := contents.rig):
        return {}
    paths = {}
    if contents.in_space:
        (own,) = contents.paths
        sample = own.numbers[spread_evenly(np.arange(len(own.numbers)), _LOOKED_AT)]
        chosen = spread_evenly(np.setdiff1d(sample, [DELETED]), _PATHS)
        rows = spread_evenly(np.flatnonzero(np.isin(own.numbers, chosen)), _PATH_POINTS)
        paths = {int(n): own.figures.centers[rows[own.numbers[rows] == n]] for n in chosen}
    middle = contents.poser.middle()
    points = np.vstack([middle, *paths.values()])
    middle = np.median(points, axis=0)
    reach = float(np.median(length_of(rig.positions - middle)))
    return {
        "middle": middle.tolist(),
        "reach": reach,
        "points": points[spread_evenly(np.arange(len(points)), 500)],
        "cameras": [np.vstack([own.position, frustum(own, 0.09 * reach)]) for own in rig.cameras],
        "paths": [{"track": number, "points": own} for number, own in paths.items()],
    }


def _summarised(contents: Contents, mends: Mends) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"track": own.numbers, "frame": own.frames, "speed": own.speeds, **own.measures},
            copy=False,
        )
        for own in contents.paths
    ]
    groups = (pd.concat(parts) if len(parts) > 1 else parts[0]).groupby("track")
    table = groups.mean().drop(columns="frame")
    table["speed"] *= contents.fps or 1
    table.insert(0, "start", groups["frame"].min())
    table.insert(1, "frames", groups["frame"].max() + 1 - table["start"])
    if (pose := contents.ready_pose) is not None:
        numbers = mends.numbers(pose["track"].to_numpy(), pose["frame"].to_numpy())
        table = table.join(pose[["quality", "poor_fit"]].groupby(numbers).mean())
    return table.drop(index=DELETED, errors="ignore").reset_index()


def _poor_first(table: pd.DataFrame) -> pd.DataFrame:
    """By the pose's fit, then the views' agreement, the detector's doubt, and shortness."""
    keys = {
        "poor_fit": False,
        "quality": True,
        "error_px": False,
        "confidence": True,
        "frames": True,
    }
    known = [name for name in keys if name in table]
    return table.sort_values(known, ascending=[keys[name] for name in known], kind="stable")


class Listing:
    def __init__(self, contents: Contents) -> None:
        self._contents, self._lock = contents, Lock()
        self._made_for: object = None
        self._table = pd.DataFrame({"track": np.zeros(0, np.int64)})

    def page(self, mends: Mends, by: str, descending: bool, first: int) -> dict[str, Any]:
        with self._lock:
            wanted = mends, self._contents.ready_pose is None
            if self._contents.paths and wanted != self._made_for:
                self._table, self._made_for = _summarised(self._contents, mends), wanted
            table = self._table
        if by not in (*table, POOR_FIRST):
            raise InputError(f"there is no column {by}.", f"There are {listing(table)}.")
        if by == POOR_FIRST:
            table = _poor_first(table)
        else:
            table = table.sort_values(by, ascending=not descending, kind="stable")
        rows = table.iloc[first : first + _PAGE].to_dict("records")
        return {"count": len(table), "columns": list(table), "rows": rows}
