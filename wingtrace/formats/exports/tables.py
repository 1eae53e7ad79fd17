"""Anipose's 3D CSV, and TRC."""

import numpy as np

from wingtrace.formats.exports.markers import Markers, distinct
from wingtrace.formats.text.writing import header_text, numbers_text

_ANIPOSE = {
    "x": "x",
    "y": "y",
    "z": "z",
    "error": "error_px",
    "ncams": "views",
    "score": "confidence",
}


def anipose_text(markers: Markers) -> str:
    """Its axes are not moved, so M is the identity and the centre 0."""
    values = markers.values(*_ANIPOSE.values())
    header = [f"{name}_{part}" for name in distinct(markers.names, "\n") for part in _ANIPOSE]
    header += [f"M_{row}{column}" for row, column in np.ndindex(3, 3)]
    header += ["center_0", "center_1", "center_2", "fnum"]
    frame = np.tile(np.append(np.eye(3), [0, 0, 0]), (len(values), 1))
    rows = np.column_stack(
        [values.reshape(len(values), -1), frame, markers.start + np.arange(len(values))]
    )
    return header_text([header]) + numbers_text(rows, missing="")


def trc_text(markers: Markers, fps: float, file_name: str) -> str:
    """Frames count from 1. OpenSim reads NaN, but takes an empty cell at a line's end amiss."""
    points, names = markers.values("x", "y", "z"), distinct(markers.names, r"\s")
    count, frames = len(points), markers.start + np.arange(len(points))
    facts: dict[str, object] = {
        "DataRate": fps,
        "CameraRate": fps,
        "NumFrames": count,
        "NumMarkers": len(names),
    }
    facts |= {
        "Units": "m",
        "OrigDataRate": fps,
        "OrigDataStartFrame": frames[0] + 1,
        "OrigNumFrames": count,
    }
    heading = [
        ["PathFileType", "4", "(X/Y/Z)", distinct([file_name], r"\s")[0]],
        list(facts),
        list(map(str, facts.values())),
        ["Frame#", "Time", *(cell for name in names for cell in (name, "", ""))],
        ["", "", *(f"{axis}{number}" for number in range(1, len(names) + 1) for axis in "XYZ")],
        [],
    ]
    rows = np.column_stack([frames + 1, frames / fps, points.reshape(count, -1)])
    return "".join("\t".join(line) + "\n" for line in heading) + numbers_text(rows, delimiter="\t")
