import re

import numpy as np
import pandas as pd
import pytest

from tests.scenes import as_grid, distance, said
from wingtrace import read_tracks


def assert_same_points(ours, theirs, tolerance):
    ours, theirs = read_tracks(ours).table, read_tracks(theirs).table
    both = theirs.merge(ours, on=["frame", "keypoint"], suffixes=("", "_ours"))
    assert len(both) == len(theirs) > 0
    for column in ("x", "y", "z", "error_px"):
        np.testing.assert_allclose(both[f"{column}_ours"], both[column], rtol=0, atol=tolerance)


@pytest.mark.parametrize("part", ["15000", "1000TMC"])
@pytest.mark.parametrize("origin", ["top-left", "bottom-left"])
def test_dltdv7s_own_points_and_residuals_are_repeated(cli, data, part, origin):
    folder = data / "tri-cave-bats-dltdv7"
    rig = ("--rig", *folder.glob("*dltCoefs*"), "--origin", origin)
    summary = cli("triangulate", *folder.glob(f"*{part}xypts.csv"), *rig, "--method", "dltdv")
    assert said(summary["warnings"], "left and right wings swap") == (origin == "top-left")
    assert_same_points("tracks.csv", *folder.glob(f"*{part}xyzpts.csv"), 2e-6)


@pytest.mark.parametrize("rig", [None, "rig.toml", "dltCoefs.csv"])
def test_dltdv8s_own_points_are_repeated_even_through_a_converted_rig(cli, data, rig):
    project = data / "tri-windtunnel-bats-dltdv8/april2_FE404_F2_dvProject.mat"
    cli("convert", project, "saved_xyzpts.csv")
    cli("convert", project, "saved_xyzres.csv")
    if rig:
        cli("convert", project, rig)
    cli("triangulate", project, "--rig", rig or project, "--method", "dltdv")
    assert_same_points("tracks.csv", "saved_xyzpts.csv", 1e-8)


def test_smooth_deeplabcut_bats_lie_near_the_peoples_clicks(cli, data):
    arena, apart = data / "pose-arena-bats-dlc", []
    for flight in (path for path in arena.iterdir() if path.is_dir()):
        crops = [word for crop in flight.glob("*Cam*.mat") for word in ("--crop", crop)]
        options = ("--rig", *arena.glob("*easyWandData.mat"), *crops)
        cli("triangulate", *flight.glob("*.csv"), *options, "--smooth", "-o", "smooth.parquet")
        found = as_grid(read_tracks("smooth.parquet"))
        for project in flight.glob("*dvProject.mat"):
            cli("triangulate", project, *options, "--method", "linear", "-o", "clicks.parquet")
            clicks = read_tracks("clicks.parquet")
            apart.extend(distance(found[clicks.frames, clicks.codes("keypoint")], clicks.positions))
    assert len(apart) > 500
    assert np.fmin(apart, 0.020).mean() <= 0.0034


def test_the_copied_camera_of_the_sleap_rig_is_named_and_left_out(cli, data):
    folder = data / "sleap-mouse-4view"
    summary = cli(
        "triangulate", *folder.glob("*/*.analysis.h5"), "--rig", folder / "calibration.toml"
    )
    assert said(summary["warnings"], "side disagrees with the other cameras in 100%")
    assert summary["points"] == 1800
    assert summary["error_px"] < 7


def test_eight_fish_in_views_of_unequal_length(cli, data):  # pitfall 13
    folder = data / "swarm-fish-madlc"
    summary = cli(
        "triangulate", *sorted(folder.glob("V*/*.csv")), "--rig", *folder.glob("*Coefs.csv")
    )
    assert said(summary["warnings"], "cam1 has 310 and cam2 has 304")
    assert (summary["tracks"], summary["keypoints"], summary["frames"]) == (8, 4, 304)
    assert re.search(r"cam2 shows each instant 6\.[23]\d? frames earlier", str(summary["warnings"]))
    assert summary["error_px"] < 2  # 7.4 px without the repair


def test_deeplabcuts_own_h5_and_csv_hold_the_same_labels(data):
    tables = [read_tracks(path).table for path in data.glob("dlc-openfield/*/*/CollectedData*")]
    pd.testing.assert_frame_equal(*tables)
