from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from tests.movers import acted
from wingtrace import Tracks, write_tracks
from wingtrace.core.tracks import Label

QUICK = ("--method", "frame-svm", "--fps", 25)


def performance(rng, bouts=12):
    actions = ["sway", "bounce"] * (bouts // 2)
    stops = np.cumsum(lengths := rng.integers(18, 30, bouts))
    table = pd.DataFrame({"behavior": actions, "start": stops - lengths, "stop": stops})
    return np.concatenate([acted(rng, *own) for own in zip(actions, lengths, strict=True)]), table


def test_behaviour_is_learnt_from_whichever_camera_shows_it(cli, rng):
    for name in "ab":
        volume, bouts = performance(rng)
        tifffile.imwrite(f"{name}1.tif", acted(rng, "swell", len(volume)))
        tifffile.imwrite(f"{name}2.tif", volume)
        bouts.to_csv(f"{name}.csv", index=False)
    kinds = ("--video-features", "hog-hof,cuboids")
    cli("behavior", "train", "a1.tif", "--video", "a2.tif", "--labels", "a.csv", *kinds, *QUICK)
    test = ("behavior", "evaluate", "behavior-model", "--labels", "b.csv", "--fps", 25)
    assert cli(*test, "b1.tif", "--video", "b2.tif")["frame_f1"] > 0.9
    assert cli(*test, "b2.tif", "--video", "b1.tif")["frame_f1"] < 0.7
    assert "1 cameras, where 2 are expected" in cli.error(*test, "b1.tif")
    tifffile.imwrite("wide.tif", np.hstack([volume, volume]))
    assert "48x96, where 48x48" in cli.error(*test, "b1.tif", "--video", "wide.tif")


@pytest.fixture
def pair(cli, rng):
    """Two animals side by side, whose tracks say nothing of what they do."""
    for name in "ab":
        (left, first), (right, second) = performance(rng), performance(rng, 16)
        shift = int(second.stop[0])
        second[["start", "stop"]] = (second[["start", "stop"]] - shift).clip(0, len(left))
        tifffile.imwrite(f"{name}.tif", np.dstack([left, right[shift:][: len(left)]]))
        bouts = pd.concat([first.assign(track=0), second.assign(track=1)])
        bouts[bouts.stop > bouts.start].to_csv(f"{name}_bouts.csv", index=False)
        places = np.tile([[24.0, 24.0], [72.0, 24.0]], (len(left), 1, 1))
        places += rng.normal(0, 0.3, places.shape)
        write_tracks(f"{name}.csv", Tracks.from_grid([Label("center", n) for n in (0, 1)], places))


def test_a_crop_follows_each_animal(cli, pair):
    train = ("train", "a.csv", "--labels", "a_bouts.csv", "--fps", 25, "--follow", 40)
    assert "Give --video" in cli.error("behavior", *train)
    cli("onsets", *train, "--video", "a.tif", "--video-only", "--method", "trees", "--tolerance", 4)
    test = ("evaluate", "onsets-model", "b.csv", "--labels", "b_bouts.csv", "--fps", 25)
    assert cli("onsets", *test, "--video", "b.tif")["f1"] > 0.85
    cli("onsets", "predict", "onsets-model", "b.csv", "--video", "b.tif")
    assert set(pd.read_csv("onsets.csv").track) == {0, 1}
    tifffile.imwrite("cut.tif", tifffile.imread("b.tif")[:100])
    assert "ends at frame 99" in cli.error("onsets", *test, "--video", "cut.tif")


def test_a_folder_of_track_brings_its_videos_and_rig(cli, tracked):
    tracks = pd.read_csv("out/tracks.csv").groupby("track").frame.agg(["min", "max"])
    halves = [
        (name, *np.linspace(first, last + 1, 3).astype(int)[half : half + 2], track)
        for track, (first, last) in tracks[tracks["max"] > tracks["min"] + 4].iterrows()
        for half, name in enumerate(("early", "late"))
    ]
    pd.DataFrame(halves, columns=["behavior", "start", "stop", "track"]).to_csv(
        "b.csv", index=False
    )
    cli("behavior", "train", "out", "--labels", "b.csv", "--follow", 48, "--method", "frame-svm")
    facts = Path("behavior-model/model.json").read_text()
    assert all(name in facts for name in ('"speed"', "camera 1: HOG 1", "camera 3: HOF 1"))
    assert cli("behavior", "predict", "behavior-model", "out")["bouts"] > 0
