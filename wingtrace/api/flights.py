"""Reading each animal's path and image patches from a tracking, in order to fit its pose."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.api.known import share_unit
from wingtrace.api.options.tracking import PoseOptions
from wingtrace.api.tracking import Tracking
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.errors import InputError
from wingtrace.core.patches import Patches
from wingtrace.formats import results
from wingtrace.formats.results import calibrated_pixels, get_shifts
from wingtrace.pose3d.templates.flight import Flight, guess_up

_BATCH = 300  # animals whose patches are in memory together
_HIDDEN_LENGTHS = 0.3  # another animal this near a blob's centre, in blob lengths, lies within it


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
                raise InputError(cause, "Run `wingtrace track` again.", tracking._folder_as_given)
            table.index += sum(map(len, parts))
            tables.append(source.at_common_frames(table).assign(camera=camera))
            parts.append(patches)
        table = pd.concat(tables)
        return cls(table.sort_values(["animal", "frame", "camera"]), Patches.joined(parts))

    def select(self, animal: int) -> pd.DataFrame:
        return self.table.iloc[slice(*np.searchsorted(self.table["animal"], [animal, animal + 1]))]


def _find_unoccluded(sightings: pd.DataFrame, rig: Rig, crowd: pd.DataFrame) -> Ints:
    """Find the rows in which no other animal touches this one, or hides unnoticed in its blob."""
    is_clear = ~sightings["touching"].to_numpy()
    if len(rig) > 1 and len(sightings):
        numbered = sightings.assign(row=np.arange(len(sightings)))
        others = numbered.merge(crowd, on="frame", suffixes=("", "_other"))
        others = others[others["track_other"] != others["animal"]]
        pixels = rig.project(others[["x_other", "y_other", "z"]].to_numpy())
        offsets = pixels[others["camera"], np.arange(len(others))] - calibrated_pixels(others)
        is_hiding = np.hypot(*offsets.T) < _HIDDEN_LENGTHS * others["length_px"]
        is_clear[others["row"][is_hiding]] = False
    return np.flatnonzero(is_clear)


def _build_flight(
    rig: Rig, up: Floats, path: pd.DataFrame, seen: _Detections, crowd: pd.DataFrame
) -> Flight | None:
    """`path` has one animal's centres, and `crowd` those of all animals in the same frames."""
    sightings = seen.select(path["track"].iloc[0])
    known = path["frame"].to_numpy()
    sightings = sightings[sightings["frame"].between(known[0], known[-1])]
    sightings = sightings.iloc[_find_unoccluded(sightings, rig, crowd)]
    if not len(sightings):
        return None
    frames = np.arange(known[0], known[-1] + 1)
    points: Floats = np.column_stack(
        [np.interp(frames, known, path[axis]) for axis in "xyz" if axis in path]
    )
    if len(rig) == 1:
        rays = rig.cameras[0].lens.rays_from_pixels(points)
        points = np.column_stack([rays, np.ones(len(frames))])
    rows, cameras = sightings["frame"].to_numpy() - known[0], sightings["camera"].to_numpy()
    in_front = is_seen(rig.project(points[rows])[cameras, np.arange(len(sightings))])
    sightings = sightings[in_front]
    centers = sightings[["x", "y"]].to_numpy(np.float64)
    return Flight(
        rig,
        up,
        int(known[0]),
        points,
        rows[in_front],
        cameras[in_front],
        centers,
        seen.patches.only(sightings.index.to_numpy()),
        get_shifts(sightings) if len(rig) > 1 else 0.0,  # a 2D path is in the frames' pixels
    )


class Flights:
    """Yields each track's number, and its flight in metres unless it is never seen alone."""

    def __init__(self, tracking: Tracking, options: PoseOptions, share: tuple[int, int]) -> None:
        """`share` is (i, n): take the i-th of n equal shares of the work."""
        self._tracking, recording, folder = tracking, tracking._recording, tracking._folder_as_given
        wanted, tilt = options.tracks or [], np.radians(options.tilt)
        if not all(source.is_video for source in recording.sources):
            remedy = "Track the videos, or use `wingbeat` and `kinematics` on keypoints."
            cause = "these tracks were made from tables, so there are no pictures."
            raise InputError(cause, remedy, folder)
        if not recording.in_space and len(recording.sources) > 1:
            remedy = "Track them with `rig`, or each into a folder of its own."
            raise InputError("these are several cameras' separate 2D tracks.", remedy, folder)
        rig, (tracks,) = share_unit(options.unit, tracking.rig, [tracking.tracks])
        self.unit = rig.unit if rig else None
        if rig and self.unit:
            rig, tracks = rig.in_unit("m"), tracks.in_unit("m")
        table = tracks.table
        columns = [name for name in ("frame", "track", "x", "y", "z") if name in table]
        centers = table.loc[table["keypoint"] == "center", columns]
        self._table = centers.sort_values(["frame", "track"])
        self._rig = rig or tracking._lone_rig(options.view_angle)
        self._up = (
            guess_up(self._rig) if tracking.rig else np.array([0, -np.cos(tilt), np.sin(tilt)])
        )
        present = set(self._table["track"].unique().tolist())
        if unknown := sorted(set(wanted) - present):
            cause = f"there is no track {unknown[0]}."
            raise InputError(cause, "See tracks.csv for the numbers.", folder)
        rows = self._table["track"].value_counts()[sorted(set(wanted) or present)]
        shares = (rows.cumsum() - rows) * share[1] // max(rows.sum(), 1)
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
            life = path["frame"].min(), path["frame"].max() + 1
            crowd = self._table.iloc[slice(*np.searchsorted(self._table["frame"], life))]
            yield animal, _build_flight(self._rig, self._up, path, seen, crowd)
