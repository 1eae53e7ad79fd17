"""Reading points from any file that holds them, and writing tracks."""

import os
from collections.abc import Iterable, Sequence
from itertools import repeat
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from wingtrace.calib.rig import Size, per_camera
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Origin, parse_choice
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.files import as_path, write_together
from wingtrace.core.tracks import Tracks, state_unit
from wingtrace.core.views import join_views
from wingtrace.formats import deeplabcut, origins, sleap, tracks
from wingtrace.formats.containers import Container, detect_container, open_hdf5, read_matlab
from wingtrace.formats.dltdv.easywand import EasyWand
from wingtrace.formats.dltdv.points import read_dltdv_points
from wingtrace.formats.dltdv.project import read_project_points
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.records import require_whole
from wingtrace.formats.text.table import read_table
from wingtrace.formats.tracks import encode_tracks

_NO_POINTS = (
    "this file holds no points that wingtrace can read.",
    "Give xypts, xyzpts, a DLTdv project, DeepLabCut's CSV or h5, SLEAP's analysis h5 (File > "
    "Export Analysis HDF5), or tracks.",
)


def _from_hdf5(path: Path) -> Tracks:
    with open_hdf5(path) as file:
        if sleap.is_sleap_analysis(file):
            return sleap.read_sleap(file)
        if (group := deeplabcut.find_pandas_table(file)) is not None:
            return deeplabcut.read_deeplabcut_h5(group)
    raise InputError(*_NO_POINTS)


def _from_matlab(path: Path, in_space: bool) -> StoredPoints:
    contents = read_matlab(path)
    if isinstance(project := contents.get("udExport"), dict):
        return read_project_points(path, project, in_space)
    if isinstance(fields := contents.get("easyWandData"), dict):
        return EasyWand(path, fields).points("wandPts")
    raise InputError(*_NO_POINTS)


def read_stored_points(path: Path, layout: Layout, in_space: bool = False) -> StoredPoints:
    """Read points in the file's pixels. `in_space` asks for a DLTdv project's 3D points."""
    require_whole(path)
    with blaming(path):
        match detect_container(path):
            case Container.MATLAB:
                return _from_matlab(path, in_space)
            case Container.HDF5:
                return StoredPoints(path, _from_hdf5(path))
            case Container.PARQUET:
                return StoredPoints(path, tracks.read_tracks_parquet(path))
            case Container.TOML:
                raise InputError(*_NO_POINTS)
        for read_large in (tracks.read_large_tracks_csv, deeplabcut.read_large_deeplabcut_csv):
            if (found := read_large(path)) is not None:
                return StoredPoints(path, found)
        table = read_table(path)
        if deeplabcut.is_deeplabcut(table):
            return StoredPoints(path, deeplabcut.read_deeplabcut_csv(table))
        if tracks.is_tracks(table) or tracks.find_axis_unit(table):
            return StoredPoints(path, tracks.read_tracks_csv(table))
        return read_dltdv_points(table, layout)


def choose_origin(stored: StoredPoints, given: Origin | None) -> Origin:
    """Choose a file's origin. Calling it top-left does not shift a format that counts from 0."""
    if stored.origin is None and given in (None, Origin.TOP_LEFT):
        return Origin.OPENCV
    if stored.origin is Origin.ARGUS and given is Origin.BOTTOM_LEFT:
        return Origin.ARGUS
    return given or stored.origin or Origin.OPENCV


def to_opencv_pixels(
    stored: StoredPoints, origin: Origin | None, sizes: Sequence[Size] | None
) -> Tracks:
    """Convert a file's pixels to ours. `origin` and `sizes` override what the file says."""
    if "z" in stored.tracks.axes:
        return stored.tracks
    count, sizes = max(len(stored.tracks.cameras), 1), sizes or stored.sizes
    with blaming(stored.path):
        known = per_camera(sizes, count, "image sizes") if sizes else [None] * count
        transforms = [origins.opencv_from(choose_origin(stored, origin), size) for size in known]
    return origins.transform_pixels(stored.tracks, transforms)


