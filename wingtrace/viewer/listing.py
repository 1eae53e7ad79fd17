"""The table of tracks, a page at a time."""

from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.core.errors import InputError, listing
from wingtrace.core.mends import DELETED, Mends
from wingtrace.viewer.contents import Contents

_PAGE = 100
POOR_FIRST = "poor"


def _summarised(contents: Contents, mends: Mends) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"track": own.numbers, "frame": own.frames, "speed": own.speeds, **own.measures},
            copy=False,
        )
        for own in contents.paths
    ]
    groups = (pd.concat(parts) if len(parts) > 1 else parts[0]).groupby("track")
    table = groups.mean().drop(columns="frame")
    table["speed"] *= contents.fps or 1
    table.insert(0, "start", groups["frame"].min())
    table.insert(1, "frames", groups["frame"].max() + 1 - table["start"])
    if (pose := contents.ready_pose) is not None:
        numbers = mends.numbers(pose["track"].to_numpy(), pose["frame"].to_numpy())
        table = table.join(pose[["quality", "poor_fit"]].groupby(numbers).mean())
    return table.drop(index=DELETED, errors="ignore").reset_index()


def _poor_first(table: pd.DataFrame) -> pd.DataFrame:
    """By the pose's fit, then the views' agreement, the detector's doubt, and shortness."""
    keys = {
        "poor_fit": False,
        "quality": True,
        "error_px": False,
        "confidence": True,
        "frames": True,
    }
    known = [name for name in keys if name in table]
    return table.sort_values(known, ascending=[keys[name] for name in known], kind="stable")


class Listing:
    def __init__(self, contents: Contents) -> None:
        self._contents, self._lock = contents, Lock()
        self._made_for: object = None
        self._table = pd.DataFrame({"track": np.zeros(0, np.int64)})

    def page(self, mends: Mends, by: str, descending: bool, first: int) -> dict[str, Any]:
        with self._lock:
            wanted = mends, self._contents.ready_pose is None
            if self._contents.paths and wanted != self._made_for:
                self._table, self._made_for = _summarised(self._contents, mends), wanted
            table = self._table
        if by not in (*table, POOR_FIRST):
            raise InputError(f"there is no column {by}.", f"There are {listing(table)}.")
        if by == POOR_FIRST:
            table = _poor_first(table)
        else:
            table = table.sort_values(by, ascending=not descending, kind="stable")
        rows = table.iloc[first : first + _PAGE].to_dict("records")
        return {"count": len(table), "columns": list(table), "rows": rows}
