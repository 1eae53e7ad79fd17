"""What the public readers and writers do with Python objects, right and wrong."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import wingtrace as wt

TABLE = pd.DataFrame({"frame": [0, 1], "x": [1.0, 2.0], "y": [3.0, 4.0]})
FRAMES = np.zeros((3, 8, 8), np.uint8)


def test_a_list_of_files_gives_a_camera_for_each(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    for shift, path in enumerate(paths):
        wt.write_tracks(path, TABLE.assign(x=TABLE["x"] + shift))
    tracks = wt.read_tracks([paths[0], str(paths[1]), paths[2]])
    assert tracks.cameras == ["a", "b", "c"]
    assert tracks.select(cameras="c").table["x"].tolist() == [3, 4]


def test_a_list_of_bare_tables_takes_cameras_and_a_size_each(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        path.write_text("11,20\n12,30\n")
    tracks = wt.read_tracks(paths, cameras=1, origin="bottom-left", size=[(64, 50), (64, 100)])
    assert tracks.select(cameras="a").positions.tolist() == [[10, 30], [11, 20]]
    assert tracks.select(cameras="b").positions.tolist() == [[10, 80], [11, 70]]


@pytest.mark.parametrize("given", [TABLE, SimpleNamespace(tracks=wt.Tracks(TABLE))])
def test_a_dataframe_or_a_result_is_written(tmp_path, given):
    wt.write_tracks(tmp_path / "tracks.csv", given)
    assert wt.read_tracks(tmp_path / "tracks.csv").positions.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: wt.read_tracks(None), "`path`"),
        (lambda: wt.read_tracks(TABLE), "`path` is a DataFrame"),
        (lambda: wt.read_tracks([]), "`path`"),
        (lambda: wt.read_tracks(["a.csv", 3]), "`path`"),
        (lambda: wt.read_tracks("a.csv", size="large"), "`size`"),
        (lambda: wt.read_tracks("a.csv", cameras=["a", "b"]), "`cameras`"),
        (lambda: wt.read_tracks("a.csv", origin=3), "origin"),
        (lambda: wt.write_tracks(TABLE, "a.csv"), "`path`"),
        (lambda: wt.write_tracks("a.csv", FRAMES), "not a table of tracks"),
        (lambda: wt.read_rig(None), "`path`"),
        (lambda: wt.read_rig("rig.toml", size=640), "`size`"),
        (lambda: wt.read_rig("rig.toml", profile=3), "`profile`"),
        (lambda: wt.write_rig("rig.toml", {}), "`rig`"),
        (lambda: wt.write_rig(None, {}), "`path`"),
        (lambda: wt.Video("a.mp4"), "open_video"),
        (lambda: wt.open_video(None), "no video"),
        (lambda: wt.open_video([FRAMES[0], FRAMES[0, :6]]), "differ in shape"),
        (lambda: wt.open_video(FRAMES, fps="30"), "`fps`"),
        (lambda: wt.open_video(FRAMES, rotate="left"), "`rotate`"),
        (lambda: wt.open_video(FRAMES)["first"], "index"),
        (lambda: wt.open_video(FRAMES).frame(0.5), "`index`"),
        (lambda: wt.open_video(FRAMES).frames(0, "2"), "`stop`"),
        (lambda: wt.open_video(FRAMES).spread(None), "`count`"),
    ],
)
def test_a_wrong_kind_of_object_is_an_input_error(tmp_path, monkeypatch, call, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(wt.InputError, match=words):
        call()
    assert not list(tmp_path.iterdir())
