"""Positions over time: the one shape that every point format is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wingtrace.core import track_arrays
from wingtrace.core.arrays import Floats, Ints, expand_ranges, is_seen
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.limits import require_table
from wingtrace.core.track_table import UNIT, check_dataframe, get_unit, with_unit
from wingtrace.core.units import choose_unit, find_unit, metres_in

if TYPE_CHECKING:
    import xarray

_SLOWEST_FPS = 5  # below any video camera; thermal ones go down to 7.5
_SPARSE = "Write the tracks format, or a sparse .tsv, which hold only what was seen."


@dataclass(frozen=True)
class Label:
    """What a series of positions belongs to."""

    keypoint: str
    track: int = 0
    camera: str | None = None
    individual: str | None = None


def categorical(names: Sequence[str | None], series: Ints) -> pd.Categorical:
    """`names[series]`, with the names in the order in which they are listed."""
    codes, categories = pd.factorize(pd.Index(names, dtype="str"))
    return pd.Categorical.from_codes(codes[series], categories)


def _require_whole(**values: Any) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and float(value) >= 0 == value % 1):
            raise InputError(f"`{name}` is {value!r}.", "Give a whole number, 0 or more.")


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row of `table` for each keypoint that was seen in each frame.

    The columns are `frame`, `track`, `keypoint`, `x`, `y`, then `z` in space, and whatever else
    is known. Pixels of several cameras have a `camera` column, and named animals an `individual`.
    Points in space that are not in metres have a `length_unit`. Methods return changed copies.

        wings = wingtrace.Tracks(table).select(keypoints=["tipL", "tipR"]).lowpass(30, fps=500)

    Args:
        table: A DataFrame with at least `frame`, `x` and `y`, in pixels or in the world's unit.
            Rows without a position are left out.
        frame_count: The length of the recording, empty frames included, if it is known.
    """

    table: pd.DataFrame
    frame_count: int | None = None

    def __post_init__(self) -> None:
        table, length = check_dataframe(self.table)
        vars(self).update(table=table, frame_count=max(self.frame_count or 0, length))

    @classmethod
    def from_array(
        cls,
        positions: ArrayLike,
        keypoints: Sequence[str] | None = None,
        *,
        confidence: ArrayLike | None = None,
        fps: float | None = None,
    ) -> "Tracks":
        """Make tracks from an array with a row for every frame.

        Args:
            positions: (frames, tracks, keypoints, 2 or 3), NaN where unseen. For one animal
                (frames, keypoints, 2 or 3) will do, and for one point (frames, 2 or 3).
            keypoints: Their names. Default: pt1, pt2..., or center if there is one.
            confidence: From 0 to 1, in the shape of `positions` without its last axis.
            fps: Frames per second, which gives a `time` column in seconds.
        """
        require_positive(fps, "`fps`")
        table = track_arrays.table_from_array(positions, keypoints, confidence)
        return cls(table, np.shape(positions)[0]).timed(fps)

    @classmethod
    def from_xarray(cls, dataset: "xarray.Dataset") -> "Tracks":
        """Make tracks from the poses or bounding boxes that the package movement has loaded.

        Args:
            dataset: Has `position` over time, space, keypoint and individual.
        """
        table, length, fps = track_arrays.table_from_dataset(dataset)
        stated = (dataset["position"].attrs | dataset.attrs).get("space_unit")
        return cls(with_unit(table, find_unit(stated)), length).timed(fps)

    @classmethod
    def from_entries(
        cls,
        labels: Sequence[Label],
        series: Ints,
        frames: Ints,
        positions: Floats,
        frame_count: int | None = None,
        extras: Mapping[str, Floats] | None = None,
    ) -> "Tracks":
        """Make tracks from a list of entries, as the readers of sparse files do.

        Args:
            labels: What each series belongs to, as `series()` gives them.
            series: (entries,) indices into `labels`.
            frames: (entries,) frame numbers.
            positions: (entries, 2 or 3); those with NaN are left out.
            frame_count: The length of the recording in frames.
            extras: More columns by name, each (entries,).
        """
        seen = is_seen(positions)
        series = series[seen]
        columns = {
            "frame": frames[seen].astype(np.int64),
            "track": np.array([label.track for label in labels], dtype=np.int64)[series],
            "keypoint": categorical([label.keypoint for label in labels], series),
            **dict(zip("xyz", positions[seen].T, strict=False)),
            **{name: values[seen] for name, values in (extras or {}).items()},
        }
        for name in ("camera", "individual"):
            if any(names := [getattr(label, name) for label in labels]):
                columns[name] = categorical(names, series)
        return wrap_table(pd.DataFrame(columns), frame_count)

    @classmethod
    def from_grid(
        cls,
        labels: Sequence[Label],
        positions: Floats,
        frames: Ints | None = None,
        extras: Mapping[str, Floats] | None = None,
    ) -> "Tracks":
        """Make tracks from a column for each series, as the readers of wide tables do.

        Args:
            labels: What each series belongs to, as `series()` gives them.
            positions: (rows, labels, 2 or 3), NaN where unseen.
            frames: (rows,) frame numbers. Default: the rows count the frames.
            extras: More columns by name, each (rows, labels).
        """
        frames = np.arange(len(positions)) if frames is None else frames
        rows, series = np.nonzero(is_seen(positions))
        picked = {name: values[rows, series] for name, values in (extras or {}).items()}
        count = int(frames.max(initial=-1)) + 1
        return cls.from_entries(
            labels, series, frames[rows], positions[rows, series], count, picked
        )

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} points", f"{self.table['track'].nunique():,} tracks"]
        parts += [f"{self.length:,} frames", f"keypoints {listing(self.keypoints, 6)}"]
        return f"<Tracks in {len(self.axes)}D: {', '.join(parts)}>"

    @property
    def axes(self) -> list[str]:
        return ["x", "y", "z"] if "z" in self.table else ["x", "y"]

    @property
    def unit(self) -> str:
        """Of the positions: "px" in an image; in space "m", unless the table states another."""
        return str(get_unit(self.table) or "m") if "z" in self.table else "px"

    @property
    def positions(self) -> Floats:
        """(rows, 2) pixels or (rows, 3) points."""
        positions: Floats = self.table[self.axes].to_numpy(dtype=np.float64)
        return positions

    @property
    def frames(self) -> Ints:
        frames: Ints = self.table["frame"].to_numpy()
        return frames

    @property
    def length(self) -> int:
        """How many frames the recording has, as far as is known."""
        return max(self.frame_count or 0, int(self.frames.max(initial=-1)) + 1)

    @property
    def keypoints(self) -> list[str]:
        return list(self.table["keypoint"].cat.categories)

    @property
    def cameras(self) -> list[str]:
        return list(self.table["camera"].cat.categories) if "camera" in self.table else []

    @property
    def individuals(self) -> dict[int, str]:
        """The name of each track that has one."""
        if "individual" not in self.table:
            return {}
        named = self.table[["track", "individual"]].dropna().drop_duplicates("track")
        return dict(sorted(zip(named["track"], named["individual"], strict=True)))

    @property
    def fps(self) -> float | None:
        """The frame rate that the `time` column implies; None unless that spans two frames."""
        if "time" not in self.table:
            return None
        times = self.table["time"].to_numpy(np.float64)
        frames, times = self.frames[np.isfinite(times)], times[np.isfinite(times)]
        if not len(frames) or np.ptp(frames) == 0:
            return None
        since, elapsed = frames - frames.mean(), times - times.mean()
        interval = float(since @ elapsed / (since @ since))
        # Times that were rounded may be off by half a frame or so; a dropped frame shows as more.
        if interval <= 0 or np.ptp(elapsed - interval * since) > 0.9 * interval:
            raise InputError(
                "the time column does not advance evenly with the frame.",
                "Number the frames by their time, the same for all animals; or, if the frame "
                "numbers are right, give `fps`.",
            )
        if interval * _SLOWEST_FPS > 1:
            warn(
                f"the time column gives only {1 / interval:.3g} frames a second. It must be in "
                "seconds, not in milliseconds or frames; `fps` overrules it."
            )
        return float(f"{1 / interval:.6g}")

    def to_array(self, column: str | None = None) -> Floats:
        """Give (frames, tracks, keypoints, 2 or 3) positions from frame 0, NaN where unseen.

        The tracks are in the order of their numbers.

        Args:
            column: Give this column instead, such as "confidence", without the last axis.
        """
        if column and column not in self.table:
            raise InputError(f"there is no column {column}.", f"There are {listing(self.table)}.")
        columns = [column] if column else self.axes
        grid = track_arrays.array_from_table(self._recheck().table, columns, range(self.length))
        return grid[..., 0] if column else grid

    def to_xarray(self) -> "xarray.Dataset":
        """Give a Dataset as the package movement has it; needs the extra [export]."""
        named = self.individuals
        names = [named.get(track, f"track{track}") for track in np.unique(self.table["track"])]
        frames = range(self.frames.min(initial=self.length), self.length)
        return track_arrays.dataset_from_table(self._recheck().table, frames, names, self.fps)

    def select(
        self,
        *,
        tracks: int | Sequence[int] | None = None,
        keypoints: str | Sequence[str] | None = None,
        cameras: str | Sequence[str] | None = None,
        start: int = 0,
        stop: int | None = None,
        min_confidence: float = 0.0,
    ) -> "Tracks":
        """Keep some of the rows. Frames and tracks keep their numbers.

        Args:
            tracks: Their numbers.
            keypoints: Their names, in the order that they shall have.
            cameras: Their names, likewise.
            start: The first frame.
            stop: The first frame to leave out.
            min_confidence: From 0 to 1. Points without a confidence are kept.
        """
        _require_whole(start=start, stop=stop)
        if not isinstance(min_confidence, Real) or not 0 <= float(min_confidence) <= 1:
            raise InputError(f"`min_confidence` is {min_confidence!r}.", "Give from 0 to 1.")
        table, stop = self.table, self.length if stop is None else min(stop, self.length)
        is_kept = (start <= self.frames) & (self.frames < stop)
        if "confidence" in table:
            is_kept &= ~(table["confidence"] < min_confidence).to_numpy()
        wanted = {
            name: self._require_known(name, np.atleast_1d(values).tolist())
            for name, values in (("track", tracks), ("keypoint", keypoints), ("camera", cameras))
            if values is not None
        }
        for name, values in wanted.items():
            is_kept &= table[name].isin(values).to_numpy()
        table = table[is_kept].reset_index(drop=True)
        ordered = {n: table[n].cat.set_categories(v) for n, v in wanted.items() if n != "track"}
        return wrap_table(table.assign(**ordered), stop)

    def rename(
        self,
        keypoints: Mapping[str, str] | None = None,
        *,
        cameras: Mapping[str, str] | None = None,
    ) -> "Tracks":
        """Give keypoints or cameras new names.

        Args:
            keypoints: The new name for each old one that is to change, as {"pt1": "head"}.
            cameras: The same for cameras.
        """
        table = self.table
        for name, mapping in (("keypoint", keypoints), ("camera", cameras)):
            if mapping:
                self._require_known(name, list(mapping))
                new = [mapping.get(old, old) for old in table[name].cat.categories]
                if len(set(new)) < len(new):
                    raise InputError(f"two {name}s would have one name.", "Give each its own.")
                table = table.assign(**{name: table[name].cat.rename_categories(new)})
        return replace_table(self, table)

    def interpolate(self, max_gap: int = 5) -> "Tracks":
        """Bridge each keypoint's short gaps with straight lines.

        The new rows have a position and a time, and NaN for the other measures.

        Args:
            max_gap: The longest gap to bridge, in frames. Nothing is added at a track's ends.
        """
        _require_whole(max_gap=max_gap)
        table, is_new = self._recheck()._by_series()
        frames = table["frame"].to_numpy()
        gaps = np.diff(frames) - 1
        before = np.flatnonzero(~is_new[1:] & (gaps > 0) & (gaps <= max_gap))
        owners, added = expand_ranges(frames[before] + 1, frames[before + 1])
        before = before[owners]
        share = (added - frames[before]) / (gaps[before] + 1)
        kept = [name for name in ("track", "keypoint", "camera", "individual") if name in table]
        rows = table[kept + [UNIT] * (UNIT in table)].iloc[before].assign(frame=added)
        for name in (*self.axes, *["time"] * ("time" in table)):
            values = table[name].to_numpy()
            rows[name] = values[before] + share * (values[before + 1] - values[before])
        table = pd.concat([table, rows]).sort_values(["frame", *kept[:3]], ignore_index=True)
        return replace_table(self, table)

    def lowpass(self, cutoff_hz: float, *, fps: float | None = None, order: int = 4) -> "Tracks":
        """Smooth the positions with a Butterworth filter, run both ways so that nothing is delayed.

        Each unbroken stretch of a keypoint is filtered on its own, so `interpolate` first.

        Args:
            cutoff_hz: The frequency whose amplitude is halved, in hertz.
            fps: Frames per second. Default: what the `time` column implies.
            order: The filter's order in each direction.
        """
        from scipy import signal  # slow to import

        require_positive(fps := self.fps if fps is None else fps, "`fps`")
        require_positive(cutoff_hz, "`cutoff_hz`")
        require_positive(order, "`order`")
        _require_whole(order=order)
        if not fps:
            raise InputError("the frame rate is not known.", "Give `fps`.")
        if not 0 < cutoff_hz < fps / 2:
            cause = f"`cutoff_hz` is {cutoff_hz:g}."
            raise InputError(cause, f"Give a frequency between 0 and {fps / 2:g}, half of `fps`.")
        table, is_new = (tracks := self._recheck())._by_series()
        is_new[1:] |= np.diff(table["frame"]) > 1
        bounds, period = np.append(np.flatnonzero(is_new), len(table)), fps / cutoff_hz
        sections = signal.butter(order, cutoff_hz, fs=fps, output="sos")
        positions = tracks.positions.copy()
        for start, stop in pairwise(bounds):
            if len(rows := table.index[start:stop]) > 2:
                # The filter starts at rest, so it would bend a steady flight at both ends.
                line = np.linspace(positions[rows[0]], positions[rows[-1]], len(rows))
                padding = min(len(rows) - 1, int(4 * period))
                positions[rows] = line + signal.sosfiltfilt(
                    sections, positions[rows] - line, axis=0, padlen=padding
                )
        lengths = np.diff(bounds)
        if short := lengths[lengths < period].sum():
            warn(
                f"{short} of {len(tracks)} points lie in stretches shorter than the cutoff's "
                f"period of {period:.3g} frames, and are hardly smoothed. `interpolate` bridges "
                "gaps."
            )
        return tracks.moved_to(positions)

    def _recheck(self) -> "Tracks":
        """The table may have been edited in place."""
        return Tracks(self.table, self.frame_count)

    def _by_series(self) -> tuple[pd.DataFrame, Any]:
        """The rows by series and frame, indexed by their places; and where a series begins."""
        keys = [name for name in ("camera", "track", "keypoint") if name in self.table]
        table = self.table.reset_index(drop=True).sort_values([*keys, "frame"])
        return table, ~table.duplicated(keys).to_numpy()

    def _require_known(self, column: str, wanted: list[Any]) -> list[Any]:
        numbers = np.unique(self.table["track"]).tolist() if column == "track" else []
        known = {"keypoint": self.keypoints, "camera": self.cameras}.get(column, numbers)
        if unknown := [name for name in wanted if name not in known]:
            cause = f"there is no {column} {listing(unknown)}."
            raise InputError(cause, f"Choose among {listing(known, 40) or 'none'}.")
        return list(dict.fromkeys(wanted))

    def codes(self, column: str) -> Ints:
        """Give each row's index into `keypoints` or `cameras`.

        Args:
            column: "keypoint" or "camera".
        """
        codes: Ints = self.table[column].cat.codes.to_numpy().astype(np.int64)
        return codes

    def moved_to(self, positions: Floats) -> "Tracks":
        """Replace the positions.

        Args:
            positions: (rows, 2) pixels or (rows, 3) points, in the order of the table.
        """
        columns = dict(zip(self.axes, positions.T, strict=True))
        return replace_table(self, self.table.assign(**columns))

    def in_unit(self, unit: str) -> "Tracks":
        """Convert points in space, and their error bars, to another unit.

        Args:
            unit: "m", "cm" or "mm".
        """
        if "z" not in self.table:
            raise InputError("these points are pixels, not lengths.", "Triangulate them first.")
        table, scale = self.table, metres_in(self.unit) / metres_in(unit)
        lengths = [name for axis in "xyz" for name in (axis, f"sigma_{axis}") if name in table]
        scaled = table.assign(**{name: table[name] * scale for name in lengths * (scale != 1)})
        return replace_table(self, with_unit(scaled, find_unit(unit)))

    def timed(self, fps: float | None) -> "Tracks":
        """Add or replace the `time` column, in seconds.

        Args:
            fps: Frames per second; None changes nothing.
        """
        return replace_table(self, self.table.assign(time=self.frames / fps)) if fps else self

    def per_camera(self) -> list["Tracks"]:
        """Give each camera's rows, without the `camera` column."""
        if not self.cameras:
            return [self]
        rest, camera = self.table.drop(columns="camera"), self.table["camera"]
        return [replace_table(self, rest[camera == name]) for name in self.cameras]

    def series(self) -> tuple[list[Label], Ints]:
        """Every keypoint of every track, in order, and the one that each row belongs to.

        A lone track keeps even the keypoints that were never seen, so that columns stay in place.
        """
        keypoints, names = self.keypoints, self.individuals
        tracks, track_codes = np.unique(self.table["track"].to_numpy(), return_inverse=True)
        keys = track_codes * len(keypoints) + self.codes("keypoint")
        present = np.unique(keys) if len(tracks) > 1 else np.arange(len(keypoints))
        owners = (tracks.tolist() or [0], *np.divmod(present, max(len(keypoints), 1)))
        labels = [
            Label(keypoints[keypoint], owners[0][track], individual=names.get(owners[0][track]))
            for track, keypoint in zip(*owners[1:], strict=True)
        ]
        return labels, np.searchsorted(present, keys)

    def spread(
        self, column_of_row: Ints, columns: int, values: Floats, remedy: str = _SPARSE
    ) -> Floats:
        """Lay values out as (frames, columns, ...), NaN where there is no row.

        Args:
            column_of_row: (rows,) the column that each row goes to.
            columns: How many columns there are.
            values: (rows, ...) what to put there.
            remedy: What the error suggests if the array would be too large.
        """
        require_table(self.length, columns * values[:1].size, remedy)
        grid = np.full((self.length, columns, *values.shape[1:]), np.nan)
        grid[self.frames, column_of_row] = values
        return grid


def wrap_table(table: pd.DataFrame, frame_count: int | None = None) -> Tracks:
    """Make `Tracks` without the checks, of a table that wingtrace made and that has its form."""
    tracks = object.__new__(Tracks)
    vars(tracks).update(table=table, frame_count=frame_count)
    return tracks


def replace_table(tracks: Tracks, table: pd.DataFrame) -> Tracks:
    """The same recording with another table of wingtrace's own making."""
    return wrap_table(table, tracks.frame_count)


def state_unit(tracks: Tracks, unit: str | None) -> Tracks:
    """The same numbers, stated to be in `unit` if one is given and the points are in space."""
    if not unit:
        return tracks
    return replace_table(tracks, with_unit(tracks.table, choose_unit(unit, get_unit(tracks.table))))
