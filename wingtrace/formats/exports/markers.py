"""Points as motion capture has them: a named marker for each keypoint of each animal.

C3D, through ezc3d.

Anipose's 3D CSV, and TRC.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.errors import InputError, needing_extra
from wingtrace.core.tracks import Label, Tracks
from wingtrace.formats.text.files import header_text, numbers_text

FEWER = "Choose some with --tracks, or --start and --stop."

_MOST_FRAMES, _MOST_MARKERS = 2**16 - 2, 2**15 - 1  # its header counts in 16 bits

_ANIPOSE = {
    "x": "x",
    "y": "y",
    "z": "z",
    "error": "error_px",
    "ncams": "views",
    "score": "confidence",
}


def animal_name(label: Label) -> str:
    return label.individual or f"track{label.track}"


def distinct(names: Sequence[str], forbidden: str) -> list[str]:
    """With _ for each character that a format forbids, and a number where two are then alike."""
    kept: dict[str, None] = {}
    for name in (re.sub(forbidden, "_", own) for own in names):
        numbered = (f"{name}_{number}" for number in range(2, len(names) + 2))
        kept[name if name not in kept else next(own for own in numbered if own not in kept)] = None
    return list(kept)


@dataclass(frozen=True, eq=False)
class Markers:
    """Arrays have a row for every frame from `start` on, and a column for every label."""

    tracks: Tracks
    start: int

    @property
    def labels(self) -> list[Label]:
        return self.tracks.series()[0]

    @property
    def names(self) -> list[str]:
        labels = self.labels
        is_lone = len({label.track for label in labels}) == 1
        return [own.keypoint if is_lone else f"{animal_name(own)}_{own.keypoint}" for own in labels]

    def values(self, *columns: str) -> Floats:
        """(frames, markers, columns), NaN where there is none."""
        (labels, series), table = self.tracks.series(), self.tracks.table
        shifted = table.assign(frame=self.tracks.frames - self.start)
        tracks = replace(self.tracks, table=shifted, frame_count=self.tracks.length - self.start)
        values = table.reindex(columns=list(columns)).to_numpy(np.float64)
        return tracks.spread(series, len(labels), values, FEWER)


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
