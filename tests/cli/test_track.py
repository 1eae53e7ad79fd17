import re
import shutil
from pathlib import Path

import av
import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile

import wingtrace
from tests.footage import fly, seen_truth, small_film, small_scene
from wingtrace.formats.results import read_recording, read_view_table, split_view
from wingtrace.simulate.scoring import score
from wingtrace.video.writer import write_video

VIDEOS = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]


def idf1(folder="out", stop=120):
    rig, flock = small_scene()
    truth = wingtrace.Tracks(flock.truth(rig).table.query("frame < @stop"))
    return score(wingtrace.read_tracks(f"{folder}/tracks.csv"), truth, 0.1).idf1


def remux(source, target, keep=lambda index: True, rotation=0):
    with av.open(source) as old, av.open(target, "w") as new:
        stream = new.add_stream("libx264", old.streams.video[0].average_rate, {"crf": "12"})
        stream.width, stream.height = (400, 320)
        stream.set_display_rotation(-rotation)
        for index, frame in enumerate(old.decode(video=0)):
            if keep(index):
                new.mux(stream.encode(frame))
        new.mux(stream.encode(None))


def test_videos_become_tracks_and_patches_byte_for_byte(cli, recording):
    summary = cli("track", *VIDEOS[::-1], "--rig", "rig.toml", "-o", "out")
    table = pd.read_csv("out/tracks.csv")
    assert idf1() > 0.97
    assert summary["warnings"] == []
    assert list(table)[:7] == ["frame", "track", "keypoint", "x", "y", "z", "time"]
    assert table["time"].to_numpy() == pytest.approx(table["frame"] / 131.5, abs=1e-6)
    assert summary["tracks"] == table["track"].nunique() == table["track"].max() + 1
    rows, patches = split_view(read_view_table(Path("out/views/cam2.parquet"), range(1, 3)))
    both = rows.merge(table, left_on=["frame", "animal"], right_on=["frame", "track"])
    drawn = small_scene()[0].project(both[["x_y", "y_y", "z"]].to_numpy())[1]
    assert set(rows["animal"]) == {1, 2}
    assert np.median(np.abs(drawn - both[["x_x", "y_x"]])) < 0.5
    assert [patches.silhouette(i).sum() for i in range(len(rows))] == rows["area_px"].tolist()
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    cli("track", *VIDEOS[::-1], "--rig", "rig.toml", "-o", "out")
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


def test_without_a_rig_a_16_bit_stack_is_tracked_in_pixels(cli):
    tifffile.imwrite("night.tif", np.array(small_film(bits=14, shutter_frames=(60,))))
    summary = cli("track", "night.tif", "-o", "out")
    tracks = wingtrace.read_tracks("out/tracks.csv")
    assert list(tracks.table) == ["frame", "track", "keypoint", "x", "y", "views"]
    assert score(tracks, seen_truth(*small_scene()), 5).idf1 > 0.95
    assert summary["cameras"][0]["background_jumps"] == [64]  # after the frozen frames


