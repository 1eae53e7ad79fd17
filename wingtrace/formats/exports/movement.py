"""The netCDF file that movement 0.17 opens with xarray."""

from pathlib import Path

from wingtrace.core.errors import needing_extra
from wingtrace.core.limits import require_table
from wingtrace.core.track_arrays import dataset_from_table
from wingtrace.formats.exports.markers import FEWER, Markers, animal_name, distinct


def write_movement(path: Path, markers: Markers, fps: float | None) -> None:
    with needing_extra("export", "movement's netCDF"):
        import h5netcdf  # noqa: F401
    tracks = markers.tracks
    animals = {label.track: animal_name(label) for label in markers.labels}
    names, frames = distinct(list(animals.values()), "\0"), range(markers.start, tracks.length)
    require_table(len(frames), (len(tracks.axes) + 1) * len(tracks.keypoints) * len(names), FEWER)
    dataset_from_table(tracks.table, frames, names, fps).to_netcdf(path, engine="h5netcdf")
