"""The folder that `track` fills: what was tracked, the tracks, and each camera's view of them."""

import hashlib
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet
from numpy.typing import NDArray

from wingtrace.calib.shifts import Shifts
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, refusing, warn
from wingtrace.core.files import replacing
from wingtrace.core.patches import Patches
from wingtrace.core.version import __version__
from wingtrace.formats.text.files import escape_table, read_text, unescape_cell

FORMAT_VERSION = 1
RECORDING, TRACKS, REPORT = "recording.json", "tracks.csv", "report.html"
ANIMALS, REJECTED = "animals.csv", "rejected.csv"
RIG = "views/rig.toml"  # as it was used; out of the way of the user's own
POSE, KEYPOINTS, BODY = "pose.csv", "keypoints.csv", "views/body.toml"
_POSE_STAMP = "views/pose.json"
_BOX = ("left", "top", "width", "height")
_GROUP_ROWS = 50_000  # a reader of some animals skips the other groups
_TRACK_AGAIN = "Run `wingtrace track` again."
_DAMAGE = (ValueError, KeyError, TypeError)
_UNREADABLE = (OSError, pa.ArrowException)
SHIFT_COLUMNS = ["shift_x", "shift_y"]


@dataclass(frozen=True)
class Source:
    """One camera's input. Its frame `offset + fraction + rate * f` shows the common frame f."""

    name: str
    path: str  # relative to the folder, where it can be; empty for what was given in memory
    is_video: bool
    size: tuple[int, int] | None = None
    rotate: int = 0
    offset: int = 0
    fraction: float = 0.0
    rate: float = 1.0
    skips: tuple[tuple[int, int], ...] = ()  # before which of its frames it lost how many, unmarked
    cadence: tuple[float, float] | None = None  # the file's frame n is its floor(a * n + b)
    stalls: tuple[int, ...] = ()  # its frames that only repeat the last, and were left out

    @property
    def timing(self) -> Timing:
        return Timing(self.offset + self.fraction, self.rate)

    def at_common_frames(self, view: pd.DataFrame) -> pd.DataFrame:
        """Renumber its rows by the nearest common frames, keeping the closest row to each."""
        common = self.timing.to_common_frames(view["frame"].to_numpy(np.float64))
        view = view.assign(frame=self.timing.nearest_common(view["frame"].to_numpy()))
        if self.rate <= 1:
            return view
        closest = view.iloc[np.argsort(np.abs(common - view["frame"].to_numpy()), kind="stable")]
        return closest.drop_duplicates(["frame", "track"]).sort_index()

    def timed(self, timing: Timing) -> "Source":
        whole = round(timing.offset)
        return replace(self, offset=whole, fraction=timing.offset - whole, rate=timing.rate)


@dataclass(frozen=True)
class Recording:
    sources: tuple[Source, ...]
    frames: int
    fps: float | None
    in_space: bool
    start: int = 0  # only the common frames [start, stop) were tracked
    stop: int | None = None

    @property
    def numbering_cameras(self) -> list[str]:
        """The names of the cameras that each number their own tracks."""
        return [] if self.in_space else [source.name for source in self.sources]


def relative_path(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def format_recording(recording: Recording) -> str:
    facts = {"format_version": FORMAT_VERSION, "written_by": f"wingtrace {__version__}"}
    return json.dumps(facts | asdict(recording), indent=2, ensure_ascii=False) + "\n"


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def read_recording(folder: Path) -> Recording:
    path = folder / RECORDING
    if not path.is_file():
        remedy = "Give a folder that `wingtrace track` wrote."
        raise InputError(f"there is no {RECORDING} here.", remedy, folder)
    with refusing(_DAMAGE, "this file is damaged ({}).", _TRACK_AGAIN, path):
        facts = json.loads(read_text(path)[0])
        if facts["format_version"] > FORMAT_VERSION:
            raise InputError("a newer wingtrace wrote this.", "Update wingtrace.", path)
        sources = (
            Source(**{key: _as_tuples(value) for key, value in dict(stored).items()})
            for stored in facts["sources"]
        )
        ends = facts.get("start", 0), facts.get("stop")
        return Recording(tuple(sources), facts["frames"], facts["fps"], facts["in_space"], *ends)


def pose_stamp(folder: Path, **settings: float) -> dict[Path, str]:
    """Return the file that ties a pose to the tracks as they are now."""
    facts = {"format_version": FORMAT_VERSION, "tracks_sha256": _hash_tracks(folder)}
    return {folder / _POSE_STAMP: json.dumps(facts | settings) + "\n"}


def read_pose_facts(folder: Path) -> dict[str, Any]:
    """Read what `pose_stamp` wrote; nothing if it is missing or damaged."""
    with suppress(InputError, ValueError, TypeError):
        return dict(json.loads(read_text(folder / _POSE_STAMP)[0]))
    return {}


def _hash_tracks(folder: Path) -> str:
    with (folder / TRACKS).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def has_pose(folder: Path) -> bool:
    """Whether the folder holds a pose that belongs to its tracks. Warns of one that does not."""
    if not (folder / POSE).is_file() or not (folder / KEYPOINTS).is_file():
        return False
    digest = read_pose_facts(folder).get("tracks_sha256")
    if digest and (folder / TRACKS).is_file() and digest != _hash_tracks(folder):
        warn(f"{folder / POSE} was made from other tracks, and is not used. Fit the pose again.")
        return False
    return True


def view_path(folder: Path, camera: str) -> Path:
    safe = "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):02x}" for c in camera)
    return folder / "views" / f"{safe}.parquet"


