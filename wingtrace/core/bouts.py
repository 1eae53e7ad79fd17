"""Stretches of frames in which an animal behaves in a named way."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Ints

UNSCORED = "unscored"  # a behaviour of this name marks frames that nobody looked at
EVERY_TRACK = -1


@dataclass(frozen=True, eq=False)
class Bouts:
    """One row of `table` for each bout `[start, stop)`, in order of start.

    The columns are `behavior`, `start`, `stop` and `track`, which is `EVERY_TRACK` if the bout
    belongs to no one animal; then `score` and `individual`, if they are known. `behaviors` also
    lists those without a bout. `frame_count` and `fps` are the recording's, if the source says.
    """

    table: pd.DataFrame
    behaviors: tuple[str, ...]
    frame_count: int | None = None
    fps: float | None = None

    @classmethod
    def of(
        cls,
        behavior: Sequence[str],
        start: ArrayLike,
        stop: ArrayLike,
        track: ArrayLike = EVERY_TRACK,
        *,
        behaviors: Iterable[str] = (),
        frame_count: int | None = None,
        fps: float | None = None,
        **more: ArrayLike,
    ) -> "Bouts":
        columns = {
            "behavior": pd.array(list(behavior), dtype="str"),
            "start": np.asarray(start, np.int64),
            "stop": np.asarray(stop, np.int64),
            "track": np.broadcast_to(np.asarray(track, np.int64), len(behavior)),
        }
        table = pd.DataFrame(columns | more).sort_values(["start", "track"], kind="stable")
        names = tuple(dict.fromkeys([*behaviors, *table["behavior"].unique()]))
        return cls(table.reset_index(drop=True), names, frame_count, fps)

    def __len__(self) -> int:
        return len(self.table)

    def column(self, name: str) -> Ints:
        """`start`, `stop` or `track`."""
        values: Ints = self.table[name].to_numpy(np.int64)
        return values

    def stretches(self) -> tuple[Ints, Ints, Ints]:
        return self.column("track"), self.column("start"), self.column("stop")

    def only(self, behaviors: Sequence[str]) -> "Bouts":
        kept = self.table[self.table["behavior"].isin(behaviors)]
        return replace(self, table=kept, behaviors=tuple(behaviors))
