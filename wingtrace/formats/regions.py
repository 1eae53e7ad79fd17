"""The regions file: named polygons, lines and volumes, each to ignore, keep or count."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, listing
from wingtrace.core.names import known_as
from wingtrace.core.regions import Region, Use, crosses_itself
from wingtrace.formats.text.toml import read_toml

FORMAT_VERSION = 1
_MOST_CORNERS = 2000  # every pair of edges is compared
_SHAPES = {
    "polygon": f"3 to {_MOST_CORNERS} corners, as in [[0, 0], [200, 0], [200, 150]]",
    "box": "two opposite corners, as in [[0, 0], [200, 150]], or [[-1, -1, 0], [1, 1, 2]] in 3D",
    "line": "its two ends, as in [[0, 100], [200, 150]]",
}
_KEYS = ("name", "use", "camera", "z", *_SHAPES)


def _with_known_keys(table: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    known = {known_as(key, keys, "key", ""): value for key, value in table.items()}
    if len(known) < len(table):
        raise InputError("a key is given twice.", "Keep one.")
    return known


def _numbers(value: Any) -> Floats:
    """Nested lists as an array, which is empty unless they are even and hold only numbers."""
    cells = np.array(value, object)
    is_numeric = cells.ndim <= 2 and all(
        type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells.flat
    )
    return cells.astype(np.float64) if is_numeric else np.empty(0)


def _outline(shape: str, value: Any, z: Any) -> tuple[Floats, tuple[float, float] | None]:
    """The corners, and the range of z if they are in the world."""
    corners = _numbers(value)
    if shape == "box" and corners.shape == (2, 3) and z is None:
        corners, z = corners[:, :2], corners[:, 2].tolist()
    counts = range(3, _MOST_CORNERS + 1) if shape == "polygon" else [2]
    if corners.shape[1:] != (2,) or len(corners) not in counts or not (abs(corners) < 1e9).all():
        raise InputError(f"this is no {shape}.", f"Give {_SHAPES[shape]}, without quotes.")
    if shape == "box":
        corners = np.column_stack([corners[[0, 1, 1, 0], 0], corners[[0, 0, 1, 1], 1]])
    if np.linalg.matrix_rank(corners - corners[0]) < (1 if shape == "line" else 2):
        raise InputError(f"the {shape} has no extent.", "Check its corners.")
    if crosses_itself(corners):
        raise InputError("the polygon crosses itself.", "List the corners in order around it.")
    if z is None:
        if (abs(corners) <= 1).all():
            raise InputError(
                "no coordinate is above 1, so these seem to be shares of the image, or metres.",
                "Give pixels; or for a region in the world add z = [lowest, highest].",
            )
        return corners, None
    heights = np.sort(_numbers(z), axis=None)
    if len(heights) != 2 or not heights[0] < heights[1]:
        raise InputError(f"z is {z!r}.", "Give two different heights, as in z = [0, 2.5].")
    return corners, (float(heights[0]), float(heights[1]))


def _text(table: dict[str, Any], key: str, example: str) -> str:
    value = table.get(key)
    if type(value) not in (str, int) or not str(value).strip():
        cause = f"{key} is {value!r}." if key in table else f"it has no {key}."
        raise InputError(cause, f"Give one, as in {key} = {example}.")
    return str(value).strip()


def _region(table: dict[str, Any]) -> Region:
    table = _with_known_keys(table, _KEYS)
    name = _text(table, "name", '"tree"')
    use = Use(known_as(_text(table, "use", '"ignore", "keep" or "count"'), Use, "use", ""))
    camera = _text(table, "camera", '"cam1"') if "camera" in table else None
    shapes = [shape for shape in _SHAPES if shape in table]
    if len(shapes) != 1:
        cause = f"it has {listing(shapes) or 'no shape'}."
        raise InputError(cause, "Give each [[region]] one polygon, box or line.")
    if shapes == ["line"] and use is not Use.COUNT:
        raise InputError(f"a line has no inside to {use}.", 'Give a polygon, or use = "count".')
    corners, z_range = _outline(shapes[0], table[shapes[0]], table.get("z"))
    if camera and z_range:
        raise InputError(
            "it has both a camera and a z.",
            "Leave out z for a region in pixels, or the camera for one in the world.",
        )
    return Region(name, use, corners, camera, z_range)


def read_regions(path: Path) -> list[Region]:
    """Every region of a file, in its order. docs/formats.md describes the file."""
    regions: list[Region] = []
    with blaming(path):
        stored = read_toml(path)
        remedy = "Start each with a line [[region]], and give its name, use and shape below."
        if stray := [key for key in stored if key in _KEYS]:
            raise InputError(f"'{stray[0]}' belongs to no region.", remedy)
        stored = _with_known_keys(stored, ("format_version", "region"))
        if (version := stored.get("format_version", FORMAT_VERSION)) not in (1, "1"):
            update = f"This wingtrace reads version {FORMAT_VERSION}; update it for a newer one."
            raise InputError(f"format_version is {version!r}.", update)
        tables = stored.get("region", [])
        tables = tables if isinstance(tables, list) else [tables]
        if not tables or not all(isinstance(table, dict) for table in tables):
            raise InputError("there are no regions.", remedy)
        for number, table in enumerate(tables, 1):
            try:
                region = _region(table)
                if any((region.name, region.camera) == (r.name, r.camera) for r in regions):
                    raise InputError("an earlier region has this name.", "Give each its own.")
            except InputError as error:
                error.place = f"region {table.get('name', number)!r}"
                raise
            regions.append(region)
    return regions
