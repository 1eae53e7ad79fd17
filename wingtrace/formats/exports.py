"""Formats that are only written, for other tools: Anipose's CSV, C3D, movement, NWB, PLY, TRC."""

import hashlib
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError, needing_extra
from wingtrace.core.limits import require_table
from wingtrace.core.track_arrays import dataset_from_table
from wingtrace.core.track_table import UNIT, get_unit
from wingtrace.core.tracks import Label, Tracks, wrap_table
from wingtrace.core.version import __version__
from wingtrace.formats.text.files import format_csv, format_numbers

CHOOSE_FEWER = "Choose some with `tracks`, or `start` and `stop`."
MOST_SERIES = 5000  # keypoints of all animals in NWB or glTF, which store each as an object

_C3D_MOST_FRAMES, _C3D_MOST_MARKERS = 2**16 - 2, 2**15 - 1  # its header counts in 16 bits
_NWB_FORBIDDEN = r"[/:\\]|^\.$"
_NWB_UNITS = {"px": "pixels", "m": "meters", "cm": "centimeters", "mm": "millimeters"}
_ANIPOSE_PARTS = "x", "y", "z", "error", "ncams", "score"
_PLY_TYPES = {"<f8": "double", "u1": "uchar", "<u4": "uint"}
_PLY_VERTEX = [
    *((axis, "<f8") for axis in "xyz"),
    *((part, "u1") for part in ("red", "green", "blue")),
    *((name, "<u4") for name in ("frame", "track", "keypoint")),
]


def animal_name(label: Label) -> str:
    return label.individual or f"track{label.track}"


def _sanitize(names: Sequence[str], forbidden: str) -> list[str]:
    """Put _ for each character that a format forbids, and number the names that are then alike."""
    kept: dict[str, None] = {}
    for name in (re.sub(forbidden, "_", name) for name in names):
        numbered = (f"{name}_{number}" for number in range(2, len(names) + 2))
        kept[name if name not in kept else next(new for new in numbered if new not in kept)] = None
    return list(kept)


def _capture_file(write: Callable[[Path], object], suffix: str) -> bytes:
    """Give the bytes from a library that only writes to a path, and to a plain one."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write(path := Path(folder, f"export{suffix}"))
        except OSError as error:
            cause = f"a scratch file cannot be written ({error})."
            raise InputError(cause, "Check that its disk has room, or set TMPDIR.", path) from error
        return path.read_bytes()


@dataclass(frozen=True, eq=False)
class Markers:
    """Tracks from frame `start` on, as in motion capture: a marker for each animal's keypoint."""

    tracks: Tracks
    start: int

    @property
    def labels(self) -> list[Label]:
        return self.tracks.series()[0]

    @property
    def names(self) -> list[str]:
        labels = self.labels
        is_lone = len({label.track for label in labels}) == 1
        return [m.keypoint if is_lone else f"{animal_name(m)}_{m.keypoint}" for m in labels]

    def values(self, *columns: str) -> Floats:
        """(frames, markers, columns), NaN where there is none."""
        (labels, series), table = self.tracks.series(), self.tracks.table
        shifted = table.assign(frame=self.tracks.frames - self.start)
        tracks = wrap_table(shifted, self.tracks.length - self.start)
        values = table.reindex(columns=list(columns)).to_numpy(np.float64)
        return tracks.spread(series, len(labels), values, CHOOSE_FEWER)


def encode_c3d(markers: Markers, fps: float) -> bytes:
    with needing_extra("export", "C3D"):
        import ezc3d
    frames, names = markers.tracks.length - markers.start, markers.names
    if frames > _C3D_MOST_FRAMES or len(names) > _C3D_MOST_MARKERS:
        limit = f"C3D holds {_C3D_MOST_FRAMES} frames of {_C3D_MOST_MARKERS} markers"
        raise InputError(f"{limit}, and these are {frames} of {len(names)}.", CHOOSE_FEWER)
    points, file = markers.values("x", "y", "z"), ezc3d.c3d()
    group = file["parameters"]["POINT"]
    group["RATE"]["value"], group["UNITS"]["value"] = [fps], [markers.tracks.unit]
    group["LABELS"]["value"] = _sanitize([name[:60] for name in names], r"[^\x20-\x7e]")
    file["data"]["points"] = np.concatenate([points.T, np.ones((1, *points.shape[1::-1]))])
    file["data"]["meta_points"]["residuals"] = np.where(is_seen(points).T[None], 0.0, -1.0)

    def write(path: Path) -> None:
        file.write(str(path))
        # ezc3d says nothing when the disk is full.
        if not path.exists() or path.stat().st_size < 16 * points[..., 0].size + 1024:
            raise OSError("it came out short")

    return _capture_file(write, ".c3d")


def encode_anipose_csv(markers: Markers) -> str:
    """The axes are not moved, so Anipose's M is the identity and its centre is 0."""
    values = markers.values("x", "y", "z", "error_px", "views", "confidence")
    names, frames = _sanitize(markers.names, "\n"), markers.start + np.arange(len(values))
    header = [f"{name}_{part}" for name in names for part in _ANIPOSE_PARTS]
    header += [f"M_{row}{column}" for row, column in np.ndindex(3, 3)]
    header += ["center_0", "center_1", "center_2", "fnum"]
    axes = np.tile(np.append(np.eye(3), [0, 0, 0]), (len(values), 1))
    rows = np.column_stack([values.reshape(len(values), -1), axes, frames])
    text = format_numbers(rows, missing="")
    if unit := get_unit(markers.tracks.table):
        header, text = [*header, UNIT], text.replace("\n", f",{unit}\n")
    return format_csv([header]) + text


