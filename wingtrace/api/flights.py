"""A tracking's flights, a few animals at a time, as a pose is fitted to them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.api.options.tracking import PoseOptions
from wingtrace.api.tracking import Tracking
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError
from wingtrace.core.patches import Patches
from wingtrace.formats import results
from wingtrace.formats.results import calibrated_pixels, shifts_in
from wingtrace.pose3d.templates.flight import Flight, up_of

_BATCH = 300  # animals whose patches are in memory together


@dataclass(frozen=True, eq=False)
class _Detections:
    """The detections of some animals in all cameras, sorted by animal and frame."""

    table: pd.DataFrame
    patches: Patches

    @classmethod
    def read(cls, tracking: Tracking, animals: range) -> "_Detections":
        tables, parts = [], list[Patches]()
        for camera, source in enumerate(tracking._recording.sources):
            table, patches = results.split_view(tracking._view(source.name, animals))
            if patches is None:
                cause = f"the view of {source.name} has no pictures."
                raise InputError(cause, "Run `wingtrace track` again.", tracking._named)
            table.index += sum(map(len, parts))
            tables.append(source.at_common_frames(table).assign(camera=camera))
            parts.append(patches)
        table = pd.concat(tables)
        return cls(table.sort_values(["animal", "frame", "camera"]), Patches.joined(parts))

    def of(self, animal: int) -> pd.DataFrame:
        return self.table.iloc[slice(*np.searchsorted(self.table["animal"], [animal, animal + 1]))]


def _is_clear(sightings: pd.DataFrame, rig: Rig, crowd: pd.DataFrame) -> Ints:
    """Rows in which no other animal touches this one, or hides unnoticed in its blob."""
    clear = ~sightings["touching"].to_numpy()
    if len(rig) > 1 and len(sightings):
        others = (
            sightings.reset_index(drop=True)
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
    rig: Rig,
    up: Floats,
    path: pd.DataFrame,
    sightings: pd.DataFrame,
    patches: Patches,
    crowd: pd.DataFrame,
) -> Flight | None:
    known = path["frame"].to_numpy()
    sightings = sightings[sightings["frame"].between(known[0], known[-1])]
    sightings = sightings.iloc[_is_clear(sightings, rig, crowd)]
    if not len(sightings):
        return None
    frames = np.arange(known[0], known[-1] + 1)
    points: Floats = np.column_stack(
        [np.interp(frames, known, path[axis]) for axis in "xyz" if axis in path]
    )
    if len(rig) == 1:
        points = np.column_stack(
            [rig.cameras[0].lens.rays_from_pixels(points), np.ones(len(frames))]
        )
    rows, cameras = sightings["frame"].to_numpy() - known[0], sightings["camera"].to_numpy()
    sightings = sightings[
        in_front := is_seen(rig.project(points[rows])[cameras, np.arange(len(sightings))])
    ]
    centers = sightings[["x", "y"]].to_numpy(np.float64)
    return Flight(
        rig,
        up,
        int(known[0]),
        points,
        rows[in_front],
        cameras[in_front],
        centers,
        patches.only(sightings.index.to_numpy()),
        shifts_in(sightings) if len(rig) > 1 else 0.0,  # a 2D path is in the frames' pixels
    )


class Flights:
    """Yields each track's number, and its flight unless it is never seen alone."""

    def __init__(self, tracking: Tracking, options: PoseOptions, share: tuple[int, int]) -> None:
        """`share` is which one of how many shares of the animals to take."""
        self._tracking, recording, folder = tracking, tracking._recording, tracking._named
        wanted, tilt = options.tracks, np.radians(options.tilt)
        if not all(source.is_video for source in recording.sources):
            remedy = "Track the videos, or use `wingbeat` and `kinematics` on keypoints."
            raise InputError(
                "these tracks were made from tables, so there are no pictures.", remedy, folder
            )
        if not recording.in_space and len(recording.sources) > 1:
            remedy = "Track them with `rig`, or each into a folder of its sightings."
            raise InputError("these are several cameras' separate 2D tracks.", remedy, folder)
        table = tracking.tracks.table
        columns = [name for name in ("frame", "track", "x", "y", "z") if name in table]
        self._table = table.loc[table["keypoint"] == "center", columns].sort_values(
            ["frame", "track"]
        )
        self._rig = tracking.rig or tracking._lone_rig(options.view_angle)
        self._up = up_of(self._rig) if tracking.rig else np.array([0, -np.cos(tilt), np.sin(tilt)])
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
                seen = _Detections.read(self._tracking, loaded)
            path = paths.get_group(animal)
            life = np.searchsorted(
                self._table["frame"], [path["frame"].min(), path["frame"].max() + 1]
            )
            yield (
                animal,
                _flight(
                    self._rig,
                    self._up,
                    path,
                    seen.of(animal),
                    seen.patches,
                    self._table.iloc[slice(*life)],
                ),
            )
