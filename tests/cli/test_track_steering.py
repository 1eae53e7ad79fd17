import json
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
import tomli_w

import wingtrace
from tests.footage import seen_truth, small_film, small_scene
from wingtrace.api.track import opening
from wingtrace.tracking.feeds import CameraDetector
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

VIDEOS, TABLES = ([f"cam{n}.{kind}" for n in (1, 2, 3)] for kind in ("mp4", "csv"))
RIG = ("--rig", "rig.toml")
LEFT = {"use": "ignore", "box": [[0, 0], [199, 319]]}


def regions(*tables, name="regions.toml"):
    named = [{"name": f"r{number}"} | table for number, table in enumerate(tables)]
    Path(name).write_text(tomli_w.dumps({"region": named}))
    return "--regions", name


def mask(name, black_columns, shape=(320, 400)):
    cv2.imwrite(name, np.full(shape, 255, np.uint8) * (np.arange(shape[1]) >= black_columns))
    return "--regions", name


def read(folder="tracked"):
    return pd.read_csv(f"{folder}/tracks.csv")


@pytest.fixture
def tables(cli):
    rig, flock = small_scene()
    wingtrace.write_rig("rig.toml", rig)
    views = [seen_truth(rig, flock, camera).table.drop(columns="keypoint") for camera in range(3)]
    for view, name in zip(views, TABLES, strict=True):
        view.to_csv(name, index=False)
    return views


@pytest.fixture
def searches(cli, recording, monkeypatch):
    """Runs `track` over two frames, and gives what each video's detector was told."""

    def told(*arguments):
        made = []
        monkeypatch.setattr(
            opening,
            "CameraDetector",
            lambda *given: made.append(CameraDetector(*given)) or made[-1],
        )
        cli("track", *arguments, "--stop", 2)
        return [detector.search for detector in made]

    return told


def test_polygons_and_settings_reach_the_detectors(searches):
    keep = {"use": "keep", "camera": "CAM2", "box": [[100, 10], [299, 19]]}
    passed_over = {"use": "count", "line": [[0, 0], [9, 9]]}, LEFT | {"camera": "cam3"}
    given = *regions(keep, *passed_over), "--sensitivity", 2, "--animals", "dark"
    second, first = searches("cam2.mp4", "cam1.mp4", *RIG, *given)
    assert (first.watched, first.background, first.sensitivity) == (None, None, 2)
    assert (second.watched.sum(), second.watched[10:20, 100:300].all()) == (2000, True)
    assert second.animals == "dark"
    assert searches("cam1.mp4", "--animals", "both")[0].animals == "both"


def test_masks_go_by_their_cameras_names_or_else_in_order(searches):
    def black(*arguments):
        return [int((~search.watched[0]).sum()) for search in searches(*arguments)]

    named = *mask("cam1.png", 10), *mask("cam2.png", 20)
    assert black("cam2.mp4", "cam1.mp4", *RIG, *named) == [20, 10]
    assert black("cam2.mp4", "cam1.mp4", *RIG, *mask("a.png", 5), *mask("b.png", 6)) == [5, 6]
    assert black("cam2.mp4", "cam1.mp4", *named[2:], *named[:2]) == [20, 10]
    assert black(*VIDEOS, *mask("all.png", 7)) == [7, 7, 7]


def test_a_background_is_turned_like_its_video_and_a_mask_is_not(searches):
    write_video(Path("empty.mp4"), small_film()[:60], 30, crf=12)
    given = "--background", "empty.mp4", *mask("mask.png", 9, (400, 320))
    (search,) = searches("cam1.mp4", "--rotate", 90, *given)
    with open_video("cam1.mp4", rotate=90) as video:
        expected = np.median(list(video.frames()), axis=0)
    assert search.background.dtype == np.uint8
    assert np.quantile(abs(search.background - expected), 0.999) < 6
    assert not search.watched[:, :9].any()


@pytest.mark.parametrize("by_a_player", [False, True])
def test_a_saved_frame_has_the_grey_levels_of_its_movie(searches, by_a_player):
    with open_video("cam1.mp4") as video:
        frame = video.frame(0)
    stretched = np.rint((frame - 16.0) * 255 / 219).clip(0, 255).astype(np.uint8)
    cv2.imwrite("empty.png", stretched if by_a_player else frame)
    (search,) = searches("cam1.mp4", "--background", "empty.png")
    assert np.array_equal(search.background.clip(16, 235), frame.clip(16, 235))


