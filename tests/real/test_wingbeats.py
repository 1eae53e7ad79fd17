import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import wingtrace
from wingtrace.core.tracks import Label


def test_real_bats_beat_every_13_frames_or_so(cli, data):
    cli("track", data / "bu-bats-thermal" / "frames", "-o", "out")
    cli("wingbeat", "out", "--fps", 131.5)
    seen, periods = (
        pd.read_parquet("out/views/cam1.parquet"),
        pd.read_csv("out/wingbeat.csv", index_col="track")["period_frames"],
    )
    sizes = seen[["width", "height"]].max(axis=1).groupby(seen["animal"])
    assert periods[(sizes.size() > 50) & (sizes.median() > 20)].between(11, 15).mean() >= 0.95
    assert periods.dropna().between(10, 16).mean() > 0.95


def test_the_hawkmoths_period_is_that_of_its_wing_tips(cli, data):
    cells = loadmat(data / "breslav-moth-labels" / "cam1_annotations_pts.mat")["cam_state_save"]
    points = np.abs(np.array([cell.ravel() for cell in cells.ravel()], float))[:, 1:].reshape(
        -1, 4, 2
    )
    wingtrace.write_tracks("moth.csv", wingtrace.Tracks.from_grid(list(map(Label, "abcd")), points))
    assert cli("wingbeat", "moth.csv", "--fps", 400)["median_period_frames"] == pytest.approx(
        14.47, rel=0.01
    )
