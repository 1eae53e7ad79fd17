"""xypts, xyzpts and xyzres as plain tables: a row a frame, a column a coordinate."""

import re
from collections.abc import Sequence

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.choices import Origin
from wingtrace.core.errors import warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats.dltdv import columns
from wingtrace.formats.stored import Layout, StoredPoints
from wingtrace.formats.text.table import Table
from wingtrace.formats.text.writing import header_text, numbers_text


def _unnamed_columns(table: Table, data: list[int], layout: Layout) -> columns.Columns:
    in_space = "xyzpts" in table.path.name.casefold() and len(data) % 3 == 0
    if not (in_space or layout.cameras or layout.points) and len(data) % 6 == 3:
        in_space = True  # pixels would come in pairs
        warn(f"{table.path} has no header; its columns are taken as x, y and z of each point.")
    cameras = None if in_space else columns.count_cameras(len(data), layout)
    points = columns.numbered_points(len(data) // (2 * cameras if cameras else 3))
    labels = columns.labels_in_order(points, cameras)
    return columns.Columns(labels, np.reshape(data, (len(labels), -1)).tolist())


def require_whole_positions(
    table: Table, positions: Floats, indices: Sequence[Sequence[int]]
) -> None:
    """Refuse an x without its y: the cells of such a row have usually slipped sideways."""
    missing = np.isnan(positions)
    if (partial := missing.any(axis=-1) & ~missing.all(axis=-1)).any():
        row, label = np.argwhere(partial)[0]
        numbers = " and ".join(str(column + 1) for column in indices[label])
        raise table.error(
            f"columns {numbers} hold only part of a position.",
            "Fill in every coordinate, or none.",
            row,
        )


def require_distinct_frames(table: Table, frames: Ints) -> None:
    order = np.argsort(frames, kind="stable")
    if len(again := order[1:][np.diff(frames[order]) == 0]):
        row = int(again.min())
        raise table.error(
            f"frame {frames[row]} appears twice.", "Keep one row for each frame.", row
        )


def read_flat(table: Table, layout: Layout) -> StoredPoints:
    """Columns are matched by name where they have DLTdv's or Argus's names, else by position."""
    table = table.without_counters()
    names = [name.casefold() for name in table.header]
    clock = [index for index, name in enumerate(names) if name in ("frame", "fnum")]
    if clock:
        table = table.without_blank_rows()
    elif layout.rows_are_frames:
        table = table.as_frames()
    data = [column for column in range(table.width) if column not in clock]
    labels, indices = columns.named_columns(table.header) or _unnamed_columns(table, data, layout)
    values = table.numbers([column for group in indices for column in group])
    positions = values.reshape(len(table), len(labels), len(indices[0]))
    require_whole_positions(table, positions, indices)
    if positions.shape[2] == 2 and (zeros := (positions == 0).all(axis=-1)).any():
        positions[zeros] = np.nan
        warn(f"{table.path}: {zeros.sum()} clicks at exactly (0, 0) are taken as missing.")
    frames = table.whole_numbers(clock[0], "frame") if clock else np.arange(len(table))
    require_distinct_frames(table, frames)
    is_argus = any(re.search("_cam_[0-9]+_[xy]$", name) for name in names)
    origin = Origin.ARGUS if is_argus else Origin.TOP_LEFT
    return StoredPoints(table.path, Tracks.from_grid(labels, positions, frames), origin)


def read_values(table: Table) -> Floats:
    """The (frames, columns) numbers of an xyzres or offsets file."""
    return table.without_counters().as_frames().numbers()


def header_of(kind: str, points: Sequence[str], cameras: int, argus: bool) -> list[str]:
    if kind == "xyzres":
        return list(points) if argus else [f"{point}_dltres" for point in points]
    if kind == "xyzpts":
        return [f"{point}_{axis}" for point in points for axis in ("xyz" if argus else "XYZ")]
    # Points got names in DLTdv 8.4, and with them U and V.
    axes = "xy" if argus else "XY" if list(points) == columns.numbered_points(len(points)) else "UV"
    return [
        f"{point}_cam{'_' * argus}{camera}_{axis}"
        for point in points
        for camera in range(1, cameras + 1)
        for axis in axes
    ]


def flat_text(header: Sequence[str], values: Floats) -> str:
    return header_text([header]) + numbers_text(values.reshape(len(values), len(header)))
