"""The tables of DLTdv and Argus: xypts, xyzpts and xyzres.

A flat table has a row for each frame and a column for each coordinate. A sparse one has a line
`row, column, value` for each number.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from wingtrace.calib.rig import default_names
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.limits import MOST_COLUMNS
from wingtrace.core.names import are_numbered, natural_key
from wingtrace.core.track_table import UNIT
from wingtrace.core.tracks import Label, Tracks, state_unit
from wingtrace.core.units import parse_unit
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.text.files import format_numbers
from wingtrace.formats.text.table import Table

_AXIS = re.compile(r"(.*?)[_ .]([xyzuv])", re.IGNORECASE)
# Greedy, because a point's own name may hold underscores, or even the word cam.
_CAMERA = re.compile(r"(.*[_ .])?cam(?:era)?[_ .]?([0-9]+)([_ .].*)?", re.IGNORECASE)
_AXES = {"x": 0, "u": 0, "y": 1, "v": 1, "z": 2}

ARGUS_TITLE = ("row", "column", "entry")
Sparse = Any  # a scipy sparse array


class _Columns(NamedTuple):
    labels: list[Label]
    indices: list[list[int]]  # for each label, the columns of x, y and perhaps z


def _point_name(text: str) -> str:
    name = text.strip("_ .") or "pt1"
    return name.lower() if re.fullmatch("(?i)pt[0-9]+", name) else name


def _find_named_columns(header: Sequence[str]) -> _Columns | None:
    """Find columns such as pt1_cam2_X, wing_tip_cam_1_y or pt3_Z; None if there are none."""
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
    return _Columns(labels, [[found[key][axis] for axis in range(dimensions)] for key in keys])


def count_cameras(width: int, layout: Layout) -> int:
    """Count the cameras in `width` unnamed columns of pixels."""
    if not (divisor := layout.cameras or layout.points):
        raise InputError(
            "the columns have no names, so the number of cameras is unknown.",
            "Give `cameras` to say how many there are.",
        )
    if width % (2 * divisor) or not width:
        what = "cameras" if layout.cameras else "points"
        raise InputError(
            f"there are {width} columns, but x and y of {divisor} {what} come in sets of "
            f"{2 * divisor}.",
            "Check that this is the right file, and remove any column of frame numbers.",
        )
    return layout.cameras or width // (2 * divisor)


def label_columns(points: Sequence[str], cameras: int | None) -> list[Label]:
    """Label the columns: point by point, and within a point camera by camera."""
    names = default_names(cameras) if cameras else (None,)
    return [Label(point, camera=name) for point in points for name in names]


def numbered_points(count: int) -> list[str]:
    return [f"pt{number}" for number in range(1, count + 1)]


def name_points(labels: Sequence[Label]) -> list[str]:
    """These files have no tracks, so with several the track goes into each point's name."""
    if len({label.track for label in labels}) <= 1:
        return [label.keypoint for label in labels]
    return [f"{label.individual or f'track{label.track}'}_{label.keypoint}" for label in labels]


def _guess_columns(table: Table, data: list[int], layout: Layout) -> _Columns:
    in_space = "xyzpts" in table.path.name.casefold() and len(data) % 3 == 0
    if not (in_space or layout.cameras or layout.points) and len(data) % 6 == 3:
        in_space = True  # pixels would come in pairs
        warn(f"{table.path} has no header; its columns are taken as x, y and z of each point.")
    cameras = None if in_space else count_cameras(len(data), layout)
    points = numbered_points(len(data) // (2 * cameras if cameras else 3))
    labels = label_columns(points, cameras)
    return _Columns(labels, np.reshape(data, (len(labels), -1)).tolist())


def read_flat(table: Table, layout: Layout) -> StoredPoints:
    """Columns are matched by name where they have DLTdv's or Argus's names, else by position."""
    table = table.without_counters()
    names = [name.casefold() for name in table.header]
    counters = [index for index, name in enumerate(names) if name in ("frame", "fnum")]
    if counters:
        table = table.without_blank_rows()
    elif layout.rows_are_frames:
        table = table.as_frames()
    data = [column for column in range(table.width) if column not in counters]
    labels, indices = _find_named_columns(table.header) or _guess_columns(table, data, layout)
    values = table.numbers([column for group in indices for column in group])
    positions = values.reshape(len(table), len(labels), len(indices[0]))
    table.require_whole_positions(positions, indices)
    if positions.shape[2] == 2 and (zeros := (positions == 0).all(axis=-1)).any():
        positions[zeros] = np.nan
        warn(f"{table.path}: {zeros.sum()} clicks at exactly (0, 0) are taken as missing.")
    frames = table.whole_numbers(counters[0], "frame") if counters else np.arange(len(table))
    table.require_distinct_frames(frames)
    is_argus = any(re.search("_cam_[0-9]+_[xy]$", name) for name in names)
    origin = Origin.ARGUS if is_argus else Origin.TOP_LEFT
    tracks = Tracks.from_grid(labels, positions, frames)
    if UNIT in names and len(table):
        tracks = state_unit(tracks, parse_unit(table.texts(names.index(UNIT))[0].as_py(), UNIT))
    return StoredPoints(table.path, tracks, origin)


def make_header(kind: str, points: Sequence[str], cameras: int, argus: bool) -> list[str]:
    if kind == "xyzres":
        return list(points) if argus else [f"{point}_dltres" for point in points]
    if kind == "xyzpts":
        return [f"{point}_{axis}" for point in points for axis in ("xyz" if argus else "XYZ")]
    # Points got names in DLTdv 8.4, and with them U and V.
    axes = "xy" if argus else "XY" if list(points) == numbered_points(len(points)) else "UV"
    return [
        f"{point}_cam{'_' * argus}{camera}_{axis}"
        for point in points
        for camera in range(1, cameras + 1)
        for axis in axes
    ]


def is_sparse(table: Table) -> bool:
    names = tuple(name.casefold() for name in table.header)
    if table.width != 3 or any(name == "x" or name.endswith(("_x", "res")) for name in names):
        return False
    indices = table.without_blank_rows().numbers([0, 1])
    return bool(len(indices) and ((indices >= 0) & (indices == np.round(indices))).all())


def read_sparse(table: Table) -> Sparse:
    """Read a sparse table. Its first line holds the sizes, if it is out of the entries' order."""
    table = table.without_blank_rows()
    rows, columns = table.whole_numbers(0, "row"), table.whole_numbers(1, "column")
    values, entries = table.column(2), len(table) - 1
    shape = (int(rows.max()), int(columns.max()))
    if shape[1] > MOST_COLUMNS:
        cause = f"this is column {shape[1]:,}, and at most {MOST_COLUMNS:,} can be read."
        raise table.error(cause, "Correct the number.", int(columns.argmax()))
    encloses = (rows[0], columns[0]) == shape and values[0] % 1 == 0
    first = int(encloses and (values[0] == entries or columns[0] > columns[1:].min(initial=2**62)))
    if first and values[0] > entries:
        raise table.error(
            f"this line announces {values[0]:.0f} entries, but {entries} follow.",
            "The file may be cut short. If you removed entries, delete this line too.",
            0,
        )
    rows, columns, values = rows[first:] - 1, columns[first:] - 1, values[first:]
    if (wrong := (rows < 0) | (columns < 0)).any():
        row = first + int(wrong.argmax())
        raise table.error("a row or column is 0.", "Count them from 1.", row)
    order = np.lexsort((rows, columns))
    if len(again := order[1:][(np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)]):
        raise table.error("this entry appears twice.", "Keep one.", first + int(again.min()))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)


