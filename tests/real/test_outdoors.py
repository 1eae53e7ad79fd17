import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import wingtrace
from wingtrace.simulate.scoring import score


def share_near(points, table, reach_px):
    places = [own[["x", "y", "frame"]] * [1, 1, 1000] for own in (points, table)]
    return np.mean(KDTree(places[1]).query(places[0])[0] < reach_px)


@pytest.mark.parametrize("camera", [1, 2])
def test_a_bat_beside_a_rotor_keeps_one_track_and_the_rotor_is_named(cli, data, camera):
    folder = data / "turbine-bats" / "bat"
    summary = cli("track", folder / f"cam{camera}.mkv", "-o", "out")
    table, theirs = pd.read_csv("out/tracks.csv"), pd.read_csv(folder / f"IM_PTS_cam{camera}.csv")
    bat = table[table["track"] == table["track"].mode()[0]]
    assert summary["tracks"] <= 5
    assert share_near(bat, theirs.assign(frame=theirs["nr"] - 56064), 2) * len(bat) > 190
    assert "blind" in summary["warnings"][0]


@pytest.mark.parametrize("clip", ["IR_BIRD_053", "IR_BIRD_065", "IR_BIRD_029", "IR_BIRD_009"])
def test_birds_are_told_from_lamps_and_trees_as_they_hover_and_as_the_camera_pans(cli, data, clip):
    folder = data / "halmstad-birds"
    cli("track", folder / f"{clip}.mp4", "-o", "out")
    table, boxes = pd.read_csv("out/tracks.csv"), pd.read_csv(folder / "boxes.csv")
    boxes = boxes[boxes["clip"] == clip]
    assert min(share_near(boxes, table, 8), share_near(table, boxes, 8)) > 0.95


@pytest.mark.parametrize("case", ["shake-1px", "two-polarities"])
def test_bats_before_shaken_trees_or_two_shades_keep_their_identities(cli, cases, case):
    folder = cases / case
    videos, rig = sorted(folder.glob("cam*.mp4")), folder / "rig.toml"
    summary = cli("track", *videos, "--rig", rig, "--fps", 131.5, "-o", "out")
    truth = pd.read_csv(folder / "truth.csv")[["frame", "track", "x", "y", "z"]]
    truth = wingtrace.Tracks(truth.assign(keypoint=pd.Categorical(["center"] * len(truth))))
    assert (summary["tracks"], summary["warnings"]) == (12, [])
    assert score(wingtrace.read_tracks("out/tracks.csv"), truth, 0.1).idf1 > 0.9