def test_a_background_of_floats_gets_the_scale_of_its_video(searches):
    celsius = np.array(small_film()[:20], np.float32) / 10
    tifffile.imwrite("night.tif", celsius)
    tifffile.imwrite("empty.tif", np.median(celsius, axis=0))
    (search,) = searches("night.tif", "--background", "empty.tif")
    with open_video("night.tif") as video:
        assert np.abs(search.background - np.median(list(video.frames()), axis=0)).max() <= 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: regions(LEFT | {"camera": "cam9"}), "region 'r0': there is no camera 'cam9'"),
        (lambda: (*RIG, *regions(LEFT | {"camera": "top"})), "cam1, cam2 and cam3"),
        (lambda: regions(LEFT | {"box": [[400, 0], [500, 99]]}), "no pixel of cam1 (400x320)"),
        (lambda: regions(LEFT | {"box": [[0, 0], [399, 319]]}), "nothing of cam1 is left"),
        (lambda: regions(LEFT | {"z": [0, 1]}), "without a rig"),
        (lambda: mask("m.png", 400), "m.png: nothing of cam1 is left"),
        (lambda: mask("m.png", 9, (160, 200)), "the mask is 200x160"),
        (lambda: mask("m.png", 9) * 2, "2 files for cam1, cam2 and cam3"),
        (lambda: ("--background", "cam1.mp4"), "1 file for"),
        (lambda: ("--background", mask("m.png", 9, (160, 200))[1]) * 3, "is 200x160"),
        (lambda: ("--background", "deep.png") * 3, "16-bit"),
        (lambda: ("--start", 120), "frames 0 to 119"),
        (lambda: ("--start", -1), "frames 0 to 119"),
        (lambda: ("--stop", 121), "frames 0 to 119"),
        (lambda: ("--stop", 0), "no frames"),
        (lambda: ("--start", 50, "--stop", 50), "no frames"),
        (lambda: ("--sensitivity", 0), "above zero"),
    ],
)
def test_bad_steering_is_refused_before_any_work(cli, recording, given, message):
    cv2.imwrite("deep.png", np.zeros((320, 400), np.uint16))
    assert message in cli.error("track", *VIDEOS, *given())
    assert not Path("tracked").exists()


def test_a_lone_cam2_does_not_get_the_regions_of_cam1(cli, recording):
    assert "--cameras" in cli.error("track", "cam2.mp4", *regions(LEFT | {"camera": "cam1"}))


@pytest.mark.parametrize("given", [("--sensitivity", 2), ("--background", "rig.toml")])
def test_tables_refuse_what_is_for_videos(cli, tables, given):
    assert f"{given[0]} is for videos" in cli.error("track", *TABLES, *given)


@pytest.mark.parametrize("kind", ["polygon", "mask"])
def test_detections_in_a_table_are_left_out_and_counted(cli, tables, kind):
    given = (
        mask("m.png", 200) if kind == "mask" else regions(LEFT | {"box": [[-1, -1], [199.5, 320]]})
    )
    summary = cli("track", "cam1.csv", *given, "--start", 30, "--stop", 90)
    within = tables[0].query("30 <= frame < 90")
    assert 0 < summary["cameras"][0]["ignored"] == (within["x"] < 199.5).sum()
    assert sorted(read()["x"]) == pytest.approx(sorted(within.query("x > 199.5")["x"]), abs=1e-3)


def test_a_table_tells_of_a_small_mask_and_of_nothing_left(cli, tables):
    assert "lie beyond it" in cli.error("track", "cam1.csv", *mask("m.png", 9, (160, 200)))
    summary = cli("track", "cam1.csv", *regions(LEFT | {"box": [[-9, -9], [999, 999]]}))
    assert f"leave out {len(tables[0])} detections" in summary["warnings"][0]


@pytest.mark.parametrize("lag", [0, 3])
def test_points_outside_a_volume_leave_the_tracks_and_their_views(cli, tables, lag):
    tables[1].assign(frame=tables[1]["frame"] + lag).to_csv("cam2.csv", index=False)
    doubts = cli("track", *TABLES, *RIG, "-o", "whole")["warnings"]
    whole = read("whole")
    edge = round(whole["x"].quantile(0.25), 3) + 0.0005
    summary = cli(
        "track", *TABLES, *RIG, *regions({"use": "keep", "box": [[-99] * 3, [edge, 99, 99]]})
    )
    kept = whole[whole["x"] <= edge].reset_index(drop=True)
    pd.testing.assert_frame_equal(read(), kept)
    assert (summary["outside"], summary["warnings"]) == (len(whole) - len(kept), doubts)
    before, after = (pd.read_parquet(f"{own}/views/cam2.parquet") for own in ("whole", "tracked"))
    rows = pd.MultiIndex.from_arrays([before["frame"] - lag, before["animal"]])
    is_kept = rows.isin(pd.MultiIndex.from_frame(kept[["frame", "track"]]))
    assert after["animal"].tolist() == before["animal"].where(is_kept, -1).tolist()


def test_a_volume_that_holds_nothing_is_warned_of(cli, tables):
    summary = cli("track", *TABLES, *RIG, *regions({"use": "keep", "box": [[500] * 3, [900] * 3]}))
    assert ["axes and units" in warning for warning in summary["warnings"]] == [True]


