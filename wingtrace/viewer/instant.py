"""What is drawn on one frame, in each camera's pixels and in space."""

from functools import partial
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.mends import DELETED, Mends
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.paths import Paths

Drawn = dict[str, Any]


def _figures(paths: Paths, frame: int, trail: int) -> Drawn:
    rows = paths.rows_at(frame)
    return {
        "tracks": paths.numbers[rows].tolist(),
        "trails": paths.trails(frame, trail),
        "keypoints": paths.figures.keypoints[rows],
    }


def _bodies(contents: Contents, mends: Mends, frame: int) -> tuple[Drawn, Floats]:
    nothing: tuple[Drawn, Floats] = {"posed": [], "poor": []}, np.zeros((0, 0, 3))
    if (pose := contents.ready_pose) is None:
        return nothing
    rows = pose.iloc[slice(*np.searchsorted(pose["frame"].to_numpy(), [frame, frame + 1]))]
    if not len(rows):
        return nothing
    numbers = mends.numbers(rows["track"].to_numpy(), rows["frame"].to_numpy())
    kept, poor = numbers != DELETED, rows["poor_fit"].to_numpy() > 0
    facts = {"posed": numbers[kept].tolist(), "poor": poor[kept].tolist()}
    return facts, contents.poser.outlines(rows)[kept]


def instant(contents: Contents, mends: Mends, frame: int, trail: int) -> Drawn:
    figures = [_figures(own, frame, trail) for own in contents.paths]
    bodies, outlines = _bodies(contents, mends, frame)
    empty: Drawn = {"tracks": [], "trails": [], "keypoints": []}
    space, cameras = figures[0] if contents.in_space else empty, []
    for index, own in enumerate(contents.cameras):
        drawn = figures[index] if figures and not contents.in_space else empty
        shift = partial(contents.shifts[index].add_to, frame)
        if contents.rig and contents.in_space:
            project = contents.rig.cameras[index].project
            drawn = space | {name: shift(project(space[name])) for name in ("trails", "keypoints")}
        seen: Any = (
            shift(contents.poser.rig.cameras[index].project(outlines)) if len(outlines) else []
        )
        shown = own.own_frame(frame)
        cameras.append(
            drawn
            | bodies
            | {"outlines": seen, "frame": shown, "index": own.index_of(shown)}
            | {"guesses": contents.suggested.guesses.get((index, shown), {})}
        )
    return {"frame": frame, "cameras": cameras, "space": space | bodies | {"outlines": outlines}}