def _patch_columns(patches: Patches) -> dict[str, Any]:
    buffers = [None, pa.py_buffer(patches.offsets), pa.py_buffer(patches.pixels)]
    return {
        "contrast": patches.contrasts.astype(np.float32),
        "touching": patches.touching,
        **dict(zip(_BOX, patches.boxes.astype(np.int32).T, strict=True)),
        "patch": pa.Array.from_buffers(pa.large_binary(), len(patches), buffers),
    }


def view_table(columns: Mapping[str, NDArray[Any]], patches: Patches | None) -> pa.Table:
    return pa.table({**columns, **({} if patches is None else _patch_columns(patches))})


class ViewWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: Any = None

    def add_table(self, table: pa.Table) -> None:
        if not self._writer:
            facts = {b"wingtrace": json.dumps({"format_version": FORMAT_VERSION})}
            self._writer = pyarrow.parquet.ParquetWriter(
                self._path,
                table.schema.with_metadata(facts),
                compression="snappy",
                use_dictionary=False,
                write_statistics=["frame", "animal"],
            )
        if len(table):
            self._writer.write_table(table, row_group_size=_GROUP_ROWS)

    def close(self) -> None:
        if self._writer:
            self._writer.close()


@contextmanager
def writing_view(path: Path) -> Iterator[ViewWriter]:
    with replacing(path) as scratch:
        writer = ViewWriter(scratch)
        try:
            yield writer
        finally:
            writer.close()


def read_view_paths(path: Path) -> pd.DataFrame:
    """Read a camera's rows without their patches."""
    with refusing(_UNREADABLE, "this file cannot be read ({}).", _TRACK_AGAIN, path):
        names = [name for name in pyarrow.parquet.read_schema(path).names if name != "patch"]
        return pyarrow.parquet.read_table(path, columns=names).to_pandas()


def read_view_table(path: Path, animals: range | None = None) -> pa.Table:
    wanted = animals and [("animal", ">=", animals.start), ("animal", "<", animals.stop)]
    with refusing(_UNREADABLE, "this file cannot be read ({}).", _TRACK_AGAIN, path):
        return pyarrow.parquet.read_table(path, filters=wanted or None)


def with_columns(table: pa.Table, **columns: NDArray[Any]) -> pa.Table:
    for name, values in columns.items():
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


def read_view_parts(path: Path) -> Iterator[pa.Table]:
    with pyarrow.parquet.ParquetFile(path) as file:
        yield file.schema_arrow.empty_table()
        yield from map(file.read_row_group, range(file.num_row_groups))


def select_animals(parts: Iterable[pa.Table], animals: range | None) -> pa.Table:
    """Join the parts of a view into one table, of all animals or of some."""
    if animals:
        number = pyarrow.compute.field("animal")
        parts = (p.filter((number >= animals.start) & (number < animals.stop)) for p in parts)
    return pa.concat_tables(parts, promote_options="default")


def split_view(table: pa.Table) -> tuple[pd.DataFrame, Patches | None]:
    """Split a view into its rows, and their patches if it was a video."""
    if "patch" not in table.column_names:
        return table.to_pandas(), None
    rows, stored = table.drop_columns("patch").to_pandas(), table["patch"].combine_chunks()
    boxes = rows[list(_BOX)].to_numpy(np.int64)
    offsets = np.append(0, np.cumsum(boxes[:, 2] * boxes[:, 3]))
    pixels = np.frombuffer(stored.buffers()[2] or b"", np.uint8)
    contrasts, touching = rows["contrast"].to_numpy(np.float64), rows["touching"].to_numpy()
    return rows, Patches(boxes, offsets, pixels, contrasts, touching)


def format_animals(animals: pd.DataFrame) -> str:
    return str(escape_table(animals).to_csv(index=False, lineterminator="\n"))


def read_animals(path: Path) -> pd.DataFrame:
    """Read animals.csv: a row for each track, with NaN for what is unknown."""
    kinds = dict.fromkeys(("track", "start", "stop", "frames"), "int64") | {"shade": "str"}
    kinds |= dict.fromkeys(("travel", "speed", "size_px", "contrast", "score"), "float64")
    try:
        text = io.StringIO(read_text(path)[0])
        return pd.read_csv(text, converters={"camera": unescape_cell}).astype(kinds)
    except (ValueError, KeyError) as error:
        raise InputError(f"this file is damaged ({error}).", _TRACK_AGAIN, path) from error


def get_shifts(view: pd.DataFrame) -> Floats:
    """Return each row's (rows, 2) shift in pixels, caused by the camera's own movement."""
    shifts: Floats = view.reindex(columns=SHIFT_COLUMNS).to_numpy(np.float64)
    return np.nan_to_num(shifts)


def calibrated_pixels(view: pd.DataFrame) -> Floats:
    """Return the (rows, 2) pixels at which the camera would have seen the rows, unmoved."""
    pixels: Floats = view[["x", "y"]].to_numpy(np.float64) - get_shifts(view)
    return pixels


def _fit_shifts(folder: Path, source: Source) -> Shifts:
    # Tracks can be drawn without the views, and from views without these columns.
    with suppress(*_UNREADABLE):
        path = view_path(folder, source.name)
        view = pd.read_parquet(path, columns=["frame", "x", "y", *SHIFT_COLUMNS])
        frames = source.timing.nearest_common(view["frame"].to_numpy())
        return Shifts.fit(frames, calibrated_pixels(view), get_shifts(view))
    return Shifts()


def read_shifts(folder: Path | None, cameras: int) -> list[Shifts]:
    """Read how each camera moved, by common frame, to draw a folder's 3D tracks on its video.

    Without a folder there are no shifts, nor for 2D tracks, which are in the frames' pixels
    already.
    """
    recording = read_recording(folder) if folder else None
    if not (folder and recording and recording.in_space):
        return [Shifts()] * cameras
    return [_fit_shifts(folder, source) for source in recording.sources]