def test_an_empty_stretch_is_warned_of(cli, tables):
    summary = cli("track", "cam1.csv", "--start", 10, "--stop", 10**6)
    assert (summary["warnings"], read()["frame"].min()) == ([], 10)
    tables[0].query("frame < 20 or frame > 90").to_csv("cam1.csv", index=False)
    assert "no animal" in cli("track", "cam1.csv", "--start", 40, "--stop", 60)["warnings"][0]


def test_a_stretch_keeps_its_frame_numbers_and_serves_the_later_commands(cli, tracked):
    edge = read("out")["x"].quantile(0.8)
    volume = regions({"use": "ignore", "box": [[edge, -99, -99], [99] * 3]})
    summary = cli("track", *VIDEOS, *RIG, "--start", 45, "--stop", 110, *volume)
    assert (summary["frames"], summary["cameras"][0]["frames"]) == (120, 120)
    assert summary["warnings"] == []
    part, whole = read(), read("out").query("45 <= frame < 110 and x < @edge")
    assert (part["frame"].min(), part["frame"].max()) == (45, 109)
    pairs = part.reset_index().merge(whole, on="frame")
    apart = np.hypot(pairs["x_x"] - pairs["x_y"], pairs["y_x"] - pairs["y_y"])
    assert apart.groupby(pairs["index"]).min().median() < 0.005
    assert len(part) == pytest.approx(len(whole), rel=0.05)
    cli("pose", "tracked", "--method", "mrf")
    posed = pd.read_csv("tracked/pose.csv")
    assert len(posed) >= len(posed.merge(part, on=["frame", "track"])) > 0.9 * len(part)
    assert posed["frame"].between(45, 109).all()
    cli("wingbeat", "tracked", "-o", "beats.csv")
    cli("wingbeat", "out", "-o", "all.csv")
    rates = [pd.read_csv(name)["frequency_hz"].median() for name in ("beats.csv", "all.csv")]
    assert rates[0] == pytest.approx(rates[1], rel=0.15)
    drawn = cli("overlay", "tracked", "-o", "overlay.mp4")
    assert (drawn["start"], drawn["frames"]) == (45, 65)


def test_a_shorter_video_is_warned_of_only_if_the_stretch_outlasts_it(cli, recording):
    write_video(Path("cam2.mp4"), small_film(1)[:30], small_scene()[1].fps, crf=12)
    assert cli("track", *VIDEOS[:2], "--stop", 25)["warnings"] == []
    late = cli("track", *VIDEOS[:2], "--start", 90, "--stop", 100)["warnings"]
    assert "cam1 has 120 and cam2 has 30" in late[0]


def test_a_project_cuts_within_start_and_stop_and_notices_changed_files(cli, recording):
    for camera, name in enumerate(VIDEOS[:2]):
        frames = small_film(camera)
        write_video(Path(name), [*frames, *frames[::-1], *frames], 131.5, preset="ultrafast")
        cv2.imwrite(f"empty_cam{camera + 1}.png", np.median(frames, axis=0).astype(np.uint8))
    volume = regions({"use": "ignore", "box": [[0, -99, -99], [99] * 3]})
    steering = {"start": 50, "stop": 330, "split": 140, "sensitivity": 1.5, "animals": "both"}
    steering |= {"regions": "regions.toml", "background": "empty_cam?.png"}
    project = {
        "rig": "rig.toml",
        "track": steering,
        "recording": {"name": "a", "videos": VIDEOS[:2]},
    }
    Path("project.toml").write_text(tomli_w.dumps(project))

    def done():
        return cli("run", "project.toml", "--workers", 1)["recordings"][0]["done"]

    assert (done(), done()) == (["track"], [])
    record = json.loads(Path("results/a/provenance/track.json").read_text())
    assert {"regions.toml", "empty_cam1.png", "empty_cam2.png"} <= set(record["inputs"])
    whole = cli("track", *VIDEOS[:2], *RIG, *volume, "--start", 50, "--stop", 330)
    assert (record["summary"]["parts"], record["summary"]["frames"]) == (2, 360)
    assert record["summary"]["outside"] == pytest.approx(whole["outside"], rel=0.05)
    assert read("results/a")["frame"].agg(["min", "max"]).tolist() == [50, read()["frame"].max()]
    regions(LEFT)
    assert done() == ["track"]


def test_the_library_does_what_the_command_does(cli, tables):
    given = regions(LEFT | {"camera": "cam1"})
    summary = cli("track", *TABLES, *RIG, *given, "--start", 20, "--fps", 100, "-o", "out")
    expected = Path("out/tracks.csv").read_bytes()
    tracking = wingtrace.track(
        TABLES, "out", rig=Path("rig.toml"), regions=given[1], start=np.int64(20), fps=100
    )
    assert tracking.summary() == summary
    assert (tracking.folder / "tracks.csv").read_bytes() == expected
    assert len(tracking.tracks) == summary["points"]
    with pytest.raises(wingtrace.InputError, match="bright, dark and both"):
        wingtrace.track("cam1.csv", "out", animals="grey")
