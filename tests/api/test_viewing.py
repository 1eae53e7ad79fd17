"""Overlays, conversions and the viewer, from objects in memory."""

import json
import socket
from pathlib import Path
from threading import Timer
from urllib.parse import urlsplit

import cv2
import numpy as np
import pandas as pd
import pytest

import wingtrace as wt
from tests.footage import small_film, small_scene
from tests.viewer.test_server import CLICK, ask
from wingtrace.render.colours import track_bgr


@pytest.fixture(scope="module")
def pose(filmed):
    videos = [filmed / f"cam{number}.mp4" for number in (1, 2, 3)]
    return wt.fit_pose(wt.track(videos, rig=filmed / "rig.toml"), tracks=[0, 1], method="mrf")


def test_an_array_and_a_dataframe_give_an_rgb_image(cli):
    frames = np.zeros((9, 120, 160), np.uint8)
    table = wt.Tracks.from_array(np.tile([80.0, 60.0], (9, 1))).table
    overlay = wt.draw_overlay(frames, table, height=120, follow="clearest")
    image = overlay.image(3)
    assert image.shape == (180, 160, 3)
    ring = image[60, 66:75]
    assert ring[ring.sum(axis=1).argmax()].argmax() == np.argmax(track_bgr(0)[::-1])
    assert np.array_equal(overlay.plot().axes[0].images[0].get_array(), overlay.image(4))
    assert repr(overlay) == "<Overlay: Frames 0 to 8, following track 0>"
    assert not list(Path().iterdir())
    assert overlay.save("one.png") + overlay.save("all.mp4") == [Path("one.png"), Path("all.mp4")]
    assert np.array_equal(cv2.imread("one.png")[..., ::-1], overlay.image())
    assert len(wt.open_video("all.mp4")) == overlay.summary()["frames"] == 9
    for frame in (9, -1, 2.5, "3"):
        with pytest.raises(wt.InputError, match="`frame` is"):
            overlay.image(frame)


def test_a_pose_in_memory_is_drawn_and_converted_as_its_folder_is(cli, pose):
    overlay = wt.draw_overlay(pose, follow="clearest")
    assert overlay.followed == pose.table.groupby("track")["span_px"].sum().idxmax()
    assert np.any(overlay.image() != wt.draw_overlay(pose, follow="clearest", body=False).image())
    pose.save("out")
    summary = cli("overlay", "out", "--follow", "clearest", "--frame", overlay.frame)
    assert (summary["followed"], summary["frames"]) == (overlay.followed, 1)
    # The folder's numbers are rounded.
    assert np.abs(cv2.imread("overlay.png")[..., ::-1] - overlay.image().astype(int)).mean() < 0.01
    assert "--frame chooses" in cli.error("overlay", "out", "--frame", 3, "-o", "o.mp4")
    cli("convert", "out", "folder.csv")
    converted = wt.convert(pose, "memory.csv")
    np.testing.assert_allclose(
        *(wt.read_tracks(f"{n}.csv").to_array() for n in ("folder", "memory"))
    )
    assert converted.save("pose.glb")[0].read_bytes().count(b' body"') == 2
    assert (repr(converted), bool(converted.plot().axes)) == ("<Conversion: to gltf>", True)


def test_objects_convert_as_their_files_do(cli):
    rig, flock = small_scene()
    wt.write_rig("rig.toml", rig)
    wt.write_tracks("tracks.parquet", truth := flock.truth(rig))
    for given, file, name in (
        (rig, "rig.toml", "profile.txt"),
        (truth.table, "tracks.parquet", "xyzpts.csv"),
    ):
        cli("convert", file, f"file_{name}")
        assert wt.convert(given, name).written[0].read_bytes() == Path(f"file_{name}").read_bytes()


def test_the_viewer_serves_what_is_in_memory_until_it_is_closed(cli, pose, monkeypatch):
    with wt.view(pose, browser=False) as viewer:
        assert json.loads(ask(viewer.url, "/TOKEN/api/posed")[1]) == len(pose.table)
        facts = json.loads(ask(viewer.url, "/TOKEN/api/facts")[1])
        assert (facts["hasPose"], facts["canMend"], facts["frames"]) == (True, False, 120)
        assert repr(viewer) == f"<Viewer: Open {viewer.url}>"
    assert not list(Path().iterdir())
    socket.create_server(("127.0.0.1", urlsplit(viewer.url).port)).close()
    viewer = wt.view(np.array(small_film(0)), browser=False)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    revision = json.loads(ask(viewer.url, "/TOKEN/api/labels")[1])["points"]["revision"]
    edit = {"kind": "points", "revision": revision, "add": [CLICK]}
    assert ask(viewer.url, "/TOKEN/api/edit", json.dumps(edit))[0] == 200
    Timer(0.1, viewer.close).start()
    viewer.wait()
    assert (viewer.labels / "points.csv").samefile("../labels/points.csv")


def test_input_of_the_wrong_kind_is_explained(cli, pose):
    for call, message in (
        (lambda: wt.draw_overlay(pose.table), "`source` is"),
        (lambda: wt.draw_overlay([]), "no one recording"),
        (lambda: wt.view([pose, pose]), "no one recording"),
        (lambda: wt.draw_overlay(pose, follow="best"), "number, or clearest"),
        (lambda: wt.draw_overlay(pose, rig=pose.tracking.rig), "its own cameras"),
        (lambda: wt.convert(3, "a.csv"), "`source` is 3"),
        (lambda: wt.convert([], "a.csv"), "`source` is empty"),
        (lambda: wt.convert(pose.keypoints, "a.toml"), "no rig"),
        (lambda: wt.convert(pose.tracking.rig, "a.ply"), "not a table of tracks"),
        (lambda: wt.convert(pose.keypoints, "a.csv", to="bouts"), "from one file"),
    ):
        with pytest.raises(wt.InputError, match=message):
            call()


def test_bouts_in_a_dataframe_are_drawn_as_those_in_a_file(cli):
    frames = np.zeros((9, 120, 160), np.uint8)
    tracks = wt.Tracks.from_array(np.tile([60.0, 60.0], (9, 1)))
    bouts = pd.DataFrame({"behavior": ["hover"], "start": [2], "stop": [6], "track": [0]})
    bouts.to_csv("bouts.csv", index=False)
    plain, given, read = (
        wt.draw_overlay(frames, tracks, bouts=b) for b in (None, bouts, "bouts.csv")
    )
    assert np.array_equal(given.image(3), read.image(3))
    assert [np.array_equal(given.image(f), plain.image(f)) for f in (1, 3)] == [True, False]
    with pytest.raises(wt.InputError, match="bouts of track 5"):
        wt.draw_overlay(frames, tracks, bouts=bouts.assign(track=5))
