"""C3D, through ezc3d."""

from pathlib import Path

import numpy as np

from wingtrace.core.arrays import is_seen
from wingtrace.core.errors import InputError
from wingtrace.core.extras import needing_extra
from wingtrace.formats.exports.markers import FEWER, Markers, distinct

_MOST_FRAMES, _MOST_MARKERS = 2**16 - 2, 2**15 - 1  # its header counts in 16 bits


def write_c3d(path: Path, markers: Markers, fps: float) -> None:
    with needing_extra("export", "C3D"):
        import ezc3d
    frames, names = markers.tracks.length - markers.start, markers.names
    if frames > _MOST_FRAMES or len(names) > _MOST_MARKERS:
        raise InputError(
            f"C3D holds {_MOST_FRAMES} frames of {_MOST_MARKERS} markers, and these are {frames} "
            f"of {len(names)}.",
            FEWER,
        )
    points, file = markers.values("x", "y", "z"), ezc3d.c3d()
    group = file["parameters"]["POINT"]
    group["RATE"]["value"], group["UNITS"]["value"] = [fps], ["m"]
    group["LABELS"]["value"] = distinct([name[:60] for name in names], r"[^\x20-\x7e]")
    file["data"]["points"] = np.concatenate([points.T, np.ones((1, *points.shape[1::-1]))])
    file["data"]["meta_points"]["residuals"] = np.where(is_seen(points).T[None], 0.0, -1.0)
    file.write(str(path))
    # It says nothing when the disk is full.
    if not path.exists() or path.stat().st_size < 16 * points[..., 0].size + 1024:
        raise OSError("it came out short")
