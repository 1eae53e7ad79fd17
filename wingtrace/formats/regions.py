"""Regions to ignore, keep or count: a TOML file of polygons, lines and volumes, or a mask image."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.core.errors import InputError, blaming, listing, refusing
from wingtrace.core.files import require_file
from wingtrace.core.names import match_name
from wingtrace.formats.text.files import read_toml
from wingtrace.video.backend import DamagedFrameError
from wingtrace.video.images import IMAGE_SUFFIXES, decode_image
from wingtrace.video.pixels import to_grey

FORMAT_VERSION = 1
_MAX_CORNERS = 2000  # every pair of edges is compared
_SHAPES = {
    "polygon": f"3 to {_MAX_CORNERS} corners, as in [[0, 0], [200, 0], [200, 150]]",
    "box": "two opposite corners, as in [[0, 0], [200, 150]], or [[-1, -1, 0], [1, 1, 2]] in 3D",
    "line": "its two ends, as in [[0, 100], [200, 150]]",
}
_KEYS = ("name", "use", "camera", "z", *_SHAPES)

_FRINGE_PX = 8  # JPEG's ringing stays within a block of this size
_PURE, _NEARLY_PURE = 0.04, 0.1  # distances from black or white, as shares of white
_MAX_GREY_SHARE = 0.005  # the share of pixels that may be grey away from any edge
_REPAINT = "Paint what is to be watched pure white and the rest pure black, and save it as PNG."


class Use(StrEnum):
    IGNORE = "ignore"
    KEEP = "keep"
    COUNT = "count"


@dataclass(frozen=True, eq=False)
class Region:
    """A polygon, or a line if `corners` (n, 2) has only two.

    It is in pixels, unless it has a `z_range`: then it stands upright in the world, from the
    lower z to the higher, so that a polygon is a volume and a line is a gate.
    """

    name: str
    use: Use
    corners: Floats
    camera: str | None = None  # None is every camera that the file is given for
    z_range: tuple[float, float] | None = None

    def contains(self, x: Floats, y: Floats, z: Floats | None = None) -> Mask:
        """Whether each point is inside or on the edge. The coordinates broadcast together."""
        inside = in_polygon(self.corners, x, y)
        if self.z_range and z is not None:
            inside &= (self.z_range[0] <= z) & (z <= self.z_range[1])
        return inside


def in_polygon(corners: Floats, x: Floats, y: Floats) -> Mask:
    """Test points by the even-odd rule, edges included. `x` and `y` broadcast together."""
    inside, on_edge = np.zeros((2, *np.broadcast_shapes(x.shape, y.shape)), np.bool_)
    for edge in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        (x0, y0), (x1, y1) = sorted(edge, key=lambda corner: (corner[1], corner[0]))
        if y0 == y1:
            on_edge |= (y == y0) & ((x0 <= x) & (x <= x1))
            continue
        crossing = np.where((y0 <= y) & (y <= y1), x0 + (y - y0) * (x1 - x0) / (y1 - y0), np.nan)
        on_edge |= x == crossing
        inside ^= x < np.where(y < y1, crossing, np.nan)
    covered: Mask = inside | on_edge
    return covered


def crosses_itself(corners: Floats) -> bool:
    """Whether two edges of a polygon pass through each other; touching does not count."""
    ends = np.roll(corners, -1, axis=0)
    along = (ends - corners)[:, None]

    def sides(points: Floats) -> Floats:
        """(edges, points): positive on one side of the edge's line, negative on the other."""
        away = points - corners[:, None]
        return along[..., 0] * away[..., 1] - along[..., 1] * away[..., 0]

    straddles = sides(corners) * sides(ends) < 0
    return bool((straddles & straddles.T).any())


def is_watched(regions: Sequence[Region], *coordinates: Floats) -> Mask:
    """Whether each point is in a region to keep, if there are any, and in none to ignore."""
    shape = np.broadcast_shapes(*(axis.shape for axis in coordinates))
    kept = [region for region in regions if region.use is Use.KEEP]
    watched = np.full(shape, not kept)
    for region in kept:
        watched |= region.contains(*coordinates)
    for region in regions:
        if region.use is Use.IGNORE:
            watched &= ~region.contains(*coordinates)
    return watched


