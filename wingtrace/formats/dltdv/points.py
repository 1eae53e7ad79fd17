"""One set of DLTdv's or Argus's files, which share a prefix: points, residuals, offsets, names."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.limits import require_table
from wingtrace.core.tracks import Tracks, replace_table
from wingtrace.formats.dltdv import tables
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.text.files import format_csv, format_numbers, read_text
from wingtrace.formats.text.table import Table, read_table

_SUFFIX = re.compile(r"(?i)(xypts|xyzpts|xyzres)(\.\w+)$")


def _name_sibling(path: Path, kind: str) -> Path:
    return path.with_name(_SUFFIX.sub(rf"{kind}\2", path.name))


def _find_sibling(path: Path, kind: str) -> Path | None:
    wanted = _name_sibling(path, kind).name.casefold()
    found = (other for other in sorted(path.parent.iterdir()) if other.name.casefold() == wanted)
    return next(found, None) if wanted != path.name.casefold() else None


def _read_values(path: Path, is_dense: bool = False) -> tables.Sparse:
    """Read the (frames, columns) numbers of an xyzres or offsets file."""
    with blaming(path):
        table = read_table(path)
        if path.suffix.casefold() == ".tsv" and tables.is_sparse(table):
            matrix = tables.read_sparse(table)
            require_table(*matrix.shape if is_dense else (matrix.shape[0], 1))
            return matrix.tocsr()
        return scipy.sparse.csr_array(np.nan_to_num(table.without_counters().as_frames().numbers()))


def _read_point_names(path: Path, count: int) -> list[str]:
    if not (listed := _find_sibling(path, "pointNames")):
        return tables.numbered_points(count)
    rows = [line.strip().split("\t") for line in read_text(listed)[0].splitlines() if line.strip()]
    column = [row[-1] for row in rows]
    for names in (rows[-1] if rows else [], column, column[1:]):  # the last skips a header
        if len(set(names)) == len(names) == count:
            return [name.strip() for name in names]
    warn(f"{listed} does not hold {count} different names, so the points are called pt1, pt2...")
    return tables.numbered_points(count)


def _read_sparse(table: Table, layout: Layout) -> StoredPoints:
    matrix, path = tables.read_sparse(table), table.path
    title = [cell.casefold() for row in table.heading for cell in " ".join(row).split()]
    origin = Origin.ARGUS if tuple(title) == tables.ARGUS_TITLE else Origin.TOP_LEFT
    if "xyz" in (match[1] if (match := _SUFFIX.search(path.name)) else " ".join(title)).casefold():
        labels = tables.label_columns(_read_point_names(path, -(-matrix.shape[1] // 3)), None)
        return StoredPoints(path, tables.tracks_from_sparse(matrix, labels, 3), origin)
    if (offsets := _find_sibling(path, "offsets")) and not (layout.cameras or layout.points):
        layout = Layout(cameras=_read_values(offsets).shape[1])
    width = matrix.shape[1]
    if layout.cameras and matrix.nnz == len(table.without_blank_rows()):
        width += -width % (2 * layout.cameras)  # no line of sizes, and the last columns are empty
    cameras = tables.count_cameras(width, layout)
    labels = tables.label_columns(_read_point_names(path, width // (2 * cameras)), cameras)
    return StoredPoints(path, tables.tracks_from_sparse(matrix, labels, 2), origin)


def add_residuals(tracks: Tracks, residuals: tables.Sparse) -> Tracks:
    """`residuals` has a row for each frame and a column for each keypoint; zero is missing."""
    rows, keypoints = tracks.frames, tracks.codes("keypoint")
    inside = (rows < residuals.shape[0]) & (keypoints < residuals.shape[1])
    error_px = np.full(len(tracks), np.nan)
    if inside.any():
        error_px[inside] = scipy.sparse.csr_array(residuals)[rows[inside], keypoints[inside]]
    error_px[error_px == 0] = np.nan
    return replace_table(tracks, tracks.table.assign(error_px=error_px))


def _read_residuals(path: Path, tracks: Tracks) -> tables.Sparse:
    residuals = _read_values(path)
    names = [re.sub("(?i)_dltres$", "", name).casefold() for name in read_table(path).header]
    keypoints = [name.casefold() for name in tracks.keypoints]
    if sorted(names) == sorted(keypoints):
        return residuals[:, [names.index(name) for name in keypoints]]
    return residuals


def read_dltdv_points(table: Table, layout: Layout) -> StoredPoints:
    """Read xypts with its offsets, or xyzpts with its xyzres, whichever of those two is named."""
    path, suffix = table.path, _SUFFIX.search(table.path.name)
    if (suffix and suffix[1].casefold() == "xyzres") or "".join(table.header).endswith("_dltres"):
        if not (points := _find_sibling(path, "xyzpts")):
            raise InputError(
                "this file holds residuals, but no positions.",
                "Put the xyzpts file of the same prefix beside it.",
            )
        return read_dltdv_points(read_table(points), layout)
    stored = (_read_sparse if tables.is_sparse(table) else tables.read_flat)(table, layout)
    if "z" in stored.tracks.axes and (residuals := _find_sibling(path, "xyzres")):
        tracks = add_residuals(stored.tracks, _read_residuals(residuals, stored.tracks))
        return replace(stored, tracks=tracks)
    if stored.tracks.cameras and (offsets := _find_sibling(path, "offsets")):
        return replace(stored, offsets=_read_values(offsets, is_dense=True).toarray())
    return stored


def _list_entries(kind: str, tracks: Tracks) -> tuple[list[str], Ints, Floats]:
    """Return the points' names, and for each row its group of columns and its values."""
    labels, series = tracks.series()
    names = tables.name_points(labels)
    if names and all(re.fullmatch("pt[1-9][0-9]{0,3}", name) for name in names):
        # DLTdv reads by position, so a point that was never seen must keep its columns.
        numbers = np.array([int(name[2:]) for name in names])
        names, series = tables.numbered_points(int(numbers.max())), numbers[series] - 1
    if kind == "xypts":
        camera = tracks.codes("camera") if tracks.cameras else 0
        return names, series * max(len(tracks.cameras), 1) + camera, tracks.positions
    if kind == "xyzpts":
        return names, series, tracks.positions
    if "error_px" not in tracks.table:
        raise InputError("these tracks have no error_px to write.", "Triangulate them first.")
    return names, series, tracks.table[["error_px"]].to_numpy()


def format_dltdv_files(kind: str, path: Path, tracks: Tracks, argus: bool) -> dict[Path, str]:
    """Return the text of an xypts, xyzpts or xyzres file; sparse if its name ends in .tsv."""
    names, series, values = _list_entries(kind, tracks)
    cameras = max(len(tracks.cameras), 1)
    count = len(names) * cameras
    if path.suffix.casefold() != ".tsv":
        header = tables.make_header(kind, names, cameras, argus)
        grid = tracks.spread(series, count, values)
        return {path: format_csv([header]) + format_numbers(grid.reshape(len(grid), len(header)))}
    title = "Row\tColumn\tEntry" if argus else f"DLTdv sparse {kind}"
    shape = (tracks.length, count)
    files = {path: tables.format_sparse(title, shape, tracks.frames, series, values)}
    if names != tables.numbered_points(len(names)) and _SUFFIX.search(path.name):
        files[_name_sibling(path, "pointNames")] = "".join(f"{name}\n" for name in names)
    return files
