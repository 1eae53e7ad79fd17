import os
import re
import sys
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.footage import small_scene
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.scoring import pose_errors
from wingtrace.simulate.thermal import film
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

VIDEOS = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]


def errors(folder="out", lone=None):
    pose, keypoints = (
        pd.read_csv(f"{folder}/pose.csv"),
        wingtrace.read_tracks(f"{folder}/keypoints.csv"),
    )
    return pose_errors(small_scene()[1], pose, keypoints, lone)


def test_bats_of_another_build_are_posed_from_their_videos(cli, tracked):
    summary, found = cli("pose", "out", "--body", "bat"), errors()
    rig, flock = small_scene()
    assert summary["warnings"] == []
    assert list(found)[:9] == ["frame", "track", "x", "y", "z", "qx", "qy", "qz", "qw"]
    assert np.sum(found["poor_fit"] == 0) > 0.9 * len(flock.truth(rig))
    assert found["rotation_deg"].mean() < 8
    assert found["tip_share"].mean() < 0.08
    lag = np.exp(2j * np.pi * (found["phase"] - flock.cycles[found["true_row"]])).mean()
    assert lag.real > 0.85
    assert "<h2>Pose</h2>" in Path("out/report.html").read_text()
    manual = (Path(__file__).parents[2] / "docs" / "pose.md").read_text("utf-8")
    assert [name for name in pd.read_csv("out/pose.csv") if f"`{name}`" not in manual] == []


def test_the_papers_rules_beat_its_baseline_and_a_damaged_cache_is_rebuilt(cli, tracked):
    cli("pose", "out", "--method", "mrf", "--wingspan", 0.28)
    with_rules, before = errors(), Path("out/pose.csv").read_bytes()
    assert set(with_rules["wingspan_m"]) == {0.28}
    (cached,) = Path(os.environ["WINGTRACE_CACHE"]).iterdir()
    with np.load(cached) as stored:
        assert stored["tips"].shape[:2] == (23_328, 10)
    cached.write_bytes(cached.read_bytes()[:999])
    cli("pose", "out", "--method", "mrf", "--wingspan", 0.28)
    assert Path("out/pose.csv").read_bytes() == before
    assert Path("out/report.html").read_text().count("<h2>Pose</h2>") == 1
    cli("kinematics", "out")
    cli("pose", "out", "--method", "baseline", "--tracks", "1,2")
    assert [path.parent.name for path in Path("out").rglob("kinematics.csv")] == ["1"]  # outdated
    assert with_rules["rotation_deg"].mean() < 25 < errors()["rotation_deg"].mean()


def test_one_camera_gives_the_orientation_relative_to_it(cli, recording):
    cli("track", "cam2.mp4", "-o", "out")
    cli("pose", "out", "--tracks", "0,1,2,3")
    found = errors(lone=small_scene()[0].cameras[1])
    assert found["z"].isna().all()
    assert len(found) > 150
    assert found["rotation_deg"].median() < 12
    assert found["tip_share"].median() < 0.08


def test_what_is_no_bat_is_flagged(cli):
    frames = [
        cv2.circle(np.full((120, 320), 30, np.uint8), (40 + 5 * f, 60), 18, 160, 4)
        for f in range(48)
    ]
    write_video(Path("ring.mp4"), frames, 131.5, crf=5)
    cli("track", "ring.mp4", "-o", "out")
    summary = cli("pose", "out")
    assert summary["poor_frames"] > 0.9 * summary["frames"] > 0
    assert "fit is poor" in summary["warnings"][0]
    assert pd.read_csv("out/keypoints.csv")["confidence"].median() == 0


def test_specks_get_no_pose_and_a_reason(cli):
    frames = [
        cv2.circle(np.full((64, 320), 30, np.uint8), (40 + 5 * f, 30), 2, 160, -1)
        for f in range(48)
    ]
    write_video(Path("dot.mp4"), frames, 131.5, crf=5)
    cli("track", "dot.mp4", "-o", "out")
    assert "1 are under 15 px" in cli("pose", "out")["warnings"][0]
    assert len(pd.read_csv("out/pose.csv")) == len(wingtrace.read_tracks("out/keypoints.csv")) == 0
    assert cli("overlay", "out", "-o", "o.mp4")["frames"] == 48


