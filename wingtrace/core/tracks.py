"""Positions over time: the one shape that every point format is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, is_seen
from wingtrace.core.limits import require_table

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


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row of `table` for each keypoint that was seen in each frame.

    The columns are `frame`, `track`, `keypoint`, `x`, `y`, then `z` in space, and whatever else
    is known. Pixels of several cameras have a `camera` column, and named animals an `individual`.
    `frame_count` is the length of the recording, empty frames included, if the source gives it.
    """

    table: pd.DataFrame
    frame_count: int | None = None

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
        """Entry i is `labels[series[i]]` at `frames[i]`; those without a position are dropped."""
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
        return cls(pd.DataFrame(columns), frame_count)

    @classmethod
    def from_grid(
        cls,
        labels: Sequence[Label],
        positions: Floats,
        frames: Ints | None = None,
        extras: Mapping[str, Floats] | None = None,
    ) -> "Tracks":
        """From (frames, labels, 2 or 3) positions, NaN if unseen. `extras` lack the last axis."""
        frames = np.arange(len(positions)) if frames is None else frames
        rows, series = np.nonzero(is_seen(positions))
        picked = {name: values[rows, series] for name, values in (extras or {}).items()}
        count = int(frames.max(initial=-1)) + 1
        return cls.from_entries(
            labels, series, frames[rows], positions[rows, series], count, picked
        )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def axes(self) -> list[str]:
        return ["x", "y", "z"] if "z" in self.table else ["x", "y"]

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

    def codes(self, column: str) -> Ints:
        """Each row's index into `keypoints` or `cameras`."""
        codes: Ints = self.table[column].cat.codes.to_numpy().astype(np.int64)
        return codes

    def moved_to(self, positions: Floats) -> "Tracks":
        columns = dict(zip(self.axes, positions.T, strict=True))
        return replace(self, table=self.table.assign(**columns))

    def timed(self, fps: float | None) -> "Tracks":
        """With a `time` column, if the frame rate is known."""
        return replace(self, table=self.table.assign(time=self.frames / fps)) if fps else self

    def per_camera(self) -> list["Tracks"]:
        if not self.cameras:
            return [self]
        rest, camera = self.table.drop(columns="camera"), self.table["camera"]
        return [replace(self, table=rest[camera == name]) for name in self.cameras]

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
        """(frames, columns, ...) `values`, NaN where there is no row."""
        require_table(self.length, columns * values[:1].size, remedy)
        grid = np.full((self.length, columns, *values.shape[1:]), np.nan)
        grid[self.frames, column_of_row] = values
        return grid
