"""The order and the names of the columns in xypts and xyzpts files."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from wingtrace.calib.rig import default_names
from wingtrace.core.errors import InputError, listing
from wingtrace.core.names import are_numbered, natural_key
from wingtrace.core.tracks import Label
from wingtrace.formats.stored import Layout

_AXIS = re.compile(r"(.*?)[_ .]([xyzuv])", re.IGNORECASE)
# Greedy, because a point's own name may hold underscores, or even the word cam.
_CAMERA = re.compile(r"(.*[_ .])?cam(?:era)?[_ .]?([0-9]+)([_ .].*)?", re.IGNORECASE)
_AXES = {"x": 0, "u": 0, "y": 1, "v": 1, "z": 2}


class Columns(NamedTuple):
    labels: list[Label]
    indices: list[list[int]]  # for each label, the columns of x, y and perhaps z


def _point_name(text: str) -> str:
    name = text.strip("_ .") or "pt1"
    return name.lower() if re.fullmatch("(?i)pt[0-9]+", name) else name


def named_columns(header: Sequence[str]) -> Columns | None:
    """Columns such as pt1_cam2_X, wing_tip_cam_1_y or pt3_Z; None if there are none."""
    found: dict[tuple[str, int], dict[int, int]] = {}
    for column, name in enumerate(header):
        if not (axis := _AXIS.fullmatch(name)):
            continue
        camera = _CAMERA.fullmatch(axis[1])
        point = _point_name((camera[1] or "") + (camera[3] or "") if camera else axis[1])
        axes = found.setdefault((point, int(camera[2]) if camera else -1), {})
        if axes.setdefault(_AXES[axis[2].lower()], column) != column:
            raise InputError(f"two columns are called {name}.", "Give every point its own name.")
    if not found:
        return None
    dimensions = max(2, *(max(axes) + 1 for axes in found.values()))
    if lacking := [header[min(axes.values())] for axes in found.values() if len(axes) < dimensions]:
        raise InputError(
            f"column {listing(lacking)} lacks a partner for the other coordinates.",
            "Restore the column, or correct its name.",
        )
    points = list(dict.fromkeys(point for point, _ in found))
    if are_numbered(points):  # Argus sorts as text, which puts 10 before 2
        points.sort(key=natural_key)
    place = {point: index for index, point in enumerate(points)}
    keys = sorted(found, key=lambda key: (place[key[0]], key[1]))
    labels = [
        Label(point, camera=f"cam{camera}" if camera >= 0 else None) for point, camera in keys
    ]
    return Columns(labels, [[found[key][axis] for axis in range(dimensions)] for key in keys])


def count_cameras(width: int, layout: Layout) -> int:
    """The number of cameras in `width` unnamed columns of pixels."""
    if not (divisor := layout.cameras or layout.points):
        raise InputError(
            "the columns have no names, so the number of cameras is unknown.",
            "Give --cameras with their number or their names.",
        )
    if width % (2 * divisor) or not width:
        what = "cameras" if layout.cameras else "points"
        raise InputError(
            f"there are {width} columns, but x and y of {divisor} {what} come in sets of "
            f"{2 * divisor}.",
            "Check that this is the right file, and remove any column of frame numbers.",
        )
    return layout.cameras or width // (2 * divisor)


def labels_in_order(points: Sequence[str], cameras: int | None) -> list[Label]:
    """Point by point, and within a point camera by camera."""
    names = default_names(cameras) if cameras else (None,)
    return [Label(point, camera=name) for point in points for name in names]


def numbered_points(count: int) -> list[str]:
    return [f"pt{number}" for number in range(1, count + 1)]


def point_names(labels: Sequence[Label]) -> list[str]:
    """These files have no tracks, so with several the track goes into each point's name."""
    if len({label.track for label in labels}) <= 1:
        return [label.keypoint for label in labels]
    return [f"{label.individual or f'track{label.track}'}_{label.keypoint}" for label in labels]