@pytest.mark.parametrize("look", [[], ["--shaded"]])
def test_the_overlay_paints_the_body_on_the_animal(cli, tracked, request, look):
    if look:
        request.getfixturevalue("opengl")
    track = pd.read_csv("out/tracks.csv").query("frame == 60 and views == 3")["track"].iloc[0]
    cli("pose", "out", "--tracks", track)
    images = []
    for options in (look, ["--no-body"]):
        cli(
            "overlay",
            "out",
            "--follow",
            track,
            "--start",
            60,
            "--stop",
            61,
            "--no-3d",
            *options,
            "-o",
            "o.mp4",
        )
        with open_video("o.mp4") as video:
            images.append(video.frame(0, color=True)[365:].astype(int))
    painted, plain = np.abs(images[0] - images[1]).max(axis=-1) > 30, images[1].min(axis=-1)
    assert painted.sum() > 300
    shifts = [(down, across) for down in range(-12, 13) for across in range(-12, 13)]
    brightness = [plain[np.roll(painted, shift, (0, 1))].mean() for shift in shifts]
    assert np.abs(shifts[np.argmax(brightness)]).max() <= 3  # one pixel of the video


def test_a_pose_that_new_tracks_outdate_is_not_drawn(cli, tracked):
    cli("pose", "out", "--method", "mrf", "--tracks", "1")
    assert (
        "other tracks" in cli("track", *VIDEOS[:2], "--rig", "rig.toml", "-o", "out")["warnings"][0]
    )
    assert not Path("out/pose.csv").exists()
    for name in ("pose.csv", "keypoints.csv", "views/pose.json"):  # as if a user put them back
        Path("out/outdated/1", name).rename(Path("out", name))
    assert "other tracks" in cli("overlay", "out", "--stop", 1, "-o", "o.mp4")["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["."], "folder that `wingtrace track` wrote"),
        (["out", "--body", "moth"], "no body 'moth'"),
        (["out", "--wingspan", "284"], "in metres"),
        (["out", "--tracks", "999"], "no track 999"),
    ],
)
def test_bad_input_is_explained(cli, tracked, arguments, message):
    assert message in cli.error("pose", *arguments)


def test_only_shaded_overlays_need_trimesh(cli, tracked, monkeypatch):
    monkeypatch.setitem(sys.modules, "trimesh", None)  # any import of it now fails
    cli("pose", "out", "--method", "mrf", "--tracks", "1")
    cli("overlay", "out", "--stop", 1, "-o", "o.mp4")
    package = Path(wingtrace.__file__).parent
    importing = re.compile(r"^ *(import|from) trimesh", re.MULTILINE)
    users = [path for path in package.rglob("*.py") if importing.search(path.read_text("utf-8"))]
    assert [path.name for path in users] == ["shading.py"]  # for `--shaded`, with the extra [viz]


@pytest.mark.parametrize("period", [6, 30])
def test_bats_are_posed_without_a_frame_rate_however_fast_they_beat(rng, period):
    camera = small_scene()[0].cameras[1]
    flock = simulate_emergence(rng, 3, max(4 * period, 60), fps=10.0 * period, reach_m=0.9)
    tracking = wingtrace.track([np.array(list(film(rng, flock, camera)))])
    assert tracking.fps is None
    pose = wingtrace.fit_pose(tracking)
    found = pose_errors(flock, pose.table, pose.keypoints, camera)
    assert len(found) > 80
    assert found["rotation_deg"].median() < 8
    assert (
        np.exp(2j * np.pi * (found["phase"] - flock.cycles[found["true_row"]])).mean().real > 0.85
    )


def test_a_wrong_frame_rate_is_named_and_the_sheet_begins_with_the_worst_frame(
    cli, tracked, monkeypatch
):
    strips = []
    monkeypatch.setattr("wingtrace.api.pose.contact_sheet", lambda drawn: strips.extend(drawn))
    (warning,) = cli("pose", "out", "--tracks", 1, "--fps", 30)["warnings"]
    rate = re.search(r"frame rate is probably wrong.* about (\d+) frames", warning)
    assert int(rate[1]) == pytest.approx(131.5, rel=0.15)
    seen = pd.read_csv("out/pose.csv").query("views > 0")
    worst = seen.loc[seen["quality"].idxmin()]
    assert re.match(
        rf"worst: track {worst.track:.0f} .* frame {worst.frame:.0f} ", strips[0].caption
    )
    assert min(strips[0].qualities) == pytest.approx(worst.quality, abs=1e-3)
