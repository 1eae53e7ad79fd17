"""Reading points from any file that holds them."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from wingtrace.calib.rig import Size, per_camera, sizes_per_camera
from wingtrace.core.choices import Origin, chosen
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.files import write_together
from wingtrace.core.track_table import check_dataframe
from wingtrace.core.tracks import Tracks
from wingtrace.core.views import join_views
from wingtrace.formats import deeplabcut, origins, sleap, tracks
from wingtrace.formats.containers import Container, container_of, opened_hdf5, read_matlab
from wingtrace.formats.dltdv.easywand import EasyWand
from wingtrace.formats.dltdv.points import read_dltdv_points
from wingtrace.formats.dltdv.project import project_points
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.text.table import read_table
from wingtrace.formats.tracks import tracks_bytes

_NO_POINTS = (
    "this file holds no points that wingtrace can read.",
    "Give xypts, xyzpts, a DLTdv project, DeepLabCut's CSV or h5, SLEAP's analysis h5 (File > "
    "Export Analysis HDF5), or tracks.",
)


def _from_hdf5(path: Path) -> Tracks:
    with opened_hdf5(path) as file:
        if sleap.is_sleap_analysis(file):
            return sleap.read_sleap(file)
        if (group := deeplabcut.table_group(file)) is not None:
            return deeplabcut.read_deeplabcut_h5(group)
    raise InputError(*_NO_POINTS)


def _from_matlab(path: Path, in_space: bool) -> StoredPoints:
    contents = read_matlab(path)
    if isinstance(project := contents.get("udExport"), dict):
        return project_points(path, project, in_space)
    if isinstance(fields := contents.get("easyWandData"), dict):
        return EasyWand(path, fields).points("wandPts")
    raise InputError(*_NO_POINTS)


def read_stored_points(path: Path, layout: Layout, in_space: bool = False) -> StoredPoints:
    """A DLTdv project holds both clicks and 3D points; `in_space` asks for the latter."""
    with blaming(path):
        match container_of(path):
            case Container.MATLAB:
                return _from_matlab(path, in_space)
            case Container.HDF5:
                return StoredPoints(path, _from_hdf5(path))
            case Container.PARQUET:
                return StoredPoints(path, tracks.read_tracks_parquet(path))
            case Container.TOML:
                raise InputError(*_NO_POINTS)
        for short_cut in (tracks.read_large_tracks_csv, deeplabcut.read_large_deeplabcut_csv):
            if (found := short_cut(path)) is not None:
                return StoredPoints(path, found)
        table = read_table(path)
        if deeplabcut.is_deeplabcut(table):
            return StoredPoints(path, deeplabcut.read_deeplabcut_csv(table))
        if tracks.is_tracks(table):
            return StoredPoints(path, tracks.read_tracks_csv(table))
        return read_dltdv_points(table, layout)


def origin_of(stored: StoredPoints, given: Origin | None) -> Origin:
    """A format that counts from 0 at the top left is not moved by being called top-left."""
    if stored.origin is None and given in (None, Origin.TOP_LEFT):
        return Origin.OPENCV
    if stored.origin is Origin.ARGUS and given is Origin.BOTTOM_LEFT:
        return Origin.ARGUS
    return given or stored.origin or Origin.OPENCV


def in_our_pixels(
    stored: StoredPoints, origin: Origin | None, sizes: Sequence[Size] | None
) -> Tracks:
    """`origin` overrides the format's; `sizes` are those of the file's cameras."""
    if "z" in stored.tracks.axes:
        return stored.tracks
    count, sizes = max(len(stored.tracks.cameras), 1), sizes or stored.sizes
    with blaming(stored.path):
        known = per_camera(sizes, count, "image sizes") if sizes else [None] * count
        transforms = [origins.opencv_from(origin_of(stored, origin), size) for size in known]
    return origins.mapped_pixels(stored.tracks, transforms)


def read_tracks(
    path: str | Path | Sequence[str | Path],
    *,
    origin: str | None = None,
    size: Size | Sequence[Size] | None = None,
    cameras: int | None = None,
) -> Tracks:
    """Read points of any known format. Pixels come back counted from 0 at the top left.

        views = wingtrace.read_tracks(["left.csv", "right.csv"])

    Args:
        path: A file; or a list with one for each camera, which gives a `camera` column with
            the files' names.
        origin: Where the file counts pixels from, if not from its format's usual corner:
            "top-left", "bottom-left", "argus" or "opencv".
        size: Image width and height in pixels, for all cameras or for each. "bottom-left" needs it.
        cameras: How many cameras a table without a header has.
    """
    if not isinstance(path, str | os.PathLike):
        return _read_views(path, origin, size)
    stored = read_stored_points(Path(path), Layout(cameras))
    sizes = None if size is None else sizes_per_camera(size, max(len(stored.tracks.cameras), 1))
    return in_our_pixels(stored, chosen(Origin, origin) if origin else None, sizes)


def _read_views(given: Any, origin: str | None, size: Size | Sequence[Size] | None) -> Tracks:
    paths = list(given) if isinstance(given, Iterable) else []
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "`path` names no files.", "Give a file, or a list with one for each camera."
        )
    if len(paths := list(map(Path, paths))) == 1:
        return read_tracks(paths[0], origin=origin, size=size)
    sizes = [None] * len(paths) if size is None else sizes_per_camera(size, len(paths))
    views = [read_tracks(p, origin=origin, size=s) for p, s in zip(paths, sizes, strict=True)]
    for path, view in zip(paths, views, strict=True):
        if "z" in view.axes or len(view.cameras) > 1:
            raise InputError("these are not one camera's pixels.", "Read it on its own.", path)
    for names in ([p.stem for p in paths], [f"{p.absolute().parent.name}/{p.stem}" for p in paths]):
        if len(set(names)) == len(names):
            return join_views(views).to_tracks(names)
    raise InputError("a file is named twice.", "Give each camera's once.")


def as_tracks(source: Any) -> Tracks:
    """The tracks of a path, a DataFrame, `Tracks`, or a result that has some."""
    if isinstance(source, str | os.PathLike):
        return read_tracks(Path(source))
    found = source if isinstance(source, pd.DataFrame) else getattr(source, "tracks", source)
    # Tracks are checked too, since their table may have been edited.
    table, length = check_dataframe(found.table if isinstance(found, Tracks) else found)
    return Tracks(table, max(length, found.length) if isinstance(found, Tracks) else length)


def write_tracks(path: str | Path, tracks: Tracks | pd.DataFrame | str | Path) -> None:
    """Write tracks in wingtrace's own format.

    Args:
        path: The file: Parquet if its name ends in .parquet, else CSV.
        tracks: `Tracks`, a DataFrame with their columns, or a file of any known format.
    """
    found = tracks if isinstance(tracks, Tracks) else as_tracks(tracks)
    write_together({Path(path): tracks_bytes(found, Path(path))})