def tracks_from_sparse(matrix: Sparse, labels: Sequence[Label], dimensions: int) -> Tracks:
    """Make tracks without a dense table. Zero is missing, except as one coordinate in 3D."""
    entries = matrix.tocoo()
    present = np.nan_to_num(entries.data) != 0
    series, axis = np.divmod(entries.col[present].astype(np.int64), dimensions)
    count = max(len(labels), 1)
    keys, where = np.unique(
        entries.row[present].astype(np.int64) * count + series, return_inverse=True
    )
    positions = np.full((len(keys), dimensions), np.nan if dimensions == 2 else 0.0)
    positions[where, axis] = entries.data[present]
    if len(halves := keys[np.isnan(positions).any(axis=1)]):
        row, first = divmod(int(halves[0]), count)
        raise InputError(
            f"row {row + 1} has only one of columns {2 * first + 1} and {2 * first + 2}.",
            "Give both x and y of a click, or neither.",
        )
    return Tracks.from_entries(labels, keys % count, keys // count, positions, matrix.shape[0])


def format_sparse(
    title: str, shape: tuple[int, int], frames: Ints, series: Ints, values: Floats
) -> str:
    """`values` is (entries, coordinates), and `shape` counts frames and series."""
    width = values.shape[1]
    columns = (series[:, None] * width + np.arange(width)).ravel()
    lines = np.column_stack([np.repeat(frames, width) + 1, columns + 1, values.ravel()])
    lines = lines[np.nan_to_num(lines[:, 2]) != 0]
    sizes = f"{shape[0]}\t{shape[1] * width}\t{len(lines)}"
    return f"{title}\n{sizes}\n" + format_numbers(lines[np.lexsort(lines.T[:2])], delimiter="\t")


def apply_frame_offsets(tracks: Tracks, offsets: Floats) -> Tracks:
    """Move each click toward the next frame's by its frame offset's fraction, as DLTdv does.

    Whole frames are already applied to the clicks. The last click of a run goes on at the speed
    that it had.
    """
    frames, cameras = tracks.frames, tracks.codes("camera")
    listed = (frames < offsets.shape[0]) & (cameras < offsets.shape[1])
    fractions = np.zeros(len(tracks))
    fractions[listed] = np.nan_to_num(offsets[frames[listed], cameras[listed]]) % 1
    if not fractions.any():
        return tracks
    keys = (tracks.series()[1] * len(tracks.cameras) + cameras) * (tracks.length + 1) + frames
    after, before = (pd.Index(keys).get_indexer(keys + step) for step in (1, -1))
    clicks = tracks.positions
    speeds = np.where((before >= 0)[:, None], clicks - clicks[before], 0.0)
    speeds = np.where((after >= 0)[:, None], clicks[after] - clicks, speeds)
    if isolated := np.count_nonzero((fractions > 0) & (after < 0) & (before < 0)):
        warn(
            f"{isolated} clicks have a fractional frame offset but no click in a neighbouring "
            "frame, so they are used as they are."
        )
    return tracks.moved_to(clicks + fractions[:, None] * speeds)
