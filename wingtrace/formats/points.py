"""Reading points from any file that holds them."""

from collections.abc import Sequence
from pathlib import Path

from wingtrace.calib.rig import Size, per_camera, sizes_per_camera
from wingtrace.core.choices import Origin, chosen
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.tracks import Tracks
from wingtrace.formats import deeplabcut, origins, sleap, tracks
from wingtrace.formats.containers import Container, container_of, opened_hdf5, read_matlab
from wingtrace.formats.dltdv.easywand import EasyWand
from wingtrace.formats.dltdv.points import read_dltdv_points
from wingtrace.formats.dltdv.project import project_points
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.text.table import read_table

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
    path: str | Path,
    *,
    origin: str | None = None,
    size: Size | Sequence[Size] | None = None,
    cameras: int | None = None,
) -> Tracks:
    """Read points of any known format. Pixels come back counted from 0 at the top left.

    `origin` is where the file counts from, and "bottom-left" needs the image `size`. `cameras`
    is their number, for a table that has no header.
    """
    stored = read_stored_points(Path(path), Layout(cameras))
    sizes = None if size is None else sizes_per_camera(size, max(len(stored.tracks.cameras), 1))
    return in_our_pixels(stored, chosen(Origin, origin) if origin else None, sizes)
