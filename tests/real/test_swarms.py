import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree


def test_the_bats_of_a_real_emergence_are_found_and_followed(cli, data):
    folder = data / "bu-bats-thermal"
    assert cli("track", folder / "frames", "-o", "out")["warnings"] == []
    table = pd.read_csv("out/tracks.csv")
    supplied = [
        np.loadtxt(path, delimiter=",") for path in sorted((folder / "localization").iterdir())
    ]
    apart = [
        KDTree(table.query("frame == @frame")[["x", "y"]]).query(points)[0]
        for frame, points in enumerate(supplied)
    ]
    tracks = table.groupby("track")
    assert np.mean(np.concatenate(apart) < 8) > 0.95
    assert tracks["x"].transform("size").median() >= 100
    assert np.hypot(tracks["x"].agg(np.ptp), tracks["y"].agg(np.ptp)).min() > 3


def test_cave_bats_numbered_apart_in_each_camera_are_matched_as_their_authors_did(cli, data):
    folder = data / "swarm-cave-bats-2d"
    rig = ("--rig", next(folder.glob("*dltCoefs*")), "--size", "640x512")
    files = sorted(folder.glob("K*7000_tracks.csv"))
    assert "flipping y" in " ".join(cli("track", *files, *rig, "-o", "out")["warnings"])
    rig = *rig, "--origin", "bottom-left"
    repaired = cli("track", *files, *rig, "-o", "repaired")
    assert re.match(r"cam3 gained 1 frame at its frame (59|60)", repaired["warnings"][0])
    # The authors matched the first 25 frames, which come before that.
    plain = cli("track", *files, *rig, "--no-repair", "-o", "out")
    assert repaired["error_px"] < 0.8 * plain["error_px"]
    theirs = pd.read_csv(next(folder.glob("matched*"))).assign(y=lambda rows: 512 - rows["y"])
    theirs = theirs.groupby("point_id").filter(lambda rows: rows["cid"].nunique() > 1)
    for camera, rows in theirs.groupby("cid"):
        ours = pd.read_parquet(f"out/views/cam{camera}.parquet")
        places = [part[["x", "y", "frame"]] * [1, 1, 100] for part in (ours, rows)]
        theirs.loc[rows.index, "animal"] = ours["animal"].to_numpy()[
            KDTree(places[0]).query(places[1])[1]
        ]
    pairs = (
        theirs.query("animal >= 0")
        .groupby(["point_id", "cid"])["animal"]
        .agg(lambda ours: ours.mode()[0])
    )
    assert len(pairs) == theirs["id"].nunique()
    assert pairs.groupby("point_id").nunique().tolist() == [1] * 8
    assert pairs.nunique() == 8


def test_trackmates_spot_tables_are_read(cli, data):
    folder = data / "swarm-cave-bats-2d"
    rig = ("--rig", next(folder.glob("*dltCoefs*")), "--size", "640x512", "--origin", "bottom-left")
    cameras = cli("track", *sorted(folder.glob("K*_1000.csv")), *rig, "-o", "out")["cameras"]
    assert [camera["detections"] for camera in cameras] == [247, 317, 249]
    assert min(camera["matched"] for camera in cameras) > 200


def test_unlinked_detections_give_flights_at_a_bats_speed(cli, data):
    folder = data / "bats-ushichka-3view"
    rig = (
        "--rig",
        next(folder.glob("*/*dltCoefs.csv")),
        "--size",
        "640x512",
        "--origin",
        "bottom-left",
    )
    summary = cli("track", next(folder.glob("*/*97000_battracks.csv")), *rig, "-o", "out")
    steps = pd.read_csv("out/tracks.csv").groupby("track")[["x", "y", "z"]].diff().dropna()
    assert summary["error_px"] < 1
    assert 25 * np.median(np.linalg.norm(steps, axis=1)) == pytest.approx(3.5, abs=1.5)
