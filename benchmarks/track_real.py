"""`track` with its defaults on real recordings, against what their makers found in them."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, print_table
from scipy.spatial import KDTree

import wingtrace
import wingtrace as wt
from wingtrace.formats.results import read_view_table, split_view, view_path
from wingtrace.video.reader import open_video

THERMAL, CAVE = DATA / "bu-bats-thermal", DATA / "swarm-cave-bats-2d"


def hot_pixels():
    """Pixels whose median over time is far from that of all around them."""
    with open_video(THERMAL / "frames") as video:
        still = np.median(video.spread(15), axis=0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(still, 2, "edge"), (5, 5))
    return np.argwhere(np.abs(still - np.median(around, axis=(2, 3))) > 15)[:, ::-1]


def thermal(folder):
    wt.track([THERMAL / "frames"], folder)
    table = wingtrace.read_tracks(folder / "tracks.csv").table
    supplied = [np.loadtxt(p, delimiter=",") for p in sorted((THERMAL / "localization").iterdir())]
    distances = np.concatenate(
        [
            KDTree(rows[["x", "y"]]).query(supplied[frame])[0]
            for frame, rows in table.groupby("frame")
        ]
    )
    hot = hot_pixels()
    on_hot = (KDTree(hot).query(table[["x", "y"]])[0] < 2).astype(float)
    yield (
        "Supplied points found within 8 px",
        f"{np.sum(distances < 8) / sum(map(len, supplied)):.1%}",
    )
    yield (
        "Frames in the median row's track",
        f"{table.groupby('track')['x'].transform('size').median():.0f}",
    )
    resting = table.assign(on_hot=on_hot).groupby("track")["on_hot"].mean() > 0.5
    yield (
        f"Tracks mostly on one of the {len(hot)} hot or dead pixels",
        f"{resting.sum()} of {len(resting)}",
    )


def cave(folder):
    """The authors numbered their tracks anew, so their rows are found in ours by position.

    An identity is recovered if each of its views belongs mostly to the same animal of ours, and
    one seen by a single camera if no animal of ours ties it to another identity.
    """
    rig = {"rig": next(CAVE.glob("*dltCoefs*")), "origin": "bottom-left", "size": (640, 512)}
    wt.track(sorted(CAVE.glob("K*7000_tracks.csv")), folder, **rig)
    theirs = pd.read_csv(next(CAVE.glob("matched*"))).assign(y=lambda rows: 512 - rows["y"])
    for camera, rows in theirs.groupby("cid"):
        ours = split_view(read_view_table(view_path(folder, f"cam{camera}")))[0]
        places = [part[["x", "y", "frame"]] * [1, 1, 100] for part in (ours, rows)]
        apart, nearest = KDTree(places[0]).query(places[1])
        theirs.loc[rows.index, "animal"] = np.where(apart < 5, ours["animal"][nearest], -1)
    placed = theirs[theirs["animal"] >= 0].groupby("id")["animal"].agg(lambda ours: ours.mode()[0])
    views = theirs.groupby("point_id")["id"].unique()
    animals = [set(placed.reindex(ids).fillna(-1)) for ids in views]
    own = [
        (ours - {-1}).isdisjoint(set().union(*animals[:i], *animals[i + 1 :]))
        for i, ours in enumerate(animals)
    ]
    verdicts = list(zip(views, animals, own, strict=True))
    matched = [
        is_own and len(ours) == 1 and -1 not in ours
        for ids, ours, is_own in verdicts
        if len(ids) > 1
    ]
    alone = [is_own for ids, _, is_own in verdicts if len(ids) == 1]
    yield "The authors' identities recovered", f"{sum(matched) + sum(alone)} of {len(views)}"
    yield "Of those seen by two or three cameras", f"{sum(matched)} of {len(matched)}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("bu-bats-thermal", "Result"), thermal(Path(scratch) / "thermal"))
        print()
        print_table(("swarm-cave-bats-2d", "Result"), cave(Path(scratch) / "cave"))
