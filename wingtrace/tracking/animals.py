"""The table of animals: for each track, when it was seen, how far it went and how it looked."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Ints, norm
from wingtrace.core.track_table import UNIT, get_unit
from wingtrace.core.tracks import Tracks

VIEW_COLUMNS = ("animal", "x", "y", "shift_x", "shift_y", "size_px", "contrast", "sign", "score")
_KEYS = ["camera", "track"]
_FIRST, _LAST = ([f"{end}_{axis}" for axis in "xyz"] for end in ("first", "last"))
_MAX_TABLES = 64  # tables that are held before they are merged


def _merge_paths(pieces: pd.DataFrame) -> pd.DataFrame:
    """One piece of path for each keypoint of each track, with the steps between its pieces."""
    keys = [*_KEYS, "keypoint"]
    pieces = pieces.sort_values([*keys, "start"])
    steps = norm(pieces[_FIRST].to_numpy() - np.roll(pieces[_LAST].to_numpy(), 1, axis=0))
    pieces = pieces.assign(travel=pieces["travel"] + steps * pieces.duplicated(keys))
    groups = pieces.groupby(keys)
    firsts, lasts = groups[["start", *_FIRST]].first(), groups[["stop", *_LAST]].last()
    sums = groups[["points", "frames", "travel"]].sum()
    return pd.concat([firsts, lasts, sums], axis=1).reset_index()


def _merge_appearance(pieces: pd.DataFrame, keys: list[str] = _KEYS) -> pd.DataFrame:
    groups = pieces.groupby(keys)
    return groups.sum(min_count=1).assign(score=groups["score"].max()).reset_index()


class _RunningTable:
    """Rows that are merged as they come, so that memory grows only with the number of tracks."""

    def __init__(self, merge: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        self._merge, self._tables = merge, list[pd.DataFrame]()

    def add(self, rows: pd.DataFrame) -> None:
        if len(rows) or not self._tables:
            self._tables.append(self._merge(rows))
        if len(self._tables) > _MAX_TABLES:
            self._tables = [self.merged()]

    def merged(self) -> pd.DataFrame:
        return self._merge(pd.concat(self._tables, ignore_index=True))


class AnimalTally:
    """Builds the table from a recording's tracks and views, whole or in consecutive batches.

    `cameras` are the names of those that each number their own tracks: none in 3D or for one.
    """

    def __init__(self, cameras: list[str]) -> None:
        self._cameras = cameras if len(cameras) > 1 else []
        self._paths, self._appearance = (
            _RunningTable(_merge_paths),
            _RunningTable(_merge_appearance),
        )
        self._unit: str | None = None
        self.add_view(0, pd.DataFrame({"animal": np.empty(0, np.int64)}))

    def camera_numbers(self, tracks: Tracks) -> Ints:
        """Each row's place among the `cameras`, of which the tracks may have only some."""
        if not self._cameras or not len(tracks):
            return np.zeros(len(tracks), np.int64)
        numbers: Ints = pd.Index(self._cameras).get_indexer(tracks.cameras)
        return numbers[tracks.codes("camera")]

    def add_tracks(self, tracks: Tracks) -> None:
        table = tracks.table
        self._unit = self._unit or get_unit(table)
        places = table.reindex(columns=list("xyz"), fill_value=0.0).to_numpy(np.float64).T
        rows = pd.DataFrame(
            {
                "camera": self.camera_numbers(tracks),
                "track": table["track"].to_numpy(),
                "keypoint": table["keypoint"].astype("str").to_numpy(),
                "start": tracks.frames,
                "stop": tracks.frames + 1,
                "frames": table["views"].to_numpy() > 0 if "views" in table else True,
                **dict(zip([*_FIRST, *_LAST], [*places, *places], strict=True)),
            }
        )
        rows["frames"] &= ~rows.duplicated([*_KEYS, "start", "frames"])
        self._paths.add(rows.assign(points=1, travel=0.0))

    def add_view(self, camera: int, view: pd.DataFrame) -> None:
        """`view` has those of VIEW_COLUMNS that are known."""
        view = view[view["animal"] >= 0]
        rows = view.reindex(columns=VIEW_COLUMNS[1:]).astype(np.float64)
        x, y = (rows.pop(axis) - rows.pop(f"shift_{axis}").fillna(0) for axis in "xy")
        sums = {"rows": 1, "x": x, "y": y, "squares": x**2 + y**2}
        self._appearance.add(rows.assign(camera=camera, track=view["animal"], **sums))

    def places(self) -> pd.DataFrame:
        """Each track's mean `x`, `y` and `size_px` in each camera, and its `scatter_px` there."""
        sums = self._appearance.merged()
        means = sums[["x", "y", "squares", "size_px"]].div(sums["rows"], axis=0)
        variance = (means.pop("squares") - means["x"] ** 2 - means["y"] ** 2).clip(lower=0)
        return sums[[*_KEYS, "rows"]].join(means).assign(scatter_px=np.sqrt(variance))

    def table(self, fps: float | None) -> pd.DataFrame:
        """The rows of animals.csv."""
        paths, appearance = self._paths.merged(), self._appearance.merged()
        table = paths.groupby(_KEYS).agg({"start": "min", "stop": "max", "frames": "sum"})
        # Of several keypoints, the one that is best seen and swings least stands for the body.
        ranked = paths.assign(off=paths["keypoint"] != "center", few=-paths["points"])
        body = ranked.sort_values(["off", "few", "travel"]).groupby(_KEYS).first()
        seconds = (body["stop"] - 1 - body["start"]) / (fps or np.nan)
        if not self._cameras:
            appearance = _merge_appearance(appearance.assign(camera=0))
        appearance = appearance.set_index(_KEYS).reindex(table.index)
        table = table.assign(
            travel=body["travel"].round(4),
            speed=(body["travel"] / seconds.where(seconds > 0)).round(4),
            size_px=(appearance["size_px"] / appearance["rows"]).round(2),
            contrast=(appearance["contrast"] / appearance["rows"]).round(2),
            shade=np.sign(appearance["sign"] + 0.5).map({1: "bright", -1: "dark"}).astype("str"),
            score=appearance["score"].round(3),
        ).reset_index()
        if self._unit:  # of the travel and the speed
            table[UNIT] = pd.Series(str(self._unit), table.index, "str")
        names = table.pop("camera").map(dict(enumerate(self._cameras))).astype("str")
        return table.assign(camera=names) if self._cameras else table
