"""The flights in a folder that `track` wrote, a few animals at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.stored_pose import lone_rig
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError
from wingtrace.core.patches import Patches
from wingtrace.formats import results
from wingtrace.formats.points import read_tracks
from wingtrace.formats.results import calibrated_pixels, shifts_in
from wingtrace.formats.rigs import read_rig
from wingtrace.pose3d.templates.flight import Flight, up_of

_BATCH = 300  # animals whose patches are in memory together
_LOOKING_UP = np.radians(25)  # how a lone camera is taken to stand


@dataclass(frozen=True, eq=False)
class _Seen:
    """The detections of some animals in all cameras, sorted by animal and frame."""

    table: pd.DataFrame
    patches: Patches

    @classmethod
    def read(cls, folder: Path, sources: Sequence[results.Source], animals: range) -> "_Seen":
        tables, parts = [], list[Patches]()
        for camera, source in enumerate(sources):
            table, patches = results.read_view(results.view_path(folder, source.name), animals)
            if patches is None:
                raise InputError(
                    "this view has no pictures.",
                    "Run `wingtrace track` again.",
                    results.view_path(folder, source.name),
                )
            table.index += sum(map(len, parts))
            tables.append(source.at_common_frames(table).assign(camera=camera))
            parts.append(patches)
        table = pd.concat(tables)
        return cls(table.sort_values(["animal", "frame", "camera"]), Patches.joined(parts))

    def of(self, animal: int) -> pd.DataFrame:
        return self.table.iloc[slice(*np.searchsorted(self.table["animal"], [animal, animal + 1]))]


def _is_clear(own: pd.DataFrame, rig: Rig, crowd: pd.DataFrame) -> Ints:
    """Rows in which no other animal touches this one, or hides unnoticed in its blob."""
    clear = ~own["touching"].to_numpy()
    if len(rig) > 1 and len(own):
        others = (
            own.reset_index(drop=True)
            .reset_index()
            .merge(crowd, on="frame", suffixes=("", "_other"))
        )
        others = others[others["track_other"] != others["animal"]]
        pixels = rig.project(others[["x_other", "y_other", "z"]].to_numpy())[
            others["camera"], np.arange(len(others))
        ]
        apart = np.hypot(*(pixels - calibrated_pixels(others)).T)
        clear[others["index"][apart < 0.3 * others["length_px"]]] = False
    return np.flatnonzero(clear)


def _flight(
    rig: Rig, path: pd.DataFrame, own: pd.DataFrame, patches: Patches, crowd: pd.DataFrame
) -> Flight | None:
    known = path["frame"].to_numpy()
    own = own[own["frame"].between(known[0], known[-1])]
    own = own.iloc[_is_clear(own, rig, crowd)]
    if not len(own):
        return None
    frames = np.arange(known[0], known[-1] + 1)
    points: Floats = np.column_stack(
        [np.interp(frames, known, path[axis]) for axis in "xyz" if axis in path]
    )
    up = up_of(rig)
    if len(rig) == 1:
        points = np.column_stack(
            [rig.cameras[0].lens.rays_from_pixels(points), np.ones(len(frames))]
        )
        up = np.array([0, -np.cos(_LOOKING_UP), np.sin(_LOOKING_UP)])
    rows, cameras = own["frame"].to_numpy() - known[0], own["camera"].to_numpy()
    own = own[in_front := is_seen(rig.project(points[rows])[cameras, np.arange(len(own))])]
    centers = own[["x", "y"]].to_numpy(np.float64)
    return Flight(
        rig,
        up,
        int(known[0]),
        points,
        rows[in_front],
        cameras[in_front],
        centers,
        patches.only(own.index.to_numpy()),
        shifts_in(own) if len(rig) > 1 else 0.0,  # a 2D path is in the frames' pixels
    )


class Flights:
    """Yields each track's number, and its flight unless it is never seen alone."""

    def __init__(
        self,
        folder: Path,
        recording: results.Recording,
        wanted: Sequence[int],
        view_deg: float,
        share: tuple[int, int] = (0, 1),
    ) -> None:
        self._folder, self._sources = folder, recording.sources
        if not all(source.is_video for source in self._sources):
            remedy = "Track the videos, or use `wingbeat` and `kinematics` on keypoints."
            raise InputError(
                "these tracks were made from tables, so there are no pictures.", remedy, folder
            )
        if not recording.in_space and len(self._sources) > 1:
            remedy = "Track them with --rig, or each into a folder of its own."
            raise InputError("these are several cameras' separate 2D tracks.", remedy, folder)
        table = read_tracks(folder / results.TRACKS).table
        columns = [name for name in ("frame", "track", "x", "y", "z") if name in table]
        self._table = table.loc[table["keypoint"] == "center", columns].sort_values(
            ["frame", "track"]
        )
        self.rig = (
            read_rig(folder / results.RIG)
            if recording.in_space
            else lone_rig(self._sources[0], view_deg)
        )
        present = set(self._table["track"].unique().tolist())
        if unknown := sorted(set(wanted) - present):
            raise InputError(
                f"there is no track {unknown[0]}.", "See tracks.csv for the numbers.", folder
            )
        rows = self._table["track"].value_counts()[sorted(set(wanted) or present)]
        shares = (rows.cumsum() - rows) * share[1] // max(rows.sum(), 1)  # of equal work
        self._animals: list[int] = rows.index[shares == share[0]].tolist()

    def __len__(self) -> int:
        return len(self._animals)

    def __iter__(self) -> Iterator[tuple[int, Flight | None]]:
        paths, loaded, seen = self._table.groupby("track"), range(0), None
        for animal in self._animals:
            if seen is None or animal not in loaded:
                loaded = range(animal, min(animal + _BATCH, self._animals[-1] + 1))
                seen = _Seen.read(self._folder, self._sources, loaded)
            path = paths.get_group(animal)
            life = np.searchsorted(
                self._table["frame"], [path["frame"].min(), path["frame"].max() + 1]
            )
            yield (
                animal,
                _flight(
                    self.rig, path, seen.of(animal), seen.patches, self._table.iloc[slice(*life)]
                ),
            )