def read_tracks(
    path: str | Path | Sequence[str | Path],
    *,
    origin: str | None = None,
    size: Size | Sequence[Size] | None = None,
    cameras: int | None = None,
    unit: str | None = None,
) -> Tracks:
    """Read points of any known format. Pixels come back counted from 0 at the top left.

        views = wingtrace.read_tracks(["left.csv", "right.csv"])

    Args:
        path: A file; or a list with one for each camera, which gives a `camera` column with
            the files' names.
        origin: Where the file counts pixels from, if not from its format's usual corner:
            "top-left", "bottom-left", "argus" or "opencv".
        size: The image's (width, height) in pixels, or a list with one for each camera.
            "bottom-left" and "argus" need it.
        cameras: How many cameras a file holds, if it is a table without a header.
        unit: What points in space are in, if the file does not say: "m", "cm" or "mm".
    """
    is_list = isinstance(path, Iterable) and not isinstance(path, str | pd.DataFrame)
    paths = list(map(as_path, path)) if is_list else [as_path(path)]  # type: ignore[arg-type]
    if not paths:
        remedy = "Give a file, or a list with one for each camera."
        raise InputError("`path` names no files.", remedy)
    if cameras is not None and not (isinstance(cameras, Integral) and cameras > 0):
        raise InputError(f"`cameras` is {cameras!r}.", "Give their number.")
    corner, sizes = parse_choice(Origin, origin) if origin else None, origins.check_sizes(size)
    files = [read_stored_points(file, Layout(cameras)) for file in paths]
    if len(files) == 1:
        return state_unit(to_opencv_pixels(files[0], corner, sizes), unit)
    each = [[s] for s in per_camera(sizes, len(files), "image sizes")] if sizes else repeat(None)
    return _join_cameras(paths, list(map(to_opencv_pixels, files, repeat(corner), each)))


def _join_cameras(paths: Sequence[Path], views: Sequence[Tracks]) -> Tracks:
    for path, view in zip(paths, views, strict=True):
        if "z" in view.axes or len(view.cameras) > 1:
            raise InputError("these are not one camera's pixels.", "Read it on its own.", path)
    for names in ([p.stem for p in paths], [f"{p.absolute().parent.name}/{p.stem}" for p in paths]):
        if len(set(names)) == len(names):
            return join_views(views).to_tracks(names)
    raise InputError("a file is named twice.", "Give each camera's once.")


def as_tracks(source: Any) -> Tracks:
    """Return the tracks of a path, a DataFrame, `Tracks`, or a result that has some."""
    if isinstance(source, str | os.PathLike):
        return read_tracks(Path(source))
    found = source if isinstance(source, pd.DataFrame) else getattr(source, "tracks", source)
    # Tracks are checked too, since their table may have been edited.
    return Tracks(found.table, found.length) if isinstance(found, Tracks) else Tracks(found)


def write_tracks(path: str | Path, tracks: Any) -> None:
    """Write tracks in wingtrace's own format, with a row for each keypoint in each frame.

    Args:
        path: The file: Parquet if its name ends in .parquet, else CSV.
        tracks: `Tracks`, a DataFrame with at least `frame`, `x` and `y`, a result that has
            `tracks`, or a file of any known format. Positions keep their unit.
    """
    path = as_path(path)
    found = tracks if isinstance(tracks, Tracks) else as_tracks(tracks)
    write_together({path: encode_tracks(found, path)})


def read_known_points(path: Path) -> Floats:
    """Read (points, 3) positions on a calibration object: columns x, y and z, or just three."""
    table = read_table(path).without_counters().without_blank_rows()
    names = [name.casefold() for name in table.header]
    if set("xyz") <= set(names):
        columns = [names.index(axis) for axis in "xyz"]
    elif table.width == 3:
        columns = [0, 1, 2]
    else:
        raise table.error(
            f"there are {table.width} columns, and none are called x, y and z.",
            "Give x, y and z, with a row for each point.",
        )
    points = table.numbers(columns)
    table.require_whole_positions(points[:, None], [columns])
    return points