def test_a_truncated_video_is_named_and_the_rest_is_kept(cli, recording):
    data = Path("cam2.mp4").read_bytes()
    Path("cam2.mp4").write_bytes(data[: len(data) * 2 // 3])
    cut, unequal = cli("track", *VIDEOS, "--rig", "rig.toml", "-o", "out")["warnings"][:2]
    assert "cam2.mp4" in cut
    assert "cam1 has 120" in unequal
    assert idf1() > 0.9


def test_dropped_frames_do_not_put_a_camera_out_of_step(cli, recording):  # pitfall 12
    remux("cam2.mp4", "cam2.mkv", lambda index: index not in (40, 41, 42))
    summary = cli("track", "cam1.mp4", "cam2.mkv", "--rig", "rig.toml", "--fps", 131.5, "-o", "out")
    rig, flock = small_scene()
    assert "cam2.mkv" in summary["warnings"][0]
    assert (
        score(wingtrace.read_tracks("out/tracks.csv"), flock.truth(rig.subset([0, 1])), 0.1).idf1
        > 0.95
    )


def test_offsets_join_videos_that_start_apart(cli, recording):
    write_video(Path("cam3.mp4"), small_film(2)[30:], 131.5, crf=12)
    cli("track", *VIDEOS, "--rig", "rig.toml", "--offsets", "0,0,-30", "-o", "out")
    assert idf1() > 0.93
    assert read_recording(Path("out")).sources[2].offset == -30


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_turning_the_videos_turns_the_cameras(cli, recording, degrees):  # pitfall 15
    cli("track", *VIDEOS, "--rig", "rig.toml", "--rotate", f"0,{degrees},0", "-o", "out")
    assert idf1() > 0.97
    assert pd.read_parquet("out/views/cam2.parquet")["animal"].ge(0).mean() > 0.9


def test_a_rotation_tag_that_the_rig_lacks_turns_its_camera(cli, recording):  # pitfall 15
    remux("cam2.mp4", "cam2.mov", rotation=90)
    summary = cli("track", "cam1.mp4", "cam2.mov", "cam3.mp4", "--rig", "rig.toml", "-o", "out")
    assert "rotation tag" in summary["warnings"][0]
    assert summary["cameras"][1]["matched"] > 0.9 * summary["cameras"][1]["detections"]


def test_a_rig_of_another_size_is_refused_before_any_work(cli, recording):
    write_video(Path("cam2.mp4"), [frame[:240, :320].copy() for frame in small_film(1)], 131.5)
    message = cli.error("track", *VIDEOS, "--rig", "rig.toml", "-o", "out")
    assert all(part in message for part in ("cam2.mp4", "320x240", "400x320"))
    assert not Path("out").exists()


@pytest.mark.parametrize("frames", [1, 60])
def test_no_animal_gives_an_empty_table_and_says_so(cli, recording, rng, frames):
    for name in VIDEOS:
        write_video(Path(name), rng.integers(60, 66, (frames, 320, 400), np.uint8), 131.5)
    for rig in ([], ["--rig", "rig.toml"]):
        summary = cli("track", *VIDEOS, *rig, "-o", "out")
        assert "no animal was found in cam1, cam2 and cam3" in summary["warnings"][0]
        assert len(wingtrace.read_tracks("out/tracks.csv")) == summary["tracks"] == 0


@pytest.mark.parametrize("repair", ["--repair", "--no-repair"])
def test_a_picture_that_has_moved_is_named_and_put_back_or_left_out(cli, recording, repair):
    write_video(
        Path("cam3.mp4"), [np.roll(frame, 25, axis=0) for frame in small_film(2)], 131.5, crf=12
    )
    summary = cli("track", *VIDEOS, "--rig", "rig.toml", repair, "-o", "out")
    rig, flock = small_scene()
    assert re.match(r"cam3 has turned by 2[45]\.\d px .* a crop", summary["warnings"][0])
    truth = flock.truth(rig if repair == "--repair" else rig.subset([0, 1]))
    assert score(wingtrace.read_tracks("out/tracks.csv"), truth, 0.1).idf1 > 0.95


def test_the_users_rig_in_the_output_folder_is_left_alone(cli, recording):
    before = Path("rig.toml").read_bytes()
    cli("track", *VIDEOS[:2], "--rig", "rig.toml", "-o", ".")
    assert Path("rig.toml").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cam1.mp4", "--rig", "rig.toml"], "one view"),
        (["cam1.mp4", "cam1.mp4"], "twice"),
        (["cam1.mp4", "nothing.mp4"], "no such file"),
        (["cam1.mp4", "cam2.mp4", "--offsets", "1"], "1 offsets for 2"),
        (["cam1.mp4", "--rotate", "45"], "45 degrees"),
        (["cam1.mp4", "slow.mp4"], "different frame rates"),
        (["cam1.mp4", "points.csv"], "all videos or all tables"),
    ],
)
def test_bad_input_is_explained(cli, recording, arguments, message):
    write_video(Path("slow.mp4"), small_film()[:3], 30)
    shutil.copy("rig.toml", "points.csv")
    assert message in cli.error("track", *arguments)


def test_flies_from_above_get_a_heading_and_wing_tips(cli, rng):
    """One brushes past another, which sits still for half of the video and then sings."""
    Path("flies").mkdir()
    light, truth = np.linspace(150, 230, 300) * np.ones((200, 1)), []
    for frame in range(140):
        image, late = light.copy(), max(frame - 70, 0)
        walker = fly(image, np.array([45.0 + 1.5 * frame, 88.0]), 0.0)
        singer = fly(
            image,
            np.array([120.0 - 0.9 * late, 100.0 + 0.7 * late]),
            np.pi - min(late / 30, 0.65),
            0.25 + min(late / 20, 1.2),
        )
        truth.append([walker, singer])
        noisy = cv2.GaussianBlur(image, (0, 0), 0.6) + rng.normal(0, 1.5, image.shape)
        cv2.imwrite(f"flies/{frame}.png", noisy.round().astype(np.uint8))
    assert cli("track", "flies", "--top-view", "-o", "out")["tracks"] == 2
    table = pd.read_csv("out/tracks.csv").set_index(["track", "keypoint", "frame"]).sort_index()
    apart = [*range(15), *range(90, 140)]
    walker = int(table.loc[(1, "center", 0), "x"] < 60)
    for track, true in zip((walker, 1 - walker), np.transpose(truth, (1, 2, 0, 3)), strict=True):
        for keypoint, points in zip(("head", "left_tip", "right_tip"), true, strict=True):
            found = table.loc[(track, keypoint), ["x", "y"]].reindex(range(140))
            misses = np.linalg.norm(found - points, axis=1)
            assert np.all(misses[apart] < 5), (track, keypoint)
            assert np.mean(misses > 5) < 0.05, (track, keypoint)
    assert table.loc[(walker, "center"), "heading_deg"].abs().max() < 15