def encode_trc(markers: Markers, fps: float, file_name: str) -> str:
    """Frames count from 1. OpenSim reads NaN, but fails on an empty cell at a line's end."""
    points, names = markers.values("x", "y", "z"), _sanitize(markers.names, r"\s")
    count, frames = len(points), markers.start + np.arange(len(points))
    facts = {
        "DataRate": fps,
        "CameraRate": fps,
        "NumFrames": count,
        "NumMarkers": len(names),
        "Units": markers.tracks.unit,
        "OrigDataRate": fps,
        "OrigDataStartFrame": frames[0] + 1,
        "OrigNumFrames": count,
    }
    heading = [
        ["PathFileType", "4", "(X/Y/Z)", _sanitize([file_name], r"\s")[0]],
        list(facts),
        list(map(str, facts.values())),
        ["Frame#", "Time", *(cell for name in names for cell in (name, "", ""))],
        ["", "", *(f"{axis}{number}" for number in range(1, len(names) + 1) for axis in "XYZ")],
        [],
    ]
    rows = np.column_stack([frames + 1, frames / fps, points.reshape(count, -1)])
    return "".join("\t".join(line) + "\n" for line in heading) + format_numbers(
        rows, delimiter="\t"
    )


def encode_movement(markers: Markers, fps: float | None) -> bytes:
    """Make the netCDF file that movement 0.17 opens with xarray."""
    with needing_extra("export", "movement's netCDF"):
        import h5netcdf  # noqa: F401
    tracks = markers.tracks
    animals = {label.track: animal_name(label) for label in markers.labels}
    names, frames = _sanitize(list(animals.values()), "\0"), range(markers.start, tracks.length)
    columns = (len(tracks.axes) + 1) * len(tracks.keypoints) * len(names)
    require_table(len(frames), columns, CHOOSE_FEWER)
    dataset = dataset_from_table(tracks.table, frames, names, fps)
    return _capture_file(lambda path: dataset.to_netcdf(path, engine="h5netcdf"), ".nc")


def encode_nwb(tracks: Tracks, fps: float, started: datetime) -> bytes:
    """Each animal is a PoseEstimation of ndx-pose, with a series for each keypoint."""
    with needing_extra("export", "NWB"):
        import ndx_pose
        import pynwb
    labels, series = tracks.series()
    if len(labels) > MOST_SERIES:
        cause = f"there are {len(labels)} series, and {MOST_SERIES} are written at most."
        raise InputError(cause, CHOOSE_FEWER)
    animals, in_space = {label.track: animal_name(label) for label in labels}, "z" in tracks.axes
    nodes = dict(zip(tracks.keypoints, _sanitize(tracks.keypoints, _NWB_FORBIDDEN), strict=True))
    reference = "The rig's axes." if in_space else "The middle of the top left pixel."
    by_track: dict[int, list[object]] = {track: [] for track in animals}
    table = tracks.table.sort_values("frame", kind="stable")
    for number, rows in table.groupby(series[table.index]):
        by_track[labels[number].track].append(
            ndx_pose.PoseEstimationSeries(
                name=nodes[labels[number].keypoint],
                description=labels[number].keypoint,
                data=rows[tracks.axes].to_numpy(np.float64),
                unit=_NWB_UNITS[tracks.unit],
                reference_frame=reference,
                timestamps=rows["frame"].to_numpy() / fps,
                confidence=rows.reindex(columns=["confidence"]).to_numpy(np.float64)[:, 0],
            )
        )
    identifier = hashlib.sha256(tracks.positions.tobytes() + started.isoformat().encode())
    file = pynwb.NWBFile("Animals tracked in video.", identifier.hexdigest()[:32], started)
    module = file.create_processing_module("behavior", "Positions of keypoints.")
    skeleton = ndx_pose.Skeleton(name="skeleton", nodes=list(nodes.values()))
    module.add(ndx_pose.Skeletons(skeletons=[skeleton]))
    names = _sanitize(["Skeletons", *animals.values()], _NWB_FORBIDDEN)[1:]
    for track, name in zip(animals, names, strict=True):
        module.add(
            ndx_pose.PoseEstimation(
                name=name,
                pose_estimation_series=by_track[track],
                description=f"Track {track}.",
                source_software="wingtrace",
                source_software_version=__version__,
                skeleton=skeleton,
            )
        )

    def write(path: Path) -> None:
        with h5py.File(path, "w") as stored, pynwb.NWBHDF5IO(file=stored, mode="w") as writer:
            writer.write(file)

    return _capture_file(write, ".nwb")


def encode_ply(tracks: Tracks, colours: Ints) -> bytes:
    """Each row is a vertex of its RGB in `colours`, with an edge to the next frame's."""
    series, vertices = tracks.series()[1], np.empty(len(tracks), _PLY_VERTEX)
    numbers = tracks.frames, tracks.table["track"], tracks.codes("keypoint")
    columns = [*tracks.positions.T, *colours.T, *numbers]
    for (name, _), values in zip(_PLY_VERTEX, columns, strict=True):
        vertices[name] = values
    order = np.lexsort((tracks.frames, series))
    goes_on = (np.diff(series[order]) == 0) & (np.diff(tracks.frames[order]) == 1)
    edges = np.column_stack([order[:-1], order[1:]])[goes_on].astype("<i4")
    names = (name.encode("unicode_escape").decode() for name in tracks.keypoints)
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment keypoint {number} is {name}" for number, name in enumerate(names)),
        f"comment unit {tracks.unit}",
        f"element vertex {len(vertices)}",
        *(f"property {_PLY_TYPES[kind]} {name}" for name, kind in _PLY_VERTEX),
        f"element edge {len(edges)}",
        "property int vertex1",
        "property int vertex2",
        "end_header\n",
    ]
    return b"".join(["\n".join(header).encode(), vertices.tobytes(), edges.tobytes()])
