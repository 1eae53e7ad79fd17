"""The netCDF file that movement 0.17 opens with xarray."""

from pathlib import Path

import numpy as np

from wingtrace.core.errors import needing_extra
from wingtrace.core.limits import require_table
from wingtrace.formats.exports.markers import FEWER, Markers, animal_name, distinct


def write_movement(path: Path, markers: Markers, fps: float | None) -> None:
    with needing_extra("export", "movement's netCDF"):
        import h5netcdf  # noqa: F401
        import xarray
    tracks, labels = markers.tracks, markers.labels
    animals, keypoints = {own.track: animal_name(own) for own in labels}, tracks.keypoints
    frames, width = range(markers.start, tracks.length), len(tracks.axes) + 1
    require_table(len(frames), width * len(keypoints) * len(animals), FEWER)
    values = np.full((len(frames), width, len(keypoints), len(animals)), np.nan)
    places = (
        [keypoints.index(own.keypoint) for own in labels],
        np.searchsorted(list(animals), [own.track for own in labels]),
    )
    values[:, :, *places] = markers.values(*tracks.axes, "confidence").swapaxes(1, 2)
    facts = {"ds_type": "poses", "source_software": "wingtrace"}
    timed = {"time_unit": "seconds", "fps": fps} if fps else {"time_unit": "frames"}
    xarray.Dataset(
        {
            "position": (("time", "space", "keypoint", "individual"), values[:, :-1]),
            "confidence": (("time", "keypoint", "individual"), values[:, -1]),
        },
        {
            "time": np.array(frames) / fps if fps else np.array(frames),
            "space": tracks.axes,
            "keypoint": keypoints,
            "individual": distinct(list(animals.values()), "\0"),
        },
        facts | timed,
    ).to_netcdf(path, engine="h5netcdf")