def _normalize_keys(table: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    known = {match_name(key, keys, "key", ""): value for key, value in table.items()}
    if len(known) < len(table):
        raise InputError("a key is given twice.", "Keep one.")
    return known


def _parse_numbers(value: Any) -> Floats:
    """Turn nested lists into an array, which is empty if they are ragged or not all numbers."""
    cells = np.array(value, object)
    is_numeric = cells.ndim <= 2 and all(
        type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells.flat
    )
    return cells.astype(np.float64) if is_numeric else np.empty(0)


def _parse_outline(shape: str, value: Any, z: Any) -> tuple[Floats, tuple[float, float] | None]:
    """Return the corners, and the range of z if they are in the world."""
    corners = _parse_numbers(value)
    if shape == "box" and corners.shape == (2, 3) and z is None:
        corners, z = corners[:, :2], corners[:, 2].tolist()
    counts = range(3, _MAX_CORNERS + 1) if shape == "polygon" else [2]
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
    heights = np.sort(_parse_numbers(z), axis=None)
    if len(heights) != 2 or not heights[0] < heights[1]:
        raise InputError(f"z is {z!r}.", "Give two different heights, as in z = [0, 2.5].")
    return corners, (float(heights[0]), float(heights[1]))


def _parse_text(table: dict[str, Any], key: str, example: str) -> str:
    value = table.get(key)
    if type(value) not in (str, int) or not str(value).strip():
        cause = f"{key} is {value!r}." if key in table else f"it has no {key}."
        raise InputError(cause, f"Give one, as in {key} = {example}.")
    return str(value).strip()


def _parse_region(table: dict[str, Any]) -> Region:
    table = _normalize_keys(table, _KEYS)
    name = _parse_text(table, "name", '"tree"')
    use = Use(match_name(_parse_text(table, "use", '"ignore", "keep" or "count"'), Use, "use", ""))
    camera = _parse_text(table, "camera", '"cam1"') if "camera" in table else None
    shapes = [shape for shape in _SHAPES if shape in table]
    if len(shapes) != 1:
        cause = f"it has {listing(shapes) or 'no shape'}."
        raise InputError(cause, "Give each [[region]] one polygon, box or line.")
    if shapes == ["line"] and use is not Use.COUNT:
        raise InputError(f"a line has no inside to {use}.", 'Give a polygon, or use = "count".')
    corners, z_range = _parse_outline(shapes[0], table[shapes[0]], table.get("z"))
    if camera and z_range:
        raise InputError(
            "it has both a camera and a z.",
            "Leave out z for a region in pixels, or the camera for one in the world.",
        )
    return Region(name, use, corners, camera, z_range)


def read_regions(path: Path) -> list[Region]:
    """Read every region of a file, in its order. docs/formats.md describes the file."""
    regions: list[Region] = []
    with blaming(path):
        stored = read_toml(path)
        remedy = "Start each with a line [[region]], and give its name, use and shape below."
        if stray := [key for key in stored if key in _KEYS]:
            raise InputError(f"'{stray[0]}' belongs to no region.", remedy)
        stored = _normalize_keys(stored, ("format_version", "region"))
        if (version := stored.get("format_version", FORMAT_VERSION)) not in (1, "1"):
            update = f"This wingtrace reads version {FORMAT_VERSION}; update it for a newer one."
            raise InputError(f"format_version is {version!r}.", update)
        tables = stored.get("region", [])
        tables = tables if isinstance(tables, list) else [tables]
        if not tables or not all(isinstance(table, dict) for table in tables):
            raise InputError("there are no regions.", remedy)
        for number, table in enumerate(tables, 1):
            with blaming(path, f"region {table.get('name', number)!r}"):
                region = _parse_region(table)
                if any((region.name, region.camera) == (r.name, r.camera) for r in regions):
                    raise InputError("an earlier region has this name.", "Give each its own.")
            regions.append(region)
    return regions


def is_mask(path: Path) -> bool:
    return path.suffix.casefold() in {*IMAGE_SUFFIXES, ".gif"}


def _white_level(image: Image) -> int:
    """Programs that save labels write 1 for white, and some write 255 into 16 bits."""
    return next((white for white in (1, 255) if image.max() <= white), 65535)


def _is_black_and_white(shares: Image, mask: Mask) -> bool:
    """Grey is allowed only along the edges, where smoothing and JPEG put it."""
    impurity, block = np.abs(shares - mask), np.ones((2 * _FRINGE_PX + 1,) * 2, np.uint8)
    is_flat = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_GRADIENT, block) == 0
    return bool(np.mean(is_flat & (impurity > _PURE)) <= _MAX_GREY_SHARE) and all(
        np.median(impurity[part]) < _NEARLY_PURE for part in (mask, ~mask) if part.any()
    )


def read_mask(path: Path) -> Mask:
    """Read a (height, width) mask, which is true where the image is white."""
    require_file(path)
    data = path.read_bytes()
    remedy = "Save it again, as PNG."
    with refusing((DamagedFrameError,), "this image cannot be read.", remedy, path):
        image = decode_image(data)
    stored = np.atleast_3d(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))
    alpha = stored[..., 3:]
    if alpha.size and (alpha < _white_level(alpha) / 2).any():
        cause = "the mask has transparent parts, which are neither black nor white."
        raise InputError(cause, _REPAINT, path)
    shares = to_grey(image.astype(np.float32)) / _white_level(image)
    mask: Mask = shares > 0.5
    if not _is_black_and_white(shares, mask):
        raise InputError(
            "this is no mask: it has greys or colours, as a photo has.", _REPAINT, path
        )
    return mask
